"""Records a real step, the user's code included, and takes whole blocks of them in one kernel."""

import linecache
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._common.graph import probe
from ..._common.torch_private import attribute_tables, is_hooked
from ..._geometry.plain import OutsideDomain
from ..._kernels.flags import HALVED
from ..._noise.sources import Draw
from ..._problem.problem import Problem
from ..._problem.times import Block
from ..._schemes.scheme import Step
from ..._sde.clock import backed
from ..._sde.derivatives import settle
from ..._sde.space import State, join
from ..._trace.plan import Plan, plan
from ..._trace.recorder import record
from ..._trace.tape import Refusal, Tape, TooHeavy
from ..replay import Attributes
from .dynamo import DynamoStepper, give_up
from .eager import Stepper, polished_unless_long

_BLOCK_NUMBERS = 2**22  # that the outer operations make for one launch


def is_all_ours(sde: Any) -> bool:
    """Whether no code but torch's and this package's runs in a step, so that none has side effects."""

    def is_ours(x: Any) -> bool:
        return getattr(x, "__module__", "").startswith(("torchsde_son.", "torch.nn."))

    def is_plain(module: torch.nn.Module) -> bool:
        held = (x for x in next(attribute_tables(module)).values() if callable(x))
        return is_ours(type(module)) and not is_hooked(module) and not any(held)

    return isinstance(sde, torch.nn.Module) and all(map(is_plain, sde.modules()))


class CompiledStepper(Stepper):
    """What cannot be a kernel goes on from the recorded steps, so that no call is wasted."""

    longest_block = 1024

    def __init__(self, problem: Problem, retained: bool) -> None:
        super().__init__(problem)
        self._retained, self._asked = retained, problem.options.compile
        self._compiled: tuple[Plan, Tape] | None = None
        self._instead: Stepper | None = None

    def run(self, block: Block, noise: Draw, y: State) -> tuple[State, State | None]:
        if not (self._compiled or self._instead):
            self._compile(block, noise, y)
        if self._compiled is None:
            assert self._instead
            return self._instead.run(block, noise, y)
        try:
            result = self._launch(*self._compiled, block, noise, polished_unless_long(y, block))
            reason = "some steps are beyond the kernel's range, or need a matrix of low rank."
        except (RuntimeError, IndexError) as error:
            result, reason = None, f"`torch.vmap` cannot map it over `t`: {error!s:.200}"
        if result is None:
            result = super().run(block, noise, y)  # which reports the user's errors plainly
            # The rules for large steps decide step by step, and NaN is reported by the loop.
            if self.retraction.kind != "tasp" and result[0].R.isfinite().all():
                self._give_up(Refusal(reason), [])
        return result

    def _give_up(self, refusal: Refusal, taken: list[State]) -> None:
        heavy = isinstance(refusal, TooHeavy) and self._asked and self.retraction.kind != "tasp"
        self._instead = (
            DynamoStepper(self.problem, self._retained) if heavy else Stepper(self.problem)
        )
        self._instead.taken, self._compiled = taken, None
        if self._asked and not heavy:
            file, number = refusal.line or self._first_line()
            code = linecache.getline(file, number).strip()
            where = f"{file}, line {number}" + (f" (`{code}`)" if code else "")
            give_up(self.equation, f"at {where}, {refusal.reason}")

    def _first_line(self) -> tuple[str, int]:
        method = getattr(self.equation.sde, next(iter(self.equation.methods.values())))
        code = getattr(getattr(method, "forward", method), "__code__", None)
        return (code.co_filename, code.co_firstlineno) if code else (repr(method), 0)

    def _compile(self, block: Block, noise: Draw, y: State) -> None:
        """Code of the user's is recorded twice, to see that it is the same at every step."""
        trusted, taken = not self._asked or is_all_ours(self.equation.sde), list[State]()
        attributes = None if trusted else Attributes(self.equation.sde)
        try:
            tape = self._record(block, 0, noise, y, taken)
            if attributes and (name := attributes.first_changed()):
                raise Refusal(
                    f"a call changes the attribute `{name}`. Keep that out of the equation."
                )
            if not trusted and len(block.h) > 1:
                again = self._record(block, 1, noise, taken[0], taken)
                if not tape.repeats(again):
                    raise Refusal(
                        "two steps ran different operations or read different data, as with a "
                        "counter, a stream or NumPy's random numbers. Look data up by `t`.",
                        tape.first_difference(again),
                    )
            parts = [view.shape for view in tape.inner.outputs]
            restarts = [y.kl is not None and i == len(y.parts()) - 1 for i in range(len(parts))]
            self._compiled = plan(tape, restarts), tape
        except Refusal as refusal:
            connected = any(part.requires_grad for part in y.parts())
            self._give_up(refusal, [state.map(lambda x: settle(x, connected)) for state in taken])
        else:
            if self.retraction.excess:
                self.retraction.excess.gather(drifts=False)

    def _clocks(self, block: Block) -> list[Tensor]:
        """The start, the end and the length of each step."""
        clock = self.problem.clock
        dtype = torch.float64 if clock.backed else clock.dtype
        ts = torch.tensor(block.shown, dtype=dtype, device=clock.device)
        return [ts[:-1], ts[1:], self.tensor(block.h)]

    def _parts(self, y: State) -> list[Tensor]:
        """The state as the kernel carries it, with a tally of the excess of `tasp`."""
        tally = (
            [y.R.new_zeros(len(y.R), self.equation.space.count)] if self.retraction.excess else []
        )
        return y.parts() + tally

    def _record(self, block: Block, index: int, noise: Draw, y: State, taken: list[State]) -> Tape:
        y = y._replace(kl=y.R.new_zeros(len(y.R)) if self.problem.logqp else None)
        count, excess = len(parts := self._parts(y)), self.retraction.excess

        def step(t0: Tensor, t1: Tensor, h: Tensor, *inputs: Tensor) -> Sequence[Tensor]:
            if self.problem.clock.backed:
                t0, t1 = (backed(t.float(), t.clone) for t in (t0, t1))
            dW, extra, *_ = *inputs[count:], None
            earlier, start = excess.noted if excess else [], y.with_parts(inputs)
            if excess:
                excess.noted = []
            end = self.problem.scheme.advance(
                self.equation, self.retraction, Step(t0, t1, h, dW, extra), start
            )  # type: ignore[arg-type]
            if not excess:
                return end.parts()
            angles, excess.noted = excess.of_drifts(), earlier + excess.noted
            return [*end.parts(), inputs[count - 1] + (0 if angles is None else angles)]

        if torch.is_grad_enabled():  # as the state of any later step may
            parts = [x if x.requires_grad else probe(x) for x in parts]
        drawn = [x[index] for x in noise if x is not None]
        inputs = [x.clone(memory_format=torch.contiguous_format) for x in (*parts, *drawn)]
        try:
            results, tape = record(step, [x[index].clone() for x in self._clocks(block)], inputs)
        except OutsideDomain:
            raise Refusal(
                f"large_step={self.problem.options.large_step!r} decides step by step."
            ) from None
        taken.append(y.with_parts(results))
        if isinstance(tape, Refusal):
            raise tape
        return tape

    def _launch(
        self, plan: Plan, tape: Tape, block: Block, noise: Draw, y: State
    ) -> tuple[State, State | None] | None:
        steps, width = len(block.h), plan.width * len(y.R) + plan.shared_width
        if steps > 32 and steps * width > 4 * _BLOCK_NUMBERS:
            return self._in_halves(plan, tape, block, noise, y)
        drawn = [x for x in noise if x is not None]
        found = plan.run(tape, self._clocks(block), drawn, self._parts(y), block.slots())
        if found is None:
            return None
        (paths, flags), outputs = found, len(block.outputs)
        self.retraction.note(bool(flags & HALVED))
        if excess := self.retraction.excess:
            excess.angles = excess.angles + paths[-1].detach()[-1]
        path = y.with_parts(paths)
        last = path.map(lambda part: part[-1])
        if last.kl is not None and outputs == len(path.R):
            last = last._replace(kl=torch.zeros_like(last.kl))
        return last, path.map(lambda part: part[:outputs]) if outputs else None

    def _in_halves(
        self, plan: Plan, tape: Tape, block: Block, noise: Draw, y: State
    ) -> tuple[State, State | None] | None:
        kept, middle = [], 32 * max(1, len(block.h) // 64)
        for start, stop in (0, middle), (middle, len(block.h)):
            draw = noise[0][start:stop], None if noise[1] is None else noise[1][start:stop]
            if (result := self._launch(plan, tape, block.part(start, stop), draw, y)) is None:
                return None
            y, kept = result[0], [*kept, *filter(None, result[1:])]
        return y, join(kept, torch.cat) if kept else None

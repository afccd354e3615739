"""Records a real step, the user's code included, and takes whole blocks of them in one kernel."""

import dataclasses
import linecache
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._common.graph import probe
from ..._common.messages import user_line
from ..._compat.torch_private import attribute_tables, is_hooked
from ..._compiler.capture.outline import Outline
from ..._compiler.capture.plan import Compiled, Kind, compile_recording, recall
from ..._compiler.capture.recorder import Recorder
from ..._compiler.capture.tape import Refusal, TooHeavy
from ..._compiler.native.flags import HALVED
from ..._equation.derivatives import drop_probe_graph
from ..._equation.space import State, join
from ..._geometry.plain import OutsideDomain
from ..._noise.sources import Draw
from ..._schemes.scheme import Step
from ..._time.clock import as_clock, plain
from ..._time.grid import Block
from ..problem import Problem
from ..replay import Attributes
from .dynamo import DynamoStepper, give_up
from .eager import Stepper, polished, polished_unless_long

_BLOCK_NUMBERS = 2**22  # that the outer operations make for one launch


def is_all_ours(sde: Any) -> bool:
    """Whether a step runs only torch's code and this package's, and so has no side effects."""

    def is_ours(x: Any) -> bool:
        return getattr(x, "__module__", "").startswith(("torchsde_son.", "torch.nn."))

    def is_plain(module: torch.nn.Module) -> bool:
        held = (x for x in next(attribute_tables(module)).values() if callable(x))
        return is_ours(type(module)) and not is_hooked(module) and not any(held)

    return isinstance(sde, torch.nn.Module) and all(map(is_plain, sde.modules()))


class CompiledStepper(Stepper):
    """What cannot be a kernel goes on from the recorded steps, so that no call is wasted."""

    longest_block, keeps_states = 4096, False

    def __init__(self, problem: Problem, retained: bool) -> None:
        super().__init__(problem)
        self._retained, self._asked = retained, problem.options.compile
        self._compiled: Compiled | None = None
        self._instead: Stepper | None = None
        # Code of the user's is looked at twice, to see that it is the same at every step.
        self._looks = 1 if not self._asked or is_all_ours(self.equation.sde) else 2
        self._attributes = Attributes(self.equation.sde) if self._looks > 1 else None
        self._outlines: list[Outline] = []
        y = problem.y0
        restarts = [part is y.kl for part in y.parts()] + [False] * bool(self.retraction.excess)
        methods = (getattr(self.equation.sde, name) for name in self.equation.methods.values())
        code = (getattr(method, "__code__", type(method)) for method in methods)
        self._kind = Kind(tuple(restarts), (*code, self._looks))
        self._reason: str | None = None

    def run(self, block: Block, noise: Draw, y: State) -> tuple[State, State | None]:
        result = self._run(block, noise, y)
        if self._reason:  # only now, so that an error of the user's own comes with no warning
            give_up(self.equation, self._reason)
        return result

    def _run(self, block: Block, noise: Draw, y: State) -> tuple[State, State | None]:
        taken = [] if self._compiled or self._instead else self._study(block, noise, y)
        if self._compiled is None:
            connected, stepper = (
                any(part.requires_grad for part in y.parts()),
                self._instead or self,
            )
            stepper.taken = [state.map(lambda x: drop_probe_graph(x, connected)) for state in taken]
            return (
                self._instead.run(block, noise, y)
                if self._instead
                else super().run(block, noise, y)
            )
        try:
            result = self._launch(self._compiled, block, noise, polished_unless_long(y, block))
            reason = "some steps are beyond the kernel's range, or `logqp` meets noise of low rank."
        except (RuntimeError, IndexError) as error:
            result, reason = None, f"`torch.vmap` cannot map it over `t`: {error!s:.200}"
        if result is None:
            result = super().run(block, noise, y)  # which reports the user's errors plainly
            # The rules for large steps decide step by step, and NaN is reported by the loop.
            if self.retraction.kind != "tasp" and result[0].R.isfinite().all():
                self._give_up(Refusal(reason))
        return result

    def _give_up(self, refusal: Refusal) -> None:
        heavy = isinstance(refusal, TooHeavy) and self._asked and self.retraction.kind != "tasp"
        self._instead = (
            DynamoStepper(self.problem, self._retained) if heavy else Stepper(self.problem)
        )
        self._compiled = None
        if self._asked and not heavy:
            file, number = refusal.line or self._first_line()
            code = linecache.getline(file, number).strip()
            where = f"{file}, line {number}" + (f" (`{code}`)" if code else "")
            self._reason = f"at {where}, {refusal.reason}"

    def _first_line(self) -> tuple[str, int]:
        method = getattr(self.equation.sde, next(iter(self.equation.methods.values())))
        code = getattr(getattr(method, "forward", method), "__code__", None)
        return (code.co_filename, code.co_firstlineno) if code else (repr(method), 0)

    def _study(self, block: Block, noise: Draw, y: State) -> list[State]:
        """Take real steps until it is known whether they compile, or the block ends."""
        taken, clocks, drawn = [y], self._clocks(block), self._drawn(block, noise)
        try:
            while not self._compiled and (index := len(taken) - 1) < len(block.h):
                in_full = len(self._outlines) >= self._looks
                self._outlines.append(outline := Recorder(len(clocks)) if in_full else Outline())
                now = ([x[index] for x in xs] for xs in (clocks, drawn))
                taken.append(self._record(outline, polished(taken[-1], block.first + index), *now))
                self._decide(outline)
        except OutsideDomain:
            rule = self.problem.options.large_step
            self._give_up(Refusal(f"large_step={rule!r} must decide step by step. Use 'split'."))
        except Refusal as refusal:
            self._give_up(refusal)
        except RuntimeError as error:  # the eager step raises it again, unless recording caused it
            self._give_up(
                Refusal(f"it fails while it is recorded: {error!s:.200}", user_line(error))
            )
        if self._compiled or self._instead:
            self._outlines = []
        if self._compiled and self.retraction.excess:
            self.retraction.excess.gather(drifts=False)
        return taken[1:]

    def _decide(self, outline: Outline) -> None:
        """Only a new outline, or a doubt that needs a line to be named, costs a full recording."""
        if isinstance(outline, Recorder) and outline.refusal:
            raise outline.refusal
        if self._attributes and (name := self._attributes.first_changed()):
            raise Refusal(f"a call changes the attribute `{name}`. Keep that out of the equation.")
        events = [i for other in self._outlines[:-1] if (i := outline.differs(other)) is not None]
        if not isinstance(outline, Recorder):
            known = None if events else recall(outline, self._kind)
            if known and (len(self._outlines) == self._looks or self._is_settled(known)):
                self._compiled = known
        elif events:
            raise Refusal(
                "two steps ran different operations or read different data, as with a counter, a "
                "stream or NumPy's random numbers. Look data up by `t`.",
                outline.lines.get(events[0]),
            )
        else:
            self._compiled = compile_recording(outline, self._kind)

    def _is_settled(self, known: Compiled) -> bool:
        """Whether one look will do: this outline has repeated before, and reads only attributes."""
        held = {*map(id, self._attributes.tensors())} if self._attributes else set()
        held |= {
            id(x) for entry in self.equation.stage.kept.values() for x in entry[1]
        }  # of signals
        return all(id(x) in held for x in known.externals.values())

    def _clocks(self, block: Block) -> list[Tensor]:
        """The starts and the ends of the steps, and for a `Clock` their exact values too."""
        clock = self.problem.clock
        both = list(zip((block.starts, block.ends), block.shifts(), strict=True))
        ts = [plain(clock.tensor(*pair)) for pair in both]
        return ts + [dataclasses.replace(clock).exact(*pair) for pair in both if clock.backed]

    def _drawn(self, block: Block, noise: Draw) -> list[Tensor]:
        """What each sample is given at each step."""
        h = self.lengths(block).expand(-1, self.equation.batch, 1)
        return [x for x in (h, *noise) if x is not None]

    def _parts(self, y: State) -> list[Tensor]:
        """The state as the kernel carries it, with a tally of the excess of `tasp`."""
        tally = (
            [y.R.new_zeros(len(y.R), self.equation.space.count)] if self.retraction.excess else []
        )
        return y.parts() + tally

    def _record(
        self, outline: Outline, y: State, clocks: list[Tensor], drawn: list[Tensor]
    ) -> State:
        """One real step."""
        y = y._replace(kl=y.R.new_zeros(len(y.R)) if self.problem.logqp else None)
        parts, advance = self._parts(y), self.problem.scheme.advance

        def step(*args: Tensor) -> Sequence[Tensor]:
            (t0, t1, *exact), state = args[: len(clocks)], args[len(clocks) : -len(drawn)]
            h, dW, extra, *_ = *args[-len(drawn) :], None
            for t, value in zip((t0, t1), exact, strict=False):
                as_clock(t, value.clone)
            self.equation.step_end = t1
            taken = Step(t0, t1, h, dW, extra)
            end = advance(self.equation, self.retraction, taken, y.with_parts(state))
            excess = self.retraction.excess
            return end.parts() + ([excess.added_to(state[-1])] if excess else [])

        if torch.is_grad_enabled():  # as the state of any later step may
            count = len(y.parts())
            parts[:count] = (x if x.requires_grad else probe(x) for x in parts[:count])
        args = (x.clone(memory_format=torch.contiguous_format) for x in (*clocks, *parts, *drawn))
        return y.with_parts(outline(step, *args))

    def _launch(
        self, compiled: Compiled, block: Block, noise: Draw, y: State
    ) -> tuple[State, State | None] | None:
        plan = compiled.plan
        steps, width = len(block.h), plan.width * len(y.R) + plan.shared_width
        if steps > 32 and steps * width > 4 * _BLOCK_NUMBERS:
            return self._in_halves(compiled, block, noise, y)
        drawn = self._drawn(block, noise)
        found = plan.run(*compiled[1:], self._clocks(block), drawn, self._parts(y), block.slots())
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
        self, compiled: Compiled, block: Block, noise: Draw, y: State
    ) -> tuple[State, State | None] | None:
        kept: list[State] = []
        middle = 32 * max(1, len(block.h) // 64)
        for start, stop in (0, middle), (middle, len(block.h)):
            draw = noise[0][start:stop], None if noise[1] is None else noise[1][start:stop]
            if (result := self._launch(compiled, block.part(start, stop), draw, y)) is None:
                return None
            y, kept = result[0], [*kept, *filter(None, result[1:])]
        return y, join(kept, torch.cat) if kept else None

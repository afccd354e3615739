"""Takes a whole block at once, where the coefficients do not depend on the state."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._compat.torch_private import vmap
from ..._compiler.native.signature import Slots
from ..._equation.coordinate import CoordinateEquation
from ..._equation.increment import Increment
from ..._equation.space import State
from ..._noise.sources import Draw
from ..._schemes.scheme import Step
from ..._time.clock import Clock, as_clock, exact, plain
from ..._time.grid import Block
from ..problem import Problem
from .eager import Stepper, polished_unless_long


class _OverTime(CoordinateEquation):
    """An equation whose `t` is a vector, and whose coefficients lead with an axis of steps."""

    def __init__(self, equation: CoordinateEquation) -> None:
        vars(self).update(vars(equation))
        self.one_time, self._can_map = equation, True
        self._constants: dict[str, Tensor | None] = {}
        self.postponed: list[tuple[Any, ...]] = []

    def divergence(self, y: State, *coefficients: Any) -> Any:
        if not self.space.columns:
            return self.one_time.divergence(y, *coefficients)
        self.postponed.append(coefficients)

    def review(self) -> None:
        self.one_time.review()

    def evaluate(self, role: str, t: Tensor, y: State) -> Tensor | None:
        def at(time: Tensor) -> Tensor:
            self.one_time.step_end = time if t is self.step_end else None
            value = self.one_time.evaluate(role, time, y)
            return y.R.new_zeros(()) if value is None else value

        if role not in self.methods or role in self._constants:
            return self._constants.get(role)
        values, varies = self._mapped(at, t)
        result = None if values.ndim == varies else values
        if not varies:
            self._constants[role] = result
            needed = {"drift", "diffusion", *["prior_drift"] * self.logqp}
            self.constant = needed.intersection(self.methods) <= self._constants.keys()
        return result

    def _mapped(self, at: Any, t: Tensor) -> tuple[Tensor, bool]:
        """The values at all the times, and True; or one value that serves them all, and False."""

        def at_step(time: Tensor, index: Tensor) -> list[Tensor]:
            return [
                at(as_clock(time, lambda: exact(t)[index[None]][0]) if type(t) is Clock else time)
            ]

        if self._can_map:
            try:
                steps = torch.arange(len(t), device=t.device)
                return vmap(at_step, plain(t), steps, randomness="different")[0]
            except RuntimeError as error:
                values = [at(t[0])]  # an error of the user's own comes out here
                self._can_map = False
                self.warn_once(
                    "With `state_dependent=False`, the coefficients are called once for each step, "
                    "which is slow, because `torch.vmap` cannot map them over time. Use tensor "
                    f"operations on `t` in place of `float(t)` or `if`. The cause: {error!s:.200}"
                )
        else:
            values = []
        values += [at(t[i]) for i in range(len(values), len(t))]
        return torch.stack(torch.broadcast_tensors(*values)), True


class BlockwiseStepper(Stepper):
    """Runs the scheme once, on all the steps side by side, to list the increments of each step.

    The scheme's "states" are then only lists of increments, and one kernel multiplies them out.
    """

    longest_block = 4096

    def __init__(self, problem: Problem, equation: CoordinateEquation) -> None:
        super().__init__(problem)
        self._over_time = _OverTime(equation)

    def run(self, block: Block, noise: Draw, y: State) -> tuple[State, State | None]:
        steps, equation = len(block.h), self._over_time
        t0, t1 = map(self.problem.clock.tensor, (block.starts, block.ends), block.shifts())
        same = block.shift is None and (block.h == block.h.flat[0]).all()
        step = Step(t0, t1, float(block.h.flat[0]) if same else self.lengths(block), *noise)
        equation.step_end = t1
        listed: Any = self.problem.scheme.advance(equation, _append, step, _Pending(y, ()))
        increments, outputs, slots = (
            listed.increments,
            len(block.outputs),
            block.slots(len(listed.increments)),
        )

        y, z = polished_unless_long(y, block), _interleave(increments, steps)
        if equation.postponed:  # the divergence of frames depends on where they are
            every = self.retraction(y, z, Slots(np.arange(steps), steps))
            pairs = zip(y.parts(), every.parts(), strict=False)
            before = every.with_parts(torch.cat([a[None], b[:-1]]) for a, b in pairs)
            increments = [
                z._replace(kl=equation.one_time.divergence(before, *equation.postponed.pop()))
            ]
            path = every.map(slots.pick)
        else:
            path = self.retraction(y, z, slots)
        equation.review()
        if self.retraction.excess:
            self.retraction.excess.gather(steps)
        last, kept = path.map(lambda part: part[-1]), path.map(lambda part: part[:outputs])
        if y.kl is not None:
            each_step = sum(z.kl for z in increments).squeeze(-1).expand(steps, len(y.kl))
            interval = torch.tensor(
                block.outputs.searchsorted(np.arange(steps)), device=y.kl.device
            )
            kl = torch.cat([y.kl[None], y.kl.new_zeros(outputs, len(y.kl))])
            kl = kl.index_add(0, interval, each_step)
            last, kept = last._replace(kl=kl[-1]), kept._replace(kl=kl[:-1])
        return last, kept if outputs else None


class _Pending(State):
    """The block's first state, with the increments that a scheme has asked to apply."""

    increments: tuple[Increment, ...]

    def __new__(cls, y: State, increments: tuple[Increment, ...]) -> "_Pending":
        pending = super().__new__(cls, *y)
        pending.increments = increments
        return pending


def _append(y: Any, z: Increment) -> State:
    return _Pending(y, (*y.increments, z))


def _interleave(increments: tuple[Increment, ...], steps: int) -> Increment:
    """Several increments for each step, as one increment over that many times the steps."""
    if len(increments) == 1:
        return increments[0]

    def weave(parts: list[Any]) -> Tensor:
        each = (x.expand(steps, *x.shape[-2:]) for x in torch.broadcast_tensors(*parts))
        return torch.stack(list(each), 1).flatten(0, 1)

    first = increments[0]
    if all(z.a is first.a and z.b is first.b and z.dW is not None for z in increments):
        shared = (x for x in (first.a, first.b) if x is not None)
        if all(x.ndim < 3 for x in shared) and isinstance(first.h, float):
            return first._replace(dW=weave([z.dW for z in increments]))
    return Increment(None, 1.0, None, weave([z.coordinates() for z in increments]))

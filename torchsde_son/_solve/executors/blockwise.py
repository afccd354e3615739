"""Takes a whole block at once, where the coefficients do not depend on the state."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ..._compat.torch_private import vmap
from ..._compiler.native.signature import Slots
from ..._equation.coordinate import CoordinateEquation, EquationOfMethods
from ..._equation.increment import Increment
from ..._equation.report import Moment, Report
from ..._equation.retraction import Retraction
from ..._equation.roles import BOTH
from ..._equation.space import State
from ..._time.clock import Clock, as_clock, exact, plain
from ..._time.grid import Block
from .. import excess
from ..step import Context, StepFunction, Stretch
from .base import Executor, Outcome


class _OverTime(EquationOfMethods):
    """An equation whose `t` has a leading axis of steps, as have the coefficients that vary."""

    state_dependent = False

    def __init__(self, equation: CoordinateEquation, y: State, logqp: bool) -> None:
        super().__init__(equation.sde, y, logqp, equation.direction, equation.batch_shape)
        self.methods = equation.methods
        self.space = equation.space
        self.noise = equation.noise
        self.channels = equation.channels
        self.shares_a_call = equation.shares_a_call
        self._equation = equation
        self._can_map = True
        self._constants: dict[str, list[Tensor | None]] = {}

    def is_constant(self) -> bool:
        needed = {"drift", "diffusion", BOTH}
        if self.logqp:
            needed.add("prior_drift")
        return needed.intersection(self.methods) <= self._constants.keys()

    def evaluate(self, role: str, at: Moment, y: State) -> list[Tensor | None]:
        if role in self._constants:
            return self._constants[role]

        def coefficients(t: Tensor) -> list[Tensor]:
            values = self._equation.evaluate(role, at.moved_to(t), y)
            return [y.R.new_zeros(()) if value is None else value for value in values]

        mapped = self._map(coefficients, at)
        # A value with no axes of its own stands for None.
        results = [None if values.ndim == int(varies) else values for values, varies in mapped]
        if not any(varies for _, varies in mapped):
            self._constants[role] = results
        return results

    def _map(
        self, coefficients: Callable[[Tensor], list[Tensor]], at: Moment
    ) -> list[tuple[Tensor, bool]]:
        """Of each: the values at all the times, and True; or one that serves all, and False."""
        times = at.t

        def at_step(t: Tensor, index: Tensor) -> list[Tensor]:
            if type(times) is Clock:
                t = as_clock(t, lambda: exact(times)[index[None]][0])
            return coefficients(t)

        if self._can_map:
            try:
                steps = torch.arange(len(times), device=times.device)
                return vmap(at_step, plain(times), steps, randomness="different")
            except RuntimeError as error:
                self._can_map = False
                at.report.warn(
                    "With `state_dependent=False`, the coefficients are called once for each step, "
                    "which is slow, because `torch.vmap` cannot map them over time. Use tensor "
                    f"operations on `t` in place of `float(t)` or `if`. The cause: {error!s:.200}"
                )
        by_step = [coefficients(times[index]) for index in range(len(times))]
        by_coefficient = zip(*by_step, strict=True)
        return [(torch.stack(torch.broadcast_tensors(*x)), True) for x in by_coefficient]


class _Pending(State):
    """The block's first state, with the increments that a scheme has asked to apply to it."""

    increments: tuple[Increment, ...] = ()


def _postpone(report: Report, y: State, z: Increment) -> State:
    pending = _Pending(*y)
    pending.increments = (*getattr(y, "increments", ()), z)
    return pending


class Blockwise(Executor):
    """Runs the step function once, on all the steps side by side, to list their increments.

    Its "states" are then only lists of increments, and one kernel multiplies them out.
    """

    longest_block = 4096

    def __init__(self, step: StepFunction, retraction: Retraction, y: State) -> None:
        equation = step.equation
        assert isinstance(equation, CoordinateEquation)
        # The divergence of frames depends on where they are, so it has to wait for the path.
        self._kl_needs_path = equation.logqp and bool(equation.space.columns)
        over_time = _OverTime(equation, y, equation.logqp and not self._kl_needs_path)
        super().__init__(StepFunction(step.scheme, over_time, _postpone))
        self._retraction = retraction

    def run(self, stretch: Stretch, y: State) -> Outcome:
        block = stretch.block
        context = _side_by_side(stretch)
        pending, report = self.step(context, y)
        assert isinstance(pending, _Pending)
        start, _ = context.moments(report)
        y = stretch.polished_start(y)
        path, kl = start.stage.run(self._multiply_out, start, block, y, pending.increments)
        report = excess.tallied(report, self.step.equation.space, stretch.steps)

        outputs = len(block.outputs)
        end = path.map(lambda part: part[-1])
        kept = path.map(lambda part: part[:outputs])
        if y.kl is not None:
            sums = _between_outputs(block, y.kl, sum(kl[1:], kl[0]))
            end = end._replace(kl=sums[-1])
            kept = kept._replace(kl=sums[:-1])
        return Outcome(end, kept if outputs else None, report)

    def _multiply_out(
        self, start: Moment, block: Block, y: State, increments: Sequence[Increment]
    ) -> tuple[State, list[Tensor]]:
        """The states at the outputs and at the end, and the terms of each step's divergence."""
        steps = len(block.h)
        slots = block.slots(len(increments))
        z = _interleave(increments, steps)
        if not self._kl_needs_path:
            path = self._retraction.move(start.report, y, z, slots)
            return path, [each.kl for each in increments if each.kl is not None]
        after = self._retraction.move(start.report, y, z, Slots(np.arange(steps), steps))
        pairs = zip(y.parts(), after.parts(), strict=False)
        before = after.with_parts(torch.cat([first[None], later[:-1]]) for first, later in pairs)
        kl = self.step.equation.step_kl(start, before, z.h, z.a, start.report.diffusions[0])
        return after.map(slots.pick), [kl]


def _side_by_side(stretch: Stretch) -> Context:
    """One context whose tensors have a leading axis of steps."""
    block = stretch.block
    h: float | Tensor
    if block.shift is None and (block.h == block.h.flat[0]).all():
        h = float(block.h.flat[0])
    else:
        h = stretch.lengths()
    stage = stretch.stage._replace(checks_times=True)
    return Context(*stretch.times(), h, stretch.noise, stage, stretch.defers_checks)


def _between_outputs(block: Block, carried: Tensor, shares: Tensor) -> Tensor:
    """The divergence up to each output and after the last, from each step's share of it."""
    steps = len(block.h)
    intervals = torch.tensor(block.outputs.searchsorted(np.arange(steps)), device=carried.device)
    sums = torch.cat([carried[None], carried.new_zeros(len(block.outputs), len(carried))])
    return sums.index_add(0, intervals, shares.squeeze(-1).expand(steps, len(carried)))


def _interleave(increments: Sequence[Increment], steps: int) -> Increment:
    """Several increments for each step, as one increment over that many times the steps."""
    first = increments[0]
    if len(increments) == 1:
        return first

    def weave(parts: Sequence[Tensor]) -> Tensor:
        each = [x.expand(steps, *x.shape[-2:]) for x in torch.broadcast_tensors(*parts)]
        return torch.stack(each, 1).flatten(0, 1)

    noises = [z.dW for z in increments if z.dW is not None]
    share_coefficients = all(z.a is first.a and z.b is first.b for z in increments)
    are_constant = all(x is None or x.ndim < 3 for x in (first.a, first.b))
    only_noise_differs = share_coefficients and are_constant and isinstance(first.h, float)
    if only_noise_differs and len(noises) == len(increments):
        return first._replace(dW=weave(noises))
    return Increment(None, 1.0, None, weave([z.coordinates() for z in increments]))

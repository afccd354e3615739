"""A step as a pure function, `step(context, state) -> (state, report)`, and its contexts."""

import dataclasses
import functools
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

from .._common.arrays import to_device
from .._common.stage import Stage
from .._compat.torch_private import version
from .._equation.equation import Equation
from .._equation.increment import Increment
from .._equation.report import Moment, Report
from .._equation.space import State
from .._geometry.rounding import shed_rounding
from .._noise.sources import Draw
from .._schemes.scheme import Scheme, Step
from .._time.clock_format import ClockFormat
from .._time.grid import Block

POLISH_EVERY = 32  # steps between two corrections of the rounding

CHANGED_IN_PLACE = (
    "The equation changed its state in place, as `v = R[:, 0]; v *= 2` does, and that would spoil "
    "the solution. Write `v = v * 2`, or clone the state first."
)


class Context(NamedTuple):
    """All that one step depends on besides the state.

    Attributes:
        t0: The start of the step, as the equation sees it.
        t1: Its end, which may be None for a step that never reads it.
        h: Its signed length: a number, or `(batch or 1, 1)`.
        noise: Its random numbers.
        stage: What a `Signal` must know of the solve, such as the side of a jump at `t0`.
        defers_checks: Whether checks that would wait for the device go to the report.
        is_audited: Whether derivatives of the user's code are checked in this step.
    """

    t0: Tensor
    t1: Tensor | None
    h: float | Tensor
    noise: Draw
    stage: Stage
    defers_checks: bool = False
    is_audited: bool = False

    def moments(self, report: Report) -> tuple[Moment, Moment]:
        """The start and the end of the step. Each lies on the step's side of any jump."""
        doubts = report.doubts if self.defers_checks else None
        checks_times = self.is_audited or self.stage.checks_times
        stage = self.stage._replace(
            signals=report.signals, doubts=doubts, t=self.t0, checks_times=checks_times
        )
        start = Moment(self.t0, stage, report, self.is_audited)
        if self.t1 is None:
            return start, start
        stage = stage._replace(side=-stage.side, t=self.t1)
        return start, Moment(self.t1, stage, report, self.is_audited)


@dataclasses.dataclass(frozen=True)
class StepFunction:
    """One step of a scheme for an equation. Every route runs this, and nothing else.

    The state that it returns has the KL divergence of that step alone.
    """

    scheme: type[Scheme]
    equation: Equation
    move: Callable[[Report, State, Increment], State]

    notes_are_of: ClassVar[str] = "`event`"  # for the message, if only the notes are not finite

    @property
    def reads_end(self) -> bool:
        """Whether a context needs its `t1`, which takes time to make."""
        return not self.scheme.is_euler

    def __call__(self, context: Context, y: State) -> tuple[State, Report]:
        report = Report.empty()
        start, end = context.moments(report)
        step = Step(start, end, context.h, context.noise.dW, context.noise.extra)
        if y.kl is not None:
            y = y._replace(kl=None)
        return start.stage.run(self.checked_advance, step, y), report

    def checked_advance(self, step: Step, y: State) -> State:
        before = _versions(y)
        y1 = self.advance(step, y)
        if _versions(y) != before:
            raise ValueError(CHANGED_IN_PLACE)
        return y1

    def comparable(self, y: State) -> State:
        """The parts of a state in which two routes must agree to rounding."""
        return y

    def advance(self, step: Step, y: State) -> State:
        retract = functools.partial(self.move, step.start.report)
        return self.scheme.advance(self.equation, retract, step, y)


def _versions(y: State) -> int:
    """A count that grows with each change of the state in place. Dynamo cannot read it."""
    if torch.compiler.is_compiling():
        return 0
    if y.x is None:
        return version(y.R)
    return version(y.R) + version(y.x)


def polished(y: State, step: int) -> State:
    """The state before the step of that number, cleared of its rounding if that is due."""
    if step and step % POLISH_EVERY == 0:
        return y._replace(R=shed_rounding(y.R))
    return y


class Stretch(NamedTuple):
    """A block of steps with its noise, from which an executor takes their contexts.

    Attributes:
        block: The times of the steps.
        noise: Their random numbers, with a leading axis of steps.
        clock: How the equation sees the times.
        stage: As in a `Context`.
        defers_checks: As in a `Context`.
        audited: The numbers of the steps whose contexts are audited.
        checks_kernel: Whether a kernel must check its last step against an eager one.
    """

    block: Block
    noise: Draw
    clock: ClockFormat
    stage: Stage
    defers_checks: bool = False
    audited: tuple[int, ...] = ()
    checks_kernel: bool = True

    @property
    def steps(self) -> int:
        return len(self.block.h)

    def part(self, start: int, stop: int) -> "Stretch":
        noise = self.noise.map(lambda x: x[start:stop])
        return self._replace(block=self.block.part(start, stop), noise=noise)

    def lengths(self) -> Tensor:
        """Of the steps, `(steps, batch or 1, 1)`, with their gradient in the times."""
        block = self.block
        dW = self.noise.dW
        h = to_device(block.h.reshape(self.steps, -1, 1), dW.dtype, dW.device)
        if block.shift is None:
            return h
        return h + block.shift.diff(dim=0).to(h).reshape(h.shape)

    def contexts(self, with_ends: bool) -> list[Context]:
        """One for each step."""
        block = self.block
        start_shifts, end_shifts = block.shifts()
        starts = self.clock.each(block.starts, start_shifts)
        ends = self.clock.each(block.ends, end_shifts) if with_ends else [None] * self.steps
        is_plain = block.h.ndim == 1 and block.shift is None
        lengths = block.h.tolist() if is_plain else self.lengths().unbind()
        each = zip(starts, ends, lengths, self.noise.unbind(), strict=True)
        return [
            Context(t0, t1, h, noise, self.stage, self.defers_checks, number in self.audited)
            for number, (t0, t1, h, noise) in enumerate(each, block.first)
        ]

    def times(self) -> tuple[Tensor, Tensor]:
        """The starts and the ends of all the steps, each with a leading axis of steps."""
        start_shifts, end_shifts = self.block.shifts()
        starts = self.clock.tensor(self.block.starts, start_shifts)
        ends = self.clock.tensor(self.block.ends, end_shifts)
        return starts, ends

    def polished_start(self, y: State) -> State:
        """For a kernel, which corrects the rounding itself within a stretch that is long enough."""
        if self.steps < POLISH_EVERY // 2:
            return polished(y, self.block.first)
        return y

"""The one driver, which owns the fallbacks, the checks and the warnings of every kind of solve."""

from collections.abc import Callable

import torch

from .._common.modes import full_precision, largest, transformed, unwatched
from .._equation.report import Report
from .._equation.space import State, join
from .._noise.sources import Noise
from .._time.grid import Block, Grid
from .._time.times import extremes
from . import finite
from .audit import Audit
from .executors.base import Declined, Executor, Outcome
from .executors.eager import Eager
from .monitor import Monitor
from .problem import Problem
from .replay import RandomState, Statistics
from .routes import fastest_executor
from .step import CHANGED_IN_PLACE, StepFunction, Stretch

_BLOCK_NUMBERS = 2**22  # in a block's noise or states, which bounds memory

Tick = Callable[[float], object]  # is told of progress


class Driver:
    """Takes any block of a problem's steps, and gives the same result each time.

    `attempt` takes a block, and `accept` makes it count. It takes eager steps until `choose_route`
    is called. A `step` and a `noise` may be given in place of the problem's own.
    """

    def __init__(
        self, problem: Problem, step: StepFunction | None = None, noise: Noise | None = None
    ) -> None:
        self.problem = problem
        self.step = step or StepFunction(problem.scheme, problem.equation, problem.retraction.move)
        self.noise = noise or problem.noise()
        self.monitor = Monitor(problem)
        self._eager = Eager(self.step, problem.redraw())
        self._audit = Audit(self.step, problem)
        self.executor: Executor = self._eager
        self.fallback: str | None = None  # why "compile" could not be had
        self._may_defer = problem.retraction.kind != "tasp"

    def choose_route(self, steps: float, retained: bool = False) -> None:
        """Go on with the fastest executor for so many steps. See `fastest_executor`."""
        self._audit.expect(steps)
        try:
            fastest = fastest_executor(self.problem, self.step, steps, retained)
        except Declined as declined:
            self._fall_back(declined)
        else:
            self.executor = fastest or self._eager

    def step_eagerly(self) -> None:
        self.executor = self._eager

    def block_length(self) -> int:
        """A power of two, so that blocks begin where the rounding is corrected."""
        equation = self.step.equation
        width = self.noise.width
        if self.executor.keeps_states:
            width = max(width, equation.space.flat_size)
        fitting = max(1, _BLOCK_NUMBERS // max(1, equation.batch * width))
        return min(1 << (fitting.bit_length() - 1), self.executor.longest_block)

    def march(
        self, grid: Grid, y: State, start: int, stop: int, tick: Tick | None
    ) -> tuple[State, State | None]:
        """The state after the steps `start:stop`, and those at the output times among them.

        Without a `tick`, the steps are a trial or a repetition. Their reports do not count, and no
        kernel is audited.
        """
        outputs = []
        while start < stop:
            length = self.block_length()
            end = min(start - start % length + length, stop)
            y, kept, report = self.attempt(grid.block(start, end), y, tick is not None)
            if kept is not None:
                outputs.append(kept)
            if tick:
                self.accept(report)
                tick(end - start)
            start = end
        if len(outputs) > 1:
            return y, join(outputs, torch.cat)
        return y, next(iter(outputs), None)

    def attempt(self, block: Block, y: State, checks_kernel: bool = True) -> Outcome:
        """Take a block of steps and check it. Nothing is said of it yet.

        Blocks for which a caller waives `checks_kernel` must be dropped if a later one falls back.
        """
        problem = self.problem
        # torch does not count changes in place under `inference_mode`.
        original = y.map(torch.clone) if y.R.is_inference() else None
        with full_precision(y.R.device):
            _, longest_step = extremes(abs(block.h), 0.0)
            stage = problem.stage(longest_step)
            # Within the stage, a `bm` that reads a `Signal` has its tables made only once.
            noise = stage.run(self.noise.draw, block)
            audited = self._audit.due(block)
            stretch = Stretch(block, noise, problem.clock, stage, False, audited, checks_kernel)
            try:
                outcome = self._without_waiting(stretch, y) or self._checked(stretch, y)
            except finite.CAUSED_BY_NAN as error:
                if not isinstance(error, finite.NotFinite):
                    finite.raise_at_first_nan(self._eager, stretch, y)
                raise
            self._audit.make_up(stretch, y, outcome)
        if original and not all(map(torch.equal, original.parts(), y.parts())):
            raise ValueError(CHANGED_IN_PLACE)
        problem.check_signals(outcome.report.signals)
        return outcome

    def accept(self, report: Report) -> None:
        # Only now, so that an error of the user's own comes with no warning.
        if self.fallback:
            option = {"compile": self.problem.options.compile}
            self.monitor.warn_once(
                f"options={option} cannot compile this solve, which runs eagerly: {self.fallback}"
            )
        self.monitor.accept(report)

    def _execute(self, stretch: Stretch, y: State) -> tuple[Outcome, bool]:
        """The outcome, and whether it is known to be finite."""
        try:
            return self.executor.run(stretch, y), self.executor.checks_finite
        except Declined as error:
            declined = error
        outcome = self._eager.finish(stretch, y, declined.head)
        is_finite = finite.is_finite(outcome)
        if is_finite:  # or else the steps were at fault, and not the executor
            self._fall_back(declined)
        return outcome, is_finite

    def _fall_back(self, declined: Declined) -> None:
        if declined.successor:
            self.executor = declined.successor
        elif declined.reason:
            self.executor = self._eager
            if self.problem.options.compile:
                self.fallback = declined.reason

    def _checked(self, stretch: Stretch, y: State) -> Outcome:
        outcome, is_finite = self._execute(stretch, y)
        if is_finite or finite.is_finite(outcome):
            return outcome
        finite.raise_at_first_nan(self._eager, stretch, y)
        raise finite.somewhere_in(stretch, outcome.end)

    def _without_waiting(self, stretch: Stretch, y: State) -> Outcome | None:
        """Take a block with its checks deferred. If anything was amiss, undo it and give None."""
        reads_are_free = y.R.is_cpu and (unwatched() or transformed())
        should_defer = self.executor.needs_deferred_checks or not reads_are_free
        if not (should_defer and self._may_defer):
            return None
        random = RandomState(y.R.device)
        statistics = Statistics(self.problem.inventory)
        outcome, _ = self._execute(stretch._replace(defers_checks=True), y)
        doubts = [~finite.peak(outcome).isfinite(), *outcome.report.doubts]
        if not largest(torch.stack(doubts)):
            return outcome
        random.restore()
        statistics.restore()
        self._may_defer = False
        return None

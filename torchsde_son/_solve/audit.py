"""Chooses the steps in which the derivatives of the user's code are checked."""

import math

import torch

from .._equation.report import Report
from .._equation.space import State
from .._time.grid import Block
from .executors.base import Outcome
from .problem import Problem
from .replay import Snapshot
from .step import StepFunction, Stretch


class Audit:
    """The steps 0, 4, 16, 64, ... of a driver are checked, and its last if that is known.

    A part of a derivative that autograd misses may be zero at first, so one step is not enough.
    """

    def __init__(self, step: StepFunction, problem: Problem) -> None:
        self._step = step
        self._problem = problem
        self._steps_taken = 0
        self._next_due = 0
        self._last_step = math.inf
        self._is_needed = False  # until a step turns out to differentiate the user's code
        self._is_settled = False

    def expect(self, steps: float) -> None:
        """The grid has so many steps."""
        self._last_step = steps - 1

    def due(self, block: Block) -> tuple[int, ...]:
        """The numbers of the steps to check in a block that is about to be taken."""
        steps = len(block.h)
        numbers = set()
        while self._next_due < self._steps_taken + steps:
            numbers.add(block.first + self._next_due - self._steps_taken)
            self._next_due = max(4, 4 * self._next_due)
        self._steps_taken += steps
        if block.first + steps > self._last_step:
            numbers.add(block.first + steps - 1)
            self._last_step = math.inf  # the adjoint takes that step again
        return tuple(sorted(numbers))

    def make_up(self, stretch: Stretch, start: State, outcome: Outcome) -> None:
        """Compiled steps check nothing. So take those that were due again, from states at hand.

        Compiled code is the same at every step. If autograd follows all of it once, that settles
        the matter for the whole solve.
        """
        findings = outcome.report.derivatives
        if findings:
            self._is_needed = True
        if not self._is_needed or "followed" in findings or "compared" in findings:
            return
        for number in stretch.audited:
            if self._is_settled:
                return
            index = number - stretch.block.first
            y = start if 2 * index < stretch.steps else outcome.end
            report = self._take_aside(stretch.part(index, index + 1), y)
            self._is_settled = "compared" not in report.derivatives

    def _take_aside(self, stretch: Stretch, y: State) -> Report:
        with torch.no_grad(), Snapshot(self._problem).restored():
            (context,) = stretch.contexts(self._step.reads_end)
            _, report = self._step(context, y)
        return report

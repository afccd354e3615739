"""What the driver and an executor ask of each other."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import torch

from ..._equation.report import Report
from ..._equation.space import State, join
from ..step import StepFunction, Stretch

Taken = tuple[State, Report]  # what one call of the step function gave


class Outcome(NamedTuple):
    """The result of a block of steps.

    Attributes:
        end: The last state, with the KL divergence since the last output time.
        kept: The states at the output times, along a leading axis, or None if there are none.
        report: That of all the steps.
    """

    end: State
    kept: State | None
    report: Report


def joined(outcomes: Sequence[Outcome]) -> Outcome:
    """Those of consecutive stretches."""
    if len(outcomes) == 1:
        return outcomes[0]
    outputs = [outcome.kept for outcome in outcomes if outcome.kept is not None]
    kept = join(outputs, torch.cat) if outputs else None
    return Outcome(outcomes[-1].end, kept, Report.of(outcome.report for outcome in outcomes))


class Head(NamedTuple):
    """The first so many steps of a block."""

    steps: int
    outcome: Outcome


class Declined(Exception):
    """An executor cannot take a block, so the driver takes it eagerly.

    Attributes:
        reason: For the user, with the line and the way out. The driver warns of it if "compile"
            was asked for, and leaves this executor for good. With None it does neither.
        head: The first steps of the block, if they have to count. An equation with a memory
            must not be called for them again.
        successor: An executor to try on the later blocks, in place of the warning.
    """

    def __init__(
        self, reason: str | None, head: Head | None = None, successor: "Executor | None" = None
    ) -> None:
        super().__init__(reason)
        self.reason = reason
        self.head = head
        self.successor = successor


class Executor(abc.ABC):
    """Runs a step function over blocks. It neither warns nor falls back."""

    longest_block = 32
    gains_from_long_blocks = False  # whether a block costs far less than its steps one by one
    needs_deferred_checks = False
    checks_finite = False  # whether the driver may skip its own check for NaN
    keeps_states = True  # whether a block may need memory for the state after every step

    def __init__(self, step: StepFunction) -> None:
        self.step = step

    @abc.abstractmethod
    def run(self, stretch: Stretch, y: State) -> Outcome:
        """Take the steps from `y`, or raise `Declined`."""

"""What a step and a scheme ask of each other."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._equation.equation import Equation
from .._equation.increment import Increment
from .._equation.report import Moment
from .._equation.space import State

Retract = Callable[[State, Increment], State]

# What a scheme needs besides `dW`: nothing; the Lévy areas, `(batch, channels, channels)`; or the
# first half's increment less the second's, which is an independent copy of `dW`.
Extra = Literal["area", "copy"] | None


class Step(NamedTuple):
    """One step as a scheme sees it: its ends, its signed length, and its noise."""

    start: Moment
    end: Moment
    h: float | Tensor
    dW: Tensor  # (batch, channels)
    extra: Tensor | None  # see `Extra`

    def at(self, fraction: float) -> Moment:
        """The moment that far through the step."""
        if fraction == 0:
            return self.start
        if fraction == 1:
            return self.end
        return self.start.moved_to(torch.lerp(self.start.t, self.end.t, fraction))


class Scheme:
    """A subclass states its orders and defines `advance`."""

    strong_order: float
    weak_order: float
    retractions: tuple[str, ...]  # those that keep the orders, with the default first
    extra_noise: Extra = None
    is_euler = False  # whether `advance` is one retraction of the Itô increment at the start
    takes_noise = True
    error_order = 0  # that of `advance_with_error`, if the scheme has it

    @staticmethod
    def advance(equation: Equation, retract: Retract, step: Step, y: State) -> State:
        """The state after one step from `y`. A scheme never looks inside a state."""
        raise NotImplementedError

    @staticmethod
    def advance_with_error(
        equation: Equation, retract: Retract, step: Step, y: State
    ) -> tuple[State, Increment]:
        """Optional: also an estimate of the step's error, which spares adaptive steps doubling."""
        raise NotImplementedError

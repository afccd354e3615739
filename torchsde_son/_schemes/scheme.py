"""What the stepping loop and a scheme ask of each other."""

from collections.abc import Callable
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._equation.equation import Equation
from .._equation.increment import Increment
from .._equation.space import State


class Step(NamedTuple):
    """One step: its ends as the equation sees them, its signed length, and its noise."""

    t0: Tensor
    t1: Tensor
    h: float | Tensor
    dW: Tensor  # (batch, channels)
    extra: Tensor | None  # see `Extra`

    def time(self, fraction: float) -> Tensor:
        """The time that far through the step."""
        if fraction in (0, 1):
            return self.t1 if fraction else self.t0
        return torch.lerp(self.t0, self.t1, fraction)


Retract = Callable[[State, Increment], State]

# What a scheme needs besides `dW`: nothing; the Lévy areas, `(batch, channels, channels)`; or the
# first half's increment less the second's, which is an independent copy of `dW`.
Extra = Literal["area", "copy"] | None


class Scheme:
    """A subclass states its orders and defines `advance`."""

    strong_order: float
    weak_order: float
    retractions: tuple[str, ...]  # those that keep the orders, with the default first
    extra_noise: Extra = None
    is_euler = False  # whether `advance` is one retraction of the Itô increment

    @staticmethod
    def advance(equation: Equation, retract: Retract, step: Step, y: State) -> State:
        """The state after one step from `y`. A scheme never looks inside a state."""
        raise NotImplementedError

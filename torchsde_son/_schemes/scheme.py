"""What the stepping loop and a scheme ask of each other."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry.turning import turn
from .._kernels.turn import Slots
from .._sde.equation import Equation
from .._sde.increment import Increment
from .._sde.space import Space, State


class Step(NamedTuple):
    """One step: its ends as the equation sees them, its signed length, and its noise."""

    t0: Tensor
    t1: Tensor
    h: float | Tensor
    dW: Tensor  # (batch, channels)
    extra: Tensor | None  # see `noise.Extra`

    def time(self, fraction: float) -> Tensor:
        """The time that far through the step."""
        if fraction in (0, 1):
            return self.t1 if fraction else self.t0
        return torch.lerp(self.t0, self.t1, fraction)


Retract = Callable[[State, Increment], State]

# A scheme may pass states to the equation and to the retraction, but never looks inside one.
Advance = Callable[[Equation, Retract, Step, State], State]


class Retraction:
    """Moves a state by an increment, and remembers whether one had to be split."""

    def __init__(self, space: Space, kind: str) -> None:
        self.space, self.kind = space, kind
        self.halved: bool | Tensor = False

    def __call__(self, y: State, z: Increment) -> State:
        R, x = self.move(y, z, None)
        if z.kl is None:
            return State(R, x)
        return State(R, x, z.kl.squeeze(-1) if y.kl is None else y.kl + z.kl.squeeze(-1))

    def move(self, y: State, z: Increment, slots: Slots | None) -> tuple[Tensor, Tensor | None]:
        """The new `R` and `x`. With `slots`, `z` has a leading axis of steps, and so have they."""
        space, x = self.space, None
        if space.single:
            R, halved = turn(y.R, z.a, z.h, z.b, z.dW, self.kind, space.world, slots)
        else:
            steps = () if slots is None else (len(slots.of_step),)
            rotational, linear = space.split(z.coordinates().expand(*steps, len(y.R), space.size))
            each = y.R.flatten(0, -3), rotational.flatten(len(steps), -2)
            R, halved = turn(*each, 1.0, None, None, self.kind, space.world, slots)
            R = R.unflatten(-3, y.R.shape[:-2])
            if y.x is not None:
                x = y.x + (linear if slots is None else linear.cumsum(0)[slots.kept])
        self.note(halved)
        return R, x

    def note(self, halved: bool | Tensor) -> None:
        if self.kind == "split":
            self.halved = self.halved | halved

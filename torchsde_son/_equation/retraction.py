"""Moves a state by an increment."""

from torch import Tensor

from .._compiler.native.signature import Slots
from .._geometry.turning import turn
from .excess import Excess
from .increment import Increment
from .space import Space, State


class Retraction:
    """It remembers whether an increment had to be split, and may follow the `excess` of `tasp`."""

    def __init__(self, space: Space, kind: str, follow: bool = False) -> None:
        self.space, self.kind = space, kind
        self.halved: bool | Tensor = False
        self.excess = Excess(space) if follow and kind == "split" else None

    def __call__(self, y: State, z: Increment, slots: Slots | None = None) -> State:
        """With `slots`, `z` has a leading axis of steps, and so has the result."""
        a, h, b, dW, kl, unprojected = z
        R, x, halved = turn(y.R, y.x, a, h, b, dW, self.kind, self.space.world, slots)
        if halved is not False:
            self.note(halved)
        if self.excess:
            self.excess.noted.append(unprojected or z)
        if kl is None or slots:
            return State(R, x)
        return State(R, x, kl.squeeze(-1) if y.kl is None else y.kl + kl.squeeze(-1))

    def note(self, halved: bool | Tensor) -> None:
        if self.kind == "split":
            self.halved = halved if self.halved is False else self.halved | halved

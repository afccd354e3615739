"""Moves a state by an increment."""

from typing import NamedTuple

from .._compiler.native.signature import Slots
from .._geometry.turning import turn
from .increment import Increment
from .report import Report
from .space import State


class Retraction(NamedTuple):
    """`kind` is "exp", "cayley", "tasp", or "split" for a `tasp` that splits large increments.

    In the `world` frame, rotations are multiplied from the left.
    """

    kind: str
    world: bool

    def move(self, report: Report, y: State, z: Increment, slots: Slots | None = None) -> State:
        """With `slots`, `z` has a leading axis of steps, as has the result, which has no KL."""
        R, x, was_split = turn(y.R, y.x, z.a, z.h, z.b, z.dW, self.kind, self.world, slots)
        if self.kind == "split":
            report.increments.append(z.unprojected or z)
            if was_split is not False:
                report.splits.append(was_split)
        if z.kl is None or slots is not None:
            return State(R, x)
        kl = z.kl.squeeze(-1)
        if y.kl is not None:
            kl = y.kl + kl
        return State(R, x, kl)

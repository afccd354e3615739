"""What a step that watches for events carries along in `State.notes`."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._equation.space import State


class Notes(NamedTuple):
    """Each field is `(batch, width)`, in the state's dtype, with 0 and 1 for booleans.

    The notes of a sample stand still once it has stopped. So they then describe the step in which
    that happened, at whose start its state is held.

    Attributes:
        running: Whether the sample has yet to stop.
        steps: How many steps of this block it has begun, without those in which it waited.
        score: Zero. Its gradient is that of the logarithm of the path's likelihood.
        scored: Whether any step has added to the score.
        side: For each event, the sign that it has had, or 0 until it has left the boundary.
        tolerance: For each, the rounding of a value that was zero at the start, and otherwise 0.
        budget: For each, an exponential variate less the hazards of all the bridges so far.
        fired: For each, whether it fired in the last step.
        before: For each, its value at the start of the last step.
        after: For each, its value at the end.
        trend: For each, the part of its change that did not come from the noise.
        variance: For each, that of the part that did.
        push: For each, the coordinates by which noise moves it by that variance: `count * size`.
        end: The state at the end of the last step, flattened.
        tangents: The drift times the step, at its first stage and at its last: `2 * size`.
    """

    running: Tensor
    steps: Tensor
    score: Tensor
    scored: Tensor
    side: Tensor
    tolerance: Tensor
    budget: Tensor
    fired: Tensor
    before: Tensor
    after: Tensor
    trend: Tensor
    variance: Tensor
    push: Tensor
    end: Tensor
    tangents: Tensor

    def pack(self) -> Tensor:
        return torch.cat(self, 1)

    def widths(self) -> tuple[int, ...]:
        return tuple(field.shape[1] for field in self)

    @staticmethod
    def of(y: State, widths: tuple[int, ...]) -> "Notes":
        assert y.notes is not None
        return Notes(*y.notes.split(list(widths), 1))


def point(y: State) -> State:
    """The state without its notes."""
    return State(y.R, y.x)


def select(samples: Tensor, y: State, other: State) -> State:
    """`y` for the marked samples, `(batch,)` or `(batch, 1)`, and the `other` for the rest."""
    return y.with_parts(
        torch.where(samples.view(-1, *[1] * (own.ndim - 1)), own, others)
        for own, others in zip(y.parts(), other.parts(), strict=True)
    )


def detached_unless(samples: Tensor, y: State) -> State:
    """`y`, which only the marked samples pass a gradient to, be that of the others even NaN."""
    if not any(part.requires_grad for part in y.parts()):
        return y
    return select(samples, y, y.map(Tensor.detach))

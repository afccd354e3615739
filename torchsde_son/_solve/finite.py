"""Finds NaN and infinity in a block's result, and the step at which they first appeared."""

import math

import torch
from torch import Tensor

from .._common.messages import describe_sample, first_marked
from .._common.modes import largest, transformed
from .._equation.space import State
from .executors.base import Outcome
from .executors.eager import Eager
from .step import Stretch

# What torch and our own checks raise when they meet a NaN from an earlier step.
CAUSED_BY_NAN = (torch.linalg.LinAlgError, IndexError, ValueError)


class NotFinite(FloatingPointError, ValueError, RuntimeError):
    """A solve met NaN or infinity."""


def peak(outcome: Outcome) -> Tensor:
    """A number that is finite if the states are. A sum will do for rotations, which are bounded."""
    R, *unbounded = _telling_parts(outcome)
    total = R.detach().sum()
    if not unbounded:
        return total
    return torch.stack([total, *(part.detach().abs().max() for part in unbounded)]).abs().max()


def is_finite(outcome: Outcome) -> bool:
    # Sums are quicker to form, but they can also overflow.
    if outcome.end.R.is_cpu and not transformed():
        total = sum(part.sum().item() for part in _telling_parts(outcome))
        if math.isfinite(total):
            return True
    return math.isfinite(largest(peak(outcome)))


def _telling_parts(outcome: Outcome) -> list[Tensor]:
    """NaN persists to the end of a block, except in a KL divergence, which starts again."""
    end, kept, _ = outcome
    if kept is None or kept.kl is None:
        return end.parts()
    return [*end.parts(), kept.kl]


def raise_at_first_nan(eager: Eager, stretch: Stretch, y: State) -> None:
    """Take the steps again one by one, and raise at the first state that is not finite, if any."""
    steps = eager.steps(stretch, y)
    for index in range(stretch.steps):
        try:
            y, _ = next(steps)
        except CAUSED_BY_NAN:
            return
        if not largest(_bad_samples(y)):
            continue
        cause = "Check the drift and the diffusion there, and the parameters for NaN."
        if y.notes is not None and not largest(_bad_samples(y._replace(notes=None))):
            bad = _bad_samples(y)
            sample = describe_sample(bad, stretch.stage.batch_shape or (), " for ")
            span = stretch.block.span(index, index + 1, first_marked(bad))
            raise NotFinite(
                f"{eager.step.notes_are_of} gave NaN{sample} in the step from {span}."
            ) from None
        if not largest(_bad_samples(y._replace(kl=None))):
            cause = "It is the KL divergence: the drifts must agree wherever the diffusion is zero."
        elif not eager.step.equation.state_dependent:
            cause += " With `state_dependent=False` they must not read the state, which is NaN."
        where = _where(stretch.part(index, index + 1), y)
        raise NotFinite(f"NaN or infinity appeared in the step {where}. {cause}") from None


def somewhere_in(stretch: Stretch, end: State) -> NotFinite:
    """The error for steps that do not give the NaN again, as with random numbers of their own."""
    return NotFinite(f"The solution became NaN or infinite {_where(stretch, end)}.")


def _where(stretch: Stretch, y: State) -> str:
    bad = _bad_samples(y)
    sample = describe_sample(bad, stretch.stage.batch_shape or (), ", first in ")
    return f"from {stretch.block.span(0, stretch.steps, first_marked(bad))}{sample}"


def _bad_samples(y: State) -> Tensor:
    """Which samples are not finite, `(batch,)`."""
    bad = ~y.R.detach().flatten(1).sum(1).isfinite()
    for part in y.parts()[1:]:
        bad = bad | ~part.reshape(len(part), -1).isfinite().all(1)
    return bad

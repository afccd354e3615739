"""Gives the results of a noisy solve the likelihood ratio's share of their gradient.

For an outcome `F` of a path with the score `S`, the gradient of the mean has a term
`E[(F - baseline) S]`. Autograd hands back only the derivative of a loss in `F`, and not the loss.
So that term is right only for a loss that is linear in each sample, and otherwise we warn.
"""

import functools

import torch
from torch import Tensor

from ..._common.messages import warn
from ..._common.modes import largest, transformed

NONLINEAR = (
    "With noise, the gradient from `sdeint_event` is right only for a loss that depends on means "
    "over samples, such as `(times.mean() - target) ** 2`. Here each sample is weighed "
    "differently, so the gradient may be biased. It is not if the weights are fixed, or come from "
    "a later solve whose mean result is linear in this one's times and states."
)
CENSORED = (
    "Some samples never met their event, so with noise the gradient from `sdeint_event` is that "
    "of the mean of `times.clamp(max=ts[-1])`. A loss that leaves those samples out has a biased "
    "gradient. A later last time avoids the question."
)
GRAZING = (
    "The noise reaches `event` only through the drift, or `event` jumps. The gradient from "
    "`sdeint_event` is then that of each path's own crossing. As the gradient of a mean it is "
    "biased, since it leaves out paths that begin or cease to graze the boundary."
)
NO_SLOPE = (
    "Autograd does not give the derivative of `event` where some samples stopped, so the gradient "
    "from `sdeint_event` is wrong for them. Write the event in torch, with no `detach`, and "
    "let it pass through zero with no jump or kink."
)

SECOND_DERIVATIVE = (
    "With noise, or an event that reads `t`, `sdeint_event` gives only first derivatives rightly, "
    "but this backward pass has `create_graph=True`."
)


def warn_of_second_derivatives(x: Tensor) -> None:
    def check(_: Tensor | None) -> None:
        if torch.is_grad_enabled():
            warn(SECOND_DERIVATIVE)

    if x.requires_grad and not transformed():  # a transform always builds that graph
        x.register_hook(check)


def warn_in_backward(x: Tensor, message: str, samples: Tensor) -> None:
    """Warn if a gradient comes back to `x`, `(batch, ...)`, for any of the marked samples."""

    def check(gradient: Tensor | None) -> None:
        if gradient is not None and largest(gradient.reshape(len(x), -1)[samples].abs()):
            warn(message)

    if x.requires_grad and largest(samples):
        x.register_hook(check)


def with_score(
    x: Tensor, outcome: Tensor, score: Tensor, counted: Tensor, batch_shape: tuple[int, ...]
) -> Tensor:
    """`x`, with the gradient of the likelihood ratio added to its own.

    Args:
        x: A result, `(batch, ...)`.
        outcome: Its value, but finite, and less whatever does not depend on the path.
        score: `(batch,)`.
        counted: The samples that a loss can read. They stand in for the others.
        batch_shape: The axes of the batch. The baseline is the mean along the last one.
    """
    row = next((length for length in reversed(batch_shape) if length > 1), 1)
    rows = outcome.detach().reshape(len(x) // row, row, -1)
    if row > 1:  # a sample is left out of its own baseline, which would be a bias
        rows = (rows - rows.mean(1, keepdim=True)) * (row / (row - 1))
    terms = rows * (score - score.detach()).view(-1, row, 1)
    is_counted = counted.view(-1, row, 1)
    others = torch.where(is_counted, 0, terms).sum(1, keepdim=True)
    terms = terms + others / is_counted.sum(1, keepdim=True).clamp(min=1)
    x = x + torch.where(is_counted, terms, 0).view(x.shape).to(x)
    if x.requires_grad:
        x.register_hook(functools.partial(_check_linear, counted, batch_shape))
    return x


def _check_linear(counted: Tensor, batch_shape: tuple[int, ...], gradient: Tensor | None) -> None:
    """A mean along an axis gives the same gradient to all the samples along it."""
    if gradient is None:
        return
    each = gradient.detach().reshape(*batch_shape, -1)
    is_counted = counted.view(*batch_shape, 1)
    highest = torch.where(is_counted, each, -torch.inf)
    lowest = torch.where(is_counted, each, torch.inf)
    size = largest(torch.where(is_counted, each, 0).abs())
    rounding = 16 * torch.finfo(torch.float32).eps * size
    ranges = [
        largest(highest.amax(axis) - lowest.amin(axis))
        for axis, length in enumerate(batch_shape)
        if length > 1
    ]
    if size and min(ranges, default=torch.inf) > rounding:
        warn(NONLINEAR)

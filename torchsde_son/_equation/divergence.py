"""A step's share of the KL divergence: Girsanov's `|u|^2 |h| / 2`, where `b u = a - prior`."""

from typing import Any

import torch
from torch import Tensor
from torch.linalg import matrix_rank, vector_norm

from .._common.modes import any_or_defer
from .._common.recording import recorder


def diagonal(a: Tensor, prior: Tensor, b: Tensor, h: Any, direction: int) -> Tensor:
    gap = a - prior
    return _energy(gap / torch.where((gap == 0) & (b == 0), 1, b), h, direction)


def general(
    a: Tensor, prior: Tensor, b: Tensor, h: Any, direction: int, autocast: torch.dtype | None
) -> tuple[Tensor, Tensor]:
    """And whether a part of the gap is out of the noise's reach."""
    # Rounding is relative to the drifts, and to the normal drift that a flat SDE has lost.
    size = (a.detach().abs() + prior.detach().abs()).sum(-1) + b.detach().square().sum((-2, -1))
    eps, coarse = torch.finfo(b.dtype).eps, 4 * torch.finfo(autocast).eps if autocast else 0.0
    u, missed = least_norm(b, a - prior, (16 * eps + coarse) * size, 1000 * eps + coarse)
    return reported(_energy(u, h, direction), missed), missed


def reported(kl: Tensor, missed: Tensor) -> Tensor:
    """`kl` itself. A kernel cannot warn, so it hands back the steps with anything `missed`."""
    return recording.whole(_reported, kl, missed) if (recording := recorder()) else kl


def _reported(kl: Tensor, missed: Tensor) -> Tensor:
    return kl.clone()


def _energy(u: Tensor, h: Any, direction: int) -> Tensor:
    return u.square().sum(-1, keepdim=True) * (h * (direction / 2))


def least_norm(b: Tensor, gap: Tensor, slack: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """The least `u` that brings `b u` nearest to `gap`, and whether it is then still off.

    It may be off by the `slack`, and by that `share` of the gap. The shapes are `(..., size, m)`,
    `(..., size)` and `(...)`.
    """
    if recording := recorder():
        return recording.whole(least_norm, b, gap, slack, share)
    # A singular value that is only rounding would swamp the gradient, so the cut is well above it.
    cut = 32 * max(b.shape[-2:]) * torch.finfo(b.dtype).eps
    rows, columns = _scales(b.detach(), cut)
    u = (
        torch.linalg.pinv(b / (rows * columns), rtol=b.new_full((), cut))
        * (gap.unsqueeze(-2) / rows.mT)
    ).sum(-1)
    u = u / columns.squeeze(-2)
    terms = b.detach() * u.detach().unsqueeze(-2)
    rest, size = (
        vector_norm(x, dim=-1) for x in (gap.detach() - terms.sum(-1), terms.abs().sum(-1))
    )
    return u, rest > slack + share * torch.maximum(size, vector_norm(gap.detach(), dim=-1))


def _scales(b: Tensor, cut: float) -> tuple[Tensor, Tensor]:
    """Divisors for the rows and for the columns, where small ones are real and not rounding.

    They are real if the matrix, with them scaled up, clearly has a higher rank.
    """
    rows, columns = (b.abs().amax(axis, keepdim=True) for axis in (-1, -2))
    largest = rows.amax(-2, keepdim=True)
    rows, columns = (torch.where(x > 0, x / largest, 1) for x in (rows, columns))
    if not any_or_defer(torch.minimum(rows, columns) < 1e-3):
        return torch.ones_like(rows), torch.ones_like(columns)
    plain, by_rows, by_columns = (
        matrix_rank(x.nan_to_num(), rtol=b.new_full((), rtol))[..., None, None]
        for x, rtol in [(b, cut), (b / rows, 1e-2), (b / columns, 1e-2)]
    )
    use_rows = (by_rows > plain) & (by_rows >= by_columns)
    return torch.where(use_rows, rows, 1), torch.where((by_columns > plain) & ~use_rows, columns, 1)

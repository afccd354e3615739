"""Retractions and turns in plain torch. They define the kernels' results, and serve other devices.

A `kind` is "tasp", "exp", "cayley", or "split": `tasp(Z / 2^s)^(2^s)` for the least s that brings
a bound on `|Z|_2` within its limit. Retractions are handled as `D = retraction(Z) - I`, because
`R + R D` rounds less than `R (I + D)`.

Whether any increment was split stays on the device, as a boolean tensor. For the kinds that never
split it is simply False.
"""

import math

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._common.modes import any_or_defer, checks_are_deferred, largest
from .._common.series import COLUMN_LIMIT, LIMIT, POLISH_EVERY, column_series
from . import closed_form, polynomial
from .algebra import hat, identity_like, matrix_size, skew, vee
from .domain import OutsideDomain
from .rounding import shed_rounding

__all__ = ["OutsideDomain", "coordinates", "retract", "scan", "surely_split", "turn"]


def retract(Z: Tensor, kind: str) -> Tensor:
    """The retraction of the skew part of `Z`, `(..., n, n)`."""
    if Z.shape[-1] <= 3:
        D = closed_form.retraction(kind, vee(Z)).offset()
    else:
        D, _ = polynomial.offset(kind, skew(Z))
    return D + identity_like(Z)


def coordinates(a: Tensor | None, h: float | Tensor, b: Tensor | None, dW: Tensor | None) -> Tensor:
    """`a h + b dW`. A missing `a` or `dW` is zero, and a missing `b` is one."""
    if dW is None:
        assert a is not None
        return a * h
    if a is None:
        return dW if b is None else b * dW
    if b is None:
        return a * h + dW
    return torch.addcmul(a * h, b, dW)


def turn(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, bool | Tensor]:
    """`R`, `(..., n, p)`, turned by the coordinates `z`, and whether any increment was split.

    A tensor says that by an entry that is not zero.
    """
    n, columns = R.shape[-2:]
    if columns < n:
        return _turn_columns(R, z, kind)
    if n == 3:
        turned, halvings = closed_form.turn(R, z, kind, world)
        if halvings is None:
            return turned, False
        return turned, halvings  # `any` would be one more launch at every step
    D, halvings = _offset(kind, z)
    change = D @ R if world else R @ D
    return R + change, _any_split(halvings)


def scan(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, bool | Tensor]:
    """`R` after each of the turns `z`, `(steps, ..., dim)`, and whether any was split."""
    if R.shape[-1] < R.shape[-2]:
        return _scan_columns(R, z, kind)
    D, halvings = _offset(kind, z)
    turns = D + identity_like(D)
    path = _prefix_products(turns.mT).mT @ R if world else R @ _prefix_products(turns)
    return shed_rounding(path), _any_split(halvings)


def surely_split(z: Tensor) -> Tensor:
    """Whether any increment is so large that it must be split, by a lower bound on `|Z|_2`."""
    planes = matrix_size(z.shape[-1]) // 2
    return (z.detach().square().sum(-1) > planes * LIMIT["split"] ** 2).any()


def _offset(kind: str, z: Tensor) -> tuple[Tensor, Tensor | None]:
    """`retraction(hat(z)) - I`, and for "split" how often each increment was halved."""
    if z.shape[-1] > 3:
        return polynomial.offset(kind, hat(z))
    retraction = closed_form.retraction(kind, z)
    return retraction.offset(), retraction.halvings


def _any_split(halvings: Tensor | None) -> bool | Tensor:
    if halvings is None:
        return False
    return halvings.any()


def _prefix_products(E: Tensor) -> Tensor:
    """`E[0], E[0] E[1], ...` in logarithmic depth and linear work."""
    if len(E) == 1:
        return E
    at_odd = _prefix_products(E[:-1:2] @ E[1::2])
    at_even = torch.cat([E[:1], at_odd[: (len(E) - 1) // 2] @ E[2::2]])
    pairs = len(at_odd)
    interleaved = torch.stack([at_even[:pairs], at_odd], 1).flatten(0, 1)
    return torch.cat([interleaved, at_even[pairs:]])


def _turn_columns(X: Tensor, z: Tensor, kind: str) -> tuple[Tensor, bool | Tensor]:
    """By products of `hat(z)` with the columns alone. Only a large step forms the rotation."""
    change, large = _sum_column_series(X, hat(z), kind)
    if not any_or_defer(large):
        return X + change, False
    D, halvings = _offset(kind, z)
    if halvings is not None:
        halvings = halvings.reshape(large.shape) * large
    return X + torch.where(large, D @ X, change), _any_split(halvings)


def _sum_column_series(X: Tensor, Z: Tensor, kind: str) -> tuple[Tensor, Tensor]:
    """`(retraction(Z) - I) X`, and where `Z` is too large for that to be right, `(..., 1, 1)`."""
    n = Z.shape[-1]
    eps = torch.finfo(Z.dtype).eps
    # One more column, in no special direction, shows how large `Z` is where it leaves `X` still.
    indices = torch.arange(1, n + 1, dtype=X.dtype, device=X.device)
    generic = indices.square().cos() * math.sqrt(2 / n)
    term = torch.cat([X, generic[:, None].expand(*X.shape[:-1], 1)], -1)

    change = torch.zeros_like(term)
    lengths = vector_norm(term.detach(), dim=-2, keepdim=True)
    large = torch.zeros_like(lengths, dtype=torch.bool)
    coefficients, bounds = column_series(kind, eps)
    for coefficient, bound in zip(coefficients[1:], bounds[1:], strict=True):
        previous_lengths = lengths
        term = Z @ term
        lengths = vector_norm(term.detach(), dim=-2, keepdim=True)
        large = large | (lengths > COLUMN_LIMIT[kind] * previous_lengths)
        term = torch.where(large, 0, term)
        change = change.add(term, alpha=coefficient)
        if checks_are_deferred():
            continue
        unfinished = ~large & (previous_lengths * bound > eps / 8)
        if not largest(unfinished):
            break
    return change[..., :-1], large.any(-1, keepdim=True)


def _scan_columns(X: Tensor, z: Tensor, kind: str) -> tuple[Tensor, bool | Tensor]:
    path = []
    any_split: bool | Tensor = False
    for step, increment in enumerate(z, 1):
        X, split = _turn_columns(X, increment, kind)
        if step % POLISH_EVERY == 0:
            X = shed_rounding(X)
        path.append(X)
        any_split = any_split | split
    return torch.stack(path), any_split

"""The retractions in plain torch. They define what the kernels compute, and serve other devices.

A `kind` is "tasp", "exp", "cayley", or "split": `tasp(Z / 2^s)^(2^s)` for the least s that brings
a bound on `|Z|_2` within its limit. Retractions are handled as `D = retraction(Z) - I`, because
`R + R D` rounds less than `R (I + D)`.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.linalg import vector_norm

from .._common.modes import any_or_defer, checks_are_deferred, largest, traced
from .._common.series import (
    CAYLEY_LIMIT,
    COLUMN_LIMIT,
    LIMIT,
    MOST_SQUARINGS,
    approximations,
    column_series,
    highest_power,
    trigonometric,
)
from .algebra import hat, identity_like, matrix_size, skew
from .rounding import shed_rounding

_BLIND_SQUARINGS = 4  # made without a look at the norms, which covers steps of up to 9.6 radians


class OutsideDomain(ValueError):
    """`tasp` was asked for `|Z|_2 >= 1`. `norms` holds the norm of every matrix."""

    def __init__(self, norms: Tensor) -> None:
        self.norms = norms
        super().__init__(
            f"`tasp` needs |Z|_2 < 1, but `Z` has |Z|_2 = {largest(norms.nan_to_num()):.4g}. "
            "`exp` and `cayley` take any skew matrix."
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self).__new__, (type(self), *self.args)  # without the tensor


def offset(kind: str, Z: Tensor) -> tuple[Tensor, Tensor]:
    """`retraction(Z) - I` for skew `(..., n, n)`, and which matrices were split, `(..., 1, 1)`."""
    if Z.shape[-1] <= 3:
        return _closed_form(kind, Z)
    if kind in LIMIT:
        return _polynomial(kind, Z)
    if kind == "cayley":
        return _cayley_offset(Z), torch.zeros_like(Z[..., :1, :1], dtype=torch.bool)
    D, split = _polynomial("split", Z)
    if any_or_defer(split):
        D = torch.where(split, _exact_tasp_offset(Z), D)
    return D, torch.zeros_like(split)


def retract(Z: Tensor, kind: str) -> Tensor:
    """The retraction of the skew part of `Z`."""
    return offset(kind, skew(Z))[0] + identity_like(Z)


def coordinates(a: Tensor | None, h: float | Tensor, b: Tensor | None, dW: Tensor | None) -> Tensor:
    """`a h + b dW`. A missing `a` or `dW` is zero, and a missing `b` is one."""
    noise = dW if b is None or dW is None else b * dW
    if a is None:
        assert noise is not None
        return noise
    return a * h if noise is None else a * h + noise


def turn(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, Tensor]:
    """`R` turned by the coordinates `z`, and whether any increment was split."""
    if R.shape[-1] < R.shape[-2]:
        return _turn_columns(R, hat(z), kind)
    D, split = offset(kind, hat(z))
    return R + (D @ R if world else R @ D), split.any()


def _turn_columns(X: Tensor, Z: Tensor, kind: str) -> tuple[Tensor, Tensor]:
    """By products of `Z` with the columns alone. Only a large step forms the whole rotation."""
    # One more column, in no special direction, shows how large `Z` is where it leaves `X` still.
    n, eps = Z.shape[-1], torch.finfo(Z.dtype).eps
    gauge = torch.arange(1, n + 1, dtype=X.dtype, device=X.device).square().cos() * math.sqrt(2 / n)
    term = torch.cat([X, gauge[:, None].expand(*X.shape[:-1], 1)], -1)
    change, size = torch.zeros_like(term), vector_norm(term.detach(), dim=-2, keepdim=True)
    large = torch.zeros_like(size, dtype=torch.bool)
    for coefficient, bound in list(zip(*column_series(kind, eps), strict=True))[1:]:
        term = Z @ term
        before, size = size, vector_norm(term.detach(), dim=-2, keepdim=True)
        large = large | (size > COLUMN_LIMIT[kind] * before)
        term = torch.where(large, 0, term)
        change = change.add(term, alpha=coefficient)
        if not checks_are_deferred() and not largest(before * ~large * bound > eps / 8):
            break
    change, large = change[..., :-1], large.any(-1, keepdim=True)
    if not any_or_defer(large):
        return X + change, large.any()
    D, split = offset(kind, Z)
    return X + torch.where(large, D @ X, change), (split & large).any()


def scan(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, Tensor]:
    """`R` after each of the turns `z`, `(steps, ..., dim)`, and whether any was split."""
    if R.shape[-1] < R.shape[-2]:
        frames, splits = [R], []
        for step, one in enumerate(z, 1):
            X, split = turn(frames[-1], one, kind, world)
            frames.append(X if step % 16 else shed_rounding(X))
            splits.append(split)
        return torch.stack(frames[1:]), torch.stack(splits).any()
    D, split = offset(kind, hat(z))
    turns = D + identity_like(D)
    path = _prefix_products(turns.mT).mT @ R if world else R @ _prefix_products(turns)
    return shed_rounding(path), split.any()


def surely_split(z: Tensor) -> Tensor:
    """Whether any increment is so large that it must be split, by a lower bound on `|Z|_2`."""
    return (
        z.detach().square().sum(-1) > LIMIT["split"] ** 2 * (matrix_size(z.shape[-1]) // 2)
    ).any()


def _prefix_products(E: Tensor) -> Tensor:
    """`E[0], E[0] E[1], ...` in logarithmic depth and linear work."""
    if len(E) == 1:
        return E
    odd = _prefix_products(E[:-1:2] @ E[1::2])
    even = torch.cat([E[:1], odd[: (len(E) - 1) // 2] @ E[2::2]])
    return torch.cat([torch.stack([even[: len(odd)], odd], 1).flatten(0, 1), even[len(odd) :]])


def _check_domain(norms: Tensor) -> None:
    if not traced() and any_or_defer(norms >= 1):
        raise OutsideDomain(norms.detach())


def _closed_form(kind: str, Z: Tensor) -> tuple[Tensor, Tensor]:
    """For n <= 3, `Z^3 = -x Z` with `x = |Z|_2^2`, so `D = alpha Z + beta Z^2`."""
    x, S = Z.square().sum((-2, -1), keepdim=True) / 2, Z @ Z
    large = x > LIMIT.get(kind, math.inf) ** 2
    if kind == "cayley":
        return (Z + S / 2) / (1 + x / 4), large
    if kind == "tasp":
        _check_domain(x.sqrt()[..., 0, 0])
        return Z + S / (1 + (1 - x).sqrt()), large

    # Each branch sees only arguments at which its derivatives are finite.
    near, norm = torch.where(large, 0, x), torch.where(large, x, 1).sqrt()
    if kind == "exp":
        alpha, beta = (_horner(near, trigonometric(first, 10)) for first in (1, 2))
        within, angle = alpha * Z + beta * S, norm
    else:
        pieces = (norm.detach() / LIMIT[kind]).log2().ceil().clamp(min=1).exp2()
        within, angle = Z + S / (1 + (1 - near).sqrt()), pieces * (norm / pieces).asin()
    beyond = angle.sin() / norm * Z + (1 - angle.cos()) / norm.square() * S
    return torch.where(large, beyond, within), large


def _horner(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    result = torch.full_like(x, coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _powers(Z: Tensor) -> tuple[list[Tensor], Tensor]:
    """`S, S^2, ..., S^k` for `S = Z^2`, and the bound on `|Z|_2` that the last one gives."""
    powers = [Z @ Z]
    while len(powers) < highest_power(Z.shape[-1]):
        powers.append(powers[-1] @ powers[0])
    half_trace = powers[-1].detach().square().sum((-2, -1), keepdim=True) / 2
    return powers, half_trace ** (1 / (4 * len(powers)))


def _polynomial(kind: str, Z: Tensor) -> tuple[Tensor, Tensor]:
    """Matrix products only. In range, the host reads one number, and in a hurry none."""
    powers, bound = _powers(Z)
    if hurried := checks_are_deferred():
        any_or_defer(~(bound <= LIMIT[kind] * 2**_BLIND_SQUARINGS))
    reach, halvings, most = math.inf if hurried else largest(bound), torch.zeros_like(bound), 0
    if not reach <= LIMIT[kind]:
        if not hurried:
            scale = Z.detach().abs().amax((-2, -1), keepdim=True).clamp(min=1)  # against overflow
            bound = _powers(Z.detach() / scale)[1] * scale
        halvings = (bound / LIMIT[kind]).log2().ceil().nan_to_num(0, 0, 0).clamp(min=0)
        Z = Z / halvings.exp2()
        powers, reach = _powers(Z)[0], LIMIT[kind]
        most = _BLIND_SQUARINGS if hurried else int(largest(halvings))

    table = approximations(kind, torch.finfo(Z.dtype).eps, len(powers))
    _, even, odd = next(row for row in table if reach <= row.radius)
    D = Z + _evaluate(even, powers)
    if odd:
        D = D + Z @ _evaluate(odd, powers)
    for done in range(1, most + 1):
        D = torch.where(halvings >= done, 2 * D + D @ D, D)
        if done % MOST_SQUARINGS == 0 or done == most > 1:
            polished = shed_rounding(D + identity_like(D)) - identity_like(D)
            D = torch.where(halvings > 1, polished, D)
    return D, halvings > 0


def _evaluate(coefficients: Sequence[float], powers: list[Tensor]) -> Tensor:
    """A polynomial without constant term, by Horner's rule in `S^k` (Paterson-Stockmeyer)."""
    k = len(powers)
    result = coefficients[0] * powers[0]
    for coefficient, power in zip(coefficients[1:k], powers[1:], strict=True):
        result = result.add(power, alpha=coefficient)
    if len(coefficients) > k:
        result = result + powers[-1] @ _evaluate(coefficients[k:], powers)
    return result


def _cayley_offset(Z: Tensor) -> Tensor:
    """By an inverse, whose rounding grows with `Z`.

    A large `Z` takes its value from the polar factor of `I + Z/2`. That factor's square is the same
    transform, and is a rotation whatever the rounding.
    """
    identity, norms = identity_like(Z), torch.linalg.matrix_norm(Z.detach(), keepdim=True)
    D = torch.linalg.inv_ex(identity - Z / 2).inverse @ Z
    if not any_or_defer(large := norms > CAYLEY_LIMIT):
        return D
    U, _, Vh = torch.linalg.svd(identity + Z.detach().nan_to_num(0, 0, 0) / 2)
    value = shed_rounding(torch.linalg.matrix_power(U @ Vh, 2)) - identity
    return torch.where(large, value + (D - D.detach()), D)


def _exact_tasp_offset(Z: Tensor) -> Tensor:
    """`Z + sqrt(I + Z^2) - I` for any `|Z|_2 < 1`, by the coupled Newton-Schulz iteration.

    It is made of products, so its derivatives are finite where eigenvalues repeat.
    """
    norms = torch.linalg.matrix_norm(Z.detach().nan_to_num(), 2)
    _check_domain(norms)
    # Nearer to 1, rounding could give `I + Z^2` a negative eigenvalue, on which this diverges.
    edge = 1 - 8 * torch.finfo(Z.dtype).eps
    Z, identity = Z * (edge / norms.clamp(min=edge))[..., None, None], identity_like(Z)
    root, inverse = identity + Z @ Z, identity
    # The least eigenvalue of `inverse @ root` grows 2.25-fold an iteration, then converges fast.
    for _ in range(7 + int(-math.log(1 - largest(norms) ** 2, 2.25))):
        factor = (3 * identity - inverse @ root) / 2
        root, inverse = root @ factor, factor @ inverse
    return shed_rounding(Z + root) - identity  # near 1, the root magnifies rounding

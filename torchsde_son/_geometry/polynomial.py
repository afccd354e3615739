"""The retractions for n > 3 in plain torch, as `D = retraction(Z) - I` of skew `(..., n, n)`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common.modes import any_or_defer, checks_are_deferred, largest
from .._common.series import CAYLEY_LIMIT, LIMIT, MOST_SQUARINGS, approximations, highest_power
from .algebra import identity_like
from .domain import check_domain
from .rounding import shed_rounding

# While checks are deferred, this many squarings are always made. They cover 9.6 radians.
_DEFERRED_SQUARINGS = 4


def offset(kind: str, Z: Tensor) -> tuple[Tensor, Tensor | None]:
    """`D`, and for "split" how often each matrix was halved, `(..., 1, 1)`."""
    if kind == "cayley":
        return _cayley(Z), None
    if kind == "exp":
        return _scale_and_square("exp", Z)[0], None
    D, halvings = _scale_and_square("split", Z)
    if kind == "split":
        return D, halvings
    split = halvings > 0
    if any_or_defer(split):
        D = torch.where(split, _exact_tasp(Z), D)
    return D, None


def powers_of(S: Tensor, highest: int) -> list[Tensor]:
    """`S, S^2, ..., S^highest`."""
    powers = [S]
    while len(powers) < highest:
        powers.append(powers[-1] @ S)
    return powers


def evaluate(coefficients: Sequence[float], powers: list[Tensor]) -> Tensor:
    """A polynomial without constant term, by Horner's rule in `S^k` (Paterson-Stockmeyer).

    `powers` is `S, ..., S^k`, and the number of coefficients is a multiple of k.
    """
    k = len(powers)
    result = coefficients[0] * powers[0]
    for coefficient, power in zip(coefficients[1:k], powers[1:], strict=True):
        result = result.add(power, alpha=coefficient)
    if len(coefficients) > k:
        result = result + powers[-1] @ evaluate(coefficients[k:], powers)
    return result


def _scale_and_square(kind: str, Z: Tensor) -> tuple[Tensor, Tensor]:
    """`D` for "exp" or "split" by products alone, and the halvings.

    If no matrix needs halving the host reads one number, and while checks are deferred none.
    """
    limit = LIMIT[kind]
    powers = _even_powers(Z)
    bound = _norm_bound(powers)
    if checks_are_deferred():
        any_or_defer(~(bound <= limit * 2**_DEFERRED_SQUARINGS))
        halvings = _halvings(bound, limit)
        squarings = _DEFERRED_SQUARINGS
    else:
        radius = largest(bound)
        if radius <= limit:
            return _series(kind, Z, powers, radius), torch.zeros_like(bound)
        # The first bound may have overflowed, so it is taken again from entries of at most 1.
        scale = Z.detach().abs().amax((-2, -1), keepdim=True).clamp(min=1)
        halvings = _halvings(scale * _norm_bound(_even_powers(Z.detach() / scale)), limit)
        squarings = int(largest(halvings))

    Z = Z / halvings.exp2()
    D = _series(kind, Z, _even_powers(Z), limit)
    for done in range(1, squarings + 1):
        D = torch.where(halvings >= done, 2 * D + D @ D, D)
        # Each squaring doubles the rounding error.
        if done > 1 and (done == squarings or done % MOST_SQUARINGS == 0):
            identity = identity_like(D)
            D = torch.where(halvings > 1, shed_rounding(D + identity) - identity, D)
    return D, halvings


def _even_powers(Z: Tensor) -> list[Tensor]:
    return powers_of(Z @ Z, highest_power(Z.shape[-1]))


def _norm_bound(powers: list[Tensor]) -> Tensor:
    """An upper bound on `|Z|_2`, `(..., 1, 1)`, from the last of its even powers."""
    half_trace = powers[-1].detach().square().sum((-2, -1), keepdim=True) / 2
    return half_trace ** (1 / (4 * len(powers)))


def _halvings(bound: Tensor, limit: float) -> Tensor:
    """How often `bound` must be halved to come within `limit`; never, if it is not finite."""
    return (bound / limit).log2().ceil().nan_to_num(0, 0, 0).clamp(min=0)


def _series(kind: str, Z: Tensor, powers: list[Tensor], radius: float) -> Tensor:
    """`D` by the shortest polynomial that is exact to rounding for `|Z|_2 <= radius`."""
    table = approximations(kind, torch.finfo(Z.dtype).eps, len(powers))
    approximation = next(row for row in table if radius <= row.radius)
    D = Z + evaluate(approximation.even, powers)
    if approximation.odd:
        D = D + Z @ evaluate(approximation.odd, powers)
    return D


def _cayley(Z: Tensor) -> Tensor:
    """By an inverse, whose rounding grows with `Z`.

    A large `Z` takes its value from the polar factor of `I + Z/2`. That factor's square is the same
    transform, and is a rotation whatever the rounding.
    """
    identity = identity_like(Z)
    D = torch.linalg.inv_ex(identity - Z / 2).inverse @ Z
    large = torch.linalg.matrix_norm(Z.detach(), keepdim=True) > CAYLEY_LIMIT
    if not any_or_defer(large):
        return D
    U, _, Vh = torch.linalg.svd(identity + Z.detach().nan_to_num(0, 0, 0) / 2)
    value = shed_rounding(torch.linalg.matrix_power(U @ Vh, 2)) - identity
    return torch.where(large, value + (D - D.detach()), D)


def _exact_tasp(Z: Tensor) -> Tensor:
    """`Z + sqrt(I + Z^2) - I` for any `|Z|_2 < 1`, by the coupled Newton-Schulz iteration.

    It is made of products, so its derivatives are finite where eigenvalues repeat.
    """
    norms = torch.linalg.matrix_norm(Z.detach().nan_to_num(), 2)
    check_domain(norms)
    # Nearer to 1, rounding could give `I + Z^2` a negative eigenvalue, on which this diverges.
    edge = 1 - 8 * torch.finfo(Z.dtype).eps
    Z = Z * (edge / norms.clamp(min=edge))[..., None, None]
    identity = identity_like(Z)
    root = identity + Z @ Z
    inverse = identity
    # The least eigenvalue of `inverse @ root` grows 2.25-fold an iteration, then converges fast.
    for _ in range(7 + int(-math.log(1 - largest(norms) ** 2, 2.25))):
        factor = (3 * identity - inverse @ root) / 2
        root = root @ factor
        inverse = factor @ inverse
    return shed_rounding(Z + root) - identity  # near 1, the root magnifies rounding

"""The polynomials and the limits of the retractions, shared by the kernels and their plain twins.

For skew `Z` and `S = Z^2`,

    tasp(Z) = I + Z + even(S),        exp(Z) = I + Z + even(S) + Z odd(S),

where no series has a constant term. The eigenvalues of `S` lie in `[-|Z|_2^2, 0]`, so a
polynomial that is accurate on that interval is as accurate for the matrix.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

# An increment whose norm bound passes this limit is halved until it fits, and the result is
# squared back. For tasp that is the "split" rule; for exp it changes nothing but rounding.
LIMIT = {"split": 0.6, "exp": 1.0}
CAYLEY_LIMIT = 16.0  # of |Z|_F, up to which an inverse, even without pivots, gives a rotation
MOST_SQUARINGS = 8  # between two corrections, since each doubles the rounding
POLISH_EVERY = 16  # steps of a kernel between two corrections of the rounding
SKEW_TOLERANCE = 1e-2  # of |Z + Z^T|_F, relative to 1 + |Z|_F

_TAYLOR_TERMS = 48  # 0.36^48 is far below float64's precision


class Approximation(NamedTuple):
    """Coefficients of `S, S^2, ...` that are exact to rounding while `|Z|_2 <= radius`."""

    radius: float
    even: tuple[float, ...]
    odd: tuple[float, ...]


def highest_power(n: int) -> int:
    """The power k for which `(|S^k|_F^2 / 2)^(1/4k)` is within a factor 1.5 of `|Z|_2`.

    The eigenvalues of `S` come in at most n/2 pairs, so that bound is too large by at most
    `(n/2)^(1/4k)`. With the limit at 0.6, no increment of norm 0.4 or less is ever split.
    """
    return max(3, math.ceil(math.log(n // 2) / (4 * math.log(1.5))))


def trigonometric(first: int, terms: int) -> list[float]:
    """Taylor coefficients in `x^2` of `cos x`, `sin x / x`, `(1 - cos x) / x^2` for 0, 1, 2."""
    return [(-1) ** k / math.factorial(2 * k + first) for k in range(terms)]


def _taylor(kind: str) -> list[list[float]]:
    powers = range(1, _TAYLOR_TERMS + 1)
    if kind == "exp":
        return [[1 / math.factorial(2 * k + shift) for k in powers] for shift in (0, 1)]
    return [[(-1) ** (k + 1) * math.comb(2 * k, k) / (4**k * (2 * k - 1)) for k in powers]]


@functools.cache
def _chebyshev(degree: int) -> np.ndarray:
    """The monic polynomial that is smallest on [-1, 0]."""
    coefficients = Chebyshev.basis(degree, domain=[-1, 0]).convert(kind=Polynomial).coef
    return coefficients / coefficients[-1]


def _economise(taylor: list[float], degree: int, radius: float) -> tuple[np.ndarray, float]:
    """Lower a series to `degree` by Chebyshev economisation, and bound the error made.

    The result is within a few per cent of minimax. What is economised is the series divided by
    `S`, so the error vanishes with `Z`.
    """
    scales = radius ** (2.0 * np.arange(len(taylor)))
    coefficients, error = np.array(taylor) * scales, 0.0
    for k in range(len(taylor) - 1, degree - 1, -1):
        error += 2 * abs(coefficients[k]) / 4**k
        if abs(coefficients[k]) > 1e-22:
            coefficients[: k + 1] -= coefficients[k] * _chebyshev(k)
    return coefficients[:degree] / scales[:degree], error * radius**2


@functools.cache
def approximations(kind: str, eps: float, power: int) -> tuple[Approximation, ...]:
    """Polynomials of degree `power`, `2 power`, ..., each with the largest radius it can serve.

    With `S, ..., S^power` at hand, each costs one product more than the one before. The last
    reaches `LIMIT[kind]`.
    """
    series, table = _taylor(kind), list[Approximation]()
    radii = LIMIT[kind] * 0.95 ** np.arange(120)
    while not table or table[-1].radius < LIMIT[kind]:
        degree = power * (len(table) + 1)
        # Truncation errs to the same side at every step, so it is held well below rounding.
        radius = next(r for r in radii if _economise(series[0], degree, r)[1] <= eps / 16)
        even, *odd = (tuple(_economise(s, degree, radius)[0].tolist()) for s in series)
        table.append(Approximation(float(radius), even, odd[0] if odd else ()))
    return tuple(table)


def defect_tolerance(n: int) -> float:
    """The largest `|R^T R - I|_F` of a rounded rotation. Three decimals leave about `0.0004 n`."""
    return min(0.01 * n, 0.5)


# On a few columns, a retraction is a power series in `Z`. It is summed only while each product with
# `Z` stretches a column by at most this much.
COLUMN_LIMIT = {"split": LIMIT["split"], "tasp": LIMIT["split"], "cayley": 1.0, "exp": 2.0}


@functools.cache
def column_series(kind: str, eps: float) -> tuple[list[float], list[float]]:
    """The coefficients of `I, Z, Z^2, ...` that the limit can need, and a falling bound on them."""
    if kind == "exp":
        series = [1 / math.factorial(k) for k in range(96)]
    elif kind == "cayley":
        series = [1.0] + [2.0 ** (1 - k) for k in range(1, 96)]
    else:
        series = [1.0, 1.0] + [c for even in _taylor(kind)[0] for c in (even, 0.0)]
    bounds = [max(map(abs, series[k:])) for k in range(len(series) - 1)]
    count = next(k for k, c in enumerate(bounds) if c * COLUMN_LIMIT[kind] ** k < eps / 8) + 2
    return series[:count], bounds[:count]

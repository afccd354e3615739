"""The polynomials and the limits of the geometry, shared by the kernels and their plain twins.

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

# On a few columns, a retraction is a power series in `Z`. It is summed only while each product with
# `Z` stretches a column by at most this much.
COLUMN_LIMIT = {"split": LIMIT["split"], "tasp": LIMIT["split"], "cayley": 1.0, "exp": 2.0}

CAYLEY_LIMIT = 16.0  # of |Z|_F, up to which an inverse, even without pivots, gives a rotation
MOST_SQUARINGS = 8  # between two corrections, since each doubles the rounding
POLISH_EVERY = 16  # steps of a kernel between two corrections of the rounding
SKEW_TOLERANCE = 1e-2  # of |Z + Z^T|_F, relative to 1 + |Z|_F

_TAYLOR_TERMS = 48  # 0.36^48 is far below float64's precision
_LOGARITHM_TERMS = 64  # and so is 0.5^64
_COLUMN_TERMS = 2 * _TAYLOR_TERMS


class Approximation(NamedTuple):
    """Coefficients of `S, S^2, ...` that are exact to rounding while `|Z|_2 <= radius`."""

    radius: float
    even: tuple[float, ...]
    odd: tuple[float, ...]


def defect_tolerance(n: int) -> float:
    """The largest `|R^T R - I|_F` of a rounded rotation. Three decimals leave about `0.0004 n`."""
    return min(0.01 * n, 0.5)


def highest_power(n: int) -> int:
    """The power k for which `(|S^k|_F^2 / 2)^(1/4k)` is within a factor 1.5 of `|Z|_2`.

    The eigenvalues of `S` come in at most n/2 pairs, so that bound is too large by at most
    `(n/2)^(1/4k)`. With the limit at 0.6, no increment of norm 0.4 or less is ever split.
    """
    return max(3, math.ceil(math.log(n // 2) / (4 * math.log(1.5))))


def trigonometric(first: int, terms: int) -> list[float]:
    """Taylor coefficients in `x^2` of `cos x`, `sin x / x`, `(1 - cos x) / x^2` for 0, 1, 2."""
    return [(-1) ** k / math.factorial(2 * k + first) for k in range(terms)]


@functools.cache
def approximations(kind: str, eps: float, power: int) -> tuple[Approximation, ...]:
    """Polynomials of degree `power`, `2 power`, ..., each with the largest radius it can serve.

    With `S, ..., S^power` at hand, each costs one product more than the one before. The last
    reaches `LIMIT[kind]`.
    """
    even_series, odd_series = _taylor(kind)
    table: list[Approximation] = []
    while not table or table[-1].radius < LIMIT[kind]:
        degree = power * (len(table) + 1)
        for radius in LIMIT[kind] * 0.95 ** np.arange(120):
            even, error = _economise(even_series, degree, radius)
            # Truncation errs to the same side at every step, so it is held well below rounding.
            if error <= eps / 16:
                break
        odd, _ = _economise(odd_series, degree, radius)
        table.append(Approximation(float(radius), even, odd))
    return tuple(table)


@functools.cache
def column_series(kind: str, eps: float) -> tuple[list[float], list[float]]:
    """The coefficients of `I, Z, Z^2, ...` that the limit can need, and a falling bound on them."""
    if kind == "exp":
        series = [1 / math.factorial(k) for k in range(_COLUMN_TERMS)]
    elif kind == "cayley":
        series = [1.0] + [2.0 ** (1 - k) for k in range(1, _COLUMN_TERMS)]
    else:
        series = [1.0, 1.0]
        for coefficient in _taylor(kind)[0]:
            series += [coefficient, 0.0]
    bounds = [max(map(abs, series[k:])) for k in range(len(series) - 1)]
    negligible = [k for k, bound in enumerate(bounds) if bound * COLUMN_LIMIT[kind] ** k < eps / 8]
    count = negligible[0] + 2
    return series[:count], bounds[:count]


@functools.cache
def logarithm_series(degree: int) -> tuple[float, ...]:
    """The coefficients of `S, ..., S^degree` in `angle / sin(angle) - 1`, up to a right angle.

    Here `S = (cos(angle) - 1) / 2`, which lies in [-1/2, 0]. Each degree gains a factor of 5.8.
    """
    powers = range(1, _LOGARITHM_TERMS + 1)
    taylor = [(-4) ** k / ((2 * k + 1) * math.comb(2 * k, k)) for k in powers]
    return _economise(taylor, degree, math.sqrt(1 / 2))[0]


class LogarithmPlan(NamedTuple):
    """How a logarithm is taken by matrix products alone.

    Attributes:
        scales: Those of the Newton-Schulz steps from `(I + R) / 2` to the square root of `R`.
        series: See `logarithm_series`.
        highest_power: Of `S`, among those that are stored while the series is summed.
    """

    scales: tuple[float, ...]
    series: tuple[float, ...]
    highest_power: int


@functools.cache
def logarithm_plan(eps: float, differentiated: bool) -> LogarithmPlan:
    """For the rounding `eps` of float32 or float64."""
    single = eps > 1e-10
    # How near a half turn an angle may come, in radians. The value is right to rounding up to
    # there. A backward pass magnifies rounding by the inverse of the gap, so it stays farther off.
    least_gap = 1e-5 if single else 1e-9
    if differentiated:
        least_gap = 1e-2 if single else 1e-3

    scales = []
    lowest = least_gap / 2  # the singular values stay within `[lowest, 1]`
    while 1 - lowest > eps**0.5:
        # This scale sends both ends of the interval to the same value, which is the best. Beyond
        # 4/3 the fixed point repels, and a backward pass would magnify its rounding.
        scale = min((3 / (1 + lowest + lowest**2)) ** 0.5, 1.33)
        scales.append(scale)
        lowest = 1.5 * scale * lowest - 0.5 * (scale * lowest) ** 3

    # The degree is above what the value needs, since each derivative of a truncated series is less
    # accurate than the one before.
    if single:
        return LogarithmPlan(tuple(scales), logarithm_series(12), 4)
    return LogarithmPlan(tuple(scales), logarithm_series(30), 6)


def _taylor(kind: str) -> tuple[list[float], list[float]]:
    """The coefficients of `S, S^2, ...` in `even(S)` and in `odd(S)`."""
    powers = range(1, _TAYLOR_TERMS + 1)
    if kind == "exp":
        even = [1 / math.factorial(2 * k) for k in powers]
        odd = [1 / math.factorial(2 * k + 1) for k in powers]
        return even, odd
    square_root = [(-1) ** (k + 1) * math.comb(2 * k, k) / (4**k * (2 * k - 1)) for k in powers]
    return square_root, []


def _economise(taylor: list[float], degree: int, radius: float) -> tuple[tuple[float, ...], float]:
    """Lower a series in `S` to `degree` on `[-radius^2, 0]`, and bound the error made.

    This is Chebyshev economisation, which comes within a few per cent of minimax. What is
    economised is the series divided by `S`, so the error vanishes with `S`.
    """
    scales = radius ** (2.0 * np.arange(len(taylor)))
    coefficients = np.array(taylor) * scales
    error = 0.0
    for k in reversed(range(degree, len(taylor))):
        error += 2 * abs(coefficients[k]) / 4**k
        if abs(coefficients[k]) > 1e-22:
            coefficients[: k + 1] -= coefficients[k] * _chebyshev(k)
    lowered = coefficients[:degree] / scales[:degree]
    return tuple(lowered.tolist()), error * radius**2


@functools.cache
def _chebyshev(degree: int) -> np.ndarray:
    """The monic polynomial that is smallest on [-1, 0]."""
    coefficients = Chebyshev.basis(degree, domain=[-1, 0]).convert(kind=Polynomial).coef
    return coefficients / coefficients[-1]

"""The scalar factors of the retractions for n = 2 and 3, with one sample in each lane.

There `Z^3 = -x Z` for `x = |Z|_2^2`, so every retraction is `I + alpha(x) Z + beta(x) Z^2`. The
factors need loops and branches, so they are written here. The matrices are in `graph.geometry`.
"""

import math
from typing import NamedTuple

from ..._common.series import LIMIT, trigonometric
from .elementary import horner, terms
from .language import Value, Variable, constant, intrinsic, repeat, when, where

POSITIONS = {2: [(1, 0)], 3: [(2, 1), (0, 2), (1, 0)]}  # of the +1 in each basis matrix


class Factors(NamedTuple):
    """`alpha` and `beta`, and their derivatives in `x`."""

    alpha: Value
    beta: Value
    alpha_slope: Value
    beta_slope: Value


def _derivative(coefficients: list[float]) -> list[float]:
    return [power * coefficient for power, coefficient in enumerate(coefficients)][1:]


def _within_limit(kind: str, x: Value) -> Factors:
    if kind == "cayley":
        alpha = 1 / (1 + x * 0.25)
        return Factors(alpha, alpha * 0.5, alpha * alpha * -0.25, alpha * alpha * -0.125)
    if kind == "split":
        cos = intrinsic("sqrt", 1 - x)
        beta = 1 / (1 + cos)
        return Factors(constant(1, x.type), beta, constant(0, x.type), beta * beta / (2 * cos))
    of_alpha = trigonometric(1, terms(6, 10))
    of_beta = trigonometric(2, terms(6, 10))
    series = of_alpha, of_beta, _derivative(of_alpha), _derivative(of_beta)
    return Factors(*(horner(x, coefficients) for coefficients in series))


def _beyond_limit(kind: str, x: Value) -> Factors:
    """By halving `Z` and doubling the angle back, as often as each lane needs."""
    halved = Variable(x)
    halvings = Variable(0, x.type)

    def too_large() -> Value:
        return (halved.value > LIMIT[kind] ** 2) & (halved.value < math.inf)

    with repeat(lambda: too_large().any()):
        halvings.value += where(too_large(), 1.0, 0.0)
        halved.value = where(too_large(), halved.value * 0.25, halved.value)

    piece = _within_limit(kind, halved.value)
    cos = Variable(1 - piece.beta * halved.value)
    sin = Variable(piece.alpha * intrinsic("sqrt", halved.value))
    rate = constant(1, x.type)  # the derivative of the angle turned, in |Z|_2
    if kind == "split":
        rate = 1 / cos.value
    with repeat(lambda: (halvings.value > 0).any()):
        c = cos.value
        s = sin.value
        norm = c * c + s * s  # dividing by it keeps rounding from doubling as well
        cos.value = where(halvings.value > 0, (c * c - s * s) / norm, c)
        sin.value = where(halvings.value > 0, 2 * c * s / norm, s)
        halvings.value -= 1

    alpha = sin.value / intrinsic("sqrt", x)
    beta = (1 - cos.value) / x
    alpha_slope = (cos.value * rate - alpha) / (2 * x)
    beta_slope = (alpha * rate * 0.5 - beta) / x
    return Factors(alpha, beta, alpha_slope, beta_slope)


def factors(kind: str, x: Value) -> list[Value]:
    """The `Factors` of "split", "exp" or "cayley", for any `x`."""
    results = [Variable(factor) for factor in _within_limit(kind, x)]
    if kind in LIMIT:
        large = x > LIMIT[kind] ** 2
        with when(large.any()):
            for result, beyond in zip(results, _beyond_limit(kind, x), strict=True):
                result.value = where(large, beyond, result.value)
    return [result.value for result in results]

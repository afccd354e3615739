"""Special functions, written in the elementary ones."""

import math
from collections.abc import Sequence

from .graph import Symbols

_SHIFT = 10  # beyond which the asymptotic series of `digamma` reaches float64's rounding
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B_2, ...


def _series(x: Symbols, coefficients: Sequence[float]) -> Symbols:
    """`c_1 x + c_2 x^2 + ...`"""
    total = x.graph.zeros()
    for coefficient in reversed(coefficients):
        total = (total + coefficient) * x
    return total


def digamma(x: Symbols) -> Symbols:
    """By the recurrence `psi(x) = psi(x + 1) - 1 / x`, and for negative `x` by reflection."""
    is_negative = x < 0
    y = is_negative.where(1 - x, x)
    far = y + _SHIFT
    coefficients = [b / (2 * k) for k, b in enumerate(_BERNOULLI, 1)]
    result = far("log") - 0.5 / far - _series(1 / (far * far), coefficients)
    for k in reversed(range(_SHIFT)):
        result = result - 1 / (y + k)
    phase = (x - x("round")) * math.pi  # with whole periods taken off exactly
    reflected = phase.where(result - math.pi * phase("cos") / phase("sin"), math.nan)
    return is_negative.where(reflected, result)


def trigamma(x: Symbols) -> Symbols:
    """The derivative of `digamma`. It has nine digits, as it stops the series where torch does."""
    is_reflected = x < 0.5
    y = is_reflected.where(1 - x, x)
    inverse = 1 / (y + 6)
    result = inverse * (1 + 0.5 * inverse + _series(inverse * inverse, _BERNOULLI[:3]))
    for k in reversed(range(6)):
        result = result + 1 / ((y + k) * (y + k))
    cosecant = math.pi / (is_reflected.where(x, 0.5) * math.pi)("sin")
    return is_reflected.where(cosecant * cosecant - result, result)


def log_ndtr(x: Symbols) -> Symbols:
    """The logarithm of the normal distribution function. Its far tail is flagged."""
    x.graph.doubt("`log_ndtr` is beyond -12.", x < -12)  # where `erfc` underflows in float32
    tail = (x.detach()("abs") * math.sqrt(0.5))("erfc") * 0.5
    result = (x < 0).where(tail("log"), (-tail)("log1p"))
    slope = (-0.5 * x * x - result)("exp").detach() / math.sqrt(2 * math.pi)
    return result.with_gradient_of(x * slope)


def erfinv(x: Symbols) -> Symbols:
    """Winitzki's approximation, good to three digits, and three of Halley's steps from there."""
    size = x.detach()("abs")
    logarithm = (-size)("log1p") + size("log1p")
    middle = 2 / (math.pi * 0.147) + logarithm * 0.5
    y = ((middle * middle - logarithm / 0.147)("sqrt") - middle)("max", 0)("sqrt")
    y = (size < 1e-2).where(size * (math.sqrt(math.pi) / 2), y)  # where the formula cancels
    for _ in range(3):
        error = (size < 0.5).where(y("erf") - size, (1 - size) - y("erfc"))
        newton = error * _erfinv_slope(y)
        y = y - newton / (1 + y * newton)
    y = size.equals(1).where(math.inf, y)
    return y("copysign", x).with_gradient_of(x * _erfinv_slope(y))


def _erfinv_slope(y: Symbols) -> Symbols:
    """The derivative of `erfinv` where its value is `y`."""
    return (y * y)("exp") * (math.sqrt(math.pi) / 2)

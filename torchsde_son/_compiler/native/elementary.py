"""Elementary functions on lanes, to a few units in the last place. LLVM has no vector libm."""

import functools
import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir

from ..._common.series import trigonometric
from .language import (
    Value,
    Variable,
    constant,
    each_lane,
    intrinsic,
    itemsize,
    maximum,
    minimum,
    real,
    when,
    where,
)


def terms(single: int, double: int) -> int:
    """How many terms of a series the kernel's precision needs."""
    return single if itemsize() == 4 else double


def horner(x: Value, coefficients: Sequence[float]) -> Value:
    result = constant(coefficients[-1], x.type)
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _format() -> tuple[ir.IntType, int, int]:
    """The integer type as wide as a real, the bits of the mantissa, and the exponent's bias."""
    return (ir.IntType(32), 23, 127) if itemsize() == 4 else (ir.IntType(64), 52, 1023)


def _nearest_integer(x: Value) -> tuple[Value, Value]:
    """As a real, and in the low bits of an integer. Adding 1.5 * 2^mantissa does the rounding."""
    integer, mantissa, _ = _format()
    shifted = x + 1.5 * 2**mantissa
    return shifted - 1.5 * 2**mantissa, shifted.cast("bitcast", integer)


def _power_of_two(bits: Value) -> Value:
    _, mantissa, bias = _format()
    return ((bits + bias) << mantissa).cast("bitcast", real())


def _reduced_exp(x: Value) -> tuple[Value, Value, Value]:
    """`k` in both forms, and `expm1(r)`, where `x = k log 2 + r`."""
    k, bits = _nearest_integer(x * (1 / math.log(2)))
    r = x - k * 0.693359375 + k * 2.1219444005469058e-4  # log 2, with an exact leading part
    return k, bits, r * horner(r, [1 / math.factorial(j + 1) for j in range(terms(7, 13))])


def exp(x: Value) -> Value:
    _, mantissa, bias = _format()
    reach = (bias + mantissa + 2) * math.log(2)
    k, bits, fraction = _reduced_exp(minimum(maximum(x, -reach), reach))
    half = _nearest_integer(k * 0.5)[1]  # two factors, so that it overflows and underflows rightly
    return (fraction + 1) * _power_of_two(half) * _power_of_two(bits - half)


def _expm1_below(x: Value) -> Value:
    """For `x` that is too small to overflow."""
    _, bits, fraction = _reduced_exp(maximum(x, -40))
    scale = _power_of_two(bits)
    return scale * fraction + (scale - 1)


def expm1(x: Value) -> Value:
    return where(x > 1, exp(x) - 1, _expm1_below(minimum(x, 1)))


@functools.cache
def _tanh_fraction() -> tuple[list[float], list[float]]:
    """`tanh(x) = x p(x^2) / q(x^2)` to float32's rounding for `|x| <= 9`, by least squares."""
    x = 9 * np.sin(np.linspace(1e-3, math.pi / 2, 400)) ** 2
    ratio, powers = np.tanh(x) / x, np.vander(x * x / 81, 5, increasing=True)[:, 1:]
    system, weights = np.hstack([powers, -ratio[:, None] * powers]), 1 / ratio
    for _ in range(6):
        found = np.linalg.lstsq(system * weights[:, None], (ratio - 1) * weights, rcond=1e-15)[0]
        weights = 1 / (ratio * (1 + powers @ found[4:]))
    p, q = found.reshape(2, 4) / 81.0 ** np.arange(1, 5)
    return [1, *p], [1, *q]


def tanh(x: Value) -> Value:
    if itemsize() == 4:
        x, (p, q) = minimum(maximum(x, -9), 9), _tanh_fraction()
        return minimum(maximum(x * horner(x * x, p) / horner(x * x, q), -1), 1)
    below = _expm1_below(-2 * intrinsic("fabs", x))
    return intrinsic("copysign", below / (below + 2), x)


def _twice_atanh(u: Value, count: int) -> Value:
    return u * horner(u * u, [2 / (2 * j + 1) for j in range(count)])


def softplus(x: Value) -> Value:
    e = exp(-intrinsic("fabs", x))
    return maximum(x, 0) + _twice_atanh(e / (e + 2), terms(7, 17))


def log_of_normal(x: Value) -> Value:
    """The logarithm of a positive number that is neither subnormal nor near overflow."""
    integer, mantissa, bias = _format()
    exponent = (x * math.sqrt(2)).cast("bitcast", integer) >> mantissa
    m = x * ((2 * bias - exponent) << mantissa).cast("bitcast", real())  # in [0.707, 1.414]
    k = (exponent - bias).cast("trunc", ir.IntType(32)).cast("sitofp", real())
    return k * math.log(2) + _twice_atanh((m - 1) / (m + 1), terms(5, 11))


def _unless(unusual: Value, value: Value, name: str, *operands: Value) -> Value:
    """`value`, or in the `unusual` lanes the answer of the C library."""
    result = Variable(value)
    with when(unusual.any()):
        result.value = where(unusual, each_lane(name, *operands), value)
    return result.value


def log(x: Value) -> Value:
    return _unless(~((x > 1e-37) & (x < 1e37)), log_of_normal(x), "log", x)


def log1p(x: Value) -> Value:
    u = x + 1
    return _unless(~((u > 0) & (u < 1e37)), log_of_normal(u) + (x - (u - 1)) / u, "log1p", x)


def _wave(name: str, x: Value) -> Value:
    k, bits = _nearest_integer(x * (2 / math.pi))
    # A quarter turn in three parts, each a number of this precision.
    single = 1.5707963705062866, -4.371138828673793e-8, -1.7151245100058819e-15
    double = 1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33
    r = x
    for part in single if itemsize() == 4 else double:
        r = intrinsic("fma", k, constant(-part, x.type), r)
    quadrant, square = bits + int(name == "cos"), r * r
    even, odd = (horner(square, trigonometric(first, terms(6, 9))) for first in (0, 1))
    value = where((quadrant & 1).equals(1), even, odd * r)
    value = where((quadrant & 2).equals(2), -value, value)
    return _unless(intrinsic("fabs", x) > 1e5, value, name, x)


sin, cos = functools.partial(_wave, "sin"), functools.partial(_wave, "cos")


def atan2(y: Value, x: Value) -> Value:
    a, b = intrinsic("fabs", x), intrinsic("fabs", y)
    steep = b > a
    low, high = where(steep, a, b), where(steep, b, a)
    far = low > high * math.tan(math.pi / 8)
    r = where(far, low - high, low) / where(far, low + high, high)
    angle = r * horner(r * r, [(-1) ** j / (2 * j + 1) for j in range(terms(9, 21))])
    angle = where(far, angle + math.pi / 4, angle)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = intrinsic("copysign", where(x < 0, math.pi - angle, angle), y)
    return _unless(~((high > 0) & (high < 1e37)), angle, "atan2", y, x)


@functools.cache
def _erf_series() -> list[float]:
    """The polynomial with `erf(x) = tanh(x p(x^2))` to float32's rounding, for `|x| <= 4`."""
    x = np.linspace(1e-3, 4, 400)
    erf = np.array([math.erf(value) for value in x])
    weights = x * np.maximum(1 - erf**2, 1e-5) / erf
    return list(np.polynomial.polynomial.polyfit(x**2, np.arctanh(erf) / x, 8, w=weights))


def erf(x: Value) -> Value:
    if itemsize() == 8:
        return each_lane("erf", x)
    x = minimum(maximum(x, -4), 4)
    return tanh(x * horner(x * x, _erf_series()))

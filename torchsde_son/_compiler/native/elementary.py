"""Elementary functions on lanes, to a few units in the last place. LLVM has no vector libm."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from ..._common.series import trigonometric
from .language import (
    WORD,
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


class _Format(NamedTuple):
    """A floating-point format."""

    integer: ir.IntType  # as wide as the format
    mantissa: int  # bits
    bias: int  # of the exponent
    quarter_turn: tuple[float, float, float]  # pi / 2, as a sum of numbers of this format


_FORMATS = {
    4: _Format(
        ir.IntType(32),
        mantissa=23,
        bias=127,
        quarter_turn=(1.5707963705062866, -4.371138828673793e-8, -1.7151245100058819e-15),
    ),
    8: _Format(
        ir.IntType(64),
        mantissa=52,
        bias=1023,
        quarter_turn=(1.5707963267948966, 6.123233995736766e-17, -1.4973849048591698e-33),
    ),
}


def _format() -> _Format:
    return _FORMATS[itemsize()]


def terms(single: int, double: int) -> int:
    """How many terms of a series the kernel's precision needs."""
    if itemsize() == 4:
        return single
    return double


def horner(x: Value, coefficients: Sequence[float]) -> Value:
    """The polynomial with these coefficients, from the constant term up."""
    result = constant(coefficients[-1], x.type)
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def _clamp(x: Value, limit: float) -> Value:
    return minimum(maximum(x, -limit), limit)


def _nearest_integer(x: Value) -> tuple[Value, Value]:
    """As a real, and in the low bits of an integer. Adding 1.5 * 2^mantissa does the rounding."""
    shift = 1.5 * 2 ** _format().mantissa
    shifted = x + shift
    return shifted - shift, shifted.cast("bitcast", _format().integer)


def or_c_library(unusual: Value, value: Value, name: str, *operands: Value) -> Value:
    """`value`, or in the `unusual` lanes the answer of the C library's function `name`."""
    result = Variable(value)
    with when(unusual.any()):
        result.value = where(unusual, each_lane(name, *operands), value)
    return result.value


# Exponentials


def _power_of_two(exponent: Value) -> Value:
    return ((exponent + _format().bias) << _format().mantissa).cast("bitcast", real())


def _reduced_exp(x: Value) -> tuple[Value, Value, Value]:
    """`k` as a real and as an integer, and `expm1(r)`, where `x = k log 2 + r`."""
    k, k_bits = _nearest_integer(x * (1 / math.log(2)))
    r = x - k * 0.693359375 + k * 2.1219444005469058e-4  # log 2, with an exact leading part
    return k, k_bits, r * horner(r, [1 / math.factorial(j + 1) for j in range(terms(7, 13))])


def exp(x: Value) -> Value:
    underflow = (_format().bias + _format().mantissa + 2) * math.log(2)
    k, k_bits, fraction = _reduced_exp(_clamp(x, underflow))
    # `2^k` is two factors, so that the result overflows and underflows rightly.
    _, half_bits = _nearest_integer(k * 0.5)
    return (fraction + 1) * _power_of_two(half_bits) * _power_of_two(k_bits - half_bits)


def _expm1_without_overflow(x: Value) -> Value:
    _, k_bits, fraction = _reduced_exp(maximum(x, -40))
    scale = _power_of_two(k_bits)
    return scale * fraction + (scale - 1)


def expm1(x: Value) -> Value:
    return where(x > 1, exp(x) - 1, _expm1_without_overflow(minimum(x, 1)))


@functools.cache
def _tanh_fraction() -> tuple[list[float], list[float]]:
    """`p` and `q` with `tanh(x) = x p(x^2) / q(x^2)` to float32's rounding, for `|x| <= 9`.

    Least squares fits `p - q tanh(x) / x`, reweighted by the last `q` to give the relative error.
    """
    x = 9 * np.sin(np.linspace(1e-3, math.pi / 2, 400)) ** 2
    ratio = np.tanh(x) / x
    powers = np.vander(x * x / 81, 5, increasing=True)[:, 1:]
    system = np.hstack([powers, -ratio[:, None] * powers])
    weights = 1 / ratio
    for _ in range(6):
        found = np.linalg.lstsq(system * weights[:, None], (ratio - 1) * weights, rcond=1e-15)[0]
        weights = 1 / (ratio * (1 + powers @ found[4:]))
    p, q = found.reshape(2, 4) / 81.0 ** np.arange(1, 5)
    return [1, *p], [1, *q]


def tanh(x: Value) -> Value:
    if itemsize() == 4:
        p, q = _tanh_fraction()
        x = _clamp(x, 9)
        return _clamp(x * horner(x * x, p) / horner(x * x, q), 1)
    below = _expm1_without_overflow(-2 * intrinsic("fabs", x))
    return intrinsic("copysign", below / (below + 2), x)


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
    x = _clamp(x, 4)
    return tanh(x * horner(x * x, _erf_series()))


# Logarithms


def _twice_atanh(u: Value, count: int) -> Value:
    """`log((1 + u) / (1 - u))`, by `count` terms of its series."""
    return u * horner(u * u, [2 / (2 * j + 1) for j in range(count)])


def softplus(x: Value) -> Value:
    e = exp(-intrinsic("fabs", x))
    return maximum(x, 0) + _twice_atanh(e / (e + 2), terms(7, 17))


def log_of_normal(x: Value) -> Value:
    """The logarithm of a positive number that is neither subnormal nor near overflow."""
    integer, mantissa, bias, _ = _format()
    exponent = (x * math.sqrt(2)).cast("bitcast", integer) >> mantissa
    m = x * ((2 * bias - exponent) << mantissa).cast("bitcast", real())  # in [0.707, 1.414]
    k = (exponent - bias).cast("trunc", WORD).cast("sitofp", real())
    return k * math.log(2) + _twice_atanh((m - 1) / (m + 1), terms(5, 11))


def log(x: Value) -> Value:
    usual = (x > 1e-37) & (x < 1e37)
    return or_c_library(~usual, log_of_normal(x), "log", x)


def log1p(x: Value) -> Value:
    u = x + 1
    rounded_away = x - (u - 1)
    usual = (u > 0) & (u < 1e37)
    return or_c_library(~usual, log_of_normal(u) + rounded_away / u, "log1p", x)


# Angles


def _shifted_sine(x: Value, quarter_turns: int, name: str) -> Value:
    """`sin(x + quarter_turns pi / 2)`, which the C library calls `name`."""
    k, k_bits = _nearest_integer(x * (2 / math.pi))
    r = x
    for part in _format().quarter_turn:
        r = intrinsic("fma", k, constant(-part, x.type), r)
    square = r * r
    cosine = horner(square, trigonometric(0, terms(6, 9)))
    sine = horner(square, trigonometric(1, terms(6, 9))) * r
    quadrant = k_bits + quarter_turns
    value = where((quadrant & 1).equals(1), cosine, sine)
    value = where((quadrant & 2).equals(2), -value, value)
    return or_c_library(intrinsic("fabs", x) > 1e5, value, name, x)


def sin(x: Value) -> Value:
    return _shifted_sine(x, 0, "sin")


def cos(x: Value) -> Value:
    return _shifted_sine(x, 1, "cos")


def atan2(y: Value, x: Value) -> Value:
    """By the series of the arctangent within an eighth of a half turn, and symmetries."""
    across = intrinsic("fabs", x)
    up = intrinsic("fabs", y)
    steep = up > across
    low = where(steep, across, up)
    high = where(steep, up, across)
    near_diagonal = low > high * math.tan(math.pi / 8)
    r = where(near_diagonal, low - high, low) / where(near_diagonal, low + high, high)
    angle = r * horner(r * r, [(-1) ** j / (2 * j + 1) for j in range(terms(9, 21))])
    angle = where(near_diagonal, angle + math.pi / 4, angle)
    angle = where(steep, math.pi / 2 - angle, angle)
    angle = intrinsic("copysign", where(x < 0, math.pi - angle, angle), y)
    usual = (high > 0) & (high < 1e37)
    return or_c_library(~usual, angle, "atan2", y, x)

"""Elementary functions on lanes, to a few units in the last place. LLVM has no vector libm."""

import math
from collections.abc import Sequence

from llvmlite import ir

from .language import Value, constant, intrinsic, itemsize, maximum, minimum, real, where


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


def _exp_parts(x: Value) -> tuple[Value, Value]:
    """`2^k` and `expm1(r)`, where `x = k log 2 + r` is not positive."""
    integer, mantissa, bias = _format()
    x = maximum(x, (2 - bias) * math.log(2))
    # Adding 1.5 * 2^mantissa rounds to an integer, and leaves it in the low bits.
    shifted = x * (1 / math.log(2)) + 1.5 * 2**mantissa
    k = shifted - 1.5 * 2**mantissa
    r = x - k * 0.693359375 + k * 2.1219444005469058e-4  # log 2, with an exact leading part
    scale = ((shifted.cast("bitcast", integer) + bias) << mantissa).cast("bitcast", real())
    return scale, r * horner(r, [1 / math.factorial(j + 1) for j in range(terms(7, 13))])


def _twice_atanh(u: Value, count: int) -> Value:
    return u * horner(u * u, [2 / (2 * j + 1) for j in range(count)])


def tanh(x: Value) -> Value:
    scale, fraction = _exp_parts(-2 * intrinsic("fabs", x))
    expm1 = scale * fraction + (scale - 1)
    return intrinsic("copysign", expm1 / (expm1 + 2), x)


def softplus(x: Value) -> tuple[Value, Value]:
    """`log(1 + exp(x))` and its derivative."""
    scale, fraction = _exp_parts(-intrinsic("fabs", x))
    e = scale * fraction + scale
    value = maximum(x, 0) + _twice_atanh(e / (e + 2), terms(7, 17))
    return value, where(x > 0, 1, e) / (e + 1)


def log_of_probability(x: Value) -> Value:
    """The logarithm of a normal number in (0, 1]."""
    integer, mantissa, bias = _format()
    exponent = (x * math.sqrt(2)).cast("bitcast", integer) >> mantissa
    m = x * ((2 * bias - exponent) << mantissa).cast("bitcast", real())  # in [0.707, 1.414]
    k = (exponent - bias).cast("trunc", ir.IntType(32)).cast("sitofp", real())
    return minimum(k * math.log(2) + _twice_atanh((m - 1) / (m + 1), terms(5, 11)), 0)

"""The elementwise functions of a graph: their code, and their derivatives as torch defines them.

In a derivative, `g` is the gradient of the `result`.
"""

import functools
import math
import operator
from collections.abc import Callable

from ..native import elementary
from ..native.language import Value, each_lane, intrinsic, maximum, where
from .graph import FUNCTIONS, Function, Symbols
from .special import digamma

_ERF_SLOPE = 2 / math.sqrt(math.pi)  # at zero


def _condition(compare: Callable[[Value, Value], Value]) -> Function:
    return Function(lambda x, y: where(compare(x, y), 1.0, 0.0), None)


def _llvm(name: str) -> Callable[..., Value]:
    return functools.partial(intrinsic, name)


def _libm(name: str) -> Callable[..., Value]:
    return functools.partial(each_lane, name)


def _fmod(x: Value, y: Value) -> Value:
    """The exact remainder with the sign of `x`, as in C."""
    size = intrinsic("fabs", x)
    period = intrinsic("fabs", y)
    count = intrinsic("floor", size / period)
    # The rounded quotient may be one too large. A fused multiply-add leaves the rest exact.
    rest = intrinsic("fma", -count, period, size)
    rest = where(rest < 0, rest + period, rest)
    usual = (count < 2**22) & (period < math.inf)
    return elementary.or_c_library(~usual, intrinsic("copysign", rest, x), "fmod", x, y)


def _pull_atan2(g: Symbols, result: Symbols, y: Symbols, x: Symbols) -> list[Symbols]:
    square = x * x + y * y
    scale = square.where(g / square, 0)
    return [scale * x, -scale * y]


def _pull_pow(g: Symbols, result: Symbols, x: Symbols, y: Symbols) -> list[Symbols]:
    of_base = y.where(g * y * x("pow", y - 1), 0)
    is_flat = x.equals(0) & (y >= 0)
    return [of_base, is_flat.where(0, g * result * x("log"))]


FUNCTIONS.update(
    add=Function(operator.add, lambda g, result, x, y: [g, g]),
    sub=Function(operator.sub, lambda g, result, x, y: [g, -g]),
    mul=Function(operator.mul, lambda g, result, x, y: [g * y, g * x]),
    div=Function(operator.truediv, lambda g, result, x, y: [g / y, -(g / y) * result]),
    neg=Function(operator.neg, lambda g, result, x: [-g]),
    # `Symbols.detach` and `Symbols.with_gradient_of`
    stop=Function(lambda x: x, None),
    graft=Function(lambda x, other: x, lambda g, result, x, other: [None, g]),
    # An entry of a vector whose sign is arbitrary. The `label` tells it from other such vectors.
    either_sign=Function(lambda x, label: x, lambda g, result, x, label: [g, None]),
    where=Function(
        lambda c, x, y: where(c.equals(0.0), y, x),
        lambda g, result, c, x, y: [None, c.where(g, 0), c.where(0, g)],
    ),
    lt=_condition(operator.lt),
    le=_condition(operator.le),
    eq=_condition(lambda x, y: x.equals(y)),
    # NaN if either is. It has no derivative, since torch's operators share theirs in several ways.
    max=Function(lambda x, y: where(y.equals(y), maximum(x, y), y), None),
    floor=Function(_llvm("floor"), None),
    trunc=Function(_llvm("trunc"), None),
    round=Function(_llvm("rint"), None),
    copysign=Function(_llvm("copysign"), None),
    fmod=Function(_fmod, lambda g, result, x, y: [g, -g * (x / y)("trunc")]),
    abs=Function(_llvm("fabs"), lambda g, result, x: [g * ((x > 0) - (x < 0))]),
    sqrt=Function(_llvm("sqrt"), lambda g, result, x: [g / (2 * result)]),
    # The square root in a norm, whose gradient at zero is zero.
    root=Function(_llvm("sqrt"), lambda g, result, x: [result.where(g / (2 * result), 0)]),
    pow=Function(_libm("pow"), _pull_pow),
    exp=Function(elementary.exp, lambda g, result, x: [g * result]),
    expm1=Function(elementary.expm1, lambda g, result, x: [g * (result + 1)]),
    log=Function(elementary.log, lambda g, result, x: [g / x]),
    log1p=Function(elementary.log1p, lambda g, result, x: [g / (x + 1)]),
    tanh=Function(elementary.tanh, lambda g, result, x: [g * (1 - result * result)]),
    sigmoid=Function(
        lambda x: 1 / (1 + elementary.exp(-x)), lambda g, result, x: [g * result * (1 - result)]
    ),
    softplus=Function(elementary.softplus, lambda g, result, x: [g * x("sigmoid")]),
    sin=Function(elementary.sin, lambda g, result, x: [g * x("cos")]),
    cos=Function(elementary.cos, lambda g, result, x: [-g * x("sin")]),
    atan2=Function(elementary.atan2, _pull_atan2),
    erf=Function(elementary.erf, lambda g, result, x: [g * (-x * x)("exp") * _ERF_SLOPE]),
    erfc=Function(_libm("erfc"), lambda g, result, x: [g * (-x * x)("exp") * -_ERF_SLOPE]),
    lgamma=Function(_libm("lgamma"), lambda g, result, x: [g * digamma(x)]),
)

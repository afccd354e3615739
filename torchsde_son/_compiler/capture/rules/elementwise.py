"""Operators that work entry by entry. Each is a formula on symbols, with torch's arguments."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch

from ...graph import special
from ...graph.graph import Symbols
from ..samples import Codes
from ..tape import Refusal
from .table import Call, converted, is_integer, never, rule

Scalar: TypeAlias = Symbols | float  # an argument that may be a tensor or a Python number

_SIMPLE_EXPONENTS = {k / 2 for k in range(-4, 5)} | set(range(-8, 9))
_HARDSIGMOID_SLOPE = float(np.float32(1 / 6))  # as torch rounds it, in any precision


def unless_trivial(number: float) -> bool:
    """The integers 0 and 1 are mostly defaults, and simplify the graph."""
    return isinstance(number, float) or number not in (0, 1)


def elementwise(
    name: str, formula: Callable[..., Symbols], varies: Callable[[float], bool] = unless_trivial
) -> None:
    """Add a row for an operator whose result is a number."""

    @rule(name, varies=varies)
    def lower(call: Call, *args: object, **kwargs: object) -> Codes:
        def in_dtype(*operands: object, **named: object) -> Symbols:
            for x in operands:
                if is_integer(call.dtype) and isinstance(x, Symbols):
                    call.check_integers(x, torch.int64)
            return converted(formula(*operands, **named), call.dtype)

        return call.each(in_dtype, *args, **kwargs)


def condition(name: str, formula: Callable[..., Symbols]) -> None:
    """Add a row for an operator whose result is 0 or 1."""

    @rule(name, varies=unless_trivial)
    def lower(call: Call, *args: object) -> Codes:
        if name.startswith("bitwise") and call.dtype != torch.bool:
            raise Refusal(
                "it works on the bits of integers that depend on the state. Use `%` and `//`."
            )
        return call.each(formula, *args)


def _function(name: str) -> Callable[..., Symbols]:
    """The graph's own function of that name."""
    return lambda x, *others: x(name, *others)


def _symbols(x: Scalar, y: Scalar) -> tuple[Symbols, Symbols]:
    """Two operands, of which one may be a plain number."""
    graph = next(z.graph for z in (x, y) if isinstance(z, Symbols))
    return graph.symbols(x), graph.symbols(y)


# Arithmetic


def _floor_divide(x: Scalar, y: Scalar) -> Symbols:
    """As in Python, `1 // 0.1` is 9, although `1 / 0.1` rounds to 10."""
    x, y = _symbols(x, y)
    rest = x("fmod", y)
    quotient = ((x - rest) / y)("round") - _has_other_sign(rest, y)
    return y.where(quotient, x / y).detach()


def _has_other_sign(rest: Symbols, y: Symbols) -> Symbols:
    return (y < 0).where(rest > 0, rest < 0)


def _remainder(x: Scalar, y: Scalar) -> Symbols:
    x, y = _symbols(x, y)
    rest = x("fmod", y)
    rest = _has_other_sign(rest, y).where(rest + y, rest)
    return rest.with_gradient_of(x - y * _floor_divide(x, y))


def _divide(x: Symbols, y: Scalar, rounding_mode: str | None = None) -> Symbols:
    if rounding_mode == "floor":
        return _floor_divide(x, y)
    if rounding_mode == "trunc":
        return (x / y)("trunc")
    return x / y


def power(x: Scalar, y: Scalar) -> Symbols:
    """A simple exponent takes only products and a square root."""
    if isinstance(y, Symbols) or y not in _SIMPLE_EXPONENTS:
        x, y = _symbols(x, y)
        return x("pow", y)
    assert isinstance(x, Symbols)
    if y == 0.5:
        return x("sqrt")
    whole = math.prod([x] * int(abs(y)), start=x.graph.symbols(1))
    if y == int(y) and y >= 0:
        return whole
    if y == int(y):
        result = 1 / whole
    elif y > 0:
        result = whole * x("sqrt")
    else:
        result = 1 / (whole * x("sqrt"))
    # The chain rule through the factors would give 0 * inf at zero.
    base = x.detach()
    slope = y * base("sqrt") if y == 1.5 else y * result.detach() / base
    return result.with_gradient_of(x * slope)


def _lerp(x: Symbols, y: Symbols, weight: Scalar) -> Symbols:
    """From the nearer end, so that both ends are exact."""
    weight = x.graph.symbols(weight)
    return (weight("abs") < 0.5).where(x + (y - x) * weight, y - (y - x) * (1 - weight))


def _round(x: Symbols, decimals: int = 0) -> Symbols:
    scale = 10.0 ** abs(decimals)
    if decimals > 0:
        return (x * scale)("round") / scale
    if decimals < 0:
        return (x / scale)("round") * scale
    return x("round")


def sign(x: Symbols) -> Symbols:
    return (x > 0) - (x < 0)


def _copysign(x: Symbols, y: Scalar) -> Symbols:
    return x("abs") * x.graph.apply("copysign", 1, y)


elementwise("add", lambda x, y, alpha=1: x + y * alpha)
elementwise("sub", lambda x, y, alpha=1: x - y * alpha)
elementwise("rsub", lambda x, y, alpha=1: y - x * alpha)
elementwise("mul", lambda x, y: x * y)
elementwise("div", _divide)
elementwise("floor_divide", _floor_divide)
elementwise("remainder", _remainder)
elementwise("fmod", _function("fmod"))
elementwise("addcmul", lambda x, y, z, value=1: x + y * z * value)
elementwise("addcdiv", lambda x, y, z, value=1: x + y / z * value)
elementwise("lerp", _lerp)
elementwise("pow", power, varies=lambda number: number not in _SIMPLE_EXPONENTS)
elementwise("reciprocal", lambda x: 1 / x)
elementwise("rsqrt", lambda x: power(x, -0.5))
elementwise("round", _round, varies=never)
elementwise("ceil", lambda x: -(-x)("floor"))
elementwise("sign", sign)
elementwise("sgn", sign)
elementwise("copysign", _copysign)
for _name in "neg", "abs", "sqrt", "floor", "trunc":
    elementwise(_name, _function(_name))


# Choices


def _extreme(x: Symbols, y: Symbols, first_wins: Symbols) -> Symbols:
    """A NaN wins, and a tie shares the gradient."""
    tied = x.with_gradient_of((x + y) * 0.5)
    return x.equals(y).where(tied, (first_wins | x.isnan()).where(x, y))


def maximum(x: Symbols, y: Symbols) -> Symbols:
    return _extreme(x, y, x > y)


def minimum(x: Symbols, y: Symbols) -> Symbols:
    return _extreme(x, y, x < y)


def _clamp(x: Symbols, min: Scalar | None = None, max: Scalar | None = None) -> Symbols:
    """A NaN wins, in a bound too. At a tie, `x` has all of the gradient."""
    if isinstance(min, Symbols) and isinstance(max, Symbols) and min.is_active():
        min = min.equals(max).where(min.detach(), min)  # torch gives none to bounds that meet
    if min is not None:
        x = ((x >= min) | x.isnan()).where(x, min)
    if max is not None:
        x = ((x <= max) | x.isnan()).where(x, max)
    return x


@rule("nan_to_num")
def _nan_to_num(
    call: Call,
    x: Codes,
    nan: float | None = None,
    posinf: float | None = None,
    neginf: float | None = None,
) -> Codes:
    if not call.dtype.is_floating_point:
        return x
    limits = torch.finfo(call.dtype)
    high = limits.max if posinf is None else posinf
    low = limits.min if neginf is None else neginf

    def formula(x: Symbols) -> Symbols:
        finite = x.equals(math.inf).where(high, x.equals(-math.inf).where(low, x))
        return x.isnan().where(nan or 0, finite)

    return call.each(formula, x)


@rule("_to_copy")
def _to_copy(call: Call, x: Codes, **options: object) -> Codes:
    return call.cast(x, call.dtype)


@rule("copy")
def _copy(call: Call, target: Codes, source: Codes, non_blocking: bool = False) -> Codes:
    return call.cast(source, call.dtype).expand_as(target).clone()


elementwise("where", lambda condition, x, y: condition.where(x, y))
elementwise("masked_fill", lambda x, mask, value: mask.where(value, x))
elementwise("fill", lambda x, value: x.graph.symbols(value))
elementwise("zero", lambda x: x.graph.zeros())
elementwise("maximum", maximum)
elementwise("minimum", minimum)
elementwise("fmax", lambda x, y: ((x >= y) | y.isnan()).where(x, y))
elementwise("fmin", lambda x, y: ((x <= y) | y.isnan()).where(x, y))
elementwise("heaviside", lambda x, at_zero: x.equals(0).where(at_zero, x > 0))
elementwise("clamp", _clamp)
elementwise("clamp_min", _clamp)
elementwise("clamp_max", lambda x, max: _clamp(x, None, max))

condition("lt", lambda x, y: x < y)
condition("le", lambda x, y: x <= y)
condition("gt", lambda x, y: x > y)
condition("ge", lambda x, y: x >= y)
condition("eq", lambda x, y: x.equals(y))
condition("ne", lambda x, y: ~x.equals(y))
condition("isnan", Symbols.isnan)
condition("isinf", lambda x: x("abs").equals(math.inf))
condition("signbit", lambda x: x.graph.apply("copysign", 1, x) < 0)
for _kind in "logical", "bitwise":
    condition(f"{_kind}_not", lambda x: ~x)
    condition(f"{_kind}_and", lambda x, y: ~(~x | ~x.graph.symbols(y)))
    condition(f"{_kind}_or", lambda x, y: ~(~x & ~x.graph.symbols(y)))
    condition(f"{_kind}_xor", lambda x, y: ~(~x).equals(~x.graph.symbols(y)))


# Elementary and special functions


def _complement(x: Symbols) -> Symbols:
    """`sqrt(1 - x^2)`"""
    return ((1 - x) * (1 + x))("sqrt")


def _asinh(x: Symbols) -> Symbols:
    size = x.detach()("abs")
    root = (1 + size * size)("sqrt")
    near = (size + size * size / (1 + root))("log1p")
    result = (size > 1e9).where(size("log") + math.log(2), near)
    return result("copysign", x).with_gradient_of(x / root)


def _acosh(x: Symbols) -> Symbols:
    base = x.detach()
    root = ((base - 1) * (base + 1))("sqrt")
    result = (base > 1e9).where(base("log") + math.log(2), (base - 1 + root)("log1p"))
    return (base < 1).where(math.nan, result).with_gradient_of(x / root)


def _atanh(x: Symbols) -> Symbols:
    base = x.detach()
    result = (base("log1p") - (-base)("log1p")) * 0.5
    return result.with_gradient_of(x / ((1 - base) * (1 + base)))


def _hypot(x: Symbols, y: Symbols) -> Symbols:
    """Scaled by the larger, so that no square overflows or underflows."""
    is_infinite = x("abs").equals(math.inf) | y("abs").equals(math.inf)
    larger = x("abs")("max", y("abs"))
    scale = larger.where(larger, 1)
    result = (power(x / scale, 2) + power(y / scale, 2))("sqrt") * scale
    return is_infinite.where(math.inf, result)


def _sinc(x: Symbols) -> Symbols:
    angle = x.where(x * math.pi, 1)
    return x.where(angle("sin") / angle, 1)


def logaddexp(x: Symbols, y: Symbols) -> Symbols:
    gap = (x - y).detach()
    result = x("max", y) + (-gap("abs"))("softplus")
    result = (x.equals(y) & ~x.isfinite()).where(x, result)
    return result.with_gradient_of(x * gap("sigmoid") + y * (-gap)("sigmoid"))


def _times_log(x: Scalar, logarithm: Symbols, y: Symbols) -> Symbols:
    """`x` times the `logarithm` of `y`, which is zero where `x` is, whatever number `y` is."""
    x = y.graph.symbols(x)
    product = x * logarithm
    result = (x.equals(0) & ~y.isnan()).where(0, product)
    slope = (x.equals(0) & ~(logarithm > -math.inf)).where(0, logarithm.detach())
    return result.with_gradient_of(x * slope + x.detach() * logarithm)


def _xlogy(x: Scalar, y: Scalar) -> Symbols:
    x, y = _symbols(x, y)
    return _times_log(x, y("log"), y)


def _xlog1py(x: Scalar, y: Scalar) -> Symbols:
    x, y = _symbols(x, y)
    return _times_log(x, y("log1p"), y)


def _digamma(x: Symbols) -> Symbols:
    return special.digamma(x).with_gradient_of(x * special.trigamma(x.detach()))


def _polygamma(order: int, x: Symbols) -> Symbols:
    if order > 1:
        raise Refusal("the kernels know `polygamma` only up to the order 1.")
    return special.trigamma(x) if order else _digamma(x)


for _name in "exp", "expm1", "log", "log1p", "sin", "cos", "atan2", "tanh", "erf", "erfc", "lgamma":
    elementwise(_name, _function(_name))
elementwise("exp2", lambda x: (x * math.log(2))("exp"))
elementwise("log2", lambda x: x("log") / math.log(2))
elementwise("log10", lambda x: x("log") / math.log(10))
elementwise("tan", lambda x: x("sin") / x("cos"))
elementwise("asin", lambda x: x("atan2", _complement(x)))
elementwise("acos", lambda x: _complement(x)("atan2", x))
elementwise("atan", lambda x: x("atan2", 1))
elementwise("sinh", lambda x: (x("expm1") - (-x)("expm1")) * 0.5)
elementwise("cosh", lambda x: (x("exp") + (-x)("exp")) * 0.5)
elementwise("asinh", _asinh)
elementwise("acosh", _acosh)
elementwise("atanh", _atanh)
elementwise("hypot", _hypot)
elementwise("sinc", _sinc)
elementwise("logaddexp", logaddexp)
elementwise("xlogy", _xlogy)
elementwise("special_xlog1py", _xlog1py)
elementwise("erfinv", special.erfinv)
elementwise("special_log_ndtr", special.log_ndtr)
elementwise("digamma", _digamma)
elementwise("polygamma", _polygamma, varies=never)


# Activations, and the operators by which autograd differentiates them


def relu(x: Symbols) -> Symbols:
    return (x <= 0).where(0, x)


def gelu(x: Symbols, approximate: str = "none") -> Symbols:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x))("tanh"))
    return 0.5 * x * (1 + (x * math.sqrt(0.5))("erf"))


def _elu(x: Symbols, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Symbols:
    below = (x > 0).where(0, x)  # so that the other branch cannot overflow
    return (x > 0).where(x, alpha * (below * input_scale)("expm1")) * scale


def _softplus(x: Symbols, beta: float = 1, threshold: float = 20) -> Symbols:
    return (x * beta > threshold).where(x, (x * beta)("softplus") * (1 / beta))


def _softplus_backward(g: Symbols, x: Symbols, beta: float, threshold: float) -> Symbols:
    return (x * beta > threshold).where(g, g * (x * beta)("sigmoid"))


def _hardtanh(x: Symbols, low: Scalar = -1, high: Scalar = 1) -> Symbols:
    """Unlike `clamp`, it has no gradient at its bounds."""
    return ((x <= low) | (x >= high)).where(_clamp(x, low, high).detach(), x)


def _hardsigmoid(x: Symbols) -> Symbols:
    ramp = _hardtanh(x + 3, 0, 6)
    return (ramp / 6).with_gradient_of(ramp * _HARDSIGMOID_SLOPE)


@rule("log_sigmoid_forward")
def _log_sigmoid(call: Call, x: Codes) -> list[Codes]:
    """Its second result is only for torch's own backward pass, whose rule does not read it."""
    return [call.each(lambda x: -(-x)("softplus"), x), call.constant(math.nan)]


elementwise("relu", relu)
elementwise("leaky_relu", lambda x, slope=0.01: (x > 0).where(x, x * slope))
elementwise("hardtanh", _hardtanh)
elementwise("hardsigmoid", _hardsigmoid)
elementwise("hardswish", lambda x: x * _hardtanh(x + 3, 0, 6) / 6)
elementwise("sigmoid", _function("sigmoid"))
elementwise("silu", lambda x: x * x("sigmoid"))
elementwise("mish", lambda x: x * x("softplus")("tanh"))
elementwise("gelu", gelu)
elementwise("elu", _elu, varies=never)
elementwise("celu", lambda x, alpha=1.0: _elu(x, alpha, 1, 1 / alpha), varies=never)
elementwise("softplus", _softplus, varies=never)
elementwise("hardsigmoid_backward", lambda g, x: (x("abs") < 3).where(g * _HARDSIGMOID_SLOPE, 0))
elementwise("tanh_backward", lambda g, y: g * (1 - y * y))
elementwise("sigmoid_backward", lambda g, y: g * y * (1 - y))
elementwise("log_sigmoid_backward", lambda g, x, buffer: g * (-x)("sigmoid"))
elementwise("softplus_backward", _softplus_backward, varies=never)
elementwise("threshold_backward", lambda g, x, threshold: (x <= threshold).where(0, g))

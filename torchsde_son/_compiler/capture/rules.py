"""torch's operators, written on a graph's symbols. `Lowering` applies them sample by sample.

An operator that is not here is recorded as its decomposition, if torch has one.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

Rule = Callable[..., Any]

# Operators that only move numbers. They are run as they are, on tensors of codes.
MOVES = {
    *("clone", "cat", "stack", "roll", "flip", "repeat", "triu", "tril", "diag_embed", "index"),
    *("index_select", "index_copy", "index_put", "_index_put_impl", "gather", "scatter"),
    *("select_backward", "slice_backward", "diagonal_backward", "select_scatter", "slice_scatter"),
}
# Where an operator takes its indices.
INDEXED = {"index": 1, "index_put": 1, "_index_put_impl": 1, "embedding": 1} | dict.fromkeys(
    ("index_select", "index_copy", "index_add", "gather", "scatter", "scatter_add"), 2
)


def _extreme(x: Any, y: Any, first_wins: Any) -> Any:
    """A NaN wins, and a tie shares the gradient."""
    return x.equals(y).where((x + y) * 0.5, (first_wins + _isnan(x)).where(x, y))


def _isnan(x: Any) -> Any:
    return 1 - x.equals(x)


def _truth(x: Any) -> Any:
    return 1 - x.equals(0)


def _clamp(x: Any, min: Any = None, max: Any = None) -> Any:
    x = x if min is None else (x < min).where(min, x)
    return x if max is None else (x > max).where(max, x)


def _divide(x: Any, y: Any, rounding_mode: str | None = None) -> Any:
    return x / y if rounding_mode is None else (x / y)(rounding_mode)


def _power(x: Any, y: Any) -> Any:
    if not isinstance(y, int | float):
        return y.graph.apply("pow", x, y)
    if y < 0 and y * 2 == int(y * 2):
        return 1 / _power(x, -y)
    if y == 0.5:
        return x("sqrt")
    if y in range(9):
        return math.prod([x] * int(y), start=x.graph.symbols(1))
    return x("pow", y)


def _gelu(x: Any, approximate: str = "none") -> Any:
    if approximate == "tanh":
        return 0.5 * x * (1 + (math.sqrt(2 / math.pi) * (x + 0.044715 * x * x * x))("tanh"))
    return 0.5 * x * (1 + (x * math.sqrt(0.5))("erf"))


def _elu(x: Any, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Any:
    below = (x > 0).where(0, x)
    return (x > 0).where(x, alpha * (below * input_scale)("expm1")) * scale


def _softplus(x: Any, beta: float = 1, threshold: float = 20) -> Any:
    return (x * beta > threshold).where(x, (x * beta)("softplus") * (1 / beta))


def _complement(x: Any) -> Any:
    return ((1 - x) * (1 + x))("sqrt")


def _asinh(x: Any) -> Any:
    """It is accurate where `x` is not negative."""
    return (x + x * x / (1 + (1 + x * x)("sqrt")))("log1p")


def _nan_to_num(x: Any, nan: Any, posinf: Any, neginf: Any) -> Any:
    x = x.equals(math.inf).where(posinf, x.equals(-math.inf).where(neginf, x))
    return _isnan(x).where(nan, x)


def _sinc(x: Any) -> Any:
    angle = x.where(x * math.pi, 1)
    return x.where(angle("sin") / angle, 1)


def _unary(name: str) -> Rule:
    return lambda x: x(name)


_SAME = "abs neg sqrt exp expm1 log log1p tanh sigmoid sin cos erf floor trunc"

# Their Python floats are inputs of the kernel, so that a schedule does not compile anew.
ARITHMETIC: dict[str, Rule] = {
    "add": lambda x, y, alpha=1: x + y * alpha,
    "sub": lambda x, y, alpha=1: x - y * alpha,
    "rsub": lambda x, y, alpha=1: y - x * alpha,
    "mul": lambda x, y: x * y,
    "div": _divide,
    "floor_divide": lambda x, y: (x / y)("floor"),
    "remainder": lambda x, y: x - y * (x / y)("floor"),
    "fmod": lambda x, y: x - y * (x / y)("trunc"),
    "addcmul": lambda x, y, z, value=1: x + y * z * value,
    "addcdiv": lambda x, y, z, value=1: x + y / z * value,
    "lerp": lambda x, y, weight: x + (y - x) * weight,
    "clamp": _clamp,
    "clamp_min": _clamp,
    "clamp_max": lambda x, max: _clamp(x, None, max),
    "lt": lambda x, y: x < y,
    "le": lambda x, y: x <= y,
    "gt": lambda x, y: x > y,
    "ge": lambda x, y: x >= y,
    "eq": lambda x, y: x.equals(y),
    "ne": lambda x, y: 1 - x.equals(y),
    "where": lambda condition, x, y: condition.where(x, y),
    "masked_fill": lambda x, mask, value: mask.where(value, x),
    "fill": lambda x, value: x.graph.symbols(value),
}
POINTWISE: dict[str, Rule] = {
    **ARITHMETIC,
    **{name: _unary(name) for name in _SAME.split()},
    "zero": lambda x: x.graph.symbols(0),
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x("sqrt"),
    "pow": _power,
    "round": lambda x, decimals=0: (x * 10.0**decimals)("round") / 10.0**decimals,
    "ceil": lambda x: -(-x)("floor"),
    "sign": lambda x: (x > 0) - (x < 0),
    "sgn": lambda x: (x > 0) - (x < 0),
    "copysign": lambda x, y: x("abs") * x.graph.apply("copysign", 1, y),
    "maximum": lambda x, y: _extreme(x, y, x > y),
    "minimum": lambda x, y: _extreme(x, y, x < y),
    "exp2": lambda x: (x * math.log(2))("exp"),
    "log2": lambda x: x("log") * (1 / math.log(2)),
    "log10": lambda x: x("log") * (1 / math.log(10)),
    "tan": lambda x: x("sin") / x("cos"),
    "sinh": lambda x: (x("expm1") - (-x)("expm1")) * 0.5,
    "cosh": lambda x: (x("exp") + (-x)("exp")) * 0.5,
    "asin": lambda x: x("atan2", _complement(x)),
    "acos": lambda x: _complement(x)("atan2", x),
    "atan": lambda x: x("atan2", 1),
    "asinh": lambda x: (x < 0).where(-_asinh(-x), _asinh(x)),
    "acosh": lambda x: (x - 1 + ((x - 1) * (x + 1))("sqrt"))("log1p"),
    "atanh": lambda x: (x("log1p") - (-x)("log1p")) * 0.5,
    "atan2": lambda y, x: y("atan2", x),
    "hypot": lambda x, y: (x * x + y * y)("root"),
    "sinc": _sinc,
    "isnan": _isnan,
    "isinf": lambda x: x("abs").equals(math.inf),
    "nan_to_num": _nan_to_num,
    "logical_not": lambda x: x.equals(0),
    "logical_and": lambda x, y: _truth(x) * _truth(y),
    "logical_or": lambda x, y: 1 - x.equals(0) * y.equals(0),
    "logical_xor": lambda x, y: 1 - x.equals(0).equals(y.equals(0)),
    "relu": lambda x: (x <= 0).where(0, x),
    "leaky_relu": lambda x, slope=0.01: (x > 0).where(x, x * slope),
    "hardtanh": lambda x, low=-1, high=1: (x <= low).where(low, (x >= high).where(high, x)),
    "silu": lambda x: x * x("sigmoid"),
    "mish": lambda x: x * x("softplus")("tanh"),
    "gelu": _gelu,
    "elu": _elu,
    "celu": lambda x, alpha=1.0: _elu(x, alpha, 1, 1 / alpha),
    "softplus": _softplus,
    "tanh_backward": lambda g, y: g * (1 - y * y),
    "sigmoid_backward": lambda g, y: g * y * (1 - y),
    "softplus_backward": lambda g, x, beta, threshold: (x * beta > threshold).where(
        g, g * (x * beta)("sigmoid")
    ),
    "threshold_backward": lambda g, x, threshold: (x <= threshold).where(0, g),
}
# For tensors of booleans only.
BITWISE = {f"bitwise_{name}": POINTWISE[f"logical_{name}"] for name in ("not", "and", "or", "xor")}


def _best(x: Any, sign: int) -> tuple[Any, Any]:
    """The first largest entry times the sign, and its index."""
    best, index = x[..., 0], x[..., 0] * 0
    for i, entry in enumerate(x.entries()[1:], 1):
        better = (entry * sign > best * sign) + _isnan(entry)
        best, index = better.where(entry, best), better.where(i, index)
    return best, index


def _peak(x: Any, sign: int) -> Any:
    """Ties share the gradient."""
    peak = _best(x("stop"), sign)[0]
    ties = x.equals(peak[..., None])
    return peak + (ties * (x("abs") < math.inf)).where(x - x("stop"), 0).sum() / ties.sum()


def _mean(x: Any) -> Any:
    return x.sum() * (1 / x.shape[-1])


def _variance(x: Any, correction: float | None = None) -> Any:
    gaps = x - _mean(x)[..., None]
    return (gaps * gaps).sum() / (x.shape[-1] - (1 if correction is None else correction))


def _norm(x: Any, ord: float = 2) -> Any:
    if ord == 2:
        return (x * x).sum()("root")
    if math.isinf(ord):
        return _peak(x("abs"), 1 if ord > 0 else -1)
    return _truth(x).sum() if ord == 0 else _power(_power(x("abs"), ord).sum(), 1 / ord)


def _shifted(x: Any) -> tuple[Any, Any]:
    peak = _best(x("stop"), 1)[0]
    return x - peak[..., None], peak


def _softmax(x: Any) -> Any:
    weights = _shifted(x)[0]("exp")
    return weights * (1 / weights.sum())[..., None]


def _logsumexp(x: Any) -> Any:
    shifted, peak = _shifted(x)
    return shifted("exp").sum()("log") + peak


# Each takes the axes to reduce as one last axis, and any arguments of its own by name.
REDUCTIONS: dict[str, Rule] = {
    "sum": lambda x: x.sum(),
    "mean": _mean,
    "prod": lambda x: functools.reduce(lambda a, b: a * b, x.entries()),
    "amax": lambda x: _peak(x, 1),
    "amin": lambda x: _peak(x, -1),
    "max": lambda x: _best(x, 1),
    "min": lambda x: _best(x, -1),
    "argmax": lambda x: _best(x, 1)[1],
    "argmin": lambda x: _best(x, -1)[1],
    "any": lambda x: _truth(_truth(x).sum()),
    "all": lambda x: x.equals(0).sum().equals(0),
    "var": _variance,
    "std": lambda x, correction=None: _variance(x, correction)("root"),
    "linalg_vector_norm": _norm,
    "logsumexp": _logsumexp,
    "_softmax": _softmax,
    "_safe_softmax": _softmax,
    "_log_softmax": lambda x: x - _logsumexp(x)[..., None],
    "cumsum": lambda x: (x[..., None, :] @ x.graph.symbols(_upper(x.shape[-1])))[..., 0, :],
}


def _upper(n: int) -> list[list[bool]]:
    return [[i <= j for j in range(n)] for i in range(n)]


def layer_norm(x: Any, weight: Any, bias: Any, eps: float) -> tuple[Any, Any, Any]:
    mean = _mean(x)
    gaps = x - mean[..., None]
    scale = 1 / (_mean(gaps * gaps) + eps)("sqrt")
    result = gaps * scale[..., None] * (1 if weight is None else weight)
    return result + (0 if bias is None else bias), mean, scale


# Each has a method of the same name in `Lowering`.
SPECIAL = {
    *("mm", "bmm", "mv", "dot", "addmm", "baddbmm", "addmv", "linalg_cross", "native_layer_norm"),
    *("copy", "_to_copy", "constant_pad_nd", "index_add", "scatter_add", "embedding", "trace"),
    *("_linalg_solve_ex", "linalg_inv_ex", "_linalg_det"),
}
KNOWN = {*MOVES, *POINTWISE, *BITWISE, *REDUCTIONS, *SPECIAL}

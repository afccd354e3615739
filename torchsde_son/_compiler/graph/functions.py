"""The elementwise functions of a graph: their code, and their derivatives as torch defines them."""

import functools
import math
import operator
from typing import Any

from ..native import elementary
from ..native.language import each_lane, intrinsic, where
from .graph import FUNCTIONS, Function


def _indicator(compare: Any) -> Function:
    return Function(lambda x, y: where(compare(x, y), 1.0, 0.0), None)


def _llvm(name: str) -> Any:
    return functools.partial(intrinsic, name)


def _pull_atan2(g: Any, _: Any, y: Any, x: Any) -> tuple[Any, Any]:
    square = x * x + y * y
    scale = square.where(g / square, 0)
    return scale * x, -scale * y


def _pull_pow(g: Any, result: Any, x: Any, y: Any) -> tuple[Any, Any]:
    flat = x.equals(0) * (y >= 0)
    return y.where(g * y * x("pow", y - 1), 0), flat.where(0, g * result * x("log"))


FUNCTIONS.update(
    add=Function(operator.add, lambda g, _, x, y: (g, g)),
    sub=Function(operator.sub, lambda g, _, x, y: (g, -g)),
    mul=Function(operator.mul, lambda g, _, x, y: (g * y, g * x)),
    div=Function(operator.truediv, lambda g, result, x, y: (g / y, -(g / y) * result)),
    neg=Function(operator.neg, lambda g, _, x: (-g,)),
    stop=Function(lambda x: x, None),
    where=Function(
        lambda c, x, y: where(c.equals(0.0), y, x),
        lambda g, _, c, x, y: (None, c.where(g, 0), c.where(0, g)),
    ),
    lt=_indicator(operator.lt),
    le=_indicator(operator.le),
    eq=_indicator(lambda x, y: x.equals(y)),
    floor=Function(_llvm("floor"), None),
    trunc=Function(_llvm("trunc"), None),
    round=Function(_llvm("rint"), None),
    copysign=Function(_llvm("copysign"), None),
    abs=Function(_llvm("fabs"), lambda g, _, x: (g * ((x > 0) - (x < 0)),)),
    sqrt=Function(_llvm("sqrt"), lambda g, result, x: (g / (2 * result),)),
    # The root in a norm, whose gradient at zero is zero.
    root=Function(_llvm("sqrt"), lambda g, result, x: (result.where(g / (2 * result), 0),)),
    exp=Function(elementary.exp, lambda g, result, x: (g * result,)),
    expm1=Function(elementary.expm1, lambda g, result, x: (g * (result + 1),)),
    log=Function(elementary.log, lambda g, _, x: (g / x,)),
    log1p=Function(elementary.log1p, lambda g, _, x: (g / (x + 1),)),
    tanh=Function(elementary.tanh, lambda g, result, x: (g * (1 - result * result),)),
    sigmoid=Function(
        lambda x: 1 / (1 + elementary.exp(-x)), lambda g, result, x: (g * result * (1 - result),)
    ),
    softplus=Function(elementary.softplus, lambda g, _, x: (g * x("sigmoid"),)),
    sin=Function(elementary.sin, lambda g, _, x: (g * x("cos"),)),
    cos=Function(elementary.cos, lambda g, _, x: (-g * x("sin"),)),
    atan2=Function(elementary.atan2, _pull_atan2),
    erf=Function(elementary.erf, lambda g, _, x: (g * (-x * x)("exp") * (2 / math.sqrt(math.pi)),)),
    pow=Function(functools.partial(each_lane, "pow"), _pull_pow),
)

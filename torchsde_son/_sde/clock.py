"""The `t` that an equation sees beside a float32 state: float32 to networks, exact to look-ups."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._common.torch_private import without_subclasses

_ULPS = 8 * torch.finfo(torch.float64).eps  # times this close are the same time

# The result of these is a clock again, whose exact value is found only if it is asked for.
_SMOOTH = {
    *("add", "radd", "sub", "rsub", "mul", "rmul", "div", "truediv", "true_divide", "neg", "abs"),
    *("clamp", "clip", "clamp_min", "clamp_max", "minimum", "maximum", "lerp", "getitem", "clone"),
    *("reshape", "view", "unsqueeze", "squeeze", "expand", "repeat", "flatten", "detach", "cpu"),
    *("contiguous", "atleast_1d"),
}
_ROUNDING = {"floor", "ceil", "trunc", "frac", "long", "int", "to", "type"}
_QUOTIENTS = {"floordiv", "floor_divide", "mod", "remainder", "fmod"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_SEARCHES = {"searchsorted", "bucketize"}
_EXACT = {"round", "double", "item", "float", "tolist", "numpy", "array", "type_as"}
_KNOWN = _SMOOTH | _ROUNDING | _QUOTIENTS | _COMPARISONS | _SEARCHES | _EXACT


class Clock(Tensor):
    """A float32 tensor that knows its float64 value.

    It acts as float32, except where it is rounded, compared, searched for or read as a number, or
    meets a float64 or integer tensor. Once it has met a float32 tensor it is an ordinary one.
    """

    exact: Callable[[], Tensor]

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        with without_subclasses():
            if name.endswith("_") and not name.endswith("__") and type(args[0]) is Clock:
                return _in_place(func, name, args, kwargs)
            result, name = func(*args, **kwargs), name.strip("_")
            if name not in _KNOWN or result is args[0] or result is NotImplemented:
                return result
            given = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)]
            others = [x.dtype for x in given if type(x) is not Clock]
            if torch.float32 in others:
                return result
            args = [x.exact if type(x) is Clock else x for x in args]
            kwargs = {key: x.exact if type(x) is Clock else x for key, x in kwargs.items()}
            exact = functools.partial(_exactly, func, name, args, kwargs)
            cancels = name == "sub" and len(given) == 2
            if name in _SMOOTH and not (others or cancels or kwargs.get("rounding_mode")):
                return backed(result, exact)
            value = exact()
            if isinstance(result, Tensor) and result.dtype == torch.float32:
                return backed(value.to(torch.float32, copy=True), lambda: value)
            return value

    def __reduce_ex__(self, protocol: Any) -> Any:
        return plain(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return plain(self).detach().clone()


def backed(t: Tensor, exact: Callable[[], Tensor]) -> Tensor:
    """Make a clock of `t` itself, which nothing else may hold yet."""
    t.__class__, t.exact = Clock, exact  # type: ignore[attr-defined]
    return t


def plain(t: Tensor) -> Tensor:
    if type(t) is not Clock:
        return t
    with without_subclasses():
        return t.view_as(t)


def exact(t: Any) -> Any:
    """The float64 value of a clock. Anything else is returned as it is."""
    return t.exact() if type(t) is Clock else t


def _in_place(func: Any, name: str, args: Any, kwargs: Any) -> Tensor:
    t = args[0]
    if name[:-1] not in _KNOWN:
        t.__class__ = Tensor
        return func(*args, **kwargs)
    result = Clock.__torch_function__(getattr(Tensor, name[:-1]), (), args, kwargs)
    t.copy_(result)
    t.__class__, t.exact = type(result), getattr(result, "exact", None)
    return t


def _exactly(func: Any, name: str, args: Any, kwargs: Any) -> Any:
    """Apply a function to the exact values, allowing for their own rounding."""
    places = [i for i, x in enumerate(args) if callable(x)]
    args = [x() if callable(x) else x for x in args]
    kwargs = {key: x() if callable(x) else x for key, x in kwargs.items()}
    if name in _ROUNDING and torch.float64 not in (*map(_dtype_of, args[1:]), kwargs.get("dtype")):
        args[0] = _snapped(args[0])
    elif (name in _QUOTIENTS or kwargs.get("rounding_mode")) and places[:1] == [0]:
        quotient = _snapped(args[0] / args[1])
        truncates = name == "fmod" or kwargs.get("rounding_mode") == "trunc"
        whole = quotient.trunc() if truncates else quotient.floor()
        return (quotient - whole) * args[1] if name.endswith(("mod", "remainder")) else whole
    elif name in _COMPARISONS and len(args) == 2:
        gap = args[0] - args[1]
        return func(gap * (gap.abs() > _ULPS * args[places[0]].abs()), 0)
    elif name in _SEARCHES and (i := int(name == "searchsorted")) in places:
        right = kwargs.get("right") or kwargs.get("side") == "right"
        args[i] = args[i].add(args[i].abs(), alpha=_ULPS if right else -_ULPS)
    return func(*args, **kwargs)


def _dtype_of(x: Any) -> Any:
    return getattr(x, "dtype", x)


def _snapped(x: Tensor) -> Tensor:
    """An index such as `0.29 / 0.01` falls just short of its integer."""
    nearest = x.detach().round()
    return x + torch.where(
        (x - nearest).abs() <= 1e-7 + _ULPS * nearest.abs(), nearest - x.detach(), 0
    )

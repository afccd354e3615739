"""The `t` that an equation sees beside a float32 state: float32 to networks, exact to look-ups."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common import stage
from .._compat.torch_private import version, without_subclasses

_ULPS = 8 * torch.finfo(torch.float64).eps  # times this close are the same time

# The result of these is a clock again, whose exact value is found only if it is asked for.
_SMOOTH = {
    *("add", "radd", "sub", "rsub", "mul", "rmul", "div", "truediv", "true_divide", "neg", "abs"),
    *("clamp", "clip", "clamp_min", "clamp_max", "minimum", "maximum", "lerp", "getitem", "clone"),
    *("reshape", "view", "unsqueeze", "squeeze", "expand", "repeat", "flatten", "detach", "cpu"),
    *("contiguous", "atleast_1d"),
}
_VIEWS = {"getitem", "reshape", "view", "unsqueeze", "squeeze", "expand", "flatten", "detach"}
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
    written: list[
        int | None
    ]  # its count of changes in place when it was made, shared with its views

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, name = kwargs or {}, getattr(func, "__name__", "")
        with without_subclasses():
            for x in (*args, *kwargs.values()):
                _demote_if_written(x)
            writes = (
                name == "__setitem__"
                or kwargs.get("inplace")
                or (name.endswith("_") and not name.endswith("__"))
            )
            if writes and type(args[0]) is Clock:
                return _in_place(func, name, args, kwargs)
            result, name = func(*args, **kwargs), name.strip("_")
            if (
                name in ("numpy", "array")
                and type(args[0]) is Clock
                and not stage.current().is_coarse
            ):
                # Networks need the dtype, and searches need it not to fall short of its stamp.
                above = np.nextafter(result, np.inf, dtype=result.dtype)
                return np.where(result < args[0].exact().detach().numpy(), above, result)
            if name not in _KNOWN or result is args[0] or result is NotImplemented:
                return result
            given = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)]
            others = [x.dtype for x in given if type(x) is not Clock]
            if torch.float32 in others or len(others) == len(given):
                return result
            shared = args[0].written if name in _VIEWS and type(args[0]) is Clock else None
            args = [x.exact if type(x) is Clock else x for x in args]
            kwargs = {key: x.exact if type(x) is Clock else x for key, x in kwargs.items()}
            exact = functools.partial(_exactly, func, name, args, kwargs)
            cancels = name == "sub" and len(given) == 2
            if name in _SMOOTH and not (others or cancels or kwargs.get("rounding_mode")):
                return as_clock(result, exact, shared)
            value = exact()
            if isinstance(result, Tensor) and result.dtype == torch.float32:
                return as_clock(value.to(torch.float32, copy=True), lambda: value)
            return value

    def __reduce_ex__(self, protocol: Any) -> Any:
        return plain(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: Any) -> Tensor:
        return plain(self).detach().clone()


def as_clock(t: Any, exact: Callable[[], Tensor], written: Any = None) -> Tensor:
    """Make a clock of `t` itself, which nothing else may hold yet."""
    t.exact, t.written = exact, written or [version(t)]
    t.__class__ = Clock
    return t


def _demote_if_written(x: Any) -> None:
    if type(x) is Clock and x.written[0] != version(x):
        x.__class__ = Tensor  # type: ignore[assignment]


def plain(t: Tensor) -> Tensor:
    if type(t) is not Clock:
        return t
    with without_subclasses():
        return t.view_as(t)


def exact(t: Any) -> Any:
    """The float64 value of a clock. Anything else is returned as it is."""
    with without_subclasses():
        _demote_if_written(t)
    return t.exact() if type(t) is Clock else t


def _in_place(func: Any, name: str, args: Any, kwargs: Any) -> Any:
    """Its views become ordinary tensors, and so does the clock unless the result is one."""
    t, known = args[0], name.endswith("_") and name[:-1] in _KNOWN
    result = (
        Clock.__torch_function__(getattr(Tensor, name[:-1]), (), args, kwargs) if known else None
    )
    t.__class__, t.written[0] = Tensor, None
    if result is None:
        return func(*args, **kwargs)
    t.copy_(result)
    return as_clock(t, result.exact) if type(result) is Clock else t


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
        own, other = args[places[0]], args[1 - places[0]]
        args[places[0]] = torch.where((own - other).abs() < _ULPS * own.abs(), other, own)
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

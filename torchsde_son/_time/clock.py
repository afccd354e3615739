"""The `Clock`: a float32 `t` that is float32 to a network, and exact to a look-up.

It serves equations that look their data up by hand, as in `table[(t / 0.01).long()]`, where the
rounding of float32 would find the sample before. All that it does is in this file. Other code
only makes one with `as_clock`, and takes one apart with `plain` and `exact`.
"""

from collections.abc import Callable, Sequence
from typing import Any, SupportsIndex, TypeVar, cast

import numpy as np
import torch
from torch import Tensor

from .._common import stage
from .._compat.torch_private import version, without_subclasses
from .rounding import EPS64, tolerance

Function = Callable[..., Any]
Keywords = dict[str, Any]
Value = TypeVar("Value")

_SAME = tolerance(1.0, EPS64, computed=True)  # in proportion to the time
# An index such as `(t - start) / spacing` has the rounding of `t`, which can be far above its own.
_SAME_INDEX = 1e-7

# Functions by their names, without underscores. Any other gives an ordinary float32 tensor.
_VIEWS = {"getitem", "reshape", "view", "unsqueeze", "squeeze", "expand", "flatten", "detach"}
_SMOOTH = _VIEWS | {
    *("add", "radd", "sub", "rsub", "mul", "rmul", "div", "truediv", "true_divide", "neg", "abs"),
    *("clamp", "clip", "clamp_min", "clamp_max", "minimum", "maximum", "lerp"),
    *("clone", "repeat", "cpu", "contiguous", "atleast_1d"),
}
_CASTS = {"to", "type", "type_as"}
_ROUNDINGS = {"floor", "ceil", "trunc", "frac", "long", "int"}
_QUOTIENTS = {"floordiv", "floor_divide"}
_REMAINDERS = {"mod", "remainder", "fmod"}
_COMPARISONS = {"lt", "le", "gt", "ge", "eq", "ne"}
_SEARCHES = {"bucketize": 0, "searchsorted": 1}  # with the position of what is searched for
_TO_NUMPY = {"numpy", "array"}
_READS = _TO_NUMPY | {"round", "double", "item", "float", "tolist"}
_KNOWN = _SMOOTH.union(_CASTS, _ROUNDINGS, _QUOTIENTS, _REMAINDERS, _COMPARISONS, _SEARCHES, _READS)


class _Version:
    """A clock's count of changes in place when it was made. Its views share this object."""

    __slots__ = ("count",)

    def __init__(self, count: int | None) -> None:
        self.count = count


class Clock(Tensor):
    """A float32 tensor that knows its float64 value.

    The float64 value is used where the clock is rounded, compared, searched for or read as a
    number, and where it meets a float64 or integer tensor. Arithmetic with Python's numbers gives
    another clock. Anything that involves an ordinary float32 tensor gives an ordinary one.
    """

    exact: Callable[[], Tensor]  # computes the float64 value, which is rarely needed
    made_at: _Version

    @classmethod
    def __torch_function__(
        cls, func: Function, types: object, args: Sequence[Any] = (), kwargs: Keywords | None = None
    ) -> object:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        with without_subclasses():
            for x in (*args, *kwargs.values()):
                _forget_if_changed(x)
            if _writes(name, kwargs) and type(args[0]) is Clock:
                return _apply_in_place(func, name, args, kwargs)
            return _apply(func, name.strip("_"), args, kwargs)

    def __reduce_ex__(self, protocol: SupportsIndex) -> str | tuple[object, ...]:
        return plain(self).__reduce_ex__(protocol)

    def __deepcopy__(self, memo: object) -> Tensor:
        return plain(self).detach().clone()


def as_clock(t: Tensor, exact: Callable[[], Tensor], made_at: _Version | None = None) -> Tensor:
    """Make a clock of `t` itself, which nothing else may hold yet."""
    clock = cast(Clock, t)
    clock.exact = exact
    clock.made_at = made_at or _Version(version(t))
    clock.__class__ = Clock
    return clock


def plain(t: Tensor) -> Tensor:
    """The float32 value of a clock, as an ordinary tensor. Any other is returned as it is."""
    if type(t) is not Clock:
        return t
    with without_subclasses():
        return t.view_as(t)


def exact(t: Value) -> Value | Tensor:
    """The float64 value of a clock. Anything else is returned as it is."""
    if not isinstance(t, Clock):
        return t
    with without_subclasses():
        _forget_if_changed(t)
    return t.exact() if type(t) is Clock else t


def _forget_if_changed(x: object) -> None:
    """A clock that was changed in place, perhaps through a view, no longer knows its value."""
    if type(x) is Clock and x.made_at.count != version(x):
        _make_ordinary(x)


def _make_ordinary(t: Tensor) -> None:
    t.__class__ = Tensor


def _writes(name: str, kwargs: Keywords) -> bool:
    if name == "__setitem__" or kwargs.get("inplace"):
        return True
    return name.endswith("_") and not name.endswith("__")


def _apply_in_place(func: Function, name: str, args: Sequence[Any], kwargs: Keywords) -> object:
    """The clock's views become ordinary tensors. So does the clock, unless the result is one."""
    t = args[0]
    result = None
    if name.endswith("_") and name[:-1] in _KNOWN:
        result = Clock.__torch_function__(getattr(Tensor, name[:-1]), (), args, kwargs)
    _make_ordinary(t)
    t.made_at.count = None
    if result is None:
        return func(*args, **kwargs)
    t.copy_(result)
    if type(result) is Clock:
        as_clock(t, result.exact)
    return t


def _apply(func: Function, name: str, args: Sequence[Any], kwargs: Keywords) -> object:
    """Apply a function in float32, and again in float64 if its result depends on the digits."""
    result = func(*args, **kwargs)
    if name not in _KNOWN or result is NotImplemented:
        return result
    first = args[0] if args else None
    if result is first:
        return result
    if name in _TO_NUMPY and type(first) is Clock and not stage.current().is_coarse:
        return _rounded_up(result, first.exact())
    if name in _CASTS and not isinstance(result, Tensor):  # `t.type()` only names the type
        return result

    tensors = [x for x in (*args, *kwargs.values()) if isinstance(x, Tensor)]
    other_dtypes = [x.dtype for x in tensors if type(x) is not Clock]
    if torch.float32 in other_dtypes or len(other_dtypes) == len(tensors):
        return result

    is_float64 = name in _CASTS and result.dtype == torch.float64
    call = _ExactCall(func, name, args, kwargs, is_float64)
    cancels = name == "sub" and len(tensors) == 2  # and so would lose its float32 digits too
    if name in _SMOOTH and not (other_dtypes or cancels or kwargs.get("rounding_mode")):
        if name in _VIEWS and type(first) is Clock:
            return as_clock(result, call, first.made_at)
        return as_clock(result, call)
    value = call()
    if isinstance(result, Tensor) and result.dtype == torch.float32:
        return as_clock(value.to(torch.float32, copy=True), lambda: value)
    return value


def _rounded_up(array: np.ndarray, exact: Tensor) -> np.ndarray:
    """A network needs float32, and a search needs a time that is not short of its stamp."""
    above = np.nextafter(array, np.inf, dtype=array.dtype)
    return np.where(array < exact.detach().numpy(), above, array)


class _Later:
    """Stands for a clock's present float64 value, even if the clock is changed afterwards."""

    __slots__ = ("compute",)

    def __init__(self, clock: Clock) -> None:
        self.compute = clock.exact

    @staticmethod
    def wrap(x: object) -> object:
        return _Later(x) if type(x) is Clock else x

    @staticmethod
    def unwrap(x: object) -> object:
        return x.compute() if type(x) is _Later else x


class _ExactCall:
    """A call of a function on the float64 values of its clocks, which allows for their rounding."""

    def __init__(
        self, func: Function, name: str, args: Sequence[object], kwargs: Keywords, widens: bool
    ) -> None:
        """A cast that `widens` keeps every digit. Any other may round to an integer."""
        self._func = func
        self._name = name
        self._args = list(map(_Later.wrap, args))
        self._kwargs = {key: _Later.wrap(x) for key, x in kwargs.items()}
        self._rounds = name in _ROUNDINGS or (name in _CASTS and not widens)

    def __call__(self) -> Tensor:
        name = self._name
        clocks = [position for position, x in enumerate(self._args) if type(x) is _Later]
        args: list[Any] = list(map(_Later.unwrap, self._args))
        kwargs = {key: _Later.unwrap(x) for key, x in self._kwargs.items()}
        mode = kwargs.get("rounding_mode")
        if self._rounds and 0 in clocks:
            args[0] = _snapped(args[0])
        elif (name in _QUOTIENTS or name in _REMAINDERS or mode) and 0 in clocks:
            return _divided(args[0], args[1], name, mode)
        elif name in _COMPARISONS and len(args) == 2:
            own = args[clocks[0]]
            other = args[1 - clocks[0]]
            args[clocks[0]] = torch.where((own - other).abs() < _SAME * own.abs(), other, own)
        elif name in _SEARCHES and _SEARCHES[name] in clocks:
            t = args[_SEARCHES[name]]
            from_right = kwargs.get("right") or kwargs.get("side") == "right"
            args[_SEARCHES[name]] = t.add(t.abs(), alpha=_SAME if from_right else -_SAME)
        return self._func(*args, **kwargs)


def _divided(t: Tensor, divisor: Tensor | float, name: str, mode: object) -> Tensor:
    """The whole quotient or the remainder, whichever the function of that name gives."""
    quotient = _snapped(t / divisor)
    truncates = name == "fmod" or mode == "trunc"
    whole = quotient.trunc() if truncates else quotient.floor()
    if name in _REMAINDERS:
        return (quotient - whole) * divisor
    return whole


def _snapped(index: Tensor) -> Tensor:
    """Move an index such as `0.29 / 0.01`, which falls just short of its integer, onto it."""
    nearest = index.detach().round()
    shortfall = nearest - index.detach()
    is_integer = shortfall.abs() <= _SAME_INDEX + _SAME * nearest.abs()
    return index + torch.where(is_integer, shortfall, 0)

"""Sees the ways in which values leave torch without an operator."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_EXITS = {"numpy", "__array__", "tolist", "data_ptr", "__dlpack__", "__repr__", "__format__"}
_NUMBERS = {"__float__", "__int__", "__index__", "__bool__", "__complex__", "item"}
_FROM_LISTS = {"tensor", "as_tensor", "new_tensor", "asarray", "new"}
_WATCHED = _EXITS | _FROM_LISTS | _NUMBERS | {"__getitem__", "__setitem__", "__set__"}


class Escapes(TorchFunctionMode):
    def __init__(self, report: Callable[[Tensor, str], None]) -> None:
        super().__init__()
        self._report = report

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if (name := getattr(func, "__name__", "")) not in _WATCHED:
            return func(*args, **kwargs) if kwargs else func(*args)
        if name in _EXITS:
            self._report(args[0], "NumPy" if name in ("numpy", "__array__") else f"`{name}`")
        elif name in _NUMBERS:
            self._report(args[0], "`if`, `float`, `item` or the like")
        elif name == "__set__":
            for x in args[:2] if isinstance(args[1], Tensor) else ():
                self._report(x, "assigning to `data`")
        elif name in _FROM_LISTS:
            for arg in (*args, *(kwargs or {}).values()):
                self._look_within(arg)
        else:
            for item in args[1] if type(args[1]) is tuple else args[1:2]:
                self._look_within(item)
            if name == "__getitem__" and (result := _look_up(*args)) is not None:
                return result
        return func(*args, **kwargs or {})

    def _look_within(self, items: Any) -> None:
        for item in items if isinstance(items, list | tuple) else ():
            if isinstance(item, Tensor):
                self._report(item, "putting it in a list")
            self._look_within(item)


def _look_up(x: Tensor, index: Any) -> Tensor | None:
    """`x[..., k, ...]` for an integer tensor `k` of no axes, which torch would read as a number."""
    items = index if type(index) is tuple else (index,)
    places = [
        i
        for i, item in enumerate(items)
        if not isinstance(item, int | slice | None) and item is not ...
    ]
    if len(places) != 1 or not isinstance(k := items[places[0]], Tensor):
        return None
    if k.ndim or k.dtype not in (torch.int64, torch.int32):
        return None
    before, after = items[: places[0]], items[places[0] + 1 :]
    if any(item is ... for item in before):
        axis = x.ndim - 1 - sum(item is not None for item in after)
    else:
        axis = sum(item is not None for item in before)
    picked: Any = (*[slice(None)] * axis, k[None])
    return x[picked][(*before, 0, *after)]

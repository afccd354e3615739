"""Sees what a dispatch mode cannot: the ways in which values leave torch without an operator.

A few calls take a number out of a tensor only to put it straight into another. Those are spelt
here with tensors alone, which gives the same values.
"""

import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._common.messages import is_library
from .tape import Arguments, Function, Keywords

# The names of the events, besides those of `_EXITS`.
READ = "read"
SHAPE = "shape"
HOOK = "hook"
DATA = "data"
FAILED = "failed"
PRINTED = "printed"
LISTED = "putting it in a list"

_EXITS = {
    "numpy": "NumPy",
    "__array__": "NumPy",
    "tolist": "`tolist`",
    "data_ptr": "`data_ptr`",
    "__dlpack__": "DLPack",
    "__repr__": PRINTED,
    "__format__": PRINTED,
}
EXITS = {*_EXITS.values(), LISTED}  # the events at which no guard can follow the values
_READS = {"__float__", "__int__", "__index__", "__bool__", "__complex__", "item"}
_FROM_LISTS = {"tensor", "as_tensor", "new_tensor", "asarray", "new"}
_SIZES = {"__get__", "__len__", "size", "numel", "nelement"}
_FILL_POSITIONS = {"full": 1, "full_like": 1, "new_full": 2}
_INDEXING = {"__getitem__", "__setitem__"}
_WATCHED = {
    *(*_EXITS, *_READS, *_FROM_LISTS, *_FILL_POSITIONS, *_INDEXING),
    *("__set__", "register_hook", "one_hot"),
}


class Notes(Protocol):
    """What this mode needs of a recorder."""

    has_selected: bool

    def note(self, name: str, tensors: Sequence[Tensor], outcome: Hashable = None) -> None: ...

    def prepare_assignment(self, x: Tensor, name: str) -> None: ...


class Escapes(TorchFunctionMode):
    def __init__(self, notes: Notes) -> None:
        super().__init__()
        self._notes = notes

    def __torch_function__(
        self, func: Function, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> object:
        name = getattr(func, "__name__", "")
        kwargs = kwargs or {}
        if name in _WATCHED:
            return self._watch(name, func, args, kwargs)
        result = func(*args, **kwargs)
        if not (self._notes.has_selected and name in _SIZES and _tells_length(name, args, result)):
            return result
        # Our own functions, and torch's, only check shapes or pass them on to an operator.
        if name == "__len__" or not is_library(sys._getframe(1)):
            self._notes.note(SHAPE, args[:1])
        return result

    def _watch(self, name: str, function: Function, args: Arguments, kwargs: Keywords) -> object:
        respelt = _respelt(name, function, args, kwargs)
        if respelt is not None:
            return respelt
        if name == "__int__" and args[0].is_floating_point():
            args = [args[0].trunc()]  # Python sees no more of it, and this changes less often
        elif name == "__bool__" and args[0].dtype is not torch.bool:
            args = [args[0] != 0]
        if name in _READS:
            value = function(*args, **kwargs)
            self._notes.note(READ, args[:1], repr(value))
            return value
        if name in _EXITS:
            self._notes.note(_EXITS[name], args[:1])
        elif name == "register_hook":
            self._notes.note(HOOK, args[:1])
        elif name == "__set__" and isinstance(args[1], Tensor):
            self._notes.note(DATA, args[:2])
            self._notes.prepare_assignment(args[0], function.__self__.__name__)
        elif name in _FROM_LISTS:
            self._look_into_lists([*args, *kwargs.values()])
        elif name in _INDEXING:
            self._look_into_lists(_items(args[1]))
        return function(*args, **kwargs)

    def _look_into_lists(self, arguments: Sequence[object]) -> None:
        for items in arguments:
            if isinstance(items, list | tuple):
                tensors = [x for x in items if isinstance(x, Tensor)]
                if tensors:
                    self._notes.note(LISTED, tensors)
                self._look_into_lists(items)


def _tells_length(name: str, args: Sequence[object], result: object) -> bool:
    """Whether the result of a query shows the length of a tensor's first axis."""
    if isinstance(result, torch.Size):
        return True
    if name == "size":
        return args[1:] not in [(1,), (2,)]
    return name != "__get__"


def _items(index: object) -> tuple[Any, ...]:
    return index if type(index) is tuple else (index,)


def _respelt(name: str, function: Function, args: Arguments, kwargs: Keywords) -> Tensor | None:
    """The result of a call that would read a tensor as a number, found without doing so."""
    if name == "__getitem__":
        return _look_up(*args)
    if name == "one_hot":
        return _one_hot(*args, **kwargs)
    if name in _FILL_POSITIONS:
        return _filled(function, _FILL_POSITIONS[name], args, kwargs)
    if name == "tensor" and args:
        return _stacked(args[0], kwargs)
    return None


def _is_scalar(x: object) -> bool:
    return isinstance(x, Tensor) and x.ndim == 0


def _look_up(x: Tensor, index: object) -> Tensor | None:
    """`x[..., k, ...]` for an integer tensor `k` of no axes."""
    items = _items(index)
    basic = int | slice | None | type(...)
    places = [i for i, item in enumerate(items) if not isinstance(item, basic)]
    if len(places) != 1:
        return None
    k = items[places[0]]
    if not _is_scalar(k) or k.dtype not in (torch.int64, torch.int32):
        return None
    before = items[: places[0]]
    after = items[places[0] + 1 :]
    if any(item is ... for item in before):
        axis = x.ndim - 1 - sum(item is not None for item in after)
    else:
        axis = sum(item is not None for item in before)
    picked: Any = (*[slice(None)] * axis, k[None])
    return x[picked][(*before, 0, *after)]


def _one_hot(tensor: Tensor, num_classes: int = -1) -> Tensor | None:
    """torch's own reads the least and the greatest class, to check them."""
    if num_classes < 1 or tensor.dtype != torch.int64:
        return None
    if not ((tensor >= 0) & (tensor < num_classes)).all():
        return None
    return (tensor.unsqueeze(-1) == torch.arange(num_classes, device=tensor.device)).long()


def _filled(
    function: Callable[..., Tensor], position: int, args: Arguments, kwargs: Keywords
) -> Tensor | None:
    """`torch.full_like(y, t)` and its kin."""
    options = dict(kwargs)
    value = args[position] if len(args) > position else options.pop("fill_value", None)
    if not _is_scalar(value) or value.requires_grad or not value.is_floating_point():
        return None
    if options.keys() - {"dtype", "device"}:
        return None
    return function(*args[:position], 0.0, **options).copy_(value)


def _stacked(items: object, kwargs: Keywords) -> Tensor | None:
    """`torch.tensor([0, t, t.sin()])`, and the like with nested lists."""
    if not isinstance(items, list | tuple) or kwargs.keys() - {"dtype", "device"}:
        return None
    places: list[tuple[tuple[int, ...], Tensor]] = []

    def blanked(item: object, place: tuple[int, ...]) -> object:
        if isinstance(item, list | tuple):
            return [blanked(x, (*place, i)) for i, x in enumerate(item)]
        if not isinstance(item, Tensor):
            return item
        places.append((place, item))
        return item.new_zeros(item.shape)

    blank = blanked(items, ())
    if not places or not all(_is_scalar(x) for _, x in places):
        return None
    result = torch.tensor(blank, **kwargs)
    for place, x in places:
        result[place].copy_(x.detach().to(result.dtype))
    return result

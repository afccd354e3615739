"""Watches one call of a function for any use of its arguments that autograd does not follow.

It only tells whether a finite difference is needed. A function that passes is not called again, so
an equation with a memory does not notice.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._compat.torch_private import (
    LightDispatchMode,
    has_storage,
    schema,
    storage_id,
    without_subclasses,
    without_torch_compile,
)

# What lets the caller change a gradient on its way back.
_HOOKS = {"register_hook", "grad_fn"}
# What takes the values of its first argument out of torch, and what takes them out of a list.
_EXITS = {"numpy", "__array__", "tolist", "data_ptr", "__dlpack__", "item", "__float__"}
_CONSTRUCTORS = {"tensor", "as_tensor", "new_tensor", "asarray"}


class Watch(LightDispatchMode):
    """Follows which real-valued tensors depend on the `arguments`, and which of those are cut off.

    A tensor is cut off if it has no graph behind it, or stems from one that has none. So the
    arguments must not be leaves. Integers and booleans are not followed: they have no derivative.
    """

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self._has_left_torch = False
        # A write through a view reaches all of a storage, so dependence is kept by storage.
        self._dependent = {storage_id(x) for x in arguments}
        self._cut_storages: set[int] = set()
        self._cut_views: set[int] = set()
        self._held: list[object] = list(arguments)  # so that those numbers stay their own

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        # A network that the user has compiled would hide its operations.
        with without_torch_compile(), _Exits(self._note_exit), self:
            yield

    def may_hide_a_part_of(self, result: Tensor | None) -> bool:
        """Whether the result may depend on the arguments in a way that its graph does not show."""
        if self._has_left_torch:
            return True
        return result is not None and self._depends(result) and self._is_cut(result)

    def __torch_dispatch__(
        self,
        func: Any,
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        with without_subclasses():
            self._follow(func, [*args, *kwargs.values()], result)
        return result

    def _follow(self, func: Any, operands: Sequence[object], result: object) -> None:
        name = func.overloadpacket.__name__
        if name.endswith("_like") or name.startswith("new_"):  # these read only the shape
            return
        dependent = [x for x in _tensors(operands) if self._depends(x)]
        if not dependent:
            return
        if isinstance(result, float):
            self._has_left_torch = True
        is_cut = not torch.is_grad_enabled() or any(map(self._is_cut, dependent))
        for x in _tensors([result]):
            if not (_has_derivative(x) and has_storage(x)):
                continue
            storage = storage_id(x)
            is_view = storage in self._dependent and not schema(func).is_mutable
            self._held += [x, x.untyped_storage()]
            self._dependent.add(storage)
            if is_cut and not is_view:
                self._cut_storages.add(storage)
            elif is_cut or name == "detach":  # other views of that storage still have their graph
                self._cut_views.add(id(x))

    def _note_exit(self, x: Tensor) -> None:
        with without_subclasses():
            if self._depends(x):
                self._has_left_torch = True

    def _depends(self, x: Tensor) -> bool:
        return has_storage(x) and storage_id(x) in self._dependent

    def _is_cut(self, x: Tensor) -> bool:
        if id(x) in self._cut_views or storage_id(x) in self._cut_storages:
            return True
        return x.is_leaf


class _Exits(TorchFunctionMode):
    """Sees values or their gradients leave torch, which takes no operator."""

    def __init__(self, note: Callable[[Tensor], None]) -> None:
        super().__init__()
        self._note = note

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        name = getattr(func, "__name__", "")
        if name == "__get__":  # an attribute is read
            name = getattr(getattr(func, "__self__", None), "__name__", "")
        leaving: Sequence[object] = ()
        if name in _EXITS or name in _HOOKS:
            leaving = args[:1]
        elif name in _CONSTRUCTORS:
            leaving = [x for x in args if isinstance(x, list | tuple)]
        for x in _tensors(leaving):
            self._note(x)
        return func(*args, **(kwargs or {}))


def _has_derivative(x: Tensor) -> bool:
    return x.is_floating_point() or x.is_complex()


def _tensors(items: Sequence[object]) -> Iterator[Tensor]:
    for item in items:
        if isinstance(item, Tensor):
            yield item
        elif isinstance(item, list | tuple):
            yield from _tensors(item)

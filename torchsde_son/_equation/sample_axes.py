"""Finds along which axis of a result the samples lie, from one call of the function.

Each operation of the call is repeated on copies in which one sample has been changed. The function
itself runs once, so an equation with a memory does not notice.
"""

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common.arrays import irregular_like
from .._compat.torch_private import (
    LightDispatchMode,
    has_storage,
    schema,
    storage_id,
    tree_map_only,
    without_subclasses,
)

_CHANGED_SAMPLES = (0, -1)  # one for each copy


class SampleAxes(LightDispatchMode):
    """Enter it, call a function of these tensors, `(batch, ...)`, and then ask `of` its result."""

    def __init__(self, arguments: Sequence[Tensor]) -> None:
        super().__init__()
        self._batch = len(arguments[0])
        # By `id`: each tensor, held so that the `id` stays its own, and its copies.
        self._copies: dict[int, tuple[Tensor, list[Tensor]]] = {}
        for x in arguments:
            copies = [_with_another_sample(x, sample) for sample in _CHANGED_SAMPLES]
            self._copies[id(x)] = (x, copies)

    def of(self, x: Tensor) -> set[int]:
        """The axes of `x` whose entry `i` follows sample `i` alone."""
        if id(x) not in self._copies:
            return set()
        _, copies = self._copies[id(x)]
        axes = {axis for axis, length in enumerate(x.shape) if length == self._batch}
        for sample, copy in zip(_CHANGED_SAMPLES, copies, strict=True):
            changed = copy != x
            axes = {i for i in axes if 0 < changed.select(i, sample).sum() == changed.sum()}
        return axes

    def __torch_dispatch__(
        self,
        func: Any,
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        repetitions = self._repeat(func, args, kwargs)
        result = func(*args, **kwargs)
        if repetitions:
            for x, *copies in zip(_listed(result), *repetitions, strict=False):
                self._keep(x, copies)
        return result

    def _repeat(
        self, func: Any, args: Sequence[object], kwargs: Mapping[str, object]
    ) -> list[Sequence[Tensor]]:
        """The results on each copy. There are none for what fails, or draws random numbers."""
        if torch.Tag.nondeterministic_seeded in func.tags or "scalar_dense" in func.__name__:
            return []
        writes = schema(func).is_mutable or "batch_norm" in func.__name__

        def on_copy(which: int) -> Sequence[Tensor]:
            def replace(x: Tensor) -> Tensor:
                if id(x) in self._copies:
                    return self._copies[id(x)][1][which]
                return x.clone() if writes else x

            other_args, other_kwargs = tree_map_only(Tensor, replace, (args, kwargs))
            return _listed(func(*other_args, **other_kwargs))

        with contextlib.suppress(RuntimeError, IndexError), without_subclasses():
            return [on_copy(0), on_copy(1)]
        return []

    def _keep(self, x: object, copies: list[Tensor]) -> None:
        if not isinstance(x, Tensor) or any(copy.shape != x.shape for copy in copies):
            return
        # Views of a tensor that has no copies are the user's own memory, which no write may reach.
        with without_subclasses():
            if has_storage(x) and storage_id(copies[0]) == storage_id(x):
                copies = [copy.clone() for copy in copies]
        self._copies[id(x)] = (x, copies)


def _with_another_sample(x: Tensor, sample: int) -> Tensor:
    copy = x.detach().clone()
    copy[sample] = 0.57 * irregular_like(x[0])
    return copy


def _listed(result: Any) -> Sequence[Tensor]:
    if isinstance(result, tuple | list):
        return result
    return [result]

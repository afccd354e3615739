"""Finds along which axis of a result the samples lie, from one call of the function.

Each operation of the call is repeated on copies in which one sample has been changed. The function
itself runs once, so an equation with a memory does not notice.
"""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._compat.torch_private import LightDispatchMode, schema, tree_map_only, without_subclasses


class _Shadows(LightDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.of: dict[int, tuple[Tensor, list[Tensor]]] = {}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs, shadows = kwargs or {}, []
        writes = schema(func).is_mutable or "batch_norm" in func.__name__

        def shadow(x: Tensor, which: int) -> Tensor:
            return self.of[id(x)][1][which] if id(x) in self.of else x.clone() if writes else x

        # What fails here, or draws random numbers, is left without a shadow.
        if (
            torch.Tag.nondeterministic_seeded not in func.tags
            and "scalar_dense" not in func.__name__
        ):
            with contextlib.suppress(RuntimeError, IndexError), without_subclasses():
                for which in 0, 1:
                    given = tree_map_only(
                        Tensor, functools.partial(shadow, which=which), (args, kwargs)
                    )
                    shadows.append(_listed(func(*given[0], **given[1])))
        result = func(*args, **kwargs)
        for x, *own in zip(_listed(result), *shadows, strict=False):
            if len(own) == 2 and isinstance(x, Tensor) and own[0].shape == own[1].shape == x.shape:
                same = func.__name__.startswith("lift_fresh")
                self.of[id(x)] = x, [y.clone() for y in own] if same else own
        return result


def _listed(result: Any) -> Sequence[Any]:
    return result if isinstance(result, tuple | list) else [result]


def sample_axes(
    function: Callable[..., Any], parts: Sequence[Tensor]
) -> tuple[Any, list[set[int]]]:
    """`function(*parts)`, and for each result the axes whose entry `i` follows sample `i` alone."""
    mode, batch = _Shadows(), len(parts[0])
    for x in parts:
        other = 0.57 * torch.arange(1, x[0].numel() + 1, dtype=x.dtype, device=x.device).cos()
        copies = [x.detach().clone(), x.detach().clone()]
        copies[0][0] = copies[1][-1] = other.view(x.shape[1:])
        mode.of[id(x)] = x, copies
    with mode:
        results = function(*parts)

    def axes(x: Any) -> set[int]:
        if id(x) not in mode.of:
            return set()
        found = {axis for axis, length in enumerate(x.shape) if length == batch}
        changes = [copy != x for copy in mode.of[id(x)][1]]
        for sample, changed in zip((0, -1), changes, strict=True):
            found = {i for i in found if 0 < changed.select(i, sample).sum() == changed.sum()}
        return found

    return results, [*map(axes, _listed(results))]

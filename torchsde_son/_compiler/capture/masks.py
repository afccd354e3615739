"""Gives a fixed shape to selections by a mask that changes, as in `q[mask] = f(R[mask])`.

The selection keeps all the rows, `f` runs on them all, and the assignment becomes a `where`. That
is exact if `f` treats each row by itself and never asks how many there are. Anything else is
refused. The rows that were not selected may hold NaN, so no gradient is let through them.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._compat.torch_private import without_modes
from .guards import GuardingWriter
from .operators import FILLS, OURS, READS, Operator, by_name, describe
from .tape import Arguments, Function, Keywords, Refusal, tensors_in
from .writer import Level

_ASSIGNMENTS = {"index_put", "_index_put_impl"}
_RESHAPES = {"view", "_unsafe_view", "reshape", "expand"}
_COPIES = {"clone", "detach", "alias", "_to_copy", "contiguous", "fill", "zero"}
_ELEMENTWISE = {"copy", "where", "masked_fill"}  # besides those that torch tags so
_AXES = ("dim", "dims", "dim0", "dim1", "dim2")
_ADD_AN_AXIS = {"unsqueeze", "stack"}
# They act along the axes that they are given, and on each row alike.
_ALONG_AXES = {
    *("select", "slice", "unsqueeze", "squeeze", "transpose", "diagonal", "unbind", "split"),
    *("split_with_sizes", "stack", "cat", "sum", "mean", "prod", "amax", "amin", "max", "min"),
    *("argmax", "argmin", "any", "all", "linalg_vector_norm", "linalg_cross", "_softmax", "flip"),
    *("cumsum", "roll"),
}

CHANGING_LENGTH = (
    "it uses the length or the order of a selection by a mask, which changes from step to step. "
    "Keep every row, and choose with `torch.where`."
)


class Selections:
    """Runs the operations that make a selection, read one, or assign through a mask."""

    def __init__(self, writer: GuardingWriter) -> None:
        self._writer = writer
        self._masks: dict[int, Tensor] = {}  # for each selection, `(rows,)`
        self._unfolded: dict[int, Tensor] = {}  # for a mask that repeats each entry of another

    def __contains__(self, x: object) -> bool:
        return id(x) in self._masks

    def concern(self, operator: Operator, args: Arguments) -> bool:
        """Whether an operation must go through `run`."""
        indexes = operator.name == "index" or operator.name in _ASSIGNMENTS
        if indexes and self._mask_among(args) is not None:
            return True
        return any(x in self for arg in args for x in tensors_in(arg))

    def _mask_among(self, args: Arguments) -> Tensor | None:
        """That of an indexing operation, unless its values are built into the tape."""
        writer = self._writer
        indices = args[1]
        masks = [x for x in tensors_in(indices) if x.dtype is torch.bool]
        if not masks:
            return None
        is_inner = any(writer.level(x) == Level.INNER for x in tensors_in(args))
        is_fixed = all(writer.level(mask) == Level.FIXED for mask in masks)
        if is_fixed and (writer.builds_in_indices or not is_inner):
            return None
        if indices[0] is not masks[0] or len(tensors_in(indices)) > 1 or masks[0] in self:
            raise Refusal(
                "it indexes by a mask that changes from step to step, and not by that alone along "
                "the first axes. Use `torch.where`."
            )
        return masks[0]

    def run(
        self, function: Function, operator: Operator, args: Arguments, kwargs: Keywords
    ) -> object:
        if operator.name == "index" or operator.name in _ASSIGNMENTS:
            mask = self._mask_among(args)
            if mask is None or args[0] in self:
                raise Refusal(CHANGING_LENGTH)
            if operator.name == "index":
                return self._select(args[0], mask)
            accumulates = by_name(function, args, kwargs)["accumulate"]
            assigned = self._assigned(args[0], mask, args[2], accumulates)
            return args[0].copy_(assigned) if operator.mutates else assigned

        if operator.name in _RESHAPES:
            return self._reshaped(function, args[0], args[1])

        selected = [x for arg in args for x in tensors_in(arg) if x in self]
        mask = self._masks[id(selected[0])]
        for x in selected[1:]:
            self._require_same(mask, self._masks[id(x)])
        result = self._by_rows(function, operator, args, kwargs, mask)
        for x in tensors_in(result):
            if x.shape[:1] != mask.shape:
                raise Refusal(CHANGING_LENGTH)
            self._masks[id(x)] = mask
        return result

    def pick(self, x: Tensor, mask: Tensor) -> Tensor:
        """`x[mask]` for a mask that marks one entry along its last axis, as a one-hot code does."""
        self._writer.require(mask.sum(-1) == 1, True)
        return _zeroed(x, mask).sum(mask.ndim - 1, dtype=x.dtype).flatten(0, mask.ndim - 2)

    def _select(self, x: Tensor, mask: Tensor) -> Tensor:
        rows = mask.flatten().clone()
        result = _shielded(x.flatten(0, mask.ndim - 1), rows).clone()
        self._masks[id(result)] = rows
        return result

    def _assigned(self, x: Tensor, mask: Tensor, values: Tensor, accumulates: bool) -> Tensor:
        row_shape = x.shape[mask.ndim :]
        if values in self:
            self._require_same(mask.flatten(), self._masks[id(values)])
            if values.ndim != 1 + len(row_shape):
                raise Refusal(CHANGING_LENGTH)
            values = values.expand(-1, *row_shape).reshape(x.shape)
        elif values.ndim > len(row_shape) and len(values) != 1:
            raise Refusal(CHANGING_LENGTH)
        return torch.where(_spread(mask, x), x + values if accumulates else values, x)

    def _require_same(self, mask: Tensor, other: Tensor) -> None:
        if mask.shape != other.shape:
            raise Refusal(CHANGING_LENGTH)
        if mask is not other:
            self._writer.require(mask == other, True)

    def _by_rows(
        self,
        function: Function,
        operator: Operator,
        args: Arguments,
        kwargs: Keywords,
        mask: Tensor,
    ) -> object:
        name = operator.name
        if operator is OURS:
            if len(tensors_in(args)) > 1 or args[0].ndim < 2:
                raise Refusal(CHANGING_LENGTH)
            return self._writer.whole(function, _shielded(args[0], mask), *args[1:])
        if name in READS:
            raise Refusal(CHANGING_LENGTH)
        if name in _COPIES or (name in FILLS and name.endswith("_like")):
            return function(*args, **kwargs)
        if name == "native_layer_norm" and len(args[1]) < args[0].ndim:
            return function(_zeroed(args[0], mask), *args[1:])
        if name in ("mm", "addmm", "mv", "bmm"):
            return function(*self._factors(name, args, mask), **kwargs)
        if name in _ALONG_AXES or name == "permute":
            self._check_axes(name, by_name(function, args, kwargs), tensors_in(args[0]))
            if name not in ("stack", "cat", "linalg_cross") and not operator.views:
                args = [_shielded(args[0], mask), *args[1:]]
            return function(*args, **kwargs)
        if name in _ELEMENTWISE or torch.Tag.pointwise in function.tags:
            return function(*self._broadcast(operator, args, mask), **kwargs)
        raise Refusal(
            f"it applies `{name}` to a selection by a mask, whose length changes from step to "
            "step. Keep every row, and choose with `torch.where`."
        )

    def _reshaped(self, function: Function, x: Tensor, shape: Sequence[int]) -> Tensor:
        """Each row may become several, as when a matrix product folds two axes into one."""
        mask = self._masks[id(x)]
        mask = self._unfolded.get(id(mask), mask)
        with without_modes():
            count = int(mask.sum())  # of the rows that the real call selected
        if count == 1 and len(shape) < x.ndim and tuple(shape) == x.shape[x.ndim - len(shape) :]:
            result = x.view_as(x)  # torch drops the axes of length one from what it assigns
        elif not shape:
            raise Refusal(CHANGING_LENGTH)
        elif -1 in shape[1:] or describe(function).name == "expand":
            result = function(x, [len(x), *shape[1:]])
        else:
            result = function(x, [-1, *shape[1:]])
        pieces, rest = divmod(len(result), len(mask))
        is_dropped = count == 1 and len(shape) < result.ndim
        if rest or not (is_dropped or shape[0] in (-1, count * pieces)):
            raise Refusal(CHANGING_LENGTH)
        self._masks[id(result)] = mask
        if pieces > 1:
            folded = mask[:, None].expand(-1, pieces).flatten()
            self._unfolded[id(folded)] = mask
            self._masks[id(result)] = folded
        return result

    def _factors(self, name: str, args: Arguments, mask: Tensor) -> list[Any]:
        """Those of a matrix product, with zeros in the rows that were not selected."""
        left = 1 if name == "addmm" else 0
        rows = [0, 1] if name == "bmm" else [left]
        if [i for i, x in enumerate(args) if x in self] != rows:
            raise Refusal(CHANGING_LENGTH)
        if name == "bmm":  # no factor is shared among the rows
            return [_shielded(x, mask) for x in args]
        factors = list(args)
        factors[left] = _zeroed(args[left], mask)
        return factors

    def _check_axes(self, name: str, named: Keywords, operands: Sequence[Tensor]) -> None:
        ndim = operands[0].ndim + (name in _ADD_AN_AXIS)
        axes: list[int | None] = []
        for key in _AXES:
            if key in named:
                axes += named[key] if isinstance(named[key], list) else [named[key]]
        if name == "permute":
            axes = axes[1:]
        elif name == "slice" and not named["start"] and (named["end"] or 0) > 2**62:
            return  # it takes the whole axis, or else the result is too short and is refused
        touches_rows = not axes or any(axis is None or axis % ndim == 0 for axis in axes)
        if touches_rows or not all(x in self for x in operands):
            raise Refusal(CHANGING_LENGTH)

    def _broadcast(self, operator: Operator, args: Arguments, mask: Tensor) -> list[Any]:
        """The arguments of an elementwise operator, each with a row for every entry of the mask."""
        ndim = max(x.ndim for x in tensors_in(args))
        broadcast = list(args)
        for i, x in enumerate(args):
            if not isinstance(x, Tensor):
                continue
            is_target = operator.mutates and i == 0
            has_rows = is_target or (x.ndim == ndim and len(x) != 1)
            if (x in self and x.ndim != ndim) or (x not in self and has_rows):
                raise Refusal(CHANGING_LENGTH)
            if is_target:
                continue
            if x in self:
                broadcast[i] = _shielded(x, mask)
            elif x.is_floating_point() and self._writer.needs_gradient(x):
                padded = x.reshape(*[1] * (ndim - x.ndim), *x.shape)
                broadcast[i] = _shielded(padded.expand(len(mask), *padded.shape[1:]), mask)
        return broadcast


def _spread(mask: Tensor, like: Tensor) -> Tensor:
    """A mask of the first axes, made to broadcast."""
    return mask.reshape(*mask.shape, *[1] * (like.ndim - mask.ndim))


def _zeroed(x: Tensor, mask: Tensor) -> Tensor:
    """With zeros for the rows that are left out, which then add no NaN to a weight's gradient."""
    return torch.where(_spread(mask, x), x, x.new_zeros(()))


def _shielded(x: Tensor, mask: Tensor) -> Tensor:
    """`x` itself, but that gradients reach only the rows of the mask."""
    if not x.is_floating_point():
        return x
    return torch.where(_spread(mask, x), x, x.detach())

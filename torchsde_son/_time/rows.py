"""Takes a few rows of a large tensor at every step, with a backward pass that is linear in time.

Autograd gives each `table[index]` a gradient as large as the table. Here all the look-ups of one
backward pass add to a single gradient, which is handed on when the last of them is done.
"""

from typing import Any

import torch
from torch import Tensor

from .._common.modes import unwatched
from .._compat.torch_private import backward_pass_id, bare_apply

Index = tuple[Tensor, ...]


class Rows:
    """`Rows(table)[index]` is `table[index]`, for a tuple of integer tensors."""

    def __init__(self, table: Tensor) -> None:
        self.table = table
        self._sums = _Sums(table.detach())
        self._handle: Tensor | None = None

    def __getitem__(self, index: Index) -> Tensor:
        # A transform or a tracer must see torch's own operator. Most take many steps at once.
        has_gradient = self.table.requires_grad and torch.is_grad_enabled()
        if not has_gradient or not unwatched() or backward_pass_id is None:
            return self.table[index]
        if self._handle is None:
            self._handle = _HandOn.apply(self.table, self._sums)
        return _take(self._handle, self._sums, index)


class _Sums:
    """The table's values, and its gradient so far in each backward pass that is under way."""

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self._gradients: dict[int, Tensor] = {}

    def add(self, index: Index, grad: Tensor) -> None:
        key = _this_pass()
        if key not in self._gradients:
            self._gradients[key] = grad.new_zeros(self.values.shape)
        self._gradients[key].index_put_(index, grad, accumulate=True)

    def pop(self) -> Tensor | None:
        return self._gradients.pop(_this_pass(), None)


def _this_pass() -> int:
    assert backward_pass_id is not None
    return backward_pass_id()


class _HandOn(torch.autograd.Function):
    """Gives a number on which each look-up depends, so that autograd comes here after them all."""

    @staticmethod
    def forward(ctx: Any, table: Tensor, sums: _Sums) -> Tensor:
        ctx.sums = sums
        return table.new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, None]:
        return ctx.sums.pop(), None


class _Take(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, handle: Tensor, sums: _Sums, index: Index) -> Tensor:
        ctx.sums = sums
        ctx.index = index
        return sums.values[index]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[None, None, None]:
        ctx.sums.add(ctx.index, grad)
        return None, None, None


_take = bare_apply(_Take)

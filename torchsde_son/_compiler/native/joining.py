"""Joins the results of kernels to autograd."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._common.graph import gradients_through
from ..._compat.torch_private import bare_apply
from . import gate

Gradients = Sequence[Tensor | None]
Backward = Callable[[Sequence[bool], Sequence[Tensor], Sequence[Tensor]], Gradients | None]
Twin = Callable[..., object]


def needs_gradient(*tensors: Tensor | None) -> bool:
    if torch.is_grad_enabled():
        for x in tensors:
            if x is not None and x.requires_grad:
                return True
    return False


class _Attached(torch.autograd.Function):
    """Its results are computed already. They come in a tuple, where autograd does not look."""

    @staticmethod
    def forward(
        ctx: Any,
        launch: tuple[Sequence[Tensor], Backward, Twin, Sequence[Tensor]],
        *inputs: Tensor | None,
    ) -> tuple[Tensor, ...]:
        results, ctx.launch_backward, ctx.twin, extras = launch
        ctx.save_for_backward(*inputs, *extras)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        needed = ctx.needs_input_grad[1:]
        saved = ctx.saved_tensors
        # A backward pass that is itself differentiated needs the twin.
        if not torch.is_grad_enabled() and gate.is_open():
            found = ctx.launch_backward(needed, saved, grads)
            if found is not None:
                return None, *found
        return None, *gradients_through(ctx.twin, saved[: len(needed)], grads)


_apply = bare_apply(_Attached)


def attach(
    results: Sequence[Tensor],
    inputs: Sequence[Tensor | None],
    backward: Backward,
    twin: Twin,
    extras: Sequence[Tensor] = (),
) -> tuple[Tensor, ...]:
    """Give a kernel's results their gradient.

    Args:
        results: What the kernel wrote.
        inputs: The tensors that they depend on.
        backward: `backward(needed, saved, grads)` launches the backward kernel and returns the
            gradients of the `inputs`. `saved` holds the `inputs` and then the `extras`.
        twin: `twin(*inputs)` is differentiated instead, where `backward` returns None.
        extras: Anything else that `backward` reads.
    """
    return _apply((results, backward, twin, extras), *inputs)

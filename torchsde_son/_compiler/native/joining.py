"""Loads kernels, and joins them to autograd."""

import functools
import importlib
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._common.graph import gradients_through
from ..._compat.torch_private import bare_apply
from . import gate

LARGEST_N = 256


@functools.cache
def load(name: str, dtype: torch.dtype, *fixed: Any) -> gate.Kernel | None:
    """The program `"module.function"` of this package, compiled for these fixed arguments."""
    module, _, function = name.rpartition(".")

    def find() -> Any:
        return getattr(importlib.import_module(f"torchsde_son.{module}"), function)

    return gate.build(find, dtype, *fixed) if dtype in (torch.float32, torch.float64) else None


def sized(function: str, dtype: torch.dtype, n: int, *fixed: Any) -> gate.Kernel | None:
    """The program of this name that suits n. Ask only while the gate is open."""
    name = f"_kernels.programs.{'small' if n <= 3 else 'large'}.{function}"
    return load(name, dtype, n, *fixed) if n <= LARGEST_N else None


def needs_gradient(*tensors: Tensor | None) -> bool:
    if torch.is_grad_enabled():
        for x in tensors:
            if x is not None and x.requires_grad:
                return True
    return False


Backward = Callable[[Sequence[bool], Sequence[Any], Sequence[Tensor]], Sequence[Any] | None]


class _Attached(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: tuple[Any, ...], *inputs: Tensor | None) -> tuple[Tensor, ...]:
        results, ctx.launch, ctx.twin, extras = job
        ctx.save_for_backward(*inputs, *extras)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        needed, saved = ctx.needs_input_grad[1:], ctx.saved_tensors
        # A backward pass that is itself differentiated needs the twin.
        if not torch.is_grad_enabled() and gate.is_open():
            found = ctx.launch(needed, saved, grads)
            if found is not None:
                return None, *found
        return None, *gradients_through(ctx.twin, saved[: len(needed)], grads)


_apply = bare_apply(_Attached)


def attach(
    results: Sequence[Tensor],
    inputs: Sequence[Tensor | None],
    backward: Backward,
    twin: Callable[..., Any],
    extras: Sequence[Tensor] = (),
) -> tuple[Tensor, ...]:
    """Give a kernel's results their gradient.

    `backward(needed, saved, grads)` launches the backward kernel, where `saved` holds the inputs
    and then the `extras`. Where it returns None, `twin(*inputs)` is differentiated instead.
    """
    return _apply((results, backward, twin, extras), *inputs)

"""What the package must know about torch's global modes: transforms, tracers and autocast."""

import contextlib
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._compat.torch_private import building_graph, may_be_differentiated, transformed, watched
from .stage import current

__all__ = ["transformed"]


def traced() -> bool:
    """Whether a graph is being built, so that no branch may depend on a tensor's values."""
    return torch.compiler.is_compiling() or building_graph()


def unwatched() -> bool:
    """Whether torch runs plainly. Only then may kernels launch, and tensors be kept for later."""
    return not (torch.compiler.is_compiling() or watched())


def is_differentiated(x: Tensor) -> bool:
    """Whether any mode of differentiation may ask for a derivative with respect to `x`."""
    return (x.requires_grad and torch.is_grad_enabled()) or transformed()


def is_followed(x: Tensor) -> bool:
    """As `is_differentiated`, but false for a tensor that the transform at work does not know."""
    graded = x.requires_grad and torch.is_grad_enabled()
    return graded or (transformed() and x.is_floating_point() and may_be_differentiated(x))


def has_saved_tensor_hooks() -> bool:
    """Whether what autograd saves goes through hooks, as within a `checkpoint`."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("They are in use."):
            return False
    except RuntimeError:
        return True


def without_saved_tensor_hooks() -> contextlib.AbstractContextManager[Any]:
    """A context for trial steps, which a `checkpoint` around the solve must not count."""
    if not has_saved_tensor_hooks():
        return contextlib.nullcontext()
    return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, Tensor.detach)


def uncompiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a `function` that branches on values from `torch.compile`, without importing Dynamo."""
    return torch.compiler.disable(function) if torch.compiler.is_compiling() else function


def autocast_dtype(device: torch.device) -> torch.dtype | None:
    """The dtype that autocast lowers to on this device, or None where it is off."""
    if device.type != "meta" and torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return None


def full_precision(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """A context that suspends autocast, so that rotations are never multiplied in 16 bits."""
    if autocast_dtype(device) is None:
        return contextlib.nullcontext()
    return torch.autocast(device.type, enabled=False)


class _Largest(torch.autograd.Function):
    """A maximum that also runs over the axes that `vmap` hides."""

    @staticmethod
    def forward(x: Tensor) -> Tensor:
        return x.max() if x.numel() else x.new_zeros(())

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: Any, x: Tensor) -> tuple[Tensor, None]:
        return _Largest.apply(x), None


def largest(x: Tensor) -> float:
    """The largest entry of `x`, on the host: NaN if any is NaN, and 0 if there is none.

    Unlike `x.max().item()` it works under `vmap`, so a loop count or a check may depend on it.
    """
    x = x.detach() if x.requires_grad else x
    return float(_Largest.apply(x.detach()) if transformed() else _Largest.forward(x))


def checks_are_deferred() -> bool:
    """Whether the step in progress must not wait for the device."""
    return current().doubts is not None and not transformed()


def any_or_defer(condition: Tensor) -> bool:
    """Whether any entry is set, for a condition that is rare.

    Where checks are deferred the answer is no, and the condition goes to the step's report. If it
    turns out to hold, the driver takes the steps again.
    """
    doubts = current().doubts
    if doubts is None or transformed():
        return bool(largest(condition))
    doubts.append(condition.any())
    return False

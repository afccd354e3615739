"""Joins the kernels to autograd. Each function returns None where no kernel applies."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.modes import full_precision
from .._geometry import plain
from .._jit import gate as runtime
from .._jit.gate import Kernel, each_matrix

LARGEST_N = 256


class Kernels(NamedTuple):
    """A kernel, the way to its backward pass, and how to read the flags that they raise."""

    forward: Kernel
    load_backward: Callable[[], Kernel | None]
    cost: float  # nanoseconds for one sample, roughly
    rejected: int  # the flags on which the plain twin must take over


@functools.cache
def kernels(function: str, dtype: torch.dtype, n: int, *settings: str | bool) -> Kernels | None:
    """The `settings` are the kind of retraction and the frame, for a function that has them."""
    fixed, rejected = (n, *settings), ~runtime.HALVED
    if "tasp" in settings:  # kernels know it only as far as it equals "split"
        fixed, rejected = (n, "split", *settings[1:]), ~0
    name = f"{'small' if n <= 3 else 'large'}.{function}"
    forward = runtime.load(name, dtype, *fixed) if n <= LARGEST_N else None
    backward = functools.cache(lambda: runtime.load(f"{name}_backward", dtype, *fixed))
    cost = 8 if n <= 3 else 3 * n * n + n**3 / 12
    return None if forward is None else Kernels(forward, backward, cost, rejected)


def backward_kernel(found: Kernels, grad: Tensor) -> Kernel | None:
    """None if the backward pass is itself differentiated or mapped, which needs the plain twin."""
    return None if torch.is_grad_enabled() or not runtime.usable(grad) else found.load_backward()


def plain_gradients(
    function: Callable[..., Tensor], inputs: Sequence[Tensor | None], grad: Tensor
) -> list[Tensor | None]:
    """The gradients of a plain twin, in place of those of its kernel."""
    again = torch.is_grad_enabled()
    with torch.enable_grad(), full_precision(grad.device):
        # Aliases, because one input may depend on another and that route is not ours to count.
        aliases = [x if x is None else x.view_as(x) for x in inputs]
        wanted = [x for x in aliases if x is not None and x.requires_grad]
        found = iter(torch.autograd.grad(function(*aliases), wanted, grad, create_graph=again))
    return [next(found) if x is not None and x.requires_grad else None for x in aliases]


class _Retract(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, Z: Tensor, found: Kernels, kind: str) -> tuple[Tensor, int]:
        ctx.found, ctx.kind = found, kind
        ctx.save_for_backward(Z)
        return each_matrix(found.forward, found.cost, Z)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: None) -> tuple[Tensor | None, ...]:
        if kernel := backward_kernel(ctx.found, grad):
            return each_matrix(kernel, 3 * ctx.found.cost, *ctx.saved_tensors, grad)[0], None, None
        twin = functools.partial(plain.retract, kind=ctx.kind)
        return *plain_gradients(twin, ctx.saved_tensors, grad), None, None


def retract(Z: Tensor, kind: str) -> Tensor | None:
    """The retraction of `Z`, `(..., n, n)`. None also where `Z` is not skew."""
    found = kernels("retract", Z.dtype, Z.shape[-1], kind) if runtime.usable(Z) else None
    if found is None:
        return None
    if runtime.needs_gradient(Z):
        result, flags = _Retract.apply(Z, found, kind)
    else:
        result, flags = each_matrix(found.forward, found.cost, Z)
    return None if flags & found.rejected else result

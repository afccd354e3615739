"""From any matrix at a rotation to the coordinates of its tangent part."""

from typing import Any

import geoopt
import torch
from torch import Tensor

from .._jit import gate as runtime
from .._kernels.fused import Kernels, backward_kernel, kernels, plain_gradients
from .algebra import dimension, vee

# Not geoopt's default Stiefel manifold, whose `proju` is twice the orthogonal projection on SO(n).
project = geoopt.EuclideanStiefel().proju


def plain_coordinates(R: Tensor, U: Tensor) -> Tensor:
    return vee(R.mT @ project(R, U))


def coordinates(R: Tensor, U: Tensor) -> Tensor:
    """The `z` for which `R hat(z)` is nearest to `U`, for `R`, `(batch, n, n)`.

    The kernel takes `vee(R^T U)`, which is the same on the group. So its gradient in `R` differs
    from the plain one only in directions that leave the group.
    """
    if torch.compiler.is_compiling() or U.shape != R.shape or not runtime.usable(R, U):
        return plain_coordinates(R, U)
    if (found := kernels("tangent", R.dtype, R.shape[-1])) is None:
        return plain_coordinates(R, U)
    return _Tangent.apply(R, U, found) if runtime.needs_gradient(R, U) else _launch(R, U, found)


def _launch(R: Tensor, U: Tensor, found: Kernels) -> Tensor:
    z = R.new_empty(len(R), dimension(R.shape[-1]))
    runtime.each_sample(found.forward, found.cost / 4, len(R), R, U, z)
    return z


class _Tangent(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, R: Tensor, U: Tensor, found: Kernels) -> Tensor:
        ctx.found = found
        ctx.save_for_backward(R, U)
        return _launch(R, U, found)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        R, U = ctx.saved_tensors
        if kernel := backward_kernel(ctx.found, grad):
            grads = R.new_empty(R.shape), R.new_empty(R.shape)
            runtime.each_sample(kernel, ctx.found.cost / 2, len(R), R, U, grad, *grads)
            return *grads, None
        return *plain_gradients(plain_coordinates, (R, U), grad), None

"""Turns rotations by increments, through a kernel where one applies and plain torch elsewhere.

An increment is given as `a h + b dW`, so that a kernel can form it on the way.
"""

from typing import Any

import torch
from torch import Tensor

from . import fused_turn, plain
from .algebra import dimension
from .fused_turn import Slots


def turn(
    R: Tensor,
    a: Tensor | None,
    h: float | Tensor,
    b: Tensor | None,
    dW: Tensor | None,
    kind: str,
    world: bool,
    slots: Slots | None = None,
) -> tuple[Tensor, bool | Tensor]:
    """`R retraction(hat(a h + b dW))`, or the product the other way round in the `world` frame.

    `R` is `(batch, n, n)` and the coordinates broadcast to `(batch, dim)`. With `slots` they have
    a leading axis of steps, taken in order, and the states that the slots keep are returned.

    The second result says whether any increment was halved. The plain path leaves it on the device.
    """
    compiling = torch.compiler.is_compiling()
    if not isinstance(h, float):
        a, h = None if a is None else a * h, 1.0
    if not compiling and (result := fused_turn.turn(R, a, h, b, dW, kind, world, slots)):
        return result
    z, shape = plain.coordinates(a, h, b, dW), (len(R), dimension(R.shape[-1]))
    if slots is not None:
        path, halved = plain.scan(R, z.expand(len(slots.of_step), *shape), kind, world)
        return path[slots.kept], halved
    if compiling and (R.shape[-1] > 3 or kind == "tasp"):
        return _opaque_turn(R, z.expand(shape), kind, world)
    return plain.turn(R, z.expand(shape), kind, world)


# Beyond n = 3 the number of products depends on the data, which a graph cannot express. To
# `torch.compile`, a turn is then one operation that runs the eager code.


@torch.library.custom_op("torchsde_son::turn", mutates_args=())
def _opaque_turn(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, Tensor]:
    turned, halved = turn(R.detach(), z.detach(), 1.0, None, None, kind, world)
    return turned.contiguous(), torch.as_tensor(halved, device=R.device)


@_opaque_turn.register_fake
def _(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, Tensor]:
    return R.new_empty(R.shape), R.new_empty((), dtype=torch.bool)


@torch.library.custom_op("torchsde_son::turn_backward", mutates_args=())
def _opaque_backward(
    R: Tensor, z: Tensor, kind: str, world: bool, grad: Tensor
) -> tuple[Tensor, Tensor]:
    if grads := fused_turn.gradients(R, z, kind, world, grad):
        return grads
    pull_back = torch.func.vjp(lambda R, z: plain.turn(R, z, kind, world)[0], R, z)[1]
    grad_R, grad_z = pull_back(grad)
    return grad_R.contiguous(), grad_z.contiguous()


@_opaque_backward.register_fake
def _(R: Tensor, z: Tensor, kind: str, world: bool, grad: Tensor) -> tuple[Tensor, Tensor]:
    return R.new_empty(R.shape), z.new_empty(z.shape)


def _save(ctx: Any, inputs: tuple[Tensor, Tensor, str, bool], output: Any) -> None:
    ctx.save_for_backward(*inputs[:2])
    ctx.fixed = inputs[2:]


def _backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
    return *_opaque_backward(*ctx.saved_tensors, *ctx.fixed, grad), None, None


_opaque_turn.register_autograd(_backward, setup_context=_save)

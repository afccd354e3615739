"""Turns rotations by increments, through a kernel where one applies and plain torch elsewhere.

An increment is given as `a h + b dW`, so that a kernel can form it on the way.
"""

from typing import Any

import torch
from torch import Tensor

from .._common.modes import transformed
from .._kernels import turn as fused_turn
from .._kernels.turn import Slots
from . import plain
from .algebra import dimension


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
    if compiling and (R.shape[-1] > 3 or kind == "tasp" or (R.is_cpu and not transformed())):
        return _OpaqueTurn.apply(R, z.expand(shape), kind, world)
    return plain.turn(R, z.expand(shape), kind, world)


# To `torch.compile`, a turn is one operation that runs the eager code. Beyond n = 3 the number of
# products depends on the data, which a graph cannot express. On a CPU the kernel also beats
# generated code. `torch.library.custom_op` would cost more for each call than the kernel does.

_LIBRARY = torch.library.Library("torchsde_son", "FRAGMENT")
_LIBRARY.define("turn(Tensor R, Tensor z, str kind, bool world) -> (Tensor, Tensor)")
_LIBRARY.define(
    "turn_backward(Tensor R, Tensor z, str kind, bool world, Tensor grad) -> (Tensor, Tensor)"
)


@torch.library.impl(_LIBRARY, "turn", "CompositeExplicitAutograd")
def _(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, Tensor]:
    turned, halved = turn(R, z, 1.0, None, None, kind, world)
    return turned.contiguous(), torch.as_tensor(halved, device=R.device)


@torch.library.register_fake("torchsde_son::turn", lib=_LIBRARY)
def _(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, Tensor]:
    return R.new_empty(R.shape), R.new_empty((), dtype=torch.bool)


@torch.library.impl(_LIBRARY, "turn_backward", "CompositeExplicitAutograd")
def _(R: Tensor, z: Tensor, kind: str, world: bool, grad: Tensor) -> tuple[Tensor, Tensor]:
    if grads := fused_turn.gradients(R, z, kind, world, grad):
        return grads
    pull_back = torch.func.vjp(lambda R, z: plain.turn(R, z, kind, world)[0], R, z)[1]
    grad_R, grad_z = pull_back(grad)
    return grad_R.contiguous(), grad_z.contiguous()


@torch.library.register_fake("torchsde_son::turn_backward", lib=_LIBRARY)
def _(R: Tensor, z: Tensor, kind: str, world: bool, grad: Tensor) -> tuple[Tensor, Tensor]:
    return R.new_empty(R.shape), z.new_empty(z.shape)


class _OpaqueTurn(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, Tensor]:
        ctx.save_for_backward(R, z)
        ctx.kind, ctx.world = kind, world
        return torch.ops.torchsde_son.turn(R, z, kind, world)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: Tensor) -> tuple[Tensor | None, ...]:
        R, z = ctx.saved_tensors
        return *torch.ops.torchsde_son.turn_backward(R, z, ctx.kind, ctx.world, grad), None, None

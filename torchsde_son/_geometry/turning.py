"""Turns rotations by increments, through a kernel where one applies and plain torch elsewhere.

An increment is given as `a h + b dW`, so that a kernel can form it on the way.
"""

import functools
import math

import torch
from torch import Tensor

from .._common.modes import traced, transformed
from .._common.recording import recorder
from .._compiler.native.signature import Slots
from .._kernels import turn as kernel
from . import opaque, plain
from .algebra import dimension

Turned = tuple[Tensor, Tensor | None, bool | Tensor]


def turn(
    R: Tensor,
    x: Tensor | None,
    a: Tensor | None,
    h: float | Tensor,
    b: Tensor | None,
    dW: Tensor | None,
    kind: str,
    world: bool,
    slots: Slots | None = None,
) -> Turned:
    """`R retraction(hat(z))` for `z = a h + b dW`, or the product reversed in the `world` frame.

    `R` is `(batch, n, p)` or `(batch, k, n, p)`, and `z` broadcasts to `(batch, size)`. Its last
    entries are added to the vector `x`, if there is one. With `slots`, `z` has a leading axis of
    steps, taken in order, and the states that the slots keep are returned.

    The third result says whether any increment was split. The plain path leaves it on the device,
    as a tensor in which some entry is not zero.
    """
    recording = recorder()
    if recording:
        return recording.sealed(_recorded_turn, R, x, a, h, b, dW, kind, world)
    if type(h) is not float:  # a kernel takes `h` as one number
        if a is not None:
            a = a * h
        h = 1.0
    if slots is not None and x is not None:  # a kernel moves no vector over a run of steps
        rotational, linear = _split(plain.coordinates(a, h, b, dW), R, x, slots)
        path, _, halved = turn(R, None, None, 1.0, None, rotational, kind, world, slots)
        return path, x + slots.pick(linear.cumsum(0)), halved
    turned = kernel.turn(plain_turn, R, x, a, h, b, dW, kind, world, slots)
    if turned is None:
        return plain_turn(R, x, a, h, b, dW, kind, world, slots)
    return turned


def _recorded_turn(
    R: Tensor,
    x: Tensor | None,
    a: Tensor | None,
    h: float | Tensor,
    b: Tensor | None,
    dW: Tensor | None,
    kind: str,
    world: bool,
) -> Turned:
    """`turn` as a recorder sees it: arithmetic on the coordinates, and one `turn_by`."""
    recording = recorder()
    if not recording:
        turned, moved, halved = turn(R, x, a, h, b, dW, kind, world)
        return turned, moved, halved is True
    rotational, linear = _split(plain.coordinates(a, h, b, dW), R, x)
    turned, halved = recording.whole(turn_by, R, rotational, kind, world)
    if x is not None:
        x = x + linear
    return turned, x, halved


def turn_by(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, bool]:
    """`R` turned by the coordinates `z`, and whether a kernel split any increment."""
    turned, _, halved = turn(R, None, None, 1.0, None, z, kind, world)
    return turned, halved is True


def plain_turn(
    R: Tensor,
    x: Tensor | None,
    a: Tensor | None,
    h: float,
    b: Tensor | None,
    dW: Tensor | None,
    kind: str,
    world: bool,
    slots: Slots | None,
) -> Turned:
    """`turn` in plain torch."""
    n, columns = R.shape[-2:]
    rotational, linear = _split(plain.coordinates(a, h, b, dW), R, x, slots)
    if x is not None:
        x = x + linear
    z = rotational.unflatten(-1, (*R.shape[1:-2], dimension(n)))
    if slots is not None:
        path, halved = plain.scan(R, z, kind, world)
        return slots.pick(path), None, halved

    # On a CPU the kernel beats the code that `torch.compile` generates.
    kernel_is_faster = torch.compiler.is_compiling() and R.is_cpu and not transformed()
    looks_at_values = n > 3 or columns < n or kind == "tasp"
    if kernel_is_faster or (looks_at_values and traced()):
        turned = opaque.call(_opaque_name(kind, world), R, rotational)
        if kind == "split":
            return turned, x, plain.surely_split(z)
        return turned, x, False
    turned, halved = plain.turn(R, z, kind, world)
    return turned, x, halved


def _split(
    z: Tensor, R: Tensor, x: Tensor | None, slots: Slots | None = None
) -> tuple[Tensor, Tensor]:
    """Broadcast coordinates in full, and part those of the rotations from those of the vector."""
    rotational = math.prod(R.shape[1:-2]) * dimension(R.shape[-2])
    size = rotational
    if x is not None:
        size = size + x.shape[-1]
    shape = [len(R), size]
    if slots is not None:
        shape = [slots.steps, *shape]
    z = z.expand(shape)
    if x is None:
        return z, z[..., :0]
    return z[..., :rotational], z[..., rotational:]


def _opaque_name(kind: str, world: bool) -> str:
    return f"turn {kind} {world}"


def _define_opaque(kind: str, world: bool) -> None:
    def turned(R: Tensor, z: Tensor) -> Tensor:
        return turn_by(R, z, kind, world)[0]

    gradients = functools.partial(kernel.gradients, kind, world)
    opaque.define(_opaque_name(kind, world), turned, gradients)


for _kind in "split", "tasp", "exp", "cayley":
    _define_opaque(_kind, world=False)
    _define_opaque(_kind, world=True)

"""Turns rotations by increments, through a kernel where one applies and plain torch elsewhere.

An increment is given as `a h + b dW`, so that a kernel can form it on the way.
"""

import functools
import itertools
from typing import Any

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

    The third result says whether any increment was split. The plain path leaves it on the device.
    """
    if recording := recorder():
        return recording.sealed(_recorded_turn, R, x, a, h, b, dW, kind, world)
    if type(h) is not float:
        a, h = None if a is None else a * h, 1.0
    if slots is not None and x is not None:
        z = plain.coordinates(a, h, b, dW).expand(slots.steps, len(R), _size(R, x))
        path, _, halved = turn(R, None, None, 1.0, None, z[..., : _size(R)], kind, world, slots)
        return path, x + slots.pick(z[..., _size(R) :].cumsum(0)), halved
    arguments = R, x, a, h, b, dW, kind, world, slots
    return kernel.turn(plain_turn, *arguments) or plain_turn(*arguments)


def _recorded_turn(
    R: Tensor, x: Any, a: Any, h: Any, b: Any, dW: Any, kind: str, world: bool
) -> Turned:
    if not (recording := recorder()):
        turned, moved, halved = turn(R, x, a, h, b, dW, kind, world)
        return turned, moved, halved is True
    z = plain.coordinates(a, h, b, dW).expand(len(R), _size(R, x))
    turned, halved = recording.whole(turn_by, R, z[:, : _size(R)], kind, world)
    return turned, None if x is None else x + z[:, _size(R) :], halved


def turn_by(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, bool]:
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
    steps, n = () if slots is None else (slots.steps,), R.shape[-2]
    z = plain.coordinates(a, h, b, dW).expand(*steps, len(R), _size(R, x))
    if x is not None:
        z, x = z[:, : _size(R)], x + z[:, _size(R) :]
    each = z.unflatten(-1, (*R.shape[1:-2], dimension(n)))
    if slots is not None:
        path, halved = plain.scan(R, each, kind, world)
        return slots.pick(path), None, halved
    # On a CPU the kernel also beats the code that `torch.compile` generates.
    faster = torch.compiler.is_compiling() and R.is_cpu and not transformed()
    if faster or (traced() and (n > 3 or kind == "tasp" or R.shape[-1] < n)):
        split = kind == "split" and plain.surely_split(each)
        return opaque.call(f"turn {kind} {world}", R, z), x, split
    turned, halved = plain.turn(R, each, kind, world)
    return turned, x, halved


def _size(R: Tensor, x: Tensor | None = None) -> int:
    """The number of coordinates."""
    count = R.shape[1] if R.ndim == 4 else 1
    return count * dimension(R.shape[-2]) + (0 if x is None else x.shape[-1])


def _define(kind: str, world: bool) -> None:
    opaque.define(
        f"turn {kind} {world}",
        lambda R, z: turn(R, None, None, 1.0, None, z, kind, world)[0],
        functools.partial(kernel.gradients, kind, world),
    )


for _settings in itertools.product(("split", "tasp", "exp", "cayley"), (False, True)):
    _define(*_settings)

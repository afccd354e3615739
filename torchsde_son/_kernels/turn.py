"""The kernel that forms an increment, retracts it and multiplies.

A single step costs less in the kernel than in these few lines of Python, so they are kept flat.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._compiler.native import gate
from .._compiler.native.flags import HALVED, UNFIT
from .._compiler.native.joining import LARGEST_N, attach, load, needs_gradient, sized
from .._compiler.native.signature import Slots

_loaded: dict[tuple[Any, ...], gate.Kernel] = {}


def _kernel(name: str, program: tuple[Any, ...]) -> gate.Kernel | None:
    """The programs know "tasp" only as far as it equals "split"."""
    dtype, R, kind, world, x, run = program
    if not gate.is_open() or len(R) not in (3, 4):
        return None
    fixed = "split" if kind == "tasp" else kind, world, tuple(R[1:-2]), x[-1] if x else 0, run
    if R[-1] == R[-2]:
        kernel = sized(name, dtype, R[-1], *fixed)
    else:
        kernel = (
            load(f"_kernels.programs.frames.{name}", dtype, R[-2], *fixed, R[-1])
            if world and R[-2] <= 4 * LARGEST_N
            else None
        )
    if kernel and name == "turn":
        if len(_loaded) > 256:
            _loaded.clear()
        _loaded[program] = kernel
    return kernel


def turn(
    twin: Callable[..., Sequence[Any]],
    R: Tensor,
    x: Tensor | None,
    a: Tensor | None,
    h: float,
    b: Tensor | None,
    dW: Tensor | None,
    kind: str,
    world: bool,
    slots: Slots | None,
) -> tuple[Tensor, Tensor | None, bool] | None:
    """As the twin, which takes the other arguments. A run of steps takes no `x`."""
    if torch.compiler.is_compiling() or not gate.enabled:
        return None
    program = R.dtype, R.shape, kind, world, None if x is None else x.shape, slots is not None
    if (kernel := _loaded.get(program) or _kernel("turn", program)) is None:
        return None
    differentiated = torch.is_grad_enabled() and needs_gradient(R, x, a, b, dW)
    if slots is None:
        results = kernel(R, a, b, dW, h) if x is None else kernel(R, a, b, dW, h, x)
    else:
        kept = Slots(np.arange(slots.steps), slots.steps) if differentiated else slots
        results = kernel(R, a, b, dW, h, kept)
    if results is None or ((flags := results.pop()) and flags & _rejected(kind)):
        return None
    if differentiated:
        backward = functools.partial(_backward, program, h, slots)

        def plain(R: Tensor, x: Any, a: Any, b: Any, dW: Any) -> Sequence[Any]:
            return twin(R, x, a, h, b, dW, kind, world, slots)

        if slots is None:
            results = attach(results, (R, x, a, b, dW), backward, plain)  # type: ignore[assignment]
        else:
            results = [
                *attach([slots.pick(results[0])], (R, x, a, b, dW), backward, plain, results)
            ]
    return results[0], None if x is None else results[1], flags == HALVED


def gradients(kind: str, world: bool, R: Tensor, z: Tensor, grad: Tensor) -> list[Tensor] | None:
    """The gradients of one turn by `z`, outside autograd."""
    program = R.dtype, R.shape, kind, world, None, False
    kernel = _kernel("turn_backward", program)
    found = kernel(R, z, None, None, 1.0, grad, True, False, False) if kernel else None
    return found[:2] if found and not found[-1] & _rejected(kind) else None


def _rejected(kind: str) -> int:
    return UNFIT | HALVED if kind == "tasp" else UNFIT


def _backward(
    program: tuple[Any, ...],
    h: float,
    slots: Slots | None,
    needed: Sequence[bool],
    saved: Sequence[Any],
    grads: Sequence[Tensor],
) -> tuple[Any, ...] | None:
    R, x, a, b, dW, *path = saved
    kernel, run = _kernel("turn_backward", program), (slots, *path) if path else ()
    found = kernel(R, a, b, dW, h, *run, *grads, *needed[2:]) if kernel else None
    if not found or found[-1] & UNFIT:
        return None
    # Autograd sums the gradients over the axes along which the coordinates were broadcast.
    return (found[0], None if x is None else grads[1], *found[1:4])

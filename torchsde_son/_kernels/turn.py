"""The kernels that form an increment, retract it and multiply.

A single step costs less in the kernel than in these few lines of Python, so they call little.
"""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .._compiler.native import gate
from .._compiler.native.flags import HALVED, UNFIT
from .._compiler.native.joining import Gradients, attach, needs_gradient
from .._compiler.native.loading import compile_kernel, loader
from .._compiler.native.signature import Slots
from .._compiler.native.table import LONGEST_FIXED
from .sizes import LARGEST_FRAME, LARGEST_SMALL, LARGEST_SQUARE
from .turning import Turning

# The dtype and the shape of the state, the kind, `world`, `vector_dim`, and whether it is a run.
_Call = tuple[torch.dtype, torch.Size, str, bool, int, bool]

_MOST_CALLS = 64
_kernel_of_call: dict[tuple[_Call, bool], gate.Kernel] = {}  # spares a step making a `Turning`


@loader
def _load(dtype: torch.dtype, turning: Turning, backward: bool) -> gate.Kernel | None:
    if turning.columns != turning.n:
        if not turning.world or turning.n > LARGEST_FRAME:
            return None
        from .programs.frames import turn, turn_backward
    elif turning.n <= LARGEST_SMALL:
        from .programs.small import turn, turn_backward
    elif turning.n <= LARGEST_SQUARE:
        from .programs.large import turn, turn_backward
    else:
        return None
    if backward:
        return compile_kernel(turn_backward, dtype, turning)
    return compile_kernel(turn, dtype, turning)


def _kernel(call: _Call, backward: bool) -> gate.Kernel | None:
    kernel = _kernel_of_call.get((call, backward))
    if kernel is not None:
        return kernel
    dtype, shape, kind, world, vector_dim, is_run = call
    if not gate.is_open() or len(shape) not in (3, 4):
        return None
    if kind == "tasp":
        kind = "split"  # the two are equal until an increment is halved, which `_rejected` catches
    axes: tuple[int | str, ...] = tuple(shape[1:-2])
    if axes and shape[1] > LONGEST_FIXED:
        axes = ("rotations",)  # one kernel serves all such numbers
    turning = Turning(shape[-2], shape[-1], kind, world, axes, vector_dim, is_run)
    kernel = _load(dtype, turning, backward)
    if kernel is not None:
        if len(_kernel_of_call) >= _MOST_CALLS:
            _kernel_of_call.clear()
        _kernel_of_call[call, backward] = kernel
    return kernel


def _rejected(kind: str) -> int:
    """The flags that make a kernel's result unusable."""
    if kind == "tasp":
        return UNFIT | HALVED
    return UNFIT


def turn(
    twin: Callable[..., object],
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
    """The turned `R`, the moved `x`, and whether any increment was split.

    `twin` takes the other arguments and defines the result: see `_geometry.turning`. A run of
    steps, which `slots` asks for, takes no `x`.
    """
    if torch.compiler.is_compiling() or not gate.enabled:
        return None
    vector_dim = 0
    if x is not None:
        vector_dim = x.shape[-1]
    call = (R.dtype, R.shape, kind, world, vector_dim, slots is not None)
    kernel = _kernel(call, False)
    if kernel is None:
        return None

    differentiated = torch.is_grad_enabled() and needs_gradient(R, x, a, b, dW)
    if slots is not None and differentiated:  # the backward pass reads every state
        launched = kernel(R, a, b, dW, h, Slots(np.arange(slots.steps), slots.steps))
    elif slots is not None:
        launched = kernel(R, a, b, dW, h, slots)
    elif x is not None:
        launched = kernel(R, a, b, dW, h, x)
    else:
        launched = kernel(R, a, b, dW, h)
    if launched is None:
        return None
    results: Sequence[Tensor]
    results, flags = launched
    if flags and flags & _rejected(kind):
        return None

    if differentiated:
        inputs = (R, x, _kept(a), _kept(b), dW)
        backward = functools.partial(_backward, call, h, slots)
        plain = functools.partial(_call_twin, twin, h, kind, world, slots)
        if slots is None:
            results = attach(results, inputs, backward, plain)
        else:
            results = attach([slots.pick(results[0])], inputs, backward, plain, extras=results)
    if x is None:
        return results[0], None, flags == HALVED
    return results[0], results[1], flags == HALVED


def _kept(coefficient: Tensor | None) -> Tensor | None:
    """One that no operation made may be a buffer, which is overwritten before the backward pass."""
    if coefficient is None or coefficient.grad_fn is not None:
        return coefficient
    return coefficient.clone()


def _call_twin(
    twin: Callable[..., object],
    h: float,
    kind: str,
    world: bool,
    slots: Slots | None,
    *inputs: Tensor | None,
) -> object:
    R, x, a, b, dW = inputs
    return twin(R, x, a, h, b, dW, kind, world, slots)


def _backward(
    call: _Call,
    h: float,
    slots: Slots | None,
    needed: Sequence[bool],
    saved: Sequence[Tensor],
    grads: Sequence[Tensor],
) -> Gradients | None:
    """The gradients of `R`, `x`, `a`, `b` and `dW`.

    Autograd sums them over the axes along which the coordinates were broadcast.
    """
    kernel = _kernel(call, True)
    if kernel is None:
        return None
    R, x, a, b, dW = saved[:5]
    if slots is None:
        launched = kernel(R, a, b, dW, h, *grads, *needed[2:])
    else:
        launched = kernel(R, a, b, dW, h, slots, saved[5], *grads, *needed[2:])
    if launched is None:
        return None
    (grad_R, grad_a, grad_b, grad_dW), flags = launched
    if flags & UNFIT:
        return None
    grad_x = None
    if x is not None:
        grad_x = grads[1]
    return grad_R, grad_x, grad_a, grad_b, grad_dW


def gradients(kind: str, world: bool, R: Tensor, z: Tensor, grad: Tensor) -> list[Tensor] | None:
    """The gradients of `R` and `z` in one turn by the coordinates `z`, outside autograd."""
    kernel = _kernel((R.dtype, R.shape, kind, world, 0, False), True)
    if kernel is None:
        return None
    launched = kernel(R, z, None, None, 1.0, grad, True, False, False)  # as `a h`, with `h = 1`
    if launched is None:
        return None
    outputs, flags = launched
    if flags & _rejected(kind):
        return None
    return outputs[:2]

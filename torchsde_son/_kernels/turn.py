"""The kernel that forms an increment, retracts it and multiplies, joined to autograd.

A single step costs less in the kernel than in these few lines of Python, so they are kept flat.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._geometry import plain
from .._geometry.algebra import dimension
from .._jit import gate as runtime
from .._jit.gate import Kernel
from .fused import Kernels, backward_kernel, kernels, plain_gradients

_FIRST_SLOT = np.zeros(1, dtype=np.int64)
_ZERO_AND_ONE: dict[torch.dtype, np.ndarray] = {
    torch.float32: np.arange(2, dtype="f4"),
    torch.float64: np.arange(2, dtype="f8"),
}


class Slots(NamedTuple):
    """Which states of a run of steps are kept: `kept` lists them, and `of_step` is its inverse."""

    kept: np.ndarray
    of_step: np.ndarray

    @staticmethod
    def keeping(kept: np.ndarray, steps: int) -> "Slots":
        of_step = np.full(steps, -1, dtype=np.int64)
        of_step[kept] = np.arange(len(kept))
        return Slots(kept, of_step)


class _Plan:
    """What the launches for one shape of problem have in common."""

    def __init__(
        self,
        found: Kernels,
        R: Sequence[int],
        dtype: torch.dtype,
        kind: str,
        world: bool,
        steps: int,
    ) -> None:
        self.found, self.kind, self.world = found, kind, world
        self.sizes = max(steps, 1), R[0]
        self.shape = (steps, R[0], dimension(R[-1]))[not steps :]  # of the coordinates
        self.work = max(steps, 1) * R[0] * found.cost
        zero, one = (_ZERO_AND_ONE[dtype][i:].ctypes.data for i in range(2))
        self.zero, self.one = (zero, 0, 0, 0), (one, 0, 0, 0)
        self.first_slot = _FIRST_SLOT.ctypes.data

    def launch(
        self, kernel: Kernel, path: Sequence[int], h: float, a: Any, b: Any, dW: Any, *grads: int
    ) -> int:
        """Pass the arguments that `signatures.Turns` reads."""
        words = (
            *self.sizes,
            *path,
            runtime.bits(h),
            *(self.zero if a is None else (a.data_ptr(), *_strides(a.shape, a.stride()))),
            *(self.one if b is None else (b.data_ptr(), *_strides(b.shape, b.stride()))),
            *(self.zero if dW is None else (dW.data_ptr(), *_strides(dW.shape, dW.stride()))),
            *grads,
        )
        return kernel(runtime.threads(self.work), words)

    def forward(
        self, slots: np.ndarray | None, h: float, R: Tensor, *increment: Any
    ) -> tuple[Tensor, int]:
        if slots is None:
            path, where = torch.empty_like(R), self.first_slot
        else:
            path, where = R.new_empty(slots.max() + 1, *R.shape), slots.ctypes.data
        pointers = R.data_ptr(), path.data_ptr(), where
        return path, self.launch(self.found.forward, pointers, h, *increment)

    def backward(
        self,
        kernel: Kernel,
        slots: Slots | None,
        h: float,
        grad: Tensor,
        needed: Sequence[bool],
        path: Tensor | None,
        R: Tensor,
        *increment: Any,
    ) -> tuple[list[Any], int]:
        """The gradients of `R`, and of those of `a`, `b` and `dW` that are `needed`."""
        R, grad = R.contiguous(), grad.contiguous()
        grad_R, grads, outs = torch.empty_like(R), [], []
        for wanted in needed:
            grads.append(R.new_empty(*self.shape) if wanted else None)
            outs.append(grads[-1].data_ptr() if wanted else 0)  # type: ignore[union-attr]
        if slots is None or path is None:
            pointers = R.data_ptr(), 0, self.first_slot, grad.data_ptr(), grad_R.data_ptr()
        else:
            path, where = path.contiguous(), slots.of_step.ctypes.data
            pointers = R.data_ptr(), path.data_ptr(), where, grad.data_ptr(), grad_R.data_ptr()
        return [grad_R, *grads], self.launch(kernel, pointers, h, *increment, *outs)

    def twin(self, slots: Slots | None, h: float, R: Tensor, a: Any, b: Any, dW: Any) -> Tensor:
        z = plain.coordinates(a, h, b, dW).expand(self.shape)
        if slots is None:
            return plain.turn(R, z, self.kind, self.world)[0]
        return plain.scan(R, z, self.kind, self.world)[0][slots.kept]


@functools.lru_cache(maxsize=256)
def _strides(shape: Sequence[int], strides: Sequence[int]) -> tuple[int, ...]:
    """Over `(steps, batch, dim)`, and zero where broadcast. Autograd sums gradients over those."""
    broadcast = (stride if size > 1 else 0 for size, stride in zip(shape, strides, strict=True))
    return (0,) * (3 - len(shape)) + tuple(broadcast)


@functools.lru_cache(maxsize=256)
def _plan(R: Sequence[int], dtype: torch.dtype, kind: str, world: bool, steps: int) -> _Plan | None:
    """For rotations of shape `R`. With no `steps`, it is a single turn with no axis of steps."""
    found = kernels("turn", dtype, R[-1], kind, world)
    return None if found is None else _Plan(found, R, dtype, kind, world, steps)


class _Turn(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: tuple[_Plan, Slots | None, float], *tensors: Any) -> Any:
        plan, slots, h = ctx.job = job
        if slots is None:
            ctx.save_for_backward(None, *tensors)
            return plan.forward(None, h, *tensors)
        path, flags = plan.forward(np.arange(len(slots.of_step), dtype=np.int64), h, *tensors)
        ctx.save_for_backward(path, *tensors)
        return path[slots.kept], flags

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: None) -> tuple[Tensor | None, ...]:
        (plan, slots, h), saved = ctx.job, ctx.saved_tensors
        if kernel := backward_kernel(plan.found, grad):
            return None, *plan.backward(kernel, slots, h, grad, ctx.needs_input_grad[2:], *saved)[0]
        return None, *plain_gradients(functools.partial(plan.twin, slots, h), saved[1:], grad)


# `Function.apply` first prepares for `torch.func`, which `runtime.usable` has already ruled out.
_apply_turn = super(torch.autograd.Function, _Turn).apply


def turn(
    R: Tensor,
    a: Tensor | None,
    h: float,
    b: Tensor | None,
    dW: Tensor | None,
    kind: str,
    world: bool,
    slots: Slots | None = None,
) -> tuple[Tensor, bool] | None:
    """As `turning.turn`, or None where no kernel applies. All tensors have the dtype of `R`."""
    if not runtime.usable(R, a, b, dW):
        return None
    plan = _plan(R.shape, R.dtype, kind, world, 0 if slots is None else len(slots.of_step))
    if plan is None:
        return None
    R = R.contiguous()
    if runtime.needs_gradient(R, a, b, dW):
        result, flags = _apply_turn((plan, slots, h), R, a, b, dW)
    else:
        result, flags = plan.forward(slots and slots.of_step, h, R, a, b, dW)
    return None if flags & plan.found.rejected else (result, flags == runtime.HALVED)


def gradients(
    R: Tensor, z: Tensor, kind: str, world: bool, grad: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The gradients of one turn by `z`, `(batch, dim)`, outside autograd."""
    plan = _plan(R.shape, R.dtype, kind, world, 0) if runtime.usable(R, z, grad) else None
    if plan is None or (kernel := plan.found.load_backward()) is None:
        return None
    grads, flags = plan.backward(
        kernel, None, 1.0, grad, (True, False, False), None, R, z, None, None
    )
    return None if flags & plan.found.rejected else (grads[0], grads[1])

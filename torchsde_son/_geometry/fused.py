"""Joins the kernels to autograd. Each function returns None where no kernel applies."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._kernels import runtime
from .._kernels.runtime import Kernel, address
from .._modes import full_precision
from . import plain
from .algebra import dimension, identity_like, skew

LARGEST_N = 256

_ONE_SLOT = np.zeros(1, dtype=np.int64)
_CONSTANTS: dict[torch.dtype, np.ndarray] = {
    torch.float32: np.arange(2, dtype="f4"),
    torch.float64: np.arange(2, dtype="f8"),
}


class _Kernels(NamedTuple):
    """What is fixed when a kernel is compiled, and the cost of a sample in nanoseconds."""

    forward: Kernel
    load_backward: Callable[[], Kernel | None]
    cost: float


@functools.cache
def _kernels(function: str, dtype: torch.dtype, n: int, kind: str, *frame: bool) -> _Kernels | None:
    fixed = "split" if kind == "tasp" else kind, *frame
    name = f"{'small' if n <= 3 else 'large'}.{function}"
    forward = runtime.load(name, dtype, n, *fixed) if n <= LARGEST_N else None
    backward = functools.partial(runtime.load, f"{name}_backward", dtype, n, *fixed)
    cost = 8 if n <= 3 else 6 * n * n + n**3 / 8
    return None if forward is None else _Kernels(forward, backward, cost)


def plain_gradients(
    function: Callable[..., Tensor], inputs: Sequence[Tensor | None], grad: Tensor
) -> list[Tensor | None]:
    """The gradients of a plain twin, for a backward pass that is differentiated or mapped."""
    again = torch.is_grad_enabled()
    with torch.enable_grad(), full_precision(grad.device):
        # Aliases, because one input may depend on another and that route is not ours to count.
        aliases = [x if x is None else x.view_as(x) for x in inputs]
        wanted = [x for x in aliases if x is not None and x.requires_grad]
        found = iter(torch.autograd.grad(function(*aliases), wanted, grad, create_graph=again))
    return [next(found) if x is not None and x.requires_grad else None for x in aliases]


def coordinates(a: Tensor | None, h: float | Tensor, b: Tensor | None, dW: Tensor | None) -> Tensor:
    """`a h + b dW`. A missing `a` or `dW` is zero, and a missing `b` is one."""
    noise = dW if b is None or dW is None else b * dW
    if a is None:
        assert noise is not None
        return noise
    return a * h if noise is None else a * h + noise


class Slots(NamedTuple):
    """Which of `steps` states are kept: `kept` lists them, and `of_step` is its inverse."""

    kept: np.ndarray
    of_step: np.ndarray

    @staticmethod
    def keeping(kept: np.ndarray, steps: int) -> "Slots":
        of_step = np.full(steps, -1, dtype=np.int64)
        of_step[kept] = np.arange(len(kept))
        return Slots(kept, of_step)


class _Turns:
    """One launch of `turn`: a single step, or a scan where there are `slots`."""

    __slots__ = ("flags", "h", "kernels", "kind", "slots", "steps", "world")

    def __init__(
        self, kernels: _Kernels, kind: str, world: bool, h: float, slots: Slots | None
    ) -> None:
        self.kernels, self.kind, self.world, self.h, self.slots = kernels, kind, world, h, slots
        self.steps = 1 if slots is None else len(slots.of_step)

    def launch(
        self,
        kernel: Kernel,
        R: Tensor,
        increment: Sequence[Tensor | None],
        path: Iterable[int],
        grads: Iterable[int] = (),
    ) -> None:
        """Pass the arguments that `signatures.Turns` reads."""
        batch = R.shape[0]
        words = [self.steps, batch, R.data_ptr(), *path, runtime.bits(self.h)]
        for x, missing in zip(increment, (0, 1, 0), strict=True):
            if x is None:
                words += (_constant(R.dtype, missing), 0, 0, 0)
            else:
                words += (x.data_ptr(), *_strides(x.shape, x.stride()))
        words += grads
        self.flags = kernel(runtime.threads(self.steps * batch * self.kernels.cost), words)

    def forward(
        self, R: Tensor, increment: Sequence[Tensor | None], slots: np.ndarray | None
    ) -> Tensor:
        path = torch.empty_like(R) if slots is None else R.new_empty(slots.max() + 1, *R.shape)
        self.launch(self.kernels.forward, R, increment, (path.data_ptr(), _address(slots)))
        return path

    def backward(
        self,
        kernel: Kernel,
        path: Tensor | None,
        R: Tensor,
        increment: Sequence[Tensor | None],
        needed: Sequence[bool],
        grad: Tensor,
    ) -> list[Any]:
        """The gradients of `R`, `a`, `b` and `dW`. Autograd sums them over broadcast axes."""
        shape = (self.steps, len(R), dimension(R.shape[-1]))[self.slots is None :]
        R, grad = R.contiguous(), grad.contiguous()
        grad_R, grads = torch.empty_like(R), [R.new_empty(shape) if x else None for x in needed]
        middle = address(path), _address(self.slots and self.slots.of_step), grad.data_ptr()
        self.launch(kernel, R, increment, (*middle, grad_R.data_ptr()), map(address, grads))
        return [grad_R, *grads]

    def twin(self, R: Tensor, a: Tensor | None, b: Tensor | None, dW: Tensor | None) -> Tensor:
        z = coordinates(a, self.h, b, dW).expand(self.steps, len(R), dimension(R.shape[-1]))
        if self.slots is None:
            return plain.turn(R, z[0], self.kind, self.world)[0]
        return plain.scan(R, z, self.kind, self.world)[0][self.slots.kept]


@functools.cache
def _constant(dtype: torch.dtype, value: int) -> int:
    return _CONSTANTS[dtype][value:].ctypes.data


_ONE_SLOT_ADDRESS = _ONE_SLOT.ctypes.data


def _address(slots: np.ndarray | None) -> int:
    return _ONE_SLOT_ADDRESS if slots is None else slots.ctypes.data


@functools.lru_cache(maxsize=1024)
def _strides(shape: Sequence[int], strides: Sequence[int]) -> tuple[int, ...]:
    broadcast = (stride if size > 1 else 0 for size, stride in zip(shape, strides, strict=True))
    return (0,) * (3 - len(shape)) + tuple(broadcast)


class _Turn(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, job: _Turns, R: Tensor, *increment: Tensor | None) -> Tensor:
        ctx.job = job
        if job.slots is None:
            ctx.save_for_backward(None, R, *increment)
            return job.forward(R, increment, None)
        path = job.forward(R, increment, np.arange(job.steps, dtype=np.int64))
        ctx.save_for_backward(path, R, *increment)
        return path if len(job.slots.kept) == job.steps else path[job.slots.kept]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        job, (path, R, *increment) = ctx.job, ctx.saved_tensors
        kernel = job.kernels.load_backward()
        if torch.is_grad_enabled() or not kernel or not runtime.usable(grad):
            return None, *plain_gradients(job.twin, (R, *increment), grad)
        return None, *job.backward(kernel, path, R, increment, ctx.needs_input_grad[2:], grad)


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
    """Turn `R`, `(batch, n, n)`, by `a h + b dW`. Also say whether any increment was halved.

    The coordinates must have the dtype of `R` and broadcast to `(batch, dim)`. With `slots` they
    broadcast to `(steps, batch, dim)`, and the states in those slots are returned.
    """
    if not runtime.usable(R, a, b, dW):
        return None
    kernels = _kernels("turn", R.dtype, R.shape[-1], kind, world)
    if kernels is None:
        return None
    job, R = _Turns(kernels, kind, world, h, slots), R.contiguous()
    if runtime.needs_gradient(R, a, b, dW):
        result = _Turn.apply(job, R, a, b, dW)
    else:
        result = job.forward(R, (a, b, dW), slots and slots.of_step)
    return None if _rejected(kind, job.flags) else (result, bool(job.flags & runtime.HALVED))


def turn_gradients(
    R: Tensor, z: Tensor, kind: str, world: bool, grad: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The gradients of one turn by `z`, `(batch, dim)`, outside autograd."""
    kernels = _kernels("turn", R.dtype, R.shape[-1], kind, world) if runtime.usable(R, z) else None
    if kernels is None or (kernel := kernels.load_backward()) is None:
        return None
    job = _Turns(kernels, kind, world, 1.0, None)
    grads = job.backward(kernel, None, R, (z, None, None), (True, False, False), grad)
    return None if _rejected(kind, job.flags) else (grads[0], grads[1])


def _rejected(kind: str, flags: int) -> bool:
    """Whether the plain twin must take over. Kernels know `tasp` only where it is not split."""
    return bool(flags & ~(0 if kind == "tasp" else runtime.HALVED))


def _map(kernel: Kernel, cost: float, *matrices: Tensor) -> tuple[Tensor, int]:
    matrices = tuple(A.contiguous() for A in matrices)
    out, batch = torch.empty_like(matrices[0]), math.prod(matrices[0].shape[:-2])
    pointers = (A.data_ptr() for A in (*matrices, out))
    return out, kernel(runtime.threads(batch * cost), (batch, *pointers))


class _Retract(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, Z: Tensor, kernels: _Kernels, kind: str) -> tuple[Tensor, int]:
        ctx.kernels, ctx.kind = kernels, kind
        ctx.save_for_backward(Z)
        return _map(kernels.forward, kernels.cost, Z)

    @staticmethod
    def backward(ctx: Any, grad: Tensor, _: None) -> tuple[Tensor | None, ...]:
        kernel = ctx.kernels.load_backward()
        if torch.is_grad_enabled() or not kernel or not runtime.usable(grad):

            def twin(Z: Tensor) -> Tensor:
                return plain.offset(ctx.kind, skew(Z))[0] + identity_like(Z)

            return *plain_gradients(twin, ctx.saved_tensors, grad), None, None
        return _map(kernel, 3 * ctx.kernels.cost, *ctx.saved_tensors, grad)[0], None, None


def retract(Z: Tensor, kind: str) -> Tensor | None:
    """The retraction of `Z`, `(..., n, n)`. None also where `Z` is not skew."""
    if not runtime.usable(Z):
        return None
    kernels = _kernels("retract", Z.dtype, Z.shape[-1], kind)
    if kernels is None:
        return None
    if runtime.needs_gradient(Z):
        result, flags = _Retract.apply(Z, kernels, kind)
    else:
        result, flags = _map(kernels.forward, kernels.cost, Z)
    return None if _rejected(kind, flags) else result

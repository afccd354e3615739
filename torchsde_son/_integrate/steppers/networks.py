"""Takes a whole block of Euler steps of a small `NeuralSDE` in one kernel, networks included."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ..._geometry import plain
from ..._jit import gate as runtime
from ..._jit.gate import Kernel, address
from ..._kernels.design import Design
from ..._kernels.fused import plain_gradients
from ..._kernels.turn import Slots
from ..._noise.sources import Draw
from ..._problem.times import Block
from ..._sde.coordinate import NativeEquation
from ..._sde.space import State
from .eager import Stepper, Task

_MOST_PARAMETERS = 20_000  # beyond this torch's matrix products are faster


class Perceptrons(NamedTuple):
    """Tanh networks, as `weight, bias, weight, ...`. The diffusion is the softplus of its own."""

    drift: list[Tensor]
    diffusion: list[Tensor]
    time_input: bool
    context: Tensor | None  # (batch, context_dim)


class _Launch:
    """One block. Its tensors are `R`, the context, then the parameters."""

    def __init__(self, design: Design, times: Tensor, h: Tensor, dW: Tensor, slots: Slots) -> None:
        self.design, self.times, self.h, self.dW, self.slots = design, times, h, dW, slots

    def _run(self, kernel: Kernel, tensors: Sequence[Any], *path: int, tail: Any = ()) -> None:
        R, context, *parameters = tensors = [x if x is None else x.contiguous() for x in tensors]
        words = [len(self.h), len(R), R.data_ptr(), *path, self.times.data_ptr(), self.h.data_ptr()]
        words += [self.dW.data_ptr(), *self.dW.stride(), *map(address, (context, *parameters))]
        self.flags = kernel(self.shares, [*words, *tail])

    def forward(self, kernel: Kernel, tensors: Sequence[Any], slots: np.ndarray) -> Tensor:
        R, work = tensors[0], sum(x.numel() for x in tensors[2:]) / 10
        self.shares = runtime.threads(len(self.h) * len(R) * work)
        path = R.new_empty(slots.max() + 1, *R.shape)
        self._run(kernel, tensors, path.data_ptr(), slots.ctypes.data)
        return path

    def backward(self, kernel: Kernel, tensors: Sequence[Any], path: Tensor, grad: Tensor) -> Any:
        R, context, *parameters = tensors
        sizes, path, grad = [x.numel() for x in parameters], path.contiguous(), grad.contiguous()
        grad_R, shares = R.new_empty(R.shape), R.new_empty(self.shares, sum(sizes))
        grad_context = None if context is None else R.new_empty(context.shape)
        pointers = path.data_ptr(), self.slots.of_step.ctypes.data, grad.data_ptr(), address(grad_R)
        self._run(kernel, tensors, *pointers, tail=(address(grad_context), shares.data_ptr()))
        pieces = zip(shares.sum(0).split(sizes), parameters, strict=True)
        return grad_R, grad_context, *(piece.view(x.shape) for piece, x in pieces)

    def twin(self, R: Tensor, context: Tensor | None, *parameters: Tensor) -> Tensor:
        def network(x: Tensor, layers: Sequence[Tensor]) -> Tensor:
            x = functional.linear(x, *layers[:2])
            return network(x.tanh(), layers[2:]) if layers[2:] else x

        path, count = [], 2 * len(self.design.drift_sizes)
        for t, h, dW in zip(self.times, self.h, self.dW, strict=True):
            time = [t.expand(len(R), 1)] * self.design.time_input
            x = torch.cat([R.flatten(1), *time, *([] if context is None else [context])], 1)
            a, b = network(x, parameters[:count]), network(x, parameters[count:])
            R = plain.turn(
                R, a * h + functional.softplus(b, threshold=40) * dW, self.design.kind, world=False
            )[0]
            path.append(R)
        return torch.stack(path)[self.slots.kept]


class _March(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, launch: _Launch, kernel: Kernel, *tensors: Tensor | None) -> Tensor:
        path = launch.forward(kernel, tensors, np.arange(len(launch.h), dtype=np.int64))
        ctx.launch = launch
        ctx.save_for_backward(path, *tensors)
        return path[launch.slots.kept]

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        launch, (path, *tensors) = ctx.launch, ctx.saved_tensors
        kernel = runtime.load("neural.march_backward", grad.dtype, launch.design)
        if torch.is_grad_enabled() or not kernel or not runtime.usable(grad):
            return None, None, *plain_gradients(launch.twin, tensors, grad)
        return None, None, *launch.backward(kernel, tensors, path, grad)


class NetworkStepper(Stepper):
    """Falls back on single steps for any block that the kernel cannot take."""

    longest_block = 128

    def __init__(self, task: Task, equation: NativeEquation) -> None:
        super().__init__(task)
        self._equation = equation

    @staticmethod
    def serves(equation: NativeEquation) -> bool:
        """Whether the equation is one Itô increment of its own small, unaltered perceptrons."""
        sde = equation.sde
        if equation.space.n > 3 or equation.logqp or equation.autocast or sde.sde_type != "ito":
            return False
        if any(equation.methods.get(role) != role for role in ("drift", "diffusion")):
            return False
        nets = sde._perceptrons(equation.batch, equation.dtype)
        if nets is None:
            return False
        parameters = nets.drift + nets.diffusion
        small = sum(x.numel() for x in parameters) <= _MOST_PARAMETERS
        return small and equation.device.type == "cpu" and runtime.usable(nets.context, *parameters)

    def run(self, block: Block, noise: Draw, y: State) -> tuple[State, State | None]:
        equation, dW, dtype = self._equation, noise[0], y.R.dtype
        nets = equation.sde._perceptrons(equation.batch, dtype)
        design = Design(
            equation.space.n,
            self.task.retraction.kind,
            nets.time_input,
            0 if nets.context is None else nets.context.shape[1],
            *(tuple(len(bias) for bias in net[1::2]) for net in (nets.drift, nets.diffusion)),
        )
        kernel = runtime.load("neural.march", dtype, design)
        if kernel is None or dW.requires_grad or not runtime.usable(dW):
            return super().run(block, noise, y)
        times = self.tensor(block.times[:-1], self.task.time_dtype).to(dtype)
        slots = Slots.keeping(np.union1d(block.outputs, [len(block.h) - 1]), len(block.h))
        launch = _Launch(design, times, self.tensor(block.h, dtype), dW, slots)
        tensors = y.R, nets.context, *nets.drift, *nets.diffusion
        if runtime.needs_gradient(*tensors):
            path = _March.apply(launch, kernel, *tensors)
        else:
            path = launch.forward(kernel, tensors, slots.of_step)
        self.task.retraction.note(bool(launch.flags & runtime.HALVED))
        return State(path[-1]), State(path[: len(block.outputs)]) if len(block.outputs) else None

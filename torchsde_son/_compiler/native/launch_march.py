"""Launches the kernels of `march`, which take a run of steps of any graph."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .flags import UNFIT
from .gate import Kernel
from .joining import Gradients, attach, needs_gradient
from .loading import compile_kernel, loader
from .signature import Slots

if TYPE_CHECKING:
    from .routine import Code, Routine


@loader
def _kernel(dtype: torch.dtype, code: "Code", backward: bool) -> Kernel | None:
    from . import march

    if backward:
        return compile_kernel(march.backward, dtype, code)
    return compile_kernel(march.forward, dtype, code)


class March:
    """The kernels of a `Routine`, each compiled when it is first needed."""

    def __init__(self, routine: "Routine", dtype: torch.dtype) -> None:
        self.routine = routine
        self.dtype = dtype

    def __call__(
        self,
        slots: Slots,
        sources: Sequence[Tensor],
        parts: Sequence[Tensor],
        twin: Callable[..., Sequence[Tensor]],
    ) -> tuple[Sequence[Tensor], int] | None:
        """Take `slots.steps` steps.

        Args:
            slots: The states to keep.
            sources: A tensor for each of the routine's sources, as `Source.shape` says.
            parts: The first state, as `(batch, *part.shape)` for each part.
            twin: `twin(*sources, *parts)` gives the same states in plain torch.

        Returns:
            The kept states part by part, and the flags; or None if the kernel cannot serve.
        """
        code, table = self.routine.forward
        kernel = _kernel(self.dtype, code, backward=False)
        if kernel is None:
            return None
        differentiated = needs_gradient(*sources, *parts)
        launched = kernel(table, slots, *sources, *parts, differentiated)
        if launched is None:
            return None
        (*paths, trail), flags = launched
        if flags & UNFIT:
            return None
        if not differentiated:
            return paths, flags

        def backward(
            needed: Sequence[bool], saved: Sequence[Tensor], grads: Sequence[Tensor]
        ) -> Gradients | None:
            return self._backward(slots, saved[: len(self.routine.sources)], saved[-1], grads)

        return attach(paths, [*sources, *parts], backward, twin, [trail]), flags

    def _backward(
        self, slots: Slots, sources: Sequence[Tensor], trail: Tensor, grads: Sequence[Tensor]
    ) -> Gradients | None:
        """The gradients of the sources and then of the parts, given those of the kept states."""
        if self.routine.backward is None:
            return None
        code, table = self.routine.backward
        kernel = _kernel(self.dtype, code, backward=True)
        if kernel is None:
            return None
        launched = kernel(table, slots, *sources, trail, *grads)
        if launched is None:
            return None
        outputs, _ = launched
        if not math.isfinite(sum(float(x.sum()) for x in outputs)):
            return None  # torch has the last word on NaN and infinity
        of_sources: list[Tensor | None] = [None] * len(sources)
        for index, grad in zip(self.routine.active, outputs[len(grads) :], strict=True):
            if self.routine.sources[index].input.shared:
                grad = grad.sum(0)  # over the threads' shares
            of_sources[index] = grad
        return [*of_sources, *outputs[: len(grads)]]

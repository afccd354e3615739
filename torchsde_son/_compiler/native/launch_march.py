"""The kernel that takes a run of steps of any graph."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from . import gate
from .flags import UNFIT
from .joining import attach, load, needs_gradient
from .signature import Slots


class March:
    """The kernels of a `programs.march.Routine`, each compiled when it is first needed."""

    def __init__(self, routine: Any, dtype: torch.dtype) -> None:
        self.routine, self.dtype = routine, dtype

    def _kernels(self, name: str) -> gate.Kernel | None:
        return load(f"_compiler.native.march.{name}", self.dtype, self.routine)

    def __call__(
        self,
        slots: Slots,
        sources: Sequence[Tensor],
        parts: Sequence[Tensor],
        twin: Callable[..., Sequence[Tensor]],
    ) -> tuple[Sequence[Tensor], int] | None:
        """The kept states part by part, and the flags. `twin(*sources, *parts)` gives the same."""
        differentiated, kernel = needs_gradient(*sources, *parts), self._kernels("forward")
        results = kernel(slots, *sources, *parts, differentiated) if kernel else None
        if results is None or results[-1] & UNFIT:
            return None
        *paths, trail, flags = results
        if not differentiated:
            return paths, flags

        def backward(_: Any, saved: Sequence[Tensor], grads: Sequence[Tensor]) -> list[Any] | None:
            kernel, count = self._kernels("backward"), len(self.routine.sources)
            found = kernel(slots, *saved[:count], saved[-1], *grads) if kernel else None
            if found is None:
                return None
            of_sources: list[Any] = [None] * count
            for (i, source), grad in zip(
                self.routine.active.items(), found[len(grads) :], strict=False
            ):
                of_sources[i] = grad.sum(0) if source.input.shared else grad
            return of_sources + found[: len(grads)]

        return attach(paths, [*sources, *parts], backward, twin, [trail]), flags

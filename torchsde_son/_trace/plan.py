"""A recorded step as a kernel that takes many such steps."""

import threading
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._jit.signature import Slots
from .._kernels.march import March
from .tape import Inner, Refusal, Tape, TooHeavy

# Arithmetic for one sample and step, beyond which torch's matrix products are faster. A small
# batch leaves them mostly idle, and so allows more.
_MOST_WORK, _MOST_WORK_OF_A_TILE = 40_000, 150_000
_MOST_PLANS = 64

_plans: dict[Any, "Plan | Refusal"] = {}
_lowering = threading.Lock()


def plan(tape: Tape, restarts: Sequence[bool]) -> "Plan":
    """The tape's first inputs are the parts of the state, and the others are drawn for each step.

    A part that `restarts` is zero again after each state that is kept.
    """
    key: tuple[Inner, Any] = tape.inner, tuple(restarts)
    if (found := _plans.get(key)) is None:
        with _lowering, torch.device("cpu"), torch.inference_mode(False):
            try:
                found = Plan(tape, restarts)
            except Refusal as refusal:
                found = refusal.with_traceback(None)
            if len(_plans) >= _MOST_PLANS:
                del _plans[next(iter(_plans))]
            _plans[key] = found
    if isinstance(found, Refusal):
        raise type(found)(*found.args)
    return found


class Plan:
    def __init__(self, tape: Tape, restarts: Sequence[bool]) -> None:
        from .._jit.language import VECTOR_BYTES  # LLVM loads only when it is first needed
        from .._kernels.programs.march import Part, Routine, Source
        from .lowering import Lowering

        lowered, count = Lowering(tape, len(restarts)), len(restarts)
        self._restarts, self._dtype, self._batch = restarts, lowered.dtype, lowered.samples.batch
        shapes = (view.shape[1:] for view in tape.inner.inputs)
        parts = [*map(Part, lowered.inputs, shapes, lowered.outputs, restarts)]
        sources = [Source(x, timed=True) for x in lowered.inputs[count:]]
        sources.append(Source(lowered.numbers, timed=False))
        self._leaves = [number for number, _ in lowered.samples.inputs]
        for (number, stride), x in lowered.samples.inputs.items():
            sources.append(Source(x, tape.leaves[number][1].timed, x.count // (stride or x.count)))
        # Two registers at a time hide more latency, if there are samples enough to fill them.
        width = VECTOR_BYTES // self._dtype.itemsize
        routine = Routine(
            lowered.graph, parts, sources, width * (2 if self._batch >= 4 * width else 1)
        )
        if routine.work > (_MOST_WORK_OF_A_TILE if self._batch <= 64 else _MOST_WORK):
            raise TooHeavy("its matrix products are large.")
        self._march = March(routine, self._dtype)
        self.width = sum(x.input.count for x in sources if x.timed and not x.input.shared)
        self.shared_width = sum(x.input.count for x in sources if x.timed and x.input.shared)

    def run(
        self,
        tape: Tape,
        clocks: Sequence[Tensor],
        drawn: Sequence[Tensor],
        parts: Sequence[Tensor],
        slots: Slots,
    ) -> tuple[list[Tensor], int] | None:
        """The kept states part by part, and the kernel's flags. None if it cannot take these steps."""
        leaves, sources = tape.run_outer(clocks), self._march.routine.sources
        numbers = torch.tensor([*tape.numbers, 0.0], dtype=self._dtype, device="cpu")
        given = [*drawn, numbers, *(leaves[number] for number in self._leaves)]
        lengths = {"steps": slots.steps, "batch": self._batch}
        given = [
            x.to(self._dtype).reshape([lengths.get(axis, axis) for axis in source.axes()])
            for x, source in zip(given, sources, strict=True)
        ]
        leaves = [x.detach() if i not in self._leaves else None for i, x in enumerate(leaves)]  # type: ignore[misc]

        def twin(*tensors: Tensor) -> list[Tensor]:
            state, known = list(tensors[len(sources) :]), list(leaves)
            for number, x in zip(self._leaves, tensors[len(drawn) + 1 :], strict=False):
                known[number] = x
            timed = [leaf.timed for _, leaf in tape.leaves]
            path = []
            for step in range(slots.steps):
                now = [x[step] if is_timed else x for x, is_timed in zip(known, timed, strict=True)]
                views = tape.inner.inputs[len(state) :]
                noise = [
                    x[step].reshape(view.shape) for x, view in zip(tensors, views, strict=False)
                ]
                state = tape.run_inner(now, [*state, *noise])
                if slots.of_step[step] >= 0:
                    path.append(state)
                    state = [
                        x * (not restarts)
                        for x, restarts in zip(state, self._restarts, strict=True)
                    ]
            return [torch.stack(part).to(self._dtype) for part in zip(*path, strict=True)]

        found = self._march(slots, given, [x.to(self._dtype) for x in parts], twin)
        return found and ([x.to(parts[0].dtype) for x in found[0]], found[1])

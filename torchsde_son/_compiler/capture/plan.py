"""A recorded step as a kernel that takes many such steps."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import to_device
from ..._common.locks import fork_safe_lock
from ..native.launch_march import March
from ..native.signature import Slots
from .outline import Outline
from .recorder import Recorder
from .tape import Refusal, Tape, TooHeavy

# Arithmetic for one sample and step, beyond which torch's matrix products are faster. A small
# batch leaves them mostly idle, and so allows more.
_MOST_WORK, _MOST_WORK_OF_A_TILE = 40_000, 150_000
_MOST_KEPT = 64

# Many outlines may share a plan, since they also differ in floats and in outer operations.
_tapes: dict[Any, tuple[Tape, "Plan"]] = {}
_plans: dict[Any, "Plan | Refusal"] = {}
_lowering = fork_safe_lock()


class Kind(NamedTuple):
    """What is known of a function besides its outline.

    Its first inner inputs are the parts of the state, and the others are drawn for each step. A
    part that `restarts` is zero again after each state that is kept.
    """

    restarts: tuple[bool, ...]
    code: tuple[Any, ...]  # whatever tells it from other functions


class Compiled(NamedTuple):
    """A plan, with the tensors that this solve's equation reads."""

    plan: "Plan"
    tape: Tape
    externals: dict[int, Tensor]


def recall(outline: Outline, kind: Kind) -> Compiled | None:
    """What an earlier call with this outline was compiled to."""
    tape, plan = _tapes.get((tuple(outline.events), kind), (None, None))
    if not (tape and plan):
        return None
    if not all(i is not None and torch.equal(outline.tensors[i], x) for i, x in tape.indices):
        return None
    return _bound(plan, tape, outline)


def compile_recording(recorder: Recorder, kind: Kind) -> Compiled:
    tape = recorder.tape
    with _lowering, torch.device("cpu"), torch.inference_mode(False):
        if (plan := _plans.get(key := (tape.inner, kind.restarts))) is None:
            try:
                plan = Plan(tape, kind.restarts)
            except TooHeavy as refusal:
                plan = TooHeavy(refusal.reason)
            _remember(_plans, key, plan)
        if isinstance(plan, Refusal):
            raise TooHeavy(plan.reason)
        _remember(_tapes, (tuple(recorder.events), kind), (tape, plan))
    return _bound(plan, tape, recorder)


def _bound(plan: "Plan", tape: Tape, outline: Outline) -> Compiled:
    externals = {value: outline.externals[number][0] for value, number in tape.externals.items()}
    return Compiled(plan, tape, externals)


def _cast(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x if x.dtype is dtype else x.to(dtype)


def _remember(table: dict[Any, Any], key: Any, value: Any) -> None:
    if len(table) >= _MOST_KEPT:
        del table[next(iter(table))]
    table[key] = value


class Plan:
    def __init__(self, tape: Tape, restarts: Sequence[bool]) -> None:
        from ..native.language import VECTOR_BYTES  # LLVM loads only when it is first needed
        from ..native.march import Part, Routine, Source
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
            lowered.graph,
            parts,
            sources,
            width * (2 if self._batch >= 4 * width else 1),
        )
        if routine.work > (_MOST_WORK_OF_A_TILE if self._batch <= 64 else _MOST_WORK):
            raise TooHeavy("its matrix products are large.")
        self._axes = [x.axes() for x in sources]
        self._march = March(routine, self._dtype)
        self.width = sum(x.input.count for x in sources if x.timed and not x.input.shared)
        self.shared_width = sum(x.input.count for x in sources if x.timed and x.input.shared)

    def run(
        self,
        tape: Tape,
        externals: dict[int, Tensor],
        clocks: Sequence[Tensor],
        drawn: Sequence[Tensor],
        parts: Sequence[Tensor],
        slots: Slots,
    ) -> tuple[list[Tensor], int] | None:
        """The kept states part by part and the kernel's flags, or None if it cannot run."""
        leaves, sources = tape.run_outer(externals, clocks), self._march.routine.sources
        numbers = to_device(np.array([*tape.numbers, 0.0]), self._dtype, parts[0].device)
        given = [*drawn, numbers, *(leaves[number] for number in self._leaves)]
        lengths: dict[Any, Any] = {"steps": slots.steps, "batch": self._batch}
        given = [
            _cast(x, self._dtype).reshape([lengths.get(axis, axis) for axis in axes])
            for x, axes in zip(given, self._axes, strict=True)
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

        found = self._march(slots, given, [_cast(x, self._dtype) for x in parts], twin)
        return found and ([_cast(x, parts[0].dtype) for x in found[0]], found[1])

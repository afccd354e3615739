"""Orders the operations of a graph, and fuses elementwise ones into as few loops as it can.

Within a loop, a value passes from one function to the next in a register. Between loops it goes
through memory, which is what bounds a large step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..graph.graph import FUNCTIONS, Graph
from ..graph.operations import Operation

_MOST_SLICES = 9  # into which one operation is cut, since each adds to the code
_SHORTEST_SLICE = 16


class Task(NamedTuple):
    """An operation of the graph, or a slice of an elementwise one. The arrays hold ids."""

    name: str
    operands: tuple[np.ndarray, ...]
    results: np.ndarray

    @property
    def is_loop(self) -> bool:
        """Whether it applies an elementwise function to more than one entry."""
        return self.name in FUNCTIONS and len(self.results) > 1

    @property
    def is_scalar(self) -> bool:
        """Whether it applies an elementwise function to one entry."""
        return self.name in FUNCTIONS and len(self.results) == 1

    def reads(self) -> tuple[np.ndarray, ...]:
        """The operands whose values it needs. The last of an accumulation is only a target."""
        if self.name.startswith("accumulate"):
            return self.operands[:-1]
        return self.operands


class Schedule:
    """The tasks that compute the `outputs`, and those whose names start as `effects`.

    Attributes:
        stages: The tasks, in order. A stage is one loop over several tasks, or a single task.
        stage_of: For each id, the index of the stage that computes it, or -1.
        guards: The ids of the cheap conditions that the costly flags imply.
        first_guarded: From this stage on, nothing need run unless one of the `guards` holds.
    """

    def __init__(self, graph: Graph, outputs: np.ndarray, effects: Sequence[str]) -> None:
        self.stages: list[list[Task]] = []
        self.stage_of = np.full(graph.count, -1)
        self._loop_of: dict[bytes, int] = {}  # the stage, by all the results of a task in a loop
        # For the results of loops: the pass that computes this one, and the number of passes.
        self._pass_of = np.full(graph.count, -1)
        self._passes_of = np.zeros(graph.count, np.int64)
        self._last_loop: dict[int, int] = {}  # by its number of passes

        always, seldom = _by_need(graph.needed(outputs, effects), outputs, graph.count)
        self.guards = [int(op.operands[2][0]) for op in seldom if op.name == "flag"]
        self._add_all(always)
        self.first_guarded = len(self.stages)
        self._last_loop.clear()
        self._add_all(seldom)

    def is_passed_on(self, ids: np.ndarray, stage: int) -> bool:
        """Whether a loop computes each of these `ids` in the very pass that reads it."""
        return self._loop_of.get(ids.tobytes()) == stage

    def _add_all(self, operations: list[Operation]) -> None:
        for op in operations:
            for task in self._slices(Task(op.name, op.operands, op.ids())):
                self._add(task)

    def _slices(self, task: Task) -> list[Task]:
        """Cut up a function of interleaved results, so that the slices can join their loop.

        The entries of many small matrices are computed by one loop over the matrices. A function of
        all their entries then becomes one task for each entry, in that same loop.
        """
        size = len(task.results)
        if not task.is_loop or size <= _SHORTEST_SLICE:
            return [task]
        for ids in task.operands:
            if ids.tobytes() in self._loop_of:  # which has as many passes as this task
                continue
            passes = int(self._passes_of[ids].max())
            if not _SHORTEST_SLICE <= passes < size <= passes * _MOST_SLICES or size % passes:
                continue
            count = size // passes
            is_looped = self._passes_of[ids] > 0
            if (self._pass_of[ids] == np.arange(size) // count)[is_looped].all():
                return [
                    Task(
                        task.name, tuple(x[i::count] for x in task.operands), task.results[i::count]
                    )
                    for i in range(count)
                ]
        return [task]

    def _add(self, task: Task) -> None:
        size = len(task.results)
        stage = self._last_loop.get(size, -1)
        if not (task.is_loop and stage >= 0 and self._can_join(task, stage)):
            stage = len(self.stages)
            self.stages.append([])
        self.stages[stage].append(task)
        self.stage_of[task.results] = stage
        if task.is_loop:
            self._last_loop[size] = stage
            self._loop_of[task.results.tobytes()] = stage
            self._pass_of[task.results] = np.arange(size)
            self._passes_of[task.results] = size

    def _can_join(self, task: Task, stage: int) -> bool:
        return all(
            self.is_passed_on(ids, stage) or self.stage_of[ids].max() < stage
            for ids in task.operands
        )


def _by_need(
    operations: list[Operation], outputs: np.ndarray, count: int
) -> tuple[list[Operation], list[Operation]]:
    """The operations that every step needs, and those that only flags with a guard do."""
    is_wanted = np.zeros(count, bool)
    is_wanted[outputs] = True
    always = []
    seldom = []
    for op in reversed(operations):
        if op.name == "flag" and len(op.operands) == 3:
            seldom.append(op)
            is_wanted[op.operands[2]] = True
        elif op.size == 0 or is_wanted[op.first : op.first + op.size].any():
            always.append(op)
            for ids in op.operands:
                is_wanted[ids] = True
        else:
            seldom.append(op)
    return always[::-1], seldom[::-1]

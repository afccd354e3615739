"""Where each number of a graph is kept while a kernel runs, and how an operand says so.

Scalars stay in registers, and so does what one loop both computes and uses. Inputs that all samples
share are read where they are. All else has a place in one block of scratch memory.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..graph.graph import Graph
from .offsets import Offsets, describe
from .schedule import Schedule
from .table import LONGEST_FIXED, Entry, Size, TableWriter

_MOST_UNROLLED = 64  # entries of an output, beyond which a loop collects it


class Constant(NamedTuple):
    value: float | Entry


class Register(NamedTuple):
    """The result of a scalar task. They are numbered in their order."""

    number: int


class Shared(NamedTuple):
    """Entries of an input that all samples share, which is given by its index."""

    input: int
    offsets: Offsets


class Copy(NamedTuple):
    """Puts `count` numbers that are common to all samples at their places in scratch memory."""

    count: Size  # type: ignore[assignment]
    source: Constant | Shared
    places: Offsets


class Stored(NamedTuple):
    """Numbers in scratch memory, once the `copies` are made."""

    places: Offsets
    copies: tuple[Copy, ...] = ()


# One whose offsets have no axes is a single number, whatever the indices at which it is read.
Operand: TypeAlias = Constant | Register | Shared | Stored


class Storage:
    """The numbers of one tile of samples. An array is an input, or the results of one task.

    Attributes:
        size: How many places the scratch memory has.
    """

    def __init__(
        self, graph: Graph, schedule: Schedule, outputs: Sequence[np.ndarray], table: TableWriter
    ) -> None:
        self._graph = graph
        self._table = table
        self._key = object()  # for its entries, since the table may serve other graphs too
        self._registers: dict[int, Register] = {}  # by id
        self._array_of = np.arange(graph.count)  # the first id of each id's array
        self._input_of = np.full(graph.count, -1)
        self._is_common = np.zeros(graph.count, bool)  # to all samples: a constant, or shared
        self._is_common[list(graph.constants)] = True
        for index, x in enumerate(graph.inputs):
            ids = slice(x.first, x.first + x.count)
            self._input_of[ids] = index
            self._is_common[ids] = x.shared
            if not x.shared:
                self._array_of[ids] = x.first
        self._place = np.full(graph.count, -1)
        self.size = self._assign_places(schedule, outputs)

    # Planning

    def _assign_places(self, schedule: Schedule, outputs: Sequence[np.ndarray]) -> int:
        """Give a place to every number that needs one, and return how many places there are.

        The results of a loop or a product give theirs up after their last reader, so that a step
        works in as little of the cache as it can.
        """
        is_array = np.zeros(self._graph.count, bool)
        for stage in schedule.stages:
            for task in stage:
                if task.is_scalar:
                    self._registers[int(task.results[0])] = Register(len(self._registers))
                elif len(task.results):
                    is_array[task.results] = True
                    self._array_of[task.results] = task.results[0]
        last_read = self._last_reads(schedule, outputs, is_array)

        is_permanent = (last_read >= 0) & ~is_array
        for x in self._graph.inputs:
            is_permanent[x.ids()] |= not x.shared
        self._place[is_permanent] = np.arange(is_permanent.sum())

        heap = _Heap(int(is_permanent.sum()))
        for index, stage in enumerate(schedule.stages):
            heap.release(before=index)
            for task in stage:
                if task.is_scalar or len(task.results) == 0:
                    continue
                until = int(last_read[task.results].max())
                if until >= 0 or not task.is_loop:
                    start = heap.take(len(task.results), until)
                    self._place[task.results] = start + np.arange(len(task.results))
        return heap.size

    def _last_reads(
        self, schedule: Schedule, outputs: Sequence[np.ndarray], is_array: np.ndarray
    ) -> np.ndarray:
        """For each id, the last stage that reads it from its place, or -1 if none does."""
        last_read = np.full(self._graph.count, -1)

        def note(ids: np.ndarray, stage: int, one_by_one: bool) -> None:
            if one_by_one:
                last_read[ids[is_array[ids]]] = stage
            elif _is_uniform(ids):
                if is_array[ids.flat[0]]:
                    last_read[ids.flat[0]] = stage
            elif self.shared_input(ids) is None:
                last_read[ids] = stage

        for index, stage in enumerate(schedule.stages):
            for task in stage:
                for ids in task.reads():
                    if not schedule.is_passed_on(ids, index):
                        note(ids, index, one_by_one=False)
        for ids in outputs:
            note(ids, len(schedule.stages), one_by_one=self.is_unrolled(ids))
        return last_read

    def is_unrolled(self, output: np.ndarray) -> bool:
        """Whether an output is collected one scalar at a time."""
        return len(output) <= _MOST_UNROLLED and self._table.is_fixed(len(output))

    def shared_input(self, ids: np.ndarray) -> int | None:
        """The index of the shared input that holds all these ids, if there is one."""
        index = int(self._input_of[ids.flat[0]])
        if index < 0 or not self._graph.inputs[index].shared:
            return None
        if (self._input_of[ids] != index).any():
            return None
        return index

    # Describing

    def start(self, id: int) -> Size | None:
        """The place of the array that begins with this id, if it has one."""
        if self._place[id] < 0:
            return None
        return self._start(id)

    def operand(self, ids: np.ndarray) -> Operand:
        if _is_uniform(ids):
            return self.scalar(int(ids.flat[0]))
        if self.shared_input(ids) is not None:
            return self.shared(ids)
        return Stored(self.places(ids), self._copies(ids))

    def scalar(self, id: int) -> Operand:
        if id in self._registers:
            return self._registers[id]
        if self._is_common[id]:
            return self._common(id)
        return Stored(self._place_of(id))

    def shared(self, ids: np.ndarray) -> Shared:
        """For ids within one shared input."""
        index = self.shared_input(ids)
        assert index is not None, "they lie within one shared input"
        return Shared(index, describe(self._table, ids - self._graph.inputs[index].first))

    def places(self, ids: np.ndarray) -> Offsets:
        """For ids that all have a place."""
        places = self._place[ids]
        assert places.min() >= 0, "what is read from memory has a place there"
        if not self._table.is_flexible:
            return describe(self._table, places)
        arrays = self._array_of[ids]
        if _is_uniform(arrays):
            first = int(arrays.flat[0])
            return describe(self._table, places - self._place[first], self._start(first))
        inputs = self._input_of[ids]  # the entries of a shared one move together too
        return describe(self._table, places, arrays=np.where(inputs < 0, arrays, -1 - inputs))

    def _start(self, id: int) -> Size:
        assert self._place[id] >= 0, "what is read from memory has a place there"
        return self._table.varying(int(self._place[id]), key=(self._key, id))

    def _place_of(self, id: int) -> Offsets:
        first = int(self._array_of[id])
        within = int(self._place[id] - self._place[first])  # the ids of a slice have gaps
        return Offsets(self._start(first), self._table.size(within))

    def _common(self, id: int) -> Constant | Shared:
        if id in self._graph.constants:
            return Constant(self._table.real(self._graph.constants[id]))
        index = int(self._input_of[id])
        return Shared(index, Offsets(0, self._table.size(id - self._graph.inputs[index].first)))

    def _copies(self, ids: np.ndarray) -> tuple[Copy, ...]:
        """Those that bring the common numbers among the ids into scratch memory."""
        common = ids[self._is_common[ids]]
        if not len(common):
            return ()
        common = np.unique(common)
        copies = []
        for index in np.unique(self._input_of[common]).tolist():
            these = common[self._input_of[common] == index]
            if index >= 0 and len(these) > LONGEST_FIXED:
                count = self._table.size(len(these))
                copies.append(Copy(count, self.shared(these), self.places(these)))
                continue
            for id in these.tolist():
                copies.append(Copy(1, self._common(id), self._place_of(id)))
        return tuple(copies)


class _Heap:
    """Hands out runs of places, each until a given stage. A free run is used again."""

    def __init__(self, start: int) -> None:
        self.size = start
        self._start = start
        self._taken: list[tuple[int, int, int]] = []  # start, stop and last stage, in order

    def release(self, before: int) -> None:
        self._taken = [run for run in self._taken if run[2] >= before]

    def take(self, count: int, until: int) -> int:
        """The start of the first gap that is long enough."""
        start = self._start
        position = 0
        for other_start, other_stop, _ in self._taken:
            if other_start - start >= count:
                break
            start = other_stop
            position += 1
        self._taken.insert(position, (start, start + count, until))
        self.size = max(self.size, start + count)
        return start


def _is_uniform(ids: np.ndarray) -> bool:
    first = ids.flat[0]
    if ids.flat[-1] != first:
        return False
    return ids.size == 1 or bool((ids == first).all())

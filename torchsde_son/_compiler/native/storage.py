"""Where each number of a graph is kept while a kernel runs, and how arrays of them are read.

Scalars stay in registers, and so does what one loop both computes and uses. Inputs that all samples
share are read where they are. All else has a place in one block of scratch memory.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..graph.graph import Graph, Input
from .language import Index, Pointer, Value, concatenate, constant, lanes
from .offsets import Offsets
from .schedule import Schedule
from .tiles import Vectors

MOST_UNROLLED = 64  # entries of an output, beyond which a loop collects it

Reader = Callable[..., Value]
Writer = Callable[..., None]


class Storage:
    """The numbers of one tile of samples.

    Attributes:
        width: The number of samples, each of which has a lane.
        scalars: By id, the results of scalar tasks so far.
        shared: The address of each input that all samples share. The kernel fills it in.
    """

    def __init__(
        self, graph: Graph, schedule: Schedule, outputs: Sequence[np.ndarray], width: int
    ) -> None:
        self.width = width
        self.scalars: dict[int, Value] = {}
        self.shared: dict[Input, Pointer] = {}
        self.offsets = Offsets()
        self._graph = graph
        self._input_of = np.full(graph.count, -1)
        self._is_common = np.zeros(graph.count, bool)  # to all samples: a constant, or shared
        self._is_common[list(graph.constants)] = True
        for index, x in enumerate(graph.inputs):
            self._input_of[x.ids()] = index
            self._is_common[x.ids()] = x.shared
        self._place = np.full(graph.count, -1)
        self._memory = Vectors(self._assign_places(schedule, outputs), width)

    # Planning

    def _assign_places(self, schedule: Schedule, outputs: Sequence[np.ndarray]) -> int:
        """Give a place to every number that needs one, and return how many places there are.

        The results of a loop or a product give theirs up after their last reader, so that a step
        works in as little of the cache as it can.
        """
        is_array = np.zeros(self._graph.count, bool)
        for stage in schedule.stages:
            for task in stage:
                is_array[task.results] = not task.is_scalar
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
            if one_by_one or _is_uniform(ids):
                last_read[ids[is_array[ids]]] = stage
            elif self.shared_input(ids) is None:
                last_read[ids] = stage

        for index, stage in enumerate(schedule.stages):
            for task in stage:
                for ids in task.reads():
                    if not schedule.is_passed_on(ids, index):
                        note(ids, index, one_by_one=False)
        for ids in outputs:
            note(ids, len(schedule.stages), one_by_one=len(ids) <= MOST_UNROLLED)
        return last_read

    def shared_input(self, ids: np.ndarray) -> Input | None:
        """The shared input that holds all these ids, if there is one."""
        found = self._input_of[ids]
        if not found.min() == found.max() >= 0:
            return None
        x = self._graph.inputs[found.flat[0]]
        if not x.shared:
            return None
        return x

    # Reading and writing

    def vectors(self, ids: np.ndarray) -> Vectors:
        """The memory of a whole input, or of all the results of a task."""
        return self._memory.part(int(self._place[ids[0]]), len(ids))

    def has_place(self, id: int) -> bool:
        return bool(self._place[id] >= 0)

    def scalar(self, id: int) -> Value:
        """One number, in every sample's lane."""
        if id in self.scalars:
            return self.scalars[id]
        if id in self._graph.constants:
            return constant(self._graph.constants[id], lanes(self.width))
        if self._is_common[id]:
            x = self._graph.inputs[self._input_of[id]]
            return constant(self.shared[x][id - x.first], lanes(self.width))
        return self._memory[int(self._place[id])]

    def reader(self, ids: np.ndarray) -> Reader:
        """A function from indices, which may be known only at run time, to that entry of `ids`.

        Make it before the loop that calls it.
        """
        if _is_uniform(ids):
            value = self.scalar(int(ids.flat[0]))
            return lambda *indices: value
        x = self.shared_input(ids)
        if x is not None:
            start = self.shared[x]
            within = self.offsets.lookup(ids - x.first)
            return lambda *indices: constant(start[within(*indices)], lanes(self.width))
        for id in np.unique(ids[self._is_common[ids]]).tolist():
            self._memory[int(self._place[id])] = self.scalar(id)
        place = self.offsets.lookup(self._place[ids])
        return lambda *indices: self._memory[place(*indices)]

    def packed_reader(self, ids: np.ndarray, pack: int) -> Callable[[Index], Value]:
        """As `reader` for flat `ids`, but it gives `pack` neighbouring entries in one vector."""
        read = self.reader(ids)
        if _is_uniform(ids):
            # A new `Value`, since functions may remember their results by their operand, and a
            # result from within one loop is not there in another.
            repeated = Value(concatenate([read(0)] * pack).ir)
            return lambda index: repeated
        places = self._place[ids]
        if self.shared_input(ids) is None and (np.diff(places) == 1).all():
            start = self.vectors(ids).data
            return lambda index: start.vector(index * self.width, pack * self.width)
        return lambda index: concatenate([read(index + i) for i in range(pack)])

    def writer(self, ids: np.ndarray) -> Writer:
        """A function that takes a value and indices, and stores it as that entry of `ids`."""
        place = self.offsets.lookup(self._place[ids])

        def write(value: Value, *indices: Index) -> None:
            self._memory[place(*indices)] = value

        return write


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
    return bool((ids == ids.flat[0]).all())

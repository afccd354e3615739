"""Writes a graph in the kernel language, with one sample in each lane."""

import itertools
from collections.abc import Iterator, Sequence

import numpy as np

from ..graph import functions  # noqa: F401  It fills the table.
from ..graph.graph import FUNCTIONS, Graph, Input
from .arguments import Arguments
from .language import (
    INTEGER,
    VECTOR_BYTES,
    Index,
    Value,
    Variable,
    add_up,
    itemsize,
    lanes,
    loop,
    minimum,
    repeat,
    spans,
    when,
    where,
)
from .offsets import Lookup
from .processor import host
from .schedule import Schedule, Task
from .storage import MOST_UNROLLED, Storage
from .tiles import Vectors

_LONG_SUM = 32  # terms


class Emitter:
    """Fill `vectors(input)` and `shared[input]`, and then `run` computes the outputs.

    Args:
        args: Those of the kernel, for its flags.
        graph: The arithmetic of one sample.
        outputs: Flat arrays of the ids that are wanted.
        width: The number of samples that are computed at once.
        effects: Which operations without results to run: "flag", "accumulate" or both.

    Attributes:
        shared: The address of each input that all samples share.
        sums: With "accumulate", the gradient of each such input. `run` adds to it, and leaves the
            last sum over the lanes to the caller.
    """

    def __init__(
        self,
        args: Arguments,
        graph: Graph,
        outputs: Sequence[np.ndarray],
        width: int,
        effects: Sequence[str] = (),
    ) -> None:
        self._args = args
        self._graph = graph
        self._outputs = outputs
        self._width = width
        self._schedule = Schedule(graph, np.concatenate(outputs), effects)
        self._storage = Storage(graph, self._schedule, outputs, width)
        self.shared = self._storage.shared
        self.sums: dict[Input, Vectors] = {}
        if "accumulate" in effects:
            for x in graph.inputs:
                if x.shared and graph.active[x.first]:
                    self.sums[x] = Vectors(x.count, min(width, VECTOR_BYTES // itemsize()))

    def vectors(self, x: Input) -> Vectors:
        """The memory of an input that is not shared. Inputs lie side by side, in their order."""
        return self._storage.vectors(x.ids())

    def run(self) -> list[Vectors]:
        """Emit the graph's code. The outputs are in memory of their own."""
        schedule = self._schedule
        self._storage.scalars.clear()
        for index in range(schedule.first_guarded):
            self._stage(index)
        if schedule.guards:
            with when(_holds(add_up(map(self._storage.scalar, schedule.guards)))):
                for index in range(schedule.first_guarded, len(schedule.stages)):
                    self._stage(index)
        return [self._collect(ids) for ids in self._outputs]

    def _stage(self, index: int) -> None:
        others = {
            "product": self._product,
            "accumulate": self._accumulate,
            "gather": self._gather,
            "scatter": self._scatter,
            "accumulate_at": self._accumulate_at,
            "flag": self._flag,
        }
        stage = self._schedule.stages[index]
        if stage[0].is_loop:
            self._loop(stage, index)
        elif stage[0].is_scalar:
            self._scalar(stage[0])
        else:
            others[stage[0].name](stage[0])

    def _collect(self, ids: np.ndarray) -> Vectors:
        vectors = Vectors(len(ids), self._width)
        if len(ids) <= MOST_UNROLLED:
            for i, id in enumerate(ids.tolist()):
                vectors[i] = self._storage.scalar(id)
        else:
            read = self._storage.reader(ids)
            for index in loop(0, len(ids)):
                vectors[index] = read(index)
        return vectors

    def _flag(self, task: Task) -> None:
        condition = self._storage.scalar(int(task.operands[0][0]))
        flag = self._graph.constants[int(task.operands[1][0])]
        self._args.flag(int(flag), _holds(condition))

    # Elementwise functions

    def _scalar(self, task: Task) -> None:
        operands = [self._storage.scalar(int(ids[0])) for ids in task.operands]
        value = FUNCTIONS[task.name].emit(*operands)
        id = int(task.results[0])
        self._storage.scalars[id] = value
        if self._storage.has_place(id):
            self._storage.vectors(task.results)[0] = value

    def _loop(self, stage: list[Task], index: int) -> None:
        """Where the samples are too few to fill a register, a pass takes several entries."""
        size = len(stage[0].results)
        pack = max(1, host().register_bytes // (self._width * itemsize()))
        while pack > size:
            pack //= 2
        readers = {}
        for task in stage:
            for ids in task.operands:
                key = ids.tobytes()
                if key not in readers and not self._schedule.is_passed_on(ids, index):
                    readers[key] = self._storage.packed_reader(ids, pack)

        for start in loop(0, size, pack):
            if size % pack:  # the last pass computes some entries again
                start = minimum(start, size - pack)
            values: dict[bytes, Value] = {}
            for task in stage:
                keys = [ids.tobytes() for ids in task.operands]
                for key in keys:
                    if key not in values:
                        values[key] = readers[key](start)
                value = FUNCTIONS[task.name].emit(*(values[key] for key in keys))
                values[task.results.tobytes()] = value
                if self._storage.has_place(task.results[0]):
                    self._storage.vectors(task.results).data[start * self._width] = value

    # Products

    def _product(self, task: Task) -> None:
        A, B = task.operands
        C = task.results.reshape(*A.shape[:2], B.shape[2])
        A, B, C = _wide(A, B, C)
        G, M, K = A.shape
        N = B.shape[2]
        left = self._storage.reader(A)
        right = self._storage.reader(B)
        write = self._storage.writer(C)
        height = min(M, 2)
        breadth = max(1, self._independent_sums() // height)
        # A long sum with few results would wait for each addition, so it is taken in strands.
        strands = 1
        if M * N <= 2 and K >= _LONG_SUM:
            strands = 4
        for g in _each(G):
            for row, rows in spans(M, height):
                for column, columns in spans(N, breadth):
                    cells = list(itertools.product(range(rows), range(columns)))
                    totals = [
                        {cell: Variable(0.0, lanes(self._width)) for cell in cells}
                        for _ in range(strands)
                    ]
                    for first, count in spans(K, strands):
                        for strand in range(count):
                            k = first + strand
                            xs = [left(g, row + i, k) for i in range(rows)]
                            ys = [right(g, k, column + j) for j in range(columns)]
                            for i, j in cells:
                                totals[strand][i, j].value += xs[i] * ys[j]
                    for i, j in cells:
                        total = add_up(strand[i, j].value for strand in totals)
                        write(total, g, row + i, column + j)

    def _independent_sums(self) -> int:
        """Enough to hide the latency of an addition, and few enough for half of the registers."""
        registers_in_value = max(1, self._width * itemsize() // host().register_bytes)
        return min(8, host().register_count // 2 // registers_in_value)

    def _accumulate(self, task: Task) -> None:
        """Lanes are summed down to one register here, and to one number only at the very end."""
        A, B, target = _wide(*task.operands)
        G, M, K = A.shape
        N = B.shape[2]
        left = self._storage.reader(A)
        right = self._storage.reader(B)
        sums, place = self._sums_at(target)
        for g in _each(G):
            for k in _each(K):
                for row, rows in spans(M, 4):
                    xs = [left(g, row + i, k).pieces(sums.width) for i in range(rows)]
                    for j in _each(N):
                        ys = right(g, k, j).pieces(sums.width)
                        for i in range(rows):
                            index = place(g, row + i, j)
                            total = sums[index]
                            for x, y in zip(xs[i], ys, strict=True):
                                total = total + x * y
                            sums[index] = total

    def _sums_at(self, target: np.ndarray) -> tuple[Vectors, Lookup]:
        """The sums of the shared input that holds `target`, and its entries' places in them."""
        x = self._storage.shared_input(target)
        assert x is not None, "a target lies within one shared input"
        return self.sums[x], self._storage.offsets.lookup(target - x.first)

    # Look-ups by an index that differs from lane to lane

    def _gather(self, task: Task) -> None:
        tables, indices = task.operands
        read = self._storage.reader(tables)
        results = self._storage.vectors(task.results)
        for g, m, k, mask in self._each_index(indices, tables.shape[1]):
            position = m + g * indices.shape[1]
            results[position] = where(mask, read(g, k), results[position])

    def _scatter(self, task: Task) -> None:
        terms, indices = task.operands
        length = len(task.results) // len(indices)
        read = self._storage.reader(terms)
        sums = self._storage.vectors(task.results)
        sums.clear()
        for g, m, k, mask in self._each_index(indices, length):
            sums[k + g * length] += where(mask, read(g, m), 0.0)

    def _accumulate_at(self, task: Task) -> None:
        terms, indices, target = task.operands
        read = self._storage.reader(terms)
        sums, place = self._sums_at(target)
        for g, m, k, mask in self._each_index(indices, target.shape[1]):
            for piece in where(mask, read(g, m), 0.0).pieces(sums.width):
                sums[place(g, k)] += piece

    def _each_index(
        self, indices: np.ndarray, length: int
    ) -> Iterator[tuple[Index, Index, Value, Value]]:
        """Loop over `(G, M)` indices, and over the values that each has in the lanes.

        It yields the index's row and column, a value, and the mask of the lanes that hold it. An
        index that all lanes share takes one round. Every value is forced into `range(length)`.
        """
        read = self._storage.reader(indices)
        buffer = Vectors(1, self._width)
        for g in _each(indices.shape[0]):
            for m in _each(indices.shape[1]):
                index = read(g, m)
                buffer[0] = where(index >= 0, minimum(index, length - 1), 0.0)
                pending = Variable(buffer[0])  # and -1 in the lanes that are done
                lane = Variable(0)
                with repeat(lambda: (pending.value >= 0).any()):  # noqa: B023
                    value = buffer.data[lane.value]
                    mask = pending.value.equals(value)
                    yield g, m, value.cast("fptosi", INTEGER), mask
                    pending.value = where(mask, -1.0, pending.value)
                    lane.value += 1


def _holds(condition: Value) -> Value:
    """Whether a condition of the graph, which is a number, holds in any lane."""
    return (~condition.equals(0.0)).any()


def _each(count: int) -> Iterator[Index]:
    """Loop over `range(count)`, without the code of a loop for a single pass."""
    if count == 1:
        return iter([0])
    return loop(0, count)


def _wide(A: np.ndarray, B: np.ndarray, C: np.ndarray) -> tuple[np.ndarray, ...]:
    """The ids of `C = A B`, or of its transpose if that has more columns."""
    if C.shape[1] <= C.shape[2]:
        return A, B, C
    return B.swapaxes(1, 2), A.swapaxes(1, 2), C.swapaxes(1, 2)

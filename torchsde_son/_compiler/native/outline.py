"""All that the code of a graph depends on: its loops, and where each of them reads and writes.

The emitter sees nothing else of the graph. So graphs with equal outlines have the same machine
code, and differ only in their tables.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ..graph.graph import Graph
from .offsets import Offsets
from .schedule import Schedule, Task
from .storage import Operand, Shared, Storage
from .table import LONGEST_FIXED, Size, TableWriter

_SIZE_OF_A_LOOP = 20
_SIZE_OF_A_CALL = 8


class Scalar(NamedTuple):
    """A function of single numbers. The result takes the next register, and any `place`."""

    name: str
    operands: tuple[Operand, ...]
    place: Size | None


class Call(NamedTuple):
    """A function within a loop. The results are stored from `place` on, if there is one.

    Each operand is read from outside the loop, or is the index of an earlier value in the pass.
    Every operand that is read, and then the result, is the next such value.
    """

    name: str
    operands: tuple[Operand | int, ...]
    place: Size | None


class Loop(NamedTuple):
    length: Size
    calls: tuple[Call, ...]


class Product(NamedTuple):
    """Of `(G, M, K)` and `(G, K, N)` operands. A `Shared` target stands for its gradient.

    Its sums may end after the `needed` number of terms.
    """

    shape: tuple[Size, Size, Size, Size]  # G, M, K and N
    left: Operand
    right: Operand
    target: Offsets | Shared
    needed: Operand | None


class Gather(NamedTuple):
    """From `(G, K)` tables, the entries at `(G, M)` indices."""

    shape: tuple[Size, Size, Size]  # G, M and K
    tables: Operand
    indices: Operand
    target: Offsets


class Scatter(NamedTuple):
    """The `(G, K)` sums of `(G, M)` terms at their indices. The target is as a product's."""

    shape: tuple[Size, Size, Size]  # G, M and K
    terms: Operand
    indices: Operand
    target: Offsets | Shared


class Running(NamedTuple):
    """Each of `(G, K)` terms, joined with those before it by the function of this name."""

    name: str
    shape: tuple[Size, Size]
    terms: Operand
    target: Offsets


class Flag(NamedTuple):
    condition: Operand
    flag: int


Stage: TypeAlias = Scalar | Loop | Product | Gather | Scatter | Running | Flag


class Given(NamedTuple):
    """An input. It has a `place` unless it is shared."""

    length: Size
    place: Size | None


class Output(NamedTuple):
    """Its entries are one array, or a list of scalars."""

    length: Size
    entries: Operand | list[Operand]


class Outline(NamedTuple):
    """The `guarded` stages run after the others, and only if one of the `guards` holds."""

    places: Size  # in scratch memory
    inputs: list[Given]
    stages: list[Stage]
    guards: list[Operand]
    guarded: list[Stage]
    outputs: list[Output]

    def code_size(self) -> int:
        """In functions of single numbers, of which LLVM compiles a few thousand in a second."""
        size = 0
        for stage in (*self.stages, *self.guarded):
            size += 1 if isinstance(stage, Scalar) else _SIZE_OF_A_LOOP
            if isinstance(stage, Loop):
                size += _SIZE_OF_A_CALL * len(stage.calls)
        return size


def outline(
    graph: Graph, outputs: Sequence[np.ndarray], effects: Sequence[str], table: TableWriter
) -> Outline:
    """The outline of the code that computes the `outputs`, which are flat arrays of ids.

    Args:
        effects: Which operations without results to run: "flag", "accumulate" or both.
        table: It receives the numbers that the outline leaves open.
    """
    schedule = Schedule(graph, np.concatenate(outputs), effects)
    storage = Storage(graph, schedule, outputs, table)
    inputs = []
    for x in graph.inputs:
        place = None if x.shared else storage.start(x.first)
        inputs.append(Given(table.size(x.count), place))

    describer = _Describer(graph, schedule, storage, table)
    stages = [describer.stage(index) for index in range(len(schedule.stages))]
    return Outline(
        table.varying(storage.size),
        inputs,
        stages[: schedule.first_guarded],
        [storage.scalar(id) for id in schedule.guards],
        stages[schedule.first_guarded :],
        [describer.output(ids) for ids in outputs],
    )


class _Describer:
    """Turns the tasks of a schedule, which hold ids, into stages, which do not."""

    def __init__(
        self, graph: Graph, schedule: Schedule, storage: Storage, table: TableWriter
    ) -> None:
        self._graph = graph
        self._schedule = schedule
        self._storage = storage
        self._table = table

    def stage(self, index: int) -> Stage:
        tasks = self._schedule.stages[index]
        task = tasks[0]
        if task.is_loop:
            return self._loop(tasks)
        if task.is_scalar:
            operands = tuple(self._storage.scalar(int(ids[0])) for ids in task.operands)
            return Scalar(task.name, operands, self._storage.start(int(task.results[0])))
        if task.name in ("product", "accumulate"):
            return self._product(task)
        if task.name == "gather":
            return self._gather(task)
        if task.name in ("scatter", "accumulate_at"):
            return self._scatter(task)
        if task.name.startswith("running_"):
            return self._running(task)
        condition, flag = (int(ids[0]) for ids in task.operands[:2])
        return Flag(self._storage.scalar(condition), int(self._graph.constants[flag]))

    def output(self, ids: np.ndarray) -> Output:
        length = self._table.size(len(ids))
        if self._storage.is_unrolled(ids):
            return Output(length, [self._storage.scalar(id) for id in ids.tolist()])
        return Output(length, self._storage.operand(ids))

    def _loop(self, tasks: list[Task]) -> Loop:
        values: dict[bytes, int] = {}
        calls = []
        for task in tasks:
            operands: list[Operand | int] = []
            for ids in task.operands:
                key = ids.tobytes()
                if key in values:
                    operands.append(values[key])
                else:
                    operands.append(self._storage.operand(ids))
                    values[key] = len(values)
            values[task.results.tobytes()] = len(values)
            place = self._storage.start(int(task.results[0]))
            calls.append(Call(task.name, tuple(operands), place))
        return Loop(self._table.size(len(tasks[0].results)), tuple(calls))

    def _product(self, task: Task) -> Product:
        A, B = task.operands[:2]
        needed = None
        if task.name == "product":
            C = task.results.reshape(*A.shape[:2], B.shape[2])
            if len(task.operands) > 2:
                needed = self._storage.scalar(int(task.operands[2][0]))
        else:
            C = task.operands[2]
        if self._known_length(C.shape[1]) > self._known_length(C.shape[2]):  # columns are cheaper
            A, B, C = (x.swapaxes(1, 2) for x in (B, A, C))
        G, M, N = map(self._table.size, C.shape)
        # Even a short sum may vary, as that over the edges of the node with the most.
        K: Size = A.shape[2]
        if A.shape[2] > 1:
            K = self._table.varying(A.shape[2])
        left = self._storage.operand(A)
        right = self._storage.operand(B)
        return Product((G, M, K, N), left, right, self._target(task, C), needed)

    def _known_length(self, length: int) -> int:
        """All that the code knows of a length in the table is that it is long."""
        if self._table.is_fixed(length):
            return length
        return LONGEST_FIXED + 1

    def _gather(self, task: Task) -> Gather:
        tables, indices = task.operands
        G, M, K = map(self._table.size, (*indices.shape, tables.shape[1]))
        target = self._storage.places(task.results.reshape(indices.shape))
        operand = self._storage.operand
        return Gather((G, M, K), operand(tables), operand(indices), target)

    def _scatter(self, task: Task) -> Scatter:
        terms, indices = task.operands[:2]
        if task.name == "scatter":
            sums = task.results.reshape(len(indices), -1)
        else:
            sums = task.operands[2]
        G, M, K = map(self._table.size, (*indices.shape, sums.shape[1]))
        operand = self._storage.operand
        return Scatter((G, M, K), operand(terms), operand(indices), self._target(task, sums))

    def _running(self, task: Task) -> Running:
        (terms,) = task.operands
        G, K = map(self._table.size, terms.shape)
        target = self._storage.places(task.results.reshape(terms.shape))
        name = task.name.removeprefix("running_")
        return Running(name, (G, K), self._storage.operand(terms), target)

    def _target(self, task: Task, ids: np.ndarray) -> Offsets | Shared:
        if task.name.startswith("accumulate"):
            return self._storage.shared(ids)
        return self._storage.places(ids)

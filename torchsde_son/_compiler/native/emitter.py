"""Writes a graph in the kernel language, with one sample in each lane.

Scalars stay in registers. What a loop reads or writes has a place in one block of scratch memory.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..graph import functions  # noqa: F401  It fills the table.
from ..graph.graph import FUNCTIONS, Graph, Input, Operation
from .arguments import Arguments
from .language import (
    INTEGER,
    VECTOR_BYTES,
    Operand,
    Pointer,
    Value,
    Variable,
    constant,
    itemsize,
    lanes,
    loop,
    minimum,
    repeat,
    spans,
    table,
    where,
)
from .tiles import Vectors

_MOST_UNROLLED = 64  # outputs


class Emitter:
    """Fill `units(input)` and `shared[input]`, then `run` computes the outputs.

    With "accumulate" among the `effects`, it also adds to `sums[input]`.
    """

    def __init__(
        self,
        args: Arguments,
        graph: Graph,
        outputs: Sequence[np.ndarray],
        width: int,
        effects: Sequence[str] = (),
    ) -> None:
        self._args, self._graph, self._outputs, self._width = args, graph, outputs, width
        self._register = min(width, VECTOR_BYTES // itemsize())
        self._groups = list(_fuse(graph.needed(np.concatenate(outputs), effects)))
        self._input_of = np.full(graph.count, -1)
        for index, x in enumerate(graph.inputs):
            self._input_of[x.ids()] = index
        self._stored = self._plan_memory()
        self._place = np.cumsum(self._stored) - 1
        self._memory = Vectors(int(self._stored.sum()), width)
        self._scalars: dict[int, Value] = {}
        self.shared: dict[Input, Pointer] = {}
        self.sums = {
            x: Vectors(x.count, self._register)
            for x in graph.inputs
            if x.shared and graph.active[x.first] and "accumulate" in effects
        }

    def vectors(self, x: Input) -> Vectors:
        return self._memory.part(int(self._place[x.first]), x.count)

    def _plan_memory(self) -> np.ndarray:
        stored = np.zeros(self._graph.count, bool)
        for x in self._graph.inputs:
            stored[x.ids()] = not x.shared
        for group in self._groups:
            within = {op.first for op in group}
            for op in group:
                if op.name in ("product", "gather", "scatter"):
                    stored[op.ids()] = True
                for ids in op.operands[: 2 if op.name.startswith("accumulate") else None]:
                    if ids.flat[0] in within and op.size > 1:  # it never leaves the registers
                        continue
                    if _is_uniform(ids):
                        stored[ids] |= self._graph.looped[ids]
                    elif self._shared_input(ids) is None:
                        stored[ids] = True
        for ids in self._outputs:
            stored[ids] |= self._graph.looped[ids] | (len(ids) > _MOST_UNROLLED)
        for op in itertools.chain(*self._groups):
            stored[op.ids()] = stored[op.ids()].any()
        return stored

    def _shared_input(self, ids: np.ndarray) -> Input | None:
        """The one that holds all these ids, if there is one."""
        found = self._input_of[ids]
        x = self._graph.inputs[found.flat[0]] if found.min() == found.max() >= 0 else None
        return x if x and x.shared else None

    def _scalar(self, id: int) -> Value:
        if id in self._scalars:
            return self._scalars[id]
        if id in self._graph.constants:
            return constant(self._graph.constants[id], lanes(self._width))
        if x := self._shared_input(np.array([id])):
            return constant(self.shared[x][id - x.first], lanes(self._width))
        return self._memory[int(self._place[id])]

    def _reader(self, ids: np.ndarray) -> Callable[..., Value]:
        """A function from indices, which may be known only at run time, to that entry of `ids`."""
        if _is_uniform(ids):
            value = self._scalar(int(ids.flat[0]))
            return lambda *_: value
        if x := self._shared_input(ids):
            offset = _offsets(ids - x.first)
            return lambda *index: constant(self.shared[x][offset(*index)], lanes(self._width))
        for id in np.unique(ids).tolist():
            source = self._input_of[id]
            if id in self._graph.constants or (source >= 0 and self._graph.inputs[source].shared):
                self._memory[int(self._place[id])] = self._scalar(id)
        offset = _offsets(self._place[ids])
        return lambda *index: self._memory[offset(*index)]

    def run(self) -> list[Vectors]:
        self._scalars.clear()
        for group in self._groups:
            op = group[0]
            if op.name == "product":
                self._product(op)
            elif op.name == "accumulate":
                self._accumulate(op)
            elif op.name == "gather":
                self._gather(op)
            elif op.name == "scatter":
                self._scatter(op)
            elif op.name == "accumulate_at":
                self._accumulate_at(op)
            elif op.name == "flag":
                condition, flag = (int(ids[0]) for ids in op.operands)
                raised = ~self._scalar(condition).equals(0.0)
                self._args.flag(int(self._graph.constants[flag]), raised.any())
            elif op.size > 1:
                self._loop(group)
            else:
                value = FUNCTIONS[op.name].emit(*(self._scalar(int(ids[0])) for ids in op.operands))
                self._scalars[op.first] = value
                if self._stored[op.first]:
                    self._memory[int(self._place[op.first])] = value
        return [self._collect(ids) for ids in self._outputs]

    def _collect(self, ids: np.ndarray) -> Vectors:
        units = Vectors(len(ids), self._width)
        if len(ids) <= _MOST_UNROLLED:
            for i, id in enumerate(ids.tolist()):
                units[i] = self._scalar(id)
        else:
            read = self._reader(ids)
            for index in loop(0, len(ids)):
                units[index] = read(index)
        return units

    def _loop(self, group: list[Operation]) -> None:
        within = {op.first for op in group}
        sources: list[list[Any]] = [
            [int(ids[0]) if ids[0] in within else self._reader(ids) for ids in op.operands]
            for op in group
        ]
        for i in loop(0, group[0].size):
            values: dict[int, Value] = {}
            for op, own in zip(group, sources, strict=True):
                operands = (source(i) if callable(source) else values[source] for source in own)
                values[op.first] = FUNCTIONS[op.name].emit(*operands)
                if self._stored[op.first]:
                    self._memory[i + int(self._place[op.first])] = values[op.first]

    def _product(self, op: Operation) -> None:
        A, B = op.operands
        C = op.ids().reshape(*A.shape[:2], B.shape[2])
        if C.shape[1] > C.shape[2]:
            A, B, C = (x.swapaxes(1, 2) for x in (B, A, C))
        (G, M, K), N = A.shape, B.shape[2]
        left, right, place = self._reader(A), self._reader(B), _offsets(self._place[C])
        # Enough independent sums to hide the latency of an addition, and few enough for registers.
        sums, height = 8 * self._register // self._width, min(M, 2)
        for g in _each(G):
            for row, rows in spans(M, height):
                for column, columns in spans(N, sums // height):
                    cells = list(itertools.product(range(rows), range(columns)))
                    totals = [Variable(0.0, lanes(self._width)) for _ in cells]
                    for k in loop(0, K):
                        xs = [left(g, row + i, k) for i in range(rows)]
                        ys = [right(g, k, column + j) for j in range(columns)]
                        for (i, j), total in zip(cells, totals, strict=True):
                            total.value += xs[i] * ys[j]
                    for (i, j), total in zip(cells, totals, strict=True):
                        self._memory[place(g, row + i, column + j)] = total.value

    def _accumulate(self, op: Operation) -> None:
        """Lanes are summed down to one register here, and to one number only at the very end."""
        A, B, target = op.operands
        if target.shape[1] > target.shape[2]:
            A, B, target = (x.swapaxes(1, 2) for x in (B, A, target))
        x = self._graph.inputs[self._input_of[target.flat[0]]]
        (G, M, K), N, sums = A.shape, B.shape[2], self.sums[x]
        left, right, place = self._reader(A), self._reader(B), _offsets(target - x.first)
        for g in _each(G):
            for k in _each(K):
                for row, rows in spans(M, 4):
                    xs = [left(g, row + i, k).pieces(self._register) for i in range(rows)]
                    for j in _each(N):
                        ys = right(g, k, j).pieces(self._register)
                        for i in range(rows):
                            total = sums[index := place(g, row + i, j)]
                            for a, b in zip(xs[i], ys, strict=True):
                                total = total + a * b
                            sums[index] = total

    def _gather(self, op: Operation) -> None:
        tables, indices = op.operands
        read = self._reader(tables)
        place = _offsets(self._place[op.ids()].reshape(indices.shape))
        for g, m, k, mask in self._each_index(indices, tables.shape[1]):
            self._memory[place(g, m)] = where(mask, read(g, k), self._memory[place(g, m)])

    def _scatter(self, op: Operation) -> None:
        terms, indices = op.operands
        length = op.size // len(indices)
        read = self._reader(terms)
        sums = self._memory.part(int(self._place[op.first]), op.size)
        sums.clear()
        for g, m, k, mask in self._each_index(indices, length):
            sums[k + g * length] += where(mask, read(g, m), 0.0)

    def _accumulate_at(self, op: Operation) -> None:
        terms, indices, target = op.operands
        x = self._graph.inputs[self._input_of[target.flat[0]]]
        read = self._reader(terms)
        place = _offsets(target - x.first)
        for g, m, k, mask in self._each_index(indices, target.shape[1]):
            for piece in where(mask, read(g, m), 0.0).pieces(self._register):
                self.sums[x][place(g, k)] += piece

    def _each_index(
        self, indices: np.ndarray, length: int
    ) -> Iterator[tuple[Operand, Operand, Value, Value]]:
        """Loop over `(G, M)` indices, and over the values that each has in the lanes.

        It yields the index's row and column, a value, and the mask of the lanes that hold it. An
        index that all lanes share takes one round. Every value is forced into `range(length)`.
        """
        read = self._reader(indices)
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


def _each(count: int) -> Iterator[Operand]:
    return iter([0]) if count == 1 else loop(0, count)


def _is_uniform(ids: np.ndarray) -> bool:
    return bool((ids == ids.flat[0]).all())


def _fuse(operations: list[Operation]) -> Iterator[list[Operation]]:
    """Runs of functions that can share one loop. Every other operation is alone."""
    group: list[Operation] = []
    for op in operations:
        fits = bool(group) and op.size == group[0].size > 1
        fits = fits and op.name in FUNCTIONS and group[0].name in FUNCTIONS
        if fits:
            results = np.array([other.ids() for other in group])
            fits = all(
                (results == ids).all(1).any() or not np.isin(ids, results).any()
                for ids in op.operands
            )
        if group and not fits:
            yield group
        group = [*group, op] if fits else [op]
    if group:
        yield group


def _offsets(offsets: np.ndarray) -> Callable[..., Any]:
    """`offsets[indices]` at run time: by strides, or by a table along any axis that has none."""
    first, grid = int(offsets.flat[0]), np.indices(offsets.shape, sparse=True)
    lines = [
        np.moveaxis(offsets, i, 0).reshape(n, -1)[:, 0] - first for i, n in enumerate(offsets.shape)
    ]
    if np.any(sum(map(np.take, lines, list(grid))) + first != offsets):
        flat, whole = (
            _offsets(np.arange(offsets.size).reshape(offsets.shape)),
            _along(offsets.ravel()),
        )
        return lambda *index: whole(flat(*index))
    parts = [_along(line) for line in lines]
    return lambda *index: sum((part(i) for part, i in zip(parts, index, strict=True)), first)


def _along(line: np.ndarray) -> Callable[[Any], Any]:
    stride = int(line[min(1, len(line) - 1)])
    if (line == stride * np.arange(len(line))).all():
        return lambda i: i * stride
    entries = table(line.tolist(), INTEGER)
    return lambda i: entries[i] if isinstance(i, Value) else int(line[i])

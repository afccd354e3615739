"""Writes the outline of a graph in the kernel language, with one sample in each lane."""

import itertools
from collections.abc import Callable, Iterator
from typing import TypeVar

from ..graph import functions  # noqa: F401  It fills the table.
from ..graph.graph import FUNCTIONS
from . import panels
from .arguments import Arguments
from .language import (
    INTEGER,
    Index,
    Value,
    Variable,
    add_up,
    each,
    lanes,
    loop,
    maximum,
    minimum,
    real,
    repeat,
    spans,
    when,
    where,
)
from .memory import Memory, Sizes
from .offsets import Offsets
from .outline import Flag, Gather, Loop, Outline, Output, Product, Running, Scalar, Scatter, Stage
from .panels import Shape
from .processor import host
from .storage import Shared
from .sums import LaneSums, ProductSums
from .table import Entry, Size
from .tiles import Vectors, register_lanes

Item = TypeVar("Item")

_LONG_SUM = 32  # terms


class Emitter:
    """Fill `vectors(input)` and `shared[input]`, and then `run` computes the outputs.

    An input is given by its index among the graph's.

    Args:
        args: Those of the kernel, for its flags.
        outline: The arithmetic of one sample.
        sizes: What the outline's entries stand for.
        width: The number of samples that are computed at once.

    Attributes:
        shared: The address of each input that all samples share.
    """

    def __init__(self, args: Arguments, outline: Outline, sizes: Sizes, width: int) -> None:
        self._args = args
        self._outline = outline
        self._sizes = sizes
        self._width = width
        self._memory = Memory(sizes, outline.places, width)
        self._scratch = self._memory.scratch
        self.shared = self._memory.shared
        self._lane_sums: dict[int, LaneSums] = {}  # by their input
        self._product_sums: dict[tuple[Shared, tuple[Size, ...]], ProductSums] = {}
        for stage in outline.stages:
            if isinstance(stage, Product | Scatter) and isinstance(stage.target, Shared):
                self._make_sums(stage, stage.target)

    def _make_sums(self, stage: Product | Scatter, target: Shared) -> None:
        if isinstance(stage, Product) and ProductSums.pays(self._shape(stage), self._width):
            if (target, stage.shape) not in self._product_sums:
                place = self._sizes.lookup(target.offsets)
                sums = ProductSums(self._shape(stage), place, self._width)
                self._product_sums[target, stage.shape] = sums
        elif target.input not in self._lane_sums:
            length = self._sizes(self._outline.inputs[target.input].length)
            self._lane_sums[target.input] = LaneSums(length, self._width)

    def sums(self, input: int) -> list[LaneSums | ProductSums]:
        """Those that `run` adds to, and that together are the gradient of a shared input."""
        found: list[LaneSums | ProductSums] = []
        for (target, _), sums in self._product_sums.items():
            if target.input == input:
                found.append(sums)
        if input in self._lane_sums:
            found.append(self._lane_sums[input])
        return found

    def vectors(self, input: int) -> Vectors:
        """The memory of an input that is not shared. Inputs lie side by side, in their order."""
        length, place = self._outline.inputs[input]
        assert place is not None, "it is not shared"
        return self._scratch.part(self._sizes(place), self._sizes(length))

    def run(self) -> list[Vectors]:
        """Emit the graph's code. The outputs are in memory of their own."""
        outline = self._outline
        self._memory.registers.clear()
        for stage in outline.stages:
            self._stage(stage)
        if outline.guards:
            with when(_holds(add_up(map(self._memory.scalar, outline.guards)))):
                for stage in outline.guarded:
                    self._stage(stage)
        return [self._collect(output) for output in outline.outputs]

    def _stage(self, stage: Stage) -> None:
        match stage:
            case Scalar():
                self._scalar(stage)
            case Loop():
                self._loop(stage)
            case Product(target=Shared() as target):
                self._accumulate(stage, target)
            case Product(target=Offsets() as places) if self._has_many_rows(stage, places):
                self._product_by_panels(stage, places)
            case Product(target=Offsets() as places):
                self._product(stage, places)
            case Gather():
                self._gather(stage)
            case Scatter(target=Shared() as target):
                self._accumulate_at(stage, target)
            case Scatter(target=Offsets() as places):
                self._scatter(stage, places)
            case Running():
                self._running(stage)
            case Flag():
                self._args.flag(stage.flag, _holds(self._memory.scalar(stage.condition)))

    def _collect(self, output: Output) -> Vectors:
        vectors = Vectors(self._sizes(output.length), self._width)
        if isinstance(output.entries, list):
            for i, operand in enumerate(output.entries):
                vectors[i] = self._memory.scalar(operand)
        else:
            read = self._memory.reader(output.entries)
            for index in loop(0, vectors.count):
                vectors[index] = read(index)
        return vectors

    # Elementwise functions

    def _scalar(self, stage: Scalar) -> None:
        value = FUNCTIONS[stage.name].emit(*map(self._memory.scalar, stage.operands))
        self._memory.registers.append(value)
        if stage.place is not None:
            self._scratch[self._sizes(stage.place)] = value

    def _loop(self, stage: Loop) -> None:
        """Where the samples are too few to fill a register, a pass takes several entries."""
        length = self._sizes(stage.length)
        pack = max(1, register_lanes() // self._width)
        while isinstance(length, int) and pack > length:  # one in the table fills any register
            pack //= 2
        outside = [x for call in stage.calls for x in call.operands if not isinstance(x, int)]
        readers = iter([self._memory.packed_reader(x, pack) for x in outside])

        for start in loop(0, length, pack):
            if pack > 1 and (isinstance(length, Value) or length % pack):
                start = minimum(start, length - pack)  # the last pass computes some entries again
            values: list[Value] = []
            for call in stage.calls:
                operands = []
                for operand in call.operands:
                    if isinstance(operand, int):
                        operands.append(values[operand])
                    else:
                        values.append(next(readers)(start))
                        operands.append(values[-1])
                values.append(FUNCTIONS[call.name].emit(*operands))
                if call.place is not None:
                    results = self._scratch.data + self._sizes(call.place) * self._width
                    results[start * self._width] = values[-1]

    def _running(self, stage: Running) -> None:
        """A few rows at a time, since each result waits for the one before it."""
        G, K = map(self._sizes, stage.shape)
        read = self._memory.reader(stage.terms)
        place = self._sizes.lookup(stage.target)
        for first, count in spans(G, 4):
            totals = [Variable(read(first + i, 0)) for i in range(count)]
            for i, total in enumerate(totals):
                self._scratch[place(first + i, 0)] = total.value
            for k in loop(1, K):
                for i, total in enumerate(totals):
                    total.value = FUNCTIONS[stage.name].emit(total.value, read(first + i, k))
                    self._scratch[place(first + i, k)] = total.value

    # Products

    def _product(self, stage: Product, places: Offsets) -> None:
        G, M, K, N = map(self._sizes, stage.shape)
        left = self._memory.reader(stage.left)
        right = self._memory.reader(stage.right)
        place = self._sizes.lookup(places)
        height = 1 if M == 1 else 2
        breadth = max(1, self._independent_sums() // height)
        # A long sum with few results would wait for each addition, so it is taken in strands.
        strands = 1
        if M == 1 and N in (1, 2) and (isinstance(K, Value) or K >= _LONG_SUM):
            strands = 4
        if stage.needed is not None:
            needed = _largest_lane(self._memory.scalar(stage.needed))
            K = minimum(needed.cast("fptosi", INTEGER), K)
        for g in each(G):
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
                        self._scratch[place(g, row + i, column + j)] = total

    def _has_many_rows(self, stage: Product, places: Offsets) -> bool:
        """Whether the result has them as it lies in memory, and panels pay."""
        _, M, _, N = stage.shape
        rows = N if _is_transposed(places) else M
        if stage.needed is not None or not isinstance(rows, Entry):
            return False
        return panels.pays(self._shape(stage), self._width)

    def _product_by_panels(self, stage: Product, places: Offsets) -> None:
        G, M, K, N = self._shape(stage)
        left = self._memory.reader(stage.left)
        right = self._memory.reader(stage.right)
        place = self._sizes.lookup(places)
        if _is_transposed(places):
            M, N = N, M
            left, right = _transposed(right), _transposed(left)
            place = _transposed(place)

        def write(g: Index, row: Index, column: Index, entries: Vectors) -> None:
            self._scratch.part(place(g, row, column), entries.count).copy(entries)

        panels.multiply((G, M, K, N), left, right, write, self._width)

    def _independent_sums(self) -> int:
        """Enough to hide the latency of an addition, and few enough for half of the registers."""
        registers_in_value = max(1, self._width // register_lanes())
        return min(8, host().register_count // 2 // registers_in_value)

    def _accumulate(self, stage: Product, target: Shared) -> None:
        left = self._memory.reader(stage.left)
        right = self._memory.reader(stage.right)
        if (target, stage.shape) in self._product_sums:
            self._product_sums[target, stage.shape].add_product(left, right)
        else:
            place = self._sizes.lookup(target.offsets)
            self._lane_sums[target.input].add_product(self._shape(stage), left, right, place)

    def _shape(self, stage: Product) -> Shape:
        G, M, K, N = map(self._sizes, stage.shape)
        return G, M, K, N

    # Look-ups by an index that differs from lane to lane

    def _gather(self, stage: Gather) -> None:
        read = self._memory.reader(stage.tables)
        place = self._sizes.lookup(stage.target)
        for g, m, k, mask in self._each_index(stage):
            position = place(g, m)
            self._scratch[position] = where(mask, read(g, k), self._scratch[position])

    def _scatter(self, stage: Scatter, places: Offsets) -> None:
        G, _, K = map(self._sizes, stage.shape)
        read = self._memory.reader(stage.terms)
        place = self._sizes.lookup(places)
        self._scratch.part(place(0, 0), G * K).clear()
        for g, m, k, mask in self._each_index(stage):
            self._scratch[place(g, k)] += where(mask, read(g, m), 0.0)

    def _accumulate_at(self, stage: Scatter, target: Shared) -> None:
        read = self._memory.reader(stage.terms)
        sums = self._lane_sums[target.input].vectors
        place = self._sizes.lookup(target.offsets)
        for g, m, k, mask in self._each_index(stage):
            for piece in where(mask, read(g, m), 0.0).pieces(sums.width):
                sums[place(g, k)] += piece

    def _each_index(self, stage: Gather | Scatter) -> Iterator[tuple[Index, Index, Value, Value]]:
        """Loop over `(G, M)` indices, and over the values that each has in the lanes.

        It yields the index's row and column, a value, and the mask of the lanes that hold it. An
        index that all lanes share takes one round. Every value is forced into `range(K)`.
        """
        G, M, K = map(self._sizes, stage.shape)
        last = K - 1
        if isinstance(last, Value):
            last = last.cast("sitofp", real())
        read = self._memory.reader(stage.indices)
        buffer = Vectors(1, self._width)
        for g in each(G):
            for m in each(M):
                index = read(g, m)
                buffer[0] = where(index >= 0, minimum(index, last), 0.0)
                pending = Variable(buffer[0])  # and -1 in the lanes that are done
                lane = Variable(0)
                with repeat(lambda: (pending.value >= 0).any()):  # noqa: B023
                    value = buffer.data[lane.value]
                    mask = pending.value.equals(value)
                    yield g, m, value.cast("fptosi", INTEGER), mask
                    pending.value = where(mask, -1.0, pending.value)
                    lane.value += 1


def _largest_lane(x: Value) -> Value:
    while x.type.count > 1:
        x = maximum(*x.pieces(x.type.count // 2))
    return x.lane(0)


def _is_transposed(places: Offsets) -> bool:
    """Whether it is the columns of a product's result that lie in neighbouring places."""
    return places.strides[2] != 1


def _transposed(entry: Callable[..., Item]) -> Callable[..., Item]:
    return lambda g, row, column: entry(g, column, row)


def _holds(condition: Value) -> Value:
    """Whether a condition of the graph, which is a number, holds in any lane."""
    return (~condition.equals(0.0)).any()

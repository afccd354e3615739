"""Moves the rows of neighbouring samples between memory and lanes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from .arguments import Arguments, Array
from .language import (
    INTEGER,
    Index,
    Operand,
    Pointer,
    Value,
    concatenate,
    constant,
    copy_reals,
    lane_numbers,
    lanes,
    loop,
    minimum,
    scratch,
    shuffle,
    when,
)

_MOST_UNROLLED = 16  # entries of a row; longer ones take too long to compile


def indices(count: Index) -> Iterator[Index]:
    """Loop over `range(count)`, at compile time if it is short."""
    if isinstance(count, int) and count <= _MOST_UNROLLED:
        return iter(range(count))
    return loop(0, count)


class Vectors:
    """`count` vectors of `width` lanes, side by side, in scratch memory unless `data` is given."""

    def __init__(self, count: Index, width: int, data: Pointer | None = None) -> None:
        self.count = count
        self.width = width
        self.data = data or scratch(count * width)

    @staticmethod
    def of(values: Sequence[Value]) -> Vectors:
        vectors = Vectors(len(values), values[0].type.count)
        for i, value in enumerate(values):
            vectors[i] = value
        return vectors

    def __getitem__(self, index: Index) -> Value:
        return self.data.vector(index * self.width, self.width)

    def __setitem__(self, index: Index, x: Operand) -> None:
        self.data[index * self.width] = constant(x, lanes(self.width))

    def values(self) -> list[Value]:
        assert isinstance(self.count, int), "their number is known at compile time"
        return [self[i] for i in range(self.count)]

    def indices(self) -> Iterator[Index]:
        """Loop over the vectors, at compile time if they are few."""
        return indices(self.count)

    def clear(self) -> None:
        for i in self.indices():
            self[i] = 0.0

    def copy(self, source: Vectors) -> None:
        if isinstance(self.count, Value):
            copy_reals(self.data, source.data, self.count * self.width)
            return
        for i in self.indices():
            self[i] = source[i]

    def part(self, start: Index, count: Index) -> Vectors:
        """Some of the vectors, in the same memory."""
        return Vectors(count, self.width, self.data + start * self.width)


class Tile:
    """Neighbouring items, one in each lane. Spare lanes repeat the last item.

    An item is a sample, or one of the `group` equal pieces of a sample's row. Short, packed rows of
    a full tile move as vectors and are transposed in registers. Others move number by number.
    """

    def __init__(self, index: Value, batch: Value, width: int, group: Index = 1) -> None:
        self.index = index
        self.width = width
        self.type = lanes(width)
        self.first = index * width  # the item in the first lane
        self._batch = batch
        self._group = group
        self._items = batch * group
        self._is_full = self.first + width <= self._items

    def own(self) -> Value:
        """The lanes that are not spare."""
        return lane_numbers(self.width, INTEGER) + self.first < self._items

    def _start(self, rows: Pointer, item: Value, row_stride: Index, piece_stride: Index) -> Pointer:
        return rows + (item // self._group * row_stride + item % self._group * piece_stride)

    def fetch(self, into: Vectors, rows: Pointer, row_stride: Index, stride: Index = 1) -> None:
        """Read each item's entries, given the strides between rows and within them."""
        count = into.count
        row_stride = constant(row_stride, INTEGER)
        stride = constant(stride, INTEGER)

        is_shared = row_stride.equals(0)
        if self._group != 1:
            is_shared &= stride.equals(0)
        with when(is_shared):
            for j in into.indices():
                into[j] = rows[stride * j]

        is_done = is_shared
        if isinstance(count, int) and count <= _MOST_UNROLLED:
            row_length = count * self._group
            is_packed = self._is_full & row_stride.equals(row_length)
            if row_length != 1:
                is_packed &= stride.equals(1)
            with when(is_packed):
                block = rows.vector(self.first * count, self.width * count)
                for j in range(count):
                    into[j] = shuffle(block, block, range(j, self.width * count, count))
            is_done |= is_packed

        with when(~is_done):
            buffer = Vectors(count, self.width)  # so that `into` may live in registers
            for lane in loop(0, self.width):
                item = minimum(self.first + lane, self._items - 1)
                row = self._start(rows, item, row_stride, stride * count)
                for j in into.indices():
                    buffer.data[lane + j * self.width] = row[stride * j]
            into.copy(buffer)

    def put(self, source: Vectors, rows: Pointer, gap: int = 0) -> None:
        """The reverse of `fetch`, with `gap` entries between rows. Spare lanes are dropped."""
        count = source.count
        row_stride = count * self._group + gap
        if isinstance(count, Value) or count > _MOST_UNROLLED or gap:
            self._put_one_by_one(source, rows, row_stride)
            return
        with when(self._is_full):
            order = [j * self.width + lane for lane in range(self.width) for j in range(count)]
            block = concatenate(source.values())
            rows[self.first * count] = shuffle(block, block, order)
        with when(~self._is_full):
            self._put_one_by_one(source, rows, row_stride)

    def _put_one_by_one(self, source: Vectors, rows: Pointer, row_stride: Index) -> None:
        buffer = Vectors(source.count, self.width)  # so that `source` may live in registers
        buffer.copy(source)
        for lane in loop(0, minimum(self._items - self.first, self.width)):
            row = self._start(rows, self.first + lane, row_stride, source.count)
            for j in source.indices():
                row[j] = buffer.data[lane + j * self.width]

    def read(self, array: Array, step: Index, count: int) -> list[Value]:
        """`count` entries for each item, from `[step]` of a `(steps, batch, row)` array."""
        _, row_stride, stride = array.strides
        vectors = Vectors(count, self.width)
        self.fetch(vectors, array.at(step), row_stride, stride)
        return vectors.values()

    def load(self, pointer: Pointer, slot: Index, count: int) -> list[Value]:
        """`count` entries for each item, from `[slot]` of a contiguous `(slots, items, count)`."""
        vectors = Vectors(count, self.width)
        self.fetch(vectors, pointer + self._items * slot * count, count * self._group)
        return vectors.values()

    def store(self, pointer: Pointer, slot: Index, values: Sequence[Value], spare: int = 0) -> None:
        """The reverse of `load`, where each sample's row has `spare` more entries at its end."""
        row_stride = len(values) * self._group + spare
        self.put(Vectors.of(values), pointer + self._batch * slot * row_stride, spare)


def tiles(args: Arguments, width: int) -> Iterator[Tile]:
    """Loop over this thread's tiles of the batch."""
    for index in args.items((args.batch + (width - 1)) // width):
        yield Tile(index, args.batch, width)

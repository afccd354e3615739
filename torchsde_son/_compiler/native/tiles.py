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
    itemsize,
    lane_numbers,
    lanes,
    loop,
    minimum,
    scratch,
    shuffle,
    subroutine,
    when,
)
from .processor import host

_MOST_UNROLLED = 16  # entries of a row; longer ones take too long to compile
_LEAST_SIDE = 4  # of a square that is worth transposing in registers


def indices(count: Index) -> Iterator[Index]:
    """Loop over `range(count)`, at compile time if it is short."""
    if isinstance(count, int) and count <= _MOST_UNROLLED:
        return iter(range(count))
    return loop(0, count)


def register_lanes() -> int:
    """How many reals the processor's widest register holds."""
    return host().register_bytes // itemsize()


def transpose(to: Pointer, to_stride: int, source: Pointer, source_stride: int, side: int) -> None:
    """Copy a square into its transpose, in registers. The `side` is a power of two."""
    _transpose(to, source, to_stride=to_stride, source_stride=source_stride, side=side)


@subroutine
def _transpose(
    to: Pointer, source: Pointer, *, to_stride: int, source_stride: int, side: int
) -> None:
    rows = [source.vector(i * source_stride, side) for i in range(side)]
    for i, row in enumerate(transposed(rows)):
        to[i * to_stride] = row


def transposed(rows: list[Value]) -> list[Value]:
    """The columns of a square. Each round interleaves the upper rows with the lower ones."""
    side = len(rows)
    half = side // 2
    interleaved = [lane + side * which for lane in range(side) for which in range(2)]
    for _ in range(half.bit_length()):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = []
        for upper, lower in pairs:
            rows.append(shuffle(upper, lower, interleaved[:side]))
            rows.append(shuffle(upper, lower, interleaved[side:]))
    return rows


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
    a full tile move as vectors and are transposed in registers, and long rows likewise a square at
    a time. Others move number by number.
    """

    def __init__(self, index: Value, batch: Value, width: int, group: Index = 1) -> None:
        self.index = index
        self.width = width
        self.type = lanes(width)
        self.first = index * width  # the item in the first lane
        self._batch = batch
        self._group = group
        self._items = batch * group
        self._side = min(width, register_lanes())  # of the squares in which long rows move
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
        elif self._side >= _LEAST_SIDE:
            has_squares = ~is_shared & stride.equals(1) & (constant(count, INTEGER) >= self._side)
            with when(has_squares):
                self._fetch_squares(into, rows, row_stride)
            is_done |= has_squares

        with when(~is_done):
            buffer = Vectors(count, self.width)  # so that `into` may live in registers
            for lane in loop(0, self.width):
                item = minimum(self.first + lane, self._items - 1)
                row = self._start(rows, item, row_stride, stride * count)
                for j in into.indices():
                    buffer.data[lane + j * self.width] = row[stride * j]
            into.copy(buffer)

    def _squares(self, count: Index) -> Iterator[tuple[Value, Value]]:
        """Loop over the squares of a row: each one's number and start. The last two may overlap."""
        for number in loop(0, (count + (self._side - 1)) // self._side):
            yield number, minimum(number * self._side, count - self._side)

    def _buffer_for_squares(self, count: Index) -> Vectors:
        """For each square, a piece of each item's row.

        With it the rows are visited from end to end, as the processor's prefetcher expects.
        """
        return Vectors((count + (self._side - 1)) // self._side * self.width, self._side)

    def _fetch_squares(self, into: Vectors, rows: Pointer, row_stride: Index) -> None:
        side = self._side
        buffer = self._buffer_for_squares(into.count)
        for lane in loop(0, self.width):
            item = minimum(self.first + lane, self._items - 1)
            row = self._start(rows, item, row_stride, into.count)
            for number, start in self._squares(into.count):
                buffer[number * self.width + lane] = row.vector(start, side)
        for number, start in self._squares(into.count):
            entries = into.part(start, side).data
            for first in range(0, self.width, side):
                square = buffer.part(number * self.width + first, side).data
                transpose(entries + first, self.width, square, side, side)

    def _put_squares(self, source: Vectors, rows: Pointer, row_stride: Index) -> None:
        side = self._side
        buffer = self._buffer_for_squares(source.count)
        for number, start in self._squares(source.count):
            entries = source.part(start, side).data
            for first in range(0, self.width, side):
                square = buffer.part(number * self.width + first, side).data
                transpose(square, side, entries + first, self.width, side)
        for lane in loop(0, minimum(self._items - self.first, self.width)):
            row = self._start(rows, self.first + lane, row_stride, source.count)
            for number, start in self._squares(source.count):
                row[start] = buffer[number * self.width + lane]

    def put(self, source: Vectors, rows: Pointer, gap: int = 0) -> None:
        """The reverse of `fetch`, with `gap` entries between rows. Spare lanes are dropped."""
        count = source.count
        row_stride = count * self._group + gap
        is_long = isinstance(count, Value) or count > _MOST_UNROLLED
        if is_long and self._side >= _LEAST_SIDE:
            has_squares = constant(count, INTEGER) >= self._side
            with when(has_squares):
                self._put_squares(source, rows, row_stride)
            with when(~has_squares):
                self._put_one_by_one(source, rows, row_stride)
            return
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

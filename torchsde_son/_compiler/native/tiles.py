"""Moves the rows of neighbouring samples between memory and lanes."""

from collections.abc import Iterator, Sequence

from .arguments import Arguments, Array
from .language import (
    INTEGER,
    Operand,
    Pointer,
    Value,
    concatenate,
    constant,
    lanes,
    loop,
    minimum,
    scratch,
    shuffle,
    when,
)

_MOST_SHUFFLED = 16  # entries of a row; longer ones take too long to compile


class Units:
    """`count` vectors of lanes, in scratch memory unless `data` is given."""

    def __init__(self, count: int, width: int, data: Pointer | None = None) -> None:
        self.count, self.width, self.data = count, width, data or scratch(count * width)

    def __getitem__(self, index: Operand) -> Value:
        return self.data.vector(index * self.width, self.width)

    def __setitem__(self, index: Operand, x: Operand) -> None:
        self.data[index * self.width] = constant(x, lanes(self.width))

    def indices(self) -> Iterator[Operand]:
        """Loop over the vectors, at compile time if they are few."""
        return iter(range(self.count)) if self.count <= _MOST_SHUFFLED else loop(0, self.count)

    def clear(self) -> None:
        for i in self.indices():
            self[i] = 0.0

    def copy(self, source: "Units") -> None:
        for i in self.indices():
            self[i] = source[i]

    def part(self, start: int, count: int) -> "Units":
        return Units(count, self.width, self.data + start * self.width)


class Tile:
    """Neighbouring items, one in each lane. Spare lanes repeat the last item.

    An item is a sample, or one of the `group` equal pieces of a sample's row. Packed rows of a full
    tile move as vectors and are transposed in registers. Anything else moves number by number.
    """

    def __init__(self, index: Value, batch: Value, width: int, group: int = 1) -> None:
        self.index, self.items, self.width, self.group = index, batch * group, width, group
        self.type, self.first = lanes(width), index * width
        self._full = self.first + width <= self.items

    def own(self) -> Value:
        """The lanes that are not spare."""
        return Value(lanes(self.width, INTEGER)(list(range(self.width)))) + self.first < self.items

    def _row(self, rows: Pointer, item: Value, down: Operand, piece: Operand) -> Pointer:
        return rows + (item // self.group * down + item % self.group * piece)

    def fetch(self, into: Units, rows: Pointer, down: Operand, along: Operand = 1) -> None:
        """Read each item's entries, given the strides of the rows and of their entries."""
        count, width = into.count, self.width
        down, along = constant(down, INTEGER), constant(along, INTEGER)
        shared = down.equals(0) & (along.equals(0) | int(self.group == 1))
        packed = down.equals(count * self.group) & (along.equals(1) | int(count * self.group == 1))
        packed = packed & self._full & int(count <= _MOST_SHUFFLED)
        with when(shared):
            for j in into.indices():
                into[j] = rows[along * j]
        if count <= _MOST_SHUFFLED:
            with when(packed):
                block = rows.vector(self.first * count, width * count)
                for j in range(count):
                    into[j] = shuffle(block, block, range(j, width * count, count))
        with when(~(shared | packed)):
            buffer = Units(count, width)  # so that `into` may live in registers
            for lane in loop(0, width):
                item = minimum(self.first + lane, self.items - 1)
                row = self._row(rows, item, down, along * count)
                for j in into.indices():
                    buffer.data[lane + j * width] = row[along * j]
            into.copy(buffer)

    def put(self, source: Units, rows: Pointer, down: int) -> None:
        """The reverse of `fetch`. Spare lanes are dropped."""
        count, width = source.count, self.width
        may_pack = down == count * self.group and count <= _MOST_SHUFFLED
        if may_pack:
            with when(self._full):
                order = [j * width + lane for lane in range(width) for j in range(count)]
                block = concatenate([source[j] for j in range(count)])
                rows[self.first * count] = shuffle(block, block, order)
        with when(~self._full | int(not may_pack)):
            buffer = Units(count, width)
            buffer.copy(source)
            for lane in loop(0, minimum(self.items - self.first, width)):
                row = self._row(rows, self.first + lane, down, count)
                for j in source.indices():
                    row[j] = buffer.data[lane + j * width]

    def _values(self, rows: Pointer, down: Operand, along: Operand, count: int) -> list[Value]:
        self.fetch(units := Units(count, self.width), rows, down, along)
        return [units[j] for j in range(count)]

    def read(self, array: Array, step: Operand, count: int) -> list[Value]:
        """`count` entries for each item, from `array[step]`."""
        _, between_items, between_entries = array.strides
        return self._values(array.at(step), between_items, between_entries, count)

    def load(self, pointer: Pointer, slot: Operand, count: int) -> list[Value]:
        """`[slot, items]` of a contiguous `(slots, items, count)` tensor."""
        return self._values(pointer + self.items * slot * count, count * self.group, 1, count)

    def store(
        self, pointer: Pointer, slot: Operand, values: Sequence[Value], spare: int = 0
    ) -> None:
        """The reverse of `load`, where each sample's row has `spare` more entries at its end."""
        units, down = Units(len(values), self.width), len(values) * self.group + spare
        for j, value in enumerate(values):
            units[j] = value
        self.put(units, pointer + self.items // self.group * slot * down, down)


def tiles(args: Arguments, width: int, group: int = 1) -> Iterator[Tile]:
    """Loop over this thread's tiles of the batch."""
    for _, start, stop in args.split((args.batch * group + (width - 1)) // width):
        for index in loop(start, stop):
            yield Tile(index, args.batch, width, group)

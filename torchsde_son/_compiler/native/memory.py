"""Writes the code that reads what an outline describes: its sizes, offsets and operands."""

from collections.abc import Callable, Sequence

import numpy as np

from .language import (
    INTEGER,
    REALS,
    WORD,
    Index,
    Pointer,
    Value,
    concatenate,
    constant,
    each,
    lanes,
    real,
    table,
)
from .offsets import Offsets
from .storage import Constant, Operand, Register, Shared, Stored
from .table import Entry, Size
from .tiles import Vectors

Lookup = Callable[..., Index]
Reader = Callable[..., Value]


class Sizes:
    """Gives each number of an outline, from the table at `words` unless it is fixed."""

    def __init__(self, words: Pointer | None = None) -> None:
        self._words = words
        self._fixed_lists: dict[bytes, Pointer] = {}

    def __call__(self, size: Size) -> Index:
        if isinstance(size, Entry):
            return _integer(self._at(size.position))
        return size

    def real(self, value: float | Entry) -> Value | float:
        if isinstance(value, Entry):
            double = Pointer(self._at(value.position).ir, REALS[8])
            return double.unchanging().cast("fptrunc", real())
        return value

    def lookup(self, offsets: Offsets) -> Lookup:
        """A function from indices, which may be known only at run time, to their offset."""
        first = self(offsets.start) + self(offsets.first)
        strided = self._strided(offsets.strides)
        lists = [(self._list(x.integers), self._strided(x.strides)) for x in offsets.lists]

        def offset(*indices: Index) -> Index:
            total = first + strided(*indices)
            for entry, position in lists:
                total = total + entry(position(*indices))
            return total

        return offset

    def _at(self, position: Index) -> Pointer:
        assert self._words is not None, "an outline with entries comes with a table"
        return self._words + position

    def _strided(self, strides: Sequence[Size]) -> Lookup:
        terms = [(axis, self(stride)) for axis, stride in enumerate(strides) if stride != 0]
        return lambda *indices: sum(indices[axis] * stride for axis, stride in terms)

    def _list(self, integers: bytes | Entry) -> Callable[[Index], Index]:
        if isinstance(integers, Entry):
            start = self._at(self(integers))
            return lambda position: _integer(start + position)

        values = np.frombuffer(integers, np.int32)
        if integers not in self._fixed_lists:
            self._fixed_lists[integers] = table(values, WORD)

        def entry(position: Index) -> Index:
            if isinstance(position, Value):
                return _integer(self._fixed_lists[integers] + position)
            return int(values[position])

        return entry


def _integer(address: Pointer) -> Value:
    return address.unchanging().cast("sext", INTEGER)


class Memory:
    """The numbers of one tile of samples, each of which has a lane.

    Attributes:
        scratch: The places.
        registers: The results of the scalar stages so far.
        shared: By its index, the address of each input that all samples share.
    """

    def __init__(self, sizes: Sizes, places: Size, width: int) -> None:
        self.scratch = Vectors(sizes(places), width)
        self.registers: list[Value] = []
        self.shared: dict[int, Pointer] = {}
        self._sizes = sizes
        self._width = width

    def scalar(self, operand: Operand) -> Value:
        """An operand that is one number."""
        if isinstance(operand, Register):
            return self.registers[operand.number]
        if isinstance(operand, Constant):
            return constant(self._sizes.real(operand.value), lanes(self._width))
        return self._array_reader(operand)()

    def reader(self, operand: Operand) -> Reader:
        """A function from indices to that entry. Make it before the loop that calls it."""
        if isinstance(operand, Shared | Stored) and not _is_one_number(operand):
            return self._array_reader(operand)
        value = self.scalar(operand)
        return lambda *indices: value

    def packed_reader(self, operand: Operand, pack: int) -> Callable[[Index], Value]:
        """As `reader` for one axis, but it gives `pack` neighbouring entries in one vector."""
        read = self.reader(operand)
        if _is_one_number(operand):
            # A new `Value`, since functions may remember their results by their operand, and a
            # result from within one loop is not there in another.
            repeated = Value(concatenate([read(0)] * pack).ir)
            return lambda index: repeated
        if isinstance(operand, Stored) and operand.places.strides == (1,):
            start = self.scratch.data + self._sizes.lookup(operand.places)(0) * self._width
            return lambda index: start.vector(index * self._width, pack * self._width)
        return lambda index: concatenate([read(index + i) for i in range(pack)])

    def _array_reader(self, operand: Shared | Stored) -> Reader:
        if isinstance(operand, Shared):
            start = self.shared[operand.input]
            within = self._sizes.lookup(operand.offsets)
            return lambda *indices: constant(start[within(*indices)], lanes(self._width))
        for copy in operand.copies:
            read = self.reader(copy.source)
            target = self._sizes.lookup(copy.places)
            for index in each(self._sizes(copy.count)):
                self.scratch[target(index)] = read(index)
        place = self._sizes.lookup(operand.places)
        return lambda *indices: self.scratch[place(*indices)]


def _is_one_number(operand: Operand) -> bool:
    if isinstance(operand, Shared):
        return not operand.offsets.strides
    if isinstance(operand, Stored):
        return not operand.places.strides
    return True

"""A kernel's side of the calling convention. `runtime.Kernel` is the caller's side."""

from collections.abc import Iterator

from llvmlite import ir

from .gate import FLAGS, HEADER, SHARES, TICKET
from .language import (
    ADDRESS,
    INTEGER,
    REALS,
    Operand,
    Pointer,
    Value,
    Variable,
    builder,
    minimum,
    real,
    repeat,
    when,
)


class Array:
    """A tensor in memory: its address, and its strides in elements."""

    def __init__(self, pointer: Pointer, strides: list[Value]) -> None:
        self.pointer, self.strides = pointer, strides

    def at(self, *indices: Operand) -> Pointer:
        """The address of an entry. Trailing indices may be left out."""
        pointer = self.pointer
        for stride, index in zip(self.strides, indices, strict=False):
            pointer += stride * index
        return pointer


class Arguments:
    """The 64-bit words that every thread of a launch receives, read in order."""

    def __init__(self, address: ir.Value) -> None:
        self._words, self._next = Pointer(address, INTEGER), HEADER

    def integer(self) -> Value:
        self._next += 1
        return self._words[self._next - 1]

    def real(self) -> Value:
        return self.integer().cast("bitcast", REALS[8]).cast("fptrunc", real())

    def pointer(self, element: ir.Type | None = None) -> Pointer:
        return Pointer(builder().inttoptr(self.integer().ir, ADDRESS), element)

    def array(self, ndim: int) -> Array:
        return Array(self.pointer(), [self.integer() for _ in range(ndim)])

    def flag(self, flag: int, condition: Value) -> None:
        """Tell the caller if the condition holds."""
        with when(condition):
            builder().atomic_rmw("or", (self._words + FLAGS).ir, INTEGER(flag), "monotonic")

    def shares(self, count: Value) -> Iterator[tuple[Value, Value, Value]]:
        """Loop over this thread's shares of `count` items: the share's number, start and stop.

        Threads draw tickets for the shares, so the result does not depend on how many come.
        """
        total, ticket = self._words[SHARES], Variable(0)
        size = (count + total - 1) // total

        def draw() -> Value:
            counter = (self._words + TICKET).ir
            ticket.value = Value(builder().atomic_rmw("add", counter, INTEGER(1), "monotonic"))
            return ticket.value < total

        with repeat(draw):
            start = ticket.value * size
            yield ticket.value, start, minimum(start + size, count)

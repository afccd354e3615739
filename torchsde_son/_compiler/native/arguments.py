"""A kernel's side of the calling convention. `gate.Kernel` is the caller's side."""

import itertools
from collections.abc import Iterator
from typing import Any

from llvmlite import ir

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
from .signature import FLAGS, HEADER, SHARES, TICKET, Keeps, Number, Signature, Strided, Writes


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
    """The arguments and the lengths of a signature, as attributes of the same names."""

    def __init__(self, address: ir.Value, signature: Signature) -> None:
        self._words = Pointer(address, INTEGER)
        words = (self._words[i] for i in itertools.count(HEADER))
        self._named: dict[str, Any] = {name: next(words) for name in signature.lengths()}
        self.share_count, declared = self._words[SHARES], signature.arguments
        strides = {
            name: [next(words) for _ in x.axes]
            for name, x in declared.items()
            if isinstance(x, Strided)
        }
        for name in sorted(declared, key=lambda name: isinstance(declared[name], Writes)):
            x, word = declared[name], next(words)
            if isinstance(x, Number):
                is_real = x.type is float
                value = word.cast("bitcast", REALS[8]).cast("fptrunc", real()) if is_real else word
                self._named[name] = value
            else:
                element = INTEGER if isinstance(x, Keeps) else None
                pointer = Pointer(builder().inttoptr(word.ir, ADDRESS), element)
                self._named[name] = Array(pointer, strides[name]) if name in strides else pointer

    def __getattr__(self, name: str) -> Any:
        return self._named[name]

    def flag(self, flag: int, condition: Value) -> None:
        """Tell the caller if the condition holds."""
        with when(condition):
            builder().atomic_rmw("or", (self._words + FLAGS).ir, INTEGER(flag), "monotonic")

    def split(self, count: Value) -> Iterator[tuple[Value, Value, Value]]:
        """Loop over this thread's shares of `count` items: the share's number, start and stop.

        Threads draw tickets for the shares, so the result does not depend on how many come.
        """
        total, ticket = self.share_count, Variable(0)
        size = (count + total - 1) // total

        def draw() -> Value:
            counter = (self._words + TICKET).ir
            ticket.value = Value(builder().atomic_rmw("add", counter, INTEGER(1), "monotonic"))
            return ticket.value < total

        with repeat(draw):
            start = ticket.value * size
            yield ticket.value, start, minimum(start + size, count)

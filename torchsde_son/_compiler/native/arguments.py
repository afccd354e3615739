"""A kernel's side of the calling convention. `layout.Layout` is the caller's side."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

from llvmlite import ir

from .language import (
    ADDRESS,
    INTEGER,
    REALS,
    WORD,
    Operand,
    Pointer,
    Value,
    Variable,
    builder,
    loop,
    minimum,
    real,
    repeat,
    when,
)
from .signature import FLAGS, HEADER, SHARES, TICKET, Keeps, Number, Signature, Strided, Tabled


class Array(NamedTuple):
    """A tensor in memory: its address, and its strides in elements."""

    pointer: Pointer
    strides: list[Value]

    def at(self, *indices: Operand) -> Pointer:
        """The address of an entry. Trailing indices may be left out."""
        pointer = self.pointer
        for stride, index in zip(self.strides, indices, strict=False):
            pointer += stride * index
        return pointer


class Arguments:
    """The arguments and the lengths of a signature, as attributes of the same names.

    A length or a `Number` is a `Value`, a `Strided` tensor is an `Array`, and any other argument is
    a `Pointer`.
    """

    def __init__(self, address: ir.Value, signature: Signature) -> None:
        self._words = Pointer(address, INTEGER)
        self.share_count = self._words[SHARES]
        words = (self._words[i] for i in itertools.count(HEADER))

        self._named: dict[str, Value | Pointer | Array] = {}
        for name in signature.lengths():
            self._named[name] = next(words)
        strides = {}
        for name, declared in signature.arguments.items():
            if isinstance(declared, Strided):
                strides[name] = [next(words) for _ in declared.axes]

        for name in *signature.inputs(), *signature.outputs():
            declared = signature.arguments[name]
            word = next(words)
            if isinstance(declared, Number) and declared.type is float:
                self._named[name] = word.cast("bitcast", REALS[8]).cast("fptrunc", real())
            elif isinstance(declared, Number):
                self._named[name] = word
            elif isinstance(declared, Keeps):
                self._named[name] = _pointer(word, INTEGER)
            elif isinstance(declared, Tabled):
                self._named[name] = _pointer(word, WORD)
            elif isinstance(declared, Strided):
                self._named[name] = Array(_pointer(word, real()), strides[name])
            else:
                self._named[name] = _pointer(word, real())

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
        size = (count + self.share_count - 1) // self.share_count
        ticket = Variable(0)

        def draw() -> Value:
            counter = (self._words + TICKET).ir
            ticket.value = Value(builder().atomic_rmw("add", counter, INTEGER(1), "monotonic"))
            return ticket.value < self.share_count

        with repeat(draw):
            start = ticket.value * size
            yield ticket.value, start, minimum(start + size, count)

    def items(self, count: Value) -> Iterator[Value]:
        """Loop over this thread's items, of `count` in all."""
        for _, start, stop in self.split(count):
            yield from loop(start, stop)


def _pointer(word: Value, element: ir.Type) -> Pointer:
    return Pointer(builder().inttoptr(word.ir, ADDRESS), element)

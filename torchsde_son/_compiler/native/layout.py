"""Holds the arguments of a launch against a kernel's signature, and plans the words to pass.

All of this follows from types, shapes and strides, so the gate does it once for each such layout.
"""

import math
from array import array
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .signature import (
    HEADER,
    SHARES,
    Axes,
    InputDeclaration,
    Keeps,
    Length,
    Number,
    Reads,
    Signature,
    Slots,
    Strided,
    Tabled,
)
from .table import Entry, Table

Argument = Tensor | Slots | Table | range | float | None

SUMMARISED = (Slots, Table, range, bool)

_WORK_PER_THREAD = 30_000  # nanoseconds; waking a thread for less does not pay


class Misfit(Exception):
    """The arguments are not as the kernel declares them."""


def summary(x: Argument) -> object:
    """All that a layout depends on, of an argument whose type is among the `SUMMARISED`."""
    if type(x) is Slots:
        return len(x.of_step), len(x.kept)
    return x


class Layout:
    """How to launch a kernel on arguments like `given`. It raises `Misfit` if they do not fit.

    A `position` is an index into the arguments, and a `word` is an index into `words`. The entries
    are plain tuples, because a launch unpacks those fastest.

    Attributes:
        words: What the kernel receives, with zeros where a launch fills in addresses and numbers.
        tensors: `(position, word, span, copied)`. `span` counts the elements from the tensor's
            first to its last, and `copied` says that the kernel needs a contiguous copy.
        numbers, slots, defaults: `(position, word)` of numbers, of `Slots` and of None.
        tables: `(table, word)`. A layout holds only for the very same table.
        outputs: `(word, shape, strides)`. The shape is None for an output that is not wanted.
        summaries: `(position, summary)` of the other arguments that the layout depends on.
        has_same_tensors: The gate's quick test that tensors are like the last ones.
    """

    def __init__(
        self, signature: Signature, dtype: torch.dtype, given: Sequence[Argument], threads: int
    ) -> None:
        inputs = list(signature.inputs().values())
        outputs = list(signature.outputs().values())
        if len(given) != len(inputs) + sum(output.optional for output in outputs):
            raise TypeError(f"{len(given)} arguments do not match {list(signature.arguments)}.")
        wishes = list(given[len(inputs) :])
        if any(type(wish) is not bool for wish in wishes):
            raise Misfit

        lengths = _Lengths()
        for declared, x in zip(inputs, given, strict=False):
            lengths.take_from(declared, x, dtype)
        lengths.complete(signature, threads)

        self.threads = threads
        self.words = array("q", [0] * HEADER)
        self.words[SHARES] = lengths.named["shares"]
        self.words.extend(lengths.named[name] for name in signature.lengths())
        for declared, x in zip(inputs, given, strict=False):
            if isinstance(declared, Strided):
                self.words.extend(_broadcast_strides(x, lengths.shape(declared.axes)))

        self.tensors: list[tuple[int, int, int, bool]] = []
        self.numbers: list[tuple[int, int]] = []
        self.slots: list[tuple[int, int]] = []
        self.tables: list[tuple[Table, int]] = []
        self.defaults: list[tuple[int, int]] = []
        for position, declared in enumerate(inputs):
            self._add_input(declared, position, given[position])

        self.outputs: list[tuple[int, tuple[int, ...] | None, tuple[int, ...]]] = []
        for output in outputs:
            if output.optional and not wishes.pop(0):
                self.outputs.append((self._add_word(), None, ()))
            else:
                shape = lengths.shape(output.axes)
                self.outputs.append((self._add_word(), shape, contiguous_strides(shape)))

        self.summaries = [
            (position, summary(x)) for position, x in enumerate(given) if type(x) in SUMMARISED
        ]
        self.has_same_tensors: Callable[..., bool] = lambda *tensors: False

    def fits_again(self, given: Sequence[Argument]) -> bool:
        """Whether this layout holds for arguments of the same types as last time."""
        for position, expected in self.summaries:
            if summary(given[position]) != expected:
                return False
        return self.has_same_tensors(*[given[entry[0]] for entry in self.tensors])

    def _add_word(self) -> int:
        self.words.append(0)
        return len(self.words) - 1

    def _add_input(self, declared: InputDeclaration, position: int, x: Argument) -> None:
        word = self._add_word()
        if x is None:
            self.defaults.append((position, word))
        elif isinstance(x, Tensor):
            span = 1 + sum((n - 1) * stride for n, stride in zip(x.shape, x.stride(), strict=True))
            copied = isinstance(declared, Reads) and not x.is_contiguous()
            self.tensors.append((position, word, span, copied))
        elif isinstance(declared, Number):
            self.numbers.append((position, word))
        elif isinstance(declared, Keeps):
            self.slots.append((position, word))
        elif isinstance(x, Table):
            self.tables.append((x, word))


class _Lengths:
    """The lengths of a signature's named axes, as the arguments reveal them."""

    def __init__(self) -> None:
        self.named: dict[str, int] = {}
        self._leading: tuple[int, ...] | None = None  # what `...` stands for
        self._entries = np.zeros(0, np.int32)  # of the table

    def take_from(self, declared: InputDeclaration, x: Argument, dtype: torch.dtype) -> None:
        """Check one input against its declaration and against the lengths known so far."""
        is_tensor = isinstance(x, Tensor) and x.dtype == dtype
        if isinstance(declared, Number) and type(x) is declared.type:
            return
        if isinstance(declared, Strided) and (is_tensor or x is None):
            return  # it broadcasts, so it is checked once all the lengths are known
        if isinstance(declared, Tabled) and type(x) is Table and x.code == declared.code:
            self._entries = x.words
            self.named["work"] = x.work
        elif isinstance(declared, Length) and type(x) is range:
            self._match((declared.axis,), (len(x),))
        elif isinstance(declared, Keeps) and type(x) is Slots:
            self._match(declared.axes, (len(x.of_step), len(x.kept)))
        elif isinstance(declared, Reads) and isinstance(x, Tensor) and is_tensor:
            self._match(declared.axes, tuple(x.shape))
        else:
            raise Misfit

    def complete(self, signature: Signature, threads: int) -> None:
        """Add the lengths that no argument gives."""
        for name, derive in signature.derived.items():
            self._match((name,), (derive(self.named),))
        batch = self.named["batch"]
        work = signature.cost * batch * self.named.get("steps", 1) * self.named.get("work", 1)
        shares = max(1, min(threads, int(work / _WORK_PER_THREAD)))
        self._match(("shares", "tiles"), (shares, math.ceil(batch / signature.width)))

    def shape(self, axes: Axes) -> tuple[int, ...]:
        shape: list[int] = []
        for axis in axes:
            if isinstance(axis, int):
                shape.append(axis)
            elif isinstance(axis, str):
                shape.append(self.named[axis])
            elif isinstance(axis, Entry):
                shape.append(int(self._entries[axis.position]))
            else:
                shape.extend(self._leading or ())
        return tuple(shape)

    def _match(self, axes: Axes, shape: tuple[int, ...]) -> None:
        if axes[0] is ...:
            count = max(0, len(shape) - len(axes) + 1)
            if self._leading not in (None, shape[:count]):
                raise Misfit
            self._leading = shape[:count]
            axes = ("batch", *axes[1:])
            shape = (math.prod(self._leading), *shape[count:])
        if len(axes) != len(shape):
            raise Misfit
        for axis, length in zip(axes, shape, strict=True):
            if isinstance(axis, str):
                if length == 0 or self.named.setdefault(axis, length) != length:
                    raise Misfit
            elif self.shape((axis,)) != (length,):
                raise Misfit


def contiguous_strides(shape: Sequence[int]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) for axis in range(len(shape)))


def _broadcast_strides(x: Argument, shape: tuple[int, ...]) -> list[int]:
    """The strides of `x` over `shape`, which are zero where it repeats."""
    strides = [0] * len(shape)
    if not isinstance(x, Tensor):
        return strides
    if x.ndim > len(shape):
        raise Misfit
    for axis in range(-x.ndim, 0):
        if x.shape[axis] not in (1, shape[axis]):
            raise Misfit
        if x.shape[axis] > 1:
            strides[axis] = x.stride(axis)
    return strides

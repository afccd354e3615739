"""What a recording holds, and how to run it again in plain torch.

Operations fall in two kinds. The outer ones read neither the state nor the noise, so torch runs
them for a whole block of times at once, whatever they are. Their results are the leaves from which
the inner ones start. Only the inner ones become a kernel.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compat.torch_private import vmap

Line = tuple[str, int]  # a file and a line number


class Refusal(Exception):
    """Why a function cannot become a kernel, with the way out, and the user's line if known."""

    def __init__(self, reason: str, line: Line | None = None) -> None:
        super().__init__(reason, line)
        self.reason, self.line = reason, line


class TooHeavy(Refusal):
    """The function could be a kernel, but torch's own operations would be faster."""


class View(NamedTuple):
    """An inner tensor. It is `live` where autograd follows this use of it."""

    storage: int
    shape: tuple[int, ...]
    stride: tuple[int, ...]
    offset: int
    dtype: torch.dtype
    live: bool = False


class Leaf(NamedTuple):
    """An outer tensor that an inner operation reads. It is `stored` without its repeating axes."""

    number: int
    shape: tuple[int, ...]
    stored: tuple[int, ...]
    dtype: torch.dtype
    timed: bool
    live: bool


class Filled(NamedTuple):
    """An outer tensor that holds one number, zero or one, everywhere."""

    value: int
    shape: tuple[int, ...]
    dtype: torch.dtype


class Number(NamedTuple):
    """A Python float, which may change without a new kernel."""

    position: int


class Indices(NamedTuple):
    """Integers that say where an inner operation moves its numbers."""

    values: tuple[int, ...]
    shape: tuple[int, ...]
    dtype: torch.dtype


class Value(NamedTuple):
    """An outer tensor that an outer operation reads."""

    number: int
    live: bool


class Entry(NamedTuple):
    """A call. Its `results` are `View`s if it is inner, and the numbers of values if outer."""

    function: Any
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[Any, ...]

    def operands(self, resolve: Callable[[Any], Any]) -> tuple[list[Any], dict[str, Any]]:
        def each(x: Any) -> Any:
            return [*map(each, x)] if type(x) is tuple else resolve(x)

        return [*map(each, self.args)], {name: each(x) for name, x in self.kwargs}


class Inner(NamedTuple):
    """All that a kernel depends on. Equal ones share their code."""

    inputs: tuple[View, ...]
    entries: tuple[Entry, ...]
    outputs: tuple[Any, ...]
    numbers: int


def tensors_in(result: Any) -> list[Tensor]:
    items = result if isinstance(result, tuple | list) else [result]
    return [x for x in items if isinstance(x, Tensor)]


class Memory:
    """The storages of the inner tensors. Views only address these, and are not on the tape."""

    def __init__(self) -> None:
        self.storages: dict[int, Tensor] = {}

    def read(self, view: View) -> Tensor:
        base = self.storages[view.storage]
        if base.shape == view.shape and base.stride() == view.stride and not view.offset:
            return base
        return base.as_strided(view.shape, view.stride, view.offset)

    def write(self, view: View, x: Tensor) -> None:
        if view.storage in self.storages:
            self.read(view).copy_(x)
        else:
            empty = torch.empty_strided(view.shape, view.stride, dtype=x.dtype, device=x.device)
            self.storages[view.storage] = empty.copy_(x)


class Tape:
    def __init__(self) -> None:
        self.inner = Inner((), (), (), 0)
        self.lines: list[Line | None] = []  # of the inner entries
        self.numbers: list[float] = []
        self.outer: list[Entry] = []
        self.constants: dict[int, Tensor] = {}  # by the numbers of their values
        self.externals: dict[int, int] = {}  # the same, for the outline's tensors from before
        self.indices: list[tuple[int | None, Tensor]] = []  # the outline's that became `Indices`
        self.clocks: list[int] = []  # the values that change from step to step
        self.mapped: set[int] = set()  # values that are later filled with something that does
        self.leaves: list[tuple[int, Leaf]] = []
        self.timed = False  # whether any outer operation reads a clock

    def run_outer(self, externals: dict[int, Tensor], clocks: Sequence[Tensor]) -> list[Tensor]:
        """The leaves, given the clocks of several steps. Timed ones lead with an axis of steps."""

        def run(*now: Tensor) -> list[Tensor]:
            values = self.constants | externals | dict(zip(self.clocks, now, strict=True))

            def resolve(x: Any) -> Any:
                if type(x) is not Value:
                    return x
                return values[x.number] if x.live else values[x.number].detach()

            for entry in self.outer:
                args, kwargs = entry.operands(resolve)
                results = tensors_in(entry.function(*args, **kwargs))
                for number, x in zip(entry.results, results, strict=False):
                    if number in self.mapped:
                        x = now[0].new_empty(x.shape, dtype=x.dtype).copy_(x)
                    values[number] = x
            return [values[number] for number, _ in self.leaves]

        if not self.timed:
            return run(*clocks)
        return [
            (x if mapped else x.expand(len(clocks[0]), *x.shape))
            if leaf.timed
            else x[0]
            if mapped
            else x
            for (x, mapped), (_, leaf) in zip(vmap(run, *clocks), self.leaves, strict=True)
        ]

    def run_inner(self, leaves: Sequence[Tensor], inputs: Sequence[Tensor]) -> list[Tensor]:
        """One call in plain torch, given that step's leaves. This is the kernel's twin."""
        memory = Memory()

        def resolve(x: Any) -> Any:
            if type(x) is Number:
                return self.numbers[x.position]
            if type(x) is Indices:
                return torch.tensor(x.values, dtype=x.dtype, device="cpu").view(x.shape)
            if type(x) is Filled:
                return torch.full(x.shape, x.value, dtype=x.dtype, device="cpu")
            if type(x) is Leaf:
                value = leaves[x.number].reshape(x.stored).to(x.dtype).expand(x.shape)
            elif type(x) is View:
                value = memory.read(x)
            else:
                return x
            return value if x.live else value.detach()

        for view, x in zip(self.inner.inputs, inputs, strict=True):
            memory.write(view, x.to(view.dtype))
        for entry in self.inner.entries:
            args, kwargs = entry.operands(resolve)
            if entry.results[0].storage in memory.storages:  # in place, where autograd may start
                args[0] = memory.read(entry.results[0])
            given = (x for arg in entry.args for x in (arg if type(arg) is tuple else [arg]))
            live = entry.kwargs or any(getattr(x, "live", False) for x in given)
            with torch.set_grad_enabled(bool(live)):
                results = tensors_in(entry.function(*args, **kwargs))
            for view, x in zip(entry.results, results, strict=False):
                if view.storage not in memory.storages:
                    memory.write(view, x)
        return [*map(resolve, self.inner.outputs)]

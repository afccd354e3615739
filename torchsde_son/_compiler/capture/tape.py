"""The operations of a step in the form that is compiled, and how to run them in plain torch.

Operations fall in two kinds. The outer ones read neither the state nor the noise, so torch runs
them for a whole block of times at once, whatever they are. Their results are the leaves from which
the inner ones start. Only the inner ones become a kernel.
"""

import dataclasses
import linecache
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import torch
from torch import Tensor

from ..._compat.torch_private import vmap

# An operator of torch's or a function of ours, and what it is called with. torch has no public type
# for the former, and only its schema says of which types the arguments are.
Function: TypeAlias = Any
Arguments: TypeAlias = Sequence[Any]
Keywords: TypeAlias = Mapping[str, Any]


class Line(NamedTuple):
    """A place in the user's code, or in an installed package that the user's `caller` led to."""

    file: str
    number: int
    caller: "Line | None" = None

    def is_installed(self) -> bool:
        return "site-packages" in self.file or "dist-packages" in self.file

    def __str__(self) -> str:
        code = linecache.getline(self.file, self.number).strip()
        place = f"{self.file}, line {self.number}"
        if code:
            place += f" (`{code}`)"
        return f"{self.caller}, within {place}" if self.caller else place


class Refusal(Exception):
    """Why a function cannot become a kernel, with the way out, and the user's line if known."""

    def __init__(self, reason: str, line: Line | None = None) -> None:
        super().__init__(reason, line)
        self.reason = reason
        self.line = line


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
    """A Python number, which may change without a new kernel."""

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

    function: Function
    args: tuple[Any, ...]
    kwargs: tuple[tuple[str, Any], ...]
    results: tuple[Any, ...]

    def operands(self, resolve: Callable[[Any], Any]) -> tuple[list[Any], dict[str, Any]]:
        """The arguments for the call, where `resolve` turns each record into what it stands for."""
        if not self.kwargs:
            return _resolved(self.args, resolve), {}
        names, records = zip(*self.kwargs, strict=True)
        kwargs = dict(zip(names, _resolved(records, resolve), strict=True))
        return _resolved(self.args, resolve), kwargs


def _resolved(records: Arguments, resolve: Callable[[Any], Any]) -> list[Any]:
    return [_resolved(x, resolve) if type(x) is tuple else resolve(x) for x in records]


class Inner(NamedTuple):
    """All that a kernel depends on. Equal ones share their code.

    The inputs are the parts of the state, and then what is drawn for each step. The outputs are
    those parts after the step. `numbers` counts the `Number`s.
    """

    inputs: tuple[View, ...]
    entries: tuple[Entry, ...]
    outputs: tuple[Any, ...]
    numbers: int


class TimeGuard(NamedTuple):
    """An outer value that Python read. The tape holds only at times when it is as `expected`."""

    number: int
    expected: Tensor
    line: Line | None


def raise_flag(condition: Tensor, flag: int) -> Tensor:
    """An inner operation that has the kernel raise the flag if the condition holds anywhere."""
    return condition.clone()


def tensors_in(result: object) -> list[Tensor]:
    """A tensor, or those in a list."""
    if isinstance(result, Tensor):
        return [result]
    if isinstance(result, (tuple, list)):
        return [x for x in result if isinstance(x, Tensor)]
    return []


def records_in(items: tuple[Any, ...]) -> Iterator[Any]:
    """The arguments of an entry one by one, with any lists among them opened."""
    for x in items:
        if type(x) is tuple:
            yield from records_in(x)
        else:
            yield x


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


@dataclasses.dataclass(eq=False)
class Tape:
    """Outer tensors are known by the numbers of their values.

    Attributes:
        inner: The inner operations.
        lines: The user's line for each of them.
        numbers: What the `Number`s stand for.
        outer: The outer operations that lead to the leaves.
        leaves: Each with the number of its value.
        constants: Values that are the same in every solve.
        externals: Values that each solve brings, with their numbers in its recording.
        clocks: The values that change from step to step.
        timed: Whether any of the outer operations reads a clock.
        mapped: Values that begin the same for all steps, and are then filled with timed ones.
        assumed: Tensors of a recording, by their numbers, whose values the tape has built in.
        decisive: The numbers of the externals whose values have shaped the tape in any way: through
            indices, a mask, a branch or a number that Python read.
        time_guards: The conditions on the time under which the tape holds.
        guarding: The outer operations that lead to those.
        flagged: The lines of the conditions on the state that every sample must meet.
        witnessed: Those of the conditions that some sample must meet. If there are any, the state
            has one more part, `(batch, conditions)`, which says who met them in the last step.
    """

    inner: Inner = Inner((), (), (), 0)  # noqa: RUF009
    lines: list[Line | None] = dataclasses.field(default_factory=list)
    numbers: list[float] = dataclasses.field(default_factory=list)
    outer: list[Entry] = dataclasses.field(default_factory=list)
    leaves: list[tuple[int, Leaf]] = dataclasses.field(default_factory=list)
    constants: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    externals: dict[int, int] = dataclasses.field(default_factory=dict)
    clocks: list[int] = dataclasses.field(default_factory=list)
    timed: bool = False
    mapped: set[int] = dataclasses.field(default_factory=set)
    assumed: dict[int, Tensor] = dataclasses.field(default_factory=dict)
    decisive: set[int] = dataclasses.field(default_factory=set)
    time_guards: list[TimeGuard] = dataclasses.field(default_factory=list)
    guarding: list[Entry] = dataclasses.field(default_factory=list)
    flagged: list[Line | None] = dataclasses.field(default_factory=list)
    witnessed: list[Line | None] = dataclasses.field(default_factory=list)
    _numbers_in: dict[torch.dtype, Tensor] = dataclasses.field(default_factory=dict)

    def numbers_in(self, dtype: torch.dtype) -> Tensor:
        """The `numbers` as a kernel reads them. A zero follows, so that there is at least one."""
        if dtype not in self._numbers_in:
            with torch.inference_mode(False):  # a later launch may have to save it for autograd
                numbers = torch.tensor([*self.numbers, 0], dtype=torch.float64, device="cpu")
                self._numbers_in[dtype] = numbers.to(dtype)
        return self._numbers_in[dtype]

    def run_outer(self, externals: Mapping[int, Tensor], clocks: Sequence[Tensor]) -> list[Tensor]:
        """The leaves, of which timed ones lead with an axis of steps.

        The `clocks` are those of several steps. A tape that is not `timed` needs none.
        """

        def run(*now: Tensor) -> list[Tensor]:
            values = self._evaluate(self.outer, externals, now)
            return [values[number] for number, _ in self.leaves]

        if not self.timed:
            return run()
        leaves = []
        for (x, has_steps), (_, leaf) in zip(vmap(run, *clocks), self.leaves, strict=True):
            if leaf.timed and not has_steps:
                x = x.expand(len(clocks[0]), *x.shape)
            elif has_steps and not leaf.timed:
                x = x[0]
            leaves.append(x)
        return leaves

    @torch.no_grad()
    def run_guards(self, externals: Mapping[int, Tensor], clocks: Sequence[Tensor]) -> list[Tensor]:
        """What each of the `time_guards` would read at each of several steps, `(steps, ...)`."""

        def run(*now: Tensor) -> list[Tensor]:
            values = self._evaluate(self.guarding, externals, now)
            return [values[guard.number] for guard in self.time_guards]

        steps = len(clocks[0])
        return [
            x if has_steps else x.expand(steps, *x.shape) for x, has_steps in vmap(run, *clocks)
        ]

    def _evaluate(
        self, entries: Sequence[Entry], externals: Mapping[int, Tensor], now: Sequence[Tensor]
    ) -> dict[int, Tensor]:
        values = {**self.constants, **externals, **dict(zip(self.clocks, now, strict=False))}
        has_graph = torch.is_grad_enabled()

        def resolve(x: object) -> object:
            if type(x) is not Value:
                return x
            if has_graph and not x.live:
                return values[x.number].detach()
            return values[x.number]

        for entry in entries:
            args, kwargs = entry.operands(resolve)
            results = tensors_in(entry.function(*args, **kwargs))
            for number, x in zip(entry.results, results, strict=False):
                if now and number in self.mapped:
                    x = now[0].new_empty(x.shape, dtype=x.dtype).copy_(x)
                values[number] = x
        return values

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
            records = records_in((entry.args, entry.kwargs))
            with torch.set_grad_enabled(any(getattr(x, "live", False) for x in records)):
                results = tensors_in(entry.function(*args, **kwargs))
            for view, x in zip(entry.results, results, strict=False):
                if view.storage not in memory.storages:
                    memory.write(view, x)
        return [resolve(x) for x in self.inner.outputs]

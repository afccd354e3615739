"""Records the operations of one real call of a function."""

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._common.messages import is_library
from ..._compat.torch_private import (
    decomposition,
    pushed,
    storage_id,
    without_subclasses,
)
from .operators import FILLS, READS, Operator, describe
from .outline import Outline, run_whole
from .tape import (
    Entry,
    Filled,
    Indices,
    Inner,
    Leaf,
    Line,
    Number,
    Refusal,
    Tape,
    Value,
    View,
    tensors_in,
)

FIXED, TIMED, INNER = range(3)  # a tensor depends on nothing that changes, on the time, or on more

_CLONE, _DETACH = torch.ops.aten.clone.default, torch.ops.aten.detach.default
_WHOLE = Operator("", False, False, False, False, None, False)


class _Storage:
    __slots__ = ("filled", "first", "graded", "is_given", "leaves", "level", "number")

    def __init__(self, first: Tensor, level: int, is_given: bool) -> None:
        self.first, self.level, self.is_given = first, level, is_given
        self.graded = is_given  # whether it stems from something outside, which may need a gradient
        self.number = -1  # among the inner storages
        self.filled: int | None = None
        self.leaves: dict[Any, Leaf] = {}


class _Seen:
    """A tensor, which is held so that its `id` stays its own."""

    __slots__ = ("is_cut", "is_given", "number", "storage", "tensor")

    def __init__(self, tensor: Tensor, storage: _Storage, number: int, is_cut: bool) -> None:
        self.tensor, self.storage, self.number = tensor, storage, number
        self.is_cut, self.is_given = is_cut, False  # a view of a leaf that the function made


class Recorder(Outline):
    """After a refusal it lets the call run on, so that the call's result is still of use."""

    def __init__(self, clocks: int) -> None:
        """The function's first arguments are so many clocks, and the others are inner."""
        super().__init__()
        self.refusal: Refusal | None = None
        self.tape, self._clocks, self._grad = Tape(), clocks, torch.is_grad_enabled()
        self.lines: dict[int, Line | None] = {}  # of the events
        self._seen: dict[int, _Seen] = {}
        self._storages: dict[int, _Storage] = {}
        self._entries: list[Entry] = []
        self._outer: list[tuple[Entry, list[_Storage], list[_Storage]]] = []
        self._line: Line | None = None
        self._made: list[tuple[Tensor, Line | None]] = []
        self._inner_count, self._depth, self._decomposing = 0, 0, set[Any]()
        self._first_piece = math.inf  # the number of the first tensor made within a decomposition

    def __call__(
        self, function: Callable[..., Sequence[Tensor]], *args: Tensor
    ) -> Sequence[Tensor]:
        self._root, clocks, inputs = sys._getframe(), args[: self._clocks], args[self._clocks :]
        self.tape.clocks = [self._adopt(x, TIMED, True).number for x in clocks]
        views = tuple(self._view(self._adopt(x, INNER, True), x.requires_grad) for x in inputs)
        try:
            results = super().__call__(function, *args)
        finally:
            del self._root
        if not self.refusal:
            try:
                with without_subclasses():
                    self._finish(views, results)
            except Refusal as refusal:
                self.refusal = refusal
        return results

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with without_subclasses():
            return self._follow(func, describe(func), args, kwargs or {}, func)

    def whole(self, function: Callable[..., Any], *args: Any) -> Any:
        with self._aside():
            return self._follow(function, _WHOLE, args, {}, functools.partial(run_whole, function))

    def sealed(self, function: Callable[..., Any], *args: Any) -> Any:
        with self._event(function, args, {}):
            result = function(*args)
            return self._keep(result) if self._depth == 1 else result

    def escape(self, x: Tensor, how: str) -> None:
        super().escape(x, how)
        self._refuse_reading(x, how)

    def _follow(self, function: Any, op: Operator, args: Any, kwargs: Any, run: Any) -> Any:
        with self._event(function, args, kwargs):
            result = self._call(function, op, args, kwargs, run)
            return self._keep(result) if self._depth == 1 else result

    @contextlib.contextmanager
    def _event(self, function: Any, args: Any, kwargs: Any) -> Iterator[None]:
        """The outline has only the calls themselves, and not the pieces that they fall into."""
        if not self._depth:
            self.lines[len(self.events)] = self._locate()
            self.note(function, args, kwargs)
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1

    def _refuse_reading(self, x: Tensor, how: str) -> None:
        seen = self._seen.get(id(x))
        if seen and seen.storage.level > FIXED and not self.refusal:
            what = "the state" if seen.storage.level == INNER else "`t`"
            self.refusal = Refusal(
                f"it takes a value that depends on {what} out of torch, by {how}. Keep it a "
                "tensor, with `torch.where`, `torch.stack`, `clamp` or a `Signal`.",
                self._locate(),
            )

    # Tensors

    def _adopt(self, x: Tensor, level: int, is_given: bool, is_cut: bool = False) -> _Seen:
        if (storage := self._storages.get(key := storage_id(x))) is None:
            storage = self._storages[key] = _Storage(x, level, is_given)
            if level == INNER:
                self._make_inner(storage)
        seen = self._seen[id(x)] = _Seen(x, storage, len(self._seen), is_cut)
        seen.is_given = is_given
        return seen

    def _make_inner(self, storage: _Storage) -> None:
        storage.level, storage.number, storage.filled = INNER, self._inner_count, None
        self._inner_count += 1

    def _find(self, x: Tensor) -> _Seen:
        if seen := self._seen.get(id(x)):
            if self._storages.get(storage_id(x)) is not seen.storage:
                raise Refusal("it gives a tensor other memory. Make a new tensor instead.")
            return seen
        if not x.is_cpu or x.layout != torch.strided or x.is_quantized:
            raise Refusal("it reads a tensor that is sparse, quantised or on another device.")
        known = self._storages.get(storage_id(x))
        if known and (known.level > FIXED or not known.is_given):
            raise Refusal("it makes a new tensor on the memory of another. Use torch's own views.")
        seen = self._adopt(x, FIXED, True)
        self._bring_in(x, seen)
        return seen

    def _bring_in(self, x: Tensor, seen: _Seen) -> None:
        """A tensor from before the call is looked up afresh in each solve. A constant is kept."""
        if (number := self.numbers.get(id(x))) in self.externals:
            self.tape.externals[seen.number] = number
        else:
            self.tape.constants[seen.number] = x.detach().clone()

    def _is_live(self, seen: _Seen) -> bool:
        """Whether a gradient passes from this use of a tensor to anything outside the call."""
        x = seen.tensor
        if not (self._grad and torch.is_grad_enabled()):
            return False
        # The pieces of a decomposition are made below autograd, and get no graph of their own.
        if seen.number >= self._first_piece:
            return not seen.is_cut
        return x.requires_grad and (seen.is_given or not (x.is_leaf or seen.is_cut))

    def _cuts(self, seen: _Seen) -> bool:
        """Whether gradients stop at the views of a tensor, though they seem to have a graph."""
        return bool(seen.tensor.requires_grad or self._decomposing) and not self._is_live(seen)

    def _view(self, seen: _Seen, live: bool) -> View:
        x = seen.tensor
        return View(
            seen.storage.number, tuple(x.shape), x.stride(), int(x.storage_offset()), x.dtype, live
        )

    def _operand(self, x: Tensor) -> View | Leaf | Filled:
        """`x` as an inner operation sees it."""
        seen = self._find(x)
        storage, live = seen.storage, self._is_live(seen)
        if storage.level == INNER:
            return self._view(seen, live)
        if storage.filled is not None:
            return Filled(storage.filled, tuple(x.shape), x.dtype)
        live, shape, leaves = live and storage.graded, tuple(x.shape), self.tape.leaves
        if (key := (seen.number, shape, live)) not in storage.leaves:
            stored = tuple(
                n if stride else min(n, 1) for n, stride in zip(shape, x.stride(), strict=True)
            )
            leaf = storage.leaves[key] = Leaf(
                len(leaves), shape, stored, x.dtype, storage.level == TIMED, live
            )
            number = seen.number
            # A copy where a later write could reach it, and a cut where it repeats.
            if stored != shape or not storage.is_given:
                number = -1 - leaf.number
                entry = Entry(_kept, (Value(seen.number, live), stored), (), (number,))
                self._outer.append((entry, [storage], [storage]))
            leaves.append((number, leaf))
        return storage.leaves[key]

    def _locate(self) -> Line | None:
        """The user's line that is running, or else the last one that ran."""
        frame: Any = sys._getframe(2)
        while frame and frame is not self._root:
            if not is_library(frame):
                self._line = frame.f_code.co_filename, frame.f_lineno
                break
            frame = frame.f_back
        return self._line

    # Operations

    def _call(self, function: Any, op: Operator, args: Any, kwargs: Any, run: Any) -> Any:
        if self.refusal:
            return run(*args, **kwargs)
        if op.composite:
            with pushed(self):
                return function.decompose(*args, **kwargs)
        try:
            finish = self._prepare(function, op, args, kwargs)
        except Refusal as refusal:
            self.refusal = Refusal(refusal.reason, self._locate())
            return run(*args, **kwargs)
        if finish is None:
            return self._decompose(function, op, args, kwargs)
        result = run(*args, **kwargs)
        finish(tensors_in(result))
        return result

    def _prepare(self, function: Any, op: Operator, args: Any, kwargs: Any) -> Any:
        """Look at a call's operands, and return what is to be done with its results."""
        if op.name in FILLS or op.name == "lift_fresh":
            return lambda results: self._constant(results[0], op.name)
        given = [x for arg in (*args, *kwargs.values()) for x in tensors_in(arg)]
        operands = [*map(self._find, given)]
        level = max((seen.storage.level for seen in operands), default=FIXED)
        if op.name in READS:
            for x in given:
                self._refuse_reading(x, "`if`, `float`, `item` or the like")
            return lambda _: None
        self._check(op, args, operands)
        if level < INNER:
            return self._prepare_outer(function, op, args, kwargs, operands, level)
        if op.views:
            is_cut = function is not _DETACH and self._cuts(operands[0])
            return lambda results: [
                self._adopt(x, INNER, False, is_cut) for x in results if id(x) not in self._seen
            ]
        if op.rule or op is _WHOLE:
            return self._prepare_inner(function, op, args, kwargs, operands)
        return None

    def _check(self, op: Operator, args: Any, operands: list[_Seen]) -> None:
        if op.random:
            raise Refusal(
                "it draws random numbers, as dropout does in training. Call `eval()`, or draw them "
                "before the solve."
            )
        if "batch_norm" in op.name and any(x is True for x in args):
            raise Refusal("it normalises over the batch. Use `LayerNorm`, or call `eval()`.")
        if op.writes_elsewhere or (op.mutates and (not operands or operands[0].storage.is_given)):
            raise Refusal(
                "it writes into a tensor that outlives the call, such as a buffer, or into `out=`. "
                "Make a new tensor instead."
            )

    def _constant(self, x: Tensor, name: str) -> None:
        """A tensor that depends on no other. Its value may differ between recordings."""
        if id(x) in self._seen or storage_id(x) in self._storages:
            return
        if "empty" in name:
            x.zero_()
        seen = self._adopt(x, FIXED, False)
        seen.storage.filled = FILLS.get(name)
        self._bring_in(x, seen)
        entry = Entry(_CLONE, (Value(seen.number, False),), (), (seen.number,))
        self._outer.append((entry, [], [seen.storage]))

    def _prepare_outer(
        self, function: Any, op: Operator, args: Any, kwargs: Any, operands: list[_Seen], level: int
    ) -> Callable[[list[Tensor]], None]:
        lives = {id(seen.tensor): self._is_live(seen) for seen in operands}
        graded = any(lives[id(seen.tensor)] and seen.storage.graded for seen in operands)
        # Autograd detaches what it saves and attaches it again, so each later use is judged anew.
        detaches = function is _DETACH

        def encode(x: Any) -> Any:
            if isinstance(x, Tensor):
                changed = op.mutates and x is args[0]
                return Value(self._seen[id(x)].number, lives[id(x)] or detaches or changed)
            return tuple(map(encode, x)) if isinstance(x, list | tuple) else x

        call = encode(args), tuple((name, encode(x)) for name, x in kwargs.items())
        if op.mutates:
            target = operands[0].storage
            if target.level < level:
                self.tape.mapped.add(self._seen[id(target.first)].number)
            target.level, target.filled, target.leaves = level, None, {}

        def finish(results: list[Tensor]) -> None:
            made = [self._seen.get(id(x)) or self._adopt(x, level, False) for x in results]
            for seen in made:
                seen.storage.graded |= graded
                self._made.append((seen.tensor, self._line))
                if function is _CLONE:
                    seen.storage.filled = operands[0].storage.filled
            entry = Entry(_itself if detaches else function, *call, tuple(x.number for x in made))
            self._outer.append((entry, [x.storage for x in operands], [x.storage for x in made]))

        return finish

    def _prepare_inner(
        self, function: Any, op: Operator, args: Any, kwargs: Any, operands: list[_Seen]
    ) -> Callable[[list[Tensor]], None]:
        line, numbers = self._line, self.tape.numbers
        if op.mutates and (target := operands[0].storage).level < INNER:
            start = self._operand(target.first)
            self._make_inner(target)
            self._add(_CLONE, (start,), (), [target.first], line)

        def encode(x: Any, is_index: bool = False) -> Any:
            if isinstance(x, Tensor):
                if is_index and self._find(x).storage.level == FIXED:
                    self.tape.indices.append((self.numbers.get(id(x)), x.clone()))
                    return Indices(tuple(x.flatten().tolist()), tuple(x.shape), x.dtype)
                return self._operand(x)
            if isinstance(x, list | tuple):
                return tuple(encode(item, is_index) for item in x)
            if op.rule and isinstance(x, int | float) and op.rule.varies(x):
                numbers.append(x)
                return Number(len(numbers) - 1)
            return x

        index = op.rule.indices_at if op.rule else None
        encoded = tuple(encode(x, i == index) for i, x in enumerate(args))
        named = tuple((name, encode(x)) for name, x in kwargs.items())
        return lambda results: self._add(function, encoded, named, results, line)

    def _add(self, function: Any, args: Any, kwargs: Any, results: list[Tensor], line: Any) -> None:
        made = [self._seen.get(id(x)) or self._adopt(x, INNER, False) for x in results]
        self._entries.append(
            Entry(function, args, kwargs, tuple(self._view(x, False) for x in made))
        )
        self.tape.lines.append(line)
        self._made += [(x, line) for x in results]

    def _decompose(self, function: Any, op: Operator, args: Any, kwargs: Any) -> Any:
        """Record an operator that has no rule as the simpler ones that torch writes it in."""
        if (simpler := decomposition(function)) and function not in self._decomposing:
            self._decomposing.add(function)
            before, self._first_piece = self._first_piece, min(self._first_piece, len(self._seen))
            try:
                with contextlib.suppress(RuntimeError, TypeError), pushed(self):
                    if (result := simpler(*args, **kwargs)) is not NotImplemented:
                        return result
            finally:
                self._decomposing.discard(function)
                self._first_piece = before
        self.refusal = self.refusal or Refusal(
            f"the kernels cannot apply `{op.name}` to what depends on the state. Write it with "
            "elementwise functions, sums and small matrix products.",
            self._locate(),
        )
        return function(*args, **kwargs)

    def _finish(self, inputs: tuple[View, ...], results: Sequence[Tensor]) -> None:
        tape, outputs = self.tape, tuple(map(self._operand, results))
        for x, line in self._made if self._grad else ():
            if x.requires_grad and self.is_odd(x):
                raise Refusal(
                    "it has a backward pass of its own, from an `autograd.Function` or a hook. "
                    "Write it with `detach`.",
                    line,
                )
        # What leads to no output may do anything, such as sum an energy over the batch.
        read, entries = set(_storages(outputs)), []
        for entry, line in reversed(list(zip(self._entries, tape.lines, strict=True))):
            if not read.isdisjoint(_storages(entry.results)):
                read.update(_storages((entry.args, entry.kwargs)))
                entries.append((entry, line))
        tape.lines = [line for _, line in reversed(entries)]
        tape.inner = Inner(
            inputs, tuple(entry for entry, _ in reversed(entries)), outputs, len(tape.numbers)
        )
        needed = {storage for storage in self._storages.values() if storage.leaves}
        for entry, reads, writes in reversed(self._outer):
            if entry.function is _kept or not needed.isdisjoint(writes):
                needed.update(reads)
                tape.outer.append(entry)
                tape.timed |= any(storage.level > FIXED for storage in reads)
        tape.outer.reverse()


def _storages(items: tuple[Any, ...]) -> Iterator[int]:
    for x in items:
        if type(x) is View:
            yield x.storage
        elif type(x) is tuple:
            yield from _storages(x)


def _itself(x: Tensor) -> Tensor:
    return x


def _kept(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A copy of `x` without its repeats, which no later write can reach."""
    return x[tuple(map(slice, shape))].clone(memory_format=torch.contiguous_format)

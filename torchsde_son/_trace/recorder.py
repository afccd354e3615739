"""Records the operations of one real call of a function."""

import contextlib
import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common import recording
from .._common.graph import gradients_through
from .._common.messages import is_library
from .._common.torch_private import (
    LightDispatchMode,
    bare_apply,
    decomposition,
    function_behind,
    gradient_hooks,
    pushed,
    storage_id,
    without_modes,
    without_subclasses,
)
from .escapes import Escapes
from .operators import FILLS, READS, Operator, describe
from .rules import INDEXED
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
_WHOLE = Operator("", False, False, False, False, True, False, False)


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


def record(
    function: Callable[..., Sequence[Tensor]], clocks: Sequence[Tensor], inputs: Sequence[Tensor]
) -> tuple[Sequence[Tensor], Tape | Refusal]:
    """`function(*clocks, *inputs)`, and its tape. Each argument must have a storage of its own."""
    recorder = Recorder(clocks, inputs, sys._getframe())
    recording.active.recorder = recorder
    try:
        with Escapes(recorder.escape), recorder:
            results = function(*clocks, *inputs)
    except Exception as error:
        if recorder.refusal:
            raise recorder.refusal from error
        raise
    finally:
        recording.active.recorder = None
    try:
        with without_subclasses():
            return results, recorder.refusal or recorder.finish(results)
    except Refusal as refusal:
        return results, refusal


class Recorder(LightDispatchMode):
    """After a refusal it lets the call run on, so that the call's result is still of use."""

    def __init__(self, clocks: Sequence[Tensor], inputs: Sequence[Tensor], root: Any) -> None:
        super().__init__()
        self.refusal: Refusal | None = None
        self._tape, self._root, self._grad = Tape(), root, torch.is_grad_enabled()
        self._seen: dict[int, _Seen] = {}
        self._storages: dict[int, _Storage] = {}
        self._entries: list[Entry] = []
        self._outer: list[tuple[Entry, list[_Storage], list[_Storage]]] = []
        self._line: Line | None = None
        self._made: list[tuple[Tensor, Line | None]] = []
        self._inner_count, self._decomposing = 0, set[Any]()
        self._first_piece = math.inf  # the number of the first tensor made within a decomposition
        self._tape.clocks = [self._adopt(x, TIMED, True).number for x in clocks]
        self._inputs = tuple(
            self._view(self._adopt(x, INNER, True), x.requires_grad) for x in inputs
        )

    # What the modes and the geometry call.

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if self.refusal:
            return func(*args, **kwargs or {})
        with without_subclasses():
            return self._call(func, describe(func), args, kwargs or {}, func)

    def whole(self, function: Callable[..., Any], *args: Any) -> Any:
        """Record a function of ours as one operation."""
        recording.active.recorder = None
        try:
            with without_modes(), without_subclasses():
                graded = torch.is_grad_enabled() and any(x.requires_grad for x in tensors_in(args))
                run = (lambda *args: _apply_whole(function, *args)) if graded else function
                return run(*args) if self.refusal else self._call(function, _WHOLE, args, {}, run)
        finally:
            recording.active.recorder = self

    def escape(self, x: Tensor, how: str) -> None:
        """The values of `x` are leaving torch."""
        seen = self._seen.get(id(x))
        if seen and seen.storage.level > FIXED and not self.refusal:
            what = "the state" if seen.storage.level == INNER else "`t`"
            self.refusal = Refusal(
                f"it takes a value that depends on {what} out of torch, by {how}. Keep it a tensor, "
                "with `torch.where`, `torch.stack`, `clamp` or a `Signal`.",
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
            return seen
        if not x.is_cpu or x.layout != torch.strided or x.is_quantized:
            raise Refusal("it reads a tensor that is sparse, quantised or on another device.")
        known = self._storages.get(storage_id(x))
        if known and (known.level > FIXED or not known.is_given):
            raise Refusal("it makes a new tensor on the memory of another. Use torch's own views.")
        seen = self._adopt(x, FIXED, True)
        self._tape.externals[seen.number] = x
        return seen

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
        """Whether gradients stop at the views of a tensor, though these may seem to have a graph."""
        return bool(seen.tensor.requires_grad or self._decomposing) and not self._is_live(seen)

    def _view(self, seen: _Seen, live: bool) -> View:
        x = seen.tensor
        return View(
            seen.storage.number, tuple(x.shape), x.stride(), x.storage_offset(), x.dtype, live
        )

    def _operand(self, x: Tensor) -> View | Leaf | Filled:
        """`x` as an inner operation sees it."""
        seen = self._find(x)
        storage, live = seen.storage, self._is_live(seen)
        if storage.level == INNER:
            return self._view(seen, live)
        if storage.filled is not None:
            return Filled(storage.filled, tuple(x.shape), x.dtype)
        live, shape, leaves = live and storage.graded, tuple(x.shape), self._tape.leaves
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
                self.escape(x, "`if`, `float`, `item` or the like")
            return lambda _: None
        self._check(op, args, operands)
        if level < INNER:
            return self._prepare_outer(function, op, args, kwargs, operands, level)
        if op.views:
            is_cut = function is not _DETACH and self._cuts(operands[0])
            return lambda results: [
                self._adopt(x, INNER, False, is_cut) for x in results if id(x) not in self._seen
            ]
        return self._prepare_inner(function, op, args, kwargs, operands) if op.lowered else None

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
        """A tensor that depends on no other. Its value may differ from one recording to the next."""
        if id(x) in self._seen or storage_id(x) in self._storages:
            return
        if "empty" in name:
            x.zero_()
        seen = self._adopt(x, FIXED, False)
        seen.storage.filled = FILLS.get(name)
        self._tape.externals[seen.number] = x.detach().clone()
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
                self._tape.mapped.add(self._seen[id(target.first)].number)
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
        line, numbers = self._locate(), self._tape.numbers
        if op.mutates and (target := operands[0].storage).level < INNER:
            start = self._operand(target.first)
            self._make_inner(target)
            self._add(_CLONE, (start,), (), [target.first], line)

        def encode(x: Any, is_index: bool = False) -> Any:
            if isinstance(x, Tensor):
                if is_index and self._find(x).storage.level == FIXED:
                    return Indices(tuple(x.flatten().tolist()), tuple(x.shape), x.dtype)
                return self._operand(x)
            if isinstance(x, list | tuple):
                return tuple(encode(item, is_index) for item in x)
            if op.arithmetic and isinstance(x, float):
                numbers.append(x)
                return Number(len(numbers) - 1)
            return x

        index = INDEXED.get(op.name)
        encoded = tuple(encode(x, i == index) for i, x in enumerate(args))
        named = tuple((name, encode(x)) for name, x in kwargs.items())
        return lambda results: self._add(function, encoded, named, results, line)

    def _add(self, function: Any, args: Any, kwargs: Any, results: list[Tensor], line: Any) -> None:
        made = [self._seen.get(id(x)) or self._adopt(x, INNER, False) for x in results]
        self._entries.append(
            Entry(function, args, kwargs, tuple(self._view(x, False) for x in made))
        )
        self._tape.lines.append(line)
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

    def finish(self, results: Sequence[Tensor]) -> Tape:
        tape, outputs = self._tape, tuple(map(self._operand, results))
        for x, line in self._made if self._grad else ():
            if x.requires_grad and (gradient_hooks(x) or function_behind(x) not in (None, _Whole)):
                raise Refusal(
                    "it has a backward pass of its own, from an `autograd.Function` or a hook. "
                    "Write it with `detach`.",
                    line,
                )
        tape.inner = Inner(self._inputs, tuple(self._entries), outputs, len(tape.numbers))
        needed = {storage for storage in self._storages.values() if storage.leaves}
        for entry, reads, writes in reversed(self._outer):
            if entry.function is _kept or not needed.isdisjoint(writes):
                needed.update(reads)
                tape.outer.append(entry)
                tape.timed |= any(storage.level > FIXED for storage in reads)
        tape.outer.reverse()
        return tape


def _itself(x: Tensor) -> Tensor:
    return x


def _kept(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """A copy of `x` without its repeats, which no later write can reach."""
    return x[tuple(map(slice, shape))].clone(memory_format=torch.contiguous_format)


class _Whole(torch.autograd.Function):
    """Keeps a function's own intermediate results, which no tape has, out of its backward pass."""

    @staticmethod
    def forward(ctx: Any, function: Callable[..., Any], *args: Any) -> Any:
        ctx.function, ctx.others = function, [None if isinstance(x, Tensor) else x for x in args]
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in args))
        return function(*args)

    @staticmethod
    def backward(ctx: Any, *grads: Any) -> tuple[Any, ...]:
        pairs = zip(ctx.saved_tensors, ctx.others, strict=True)
        recorder, recording.active.recorder = recording.active.recorder, None
        try:
            args = [other if x is None else x for x, other in pairs]
            return None, *gradients_through(ctx.function, args, grads)
        finally:
            recording.active.recorder = recorder


_apply_whole = bare_apply(_Whole)

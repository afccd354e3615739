"""Puts the operations that run under it on a tape, each as outer or inner.

It runs only on copies, and without autograd. So it is free to run an operator that has no rule as
torch's decomposition, and must be told which tensors autograd followed in the real call.
"""

import dataclasses
import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._common.recording import RecordingMode
from ..._compat.torch_private import decomposition, pushed, storage_id, without_modes
from .operators import FILLS, OURS, Operator, describe
from .rules import Rule
from .tape import (
    Arguments,
    Entry,
    Filled,
    Function,
    Indices,
    Inner,
    Keywords,
    Leaf,
    Line,
    Number,
    Refusal,
    Tape,
    TimeGuard,
    Value,
    View,
    raise_flag,
    records_in,
    tensors_in,
)

_CLONE = torch.ops.aten.clone.default
_DETACH = torch.ops.aten.detach.default

_OUTLIVES = (
    "it writes into a tensor that outlives the call, such as a buffer. Call `eval()` on a layer "
    "that does so in training, as `spectral_norm` does. Otherwise make a new tensor, and keep a "
    "count in a Python `int`."
)


class Level(enum.IntEnum):
    """What a tensor depends on."""

    FIXED = 0  # nothing that changes within a solve
    TIMED = 1  # the time
    INNER = 2  # the state or the noise


@dataclasses.dataclass(eq=False)
class _Storage:
    """The memory that some tensors share.

    Attributes:
        first: The tensor that it was made for.
        level: The highest of anything that has been written into it.
        is_given: Whether it existed before the call.
        may_need_gradient: Whether autograd leads from it to anything that did.
        roots: The tensors of the recording, from outside, that it was computed from.
        number: Its place among the inner storages.
        filled: The one number that it holds, if that is zero or one.
        leaves: Those that have been made of its present contents.
        is_changed: Whether an outer operation changes it, or one of its tensors, in place.
    """

    first: Tensor
    level: Level
    is_given: bool
    may_need_gradient: bool
    roots: frozenset[int] = frozenset()
    number: int = -1
    filled: int | None = None
    leaves: dict[object, Leaf] = dataclasses.field(default_factory=dict)
    is_changed: bool = False


@dataclasses.dataclass(eq=False)
class _Known:
    """A tensor, which is held so that its `id` stays its own.

    Attributes:
        number: That of its value on the tape.
        followed: Whether autograd passes gradients from it to anything outside the call.
        recorded: The number of the recording's tensor that it stands for, if there is one.
    """

    tensor: Tensor
    storage: _Storage
    number: int
    followed: bool = True
    recorded: int | None = None


class _OuterEntry(NamedTuple):
    entry: Entry
    reads: list[_Storage]
    writes: list[_Storage]
    if_unchanged: Entry | None = None  # does as well without a copy, unless the storage is changed

    def cheapest(self) -> Entry:
        if self.if_unchanged is None or self.writes[0].is_changed:
            return self.entry
        return self.if_unchanged


class _InnerEntry(NamedTuple):
    entry: Entry
    line: Line | None
    unsupported: str | None  # the name of the user's operator, if this entry has no rule


class TapeWriter(RecordingMode):
    """Enter it, and run operations on tensors that it has been told of.

    Attributes:
        line: The user's line that the next operations belong to.
        builds_in_indices: See `write_tape`.
    """

    def __init__(self, grad_enabled: bool) -> None:
        super().__init__()
        self.tape = Tape()
        self.line: Line | None = None
        self.builds_in_indices = True
        self._grad_enabled = grad_enabled
        self._known: dict[int, _Known] = {}
        self._storages: dict[int, _Storage] = {}
        self._inner_count = 0
        self._inner: list[_InnerEntry] = []
        self._outer: list[_OuterEntry] = []
        self._with_leaves: set[_Storage] = set()
        self._guarded: set[_Storage] = set()
        self._kept: set[_Storage] = set()
        self._decomposing: list[Any] = []

    # Tensors

    def add_clock(self, x: Tensor) -> None:
        self.tape.clocks.append(self._adopt(x, Level.TIMED, is_given=True).number)

    def add_input(self, x: Tensor, live: bool) -> View:
        return self._view(self._adopt(x, Level.INNER, is_given=True), live)

    def add_external(self, x: Tensor, number: int, is_given: bool) -> None:
        """A tensor that each solve looks up afresh, by its `number` in the recording."""
        known = self._adopt(x, Level.FIXED, is_given)
        known.storage.roots |= {number}
        self.tape.externals[known.number] = number
        if not is_given:  # later operations may write into it, and so may NumPy
            self._outer.append(_OuterEntry(_copy_of(known), [], [known.storage]))

    def identify(self, x: Tensor, number: int) -> None:
        """Say that `x` stands for that tensor of the recording."""
        self._find(x).recorded = number

    def follow(self, x: Tensor, followed: bool) -> None:
        """Say whether gradients pass from the next uses of `x` to anything outside the call."""
        self._find(x).followed = followed

    def keep(self, x: Tensor) -> None:
        """Compute `x` even if no result reads it, because that may fail at some step."""
        self._kept.add(self._find(x).storage)

    def decide_by(self, x: Tensor) -> None:
        """Say that the present value of the fixed `x` shapes the tape."""
        self.tape.decisive |= self._find(x).storage.roots

    def level(self, x: Tensor) -> Level:
        return self._find(x).storage.level

    def needs_gradient(self, x: Tensor) -> bool:
        known = self._find(x)
        is_inner = known.storage.level == Level.INNER
        return self._is_live(known) and (is_inner or known.storage.may_need_gradient)

    def is_given(self, x: Tensor) -> bool:
        """Whether the memory of `x` existed before the call."""
        return self._find(x).storage.is_given

    def _adopt(self, x: Tensor, level: Level, is_given: bool = False) -> _Known:
        storage = self._storages.get(storage_id(x))
        if storage is None:
            storage = _Storage(x, level, is_given, may_need_gradient=is_given)
            self._storages[storage_id(x)] = storage
            if level == Level.INNER:
                self._make_inner(storage)
        known = _Known(x, storage, len(self._known))
        self._known[id(x)] = known
        return known

    def _make_inner(self, storage: _Storage) -> None:
        storage.level = Level.INNER
        storage.filled = None
        storage.number = self._inner_count
        self._inner_count += 1

    def _find(self, x: Tensor) -> _Known:
        """A tensor that nothing has introduced is a constant of a decomposition's, or of ours."""
        known = self._known.get(id(x))
        if known is None:
            known = self._adopt(x, Level.FIXED, is_given=True)
            self.tape.constants[known.number] = x
        return known

    def _result(self, x: Tensor, level: Level) -> _Known:
        return self._known.get(id(x)) or self._adopt(x, level)

    def _is_live(self, known: _Known) -> bool:
        return self._grad_enabled and torch.is_grad_enabled() and known.followed

    def _view(self, known: _Known, live: bool) -> View:
        x = known.tensor
        if x.is_neg():  # its sign is not in its memory, as for `z.conj().imag`
            raise Refusal("it computes with complex numbers. Use real ones.")
        offset = int(x.storage_offset())
        return View(known.storage.number, tuple(x.shape), x.stride(), offset, x.dtype, live)

    def _operand(self, x: Tensor) -> View | Leaf | Filled:
        """`x` as an inner operation sees it."""
        known = self._find(x)
        storage = known.storage
        if storage.level == Level.INNER:
            return self._view(known, self._is_live(known))
        if storage.filled is not None:
            return Filled(storage.filled, tuple(x.shape), x.dtype)
        live = self._is_live(known) and storage.may_need_gradient
        key = known.number, x.shape, live
        if key not in storage.leaves:
            storage.leaves[key] = self._add_leaf(known, live)
        return storage.leaves[key]

    def _add_leaf(self, known: _Known, live: bool) -> Leaf:
        x = known.tensor
        storage = known.storage
        shape = tuple(x.shape)
        stored = tuple(n if step else min(n, 1) for n, step in zip(shape, x.stride(), strict=True))
        timed = storage.level == Level.TIMED
        leaf = Leaf(len(self.tape.leaves), shape, stored, x.dtype, timed, live)
        if storage.level == Level.FIXED and not storage.roots:  # it is the same in every solve
            with without_modes():
                self.tape.constants[-1 - leaf.number] = _compact_copy(x, stored)
            self.tape.leaves.append((-1 - leaf.number, leaf))
            return leaf
        number = known.number
        # The user may overwrite a buffer before the backward pass reads it.
        is_exposed = self._grad_enabled and not live
        if stored != shape or not storage.is_given or is_exposed:
            number = -1 - leaf.number
            entry = Entry(_compact_copy, (Value(known.number, live), stored), (), (number,))
            view = None
            if not (is_exposed and storage.is_given):
                view = entry._replace(function=_compact)
            self._outer.append(_OuterEntry(entry, [storage], [storage], view))
        self.tape.leaves.append((number, leaf))
        self._with_leaves.add(storage)
        return leaf

    # Operations

    def __torch_dispatch__(
        self, func: Function, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> object:
        return self.write(func, describe(func), args, kwargs or {})

    def whole(self, function: Function, *args: object) -> object:
        with without_modes():
            return self.write(function, OURS, args, {})

    def sealed(self, function: Function, *args: object) -> object:
        return function(*args)

    def write(
        self, function: Function, operator: Operator, args: Arguments, kwargs: Keywords
    ) -> object:
        """Run one operation, and put it on the tape."""
        if operator.composite:
            with pushed(self):
                return function.decompose(*args, **kwargs)
        if operator.name in FILLS or operator.name == "lift_fresh":
            return self._constant(function(*args, **kwargs), operator.name)
        operands = [self._find(x) for arg in (*args, *kwargs.values()) for x in tensors_in(arg)]
        level = max((known.storage.level for known in operands), default=Level.FIXED)
        if operator.mutates and not isinstance(args[0], Tensor):
            raise Refusal("it writes into a list of tensors at once. Write into each by itself.")
        if operator.has_effects:
            self._refuse_effects(operator, operands)
        if operator.mutates and level < Level.INNER:
            self._refuse_second_graph(operands)
        if operator.reads_data and level > Level.FIXED:
            self._refuse_changing_shapes(operator, args)
        if operator.reads_data:
            for known in operands:
                if operator.name != "index" or known.tensor.dtype is torch.bool:
                    self.decide_by(known.tensor)
        if level < Level.INNER:
            result = self._write_outer(function, operator, args, kwargs, operands, level)
        elif operator.views:
            result = function(*args, **kwargs)
        else:
            result = self._write_inner(function, operator, args, kwargs)
        if operator.views:
            followed = function is not _DETACH and self._is_live(operands[0])
            for x in tensors_in(result):
                self._result(x, level).followed = followed
        elif operator.mutates and any(map(self._is_live, operands)):
            operands[0].followed = True
        if self._has_changing_indices(operator, args):
            for x in tensors_in(result):
                self.keep(x)
        return result

    def _has_changing_indices(self, operator: Operator, args: Arguments) -> bool:
        """Whether an index may be out of range at another step."""
        if operator.rule is None or operator.rule.indices_at is None:
            return False
        indices = tensors_in(args[operator.rule.indices_at])
        return any(x.dtype is not torch.bool and self.level(x) > Level.FIXED for x in indices)

    def _refuse_effects(self, operator: Operator, operands: Sequence[_Known]) -> None:
        if operator.random:
            raise Refusal(
                "it draws random numbers, as dropout does in training. Call `eval()`, or draw them "
                "before the solve."
            )
        if operator.name == "embedding_renorm":
            raise Refusal(
                "an `Embedding` with `max_norm` rewrites its weights at each call. Leave that out, "
                "and apply `torch.renorm` to the weights before the solve."
            )
        if operator.writes_elsewhere and operands[-1].storage.is_given:
            raise Refusal(_OUTLIVES)
        if operator.writes_elsewhere or operator.name in ("set", "resize"):
            raise Refusal("it gives a tensor other contents by `out=` or `set_`. Make a new one.")
        if not operands or not operands[0].storage.is_given:
            return
        is_input = operands[0].tensor is operands[0].storage.first
        if operator.mutates or (operator.views and is_input):
            raise Refusal(_OUTLIVES)

    def _refuse_second_graph(self, operands: Sequence[_Known]) -> None:
        """Detached outer values stay on their graphs here, so they cannot begin another."""
        target, *sources = operands
        is_detached = target.storage.may_need_gradient and not self._is_live(target)
        if is_detached and any(self.needs_gradient(known.tensor) for known in sources):
            raise Refusal(
                "it writes a value with a gradient into a detached tensor. Write into a copy, made "
                "by `detach().clone()`."
            )

    def _refuse_changing_shapes(self, operator: Operator, args: Arguments) -> None:
        if operator.name == "index":
            masks = [x for x in tensors_in(args[1]) if x.dtype is torch.bool]
            if all(self.level(mask) == Level.FIXED for mask in masks):
                return
        elif operator.name == "linalg_lstsq":  # only its residuals may change their shape
            return
        raise Refusal(
            f"the shape of what `{operator.name}` gives may change from step to step. Keep every "
            "entry, and choose with `torch.where`."
        )

    def _constant(self, x: Tensor, name: str) -> Tensor:
        """A new tensor that depends on no other."""
        if id(x) in self._known:
            return x
        if "empty" in name:
            x.zero_()
        known = self._adopt(x, Level.FIXED)
        known.storage.filled = FILLS.get(name)
        self.tape.constants[known.number] = x.clone()
        copy = _copy_of(known)  # for each run, if later operations write into the value
        self._outer.append(_OuterEntry(copy, [], [known.storage], copy._replace(function=_itself)))
        return x

    def _write_outer(
        self,
        function: Function,
        operator: Operator,
        args: Arguments,
        kwargs: Keywords,
        operands: Sequence[_Known],
        level: Level,
    ) -> object:
        # Autograd detaches what it saves and attaches it again. So a detached value stays on its
        # graph here, and each later use says whether it is live.
        detaches = function is _DETACH

        def encode(x: object) -> object:
            if isinstance(x, list | tuple):
                return tuple(encode(item) for item in x)
            if not isinstance(x, Tensor):
                return x
            known = self._find(x)
            is_target = operator.mutates and x is args[0]
            # A write through a view must bring its gradient to the base, so that is not detached.
            is_base = operator.views and not known.storage.may_need_gradient
            return Value(known.number, self._is_live(known) or detaches or is_target or is_base)

        encoded = tuple(encode(x) for x in args)
        named = tuple((name, encode(x)) for name, x in kwargs.items())
        if operator.has_effects:
            for known in operands:
                known.storage.is_changed = True
        if operator.mutates:
            target = operands[0].storage
            if target.level < level:
                self.tape.mapped.add(self._find(target.first).number)
            target.level = level
            target.filled = None
            target.leaves = {}

        result = function(*args, **kwargs)
        made = [self._result(x, level) for x in tensors_in(result)]
        for known in made:
            for operand in operands:
                known.storage.roots |= operand.storage.roots
                if self._is_live(operand) and operand.storage.may_need_gradient:
                    known.storage.may_need_gradient = True
            if function is _CLONE:
                known.storage.filled = operands[0].storage.filled
        numbers = tuple(known.number for known in made)
        entry = Entry(_itself if detaches else function, encoded, named, numbers)
        reads = [known.storage for known in operands]
        self._outer.append(_OuterEntry(entry, reads, [known.storage for known in made]))
        return result

    def _write_inner(
        self, function: Function, operator: Operator, args: Arguments, kwargs: Keywords
    ) -> object:
        unsupported = None
        if operator.rule is None and operator is not OURS:
            result = self._decomposed(function, args, kwargs)
            if result is not NotImplemented:
                return result
            unsupported = describe((*self._decomposing, function)[0]).name
        if operator.mutates:
            self._move_inside(self._find(args[0]).storage)

        def encode(x: object, is_index: bool = False) -> object:
            if isinstance(x, list | tuple):
                return tuple(encode(item, is_index) for item in x)
            if not isinstance(x, Tensor):
                return self._number(x, operator.rule)
            if is_index and self._is_built_in(x):
                return self._indices(x)
            return self._operand(x)

        index = operator.rule.indices_at if operator.rule else None
        encoded = tuple(encode(x, position == index) for position, x in enumerate(args))
        named = tuple((name, encode(x)) for name, x in kwargs.items())
        result = function(*args, **kwargs)
        self._add_inner(Entry(function, encoded, named, self._views(result)), unsupported)
        return result

    def _views(self, result: object) -> tuple[View, ...]:
        return tuple(self._view(self._result(x, Level.INNER), False) for x in tensors_in(result))

    def _add_inner(self, entry: Entry, unsupported: str | None = None) -> None:
        self._inner.append(_InnerEntry(entry, self.line, unsupported))

    def _move_inside(self, storage: _Storage) -> None:
        """An outer tensor into which an inner one is written goes on as an inner copy."""
        if storage.level < Level.INNER:
            start = self._operand(storage.first)
            self._make_inner(storage)
            self._add_inner(Entry(_CLONE, (start,), (), self._views(storage.first)))

    def _number(self, x: object, rule: Rule | None) -> object:
        """A `Number` wherever the rule can take one, so that a schedule needs no new kernel."""
        if rule is None or not isinstance(x, int | float) or not rule.varies(x):
            return x
        self.tape.numbers.append(x)
        return Number(len(self.tape.numbers) - 1)

    def _is_built_in(self, index: Tensor) -> bool:
        storage = self._find(index).storage
        if storage.level > Level.FIXED:
            return False
        return self.builds_in_indices or not storage.roots or index.dtype is torch.bool

    def _indices(self, x: Tensor) -> Indices:
        """Their values are built in, so a later solve may use the tape only if it has the same."""
        self.decide_by(x)
        known = self._find(x)
        if known.recorded is not None and known.storage.roots:
            self.tape.assumed[known.recorded] = x.clone()
        else:
            for other in self._known.values():
                root = self.tape.externals.get(other.number)
                if root in known.storage.roots:
                    self.tape.assumed[root] = other.tensor.clone()
        return Indices(tuple(x.flatten().tolist()), tuple(x.shape), x.dtype)

    def _decomposed(self, function: Function, args: Arguments, kwargs: Keywords) -> object:
        """The result of the simpler operators that torch writes one in, or `NotImplemented`."""
        simpler = decomposition(function)
        if simpler is None or function in self._decomposing:
            return NotImplemented
        self._decomposing.append(function)
        try:
            with pushed(self):
                return simpler(*args, **kwargs)
        except (RuntimeError, TypeError, AssertionError):  # it does not cover these arguments
            return NotImplemented
        finally:
            self._decomposing.pop()

    # The end

    def add_time_guard(self, x: Tensor) -> None:
        """Let the tape hold only at times when the timed `x` has its present value."""
        copy = self._find(x.clone())  # out of the reach of later writes
        with without_modes():
            expected = copy.tensor.clone()
        self.tape.time_guards.append(TimeGuard(copy.number, expected, self.line))
        self._guarded.add(copy.storage)

    def finish(self, inputs: Sequence[View], results: Sequence[Tensor]) -> Tape:
        """The tape, without what leads to no result. That may do anything, such as mix samples."""
        tape = self.tape
        outputs = tuple(self._operand(x) for x in results)
        inner = self._needed_inner(outputs)
        for _, line, unsupported in inner:
            if unsupported:
                raise Refusal(
                    f"the kernels cannot apply `{unsupported}` to what depends on the state. Write "
                    "it with elementwise functions, sums and small matrix products.",
                    line,
                )
        tape.lines = [x.line for x in inner]
        tape.inner = Inner(tuple(inputs), tuple(x.entry for x in inner), outputs, len(tape.numbers))

        guarding = self._needed_outer(self._guarded)
        tape.guarding = [x.cheapest() for x in guarding]
        unchecked = self._kept.difference(*(x.writes for x in guarding))
        outer = self._needed_outer(self._with_leaves | unchecked)
        tape.outer = [x.cheapest() for x in outer]
        tape.timed = any(storage.level > Level.FIXED for x in outer for storage in x.reads)
        self._detach_unreached_leaves()
        return tape

    def _detach_unreached_leaves(self) -> None:
        """A kernel gives zeros to a leaf that is only compared, say, where autograd gives None."""
        tape = self.tape
        reached: set[int] = set()  # the storages to which gradients flow
        read: set[Leaf] = set()
        differentiated: set[Leaf] = set()

        def visit(records: tuple[Any, ...], has_gradient: bool) -> None:
            for x in records_in(records):
                if type(x) is View and x.live and has_gradient:
                    reached.add(x.storage)
                elif type(x) is Leaf and x.live:
                    read.add(x)
                    if has_gradient:
                        differentiated.add(x)

        visit(tape.inner.outputs, has_gradient=True)
        for entry in reversed(tape.inner.entries):
            has_gradient = any(view.storage in reached for view in entry.results)
            visit((entry.args, entry.kwargs), has_gradient)
        for leaf in read - differentiated:
            attached, _ = tape.leaves[leaf.number]
            detached = -1 - leaf.number
            tape.outer.append(Entry(_itself, (Value(attached, False),), (), (detached,)))
            tape.leaves[leaf.number] = (detached, leaf)

    def _needed_inner(self, outputs: tuple[Any, ...]) -> list[_InnerEntry]:
        def storages(records: tuple[Any, ...]) -> set[int]:
            return {x.storage for x in records_in(records) if type(x) is View}

        read = storages(outputs) | {storage.number for storage in self._kept}
        needed = []
        for item in reversed(self._inner):
            entry = item.entry
            if entry.function is raise_flag or not read.isdisjoint(storages(entry.results)):
                read |= storages((entry.args, entry.kwargs))
                needed.append(item)
        return needed[::-1]

    def _needed_outer(self, wanted: set[_Storage]) -> list[_OuterEntry]:
        read = set(wanted)
        needed = []
        for item in reversed(self._outer):
            if not read.isdisjoint(item.writes):
                read.update(item.reads)
                needed.append(item)
        return needed[::-1]


def _itself(x: Tensor) -> Tensor:
    return x


def _copy_of(known: _Known) -> Entry:
    """Replaces a value by its copy."""
    return Entry(_CLONE, (Value(known.number, False),), (), (known.number,))


def _compact(x: Tensor, shape: Sequence[int]) -> Tensor:
    """`x` without its repeats."""
    if x.shape == tuple(shape):
        return x
    return x[tuple(map(slice, shape))]


def _compact_copy(x: Tensor, shape: Sequence[int]) -> Tensor:
    """The same, where no later write can reach it."""
    return _compact(x, shape).clone(memory_format=torch.contiguous_format)

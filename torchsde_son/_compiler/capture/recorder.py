"""Notes the operations of one real call of a function, and changes none of them.

Two recordings with equal events give the same tape, but for the tensors that existed before the
call. So a solve only has to record a step to know whether an earlier solve's kernel will serve.
"""

import functools
import sys
from collections.abc import Callable, Hashable, Iterable, Sequence
from types import FrameType
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._common.graph import gradients_through
from ..._common.messages import is_library
from ..._common.recording import RecordingMode, showing_operations
from ..._compat.torch_private import bare_apply, storage_id, without_modes, without_subclasses
from .escapes import EXITS, FAILED, Escapes
from .operators import Operator, describe, written_by
from .tape import Arguments, Function, Keywords, Line, tensors_in

LIFT = torch.ops.aten.lift_fresh.default  # what `torch.tensor` and `torch.from_numpy` end with
_SEQUENCES = (list, tuple)


class Use(NamedTuple):
    """A tensor as an operation met it.

    Attributes:
        number: Its place in `Recorder.tensors`.
        requires_grad: At that moment.
        node: The type of its `grad_fn` at that moment. It is `NoneType` for a leaf, and `object`
            where the graph behind it is no concern of the recording's.
    """

    number: int
    requires_grad: bool
    node: type


@functools.lru_cache(maxsize=4096)  # equal recordings then share these, and compare faster
def _use_without_gradient(number: int) -> Use:
    return Use(number, False, object)


class Event(NamedTuple):
    """An operation without its data. Tensors are `Use`s, and other constants are text.

    Attributes:
        function: An operator, a function of ours, or the name of a way out of torch.
        args: The positional arguments, followed by those given by name.
        names: The names of the latter.
        grad_enabled: torch's setting at that moment.
        outcome: What the data decided: a number that was read, or the shapes of a selection. For
            a function of ours it is "whole" or "sealed".
    """

    function: Any
    args: tuple[Any, ...]
    names: tuple[str, ...]
    grad_enabled: bool
    outcome: Hashable


class Call(NamedTuple):
    """The data of an `Event`, and the user's line that was running or had run last."""

    args: Arguments
    result: Any
    line: Line | None


class External(NamedTuple):
    """A tensor that no operation of the call made, and the event that first read it."""

    tensor: Tensor
    event: int


class Recorder(RecordingMode):
    """Call it once, with a function and its arguments. Each needs a storage of its own.

    Attributes:
        events: The operations in order. The last one, "return", has the function's results.
        calls: The data of each event.
        tensors: Every tensor that was met, beginning with the arguments.
        externals: Those that came from outside, by their numbers.
    """

    def __init__(self) -> None:
        super().__init__()
        self.events: list[Event] = []
        self.calls: list[Call] = []
        self.tensors: list[Tensor] = []  # held, so that each `id` stays its own
        self.externals: dict[int, External] = {}
        self.inputs: Sequence[Tensor] = ()
        self.grad_enabled = torch.is_grad_enabled()
        self.has_selected = False  # whether the data have decided any shape yet
        self._numbers: dict[int, int] = {}
        self._layouts: list[Hashable] = []  # of the arguments and the externals
        self._trusted: set[object] = set()  # autograd's nodes from outside, or of our functions
        self._undo: list[Callable[[], object]] = []
        self._line: Line | None = None
        self._root: FrameType | None = None

    def __call__(
        self, function: Callable[..., Sequence[Tensor]], *args: Tensor
    ) -> Sequence[Tensor]:
        self.inputs = args
        for x in args:
            self._adopt(x)
        self._root = sys._getframe()
        try:
            with Escapes(self), self:
                results = function(*args)
            self.note("return", results)
        finally:
            self._root = None
        return results

    def key(self) -> Hashable:
        """Equal for recordings that differ only in the values of their tensors."""
        return tuple(self.events), tuple(self._layouts), tuple(call.line for call in self.calls)

    def number(self, x: Tensor) -> int:
        return self._numbers[id(x)]

    def undo(self) -> None:
        """Take back the call's random draws, and its writes into tensors from outside."""
        while self._undo:
            self._undo.pop()()

    def first_difference(self, other: "Recorder") -> int | None:
        """The first event in which two calls differ for a reason that no recording shows.

        Once the data have decided something differently, the calls may go their own ways.
        """
        end = min(len(self.events), len(other.events))
        difference = None
        for index, (own, theirs) in enumerate(zip(self.events, other.events, strict=False)):
            if own != theirs:
                end = index
                has_failed = FAILED in (own.function, theirs.function)
                if not has_failed and own._replace(outcome=theirs.outcome) != theirs:
                    difference = index
                break
            if own.function in EXITS:
                pairs = zip(self.calls[index].args, other.calls[index].args, strict=True)
                if not all(_is_same(x.detach(), y.detach()) for x, y in pairs):
                    end = index + 1
                    break
        for mine, others in zip(self.externals.values(), other.externals.values(), strict=False):
            if mine.event < end and not _is_same(mine.tensor, others.tensor):
                return mine.event
        return difference

    # What is recorded

    def __torch_dispatch__(
        self, func: Function, types: object, args: Arguments = (), kwargs: Keywords | None = None
    ) -> object:
        kwargs = kwargs or {}
        operator = describe(func)
        given = (*args, *kwargs.values())
        with without_subclasses():
            codes = self._encode(given)
            if operator.has_effects:
                self._prepare_undo(func, operator, args, kwargs)
            if func is LIFT:
                self._keep_first_value(args[0])
            try:
                result = func(*args, **kwargs)
            except Exception:
                self._note_failure(given)
                raise
            outcome = self._outcome(operator, given, result) if operator.reads_data else None
            self._add(
                Event(func, codes, tuple(kwargs), torch.is_grad_enabled(), outcome), given, result
            )
        return result

    def whole(self, function: Function, *args: object) -> object:
        is_differentiated = any(isinstance(x, Tensor) and x.requires_grad for x in args)
        if is_differentiated and torch.is_grad_enabled():
            return self._as_one("whole", function, args, functools.partial(_apply_whole, function))
        return self._as_one("whole", function, args, function)

    def sealed(self, function: Function, *args: object) -> object:
        return self._as_one("sealed", function, args, function)

    def _as_one(
        self,
        way: str,
        function: Function,
        args: Sequence[object],
        run: Function,
    ) -> object:
        with without_modes(), without_subclasses():
            codes = self._encode(args)
            try:
                result = run(*args)
            except Exception:
                self._note_failure(args)
                raise
            for x in tensors_in(result):
                self._trusted.add(x.grad_fn)
            self._add(Event(function, codes, (), torch.is_grad_enabled(), way), args, result)
        return result

    def note(self, name: str, tensors: Sequence[Tensor], outcome: Hashable = None) -> None:
        """Add an event that is no operator, such as a way in which values leave torch."""
        with without_modes(), without_subclasses():
            codes = self._encode(tensors)
            self._add(Event(name, codes, (), torch.is_grad_enabled(), outcome), tensors, None)

    def prepare_assignment(self, x: Tensor, name: str) -> None:
        """Save an attribute of `x`, such as its `data`, so that `undo` can restore it."""
        if self.number(x) in self.externals:
            with without_modes():
                self._undo.append(functools.partial(setattr, x, name, getattr(x, name)))

    def _note_failure(self, args: Sequence[object]) -> None:
        """The call may catch the error, and so branch on the values that caused it."""
        operands = [x for arg in args for x in tensors_in(arg)]
        if operands:
            self.note(FAILED, operands)

    def _add(self, event: Event, args: Sequence[object], result: object) -> None:
        self.events.append(event)
        if event.outcome != "sealed":  # which only our own code calls
            self._locate()
        self.calls.append(Call(args, result, self._line))
        for x in result if isinstance(result, _SEQUENCES) else (result,):
            if isinstance(x, Tensor) and id(x) not in self._numbers:
                self._numbers[id(x)] = len(self.tensors)
                self.tensors.append(x)

    def _locate(self) -> None:
        """Note the user's line that is running, if any is."""
        frame: FrameType | None = sys._getframe(3)
        innermost = None
        while frame is not None and frame is not self._root:
            if not is_library(frame):
                line = Line(frame.f_code.co_filename, frame.f_lineno)
                if not line.is_installed():
                    self._line = innermost._replace(caller=line) if innermost else line
                    return
                innermost = innermost or line
            frame = frame.f_back
        self._line = innermost or self._line

    def _encode(self, items: Iterable[object]) -> tuple[Any, ...]:
        codes: list[object] = []
        for x in items:
            if type(x) is int or x is None:
                codes.append(x)
            elif isinstance(x, Tensor):
                codes.append(self._use(x))
            elif isinstance(x, _SEQUENCES):
                codes.append(self._encode(x))
            else:
                codes.append(repr(x))  # which tells 1.0 from True, and equals itself for NaN
        return tuple(codes)

    def _use(self, x: Tensor) -> Use:
        number = self._numbers.get(id(x))
        if number is None:
            number = self._adopt(x)
            self.externals[number] = External(x, len(self.events))
        if not x.requires_grad:
            return _use_without_gradient(number)
        node = x.grad_fn
        is_trusted = node is not None and node in self._trusted
        if is_trusted or number in self.externals:
            return Use(number, True, object)
        return Use(number, True, type(node))

    def _adopt(self, x: Tensor) -> int:
        """Number a tensor from outside."""
        number = self._numbers[id(x)] = len(self.tensors)
        self.tensors.append(x)
        self._trusted.add(x.grad_fn)
        strides = x.stride() if x.layout is torch.strided else None
        self._layouts.append((x.shape, strides, x.dtype, x.is_cpu, x.requires_grad))
        return number

    def _outcome(self, operator: Operator, args: Sequence[object], result: object) -> Hashable:
        results = tensors_in(result)
        if not results:
            return repr(result)
        if operator.name == "index" and not any(x.dtype is torch.bool for x in tensors_in(args[1])):
            return None
        self.has_selected = True
        return tuple(x.shape for x in results)

    def _keep_first_value(self, x: Tensor) -> None:
        """The call may go on to write into the result of `torch.tensor`."""
        number = self.number(x)
        if number in self.externals:
            self.externals[number] = External(x.detach().clone(), len(self.events))

    def _prepare_undo(
        self, function: Function, operator: Operator, args: Arguments, kwargs: Keywords
    ) -> None:
        if operator.random:
            generator = kwargs.get("generator") or torch.default_generator
            self._undo.append(functools.partial(generator.set_state, generator.get_state()))
        for target in written_by(function, args, kwargs):
            for x, _ in self.externals.values():
                if x.layout is torch.strided and storage_id(x) == storage_id(target):
                    self._undo.append(functools.partial(_restore, x, x.clone(), x.requires_grad))


def _restore(x: Tensor, value: Tensor, required_grad: bool) -> None:
    x.data.copy_(value)
    if x.requires_grad and not required_grad:
        x.detach_()


def _is_same(x: Tensor, y: Tensor) -> bool:
    if x is y:
        return True
    if x.requires_grad or y.requires_grad or x.shape != y.shape or x.dtype != y.dtype:
        return False
    return bool(((x == y) | (x.isnan() & y.isnan())).all())


class _Whole(torch.autograd.Function):
    """For a call that takes derivatives itself, as `autograd.grad` of an energy does.

    The backward pass of a function of ours would read intermediate results that the recording
    lacks. This one computes them again, in view of the recorder.
    """

    @staticmethod
    def forward(ctx: Any, function: Function, *args: object) -> object:
        ctx.function = function
        ctx.constants = {i: x for i, x in enumerate(args) if not isinstance(x, Tensor)}
        ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in args))
        return function(*args)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        args = [ctx.constants.get(i, x) for i, x in enumerate(ctx.saved_tensors)]
        with showing_operations():
            return None, *gradients_through(ctx.function, args, grads)


_apply_whole = bare_apply(_Whole)

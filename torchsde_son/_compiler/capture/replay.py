"""Makes a tape of a recording, by running its operations again on copies."""

from collections.abc import Sequence
from types import NoneType
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction

from ..._compat.torch_private import is_builtin_node, storage_id, without_modes, without_subclasses
from . import escapes
from .guards import GuardingWriter
from .masks import CHANGING_LENGTH, Selections
from .operators import OURS, Operator, by_name, describe
from .recorder import LIFT, Call, Event, Recorder, Use
from .tape import Arguments, Function, Keywords, Line, Refusal, Tape, tensors_in
from .writer import Level

_DETACH = torch.ops.aten.detach.default


def write_tape(recording: Recorder, clocks: int, builds_in_indices: bool = True) -> Tape:
    """The tape of a function whose first arguments are so many clocks.

    Its other arguments lead with the batch. The function returns new values for the first of them.
    Indices that come from outside are either built into the tape, which makes a faster kernel, or
    read as any other leaf is.

    Raises:
        Refusal: If no tape can do what the function does at other times and states.
    """
    _refuse_batch_norm(recording)
    with without_modes(), without_subclasses(), torch.inference_mode(False):
        return _Replay(recording, clocks, builds_in_indices).run()


def _refuse_batch_norm(recording: Recorder) -> None:
    """First of all, since a replay would stop earlier, at the layer's count of its batches."""
    for event, call in zip(recording.events, recording.calls, strict=True):
        if event.outcome is not None or "batch_norm" not in str(event.function):
            continue
        named = by_name(event.function, call.args, {})
        has_statistics = named.get("running_mean") is not None  # which `InstanceNorm` has not
        if named.get("training") and has_statistics:
            reason = "it normalises over the batch. Use `LayerNorm`, or call `eval()`."
            raise Refusal(reason, call.line)


def _refuse_shared_memory(target: object) -> None:
    """A tape would not see who reads it. torch cannot resize what it lends or has borrowed."""
    for x in tensors_in(target):
        if not x.untyped_storage().resizable():
            raise Refusal(
                "it writes into a tensor that shares its memory with NumPy. Write into a `clone`."
            )


class _Replay:
    def __init__(self, recording: Recorder, clocks: int, builds_in_indices: bool) -> None:
        self._recording = recording
        self._writer = GuardingWriter(recording.grad_enabled, len(recording.inputs[clocks]))
        self._writer.builds_in_indices = builds_in_indices
        self._selections = Selections(self._writer)
        self._copies: dict[int, Tensor] = {}  # by their numbers in the recording
        self._lines: dict[int, Line | None] = {}  # at which each was made
        self._cut: set[int] = set()  # views of leaves that the call made, for its own derivatives
        self._own_storages: set[int] = set()  # of the real tensors that belong to the call
        self._inputs = []
        for number, x in enumerate(recording.inputs):
            copy = self._copies[number] = x.detach().clone()
            self._own_storages.add(storage_id(x))
            if number < clocks:
                self._writer.add_clock(copy)
            else:
                self._inputs.append(self._writer.add_input(copy, x.requires_grad))

    def run(self) -> Tape:
        writer = self._writer
        *steps, (last_event, last_call) = zip(
            self._recording.events, self._recording.calls, strict=True
        )
        try:
            for index, (event, call) in enumerate(steps):
                writer.line = call.line
                args = self._arguments(call.args, event.args, event)
                with torch.set_grad_enabled(event.grad_enabled), writer:
                    self._repeat(index, event, args, call)
            results = self._arguments(last_call.args, last_event.args, last_event)
            with torch.set_grad_enabled(last_event.grad_enabled):
                self._add_witnesses(results)
                return writer.finish(self._inputs, results)
        except Refusal as refusal:
            raise Refusal(refusal.reason, refusal.line or writer.line) from None
        except (RuntimeError, IndexError, ValueError) as error:
            cause = str(error).partition("\n")[0]
            raise Refusal(f"it cannot be repeated on copies: {cause}", writer.line) from None

    def _add_witnesses(self, results: list[Tensor]) -> None:
        """They travel as one more part of the state."""
        if self._writer.witnesses:
            with self._writer:
                part = torch.stack(self._writer.witnesses, 1).to(results[0].dtype)
            self._inputs.insert(len(results), self._writer.add_input(torch.zeros_like(part), False))
            results.append(part)

    # Arguments

    def _arguments(self, given: Arguments, codes: Arguments, event: Event) -> list[Any]:
        """The arguments of a call, with copies for its tensors."""
        arguments: list[Any] = []
        for x, code in zip(given, codes, strict=True):
            if type(code) is Use:
                arguments.append(self._copy(code, event))
            elif type(code) is tuple:
                arguments.append(self._arguments(x, code, event))
            else:
                arguments.append(x)
        return arguments

    def _copy(self, use: Use, event: Event) -> Tensor:
        if use.number not in self._copies:
            self._bring_in(use.number, is_new=event.function is LIFT)
        copy = self._copies[use.number]
        is_input = use.number < len(self._recording.inputs)
        is_own_leaf = use.node is NoneType and not is_input
        followed = use.requires_grad and not is_own_leaf and use.number not in self._cut
        if self._recording.grad_enabled:
            self._refuse_custom_backward(use)
        self._writer.follow(copy, followed)
        return copy

    def _bring_in(self, number: int, is_new: bool) -> None:
        """A tensor from outside. One that `is_new` has been made of numbers by the call itself."""
        x = self._recording.externals[number].tensor
        if not x.is_cpu or x.layout is not torch.strided or x.is_quantized:
            raise Refusal(
                "it reads a tensor that is sparse, quantised or on another device. Call "
                "`to_dense()`, `dequantize()` or `cpu()` on it before the solve."
            )
        if storage_id(x) in self._own_storages:
            raise Refusal("it makes a new tensor on the memory of another. Use torch's own views.")
        copy = self._copies[number] = x.detach().clone() if is_new else x.detach()
        self._writer.add_external(copy, number, is_given=not is_new)

    def _refuse_custom_backward(self, use: Use) -> None:
        if use.node in (object, NoneType) or is_builtin_node(use.node):
            return
        if issubclass(use.node, BackwardCFunction):
            maker = f"the `autograd.Function` `{use.node.__name__.removesuffix('Backward')}`"
            if maker.endswith("`BackwardHookFunction`"):
                maker = "a module's backward hook"
        else:
            maker = "TorchScript or C++"
        raise Refusal(
            f"it has a backward pass of its own, from {maker}, which a kernel would lose. Write "
            "it in plain torch, with `detach` where the gradient is to differ.",
            self._lines.get(use.number),
        )

    # Events

    def _repeat(self, index: int, event: Event, args: list[Any], call: Call) -> None:
        function = event.function
        if isinstance(function, str):
            self._leave_torch(function, args)
            return
        if event.outcome == "sealed":
            self._bind(function(*args), event, call)
            return
        operator = OURS if event.outcome == "whole" else describe(function)
        if operator.mutates:
            _refuse_shared_memory(call.args[0])
        count = len(args) - len(event.names)
        kwargs = dict(zip(event.names, args[count:], strict=True))
        self._bind(self._apply(index, function, operator, args[:count], kwargs), event, call)
        if operator.views and function is not _DETACH:
            self._note_cut(event, call)

    def _apply(
        self,
        index: int,
        function: Function,
        operator: Operator,
        args: Arguments,
        kwargs: Keywords,
    ) -> object:
        if self._selections.concern(operator, args):
            if operator.name == "index" and self._picks_one_of_each(index, args):
                return self._selections.pick(args[0], args[1][0])
            return self._selections.run(function, operator, args, kwargs)
        if operator is OURS:
            return self._writer.whole(function, *args)
        return function(*args, **kwargs)

    def _picks_one_of_each(self, index: int, args: Arguments) -> bool:
        """Whether `x[mask]` has one entry for each row of the mask, and is then given a shape.

        A guard holds the mask to that, so a wrong answer costs only the kernel.
        """
        mask = args[1][0]
        if args[0] in self._selections or mask.dtype is not torch.bool or mask.ndim < 2:
            return False
        with without_modes():
            if not (mask.sum(-1) == 1).all():
                return False
        selection = self._recording.calls[index].result
        later = zip(self._recording.events, self._recording.calls, strict=True)
        for event, call in later:
            if call.args and call.args[0] is selection and not isinstance(event.function, str):
                return event.outcome is None and describe(event.function).name in (
                    "view",
                    "reshape",
                )
        return False

    def _leave_torch(self, way: str, tensors: Sequence[Tensor]) -> None:
        writer = self._writer
        level = max(map(writer.level, tensors))
        if way in (escapes.SHAPE, escapes.READ) and tensors[0] in self._selections:
            raise Refusal(CHANGING_LENGTH)
        if way == escapes.SHAPE:
            return
        if way == escapes.READ:
            writer.guard(tensors[0])
        elif way == escapes.HOOK:
            if self._recording.grad_enabled:
                raise Refusal(
                    "it has a backward pass of its own, from a hook, which a kernel would lose. "
                    "Write it with `detach`."
                )
        elif way == escapes.DATA:
            raise Refusal("it assigns to the `data` of a tensor. Make a new tensor instead.")
        elif way == escapes.FAILED and level > Level.FIXED:
            raise Refusal(
                "it catches the error of an operation, which other steps may not raise. Avoid the "
                "error: clamp an index, add jitter always, or choose with `torch.where`."
            )
        elif way == escapes.PRINTED and level > Level.FIXED:
            raise Refusal(
                "it makes text of a tensor that changes, to print it or for an error that is then "
                "caught. Remove the `print`, or clamp the arguments so that no validation fails."
            )
        elif level > Level.FIXED:
            what = "the state" if level == Level.INNER else "`t`"
            raise Refusal(
                f"it takes a value that depends on {what} out of torch, by {way}. Keep it a "
                "tensor, with `torch.where`, `torch.stack` or a `Signal`."
            )
        else:
            for x in tensors:
                writer.decide_by(x)

    # Results

    def _bind(self, result: object, event: Event, call: Call) -> None:
        """Let each copy stand for its real tensor."""
        for copy, real in zip(tensors_in(result), tensors_in(call.result), strict=False):
            number = self._recording.number(real)
            if number in self._copies:
                continue
            if copy not in self._selections:
                copy = self._laid_out(copy, real, call)
            self._copies[number] = copy
            self._lines[number] = call.line
            self._writer.identify(copy, number)
            if not self._writer.is_given(copy):
                self._own_storages.add(storage_id(real))

    def _laid_out(self, copy: Tensor, real: Tensor, call: Call) -> Tensor:
        """A decomposition may give other strides than its operator, or a view of an operand.

        Later views and writes rely on neither.
        """
        operands = [x for arg in call.args for x in tensors_in(arg)]
        is_view = any(storage_id(x) == storage_id(real) for x in operands)
        if is_view or copy.shape != real.shape:
            return copy
        storages = {storage_id(self._copies[self._recording.number(x)]) for x in operands}
        is_alike = copy.stride() == real.stride() and copy.storage_offset() == 0
        if is_alike and storage_id(copy) not in storages:
            return copy
        return torch.empty_strided(real.shape, real.stride(), dtype=copy.dtype).copy_(copy)

    def _note_cut(self, event: Event, call: Call) -> None:
        """Views of what autograd does not follow may seem to have a graph."""
        base: Use = event.args[0]
        is_input = base.number < len(self._recording.inputs)
        is_own_leaf = base.node is NoneType and not is_input
        if base.requires_grad and (
            is_own_leaf or base.number in self._cut or not event.grad_enabled
        ):
            self._cut.update(self._recording.number(x) for x in tensors_in(call.result))

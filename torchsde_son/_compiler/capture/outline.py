"""A quick look at one call of a function: enough to tell whether it does what an earlier one did.

Equal outlines mean equal tapes, but for the tensors that were there before. So a solve makes a
full recording only when it meets a new outline, and no constant of an earlier solve survives.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._common import recording
from ..._common.graph import gradients_through
from ..._compat.torch_private import (
    LightDispatchMode,
    bare_apply,
    function_behind,
    gradient_hooks,
    without_modes,
    without_subclasses,
)
from .escapes import Escapes

_LIFT = torch.ops.aten.lift_fresh.default  # what `torch.tensor` and `torch.from_numpy` end with
_SEQUENCES = (list, tuple)


class Outline(LightDispatchMode):
    """Call it once, with a function and its arguments. Each needs a storage of its own."""

    def __init__(self) -> None:
        super().__init__()
        self.events: list[Any] = []
        self.tensors: list[Tensor] = []  # held, so that each `id` stays its own
        self._shapes: list[torch.Size] = []
        self.numbers: dict[int, int] = {}
        self.externals: dict[int, tuple[Tensor, int]] = {}  # with the event that first read each

    def __call__(
        self, function: Callable[..., Sequence[Tensor]], *args: Tensor
    ) -> Sequence[Tensor]:
        self.events.append(tuple((x.shape, x.dtype, x.requires_grad) for x in args))
        self._keep(args)
        recording.active.recorder = self
        try:
            with Escapes(self.escape), self:
                results = function(*args)
        finally:
            recording.active.recorder = None
        with without_subclasses():
            odd = [x for x in self.tensors[len(args) :] if x.requires_grad and self.is_odd(x)]
            self.events.append((self._code(results), len(odd), torch.is_grad_enabled()))
            self.events.append(tuple(self._shapes))  # which a mask may decide
        return results

    def is_odd(self, x: Tensor) -> bool:
        """Whether the call gave `x` a backward pass that its operations do not show."""
        if self.numbers.get(id(x)) in self.externals:
            return False
        maker = function_behind(x)
        foreign = maker is not None and not maker.__module__.startswith("torchsde_son.")
        return foreign or bool(gradient_hooks(x))

    def differs(self, other: "Outline") -> int | None:
        """The first event in which two calls differ, if any does."""
        if self.events != other.events:
            return next(
                i for i, (a, b) in enumerate(zip(self.events, other.events, strict=False)) if a != b
            )
        pairs = zip(self.externals.values(), other.externals.values(), strict=True)
        return next((event for (x, event), (y, _) in pairs if not _is_same(x, y)), None)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        with without_subclasses():
            self.note(func, args, kwargs)
            return self._keep(func(*args, **kwargs or {}))

    def whole(self, function: Callable[..., Any], *args: Any) -> Any:
        """Take a function of ours as one operation."""
        with self._aside():
            self.note(function, args, None)
            return self._keep(run_whole(function, *args))

    def sealed(self, function: Callable[..., Any], *args: Any) -> Any:
        """Take a pure function of ours as one event, which only a full recording looks into."""
        with self._aside():
            self.note(function, args, None)
            return self._keep(function(*args))

    def escape(self, x: Tensor, how: str) -> None:
        """The values of `x` are leaving torch."""
        self.events.append((how, self.numbers.get(id(x))))

    @contextlib.contextmanager
    def _aside(self) -> Iterator[None]:
        recording.active.recorder = None
        try:
            with without_modes(), without_subclasses():
                yield
        finally:
            recording.active.recorder = self

    def note(self, function: Any, args: Any, kwargs: Any) -> None:
        named = kwargs and (*kwargs, *self._code(kwargs.values()))
        self.events.append((function, self._code(args), named or None, torch.is_grad_enabled()))
        if function is _LIFT and (number := self.numbers[id(args[0])]) in self.externals:
            self.externals[number] = (
                args[0].detach().clone(),
                len(self.events) - 1,
            )  # before any write

    def _code(self, items: Any) -> tuple[Any, ...]:
        codes: list[Any] = []
        for x in items:
            if (kind := type(x)) is int or x is None:
                codes.append(x)
            elif kind in _SEQUENCES:
                codes.append(self._code(x))
            elif not isinstance(x, Tensor):
                codes.append(repr(x))
            elif (number := self.numbers.get(id(x))) is not None:
                codes.append((Tensor, number, x.requires_grad, x.is_leaf))
            else:
                self.externals[len(self.tensors)] = x, len(self.events)
                self._keep(x)
                strides = x.stride() if x.layout is torch.strided else None
                codes.append((x.shape, strides, x.dtype, x.is_cpu, x.requires_grad))
        return tuple(codes)

    def _keep(self, result: Any) -> Any:
        for x in result if isinstance(result, _SEQUENCES) else (result,):
            if isinstance(x, Tensor) and id(x) not in self.numbers:
                self.numbers[id(x)] = len(self.tensors)
                self.tensors.append(x)
                self._shapes.append(x.shape)
        return result


def _is_same(x: Tensor, y: Tensor) -> bool:
    if x is y or x.requires_grad or y.requires_grad:
        return x is y
    return torch.equal(x, y) or bool(((x == y) | (x.isnan() & y.isnan())).all())


def run_whole(function: Callable[..., Any], *args: Any) -> Any:
    if torch.is_grad_enabled() and any(getattr(x, "requires_grad", False) for x in args):
        return _apply_whole(function, *args)
    return function(*args)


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

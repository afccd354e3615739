"""Turns what Python reads from tensors into guards: conditions under which a tape holds.

A guard on the time is an outer value, which torch checks for all steps before a kernel runs. A
guard on the state is checked within the kernel, where each sample is by itself. So a condition on
the whole batch, such as `isfinite(R).all()`, is traced back to one on each sample.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..._compat.torch_private import pushed, without_modes
from ..native.flags import FIRST_GUARD
from .operators import READS, Operator
from .tape import Arguments, Function, Keywords, Refusal, raise_flag
from .writer import Level, TapeWriter

MOST_FLAGS = 20  # a flag is passed as a float32, so later guards share the last one

_ALL = {"all", "min", "amin"}  # of booleans
_ANY = {"any", "max", "amax"}
_NOT = {"logical_not", "bitwise_not"}
_AND = {"logical_and", "bitwise_and"}
_OR = {"logical_or", "bitwise_or"}
_SAME = {"detach", "alias", "clone"}
_BELOW = {"lt": torch.lt, "le": torch.le}
_ABOVE = {"gt": torch.gt, "ge": torch.ge}


class _Origin(NamedTuple):
    """The operation that made a tensor."""

    name: str
    args: Arguments


class GuardingWriter(TapeWriter):
    """A writer under which Python may read tensors.

    Attributes:
        witnesses: For each condition that some sample must meet, whether each does, `(batch,)`.
    """

    def __init__(self, grad_enabled: bool, batch: int) -> None:
        super().__init__(grad_enabled)
        self.witnesses: list[Tensor] = []
        self._batch = batch
        # Both hold only until the next write in place.
        self._origins: dict[int, _Origin] = {}
        self._read: set[int] = set()

    def write(
        self, function: Function, operator: Operator, args: Arguments, kwargs: Keywords
    ) -> object:
        if operator.name in READS:
            with pushed(self):
                self._guard_operator(operator.name, args, kwargs)
            return function(*args, **kwargs)
        if operator.name == "_linalg_check_errors":
            with pushed(self):
                self._guard_status(args[0])
            return None
        if operator.name in ("_is_all_true", "_is_any_true"):  # `vmap` would reduce over the steps
            with pushed(self):
                return args[0].all() if operator.name == "_is_all_true" else args[0].any()
        result = super().write(function, operator, args, kwargs)
        if operator.mutates:
            self._origins.clear()
            self._read.clear()
        elif isinstance(result, Tensor):
            self._origins.setdefault(id(result), _Origin(operator.name, args))
        return result

    def _guard_operator(self, name: str, args: Arguments, kwargs: Keywords) -> None:
        if name == "allclose":
            self.guard(torch.isclose(*args, **kwargs).all())
        elif name != "equal":
            self.guard(args[0])
        elif args[0].shape == args[1].shape:
            self.guard((args[0] == args[1]).all())

    def _guard_status(self, status: Tensor) -> None:
        """That of a factorisation, for which torch raises an error unless it is zero."""
        if self.level(status) == Level.TIMED:
            self.add_time_guard(status != 0)
        elif self.level(status) == Level.INNER:  # its rule flags a failure
            self.keep(status)

    def guard(self, x: Tensor) -> None:
        """Let the tape hold only while `x`, which is one number, keeps its present value."""
        if self.level(x) == Level.FIXED:
            self.decide_by(x)
            return
        if id(x) in self._read:
            return
        self._read.add(id(x))
        if self.level(x) == Level.TIMED:
            self.add_time_guard(x)
            return
        if x.dtype is not torch.bool:
            raise Refusal(
                "it takes a number that depends on the state out of torch, by `float`, `item` or "
                "the like. Keep it a tensor."
            )
        with without_modes():
            truth = bool(x)
        self.require(x, truth)

    def require(self, x: Tensor, truth: bool) -> None:
        """Let the tape hold only while every entry of `x` has this truth, as it now has."""
        if self.level(x) == Level.FIXED:
            self.decide_by(x)
            return
        if self.level(x) == Level.TIMED:
            self.add_time_guard(x != 0)
            return
        name, args = self._simplified(x)
        if name in _SAME:
            self.require(args[0], truth)
        elif name in _NOT:
            self.require(args[0], not truth)
        elif name in (_AND if truth else _OR) and all(isinstance(y, Tensor) for y in args):
            self.require(args[0], truth)
            self.require(args[1], truth)
        elif name == ("all" if truth else "any"):
            self.require(args[0], truth)
        elif name in ("all", "any") and x.numel() == 1 and self._batch > 1:
            self._require_of_some(args[0], truth)
        else:
            self._flag(x == 0 if truth else x != 0)

    def _simplified(self, x: Tensor) -> _Origin:
        """The origin of `x`, with the other ways to say `all` and `any` written as those."""
        unknown = _Origin("", ())
        if x.dtype is not torch.bool:
            return unknown
        origin = self._origins.get(id(x), unknown)
        name = origin.name
        args = origin.args
        if name in ("all", "any"):
            return origin
        if name in _ALL | _ANY and not any(isinstance(y, Tensor) for y in args[1:]):
            return _Origin("all" if name in _ALL else "any", args)
        if name not in ("lt", "le", "gt", "ge", "eq", "ne") or x.numel() > 1:
            return origin

        compared = self._origins.get(id(args[0]), unknown)
        reduction = compared.name
        reduced = compared.args
        bound = args[1]
        if len(reduced) != 1 or (isinstance(bound, Tensor) and self.level(bound) == Level.INNER):
            return unknown
        (entries,) = reduced
        if reduction == "sum" and entries.dtype is torch.bool and type(bound) is int and bound == 0:
            if name in ("gt", "ne"):
                return _Origin("any", [entries])
            return _Origin("all", [~entries]) if name == "eq" else unknown
        compare = (_BELOW | _ABOVE).get(name)
        if compare is None or reduction not in _ALL | _ANY or reduction in ("all", "any"):
            return unknown
        # The greatest is below a bound if all are, and above it if any is. NaN would spoil that.
        self._flag(entries != entries)
        is_greatest = reduction in _ANY
        return _Origin(
            "all" if is_greatest == (name in _BELOW) else "any", [compare(entries, bound)]
        )

    def _flag(self, violations: Tensor) -> None:
        place = min(len(self.tape.flagged), MOST_FLAGS - 1)
        self.tape.flagged.append(self.line)
        self.whole(raise_flag, violations, FIRST_GUARD << place)

    def _require_of_some(self, x: Tensor, truth: bool) -> None:
        if x.ndim == 0 or len(x) % self._batch:
            raise Refusal("it branches on several samples together. Use `torch.where`.")
        met = x != 0 if truth else x == 0
        self.witnesses.append(met.reshape(self._batch, -1).any(1))
        self.tape.witnessed.append(self.line)

"""Turns the inner operations of a tape into a graph for one sample.

It runs them again, on codes in place of numbers, each by its row in the table of rules.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..graph.graph import Graph, Symbols
from ..graph.spectral import depends_on_signs
from ..native.flags import UNFIT
from .operators import name_of
from .rules import RULES, ours  # noqa: F401  It adds its rows.
from .rules.table import Call, Index, Rule, is_integer
from .samples import SAMPLE, Codes, Samples, rows
from .tape import Entry, Filled, Indices, Leaf, Memory, Number, Refusal, Tape, TooHeavy, View

_MOST_OPERATIONS = 25_000  # which take about a minute to compile
_DOUBT_BITS = range(32, 62)  # of the flags; the guards have the lower ones
_STEPS_OWN = {"turn_by", "least_norm"}  # whose limits are no fault of any line of the user's


class Doubt(NamedTuple):
    """Why a kernel's results must not be used, and the position on the tape at which that arose."""

    reason: str
    position: int


class Lowering:
    """The `graph` of a tape, whose first `state_count` inputs are the parts of the state.

    Attributes:
        dtype: What the lanes compute in.
        inputs: The graph's inputs for those of the tape. `samples.inputs` has those for its leaves.
        numbers: The graph's input for the tape's Python numbers.
        outputs: The ids of each part of the next state.
        doubts: Each with the flag that the kernel raises for it.
    """

    def __init__(self, tape: Tape, state_count: int, keeps_loops: bool = False) -> None:
        inner = tape.inner
        self.dtype = _dtype_of_lanes(tape)
        self.doubts: dict[Doubt, int] = {}
        self.graph = Graph(self._flag_for, keeps_loops)
        self.samples = Samples(self.graph, inner.inputs[0].shape[0])
        self._entries = inner.entries
        self._position = 0  # of the entry that is being lowered
        self._memory = Memory()
        self._dtypes: dict[int, torch.dtype] = {}  # of the storages
        self._clones: set[int] = set()  # the storages that `clone` made

        self.inputs = []
        for i, view in enumerate(inner.inputs):
            name = f"state{i}" if i < state_count else f"drawn{i - state_count}"
            self.inputs.append(self.graph.input(math.prod(view.shape[1:]), view.live, name=name))
            self._write(view, self.samples.of_input(self.inputs[-1], view.shape))
        self.numbers = self.graph.input(inner.numbers + 1, False, shared=True, name="numbers")

        assumed = []
        try:
            for position, entry in enumerate(inner.entries):
                self._position = position
                self.graph.assumed_finite = set()
                self._lower(entry)
                assumed.append(self.graph.assumed_finite)
            self.outputs = [
                self.samples.of_output(self._resolve(output).expand(part.shape))
                for output, part in zip(inner.outputs, inner.inputs[:state_count], strict=True)
            ]
        except Refusal as refusal:
            raise type(refusal)(refusal.reason, tape.lines[self._position]) from None
        self._refuse_arbitrary_signs(tape)
        self._check_assumptions(assumed, state_count)
        # Without this cycle of references the graph, which may be large, is freed at once.
        self.graph.flag_for = lambda reason: UNFIT

    def _lower(self, entry: Entry) -> None:
        call = Call(self.samples, entry, self.dtype)
        if not any(math.prod(view.shape) for view in entry.results):
            for view in entry.results:
                self._write(view, call.constant(0, *view.shape))
            return

        rule = _rule_for(entry)
        overwritten = self._overwritten_unseen(entry)
        args, kwargs = entry.operands(self._resolve)
        if rule.indices_at is not None:
            args[rule.indices_at] = self._index(entry.args[rule.indices_at])
        results = rule.lower(call, *args, **kwargs)
        if isinstance(results, Tensor):
            results = [results]

        for view, codes in zip(entry.results, results, strict=False):
            if not math.prod(view.shape):  # a result that was not asked for
                codes = call.constant(0, *view.shape)
            if codes.numel() == math.prod(view.shape):
                codes = codes.reshape(view.shape)
            if overwritten is not None:
                codes = call.each(Symbols.with_gradient_of, codes, overwritten)
            # Any further results are indices or statuses, which are small.
            if view is entry.results[0] and is_integer(view.dtype) and codes.numel():
                codes = call.each(call.check_integers, codes, view.dtype)
            self._write(view, codes.expand(view.shape))
        if len(self.graph.operations) > _MOST_OPERATIONS:
            raise TooHeavy("it has too many operations.")

    def _write(self, view: View, codes: Codes) -> None:
        self._dtypes.setdefault(view.storage, view.dtype)
        self._memory.write(view, codes)

    def _resolve(self, x: object) -> Codes:
        """The codes of an operand. An argument of any other kind is returned as it is."""
        if isinstance(x, View):
            if x.dtype != self._dtypes[x.storage]:
                raise Refusal(
                    f"it views memory of {self._dtypes[x.storage]} as {x.dtype}. Use real numbers, "
                    "and convert them with `to`."
                )
            codes = self._memory.read(x)
            if x.live or not self._is_active(codes):
                return codes
            return self.samples.apply(Symbols.detach, rows(codes, 0))[0]
        if isinstance(x, Leaf):
            return self.samples.of_leaf(x)
        if isinstance(x, Filled):
            return torch.tensor(self.graph.constant(x.value)).expand(x.shape)
        if isinstance(x, Number):
            return torch.tensor(self.numbers.first + x.position)
        return x  # type: ignore[return-value]

    def _index(self, x: object) -> object:
        """An `Index` for each tensor in the argument that holds an operator's indices."""
        if type(x) is tuple:
            return [self._index(item) for item in x]
        if not isinstance(x, Indices | View | Leaf | Filled):
            return x
        is_mask = x.dtype in (torch.bool, torch.uint8)
        if isinstance(x, Indices):
            return Index(torch.tensor(x.values, dtype=torch.int64).view(x.shape), True, is_mask)
        return Index(self._resolve(x), False, is_mask)

    def _is_active(self, codes: Codes) -> bool:
        """Whether a gradient may flow to any of the codes."""
        active = self.graph.active[: self.graph.count]
        values = codes.numpy()
        if active.any() and (values < 0).any():  # of a leaf
            return True
        return bool(active[values[values > 0] % SAMPLE].any())

    def _overwritten_unseen(self, entry: Entry) -> Codes | None:
        """What a write replaces that autograd does not see. The gradient still goes to that."""
        target = entry.results[0]
        if target.storage not in self._memory.storages:
            if name_of(entry.function) == "clone":
                self._clones.add(target.storage)
            return None
        old = self._memory.read(target).clone()
        if entry.args[0].live or not self._is_active(old.clamp(min=0)):
            return None
        if target.storage not in self._clones:
            raise Refusal("it changes a tensor where autograd cannot see it. Make a new one.")
        return old

    def _refuse_arbitrary_signs(self, tape: Tape) -> None:
        if depends_on_signs(self.graph, np.concatenate(self.outputs)):
            names = [name_of(entry.function) for entry in tape.inner.entries]
            first = next(i for i, name in enumerate(names) if name.endswith(("svd", "eigh")))
            raise Refusal(
                "its result may depend on the signs of singular vectors or eigenvectors, which are "
                "arbitrary. Use each vector twice in a product, as `U @ Vh` does.",
                tape.lines[first],
            )

    def _check_assumptions(self, assumed: Sequence[set[int]], state_count: int) -> None:
        """Flag a NaN or an infinity that an entry multiplied by a known zero, so that it is lost.

        One in the state needs no flag, since it stays there.
        """
        checked = {id for id, value in self.graph.constants.items() if math.isfinite(value)}
        for x in self.inputs[:state_count]:
            checked.update(x.ids().tolist())
        for position, ids in enumerate(assumed):
            self._position = position
            if ids - checked:
                total = Symbols(self.graph, np.array(sorted(ids - checked))).sum()
                self.graph.doubt("it multiplies NaN or infinity by zero.", ~total.isfinite())
                checked |= ids

    def _flag_for(self, reason: str) -> int:
        """A flag of its own for each doubt, so that a warning can name its line."""
        doubt = Doubt(reason, self._position)
        is_users = name_of(self._entries[self._position].function) not in _STEPS_OWN
        if is_users and doubt not in self.doubts and len(self.doubts) < len(_DOUBT_BITS):
            self.doubts[doubt] = 1 << _DOUBT_BITS[len(self.doubts)]
        return self.doubts.get(doubt, UNFIT)


def _rule_for(entry: Entry) -> Rule:
    name = name_of(entry.function)
    if hasattr(entry.function, "overloadpacket"):
        return RULES[name]
    return RULES[f"son.{name.lstrip('_')}"]


def _dtype_of_lanes(tape: Tape) -> torch.dtype:
    results = {view.dtype for entry in tape.inner.entries for view in entry.results}
    if results & {torch.float16, torch.bfloat16}:
        raise TooHeavy("it computes in half precision.")
    for entry, line in zip(tape.inner.entries, tape.lines, strict=True):
        if any(dtype.is_complex for dtype in _dtypes((entry.args, entry.kwargs, entry.results))):
            raise Refusal("it computes with complex numbers. Use real ones.", line)
    if torch.float64 in results:
        return torch.float64
    return tape.inner.inputs[0].dtype


def _dtypes(items: tuple[object, ...]) -> Iterator[torch.dtype]:
    for x in items:
        if isinstance(x, View | Leaf | Filled):
            yield x.dtype
        elif type(x) is tuple:
            yield from _dtypes(x)

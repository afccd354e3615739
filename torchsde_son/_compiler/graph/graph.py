"""The arithmetic of one sample as a graph, built by computing with `Symbols`.

Every number has an id, and an array is an array of ids, so reshaping and slicing cost nothing.
Small operations are taken apart into scalars, where zeros and repeats vanish. Large ones stay
whole, and become loops.
"""

from __future__ import annotations

import functools
import itertools
import math
import operator
from collections.abc import Callable, Hashable, Sequence
from types import EllipsisType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from ..native.flags import UNFIT
from .operations import ONE, ZERO, Input, Operation, listing

if TYPE_CHECKING:  # LLVM loads only when it is first needed
    from ..native.language import Value

Operand: TypeAlias = "Symbols | float | np.ndarray"
Index: TypeAlias = int | slice | list[int] | np.ndarray | EllipsisType | None

_FEW = 12  # entries, up to which any function is taken apart
_SEVERAL = 64  # the same for a cheap function of scalars, and the multiplications of a product
_CHEAP = {"add", "sub", "mul", "neg", "stop", "graft", "where"}
_FOLDED: dict[str, Callable[..., float]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}


class Function(NamedTuple):
    """An elementwise function.

    `emit(*operands)` writes its machine code. `pull(gradient, result, *operands)` returns the
    gradient of each operand, or None for an operand that gets none.
    """

    emit: Callable[..., Value]
    pull: Callable[..., Sequence[Symbols | None]] | None


FUNCTIONS: dict[str, Function] = {}  # filled by `functions.py` and `geometry.py`


class Graph:
    """Operations in the order of their making. `print(graph)` lists them.

    Args:
        flag_for: The flag that stands for a reason to `doubt` the results.
        keeps_loops: Whether only the shortest arrays are taken apart, since others may have a
            length that changes.
    """

    def __init__(
        self, flag_for: Callable[[str], int] = lambda reason: UNFIT, keeps_loops: bool = False
    ) -> None:
        self.keeps_loops = keeps_loops
        self.flag_for = flag_for
        self.count = 0  # of ids
        self.active = np.zeros(1024, bool)  # whether a gradient flows to an id
        self.looped = np.zeros(1024, bool)  # whether it comes from a loop
        self.constants: dict[int, float] = {}
        self.inputs: list[Input] = []
        self.operations: list[Operation] = []
        self.assumed_finite: set[int] = set()  # each `x` for which `0 * x` was taken to be zero
        self._names: dict[Input, str] = {}
        # How many small matrices were multiplied at once. An array of such a length has an entry of
        # each, and those are all alike, so taking it apart would only lengthen the code.
        self.matrix_counts: set[int] = set()
        self._known: dict[Hashable, int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def __str__(self) -> str:
        return listing(self._names, self.constants, self.operations)

    def constant(self, value: float) -> int:
        """The id of a number."""
        value = float(value) + 0.0  # so that -0.0 is zero too
        key = repr(value)
        if key not in self._known:
            self._known[key] = self._new_ids(1, active=False, looped=False)
            self.constants[self._known[key]] = value
        return self._known[key]

    def input(self, count: int, active: bool, shared: bool = False, name: str = "") -> Input:
        """A new input, which has a gradient if it is `active`. The `name` is only for printing."""
        x = Input(self._new_ids(count, active, looped=False), count, shared)
        self._names[x] = name or f"input{len(self.inputs)}"
        self.inputs.append(x)
        return x

    def symbols(self, x: Operand | Input) -> Symbols:
        """`x` is symbols already, an input, or constant numbers."""
        if isinstance(x, Symbols):
            return x
        if isinstance(x, Input):
            return Symbols(self, x.ids())
        numbers = np.asarray(x, dtype=float)
        ids = [self.constant(number) for number in numbers.flat]
        return Symbols(self, np.array(ids).reshape(numbers.shape))

    def zeros(self, *shape: int) -> Symbols:
        return Symbols(self, np.full(shape, ZERO))

    def add(
        self, name: str, operands: Sequence[np.ndarray], size: int, active: bool | np.ndarray
    ) -> np.ndarray:
        """Append an operation unless the same one is there already, and return its results' ids."""
        operands = tuple(np.array(x, np.int64) for x in operands)
        key = (name, size, *((x.shape, x.tobytes()) for x in operands))
        if key not in self._known or name.startswith("accumulate"):
            self._known[key] = self._new_ids(size, active, looped=size > 1)
            self.operations.append(Operation(name, operands, self._known[key], size))
        return np.arange(self._known[key], self._known[key] + size)

    def apply(self, name: str, *operands: Operand) -> Symbols:
        """An elementwise function of operands that broadcast."""
        arrays: Sequence[np.ndarray] = [self.symbols(x).ids for x in operands]
        if len({x.shape for x in arrays}) > 1:
            arrays = np.broadcast_arrays(*arrays)
        shape = arrays[0].shape
        flat = [x.ravel() for x in arrays]
        if not self._is_taken_apart(name, flat):
            ids = self._of_arrays(name, flat, [_sole_id(x) for x in flat])
            return Symbols(self, ids.reshape(shape))
        entries = zip(*(x.tolist() for x in flat), strict=True)
        results = [self._of_scalars(name, ids) for ids in entries]
        return Symbols(self, np.array(results).reshape(shape))

    def flag(self, flag: int, condition: Symbols, implies: Symbols | None = None) -> None:
        """Have the kernel raise a flag if the condition holds anywhere.

        A costly condition may name a cheap one that it `implies`. The kernel then computes it only
        when the cheap one holds.
        """

        def count(condition: Symbols) -> np.ndarray:
            return Symbols(self, np.unique(condition.ids)).sum().ids.reshape(1)

        operands = [count(condition), np.array([self.constant(flag)])]
        if implies is not None:
            operands.append(count(implies))
        if operands[0][0] != ZERO:
            self.add("flag", operands, 0, active=False)

    def doubt(self, reason: str, condition: Symbols) -> None:
        """Flag a condition under which the results must not be used. The `reason` is for users."""
        self.flag(self.flag_for(reason), condition)

    def needed(self, outputs: np.ndarray, effects: Sequence[str]) -> list[Operation]:
        """The operations behind the `outputs`, and behind those whose names start as `effects`."""
        wanted = np.zeros(self.count, bool)
        wanted[outputs] = True
        kept = []
        for op in reversed(self.operations):
            if op.name.startswith(tuple(effects)) or wanted[op.first : op.first + op.size].any():
                kept.append(op)
                for x in op.operands:
                    wanted[x] = True
        return kept[::-1]

    def _new_ids(self, size: int, active: bool | np.ndarray, looped: bool) -> int:
        first = self.count
        self.count += size
        if self.count > len(self.active):
            self.active = np.resize(self.active, 2 * self.count)
            self.looped = np.resize(self.looped, 2 * self.count)
        self.active[first : self.count] = active
        self.looped[first : self.count] = looped
        return first

    def _is_taken_apart(self, name: str, operands: list[np.ndarray]) -> bool:
        size = len(operands[0])
        if size <= _FEW:
            return True
        if self.keeps_loops or size > _SEVERAL or name not in _CHEAP or size in self.matrix_counts:
            return False
        return not any(self.looped[x].any() for x in operands)

    def _of_scalars(self, name: str, ids: tuple[int, ...]) -> int:
        if name == "mul" and ZERO in ids:
            self.assumed_finite.update(ids)
            return ZERO
        if name in ("add", "mul"):
            ids = tuple(sorted(ids))
        if (name, ids) not in self._known:
            if name in _FOLDED and all(id in self.constants for id in ids):
                result = self.constant(_FOLDED[name](*(self.constants[id] for id in ids)))
            else:
                result = int(self._of_arrays(name, list(np.array(ids)[:, None]), ids)[0])
            self._known[name, ids] = result
        return self._known[name, ids]

    def _of_arrays(
        self, name: str, operands: list[np.ndarray], sole_ids: Sequence[int | None]
    ) -> np.ndarray:
        """`sole_ids` has for each operand the id that fills it, if only one does."""
        if name == "mul" and ZERO in sole_ids:
            zero = sole_ids.index(ZERO)
            self.assumed_finite.update(operands[1 - zero].tolist())
            return operands[zero]
        unchanged = _unchanged_operand(name, sole_ids)
        if unchanged is not None:
            return operands[unchanged]
        if name == "where" and np.array_equal(operands[1], operands[2]):
            return operands[1]

        active = functools.reduce(operator.or_, (self.active[x] for x in operands))
        if name in ("stop", "graft") and not active.any():
            return operands[0]
        if FUNCTIONS[name].pull is None:
            active = False
        return self.add(name, operands, len(operands[0]), active)


def _sole_id(ids: np.ndarray) -> int | None:
    if ids[-1] != ids[0] or (ids != ids[0]).any():
        return None
    return int(ids[0])


def _unchanged_operand(name: str, ids: Sequence[int | None]) -> int | None:
    """The position of the operand that is also the result, as `x` is in `x + 0`."""
    if name == "add" and ZERO in ids:
        return 1 - ids.index(ZERO)
    if name == "mul" and ONE in ids:
        return 1 - ids.index(ONE)
    if name in ("sub", "neg") and ids[-1] == ZERO:
        return 0
    if name == "where" and ids[0] == ONE:
        return 1
    if name == "where" and ids[0] == ZERO:
        return 2
    return None


def _binary(name: str) -> Callable[[Symbols, Operand], Symbols]:
    return lambda x, y: x.graph.apply(name, x, y)


def _reflected(name: str) -> Callable[[Symbols, Operand], Symbols]:
    return lambda x, y: x.graph.apply(name, y, x)


class Symbols:
    """An array of numbers in a graph. Conditions are 0 or 1. `x("tanh")` applies a function."""

    __array_ufunc__ = None  # so that `array * symbols` comes here

    def __init__(self, graph: Graph, ids: np.ndarray) -> None:
        self.graph = graph
        self.ids = np.asarray(ids, np.int64)
        self.shape = self.ids.shape

    # Elementwise functions

    def __call__(self, name: str, *others: Operand) -> Symbols:
        return self.graph.apply(name, self, *others)

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__ = _binary("sub")
    __rsub__ = _reflected("sub")
    __truediv__ = _binary("div")
    __rtruediv__ = _reflected("div")
    __lt__ = _binary("lt")
    __gt__ = _reflected("lt")
    __le__ = _binary("le")
    __ge__ = _reflected("le")
    equals = _binary("eq")

    def __neg__(self) -> Symbols:
        return self("neg")

    def __invert__(self) -> Symbols:
        """Whether this is zero: the negation of a condition."""
        return self.equals(0)

    def __and__(self, other: Symbols) -> Symbols:
        """Of two conditions."""
        return self.where(other, 0)

    def __or__(self, other: Symbols) -> Symbols:
        """Of two conditions."""
        return self.where(1, other)

    def isnan(self) -> Symbols:
        return ~self.equals(self)

    def isfinite(self) -> Symbols:
        return self("abs") < math.inf

    def where(self, x: Operand, y: Operand) -> Symbols:
        """`x` where this is not zero, and `y` elsewhere."""
        return self("where", x, y)

    def is_active(self) -> bool:
        """Whether a gradient flows to any entry."""
        return bool(self.graph.active[self.ids].any())

    def detach(self) -> Symbols:
        return self("stop")

    def with_gradient_of(self, other: Operand) -> Symbols:
        """These values, which pass their gradient on to `other` in place of their own operands."""
        return self.detach()("graft", other)

    # Rearrangements

    def __getitem__(self, index: Index | tuple[Index, ...]) -> Symbols:
        return Symbols(self.graph, self.ids[index])

    def moved(self, function: Callable[..., np.ndarray], *args: object) -> Symbols:
        """Rearranged by a function of NumPy's."""
        return Symbols(self.graph, function(self.ids, *args))

    def reshape(self, *shape: int) -> Symbols:
        return self.moved(np.reshape, shape)

    def expand(self, *shape: int) -> Symbols:
        return self.moved(np.broadcast_to, shape)

    @property
    def mT(self) -> Symbols:
        return self.moved(np.swapaxes, -1, -2)

    def entries(self) -> list[Symbols]:
        """The slices along the last axis."""
        return [self[..., i] for i in range(self.shape[-1])]

    # Operations along axes

    def sum(self, axis: int | None = -1) -> Symbols:
        """Over the last axis, or over everything for None."""
        x = self.reshape(self.ids.size) if axis is None else self
        ones = Symbols(self.graph, np.full((x.shape[-1], 1), ONE))
        return (x[..., None, :] @ ones)[..., 0, 0]

    def plus_sum(self, terms: Symbols) -> Symbols:
        """These `(...)` values plus the sums of `(..., K)` terms, whose rows may end in zeros.

        Where the rows are of many lengths, as for the edges at each node of a network, the longest
        is a matter of chance. So they stay one product, whose code does not depend on `K`.
        """
        K = terms.shape[-1]
        if K == 1:
            return self + terms[..., 0]
        lengths = (terms.ids != ZERO).sum(-1)
        is_uneven = len(np.unique(lengths)) > 2 and (lengths < K).mean() > 0.5
        if lengths.size <= _FEW or not is_uneven:
            return self + terms.sum()
        rows = concatenate([self[..., None], terms])
        operands = [rows.ids.reshape(1, -1, K + 1), np.full((1, K + 1, 1), ONE)]
        ids = self.graph.add("product", operands, math.prod(rows.shape[:-1]), rows.is_active())
        return Symbols(self.graph, ids.reshape(rows.shape[:-1]))

    def needs_loop(self) -> bool:
        """Whether to loop over the last axis, so that the code does not depend on its length."""
        return self.graph.keeps_loops and self.shape[-1] > _FEW and self.ids.size > 0

    def running(self, name: str) -> Symbols:
        """Each entry joined by "add" or "max" with those before it on the last axis, in a loop."""
        terms = self.ids.reshape(-1, self.shape[-1])
        active = name == "add" and self.is_active()
        ids = self.graph.add(f"running_{name}", [terms], terms.size, active)
        return Symbols(self.graph, ids.reshape(self.shape))

    def __matmul__(self, other: Symbols) -> Symbols:
        return self.times(other)

    def times(self, other: Symbols, needed: Symbols | None = None) -> Symbols:
        """The matrix product. A kernel may end each of its sums after the `needed` number of terms.

        So the later terms must be zero, or else the result must only be multiplied by zero.
        """
        graph = self.graph
        M, K = self.shape[-2:]
        N = other.shape[-1]
        lead = np.broadcast_shapes(self.shape[:-2], other.shape[:-2])
        A = self.expand(*lead, M, K).reshape(math.prod(lead), M, K)
        B = other.expand(*lead, K, N).reshape(math.prod(lead), K, N)
        if (A.ids == ZERO).all() or (B.ids == ZERO).all():
            graph.assumed_finite.update(A.ids.ravel().tolist(), B.ids.ravel().tolist())
            return graph.zeros(*lead, M, N)
        if K == 1 and (B.ids == ONE).all():  # as in the gradient of a sum
            return self.expand(*lead, M, N)

        if M * K * N <= _SEVERAL and K <= _FEW:
            if M * N > 1:
                graph.matrix_counts.add(math.prod(lead))
            left = [A[:, i].entries() for i in range(M)]
            right = [B[:, :, j].entries() for j in range(N)]
            entries = []
            for row, column in itertools.product(left, right):
                terms = map(operator.mul, row, column)
                entries.append(functools.reduce(operator.add, terms))
            return stack(entries).reshape(*lead, M, N)

        if M == 1 and (B.ids[:1] == B.ids).all():  # one matrix for many rows
            A = A.reshape(1, -1, K)
            B = B[:1]
        active = A.is_active() or B.is_active()
        operands = [A.ids, B.ids]
        if needed is not None:
            operands.append(needed.ids.reshape(1))
        ids = graph.add("product", operands, math.prod(lead) * M * N, active)
        return Symbols(graph, ids.reshape(*lead, M, N))

    def gather(self, index: Symbols) -> Symbols:
        """From each of these `(..., K)` tables, the entry at the `(...)` index."""
        K = self.shape[-1]
        shape = np.broadcast_shapes(self.shape[:-1], index.shape)
        if K <= _FEW // 2:  # choosing among a few registers is faster than reading memory
            result = self[..., 0].expand(*shape)
            for k in range(1, K):
                result = index.equals(k).where(self[..., k], result)
            return result

        # The indices into one table stay together, so that its gradient is a single scatter.
        tables, which = distinct_rows(self.ids.reshape(-1, K))
        which = np.broadcast_to(which.reshape(self.shape[:-1]), shape).ravel()
        indices = index.expand(*shape).ids.ravel()
        counts = np.bincount(which)
        order = np.argsort(which, kind="stable")
        ids = np.empty(len(which), np.int64)
        for count in np.unique(counts).tolist():
            places = order[counts[which[order]] == count]
            operands = [tables[counts == count], indices[places].reshape(-1, count)]
            active = bool(self.graph.active[operands[0]].any())
            ids[places] = self.graph.add("gather", operands, len(places), active)
        return Symbols(self.graph, ids.reshape(shape))

    def scatter(self, index: Symbols, length: int) -> Symbols:
        """The `(..., length)` sums of these `(..., M)` terms, each at its `(..., M)` index."""
        *lead, M = np.broadcast_shapes(self.shape, index.shape)
        if (self.ids == ZERO).all():
            return self.graph.zeros(*lead, length)
        operands = [x.expand(*lead, M).ids.reshape(-1, M) for x in (self, index)]
        ids = self.graph.add("scatter", operands, math.prod(lead) * length, self.is_active())
        return Symbols(self.graph, ids.reshape(*lead, length))


def stack(arrays: Sequence[Symbols]) -> Symbols:
    """Along a new last axis. The arrays broadcast."""
    ids = np.broadcast_arrays(*(x.ids for x in arrays))
    return Symbols(arrays[0].graph, np.stack(ids, -1))


def concatenate(arrays: Sequence[Symbols]) -> Symbols:
    """Along the last axis. The other axes broadcast."""
    lead = np.broadcast_shapes(*(x.shape[:-1] for x in arrays))
    ids = [x.expand(*lead, x.shape[-1]).ids for x in arrays]
    return Symbols(arrays[0].graph, np.concatenate(ids, -1))


def distinct_rows(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct rows of a matrix, and for each row its place among those.

    `np.unique` does the same, but is slow for long rows.
    """
    places: dict[bytes, int] = {}
    which = np.array([places.setdefault(row.tobytes(), len(places)) for row in rows], np.int64)
    _, first = np.unique(which, return_index=True)
    return rows[first], which

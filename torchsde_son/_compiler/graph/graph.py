"""The arithmetic of one sample as a graph, built by computing with `Symbols`.

Every number has an id, and an array is an array of ids, so reshaping and indexing cost nothing.
There are two operations: an elementwise function, and a matrix product. Small ones are taken
apart into scalars, where zeros and repeats vanish. Large ones stay whole, and become loops.
"""

from __future__ import annotations

import functools
import hashlib
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

ONE = 1  # the id of that constant; zero's is 0
_FEW, _SEVERAL = 12, 64  # sizes up to which any function is unrolled, and a cheap one of scalars
_CHEAP = {"add", "sub", "mul", "neg", "stop", "where"}
_FOLDED: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "neg": operator.neg,
}


class Function(NamedTuple):
    """`emit` maps lanes to lanes. `pull(gradient, result, *operands)` gives each one's gradient."""

    emit: Callable[..., Any]
    pull: Callable[..., Sequence[Any]] | None


FUNCTIONS: dict[str, Function] = {}  # filled by `functions.py`, and by programs with their own


class Input(NamedTuple):
    first: int
    count: int  # type: ignore[assignment]
    shared: bool  # by all samples

    def ids(self) -> np.ndarray:
        return np.arange(self.first, self.first + self.count)


class Operation(NamedTuple):
    """The results have the ids from `first` on.

    Besides the functions there are "product", of `(G, M, K)` and `(G, K, N)`; "accumulate", which
    adds such a product to the gradient of shared inputs, its third operand; and "flag".
    """

    name: str
    operands: tuple[np.ndarray, ...]
    first: int
    size: int

    def ids(self) -> np.ndarray:
        return np.arange(self.first, self.first + self.size)


class Graph:
    def __init__(self) -> None:
        self.count = 0
        self.active = np.zeros(1024, bool)  # whether a gradient flows to an id
        self.looped = np.zeros(1024, bool)  # whether it comes from a loop
        self.constants: dict[int, float] = {}
        self.inputs: list[Input] = []
        self.operations: list[Operation] = []
        self._known: dict[Any, int] = {}
        for value in 0.0, 1.0:
            self.constant(value)

    def _new(self, size: int, active: Any, looped: bool) -> int:
        first, self.count = self.count, self.count + size
        if self.count > len(self.active):
            self.active, self.looped = (
                np.resize(x, 2 * self.count) for x in (self.active, self.looped)
            )
        self.active[first : self.count], self.looped[first : self.count] = active, looped
        return first

    def constant(self, value: float) -> int:
        if (key := repr(float(value) + 0.0)) not in self._known:
            self._known[key] = self._new(1, False, False)
            self.constants[self._known[key]] = float(value)
        return self._known[key]

    def input(self, count: int, active: bool, shared: bool = False) -> Input:
        self.inputs.append(Input(self._new(count, active, False), count, shared))
        return self.inputs[-1]

    def symbols(self, x: Any) -> Symbols:
        """`x` is symbols already, an input, or constant numbers."""
        if isinstance(x, Symbols):
            return x
        if isinstance(x, Input):
            return Symbols(self, x.ids())
        numbers = np.asarray(x, dtype=float)
        return Symbols(self, np.reshape([*map(self.constant, numbers.flat)], numbers.shape))

    def add(self, name: str, operands: Sequence[np.ndarray], size: int, active: Any) -> np.ndarray:
        """Append an operation, unless the same one is there already."""
        operands = tuple(np.array(x, np.int64) for x in operands)
        key = name, *((x.shape, x.tobytes()) for x in operands)
        if key not in self._known or name == "accumulate":
            self._known[key] = self._new(size, active, size > 1)
            self.operations.append(Operation(name, operands, self._known[key], size))
        return np.arange(self._known[key], self._known[key] + size)

    def apply(self, name: str, *operands: Any) -> Symbols:
        """A function of operands that broadcast."""
        arrays = np.broadcast_arrays(*(self.symbols(x).ids for x in operands))
        shape, flat = arrays[0].shape, [x.ravel() for x in arrays]
        size = len(flat[0])
        cheap = name in _CHEAP and size <= _SEVERAL and not any(self.looped[x].any() for x in flat)
        if size > _FEW and not cheap:
            return Symbols(self, self._whole(name, flat).reshape(shape))
        each = [self._scalar(name, ids) for ids in zip(*(x.tolist() for x in flat), strict=True)]
        return Symbols(self, np.array(each, np.int64).reshape(shape))

    def _scalar(self, name: str, ids: tuple[int, ...]) -> int:
        if name in ("add", "mul"):
            ids = tuple(sorted(ids))
        if (found := self._known.get((name, ids))) is None:
            if name in _FOLDED and all(i in self.constants for i in ids):
                found = self.constant(_FOLDED[name](*(self.constants[i] for i in ids)))
            else:
                found = int(self._whole(name, [np.array([i]) for i in ids])[0])
            self._known[name, ids] = found
        return found

    def _whole(self, name: str, xs: list[np.ndarray]) -> np.ndarray:
        if name in ("add", "mul"):
            for x, other in xs, xs[::-1]:
                if not x.any():
                    return other if name == "add" else x
                if name == "mul" and (x == ONE).all():
                    return other
        if name in ("sub", "div", "neg") and not xs[0].any():
            return self._whole("neg", xs[1:]) if name == "sub" else xs[0]
        if (name == "sub" and not xs[1].any()) or (name == "where" and (xs[1] == xs[2]).all()):
            return xs[name == "where"]
        active = functools.reduce(operator.or_, (self.active[x] for x in xs))
        if name == "stop" and not active.any():
            return xs[0]
        return self.add(name, xs, len(xs[0]), active & (FUNCTIONS[name].pull is not None))

    def flag(self, flag: int, condition: Symbols) -> None:
        """Have the kernel raise a flag if the condition holds anywhere."""
        self.add(
            "flag", [condition.sum(None).ids.reshape(1), np.array([self.constant(flag)])], 0, False
        )

    def needed(self, outputs: np.ndarray, effects: Sequence[str]) -> list[Operation]:
        """The operations behind the `outputs`, and behind the operations named in `effects`."""
        wanted, kept = np.zeros(self.count, bool), []
        wanted[outputs] = True
        for op in reversed(self.operations):
            if op.name in effects or wanted[op.first : op.first + op.size].any():
                kept.append(op)
                for x in op.operands:
                    wanted[x] = True
        return kept[::-1]

    def digest(self) -> str:
        """Equal for graphs that give the same machine code."""
        digest = hashlib.sha256(repr((self.constants, self.inputs)).encode())
        digest.update(self.active[: self.count].tobytes())
        for op in self.operations:
            digest.update(repr((op.name, [x.shape for x in op.operands])).encode())
            digest.update(b"".join(x.tobytes() for x in op.operands))
        return digest.hexdigest()


def _binary(name: str, reflected: bool = False) -> Callable[[Symbols, Any], Symbols]:
    return lambda x, y: x.graph.apply(name, *((y, x) if reflected else (x, y)))


class Symbols:
    """An array of numbers in a graph. Conditions are 0 or 1. `x("tanh")` applies a function."""

    __array_ufunc__ = None

    def __init__(self, graph: Graph, ids: Any) -> None:
        self.graph, self.ids = graph, np.asarray(ids, np.int64)
        self.shape = self.ids.shape

    def __call__(self, name: str, *others: Any) -> Symbols:
        return self.graph.apply(name, self, *others)

    __add__ = __radd__ = _binary("add")
    __mul__ = __rmul__ = _binary("mul")
    __sub__, __rsub__ = _binary("sub"), _binary("sub", reflected=True)
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", reflected=True)
    __lt__, __gt__ = _binary("lt"), _binary("lt", reflected=True)
    __le__, __ge__ = _binary("le"), _binary("le", reflected=True)
    equals = _binary("eq")

    def __neg__(self) -> Symbols:
        return self("neg")

    def where(self, x: Any, y: Any) -> Symbols:
        """`x` where this is not zero, and `y` elsewhere."""
        return self("where", x, y)

    def __getitem__(self, index: Any) -> Symbols:
        return Symbols(self.graph, self.ids[index])

    def moved(self, function: Callable[..., Any], *args: Any) -> Symbols:
        """Rearranged by a function of NumPy's."""
        return Symbols(self.graph, function(self.ids, *args))

    def reshape(self, *shape: int) -> Symbols:
        return self.moved(np.reshape, shape)

    @property
    def mT(self) -> Symbols:
        return self.moved(np.swapaxes, -1, -2)

    def entries(self) -> list[Symbols]:
        """Along the last axis."""
        return [self[..., i] for i in range(self.shape[-1])]

    def sum(self, axis: int | None = -1) -> Symbols:
        """Over the last axis, or over everything for None."""
        x = self.reshape(-1) if axis is None else self
        return (x[..., None, :] @ x.graph.symbols(np.ones((x.shape[-1], 1))))[..., 0, 0]

    def __matmul__(self, other: Symbols) -> Symbols:
        graph, (M, K), N = self.graph, self.shape[-2:], other.shape[-1]
        lead = np.broadcast_shapes(self.shape[:-2], other.shape[:-2])
        A, B = (
            np.broadcast_to(x.ids, (*lead, *x.shape[-2:])).reshape(-1 if K else 1, *x.shape[-2:])
            for x in (self, other)
        )
        if not (A.any() and B.any()):
            return Symbols(graph, np.zeros((*lead, M, N)))
        if M * K * N > _SEVERAL or K > _FEW:
            if M == 1 and (B[:1] == B).all():  # one matrix for many rows
                A, B = A.reshape(1, -1, K), B[:1]
            active = graph.active[A].any() or graph.active[B].any()
            ids = graph.add("product", [A, B], len(A) * A.shape[1] * N, active)
            return Symbols(graph, ids.reshape(*lead, M, N))

        def entry(i: int, j: int) -> Symbols:
            terms = (Symbols(graph, A[:, i, k]) * Symbols(graph, B[:, k, j]) for k in range(K))
            return functools.reduce(operator.add, terms)

        return stack([entry(i, j) for i in range(M) for j in range(N)]).reshape(*lead, M, N)


def stack(arrays: Sequence[Symbols]) -> Symbols:
    """Along a new last axis."""
    return Symbols(arrays[0].graph, np.stack(np.broadcast_arrays(*(x.ids for x in arrays)), -1))

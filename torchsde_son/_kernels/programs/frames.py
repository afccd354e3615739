"""Turns a few orthonormal columns by a power series in `Z`, and never forms the rotation."""

from collections.abc import Iterator
from typing import Any

from ..._common.series import COLUMN_LIMIT, POLISH_EVERY, column_series
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.flags import UNFIT
from ..._compiler.native.language import (
    Operand,
    Pointer,
    Value,
    Variable,
    constant,
    itemsize,
    lanes,
    loop,
    minimum,
    real,
    repeat,
    scratch,
    spans,
    subroutine,
    table,
    when,
)
from ..._compiler.native.signature import declares
from . import signatures
from .coordinates import rotations, write_gradients, write_hat
from .matrices import Layout, Matrix
from .signatures import Turns


@subroutine
def _transposed_product(out: Pointer, Z: Pointer, v: Pointer, *, layout: Layout) -> None:
    """`out = Z^T v`, in two partial sums so that neither waits for the other."""
    n, width, stride = layout
    for column, columns in spans(stride, 4 * width):
        cells = range(0, columns, width)
        sums = [[Variable(0.0, lanes(width)) for _ in cells] for _ in range(2)]
        for first, count in spans(n, 2):
            for k in range(count):
                for j, total in zip(cells, sums[k], strict=True):
                    total.value += (Z + (first + k) * stride + column).vector(j, width) * v[
                        first + k
                    ]
        for j, even, odd in zip(cells, *sums, strict=True):
            out[column + j] = even.value + odd.value


class _Vectors:
    """`count` vectors of length n, each padded with zeros as a matrix's row is."""

    def __init__(self, layout: Layout, count: int) -> None:
        (self._n, self._width, self._stride), self._count = layout, count
        self._data = scratch(count * self._stride)
        self.clear()

    def __getitem__(self, index: Operand) -> Pointer:
        return self._data + index * self._stride

    def _offsets(self) -> Iterator[Operand]:
        return (
            iter(range(0, self._stride, self._width))
            if self._n <= 64
            else loop(0, self._stride, self._width)
        )

    def clear(self) -> None:
        for offset in loop(0, self._count * self._stride, self._width):
            self._data[offset] = constant(0.0, lanes(self._width))

    def combine(self, out: Pointer, *terms: tuple[Operand, Pointer]) -> None:
        for j in self._offsets():
            first, *others = (v.vector(j, self._width) * weight for weight, v in terms)
            out[j] = sum(others, first)

    def dot(self, x: Pointer, y: Pointer) -> Value:
        total = Variable(0.0, lanes(self._width))
        for j in self._offsets():
            total.value += x.vector(j, self._width) * y.vector(j, self._width)
        return total.value.fold()

    def load(self, frame: Pointer, add: bool = False) -> None:
        """The columns of a contiguous `(n, count)` matrix."""
        for c in loop(0, self._count):
            for i in loop(0, self._n):
                x = frame[i * self._count + c]
                self[c][i] = self[c][i] + x if add else x

    def store(self, frame: Pointer) -> None:
        for c in loop(0, self._count):
            for i in loop(0, self._n):
                frame[i * self._count + c] = self[c][i]


class _Series:
    """The powers of a matrix's transpose, applied to one column."""

    def __init__(self, job: Turns, Z: Matrix) -> None:
        self._eps = 2.0**-23 if itemsize() == 4 else 2.0**-52
        coefficients, bounds = column_series(job.kind, self._eps)
        self._job, self._Z, self.most = job, Z, len(coefficients) - 1
        self.coefficients, self._bounds = table(coefficients), table(bounds)
        self.terms = _Vectors(Z.layout, self.most + 1)

    def run(self, column: Pointer, least: Operand = 1) -> Value:
        """Fill `terms` until they no longer count, and return the last one's power."""
        terms, power = self.terms, Variable(0)
        terms.combine(terms[0], (1, column))
        size = Variable(first := terms.dot(column, column))

        def counts() -> Value:
            bound = self._bounds[power.value]
            matters = size.value * bound * bound > first * (self._eps / 8) ** 2
            return (matters | (power.value < least)) & (power.value < self.most)

        self._job.args.flag(UNFIT, ~(first < 1e30))
        with repeat(counts):
            power.value += 1
            term = terms[power.value]
            _transposed_product(term, self._Z.data, terms[power.value - 1], layout=self._Z.layout)
            square = terms.dot(term, term)
            self._job.args.flag(
                UNFIT, ~(square <= size.value * COLUMN_LIMIT[self._job.kind] ** 2 + 1e-36)
            )
            size.value = square
        return power.value

    def add_to(self, column: Pointer, last: Value) -> None:
        """Add the series but for its first term, the small terms first. It uses up `terms[0]`."""
        terms = self.terms
        terms.combine(terms[0], (self.coefficients[last], terms[last]))
        for done in loop(1, last):
            terms.combine(
                terms[0], (1, terms[0]), (self.coefficients[last - done], terms[last - done])
            )
        terms.combine(column, (1, column), (1, terms[0]))


def _polish(X: _Vectors, spare: _Vectors, columns: int) -> None:
    """One Newton-Schulz step towards the nearest orthonormal columns."""
    for c in loop(0, columns):
        X.combine(spare[c], ((1 - X.dot(X[c], X[c])) * 0.5, X[c]))
        for other in loop(0, columns):
            with when(~other.equals(c)):
                X.combine(spare[c], (1, spare[c]), (X.dot(X[other], X[c]) * -0.5, X[other]))
    for c in loop(0, columns):
        X.combine(X[c], (1, X[c]), (1, spare[c]))


@declares(signatures.turn)
def turn(args: Arguments, *fixed: Any) -> None:
    job = Turns(args, *fixed)
    Z, size = Matrix(job.n), job.n * job.columns
    series, X, spare = (
        _Series(job, Z),
        _Vectors(Z.layout, job.columns),
        _Vectors(Z.layout, job.columns),
    )
    for item in rotations(job, backward=False):
        X.load(args.start + item * size)
        for step in loop(0, job.steps):
            write_hat(Z, job, step, item, sign=-1)
            for c in loop(0, job.columns):
                series.add_to(X[c], series.run(X[c]))
            with when((step % POLISH_EVERY).equals(POLISH_EVERY - 1)):
                _polish(X, spare, job.columns)
            with when(job.slot(step) >= 0):
                X.store(args.path + (job.slot(step) * job.items + item) * size)


@declares(signatures.turn_backward)
def turn_backward(args: Arguments, *fixed: Any) -> None:
    """With `U_j = (Z^T)^j G` and `V_k = Z^k X`, `Z` has the gradient `sum c_(j+k+1) U_j V_k^T`."""
    job = Turns(args, *fixed)
    Z, M, size = Matrix(job.n), Matrix(job.n), job.n * job.columns
    X, G, W = (_Vectors(Z.layout, count) for count in (job.columns, job.columns, 1))
    U, V = _Series(job, Z), _Series(job, Z)
    for item in rotations(job, backward=True):
        G.clear()
        for done in loop(0, job.steps):
            step = job.steps - 1 - done
            with when(job.slot(step) >= 0):
                G.load(args.grad_path + (job.slot(step) * job.items + item) * size, add=True)
            X.load(job.before(step) + item * size)
            write_hat(Z, job, step, item, sign=1)
            M.clear()
            for c in loop(0, job.columns):
                last = U.run(G[c], reached := V.run(X[c]))
                with when(last > reached):
                    V.run(X[c], last)
                for j in loop(0, minimum(last + 1, U.most)):
                    W.clear()
                    for k in loop(0, minimum(last + 1, U.most) - j):  # `V` holds `(-Z)^k X`
                        sign = (1 - (k & 1) * 2).cast("sitofp", real())
                        W.combine(W[0], (1, W[0]), (U.coefficients[j + k + 1] * sign, V.terms[k]))
                    for i in loop(0, job.n):
                        row = M.data + i * M.stride
                        W.combine(row, (1, row), (U.terms[j][i], W[0]))
                U.add_to(G[c], last)
            write_gradients(job, step, item, lambda i, j: M[i, j] - M[j, i])
        G.store(args.grad_start + item * size)

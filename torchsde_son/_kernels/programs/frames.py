"""Turns a few orthonormal columns by a power series in `Z`, and never forms the rotation.

A frame is held transposed, so that each of its columns is a row of whole vectors.
"""

from ..._common.series import COLUMN_LIMIT, POLISH_EVERY, column_series
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.flags import UNFIT
from ..._compiler.native.language import (
    Index,
    Pointer,
    Value,
    Variable,
    epsilon,
    lanes,
    loop,
    minimum,
    real,
    repeat,
    spans,
    subroutine,
    table,
    when,
)
from ..._compiler.native.signature import declares
from ..turning import Turning
from . import signatures
from .coordinates import write_gradients, write_hat
from .matrices import Matrix, Shape
from .turns import Turns


@subroutine
def _transposed_product(out: Pointer, Z: Pointer, v: Pointer, *, shape: Shape) -> None:
    """`out = Z^T v`, in two partial sums so that neither waits for the other."""
    n, _, width, stride = shape
    for column, columns in spans(stride, 4 * width):
        offsets = range(0, columns, width)
        sums = {(k, j): Variable(0.0, lanes(width)) for k in range(2) for j in offsets}
        for first, count in spans(n, 2):
            for k in range(count):
                row = Z + ((first + k) * stride + column)
                for j in offsets:
                    sums[k, j].value += row.vector(j, width) * v[first + k]
        for j in offsets:
            out[column + j] = sums[0, j].value + sums[1, j].value


def _load(X: Matrix, frame: Pointer, add: bool = False) -> None:
    """Read a contiguous `(n, p)` frame into the `(p, n)` matrix `X`, or add it to that."""
    for c in loop(0, X.rows):
        for i in loop(0, X.columns):
            entry = frame[i * X.rows + c]
            if add:
                entry = X[c, i] + entry
            X[c, i] = entry


def _store(X: Matrix, frame: Pointer) -> None:
    for c in loop(0, X.rows):
        for i in loop(0, X.columns):
            frame[i * X.rows + c] = X[c, i]


class _Series:
    """The powers of `Z^T`, applied to one column.

    Attributes:
        coefficients: Those of the retraction's series.
        most: The highest power that is ever taken.
        terms: Row `k` is `(Z^T)^k` times the column.
    """

    def __init__(self, args: Arguments, kind: str, Z: Matrix) -> None:
        coefficients, bounds = column_series(kind, epsilon())
        self._args = args
        self._limit = COLUMN_LIMIT[kind]
        self._Z = Z
        self._bounds = table(bounds)
        self.coefficients = table(coefficients)
        self.most = len(coefficients) - 1
        self.terms = Matrix.zeros(self.most + 1, Z.rows)

    def run(self, column: Matrix, least: Index = 1) -> Value:
        """Fill `terms` until they no longer count, and return the last one's power.

        It flags a `Z` that stretches a term by more than the limit of the series.
        """
        self.terms.row(0).combine((1, column))
        power = Variable(0)
        first_square = column.squared_norm()
        last_square = Variable(first_square)

        def goes_on() -> Value:
            bound = self._bounds[power.value]
            counts = last_square.value * bound * bound > first_square * (epsilon() / 8) ** 2
            return (counts | (power.value < least)) & (power.value < self.most)

        self._args.flag(UNFIT, ~(first_square < 1e30))
        with repeat(goes_on):
            before = self.terms.row(power.value)
            power.value += 1
            term = self.terms.row(power.value)
            _transposed_product(term.data, self._Z.data, before.data, shape=self._Z.shape)
            square = term.squared_norm()
            self._args.flag(UNFIT, ~(square <= last_square.value * self._limit**2 + 1e-36))
            last_square.value = square
        return power.value

    def add_to(self, column: Matrix, last: Value) -> None:
        """Add the series but for its first term, the small terms first. It overwrites that term."""
        total = self.terms.row(0)
        total.combine((self.coefficients[last], self.terms.row(last)))
        for done in loop(1, last):
            power = last - done
            total.combine((1, total), (self.coefficients[power], self.terms.row(power)))
        column.combine((1, column), (1, total))


@declares(signatures.turn)
def turn(args: Arguments, turning: Turning) -> None:
    turns = Turns(args, turning)
    Z = Matrix.zeros(turning.n, turning.n)
    X = Matrix.zeros(turning.columns, turning.n)
    series = _Series(args, turning.kind, Z)
    for item in turns.share_out(turns.items, backward=False):
        _load(X, turns.item(args.start, item))
        for step in loop(0, turns.steps):
            write_hat(Z, turns, step, item, sign=-1)  # the series takes powers of the transpose
            for c in loop(0, turning.columns):
                series.add_to(X.row(c), series.run(X.row(c)))
            if turning.is_run:
                with when((step % POLISH_EVERY).equals(POLISH_EVERY - 1)):
                    X.transpose(X.mT.polished())
            with when(turns.slot(step) >= 0):
                _store(X, turns.item(args.path, item, turns.slot(step)))


@declares(signatures.turn_backward)
def turn_backward(args: Arguments, turning: Turning) -> None:
    """`G` is the gradient of the frame `X`, and `c` are the coefficients of the series.

    With `U_j = (Z^T)^j G` and `V_k = Z^k X`, `Z` has the gradient `sum c_(j+k+1) U_j V_k^T`.
    """
    turns = Turns(args, turning)
    Z = Matrix.zeros(turning.n, turning.n)
    grad_Z = Matrix.zeros(turning.n, turning.n)
    X = Matrix.zeros(turning.columns, turning.n)
    G = Matrix.zeros(turning.columns, turning.n)
    U = _Series(args, turning.kind, Z)
    V = _Series(args, turning.kind, Z)
    for item in turns.share_out(turns.items, backward=True):
        G.clear()
        for done in loop(0, turns.steps):
            step = turns.steps - 1 - done
            with when(turns.slot(step) >= 0):
                _load(G, turns.item(args.grad_path, item, turns.slot(step)), add=True)
            _load(X, turns.item(turns.before(step), item))
            write_hat(Z, turns, step, item, sign=1)
            grad_Z.clear()
            for c in loop(0, turning.columns):
                # Both series must reach the same power, and either may need the higher one.
                reached = V.run(X.row(c))
                last = U.run(G.row(c), least=reached)
                with when(last > reached):
                    V.run(X.row(c), least=last)
                _add_outer_products(grad_Z, U, V, minimum(last + 1, U.most))
                U.add_to(G.row(c), last)
            write_gradients(grad_Z, turns, step, item)
        _store(G, turns.item(args.grad_start, item))


def _add_outer_products(grad_Z: Matrix, U: _Series, V: _Series, count: Value) -> None:
    """Add `c_(j+k+1) U_j V_k^T` for `j + k < count`. The terms of `V` hold `(-Z)^k X`."""
    weighted = Matrix.empty(1, grad_Z.columns)
    for j in loop(0, count):
        weighted.clear()
        for k in loop(0, count - j):
            sign = (1 - (k & 1) * 2).cast("sitofp", real())
            weighted.combine((1, weighted), (U.coefficients[j + k + 1] * sign, V.terms.row(k)))
        for i in loop(0, grad_Z.rows):
            row = grad_Z.row(i)
            row.combine((1, row), (U.terms[j, i], weighted))

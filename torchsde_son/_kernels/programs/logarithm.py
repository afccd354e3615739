"""The logarithm for n > 3, one sample at a time. `_geometry/log_by_products.py` is its twin.

The twin must fix the number of iterations beforehand. Here one inverse shows how near a half turn
the sample is, and also does the work of the first few iterations.
"""

import math

from ..._common.series import defect_tolerance, logarithm_series
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.flags import UNFIT
from ..._compiler.native.language import (
    INTEGER,
    Index,
    Operand,
    Pointer,
    Value,
    Variable,
    epsilon,
    intrinsic,
    itemsize,
    loop,
    maximum,
    minimum,
    real,
    repeat,
    scratch,
    spans,
    table,
    when,
    where,
)
from ..._compiler.native.signature import Reads, Signature, Writes, declares
from .matrices import Matrix

# By the bytes in a number: the degree of the series, and the highest power of `S` that is stored.
_SERIES = {4: (9, 3), 8: (20, 4)}

# Likewise: how near a half turn an angle may come, in radians, at no cost in accuracy.
_LEAST_GAP = {4: 3e-4, 8: 1e-5}


def _signature(n: int) -> Signature:
    return Signature({"R": Reads((..., n, n)), "Z": Writes((..., n, n))}, 30 * n * n + n**3)


@declares(_signature)
def log(args: Arguments, n: int) -> None:
    """It flags a matrix that is no rotation or is too near a half turn, and gives it NaN."""
    work = _Logarithm(n)
    for sample in args.items(args.batch):
        work.R.load(args.R + sample * (n * n))
        is_orthogonal = work.orthogonalise()
        is_clear = work.take_square_root()
        Z = work.sum_series()
        declined = ~(is_orthogonal & is_clear)
        args.flag(UNFIT, declined)
        with when(declined):
            Z.shift(math.nan)
        Z.store(args.Z + sample * (n * n))


class _Logarithm:
    """The matrices of one thread: a rotation `R`, its square root `Q`, and room for products."""

    def __init__(self, n: int) -> None:
        self.n = n
        self.eps = epsilon()
        self.R = Matrix.zeros(n, n)
        self.Q = Matrix.empty(n, n)
        self.gram = Matrix.zeros(n, n)
        self.spare = Matrix.zeros(n, n)

    def orthogonalise(self) -> Value:
        """Make `R` the nearest rotation. Return whether rounding can explain its defect."""
        tolerance = defect_tolerance(self.n)
        self.gram.multiply(self.R, self.R, transpose=True, parity=1)
        self.gram.shift(-1)
        defect = Variable(intrinsic("sqrt", self.gram.squared_norm()))
        acceptable = defect.value <= tolerance
        with repeat(lambda: acceptable & (defect.value > 2 * self.n * self.eps)):
            self.R.combine((1, self.R.polished()))
            defect.value *= defect.value
        return acceptable

    def take_square_root(self) -> Value:
        """Make `Q` the polar factor of `I + R`. Return whether `R` is clear of half turns.

        The singular values of `I + R` are `2 cos(angle / 2)`. A reflection makes one of them zero,
        as a half turn does.
        """
        n = self.n
        self.Q.combine((1, self.R))
        self.Q.shift(1)
        _invert_transpose(self.spare, self.Q, work=self.gram)
        # The least singular value comes twice, and none of the others is above 2.
        inverse_square = (self.spare.squared_norm() - (n - 2) / 4) * 0.5
        least = minimum(1 / intrinsic("sqrt", inverse_square), 2.0)
        clear = least > _LEAST_GAP[itemsize()]
        with when(clear):
            # A scaled Newton step takes the singular values from [least, 2] to [lowest, 1].
            total = 2 + least
            self.Q.combine((1 / total, self.Q), (2 * least / total, self.spare))
            self._converge(lowest=2 * intrinsic("sqrt", 2 * least) / total)
            self._refine(error=8 * n**0.5 * self.eps / least)
        return clear

    def sum_series(self) -> Matrix:
        """`2 log(Q)`, which is `Q - Q^T` times a series in `S = (Q + Q^T) / 4 - I / 2`."""
        degree, highest = _SERIES[itemsize()]
        powers = [Matrix.empty(self.n, self.n) for _ in range(highest)]
        total = self.gram
        self.spare.transpose(self.Q)
        powers[0].combine((0.25, self.Q), (0.25, self.spare))
        powers[0].shift(-0.5)
        self.Q.combine((1, self.Q), (-1, self.spare))
        for k in range(1, highest):
            powers[k].multiply(powers[k - 1], powers[0], parity=1)

        # Horner's rule in the highest power (Paterson-Stockmeyer).
        coefficients = table(logarithm_series(degree))
        last = degree // highest - 1

        def block(index: Index) -> list[tuple[Operand, Matrix]]:
            return [(coefficients[index * highest + k], powers[k]) for k in range(highest)]

        total.combine(*block(last))
        for done in loop(0, last):
            self.spare.multiply(powers[-1], total, parity=1)
            total.combine(*block(last - 1 - done), (1, self.spare))

        self.spare.multiply(self.Q, total, parity=-1)
        total.transpose(self.spare)
        total.combine((0.5, self.spare), (-0.5, total))  # exactly skew, as `Q` now is
        self.Q.combine((1, self.Q), (1, total))
        return self.Q

    def _converge(self, lowest: Value) -> None:
        """Bring the singular values of `Q` from `[lowest, 1]` to 1."""
        bound = Variable(lowest)
        # A step squares the distance from 1, so one step follows the last look at it.
        distance = Variable(1.0, real())
        with repeat(lambda: distance.value > self.eps**0.5):
            x = bound.value
            distance.value = 1 - x
            # This scale sends both ends of the interval to the same value, which is the best.
            scale = intrinsic("sqrt", 3 / (1 + x + x * x))
            self._scaled_newton_schulz(scale)
            bound.value = scale * x * (3 - scale * scale * x * x) * 0.5

    def _refine(self, error: Value) -> None:
        """Newton's method for `Q^2 = R`. Near a half turn, `I + R` has lost digits of the angle."""
        remaining = Variable(error)
        with repeat(lambda: remaining.value > self.eps):
            self.spare.multiply(self.Q, self.R, transpose=True)
            self.Q.combine((0.5, self.Q), (0.5, self.spare))
            remaining.value *= remaining.value
            with when(remaining.value > self.eps):
                self.Q.combine((1, self.Q.polished()))

    def _scaled_newton_schulz(self, scale: Value) -> None:
        """One step from `scale Q` towards its polar factor."""
        self.gram.multiply(self.Q, self.Q, transpose=True, parity=1)
        self.spare.multiply(self.Q, self.gram)
        self.Q.combine((1.5 * scale, self.Q), (-0.5 * scale * scale * scale, self.spare))


def _invert_transpose(result: Matrix, A: Matrix, work: Matrix) -> None:
    """`A^-T` by Gauss-Jordan elimination with partial pivoting, which a near half turn needs."""
    n = A.rows
    origins = Pointer(scratch(2 * n).ir, INTEGER)  # the row of `A` that each row of `work` was
    for i in loop(0, n):
        origins[i] = i
    work.combine((1, A))
    for k in loop(0, n):
        chosen = _largest_below(work, k)
        origin = origins[chosen]
        origins[chosen] = origins[k]
        origins[k] = origin
        _eliminate(work, k, chosen)
    # Exchanging rows of a matrix exchanges the columns of its inverse.
    for j in loop(0, n):
        row = origins[j]
        for first, count in spans(n, 8):
            for offset in range(count):
                result[row, first + offset] = work[first + offset, j]


def _largest_below(A: Matrix, k: Value) -> Value:
    """The row, from the kth on, whose entry in column k is largest."""
    largest = Variable(0.0, real())
    row = Variable(k)
    for i in loop(k, A.rows):
        size = intrinsic("fabs", A[i, k])
        row.value = where(size > largest.value, i, row.value)
        largest.value = maximum(size, largest.value)
    return row.value


def _eliminate(A: Matrix, k: Value, chosen: Value) -> None:
    """Make the chosen row the kth, and replace column k by that of the inverse."""
    columns = range(0, A.stride, A.width)
    pivot_row = A.data + chosen * A.stride
    own_row = A.data + k * A.stride
    reciprocal = 1 / pivot_row[k]
    scaled = [pivot_row.vector(j, A.width) * reciprocal for j in columns]
    for j in columns:
        pivot_row[j] = own_row.vector(j, A.width)
    for i in loop(0, A.rows):
        row = A.data + i * A.stride
        factor = row[k]
        for j, x in zip(columns, scaled, strict=True):
            row[j] = row.vector(j, A.width) - x * factor
        row[k] = -factor * reciprocal
    for j, x in zip(columns, scaled, strict=True):
        own_row[j] = x
    own_row[k] = reciprocal

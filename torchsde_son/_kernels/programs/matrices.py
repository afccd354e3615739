"""Matrices in a thread's scratch memory, one sample at a time, vectorised along rows."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

from ..._common.polish import newton_schulz
from ..._compiler.native.language import (
    VECTOR_BYTES,
    Index,
    Operand,
    Pointer,
    Value,
    Variable,
    add_up,
    constant,
    itemsize,
    lanes,
    loop,
    minimum,
    real,
    scratch,
    spans,
    subroutine,
    when,
)
from ..._compiler.native.tiles import transposed

MIRROR_FROM = 24  # below this n, mirroring a triangle costs more than computing it


class Shape(NamedTuple):
    """Rows are padded with zeros to `stride`, a whole number of vectors of `width`."""

    rows: int
    columns: int
    width: int
    stride: int

    @staticmethod
    def of(rows: int, columns: int) -> Shape:
        width = VECTOR_BYTES // itemsize()
        if columns <= 4:
            width = 4
        return Shape(rows, columns, width, math.ceil(columns / width) * width)


@subroutine
def _multiply(
    C: Pointer,
    A: Pointer,
    B: Pointer,
    *,
    left: Shape,
    right: Shape,
    add: bool,
    transpose: bool,
    lower: bool,
) -> None:
    """`C = A B`, where `A` and `B` have the shapes `left` and `right`.

    `add` keeps `C` and adds to it, `transpose` transposes `A`, and `lower` skips the blocks above
    the diagonal.
    """
    inner, _, width, stride = right
    if transpose:
        row_count = left.columns
        down = 1
        along = left.stride
    else:
        row_count = left.rows
        down = left.stride
        along = 1
    height = 6  # 6 x 2 sums fill AVX2's registers
    if row_count <= 8 and stride == width:
        height = row_count
    unrolled = 4
    if inner > 64:
        unrolled = 2

    for column, columns in spans(stride, 2 * width):
        first_row: Index = 0
        if lower:
            first_row = column // height * height
        for row, rows in spans(row_count, height, first_row):
            block = C + (row * stride + column)
            rows_of_A = A + row * down
            columns_of_B = B + column
            cells = [(i, j) for i in range(rows) for j in range(0, columns, width)]
            sums = {cell: Variable(0.0, lanes(width)) for cell in cells}
            if add:
                for i, j in cells:
                    sums[i, j].value = block.vector(i * stride + j, width)
            for first, count in spans(inner, unrolled):
                for offset in range(count):
                    k = first + offset
                    for i, j in cells:
                        factor = (rows_of_A + k * along)[i * down]
                        sums[i, j].value += (columns_of_B + k * stride).vector(j, width) * factor
            for i, j in cells:
                block[i * stride + j] = sums[i, j].value


@subroutine
def _mirror(C: Pointer, *, shape: Shape, sign: int) -> None:
    """Fill the upper triangle from the lower one."""
    n, _, side, stride = shape
    for i in loop(1, n):  # within the squares on the diagonal
        for j in loop(i - i % side, i):
            C[j * stride + i] = C[i * stride + j] * sign
    for start in loop(side, n, side):
        i = minimum(start, n - side)  # the last square copies some entries again
        for j in loop(0, start, side):
            rows = [C.vector((i + k) * stride + j, side) * sign for k in range(side)]
            for k, column in enumerate(transposed(rows)):
                C[(j + k) * stride + i] = column


@subroutine
def _transpose_by_squares(C: Pointer, A: Pointer, *, shape: Shape) -> None:
    """`C = A^T` for square matrices. The last squares copy some entries again."""
    n, _, side, stride = shape
    for row in loop(0, n, side):
        i = minimum(row, n - side)
        for column in loop(0, n, side):
            j = minimum(column, n - side)
            rows = [A.vector((j + k) * stride + i, side) for k in range(side)]
            for k, vector in enumerate(transposed(rows)):
                C[(i + k) * stride + j] = vector


class Matrix:
    """A matrix whose padding stays zero.

    The methods overwrite it, so that a step works in little memory. The operators make new
    matrices, and are for what runs seldom.
    """

    def __init__(self, shape: Shape, data: Pointer) -> None:
        self.shape = shape
        self.data = data
        self.rows, self.columns, self.width, self.stride = shape

    @staticmethod
    def empty(rows: int, columns: int) -> Matrix:
        """Not even its padding is set, so it must first be the result of a sum or a product."""
        shape = Shape.of(rows, columns)
        return Matrix(shape, scratch(rows * shape.stride))

    @staticmethod
    def zeros(rows: int, columns: int) -> Matrix:
        matrix = Matrix.empty(rows, columns)
        matrix.clear()
        return matrix

    def row(self, index: Index) -> Matrix:
        """One row, in the same memory."""
        return Matrix(self.shape._replace(rows=1), self.data + index * self.stride)

    def __getitem__(self, index: tuple[Index, Index]) -> Value:
        return self.data[index[0] * self.stride + index[1]]

    def __setitem__(self, index: tuple[Index, Index], x: Operand) -> None:
        self.data[index[0] * self.stride + index[1]] = x

    def _offsets(self) -> Iterator[Index]:
        """Loop over all the vectors, four to a pass unless they are few."""
        size = self.rows * self.stride
        if size <= 64:
            yield from range(0, size, self.width)
            return
        for first, count in spans(size, 4 * self.width):
            for offset in range(0, count, self.width):
                yield first + offset

    def clear(self) -> None:
        for offset in self._offsets():
            self.data[offset] = constant(0.0, lanes(self.width))

    def _copy(self, to: Pointer, to_stride: int, source: Pointer, source_stride: int) -> None:
        for i in loop(0, self.rows):
            for j, count in spans(self.columns, self.width):
                to[i * to_stride + j] = source.vector(i * source_stride + j, count)

    def load(self, source: Pointer) -> None:
        """Copy from a contiguous matrix."""
        self._copy(self.data, self.stride, source, self.columns)

    def store(self, to: Pointer) -> None:
        self._copy(to, self.columns, self.data, self.stride)

    def combine(self, *terms: tuple[Operand, Matrix]) -> None:
        """Become a weighted sum of matrices, which may include this one."""
        for offset in self._offsets():
            weighted = [A.data.vector(offset, self.width) * weight for weight, A in terms]
            self.data[offset] = add_up(weighted)

    def shift(self, x: float) -> None:
        """Add `x` to the diagonal."""
        for i in loop(0, self.rows):
            self[i, i] += x

    def multiply(self, A: Matrix, B: Matrix, *, transpose: bool = False, parity: int = 0) -> None:
        """Become `A B`, or `A^T B` with `transpose`. Neither may be this matrix.

        A `parity` of 1 or -1 promises a symmetric or skew result, which halves the work.
        """
        self.multiply_sum([(A, B)], transpose=transpose, parity=parity)

    def multiply_sum(
        self, pairs: list[tuple[Matrix, Matrix]], *, transpose: bool = False, parity: int = 0
    ) -> None:
        """As `multiply`, for a sum of products."""
        lower = parity != 0 and self.rows >= MIRROR_FROM
        for i, (A, B) in enumerate(pairs):
            _multiply(
                self.data,
                A.data,
                B.data,
                left=A.shape,
                right=B.shape,
                add=i > 0,
                transpose=transpose,
                lower=lower,
            )
        if lower:
            _mirror(self.data, shape=self.shape, sign=parity)

    def transpose(self, A: Matrix) -> None:
        """Become `A^T`, which may not be this matrix."""
        if self.shape == A.shape and self.rows >= self.width:
            _transpose_by_squares(self.data, A.data, shape=self.shape)
            return
        for i in loop(0, self.rows):
            for first, count in spans(self.columns, 8):
                for offset in range(count):
                    self[i, first + offset] = A[first + offset, i]

    def squared_norm(self) -> Value:
        total = Variable(0.0, lanes(self.width))
        for offset in self._offsets():
            x = self.data.vector(offset, self.width)
            total.value += x * x
        return total.value.fold()

    def invert(self) -> None:
        """Gauss-Jordan elimination without pivoting, for the identity plus a moderate skew part."""
        columns = range(0, self.stride, self.width)
        for k in loop(0, self.rows):
            pivot = constant(1.0, real()) / self[k, k]
            row = self.row(k).data
            # With 1 + pivot in column k, eliminating also writes that column of the inverse.
            self[k, k] += 1
            scaled = {j: row.vector(j, self.width) * pivot for j in columns}
            for i in loop(0, self.rows):
                with when(~i.equals(k)):
                    factor = self[i, k]
                    other = self.row(i).data
                    for j in columns:
                        other[j] = other.vector(j, self.width) - scaled[j] * factor
            for j in columns:
                row[j] = scaled[j]
            self[k, k] = pivot

    def polished(self) -> Matrix:
        """A new matrix that is one Newton-Schulz step nearer to orthonormal columns."""
        identity = Matrix.zeros(self.columns, self.columns)
        identity.shift(1)
        return newton_schulz(self, identity)

    @property
    def mT(self) -> Matrix:
        result = Matrix.zeros(self.columns, self.rows)
        result.transpose(self)
        return result

    def __matmul__(self, other: Matrix) -> Matrix:
        result = Matrix.empty(self.rows, other.columns)
        result.multiply(self, other)
        return result

    def __sub__(self, other: Matrix) -> Matrix:
        result = Matrix.empty(self.rows, self.columns)
        result.combine((1, self), (-1, other))
        return result

    def __mul__(self, factor: float) -> Matrix:
        result = Matrix.empty(self.rows, self.columns)
        result.combine((factor, self))
        return result

"""Square matrices in a thread's scratch memory, one sample at a time, vectorised along rows."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

from ..._compiler.native.language import (
    VECTOR_BYTES,
    Operand,
    Pointer,
    Value,
    Variable,
    constant,
    itemsize,
    lanes,
    loop,
    real,
    scratch,
    spans,
    subroutine,
    when,
)

MIRROR_FROM = 24  # below this n, mirroring a triangle costs more than computing it


class Layout(NamedTuple):
    """Rows are padded with zeros to `stride`, a whole number of vectors of `width`."""

    n: int
    width: int
    stride: int

    @staticmethod
    def of(n: int) -> Layout:
        width = min(VECTOR_BYTES // itemsize(), 4 if n == 4 else 8)
        return Layout(n, width, -(-n // width) * width)


@subroutine
def _multiply(
    C: Pointer, A: Pointer, B: Pointer, *, layout: Layout, add: bool, flip: bool, lower: bool
) -> None:
    """`C = A B`; `add` keeps `C`, `flip` transposes `A`, and `lower` skips the upper blocks."""
    n, width, stride = layout
    down, along = (1, stride) if flip else (stride, 1)
    height = n if n <= 8 and stride == width else 6  # 6 x 2 sums fill AVX2's registers
    for column, columns in spans(stride, 2 * width):
        for row, rows in spans(n, height, column // height * height if lower else 0):
            cells = [(i, j) for i in range(rows) for j in range(0, columns, width)]
            block, left, right = C + (row * stride + column), A + row * down, B + column
            sums = [
                Variable(block.vector(i * stride + j, width) if add else 0.0, lanes(width))
                for i, j in cells
            ]
            for first, count in spans(n, 4 if n <= 64 else 2):
                for k in (first + offset for offset in range(count)):
                    for (i, j), total in zip(cells, sums, strict=True):
                        factor = (left + k * along)[i * down]
                        total.value += (right + k * stride).vector(j, width) * factor
            for (i, j), total in zip(cells, sums, strict=True):
                block[i * stride + j] = total.value


@subroutine
def _mirror(C: Pointer, *, layout: Layout, sign: int) -> None:
    """Fill the upper triangle from the lower one."""
    for i in loop(1, layout.n):
        for j in loop(0, i):
            C[j * layout.stride + i] = C[i * layout.stride + j] * sign


class Matrix:
    """An `(n, n)` matrix whose padding stays zero."""

    def __init__(self, n: int) -> None:
        self.layout = Layout.of(n)
        self.n, self.width, self.stride = self.layout
        self.data = scratch(n * self.stride)
        self.clear()

    def clear(self) -> None:
        for offset in self._vectors():
            self.data[offset] = constant(0.0, lanes(self.width))

    def _vectors(self) -> Iterator[Operand]:
        for first, count in spans(self.n * self.stride, 4 * self.width):
            yield from (first + offset for offset in range(0, count, self.width))

    def __getitem__(self, index: tuple[Operand, Operand]) -> Value:
        return self.data[index[0] * self.stride + index[1]]

    def __setitem__(self, index: tuple[Operand, Operand], x: Operand) -> None:
        self.data[index[0] * self.stride + index[1]] = x

    def _copy(self, to: Pointer, to_stride: int, source: Pointer, source_stride: int) -> None:
        for i in loop(0, self.n):
            for j, count in spans(self.n, self.width):
                to[i * to_stride + j] = source.vector(i * source_stride + j, count)

    def load(self, source: Pointer) -> None:
        """Copy from a contiguous matrix."""
        self._copy(self.data, self.stride, source, self.n)

    def store(self, to: Pointer) -> None:
        self._copy(to, self.n, self.data, self.stride)

    def combine(self, *terms: tuple[Operand, Matrix]) -> None:
        """Become a weighted sum of matrices, which may include this one."""
        for offset in self._vectors():
            first, *others = (A.data.vector(offset, self.width) * weight for weight, A in terms)
            self.data[offset] = sum(others, first)

    def shift(self, x: float) -> None:
        """Add `x` to the diagonal."""
        for i in loop(0, self.n):
            self[i, i] += x

    def multiply(self, A: Matrix, B: Matrix, *, flip: bool = False, parity: int = 0) -> None:
        """Become `A B`, or `A^T B` with `flip`.

        A `parity` of 1 or -1 promises a symmetric or skew result, which halves the work.
        """
        self.multiply_sum([(A, B)], flip=flip, parity=parity)

    def multiply_sum(
        self, pairs: list[tuple[Matrix, Matrix]], *, flip: bool = False, parity: int = 0
    ) -> None:
        """As `multiply`, for a sum of products."""
        layout, lower = self.layout, parity != 0 and self.n >= MIRROR_FROM
        for i, (A, B) in enumerate(pairs):
            _multiply(self.data, A.data, B.data, layout=layout, add=i > 0, flip=flip, lower=lower)
        if lower:
            _mirror(self.data, layout=layout, sign=parity)

    def transpose(self, A: Matrix) -> None:
        """Become `A^T`."""
        for i in loop(0, self.n):
            for first, count in spans(self.n, 8):
                for j in (first + offset for offset in range(count)):
                    self[i, j] = A[j, i]

    def squared_norm(self) -> Value:
        total = Variable(0.0, lanes(self.width))
        for offset in self._vectors():
            x = self.data.vector(offset, self.width)
            total.value += x * x
        return total.value.fold()

    def invert(self) -> None:
        """Gauss-Jordan elimination without pivoting, for the identity plus a moderate skew part."""
        columns = range(0, self.stride, self.width)
        for k in loop(0, self.n):
            pivot, row = constant(1.0, real()) / self[k, k], self.data + k * self.stride
            # With 1 + pivot in column k, eliminating also writes that column of the inverse.
            self[k, k] += 1
            scaled = [row.vector(j, self.width) * pivot for j in columns]
            for i in loop(0, self.n):
                with when(~i.equals(k)):
                    factor, other = self[i, k], self.data + i * self.stride
                    for j, x in zip(columns, scaled, strict=True):
                        other[j] = other.vector(j, self.width) - x * factor
            for j, x in zip(columns, scaled, strict=True):
                row[j] = x
            self[k, k] = pivot

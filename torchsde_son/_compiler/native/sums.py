"""Sums the gradients of shared inputs over the samples, which lie in the lanes."""

from . import panels
from .language import (
    VECTOR_BYTES,
    Index,
    Pointer,
    Variable,
    add_up,
    each,
    itemsize,
    lanes,
    loop,
    minimum,
    spans,
)
from .memory import Lookup, Reader
from .panels import Shape
from .tiles import Vectors, register_lanes, transpose

_LEAST_ROWS = 12  # of a product, for which it pays to transpose a factor
_ROWS_AT_ONCE = 8


class LaneSums:
    """A short vector of partial sums for each entry of an input. Its lanes are summed last."""

    def __init__(self, length: Index, width: int) -> None:
        self._width = width
        self.vectors = Vectors(length, min(width, VECTOR_BYTES // itemsize()))

    def add_product(self, shape: Shape, left: Reader, right: Reader, place: Lookup) -> None:
        """Add the products to the entries at their places."""
        G, M, K, N = shape
        sums = self.vectors

        def add_row(g: Index, row: Index, column: Index, entries: Vectors) -> None:
            for j in entries.indices():
                sums[place(g, row, column + j)] += add_up(entries[j].pieces(sums.width))

        if panels.pays(shape, self._width):
            panels.multiply(shape, left, right, add_row, self._width)
            return
        for g in each(G):
            for k in each(K):
                for row, rows in spans(M, 4):
                    xs = [left(g, row + i, k).pieces(sums.width) for i in range(rows)]
                    for j in each(N):
                        ys = right(g, k, j).pieces(sums.width)
                        for i in range(rows):
                            index = place(g, row + i, j)
                            total = sums[index]
                            for x, y in zip(xs[i], ys, strict=True):
                                total = total + x * y
                            sums[index] = total

    def add_to(self, out: Pointer) -> None:
        for j in self.vectors.indices():
            out[j] += self.vectors[j].fold()

    def clear(self) -> None:
        self.vectors.clear()


class ProductSums:
    """One number for each entry of a large product, such as the gradient of a layer's weights.

    The right factor is transposed, so that its columns lie in the lanes and the samples become the
    inner axis of a plain matrix product. `LaneSums` would load and store a vector for each
    multiplication, and outgrow the cache.

    Args:
        place: From the indices of an entry of the `(G, M, N)` product to its place in the input.
    """

    def __init__(self, shape: Shape, place: Lookup, width: int) -> None:
        self._shape = shape
        self._place = place
        self._width = width
        self._side = register_lanes()
        G, M, _, N = shape
        self._blocks = (N + (self._side - 1)) // self._side  # of columns; the last may be padded
        self._sums = Vectors(G * self._blocks * M, self._side)

    @staticmethod
    def pays(shape: Shape, width: int) -> bool:
        """A length that is known only at run time is long."""
        _, M, _, N = shape
        has_few_rows = isinstance(M, int) and M < _LEAST_ROWS
        has_few_columns = isinstance(N, int) and register_lanes() > N
        return width >= register_lanes() and not (has_few_rows or has_few_columns)

    def add_product(self, left: Reader, right: Reader) -> None:
        G, M, K, N = self._shape
        side = self._side
        width = self._width
        rows = Vectors(M, width)
        columns = Vectors(side, width)
        samples = Vectors(width, side)
        for g in each(G):
            for k in each(K):
                for i in loop(0, M):
                    rows[i] = left(g, i, k)
                for block in loop(0, self._blocks):
                    for j in loop(0, side):
                        columns[j] = right(g, k, minimum(block * side + j, N - 1))
                    for lane in range(0, width, side):
                        transpose(
                            samples.data + lane * side, side, columns.data + lane, width, side
                        )
                    self._add_block(
                        self._sums.part((g * self._blocks + block) * M, M), rows, samples
                    )

    def _add_block(self, sums: Vectors, rows: Vectors, samples: Vectors) -> None:
        for first, count in spans(rows.count, _ROWS_AT_ONCE):
            factors = rows.part(first, count).data
            totals = [Variable(0.0, lanes(self._side)) for _ in range(count)]
            for lane in loop(0, self._width):
                sample = samples[lane]
                for i, total in enumerate(totals):
                    total.value += sample * (factors + lane)[i * self._width]
            for i, total in enumerate(totals):
                sums[first + i] += total.value

    def add_to(self, out: Pointer) -> None:
        G, M, _, N = self._shape
        side = self._side
        for g in each(G):
            for j in loop(0, N):
                column = self._sums.data + ((g * self._blocks + j // side) * M * side + j % side)
                for i in loop(0, M):
                    out[self._place(g, i, j)] += column[i * side]

    def clear(self) -> None:
        self._sums.clear()

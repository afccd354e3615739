"""Matrix products for few samples, in which neighbouring columns fill the rest of a register.

A network that is applied to each of many rotations is such a product. A few columns of the right
factor at a time are copied side by side into a panel, which then serves all the rows of the left.
"""

import itertools
from collections.abc import Callable, Iterator

from .language import Index, Value, Variable, concatenate, each, lanes, loop, minimum, spans
from .memory import Reader
from .tiles import Vectors, register_lanes

Shape = tuple[Index, Index, Index, Index]  # G, M, K and N, for `(G, M, K)` times `(G, K, N)`

# It takes the three indices of a result, and the results from there on in the same row.
RowWriter = Callable[[Index, Index, Index, Vectors], None]

_INDEPENDENT_SUMS = 8  # enough to hide the latency of an addition
_LEAST_SIDE = 3


def pays(shape: Shape, width: int) -> bool:
    """Whether lanes would be idle, and the product is large. A length from the table is long."""
    _, M, K, N = shape
    if width >= register_lanes() or not isinstance(K, Value):
        return False
    return all(isinstance(side, Value) or side >= _LEAST_SIDE for side in (M, N))


def multiply(shape: Shape, left: Reader, right: Reader, write: RowWriter, width: int) -> None:
    G, M, K, N = shape
    pack = register_lanes() // width  # columns in a register
    registers = 2  # in a row of the panel
    if isinstance(N, int) and pack >= N:
        registers = 1
    breadth = registers * pack
    height = _INDEPENDENT_SUMS // registers
    panel = Vectors(K * breadth, width)
    results = Vectors(height * breadth, width)
    packed_panel = Vectors(K * registers, pack * width, panel.data)
    packed_results = Vectors(height * registers, pack * width, results.data)

    for g in each(G):
        for column, columns in _panels(N, breadth):
            for k in loop(0, K):
                for place in range(breadth):  # spare places repeat the last column
                    panel[k * breadth + place] = right(g, k, column + _at_most(place, columns - 1))
            for row, rows in spans(M, height):
                cells = list(itertools.product(range(rows), range(registers)))
                totals = {cell: Variable(0.0, lanes(pack * width)) for cell in cells}
                for k in loop(0, K):
                    xs = [concatenate([left(g, row + i, k)] * pack) for i in range(rows)]
                    ys = [packed_panel[k * registers + j] for j in range(registers)]
                    for i, j in cells:
                        totals[i, j].value += xs[i] * ys[j]
                for i, j in cells:
                    packed_results[i * registers + j] = totals[i, j].value
                for done in each(rows):
                    write(g, row + done, column, results.part(done * breadth, columns))


def _panels(count: Index, breadth: int) -> Iterator[tuple[Index, Index]]:
    """Loop over the panels for so many columns: the first column of each, and how many it has."""
    if isinstance(count, int) and count <= breadth:
        yield 0, count
        return
    for column in loop(0, count, breadth):
        yield column, minimum(count - column, breadth)


def _at_most(number: int, limit: Index) -> Index:
    if isinstance(limit, Value):
        return minimum(limit, number)
    return min(limit, number)

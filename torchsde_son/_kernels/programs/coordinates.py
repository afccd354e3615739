"""Reads and writes the coordinates of one rotation at a time."""

from collections.abc import Callable, Iterator

from ..._compiler.native.arguments import Array
from ..._compiler.native.closed_form import POSITIONS
from ..._compiler.native.language import Index, Value, loop, when
from .matrices import Matrix
from .turns import Turns

_MOST_UNROLLED = 8  # rows


def basis(n: int) -> Iterator[tuple[Index, Index, Index]]:
    """Loop over the coordinates: each one's index, and the row and column of its +1."""
    for index, (i, j) in enumerate(POSITIONS[min(n, 3)]):
        yield index, i, j
    each: Callable[..., range | Iterator[Value]] = loop
    if n <= _MOST_UNROLLED:
        each = range
    for row in each(3, n):
        first = row * (row - 1) // 2
        for column in each(0, row):
            yield first + column, row, column


class _Coordinates:
    """Those of one rotation at one step, within a `(steps, batch, coordinates)` array."""

    def __init__(self, turns: Turns, array: Array, step: Value, item: Value) -> None:
        rotations = turns.rotations
        self._pointer = array.at(step, item // rotations, item % rotations * turns.turning.dim)
        self._stride = array.strides[2]

    def __getitem__(self, index: Index) -> Value:
        return self._pointer[self._stride * index]


def write_hat(Z: Matrix, turns: Turns, step: Value, item: Value, sign: int) -> None:
    """Fill `Z` with `sign hat(a h + b dW)`."""
    a = _Coordinates(turns, turns.a, step, item)
    b = _Coordinates(turns, turns.b, step, item)
    dW = _Coordinates(turns, turns.dW, step, item)
    for index, i, j in basis(Z.rows):
        z = (a[index] * turns.args.h + b[index] * dW[index]) * sign
        Z[i, j] = z
        Z[j, i] = -z
    for i in loop(0, Z.rows):
        Z[i, i] = 0.0


def write_gradients(grad_Z: Matrix, turns: Turns, step: Value, item: Value) -> None:
    """Write those of `a`, `b` and `dW` that are wanted, given that of `hat(a h + b dW)`."""
    args = turns.args
    turning = turns.turning
    b = _Coordinates(turns, turns.b, step, item)
    dW = _Coordinates(turns, turns.dW, step, item)
    sample = step * args.batch + item // turns.rotations
    first = sample * turns.coordinates + item % turns.rotations * turning.dim
    factors: list[Callable[[Index], Value]] = [lambda _: args.h, dW.__getitem__, b.__getitem__]
    for out, factor in zip((args.grad_a, args.grad_b, args.grad_dW), factors, strict=True):
        with when(out.given()):
            for index, i, j in basis(turning.n):
                out[first + index] = (grad_Z[i, j] - grad_Z[j, i]) * factor(index)

"""Reads and writes the coordinates of one rotation at a time."""

from collections.abc import Callable, Iterator

from ..._compiler.native.arguments import Array
from ..._compiler.native.closed_form import POSITIONS
from ..._compiler.native.language import Operand, Value, loop, when
from .matrices import Matrix
from .signatures import Turns


def rotations(job: Turns, backward: bool) -> Iterator[Value]:
    for share, start, stop in job.args.split(job.items):
        job.move_vector(share, backward)
        yield from loop(start, stop)


def basis(n: int) -> Iterator[tuple[Operand, Operand, Operand]]:
    """Loop over the coordinates: each one's index, and the row and column of its +1."""
    for index, (i, j) in enumerate(POSITIONS[min(n, 3)]):
        yield index, i, j
    if n <= 8:
        yield from ((i * (i - 1) // 2 + j, i, j) for i in range(3, n) for j in range(i))
        return
    for row in loop(3, n):
        first = row * (row - 1) // 2
        for column in loop(0, row):
            yield first + column, row, column


class Row:
    """The coordinates of one rotation at one step."""

    def __init__(self, job: Turns, array: Array, step: Value, item: Value) -> None:
        self._pointer = array.at(step, item // job.group, item % job.group * job.dim)
        self._stride = array.strides[2]

    def __getitem__(self, index: Operand) -> Value:
        return self._pointer[self._stride * index]


def write_hat(Z: Matrix, job: Turns, step: Value, item: Value, sign: int) -> None:
    a, b, dW = (Row(job, x, step, item) for x in (job.a, job.b, job.dW))
    for index, i, j in basis(Z.n):
        z = (a[index] * job.args.h + b[index] * dW[index]) * sign
        Z[i, j], Z[j, i] = z, -z
    for i in loop(0, Z.n):
        Z[i, i] = 0.0


def write_gradients(
    job: Turns, step: Value, item: Value, of: Callable[[Operand, Operand], Value]
) -> None:
    """Those of `a`, `b` and `dW`, given that `of` the coordinate with +1 at a row and column."""
    args, b, dW = job.args, Row(job, job.b, step, item), Row(job, job.dW, step, item)
    row = (step * args.batch + item // job.group) * job.size + item % job.group * job.dim
    for out, factors in (args.grad_a, None), (args.grad_b, dW), (args.grad_dW, b):
        with when(out.given()):
            for index, i, j in basis(job.n):
                out[row + index] = of(i, j) * (factors[index] if factors else args.h)

"""The kernels for n = 2 and 3."""

from collections.abc import Iterator, Sequence

from ..._jit.arguments import Arguments, Array
from ..._jit.gate import NOT_SKEW, SKEW_TOLERANCE
from ..._jit.language import (
    INTEGER,
    VECTOR_BYTES,
    Operand,
    Pointer,
    Value,
    Variable,
    concatenate,
    constant,
    intrinsic,
    itemsize,
    lanes,
    loop,
    minimum,
    scratch,
    shuffle,
    when,
)
from .closed_form import (
    Matrix,
    Retraction,
    add,
    dot,
    flat,
    hat,
    polish,
    product,
    square,
    transpose,
    twice_vee,
)
from .signatures import POLISH_EVERY, Path, Turns


class Tile:
    """Neighbouring samples, one in each lane. Spare lanes repeat the last sample of the batch.

    Packed rows of a full tile move as vectors and are transposed in registers. Anything else
    moves number by number, through a buffer in which each row's entries lie `width` apart.
    """

    def __init__(self, index: Value, batch: Value, width: int) -> None:
        self.batch, self.width, self.type = batch, width, lanes(width)
        self.first = index * width
        self._full = self.first + width <= batch

    def gather(self, rows: Pointer, down: Operand, along: Operand, count: int) -> list[Value]:
        """`count` entries of each sample's row, given the strides of the rows and their entries."""
        width, rows = self.width, rows + self.first * down
        results = [Variable(0.0, self.type) for _ in range(count)]
        down, along = constant(down, INTEGER), constant(along, INTEGER)
        shared = down.equals(0)
        packed = self._full & down.equals(count) & (along.equals(1) | int(count == 1))
        with when(shared):
            for j, result in enumerate(results):
                result.value = rows[along * j]
        with when(packed):
            block = rows.vector(0, width * count)
            for j, result in enumerate(results):
                result.value = shuffle(block, block, range(j, width * count, count))
        with when(~(shared | packed)):
            buffer = scratch(count * width)
            for lane in loop(0, width):
                row = rows + minimum(lane, self.batch - 1 - self.first) * down
                for j in range(count):
                    buffer[lane + j * width] = row[along * j]
            for j, result in enumerate(results):
                result.value = buffer.vector(j * width, width)
        return [result.value for result in results]

    def scatter(self, rows: Pointer, down: int, values: Sequence[Value]) -> None:
        """Store `values` at the start of each sample's row. Spare lanes are dropped."""
        width, count, rows = self.width, len(values), rows + self.first * down
        packed = self._full & int(down == count)
        with when(packed):
            order = [j * width + lane for lane in range(width) for j in range(count)]
            block = concatenate(values)
            rows[0] = shuffle(block, block, order)
        with when(~packed):
            buffer = scratch(count * width)
            for j, value in enumerate(values):
                buffer[j * width] = value
            for lane in loop(0, minimum(self.batch - self.first, width)):
                for j in range(count):
                    rows[lane * down + j] = buffer[lane + j * width]

    def read(self, array: Array, step: Value, count: int) -> list[Value]:
        """`array[step, samples, :count]`."""
        return self.gather(array.at(step), array.strides[1], array.strides[2], count)

    def load(self, pointer: Pointer, slot: Operand, count: int) -> list[Value]:
        """`[slot, samples]` of a contiguous `(slots, batch, count)` tensor."""
        return self.gather(pointer + self.batch * slot * count, count, 1, count)

    def store(self, pointer: Pointer, slot: Operand, values: Sequence[Value]) -> None:
        """The reverse of `load`."""
        self.scatter(pointer + self.batch * slot * len(values), len(values), values)


def tiles(args: Arguments, batch: Value) -> Iterator[Tile]:
    width = VECTOR_BYTES // itemsize()
    for _, start, stop in args.shares((batch + (width - 1)) // width):
        for index in loop(start, stop):
            yield Tile(index, batch, width)


class MatrixVariable:
    """A matrix that a loop carries along."""

    def __init__(self, entries: Sequence[Operand], tile: Tile) -> None:
        self._entries = [Variable(entry, tile.type) for entry in entries]

    @property
    def value(self) -> Matrix:
        return square([entry.value for entry in self._entries])

    @value.setter
    def value(self, A: Matrix) -> None:
        for entry, x in zip(self._entries, flat(A), strict=True):
            entry.value = x


def keep(tile: Tile, job: Path, step: Value, R: MatrixVariable) -> None:
    """End a step: correct the rounding now and then, and store the state if it has a slot."""
    with when((step % POLISH_EVERY).equals(POLISH_EVERY - 1)):
        R.value = polish(R.value)
    with when(job.slots[step] >= 0):
        tile.store(job.path, job.slots[step], flat(R.value))


def recall(tile: Tile, job: Path, step: Value, G: MatrixVariable) -> None:
    """Begin a step backwards: add the gradient of its result, if that was stored."""
    with when(job.slots[step] >= 0):
        stored = tile.load(job.grad_path, job.slots[step], len(flat(G.value)))
        G.value = add(G.value, square(stored))


def _increment(tile: Tile, job: Turns, step: Value, n: int) -> list[list[Value]]:
    a, b, dW = (tile.read(x, step, n * (n - 1) // 2) for x in (job.a, job.b, job.dW))
    return [[a_j * job.h + b_j * dW_j for a_j, b_j, dW_j in zip(a, b, dW, strict=True)], b, dW]


def turn(args: Arguments, n: int, kind: str, world: bool) -> None:
    job = Turns(args, backward=False)
    for tile in tiles(args, job.batch):
        R = MatrixVariable(tile.load(job.start, 0, n * n), tile)
        for step in loop(0, job.steps):
            z, _, _ = _increment(tile, job, step, n)
            R.value = Retraction(args, kind, z).turn(R.value, world)
            keep(tile, job, step, R)


def turn_backward(args: Arguments, n: int, kind: str, world: bool) -> None:
    job = Turns(args, backward=True)
    for tile in tiles(args, job.batch):
        G = MatrixVariable([0.0] * (n * n), tile)
        for done in loop(0, job.steps):
            step = job.steps - 1 - done
            recall(tile, job, step, G)
            z, b, dW = _increment(tile, job, step, n)
            R = square(tile.load(job.before(step, n), 0, n * n))
            G.value, grad_z = Retraction(args, kind, z).turn_back(R, G.value, world)
            for out, factors in (job.grad_a, [job.h] * len(z)), (job.grad_b, dW), (job.grad_dW, b):
                with when(out.given()):
                    tile.store(out, step, [g * x for g, x in zip(grad_z, factors, strict=True)])
        tile.store(job.grad_start, 0, flat(G.value))


def shed_rounding(args: Arguments, n: int) -> None:
    batch, Rs, out = args.integer(), args.pointer(), args.pointer()
    for tile in tiles(args, batch):
        tile.store(out, 0, flat(polish(square(tile.load(Rs, 0, n * n)))))


def tangent(args: Arguments, n: int) -> None:
    batch, Rs, Us, out = args.integer(), args.pointer(), args.pointer(), args.pointer()
    for tile in tiles(args, batch):
        R, U = (square(tile.load(pointer, 0, n * n)) for pointer in (Rs, Us))
        tile.store(out, 0, [x * 0.5 for x in twice_vee(product(transpose(R), U))])


def tangent_backward(args: Arguments, n: int) -> None:
    batch, (Rs, Us, grads, grad_Rs, grad_Us) = args.integer(), [args.pointer() for _ in range(5)]
    for tile in tiles(args, batch):
        R, U = (square(tile.load(pointer, 0, n * n)) for pointer in (Rs, Us))
        G = hat([g * 0.5 for g in tile.load(grads, 0, n * (n - 1) // 2)])
        tile.store(grad_Rs, 0, flat(product(U, transpose(G))))
        tile.store(grad_Us, 0, flat(product(R, G)))


def retract(args: Arguments, n: int, kind: str) -> None:
    batch, Zs, out = args.integer(), args.pointer(), args.pointer()
    for tile in tiles(args, batch):
        Z = square(tile.load(Zs, 0, n * n))
        size, error = (intrinsic("sqrt", dot(flat(A), flat(A))) for A in (Z, add(Z, transpose(Z))))
        args.flag(NOT_SKEW, (error > SKEW_TOLERANCE * (1 + size)).any())
        D = Retraction(args, kind, [x * 0.5 for x in twice_vee(Z)]).D
        tile.store(out, 0, [D[i][j] + 1 if i == j else D[i][j] for i in range(n) for j in range(n)])


def retract_backward(args: Arguments, n: int, kind: str) -> None:
    batch, Zs, grads, out = args.integer(), args.pointer(), args.pointer(), args.pointer()
    for tile in tiles(args, batch):
        Z, M = (square(tile.load(pointer, 0, n * n)) for pointer in (Zs, grads))
        grad_z = Retraction(args, kind, [x * 0.5 for x in twice_vee(Z)]).gradient(M)
        zero = constant(0.0, tile.type)
        tile.store(out, 0, [zero if x is None else x for x in flat(hat([g * 0.5 for g in grad_z]))])

"""The kernels for n > 3."""

from collections.abc import Iterator

from ..._jit.arguments import Arguments, Array
from ..._jit.gate import NOT_SKEW, SKEW_TOLERANCE
from ..._jit.language import Operand, Value, intrinsic, loop, when
from .closed_form import POSITIONS
from .matrices import Matrix
from .polynomial import Retraction
from .signatures import POLISH_EVERY, Turns


def _samples(args: Arguments, batch: Value) -> Iterator[Value]:
    for _, start, stop in args.shares(batch):
        yield from loop(start, stop)


def _basis(n: int) -> Iterator[tuple[Operand, Operand, Operand]]:
    """Loop over the coordinates: each one's index, and the row and column of its +1."""
    for index, (i, j) in enumerate(POSITIONS[3]):
        yield index, i, j
    if n <= 8:
        yield from ((i * (i - 1) // 2 + j, i, j) for i in range(3, n) for j in range(i))
        return
    for row in loop(3, n):
        first = row * (row - 1) // 2
        for column in loop(0, row):
            yield first + column, row, column


class _Row:
    """The coordinates of one sample at one step."""

    def __init__(self, array: Array, step: Value, sample: Value) -> None:
        self._pointer, self._stride = array.at(step, sample), array.strides[2]

    def __getitem__(self, index: Operand) -> Value:
        return self._pointer[self._stride * index]


def _hat(Z: Matrix, job: Turns, step: Value, sample: Value, sign: int) -> None:
    a, b, dW = (_Row(x, step, sample) for x in (job.a, job.b, job.dW))
    for index, i, j in _basis(Z.n):
        z = (a[index] * job.h + b[index] * dW[index]) * sign
        Z[i, j], Z[j, i] = z, -z
    for i in loop(0, Z.n):
        Z[i, i] = 0.0


def _polish(R: Matrix, defect: Matrix, correction: Matrix) -> None:
    """One Newton-Schulz step towards the nearest rotation."""
    defect.multiply(R, R, flip=True)
    defect.shift(-1)
    correction.multiply(R, defect)
    R.combine((1, R), (-0.5, correction))


def _advance(R: Matrix, D: Matrix, spare: Matrix, world: bool) -> None:
    spare.multiply(*((D, R) if world else (R, D)))
    R.combine((1, R), (1, spare))


def turn(args: Arguments, n: int, kind: str, world: bool) -> None:
    job = Turns(args, backward=False)
    retraction, R, spare = Retraction(args, n, kind, backward=False), Matrix(n), Matrix(n)
    for sample in _samples(args, job.batch):
        R.load(job.start + sample * (n * n))
        for step in loop(0, job.steps):
            _hat(retraction.Z.value, job, step, sample, sign=1)
            retraction.run()
            _advance(R, retraction.D.value, spare, world)
            due = (step % POLISH_EVERY).equals(POLISH_EVERY - 1)
            with when(due | (retraction.halvings.value > 1)):  # each squaring doubles rounding
                _polish(R, spare, retraction.D.value)
            with when(job.slots[step] >= 0):
                R.store(job.path + (job.slots[step] * job.batch + sample) * (n * n))


def turn_backward(args: Arguments, n: int, kind: str, world: bool) -> None:
    job, retraction = Turns(args, backward=True), Retraction(args, n, kind, backward=True)
    M, grad_Z = retraction.Z.derivative, retraction.D.derivative
    assert M and grad_Z
    G, R, spare = Matrix(n), Matrix(n), Matrix(n)
    for sample in _samples(args, job.batch):
        G.clear()
        for done in loop(0, job.steps):
            step = job.steps - 1 - done
            with when(job.slots[step] >= 0):
                spare.load(job.grad_path + (job.slots[step] * job.batch + sample) * (n * n))
                G.combine((1, G), (1, spare))
            R.load(job.before(step, n) + sample * (n * n))
            if world:
                spare.transpose(R)
                M.multiply(G, spare)
            else:
                M.multiply(R, G, flip=True)
            _hat(retraction.Z.value, job, step, sample, sign=-1)
            retraction.run()
            _advance(G, retraction.D.value, spare, world)

            b, dW = _Row(job.b, step, sample), _Row(job.dW, step, sample)
            row = (step * job.batch + sample) * (n * (n - 1) // 2)
            for out, factors in (job.grad_a, None), (job.grad_b, dW), (job.grad_dW, b):
                with when(out.given()):
                    for index, i, j in _basis(n):
                        factor = factors[index] if factors else job.h
                        out[row + index] = (grad_Z[i, j] - grad_Z[j, i]) * factor
        G.store(job.grad_start + sample * (n * n))


def tangent(args: Arguments, n: int) -> None:
    batch, Rs, Us, out = args.integer(), args.pointer(), args.pointer(), args.pointer()
    R, U, A = Matrix(n), Matrix(n), Matrix(n)
    for sample in _samples(args, batch):
        R.load(Rs + sample * (n * n))
        U.load(Us + sample * (n * n))
        A.multiply(R, U, flip=True)
        for index, i, j in _basis(n):
            out[sample * (n * (n - 1) // 2) + index] = (A[i, j] - A[j, i]) * 0.5


def tangent_backward(args: Arguments, n: int) -> None:
    batch, (Rs, Us, grads, grad_Rs, grad_Us) = args.integer(), [args.pointer() for _ in range(5)]
    G, factor, result = Matrix(n), Matrix(n), Matrix(n)
    for sample in _samples(args, batch):
        for index, i, j in _basis(n):
            g = grads[sample * (n * (n - 1) // 2) + index] * 0.5
            G[i, j], G[j, i] = g, -g
        for source, out, sign in (Rs, grad_Us, 1), (Us, grad_Rs, -1):
            factor.load(source + sample * (n * n))
            result.multiply(factor, G)
            result.combine((sign, result))
            result.store(out + sample * (n * n))


def retract(args: Arguments, n: int, kind: str) -> None:
    batch, Zs, out = args.integer(), args.pointer(), args.pointer()
    retraction, spare = Retraction(args, n, kind, backward=False), Matrix(n)
    Z, D = retraction.Z.value, retraction.D.value
    for sample in _samples(args, batch):
        Z.load(Zs + sample * (n * n))
        spare.transpose(Z)
        D.combine((1, Z), (1, spare))
        size, error = (intrinsic("sqrt", A.squared_norm()) for A in (Z, D))
        args.flag(NOT_SKEW, error > SKEW_TOLERANCE * (1 + size))
        Z.combine((0.5, Z), (-0.5, spare))
        retraction.run()
        D.shift(1)
        with when(retraction.halvings.value > 1):
            _polish(D, Z, spare)
        D.store(out + sample * (n * n))


def retract_backward(args: Arguments, n: int, kind: str) -> None:
    batch, Zs, grads, out = args.integer(), args.pointer(), args.pointer(), args.pointer()
    retraction, spare = Retraction(args, n, kind, backward=True), Matrix(n)
    Z, M, grad_Z = retraction.Z.value, retraction.Z.derivative, retraction.D.derivative
    assert M and grad_Z
    for sample in _samples(args, batch):
        Z.load(Zs + sample * (n * n))
        spare.transpose(Z)
        Z.combine((-0.5, Z), (0.5, spare))
        M.load(grads + sample * (n * n))
        retraction.run()
        spare.transpose(grad_Z)
        grad_Z.combine((0.5, grad_Z), (-0.5, spare))
        grad_Z.store(out + sample * (n * n))

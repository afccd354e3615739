"""The kernels for n > 3."""

from collections.abc import Iterator
from typing import Any

from ..._common.series import POLISH_EVERY, SKEW_TOLERANCE
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.flags import UNFIT
from ..._compiler.native.language import Value, intrinsic, loop, when
from ..._compiler.native.signature import declares
from . import signatures
from .coordinates import basis, rotations, write_gradients, write_hat
from .matrices import Matrix
from .polynomial import Retraction
from .signatures import Turns, matrices


def _samples(args: Arguments) -> Iterator[Value]:
    for _, start, stop in args.split(args.batch):
        yield from loop(start, stop)


def _polish(R: Matrix, defect: Matrix, correction: Matrix) -> None:
    """One Newton-Schulz step towards the nearest rotation."""
    defect.multiply(R, R, flip=True)
    defect.shift(-1)
    correction.multiply(R, defect)
    R.combine((1, R), (-0.5, correction))


def _advance(R: Matrix, D: Matrix, spare: Matrix, world: bool) -> None:
    spare.multiply(*((D, R) if world else (R, D)))
    R.combine((1, R), (1, spare))


@declares(signatures.turn)
def turn(args: Arguments, *fixed: Any) -> None:
    n = (job := Turns(args, *fixed)).n
    retraction, R, spare = Retraction(args, n, job.kind, backward=False), Matrix(n), Matrix(n)
    for item in rotations(job, backward=False):
        R.load(args.start + item * (n * n))
        for step in loop(0, job.steps):
            write_hat(retraction.Z.value, job, step, item, sign=1)
            retraction.run()
            _advance(R, retraction.D.value, spare, job.world)
            due = (step % POLISH_EVERY).equals(POLISH_EVERY - 1)
            with when(due | (retraction.halvings.value > 1)):  # each squaring doubles rounding
                _polish(R, spare, retraction.D.value)
            with when(job.slot(step) >= 0):
                R.store(args.path + (job.slot(step) * job.items + item) * (n * n))


@declares(signatures.turn_backward)
def turn_backward(args: Arguments, *fixed: Any) -> None:
    n = (job := Turns(args, *fixed)).n
    retraction = Retraction(args, n, job.kind, backward=True)
    M, grad_Z = retraction.Z.derivative, retraction.D.derivative
    assert M and grad_Z
    G, R, spare = Matrix(n), Matrix(n), Matrix(n)
    for item in rotations(job, backward=True):
        G.clear()
        for done in loop(0, job.steps):
            step = job.steps - 1 - done
            with when(job.slot(step) >= 0):
                spare.load(args.grad_path + (job.slot(step) * job.items + item) * (n * n))
                G.combine((1, G), (1, spare))
            R.load(job.before(step) + item * (n * n))
            if job.world:
                spare.transpose(R)
                M.multiply(G, spare)
            else:
                M.multiply(R, G, flip=True)
            write_hat(retraction.Z.value, job, step, item, sign=-1)
            retraction.run()
            _advance(G, retraction.D.value, spare, job.world)
            write_gradients(job, step, item, lambda i, j: grad_Z[i, j] - grad_Z[j, i])
        G.store(args.grad_start + item * (n * n))


@declares(signatures.tangent)
def tangent(args: Arguments, n: int) -> None:
    R, U, A = Matrix(n), Matrix(n), Matrix(n)
    for sample in _samples(args):
        R.load(args.R + sample * (n * n))
        U.load(args.U + sample * (n * n))
        A.multiply(R, U, flip=True)
        for index, i, j in basis(n):
            args.z[sample * (n * (n - 1) // 2) + index] = (A[i, j] - A[j, i]) * 0.5


@declares(signatures.tangent_backward)
def tangent_backward(args: Arguments, n: int) -> None:
    G, factor, result = Matrix(n), Matrix(n), Matrix(n)
    for sample in _samples(args):
        for index, i, j in basis(n):
            g = args.grad[sample * (n * (n - 1) // 2) + index] * 0.5
            G[i, j], G[j, i] = g, -g
        for source, out, sign in (args.R, args.grad_U, 1), (args.U, args.grad_R, -1):
            factor.load(source + sample * (n * n))
            result.multiply(factor, G)
            result.combine((sign, result))
            result.store(out + sample * (n * n))


@declares(matrices("Z", "out"))
def retract(args: Arguments, n: int, kind: str) -> None:
    retraction, spare = Retraction(args, n, kind, backward=False), Matrix(n)
    Z, D = retraction.Z.value, retraction.D.value
    for sample in _samples(args):
        Z.load(args.Z + sample * (n * n))
        spare.transpose(Z)
        D.combine((1, Z), (1, spare))
        size, error = (intrinsic("sqrt", A.squared_norm()) for A in (Z, D))
        args.flag(UNFIT, error > SKEW_TOLERANCE * (1 + size))
        Z.combine((0.5, Z), (-0.5, spare))
        retraction.run()
        D.shift(1)
        with when(retraction.halvings.value > 1):
            _polish(D, Z, spare)
        D.store(args.out + sample * (n * n))


@declares(matrices("Z", "grad", "out"))
def retract_backward(args: Arguments, n: int, kind: str) -> None:
    retraction, spare = Retraction(args, n, kind, backward=True), Matrix(n)
    Z, M, grad_Z = retraction.Z.value, retraction.Z.derivative, retraction.D.derivative
    assert M and grad_Z
    for sample in _samples(args):
        Z.load(args.Z + sample * (n * n))
        spare.transpose(Z)
        Z.combine((-0.5, Z), (0.5, spare))
        M.load(args.grad + sample * (n * n))
        retraction.run()
        spare.transpose(grad_Z)
        grad_Z.combine((0.5, grad_Z), (-0.5, spare))
        grad_Z.store(args.out + sample * (n * n))

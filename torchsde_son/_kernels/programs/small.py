"""The kernels for n = 2 and 3, with one rotation in each lane."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ..._common.series import POLISH_EVERY, SKEW_TOLERANCE
from ..._compiler.graph import geometry as symbolic
from ..._compiler.graph.derivative import Gradients
from ..._compiler.graph.graph import Graph, Symbols
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.closed_form import (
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
from ..._compiler.native.emitter import Emitter
from ..._compiler.native.flags import UNFIT
from ..._compiler.native.language import (
    VECTOR_BYTES,
    Operand,
    Pointer,
    Value,
    Variable,
    constant,
    intrinsic,
    itemsize,
    loop,
    when,
)
from ..._compiler.native.signature import declares
from ..._compiler.native.tiles import Tile, tiles
from . import signatures
from .signatures import Turns, matrices


def _width() -> int:
    return VECTOR_BYTES // itemsize()


class _MatrixVariable:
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


def _tiles_of(job: Turns, backward: bool) -> Iterator[Tile]:
    for share, start, stop in job.args.split((job.items + (_width() - 1)) // _width()):
        job.move_vector(share, backward)
        for index in loop(start, stop):
            yield Tile(index, job.args.batch, _width(), job.group)


def _increment(tile: Tile, job: Turns, step: Value) -> list[list[Value]]:
    a, b, dW = (tile.read(x, step, job.dim) for x in (job.a, job.b, job.dW))
    z = [a_j * job.args.h + b_j * dW_j for a_j, b_j, dW_j in zip(a, b, dW, strict=True)]
    return [z, b, dW]


@declares(signatures.turn)
def turn(args: Arguments, *fixed: Any) -> None:
    job = Turns(args, *fixed)
    for tile in _tiles_of(job, backward=False):
        R = _MatrixVariable(tile.load(args.start, 0, job.n**2), tile)
        for step in loop(0, job.steps):
            z, _, _ = _increment(tile, job, step)
            R.value = Retraction(args, job.kind, z).turn(R.value, job.world)
            with when((step % POLISH_EVERY).equals(POLISH_EVERY - 1)):
                R.value = polish(R.value)
            with when(job.slot(step) >= 0):
                tile.store(args.path, job.slot(step), flat(R.value))


@declares(signatures.turn_backward)
def turn_backward(args: Arguments, *fixed: Any) -> None:
    job = Turns(args, *fixed)
    for tile in _tiles_of(job, backward=True):
        G = _MatrixVariable([0.0] * job.n**2, tile)
        for done in loop(0, job.steps):
            step = job.steps - 1 - done
            with when(job.slot(step) >= 0):
                G.value = add(G.value, square(tile.load(args.grad_path, job.slot(step), job.n**2)))
            z, b, dW = _increment(tile, job, step)
            R = square(tile.load(job.before(step), 0, job.n**2))
            G.value, grad_z = Retraction(args, job.kind, z).turn_back(R, G.value, job.world)
            for out, factors in (
                (args.grad_a, [args.h] * len(z)),
                (args.grad_b, dW),
                (args.grad_dW, b),
            ):
                with when(out.given()):
                    grads = [g * x for g, x in zip(grad_z, factors, strict=True)]
                    tile.store(out, step, grads, job.vector_dim)
        tile.store(args.grad_start, 0, flat(G.value))


@declares(matrices("R", "out"))
def shed_rounding(args: Arguments, n: int) -> None:
    for tile in tiles(args, _width()):
        tile.store(args.out, 0, flat(polish(square(tile.load(args.R, 0, n * n)))))


@declares(matrices("R", "out"))
def copy_rotations(args: Arguments, n: int) -> None:
    """It flags a matrix that is not a rotation to rounding error."""

    def checked(R: Symbols) -> Symbols:
        symbolic.check_rotation(R, 2 * n * (2.0**-23 if itemsize() == 4 else 2.0**-52))
        return R

    _map(args, n, checked, args.R)


@declares(signatures.tangent)
def tangent(args: Arguments, n: int) -> None:
    for tile in tiles(args, _width()):
        R, U = (square(tile.load(pointer, 0, n * n)) for pointer in (args.R, args.U))
        tile.store(args.z, 0, [x * 0.5 for x in twice_vee(product(transpose(R), U))])


@declares(signatures.tangent_backward)
def tangent_backward(args: Arguments, n: int) -> None:
    for tile in tiles(args, _width()):
        R, U = (square(tile.load(pointer, 0, n * n)) for pointer in (args.R, args.U))
        G = hat([g * 0.5 for g in tile.load(args.grad, 0, n * (n - 1) // 2)])
        tile.store(args.grad_R, 0, flat(product(U, transpose(G))))
        tile.store(args.grad_U, 0, flat(product(R, G)))


@declares(matrices("Z", "out"))
def retract(args: Arguments, n: int, kind: str) -> None:
    for tile in tiles(args, _width()):
        Z = square(tile.load(args.Z, 0, n * n))
        size, error = (intrinsic("sqrt", dot(flat(A), flat(A))) for A in (Z, add(Z, transpose(Z))))
        args.flag(UNFIT, (error > SKEW_TOLERANCE * (1 + size)).any())
        D = Retraction(args, kind, [x * 0.5 for x in twice_vee(Z)]).D
        E = [D[i][j] + 1 if i == j else D[i][j] for i in range(n) for j in range(n)]
        tile.store(args.out, 0, E)


@declares(matrices("Z", "grad", "out"))
def retract_backward(args: Arguments, n: int, kind: str) -> None:
    for tile in tiles(args, _width()):
        Z, M = (square(tile.load(pointer, 0, n * n)) for pointer in (args.Z, args.grad))
        grad_z = Retraction(args, kind, [x * 0.5 for x in twice_vee(Z)]).gradient(M)
        entries, zero = flat(hat([g * 0.5 for g in grad_z])), constant(0.0, tile.type)
        tile.store(args.out, 0, [zero if x is None else x for x in entries])


def _map(
    args: Arguments, n: int, function: Callable[[Symbols], Symbols], *sources: Pointer
) -> None:
    """Write a symbolic function of a matrix; or, given the result's gradient too, its backward."""
    graph = Graph()
    inputs = [graph.input(n * n, active=True) for _ in sources]
    result: np.ndarray = function(graph.symbols(inputs[0]).reshape(n, n)).ids.ravel()
    if inputs[1:]:
        result = Gradients(graph, result, graph.symbols(inputs[1])).of(inputs[0].ids()).ids
    emitter = Emitter(args, graph, [result], 2 * _width(), () if inputs[1:] else ["flag"])
    for tile in tiles(args, 2 * _width()):
        for x, source in zip(inputs, sources, strict=True):
            tile.fetch(emitter.units(x), source, n * n)
        tile.put(emitter.run()[0], args.out, n * n)


@declares(matrices("R", "out"))
def log(args: Arguments, n: int) -> None:
    _map(args, n, symbolic.log, args.R)


@declares(matrices("R", "grad", "out"))
def log_backward(args: Arguments, n: int) -> None:
    _map(args, n, symbolic.log, args.R, args.grad)

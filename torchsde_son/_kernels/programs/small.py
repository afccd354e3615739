"""The kernels for n = 2 and 3, with one rotation in each lane.

They only move numbers. The arithmetic is that of `graph.geometry`, as in a recorded step.
"""

import functools
from collections.abc import Callable, Iterator, Sequence

from ..._common.series import POLISH_EVERY
from ..._compiler.graph import geometry
from ..._compiler.graph.graph import Symbols
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.inline import evaluate, pull_back
from ..._compiler.native.language import VECTOR_BYTES, Value, epsilon, itemsize, loop, when
from ..._compiler.native.signature import declares
from ..._compiler.native.tiles import Tile, Vectors, tiles
from ..turning import Turning
from . import signatures
from .turns import Turns


def _width() -> int:
    return VECTOR_BYTES // itemsize()


def _on_matrices(function: Callable[..., Symbols], n: int) -> Callable[..., Symbols]:
    """`function` for flat arrays, each of which is an `(n, n)` matrix."""
    return lambda *arrays: function(*(entries.reshape(n, n) for entries in arrays))


# Turns


def _tiles_of(turns: Turns, backward: bool) -> Iterator[Tile]:
    count = (turns.items + (_width() - 1)) // _width()
    for index in turns.share_out(count, backward):
        yield Tile(index, turns.args.batch, _width(), turns.rotations)


def _increment(turns: Turns, tile: Tile, step: Value) -> tuple[list[Value], ...]:
    """The coordinates `z = a h + b dW`, and `b` and `dW`."""
    dim = turns.turning.dim
    a = tile.read(turns.a, step, dim)
    b = tile.read(turns.b, step, dim)
    dW = tile.read(turns.dW, step, dim)
    z = [a[j] * turns.args.h + b[j] * dW[j] for j in range(dim)]
    return z, b, dW


def _turned(turning: Turning, R: Symbols, z: Symbols) -> Symbols:
    R = R.reshape(turning.n, turning.n)
    return geometry.turn(R, z, turning.kind, turning.world, epsilon())


@declares(signatures.turn)
def turn(args: Arguments, turning: Turning) -> None:
    turns = Turns(args, turning)
    turned = functools.partial(_turned, turning)
    polished = _on_matrices(geometry.polish, turning.n)
    for tile in _tiles_of(turns, backward=False):
        R = Vectors.of(tile.load(args.start, 0, turning.n**2))
        for step in loop(0, turns.steps):
            z, _, _ = _increment(turns, tile, step)
            R.copy(Vectors.of(evaluate(args, turned, R.values(), z)))
            if turning.is_run:
                with when((step % POLISH_EVERY).equals(POLISH_EVERY - 1)):
                    R.copy(Vectors.of(evaluate(args, polished, R.values())))
            with when(turns.slot(step) >= 0):
                tile.store(args.path, turns.slot(step), R.values())


@declares(signatures.turn_backward)
def turn_backward(args: Arguments, turning: Turning) -> None:
    turns = Turns(args, turning)
    turned = functools.partial(_turned, turning)
    size = turning.n**2
    for tile in _tiles_of(turns, backward=True):
        G = Vectors(size, tile.width)
        G.clear()
        for done in loop(0, turns.steps):
            step = turns.steps - 1 - done
            with when(turns.slot(step) >= 0):
                for i, arrived in enumerate(tile.load(args.grad_path, turns.slot(step), size)):
                    G[i] += arrived
            z, b, dW = _increment(turns, tile, step)
            R = tile.load(turns.before(step), 0, size)
            grad_R, grad_z = pull_back(args, turned, G.values(), R, z)
            G.copy(Vectors.of(grad_R))
            h: Sequence[Value] = [args.h] * turning.dim
            for out, factors in (args.grad_a, h), (args.grad_b, dW), (args.grad_dW, b):
                with when(out.given()):
                    grads = [g * x for g, x in zip(grad_z, factors, strict=True)]
                    tile.store(out, step, grads, spare=turning.vector_dim)
        tile.store(args.grad_start, 0, G.values())


# Maps


def _map(args: Arguments, n: int, function: Callable[[Symbols], Symbols], width: int) -> None:
    """Write `function(A)` to `out`."""
    for tile in tiles(args, width):
        A = tile.load(args.A, 0, n * n)
        tile.store(args.out, 0, evaluate(args, _on_matrices(function, n), A))


def _map_backward(
    args: Arguments, n: int, function: Callable[[Symbols], Symbols], width: int
) -> None:
    """Write the gradient of `A` to `out`, given the gradient of `function(A)`."""
    for tile in tiles(args, width):
        A = tile.load(args.A, 0, n * n)
        grad = tile.load(args.grad, 0, n * n)
        (grad_A,) = pull_back(args, _on_matrices(function, n), grad, A)
        tile.store(args.out, 0, grad_A)


@declares(signatures.matrices("A"))
def shed_rounding(args: Arguments, n: int) -> None:
    _map(args, n, geometry.polish, _width())


@declares(signatures.matrices("A"))
def copy_rotations(args: Arguments, n: int) -> None:
    """The nearest rotations, if two polishes reach them. It flags any other matrix.

    A matrix that is a rotation to rounding error keeps its value bit for bit.
    """

    def nearest(R: Symbols) -> Symbols:
        geometry.check_rotation(R, epsilon() ** 0.5)
        is_clean = geometry.is_orthogonal(R, 2 * n * epsilon())
        return is_clean[..., None, None].where(R, geometry.polish(geometry.polish(R)))

    _map(args, n, nearest, _width())


@declares(signatures.matrices("A"))
def retract(args: Arguments, n: int, kind: str) -> None:
    _map(args, n, lambda Z: geometry.retract(Z, kind, epsilon()), _width())


@declares(signatures.matrices("A", "grad"))
def retract_backward(args: Arguments, n: int, kind: str) -> None:
    _map_backward(args, n, lambda Z: geometry.retract(Z, kind, epsilon()), _width())


# The logarithm is one long chain of operations, so it takes two registers at a time.
@declares(signatures.matrices("A"))
def log(args: Arguments, n: int) -> None:
    _map(args, n, geometry.log, 2 * _width())


@declares(signatures.matrices("A", "grad"))
def log_backward(args: Arguments, n: int) -> None:
    _map_backward(args, n, geometry.log, 2 * _width())


def _coordinates(R: Symbols, U: Symbols) -> Symbols:
    return geometry.vee(R.mT @ U)


@declares(signatures.tangent)
def tangent(args: Arguments, n: int) -> None:
    for tile in tiles(args, _width()):
        R = tile.load(args.R, 0, n * n)
        U = tile.load(args.U, 0, n * n)
        tile.store(args.z, 0, evaluate(args, _on_matrices(_coordinates, n), R, U))


@declares(signatures.tangent_backward)
def tangent_backward(args: Arguments, n: int) -> None:
    for tile in tiles(args, _width()):
        R = tile.load(args.R, 0, n * n)
        U = tile.load(args.U, 0, n * n)
        grad = tile.load(args.grad, 0, n * (n - 1) // 2)
        grad_R, grad_U = pull_back(args, _on_matrices(_coordinates, n), grad, R, U)
        tile.store(args.grad_R, 0, grad_R)
        tile.store(args.grad_U, 0, grad_U)


MAPS = {
    "shed_rounding": shed_rounding,
    "copy_rotations": copy_rotations,
    "retract": retract,
    "retract_backward": retract_backward,
    "log": log,
    "log_backward": log_backward,
    "tangent": tangent,
    "tangent_backward": tangent_backward,
}

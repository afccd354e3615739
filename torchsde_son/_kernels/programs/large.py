"""The kernels for n > 3, which take one rotation at a time."""

from ..._common.series import POLISH_EVERY, SKEW_TOLERANCE
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.flags import UNFIT
from ..._compiler.native.language import intrinsic, loop, when
from ..._compiler.native.signature import declares
from ..turning import Turning
from . import signatures
from .coordinates import basis, write_gradients, write_hat
from .matrices import Matrix
from .polynomial import MatrixFunction
from .turns import Turns


def _advance(R: Matrix, D: Matrix, spare: Matrix, world: bool) -> None:
    """Multiply `R` by `I + D`."""
    if world:
        spare.multiply(D, R)
    else:
        spare.multiply(R, D)
    R.combine((1, R), (1, spare))


@declares(signatures.turn)
def turn(args: Arguments, turning: Turning) -> None:
    turns = Turns(args, turning)
    n = turning.n
    retraction = MatrixFunction(args, n, turning.kind, backward=False)
    R = Matrix.zeros(n, n)
    spare = Matrix.zeros(n, n)
    for item in turns.share_out(turns.items, backward=False):
        R.load(turns.item(args.start, item))
        for step in loop(0, turns.steps):
            write_hat(retraction.Z.value, turns, step, item, sign=1)
            retraction.run()
            _advance(R, retraction.D.value, spare, turning.world)
            is_due = (step % POLISH_EVERY).equals(POLISH_EVERY - 1)
            with when(is_due | (retraction.halvings.value > 1)):  # each squaring doubles rounding
                R.combine((1, R.polished()))
            with when(turns.slot(step) >= 0):
                R.store(turns.item(args.path, item, turns.slot(step)))


@declares(signatures.turn_backward)
def turn_backward(args: Arguments, turning: Turning) -> None:
    """`G` is the gradient of the state, and `M` that of the step's retraction."""
    turns = Turns(args, turning)
    n = turning.n
    retraction = MatrixFunction(args, n, turning.kind, backward=True)
    M = retraction.Z.derivative
    G = Matrix.zeros(n, n)
    R = Matrix.zeros(n, n)
    spare = Matrix.zeros(n, n)
    for item in turns.share_out(turns.items, backward=True):
        G.clear()
        for done in loop(0, turns.steps):
            step = turns.steps - 1 - done
            with when(turns.slot(step) >= 0):
                spare.load(turns.item(args.grad_path, item, turns.slot(step)))
                G.combine((1, G), (1, spare))
            R.load(turns.item(turns.before(step), item))
            if turning.world:
                spare.transpose(R)
                M.multiply(G, spare)
            else:
                M.multiply(R, G, transpose=True)
            write_hat(retraction.Z.value, turns, step, item, sign=-1)
            retraction.run()
            _advance(G, retraction.D.value, spare, turning.world)
            write_gradients(retraction.D.derivative, turns, step, item)
        G.store(turns.item(args.grad_start, item))


@declares(signatures.tangent)
def tangent(args: Arguments, n: int) -> None:
    """`z = vee(R^T U)`."""
    R = Matrix.zeros(n, n)
    U = Matrix.zeros(n, n)
    A = Matrix.zeros(n, n)
    for sample in args.items(args.batch):
        R.load(args.R + sample * (n * n))
        U.load(args.U + sample * (n * n))
        A.multiply(R, U, transpose=True)
        for index, i, j in basis(n):
            args.z[sample * (n * (n - 1) // 2) + index] = (A[i, j] - A[j, i]) * 0.5


@declares(signatures.tangent_backward)
def tangent_backward(args: Arguments, n: int) -> None:
    """With `G = hat(grad) / 2`, `U` has the gradient `R G`, and `R` has `-U G`."""
    G = Matrix.zeros(n, n)
    factor = Matrix.zeros(n, n)
    result = Matrix.zeros(n, n)
    for sample in args.items(args.batch):
        for index, i, j in basis(n):
            half = args.grad[sample * (n * (n - 1) // 2) + index] * 0.5
            G[i, j] = half
            G[j, i] = -half
        for source, out, sign in (args.R, args.grad_U, 1), (args.U, args.grad_R, -1):
            factor.load(source + sample * (n * n))
            result.multiply(factor, G)
            result.combine((sign, result))
            result.store(out + sample * (n * n))


@declares(signatures.matrices("Z"))
def retract(args: Arguments, n: int, kind: str) -> None:
    """The retraction of the skew part of `Z`. It flags a `Z` that is far from skew."""
    retraction = MatrixFunction(args, n, kind, backward=False)
    Z = retraction.Z.value
    D = retraction.D.value
    transposed = Matrix.zeros(n, n)
    for sample in args.items(args.batch):
        Z.load(args.Z + sample * (n * n))
        transposed.transpose(Z)
        D.combine((1, Z), (1, transposed))
        size = intrinsic("sqrt", Z.squared_norm())
        error = intrinsic("sqrt", D.squared_norm())
        args.flag(UNFIT, error > SKEW_TOLERANCE * (1 + size))
        Z.combine((0.5, Z), (-0.5, transposed))
        retraction.run()
        D.shift(1)
        with when(retraction.halvings.value > 1):
            D.combine((1, D.polished()))
        D.store(args.out + sample * (n * n))


@declares(signatures.matrices("Z", "grad"))
def retract_backward(args: Arguments, n: int, kind: str) -> None:
    retraction = MatrixFunction(args, n, kind, backward=True)
    Z = retraction.Z.value
    grad_Z = retraction.D.derivative
    transposed = Matrix.zeros(n, n)
    for sample in args.items(args.batch):
        Z.load(args.Z + sample * (n * n))
        transposed.transpose(Z)
        Z.combine((-0.5, Z), (0.5, transposed))
        retraction.Z.derivative.load(args.grad + sample * (n * n))
        retraction.run()
        transposed.transpose(grad_Z)
        grad_Z.combine((0.5, grad_Z), (-0.5, transposed))
        grad_Z.store(args.out + sample * (n * n))


MAPS = {
    "retract": retract,
    "retract_backward": retract_backward,
    "tangent": tangent,
    "tangent_backward": tangent_backward,
}

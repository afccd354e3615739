"""Linear algebra of small matrices on a graph's symbols, which take any leading axes.

A matrix at which torch would raise an error, or take another route, is flagged.
"""

import math

import numpy as np

from .graph import Symbols, concatenate, stack

_MOST_SQUARINGS = 6  # in the exponential, which so serves up to a norm of 64

_SINGULAR = "a matrix is singular. Add a small multiple of the identity at every step."
_INDEFINITE = "a matrix is not positive definite. Add a multiple of the identity at every step."
_DEPENDENT = "a matrix is nearly short of full rank, so that rounding decides the result."
_ALREADY_TRIANGULAR = "`qr` meets a column with only zeros below the diagonal."
_TOO_LARGE = (
    f"`matrix_exp` meets a norm above {2**_MOST_SQUARINGS}. Halve it, and square the result."
)


def identity(like: Symbols) -> Symbols:
    """With as many columns as the last axis of `like` has entries."""
    return like.graph.symbols(np.eye(like.shape[-1]))


def diagonal(A: Symbols) -> Symbols:
    return A.moved(np.diagonal, 0, -2, -1)


def squared_norm(A: Symbols) -> Symbols:
    """Frobenius's."""
    return (A * A).reshape(*A.shape[:-2], -1).sum()


def cross(x: Symbols, y: Symbols) -> Symbols:
    following = [1, 2, 0]
    last = [2, 0, 1]
    return x[..., following] * y[..., last] - x[..., last] * y[..., following]


def _eliminate(A: Symbols, B: Symbols, pivot: bool, eps: float) -> tuple[Symbols, list[Symbols]]:
    """Gauss-Jordan elimination: `A^-1 B`, and factors whose product is the determinant of `A`.

    A pivot is flagged if it is no more than the rounding `eps` of its row, so that LAPACK's may be
    zero.
    """
    n = A.shape[-1]
    rows = concatenate([A, B]).mT.entries()
    roundings = [A.graph.zeros(1)] * n
    if eps:
        roundings = (A.detach()("abs").sum()[..., None, :] * (n * eps)).entries()
    factors = []
    for k in range(n):  # each round drops the column that it has cleared
        sign = A.graph.symbols(1)
        if pivot:
            for i in range(k + 1, n):
                swap = rows[i][..., :1]("abs") > rows[k][..., :1]("abs")
                rows[k], rows[i] = swapped(swap, rows[k], rows[i])
                roundings[k], roundings[i] = swapped(swap, roundings[k], roundings[i])
                sign = swap[..., 0].where(-sign, sign)
        A.graph.doubt(_SINGULAR, rows[k][..., :1]("abs") <= roundings[k])
        factors.append(sign * rows[k][..., 0])
        scaled = rows[k][..., 1:] * (1 / rows[k][..., :1])
        M = stack(rows).mT
        rows = (M[..., 1:] - M[..., :1] * scaled[..., None, :]).mT.entries()
        rows[k] = scaled
    return stack(rows).mT, factors


def swapped(condition: Symbols, x: Symbols, y: Symbols) -> tuple[Symbols, Symbols]:
    """`x` and `y`, or where the condition holds `y` and `x`."""
    return condition.where(y, x), condition.where(x, y)


def solve(A: Symbols, B: Symbols, pivot: bool = True, eps: float = 0) -> Symbols:
    """`A^-1 B`. A matrix that is singular to the rounding `eps` is flagged."""
    return _eliminate(A, B, pivot, eps)[0]


def determinant(A: Symbols, eps: float = 0) -> Symbols:
    """Beyond n = 3, a matrix that is singular to the rounding `eps` is flagged."""
    n = A.shape[-1]
    if n == 2:
        return A[..., 0, 0] * A[..., 1, 1] - A[..., 0, 1] * A[..., 1, 0]
    if n == 3:
        return (cross(A[..., 0, :], A[..., 1, :]) * A[..., 2, :]).sum()
    _, factors = _eliminate(A, A[..., :0], pivot=True, eps=eps)
    return math.prod(factors[1:], start=factors[0])


def log_determinant(A: Symbols, eps: float) -> tuple[Symbols, Symbols]:
    """The sign of the determinant, and the logarithm of its size."""
    _, factors = _eliminate(A, A[..., :0], pivot=True, eps=eps)
    pivots = stack(factors)
    is_negative = (pivots < 0).sum()("fmod", 2)
    return is_negative.where(-1, 1), pivots("abs")("log").sum()


def cholesky(A: Symbols) -> Symbols:
    """The lower triangular `L` with `L L^T = A`, from the lower triangle of `A`."""
    columns = []
    for k in range(A.shape[-1]):  # each round leaves the Schur complement in `A`
        A.graph.doubt(_INDEFINITE, ~(A[..., 0, 0] > 0))
        root = A[..., :1, 0]("sqrt")
        below = A[..., 1:, 0] / root
        columns.append(concatenate([A.graph.zeros(k), root, below]))
        A = A[..., 1:, 1:] - below[..., :, None] * below[..., None, :]
    return stack(columns)


def solve_triangular(A: Symbols, B: Symbols, upper: bool, unit: bool = False) -> Symbols:
    """`A^-1 B`, from one triangle of `A`. With `unit`, its diagonal is taken to be ones."""
    if upper:
        X = solve_triangular(A[..., ::-1, ::-1], B[..., ::-1, :], upper=False, unit=unit)
        return X[..., ::-1, :]
    rows = []
    for k in range(A.shape[-1]):  # each round drops the row of `B` that it has solved
        row = B[..., 0, :]
        if not unit:
            A.graph.doubt(_SINGULAR, A[..., k, k].equals(0))
            row = row / A[..., k, k, None]
        rows.append(row)
        B = B[..., 1:, :] - A[..., k + 1 :, k, None] * row[..., None, :]
    return stack(rows).mT


def qr(A: Symbols) -> tuple[Symbols, Symbols]:
    """The square `Q` and the `R` of `(..., m, n)` matrices, by reflections with LAPACK's signs.

    A matrix that is nearly short of full rank is flagged, since rounding then decides `Q`.
    """
    m, n = A.shape[-2:]
    size = squared_norm(A)
    both = concatenate([A, A.graph.symbols(np.eye(m))])  # which become `R` and `Q^T`
    rows = []
    for k in range(min(m, n)):  # each round drops a row and a column
        first = both[..., 0, 0]
        below = both[..., 1:, 0]
        rest = (below * below).sum()
        square = first * first + rest
        A.graph.doubt(_DEPENDENT, ~(square > 1e-6 * size))
        if k < m - 1:
            A.graph.doubt(_ALREADY_TRIANGULAR, rest.equals(0))  # LAPACK does not reflect it
            pivot = -square("sqrt") * A.graph.apply("copysign", 1, first)
            v = concatenate([(first - pivot)[..., None], below])[..., None]
            both = both + v * (v.mT @ both / (pivot * (first - pivot))[..., None, None])
        rows.append(concatenate([A.graph.zeros(k), both[..., 0, :]]))
        both = both[..., 1:, 1:]
    rows += [concatenate([A.graph.zeros(n), row]) for row in both.mT.entries()]
    both = stack(rows).mT
    return both[..., n:].mT, both[..., :n]


def pseudoinverse(A: Symbols) -> Symbols:
    """Of matrices that are clearly of full rank. Any other is flagged."""
    if A.shape[-2] < A.shape[-1]:
        return pseudoinverse(A.mT).mT
    Q, R = gram_schmidt(A)
    inverse = solve_triangular(R, Q.mT, upper=True)
    A.graph.doubt(_DEPENDENT, ~(squared_norm(A) * squared_norm(inverse) < 1e6))
    return inverse


def gram_schmidt(A: Symbols) -> tuple[Symbols, Symbols]:
    """`A = Q R` for tall matrices, with orthonormal columns in `Q` and a positive diagonal in `R`.

    Columns that are nearly dependent are flagged.
    """
    units: list[Symbols] = []
    columns = []
    for j, column in enumerate(A.entries()):
        before = (column * column).sum()
        overlaps = []
        for unit in units:
            overlaps.append((unit * column).sum())
            column = column - overlaps[-1][..., None] * unit
        after = (column * column).sum()
        A.graph.doubt(_DEPENDENT, ~(after > 1e-4 * before))
        length = after("sqrt")
        units.append(column * (1 / length)[..., None])
        columns.append(stack([*overlaps, length, *[A.graph.zeros()] * (A.shape[-1] - j - 1)]))
    return stack(units), stack(columns)


def exponential(A: Symbols, eps: float) -> Symbols:
    """By Taylor's series and squaring. Each matrix is halved until its norm is at most one."""
    norm = squared_norm(A.detach())("sqrt")[..., None, None]
    A.graph.doubt(_TOO_LARGE, ~(norm <= 2**_MOST_SQUARINGS))
    halvings = [norm > 2**k for k in range(_MOST_SQUARINGS)]
    scale = A.graph.symbols(1)
    for is_halved in halvings:
        scale = is_halved.where(scale * 0.5, scale)
    A = A * scale

    # Horner's rule in `A^3` takes three terms for each product.
    powers = [identity(A), A, A @ A]
    cube = powers[2] @ A
    count = next(k for k in range(3, 30, 3) if math.factorial(k) * eps > 8)
    result = A.graph.zeros(*A.shape)
    for first in reversed(range(0, count, 3)):
        result = result @ cube
        for k in 2, 1, 0:
            result = result + powers[k] * (1 / math.factorial(first + k))

    for is_halved in halvings:
        result = is_halved.where(result @ result, result)
    return result

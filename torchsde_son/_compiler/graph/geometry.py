"""The geometry on a graph's symbols, which take any leading axes. `_geometry` holds the twins.

What a twin would refuse, or would handle by a slower route, raises the flag `UNFIT` here.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from ..._common.polish import newton_schulz
from ..._common.series import (
    CAYLEY_LIMIT,
    LIMIT,
    SKEW_TOLERANCE,
    approximations,
    defect_tolerance,
    logarithm_plan,
)
from ..native import closed_form
from ..native.flags import HALVED, UNFIT
from ..native.language import Value
from . import functions  # noqa: F401  It fills the table.
from .graph import FUNCTIONS, Function, Symbols, stack
from .linalg import (
    determinant,
    diagonal,
    gram_schmidt,
    identity,
    solve,
    solve_triangular,
    squared_norm,
)
from .operations import ZERO

# "tasp" is known only as far as it equals "split".
_SERIES_OF = {"split": "split", "tasp": "split", "exp": "exp"}

# With at least this many, a series on the columns costs less than the whole rotation.
_DIMENSIONS_PER_COLUMN = 4

# Of the polynomials among which such a series chooses. One for a smaller radius would be right in
# value, but lose digits in its derivative.
_MOST_POLYNOMIALS = 3
_LEAST_RADIUS = 0.1

_NO_ROTATION = "`log` meets a matrix that is not a rotation."
_ROUNDED = "`log` meets a matrix that is no exact rotation. Store `exp(log(R))` for a rounded `R`."
_HALF_TURN = "`log` comes near a half turn, where for n > 3 it needs eigenvectors."


@functools.lru_cache(maxsize=8)  # the factors of one argument share their code
def _factors(kind: str, x: Value) -> closed_form.Factors:
    return closed_form.Factors(*closed_form.factors(kind, x))


def _define_factor(kind: str, name: str) -> None:
    """A factor of the closed form, such as "exp_alpha", and its slope as functions of a graph."""
    slope = f"{name}_slope"
    FUNCTIONS[f"{kind}_{slope}"] = Function(lambda x: getattr(_factors(kind, x), slope), None)
    FUNCTIONS[f"{kind}_{name}"] = Function(
        lambda x: getattr(_factors(kind, x), name), lambda g, result, x: [g * x(f"{kind}_{slope}")]
    )


for _kind in "split", "exp", "cayley":
    _define_factor(_kind, "alpha")
    _define_factor(_kind, "beta")


def _places(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of the +1 in each basis matrix."""
    places = closed_form.POSITIONS[min(n, 3)] + [(i, j) for i in range(3, n) for j in range(i)]
    rows, columns = np.array(places).T
    return rows, columns


def hat(v: Symbols) -> Symbols:
    """From `(..., dim)` coordinates to `(..., n, n)` skew matrices."""
    n = int(1 + (1 + 8 * v.shape[-1]) ** 0.5) // 2
    rows, columns = _places(n)
    Z = v.graph.zeros(*v.shape[:-1], n, n)
    Z.ids[..., rows, columns] = v.ids
    Z.ids[..., columns, rows] = (-v).ids
    return Z


def vee(Z: Symbols) -> Symbols:
    """The `(..., dim)` coordinates of the skew part of `(..., n, n)` matrices."""
    rows, columns = _places(Z.shape[-1])
    return (Z[..., rows, columns] - Z[..., columns, rows]) * 0.5


def _polynomial(coefficients: Sequence[float], powers: Sequence[Symbols]) -> Symbols:
    """`c_1 S + c_2 S^2 + ...` by Horner's rule in the last of the `powers`, `S, S^2, ...`."""
    total = powers[0].graph.zeros()
    for coefficient, power in zip(coefficients, powers, strict=False):
        total = total + coefficient * power
    higher = coefficients[len(powers) :]
    if higher:
        total = total + powers[-1] @ _polynomial(higher, powers)
    return total


def _closed_form(z: Symbols, kind: str) -> Symbols:
    """`retraction(hat(z)) - I` for n = 2 and 3."""
    Z = hat(z)
    x = (z * z).sum()[..., None, None]
    if kind == "split":
        z.graph.flag(HALVED, x > LIMIT["split"] ** 2)
    if kind == "tasp":
        z.graph.flag(UNFIT, x > LIMIT["split"] ** 2)
    series = _SERIES_OF.get(kind, kind)
    return x(f"{series}_alpha") * Z + x(f"{series}_beta") * (Z @ Z)


def _cayley(Z: Symbols, right: Symbols) -> Symbols:
    """`(I - Z/2)^-1 right`."""
    Z.graph.flag(UNFIT, ~(squared_norm(Z) < CAYLEY_LIMIT**2))
    return solve(identity(Z) - Z * 0.5, right, pivot=False)


def _powers(Z: Symbols) -> list[Symbols]:
    """`S`, `S^2` and `S^3` for `S = Z^2`."""
    S = Z @ Z
    return [S, S @ S, S @ S @ S]


def _is_beyond_series(powers: Sequence[Symbols], kind: str) -> Symbols:
    """Whether the bound `|Z|_2^12 <= |S^3|_F^2 / 2` passes the limit of the series."""
    return ~(squared_norm(powers[2]) <= 2 * LIMIT[_SERIES_OF[kind]] ** 12)


def _offset(z: Symbols, kind: str, eps: float) -> Symbols:
    """`retraction(hat(z)) - I`."""
    Z = hat(z)
    if Z.shape[-1] <= 3:
        return _closed_form(z, kind)
    if kind == "cayley":
        return _cayley(Z, Z)
    powers = _powers(Z)
    z.graph.flag(UNFIT, _is_beyond_series(powers, kind))
    _, even, odd = approximations(_SERIES_OF[kind], eps, len(powers))[-1]
    offset = Z + _polynomial(even, powers)
    if odd:
        offset = offset + Z @ _polynomial(odd, powers)
    return offset


def _offset_times(z: Symbols, X: Symbols, kind: str, eps: float) -> Symbols:
    """`_offset(z) @ X` for a few columns `X`, by products with the columns alone.

    Only the check on a large `z` multiplies whole matrices, and the backward pass skips that.
    """
    Z = hat(z)
    terms = [Z @ X]
    if kind == "cayley":
        return _cayley(Z, terms[0])
    square = (z * z).sum()  # |z| is a cruder bound on |Z|_2
    is_long = ~(square <= LIMIT[_SERIES_OF[kind]] ** 2)
    z.graph.flag(UNFIT, _is_beyond_series(_powers(Z), kind), implies=is_long)

    # Each sample takes the shortest polynomial that reaches its `z`.
    choices = _polynomials_in_z(_SERIES_OF[kind], eps)
    coefficients: list[Symbols] = []
    is_beyond = z.graph.symbols(1)  # the reach of the polynomial before
    for radius, polynomial in choices:
        needed = is_beyond.sum(None).where(Z.shape[-1], 0)
        while len(terms) < len(polynomial):
            terms.append(Z.times(terms[-1], needed))
        pairs = itertools.zip_longest(polynomial, coefficients, fillvalue=0.0)
        coefficients = [is_beyond.where(own, earlier) for own, earlier in pairs]
        is_beyond = ~(square <= radius**2)

    total = z.graph.zeros()
    for coefficient, term in reversed(list(zip(coefficients, terms, strict=True))):
        if (coefficient.ids != ZERO).any():
            total = total + coefficient[..., None, None] * term
    return total


def _polynomials_in_z(kind: str, eps: float) -> list[tuple[float, list[float]]]:
    """A few radii, each with the coefficients of `Z, Z^2, ...` that are exact within it."""
    usable = [x for x in approximations(kind, eps, 1) if x.radius >= _LEAST_RADIUS]
    spacing = math.ceil(len(usable) / _MOST_POLYNOMIALS)
    polynomials = []
    for radius, even, odd in usable[(len(usable) - 1) % spacing :: spacing]:
        coefficients = [1.0]
        for pair in itertools.zip_longest(even, odd, fillvalue=0.0):
            coefficients += pair
        if not odd:
            coefficients.pop()
        polynomials.append((radius, coefficients))
    return polynomials


def turn(R: Symbols, z: Symbols, kind: str, world: bool, eps: float) -> Symbols:
    """`R` turned by the retraction of the coordinates `z`, in the world's frame or the body's."""
    n, columns = R.shape[-2:]
    if not world:
        return R + R @ _offset(z, kind, eps)
    if n > 3 and _DIMENSIONS_PER_COLUMN * columns <= n:
        return R + _offset_times(z, R, kind, eps)
    return R + _offset(z, kind, eps) @ R


def retract(Z: Symbols, kind: str, eps: float) -> Symbols:
    """The rotation of a matrix `Z`, which must be skew."""
    size = squared_norm(Z)("sqrt")
    error = squared_norm(Z + Z.mT)("sqrt")
    Z.graph.flag(UNFIT, error > SKEW_TOLERANCE * (1 + size))
    return _offset(vee(Z), kind, eps) + identity(Z)


def polish(R: Symbols) -> Symbols:
    """One Newton-Schulz step towards the nearest matrix with orthonormal columns."""
    return newton_schulz(R, identity(R))


def is_orthogonal(R: Symbols, tolerance: float) -> Symbols:
    return squared_norm(R.mT @ R - identity(R)) <= tolerance**2


def check_rotation(R: Symbols, tolerance: float) -> None:
    R.graph.doubt(_NO_ROTATION, ~(is_orthogonal(R, tolerance) & (determinant(R) > 0)))


def _quaternion(R: Symbols) -> Symbols:
    """The `(..., 4)` unit quaternions of `(..., 3, 3)` rotations, with `w >= 0` first."""
    trace = diagonal(R).sum()
    axis = vee(R) * 2
    lower = R + R.mT + (1 - trace)[..., None, None] * identity(R)
    columns = [stack([1 + trace, *axis.entries()])]
    columns += [stack([axis[..., i], *lower[..., i].entries()]) for i in range(3)]
    K = stack(columns)

    # Every column of K = 4 q q^T is a multiple of q. The longest is free of cancellation.
    q = columns[0]
    longest = K[..., 0, 0]
    for i in range(1, 4):
        is_longer = K[..., i, i] > longest
        q = is_longer[..., None].where(columns[i], q)
        longest = is_longer.where(K[..., i, i], longest)
    # Two power steps, after which the choice of column does not show in the derivatives.
    q = (K @ (K @ q[..., None]))[..., 0]
    length = (q * q).sum()("sqrt")
    return q * (1 / (q[..., 0] < 0).where(-length, length))[..., None]


def log(R: Symbols) -> Symbols:
    """For n = 2 and 3."""
    check_rotation(R, defect_tolerance(R.shape[-1]))
    if R.shape[-1] == 2:
        sine = R[..., 1, 0] - R[..., 0, 1]
        cosine = R[..., 0, 0] + R[..., 1, 1]
        return hat(sine("atan2", cosine)[..., None])

    q = _quaternion(R)
    v = q[..., 1:]
    square = (v * v).sum()
    is_small = square < 1e-4
    sine = is_small.where(1, square)("sqrt")
    series = 2 + square * (1 / 3 + square * (3 / 20 + square * (5 / 56)))  # 2 asin(|v|) / |v|
    stretch = is_small.where(series, 2 * sine("atan2", q[..., 0]) / sine)
    return hat(stretch[..., None] * v)


def log_by_products(R: Symbols, eps: float) -> Symbols:
    """For any n, from the polar factor of `I + R`, which is the square root of `R`.

    It does not converge near a half turn or for a reflection, and that is flagged.
    """
    if R.shape[-1] == 4:  # such small products are unrolled, and these many would compile slowly
        padded = R.graph.symbols(np.broadcast_to(np.eye(5), (*R.shape[:-2], 5, 5)))
        padded.ids[..., :4, :4] = R.ids
        return log_by_products(padded, eps)[..., :4, :4]

    plan = logarithm_plan(eps, R.is_active())
    R.graph.doubt(_ROUNDED, ~(squared_norm(R.mT @ R - identity(R)) <= eps ** (2 / 3)))
    R = polish(polish(R))  # the nearest rotation; in the derivative, the cube of the defect is left

    Q = (identity(R) + R) * 0.5
    for scale in plan.scales:
        Q = Q @ (identity(Q) * (1.5 * scale) - (Q.mT @ Q) * (0.5 * scale**3))
    Q = polish(Q)
    error = squared_norm(Q.mT @ Q - identity(Q))
    # Newton's method for `Q^2 = R` restores the digits that `I + R` has lost. Where gradients are
    # taken, the plan stays so far from half turns that one step will do.
    for _ in range(1 if R.is_active() else 3):
        correction = (Q.mT @ R - Q) * 0.5
        Q = polish(Q + correction)
    R.graph.doubt(_HALF_TURN, ~(error + squared_norm(correction) < eps))

    powers = [(Q + Q.mT) * 0.25 - identity(Q) * 0.5]
    while len(powers) < plan.highest_power:
        powers.append(powers[-1] @ powers[0])
    sines = Q - Q.mT
    return hat(vee(sines + sines @ _polynomial(plan.series, powers)))


def least_norm(b: Symbols, gap: Symbols, slack: Symbols, share: float) -> Symbols:
    """The least `u` with `b u = gap`, where `b` is clearly of full rank.

    If `b` is tall, `b u` may miss `gap` by `slack` and a `share` of its length.
    """
    if b.shape[-2] <= b.shape[-1]:
        Q, R = gram_schmidt(b.mT)
        return (Q @ solve_triangular(R.mT, gap[..., None], upper=False))[..., 0]
    Q, R = gram_schmidt(b)
    u = solve_triangular(R, Q.mT @ gap[..., None], upper=True)[..., 0]
    rest = gap - (b @ u[..., None])[..., 0]
    b.graph.flag(UNFIT, (rest * rest).sum()("sqrt") > slack + share * (gap * gap).sum()("sqrt"))
    return u

"""The geometry on a graph's symbols, which take any leading axes. `_geometry` holds the twins.

What a twin would refuse, or would handle by a slower route, raises the flag `UNFIT` here.
"""

import functools

import numpy as np

from ..._common.series import CAYLEY_LIMIT, LIMIT, SKEW_TOLERANCE, approximations, defect_tolerance
from ..native import closed_form
from ..native.flags import HALVED, UNFIT
from ..native.language import Value
from . import functions  # noqa: F401  It fills the table.
from .graph import FUNCTIONS, Function, Symbols, stack


@functools.lru_cache(maxsize=8)
def _factors(kind: str, x: Value) -> list[Value]:
    return closed_form.factors(kind, x)


def _define_factor(kind: str, index: int) -> None:
    """`alpha` and `beta` of the closed form, then their derivatives, as functions of a graph."""

    def pull(g: Symbols, _: Symbols, x: Symbols) -> list[Symbols]:
        return [g * x(f"{kind} {index + 2}")]

    emit = lambda x: _factors(kind, x)[index]  # noqa: E731
    FUNCTIONS[f"{kind} {index}"] = Function(emit, pull if index < 2 else None)


for _kind in "split", "exp", "cayley":
    for _index in range(4):
        _define_factor(_kind, _index)


def _places(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The row and the column of the +1 in each basis matrix."""
    places = closed_form.POSITIONS[min(n, 3)] + [(i, j) for i in range(3, n) for j in range(i)]
    rows, columns = np.array(places).T
    return rows, columns


def hat(v: Symbols) -> Symbols:
    n = int(1 + (1 + 8 * v.shape[-1]) ** 0.5) // 2
    (rows, columns), ids = _places(n), np.zeros((*v.shape[:-1], n, n), np.int64)
    ids[..., rows, columns], ids[..., columns, rows] = v.ids, (-v).ids
    return Symbols(v.graph, ids)


def vee(Z: Symbols) -> Symbols:
    rows, columns = _places(Z.shape[-1])
    return (Z[..., rows, columns] - Z[..., columns, rows]) * 0.5


def squared_norm(A: Symbols) -> Symbols:
    return (A * A).reshape(*A.shape[:-2], -1).sum()


def _identity(A: Symbols) -> Symbols:
    return A.graph.symbols(np.eye(A.shape[-1]))


def _offset(z: Symbols, kind: str, eps: float) -> Symbols:
    """`retraction(hat(z)) - I`. "tasp" is known only as far as it equals "split"."""
    Z, graph = hat(z), z.graph
    beyond, kind = HALVED if kind == "split" else UNFIT, "split" if kind == "tasp" else kind
    if Z.shape[-1] <= 3:
        x = (z * z).sum()[..., None, None]
        if kind == "split":
            graph.flag(beyond, x > LIMIT[kind] ** 2)
        return x(f"{kind} 0") * Z + x(f"{kind} 1") * (Z @ Z)
    if kind == "cayley":
        graph.flag(UNFIT, 1 - (squared_norm(Z) < CAYLEY_LIMIT**2))
        return solve(_identity(Z) - Z * 0.5, Z, pivot=False)
    powers = [Z @ Z]
    powers += [powers[0] @ powers[0]]
    powers += [powers[1] @ powers[0]]
    graph.flag(UNFIT, 1 - (squared_norm(powers[2]) <= 2 * LIMIT[kind] ** 12))

    def polynomial(coefficients: tuple[float, ...]) -> Symbols:
        low = sum((c * power for c, power in zip(coefficients, powers, strict=False)), Z * 0)
        return low + powers[2] @ polynomial(coefficients[3:]) if coefficients[3:] else low

    _, even, odd = approximations(kind, eps, 3)[-1]
    return Z + polynomial(even) + Z @ polynomial(odd)


def turn(R: Symbols, z: Symbols, kind: str, world: bool, eps: float) -> Symbols:
    D = _offset(z, kind, eps)
    return R + (D @ R if world else R @ D)


def retract(Z: Symbols, kind: str, eps: float) -> Symbols:
    size, error = (squared_norm(A)("sqrt") for A in (Z, Z + Z.mT))
    Z.graph.flag(UNFIT, error > SKEW_TOLERANCE * (1 + size))
    return _offset(vee(Z), kind, eps) + _identity(Z)


def polish(R: Symbols) -> Symbols:
    return R + R @ ((R.graph.symbols(np.eye(R.shape[-1])) - R.mT @ R) * 0.5)


def solve(A: Symbols, B: Symbols, pivot: bool = True) -> Symbols:
    """`A^-1 B` by Gauss-Jordan elimination."""
    n, lead = A.shape[-1], np.broadcast_shapes(A.shape[:-2], B.shape[:-2])
    sides = [np.broadcast_to(x.ids, (*lead, *x.shape[-2:])) for x in (A, B)]
    rows = Symbols(A.graph, np.concatenate(sides, -1)).mT.entries()
    for k in range(n):  # each round drops the column that it has cleared
        for i in range(k + 1, n if pivot else 0):
            swap = rows[i][..., :1]("abs") > rows[k][..., :1]("abs")
            rows[k], rows[i] = swap.where(rows[i], rows[k]), swap.where(rows[k], rows[i])
        A.graph.flag(UNFIT, rows[k][..., 0].equals(0))
        scaled = rows[k][..., 1:] * (1 / rows[k][..., :1])
        M = stack(rows).mT
        rows = (M[..., 1:] - M[..., :1] * scaled[..., None, :]).mT.entries()
        rows[k] = scaled
    return stack(rows).mT


def cross(x: Symbols, y: Symbols) -> Symbols:
    following, last = [1, 2, 0], [2, 0, 1]
    return x[..., following] * y[..., last] - x[..., last] * y[..., following]


def determinant(A: Symbols) -> Symbols:
    """For n = 2 and 3."""
    if A.shape[-1] == 2:
        return A[..., 0, 0] * A[..., 1, 1] - A[..., 0, 1] * A[..., 1, 0]
    return (cross(A[..., 0, :], A[..., 1, :]) * A[..., 2, :]).sum()


def check_rotation(R: Symbols, tolerance: float) -> None:
    near = squared_norm(R.mT @ R - _identity(R)) <= tolerance**2
    R.graph.flag(UNFIT, 1 - near * (determinant(R) > 0))


def log(R: Symbols) -> Symbols:
    """For n = 2 and 3."""
    check_rotation(R, defect_tolerance(R.shape[-1]))
    if R.shape[-1] == 2:
        sine, cosine = R[..., 1, 0] - R[..., 0, 1], R[..., 0, 0] + R[..., 1, 1]
        return hat(sine("atan2", cosine)[..., None])

    trace = R[..., 0, 0] + R[..., 1, 1] + R[..., 2, 2]
    axis, lower = vee(R) * 2, R + R.mT + (1 - trace)[..., None, None] * _identity(R)
    columns = [stack([1 + trace, *axis.entries()])]
    columns += [stack([axis[..., i], *lower[..., i].entries()]) for i in range(3)]
    K, q, longest = stack(columns), columns[0], 1 + trace
    for i in range(1, 4):
        longer = K[..., i, i] > longest
        q, longest = longer[..., None].where(columns[i], q), longer.where(K[..., i, i], longest)
    q = (K @ (K @ q[..., None]))[..., 0]
    length = (q * q).sum()("sqrt")
    q = q * (1 / (q[..., 0] < 0).where(-length, length))[..., None]
    square = (q[..., 1:] * q[..., 1:]).sum()
    sine = (small := square < 1e-4).where(1, square)("sqrt")
    series = 2 + square * (1 / 3 + square * (3 / 20 + square * (5 / 56)))
    return hat(small.where(series, 2 * sine("atan2", q[..., 0]) / sine)[..., None] * q[..., 1:])


def least_norm(b: Symbols, gap: Symbols, slack: Symbols, share: float) -> Symbols:
    """The least `u` with `b u = gap`, by Gram-Schmidt, where `b` is clearly of full rank."""
    wide = b.shape[-2] <= b.shape[-1]
    vectors, units = (b.mT if wide else b).entries(), list[Symbols]()
    triangle: dict[tuple[int, int], Symbols] = {}
    for j, vector in enumerate(vectors):
        length = (vector * vector).sum()
        for i, unit in enumerate(units):
            triangle[i, j] = (unit * vector).sum()
            vector = vector - triangle[i, j][..., None] * unit
        b.graph.flag(UNFIT, 1 - ((left := (vector * vector).sum()) > 1e-4 * length))
        triangle[j, j] = 1 / left("sqrt")
        units.append(vector * triangle[j, j][..., None])
    found: dict[int, Symbols] = {}
    for j in range(len(units)) if wide else reversed(range(len(units))):
        known = sum((triangle[min(i, j), max(i, j)] * x for i, x in found.items()), slack * 0)
        found[j] = ((gap[..., j] if wide else (units[j] * gap).sum()) - known) * triangle[j, j]
    u = stack([found[j] for j in range(len(units))])
    if wide:
        return (stack(units) @ u[..., None])[..., 0]
    rest = gap - (b @ u[..., None])[..., 0]
    b.graph.flag(UNFIT, (rest * rest).sum()("sqrt") > slack + share * (gap * gap).sum()("sqrt"))
    return u

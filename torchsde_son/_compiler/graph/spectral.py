"""Singular values and eigenvalues of small matrices on a graph's symbols, by Jacobi's rotations.

The sign of each vector is arbitrary, and LAPACK would choose others. So the vectors are marked by
the function "either_sign", and `depends_on_signs` proves that the choice shows in no result.
"""

import itertools

import numpy as np

from .graph import Graph, Symbols, concatenate, stack
from .linalg import diagonal, identity, squared_norm, swapped
from .operations import ZERO, Operation

_ROUNDINGS = 64  # values that differ by fewer than so many count as equal
_TIED = "singular values or eigenvalues are equal, which leaves their vectors open."
_SIGN_MULTIPLIES = {"mul", "div"}
_SIGN_PASSES = {"add", "sub", "neg", "stop", "graft", "where", "sin", "tanh"}
_SIGN_CANCELS = {"abs", "cos", "eq"}


def svd(A: Symbols, eps: float, with_vectors: bool) -> tuple[Symbols, Symbols, Symbols]:
    """`U`, `S` and `V` with `A = U diag(S) V^T`, for tall matrices. `S` descends.

    The vectors are not unique where singular values are equal or zero, and that is flagged.
    """
    columns, V = _orthogonalise_columns(A.detach(), eps)
    S = (columns.mT * columns.mT).sum()("sqrt")
    right = S[..., None, :]
    left = S[..., :, None]
    U = columns / right
    if with_vectors:
        _flag_ties(concatenate([S, A.graph.zeros(1)]), S[..., :1] * eps)

    # The derivatives are those of first-order perturbation, and do not pass through the rotations.
    turned = A @ V
    P = U.mT @ turned
    rates = _inverse_gaps(S * S)
    of_U = U @ (rates * (P * right + left * P.mT))
    if A.shape[-2] > A.shape[-1]:
        of_U = of_U + (turned - U @ P) / right
    of_V = V @ (rates * (left * P + P.mT * right))
    return (
        U.with_gradient_of(of_U)("either_sign", right),
        S.with_gradient_of(diagonal(P)),
        V.with_gradient_of(of_V)("either_sign", right),
    )


def eigh(A: Symbols, eps: float, with_vectors: bool) -> tuple[Symbols, Symbols]:
    """The ascending eigenvalues of symmetric matrices, and the eigenvectors as columns.

    The vectors are not unique where eigenvalues are equal, and that is flagged.
    """
    # Those of a positive definite matrix are its singular vectors.
    size = squared_norm(A.detach())("sqrt")[..., None]
    _, V = _orthogonalise_columns(identity(A) * (2 * size[..., None]) - A.detach(), eps)
    P = V.mT @ A @ V
    values = diagonal(P)
    fixed = values.detach()
    if with_vectors:
        _flag_ties(-fixed, size * eps)
    V = V.with_gradient_of(V @ (_inverse_gaps(fixed) * P))
    return values, V("either_sign", fixed[..., None, :])


def _orthogonalise_columns(A: Symbols, eps: float) -> tuple[Symbols, Symbols]:
    """`A V` with orthogonal columns, the longest first, and the orthogonal `V`."""
    m, n = A.shape[-2:]
    columns = concatenate([A.mT, identity(A)]).mT.entries()  # each of `A V` above that of `V`
    pairs = list(itertools.combinations(range(n), 2))

    def dot(i: int, j: int) -> Symbols:
        return (columns[i][..., :m] * columns[j][..., :m]).sum()[..., None]

    sweeps = 2 if n == 2 else n + (2 if eps > 1e-10 else 3)
    for i, j in pairs * sweeps:
        gap = dot(j, j) - dot(i, i)
        overlap = 2 * dot(i, j)
        divisor = gap + (gap * gap + overlap * overlap)("sqrt")("copysign", gap)
        tangent = divisor.where(overlap / divisor, 0)
        cosine = 1 / (1 + tangent * tangent)("sqrt")
        first = cosine * (columns[i] - tangent * columns[j])
        columns[j] = cosine * (columns[j] + tangent * columns[i])
        columns[i] = first

    for i, j in pairs:
        bound = (_ROUNDINGS * eps) * (dot(i, i) * dot(j, j))("sqrt")
        A.graph.doubt(
            "`svd` or `eigh` meets a matrix that is singular or not finite.",
            ~((dot(i, j)("abs") <= bound) & bound.isfinite()),
        )
    for i, j in pairs:
        columns[i], columns[j] = swapped(dot(j, j) > dot(i, i), columns[i], columns[j])
    both = stack(columns)
    return both[..., :m, :], both[..., m:, :]


def _flag_ties(descending: Symbols, rounding: Symbols) -> None:
    gaps = descending[..., :-1] - descending[..., 1:]
    gaps.graph.doubt(_TIED, ~(gaps > _ROUNDINGS * rounding))


def _inverse_gaps(x: Symbols) -> Symbols:
    """`1 / (x_j - x_i)` at `(i, j)`, and zero on the diagonal."""
    return identity(x).where(0, 1 / (x[..., None, :] - x[..., :, None]))


def depends_on_signs(graph: Graph, outputs: np.ndarray) -> bool:
    """Whether the outputs or the flags may change with the sign of any vector that is marked.

    Each number is followed as a product of such signs and of something that is free of them. A sign
    is a random word of bits, so that a product is an exclusive or. Any other number is `mixed`.
    """
    operations = graph.needed(outputs, ["flag"])
    if not any(op.name == "either_sign" for op in operations):
        return False
    words = np.random.default_rng(0).integers(1, 2**63, graph.count)
    signs = np.zeros(graph.count, np.int64)
    mixed = np.zeros(graph.count, bool)
    results = [outputs]
    for op in operations:
        if op.name == "flag":
            results.append(op.operands[0])
        elif op.name == "either_sign":
            signs[op.ids()] = words[op.operands[1]]
            mixed[op.ids()] = mixed[op.operands[0]]
        else:
            signs[op.ids()], mixed[op.ids()] = _follow_signs(op, signs, mixed)
    ids = np.concatenate(results)
    return bool(signs[ids].any() or mixed[ids].any())


def _follow_signs(
    op: Operation, signs: np.ndarray, mixed: np.ndarray
) -> tuple[np.ndarray | int, np.ndarray | bool]:
    """The signs of an operation's results, and whether each is mixed."""
    if op.name in ("gather", "scatter", "running_add", "running_max"):
        return 0, any(signs[ids].any() or mixed[ids].any() for ids in op.operands)
    if op.name == "product":
        A = op.operands[0].transpose(2, 0, 1)[..., None]  # `(K, G, M, 1)`
        B = op.operands[1].transpose(1, 0, 2)[:, :, None]
        common, differ = _common_sign(signs[A] ^ signs[B], (A != ZERO) & (B != ZERO))
        return common.ravel(), (differ | (mixed[A] | mixed[B]).any(0)).ravel()

    operands = np.array(op.operands)
    inherited = mixed[operands].any(0)
    if op.name in _SIGN_MULTIPLIES:
        return signs[operands[0]] ^ signs[operands[1]], inherited
    if op.name not in _SIGN_PASSES | _SIGN_CANCELS:
        return 0, inherited | signs[operands].any(0)
    if op.name == "where":  # whether the condition is zero does not depend on its sign
        operands = operands[1:]
    common, differ = _common_sign(signs[operands], operands != ZERO)
    return (0 if op.name in _SIGN_CANCELS else common), inherited | differ


def _common_sign(signs: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the first axis, the sign of the terms that count, and whether they differ in it."""
    common = np.where(counts, signs, 0).max(0)
    return common, (counts & (signs != common)).any(0)

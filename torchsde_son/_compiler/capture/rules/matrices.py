"""Matrix products, distances, and the linear algebra of small matrices."""

import functools
import math

import numpy as np
import torch

from ...graph import linalg, spectral
from ...graph.graph import Symbols
from ..samples import Codes, Formula, owners, rows
from ..tape import Refusal, TooHeavy
from .elementwise import power, sign
from .reductions import norm
from .table import Call, rule

_LARGEST = 16  # rows of a matrix that is factorised, beyond which LAPACK is faster
_LARGEST_SPECTRUM = 4  # Jacobi's rotations are unrolled, and more take too long to compile


# Products


@rule("mm", "bmm")
def matmul(call: Call, A: Codes, B: Codes) -> Codes:
    """The samples may lie along the leading axes, the rows of `A` or the columns of `B`."""
    if _has_samples_in_rows(A):
        return _row_by_row(call, A, B)
    if _has_samples_in_rows(B.mT):
        return _row_by_row(call, B.mT, A.mT).mT
    return call.apply(Symbols.__matmul__, rows(A, 2), rows(B, 2))[0]


def _has_samples_in_rows(A: Codes) -> bool:
    return A.numel() > 0 and bool(owners(A).amax(-1).diff(dim=-1).any())


def _row_by_row(call: Call, A: Codes, B: Codes) -> Codes:
    return call.apply(lambda x, B: (x[:, None] @ B)[:, 0], rows(A, 1), rows(B.unsqueeze(-3), 2))[0]


@rule("mv")
def _mv(call: Call, A: Codes, x: Codes) -> Codes:
    return matmul(call, A, x[:, None])[:, 0]


@rule("dot", "vdot")
def _dot(call: Call, x: Codes, y: Codes) -> Codes:
    return _mv(call, x[None], y)[0]


@rule("addmm", "baddbmm", "addmv")
def _addmm(call: Call, C: Codes, A: Codes, B: Codes, beta: float = 1, alpha: float = 1) -> Codes:
    product = _mv(call, A, B) if B.ndim == 1 else matmul(call, A, B)
    if beta == 0:  # torch does not read `C` then, so a NaN in it is harmless
        C = call.constant(0)
    return call.each(lambda product, C: product * alpha + C * beta, product, C)


@rule("_trilinear")
def _trilinear(
    call: Call,
    x: Codes,
    y: Codes,
    z: Codes,
    x_lacks: list[int],
    y_lacks: list[int],
    z_lacks: list[int],
    summed: list[int],
    unroll_dim: int = 1,
) -> list[Codes]:
    """What `Bilinear` runs: a sum of products of three factors, each of which lacks some axes."""
    factors = []
    for factor, lacks in (x, x_lacks), (y, y_lacks), (z, z_lacks):
        for axis in sorted(lacks):
            factor = factor.unsqueeze(axis)
        factors.append(rows(factor.movedim(summed, list(range(-len(summed), 0))), len(summed)))

    def formula(x: Symbols, y: Symbols, z: Symbols) -> Symbols:
        products = x * y * z
        return products.reshape(products.shape[0], -1).sum()

    return call.apply(formula, *factors)


@rule("trace")
def _trace(call: Call, A: Codes) -> list[Codes]:
    return call.apply(Symbols.sum, rows(A.diagonal(), 1))


@rule("linalg_cross")
def _cross(call: Call, x: Codes, y: Codes, dim: int = -1) -> list[Codes]:
    return call.along(dim, linalg.cross, x, y)


# Distances


@rule("_cdist_forward", "_euclidean_dist")
def _cdist(call: Call, x: Codes, y: Codes, p: float = 2, mode: int | None = None) -> list[Codes]:
    """From the differences, also where torch would expand the squares and lose digits."""
    pairs = rows(x.unsqueeze(-2), 1), rows(y.unsqueeze(-3), 1)
    return call.apply(lambda x, y: _distance(x - y, p), *pairs)


@rule("_pdist_forward")
def _pdist(call: Call, x: Codes, p: float = 2) -> list[Codes]:
    first, second = torch.triu_indices(len(x), len(x), offset=1)
    return call.apply(lambda x, y: _distance(x - y, p), rows(x[first], 1), rows(x[second], 1))


def _distance(gap: Symbols, p: float) -> Symbols:
    if p in (0, math.inf):  # for which torch treats a NaN unlike in `norm`
        gap.graph.doubt("`cdist` meets a NaN.", gap.isnan())
    result = norm(gap, p)
    if p != math.inf:
        return result
    # Unlike in `norm`, each of several largest entries gets the whole gradient.
    size = gap("abs")
    return result.with_gradient_of(size.equals(result[..., None]).where(size, 0).sum())


@rule("_cdist_backward")
def _cdist_backward(
    call: Call, gradient: Codes, x: Codes, y: Codes, p: float, distances: Codes
) -> list[Codes]:
    def formula(gradient: Symbols, x: Symbols, y: Symbols, distances: Symbols) -> Symbols:
        gaps = x[..., None] - y.mT
        distances = distances[..., None, :]
        if p == 0:
            return x.graph.zeros(*gaps.shape[:-1])
        if p == math.inf:
            slopes = gaps("abs").equals(distances)
        else:
            slopes = power(gaps("abs") / distances, p - 1)
        return (gradient[..., None, :] * gaps.where(sign(gaps) * slopes, 0)).sum()

    operands = rows(gradient, 1), rows(x, 1), rows(y.unsqueeze(-3), 2), rows(distances, 1)
    return call.apply(formula, *operands)


# Factorisations


def _small(call: Call, formula: Formula, *matrices: Codes) -> list[Codes]:
    if not matrices[0].numel():
        raise Refusal("it factorises a matrix without entries. Leave that call out.")
    if min(matrices[0].shape[-2:]) > _LARGEST:
        raise TooHeavy(f"it factorises a matrix of more than {_LARGEST} rows.")
    return call.apply(formula, *(rows(x, 2) for x in matrices))


def _factors(call: Call) -> list[Codes]:
    """In place of the LU factors and the pivots. Every operator that reads those is refused."""
    return [call.constant(math.nan), call.constant(0)]


def _success(call: Call) -> Codes:
    """LAPACK's status. The formulas flag every matrix for which it would be another."""
    return call.constant(0)


@rule("_linalg_solve_ex")
def _solve(
    call: Call, A: Codes, B: Codes, left: bool = True, check_errors: bool = False
) -> list[Codes]:
    if B.ndim == 1 or (B.ndim == A.ndim - 1 and B.shape == A.shape[:-1]):
        B = B.unsqueeze(-1)
    solve = functools.partial(linalg.solve, eps=call.eps)
    X = _by_columns(call, solve, A, B) if left else _by_columns(call, solve, A.mT, B.mT).mT
    return [X, *_factors(call), _success(call)]


def _by_columns(call: Call, solve: Formula, A: Codes, B: Codes) -> Codes:
    """`solve(A, B)`, where the samples may also lie along the columns of `B`."""
    if _has_samples_in_rows(B.mT):
        return _small(call, solve, A.unsqueeze(-3), B.mT.unsqueeze(-1))[0].squeeze(-1).mT
    return _small(call, solve, A, B)[0]


@rule("linalg_inv_ex")
def _inverse(call: Call, A: Codes, check_errors: bool = False) -> list[Codes]:
    inverse = _small(call, lambda A: linalg.solve(A, linalg.identity(A), eps=call.eps), A)
    return [*inverse, _success(call)]


@rule("_linalg_det")
def _determinant(call: Call, A: Codes) -> list[Codes]:
    return [*_small(call, lambda A: linalg.determinant(A, call.eps), A), *_factors(call)]


@rule("_linalg_slogdet")
def _log_determinant(call: Call, A: Codes) -> list[Codes]:
    return [*_small(call, lambda A: linalg.log_determinant(A, call.eps), A), *_factors(call)]


@rule("linalg_qr")
def _qr(call: Call, A: Codes, mode: str = "reduced") -> list[Codes]:
    Q, R = _small(call, linalg.qr, A)
    if mode == "complete":
        return [Q, R]
    rank = min(A.shape[-2:])
    return [Q[..., :rank], R[..., :rank, :]]


@rule("linalg_pinv")
def _pseudoinverse(
    call: Call,
    A: Codes,
    atol: Codes | None = None,
    rtol: Codes | None = None,
    hermitian: bool = False,
) -> list[Codes]:
    if hermitian:
        raise Refusal("it calls `pinv` with `hermitian=True`. Leave that argument out.")

    def formula(A: Symbols, atol: Symbols, rtol: Symbols) -> Symbols:
        # torch drops the singular values below its tolerances. These norms bound the extreme ones.
        inverse = linalg.pseudoinverse(A)
        cut = atol[..., 0, 0]("max", rtol[..., 0, 0] * linalg.squared_norm(A)("sqrt"))
        call.graph.doubt(
            "the tolerance of `pinv` may drop a singular value.",
            cut * linalg.squared_norm(inverse)("sqrt") >= 1,
        )
        return inverse

    tolerances = (call.constant(0) if x is None else x for x in (atol, rtol))
    return _small(call, formula, A, *(x[..., None, None] for x in tolerances))


def _refuse_large_spectrum(A: Codes) -> None:
    if min(A.shape[-2:]) > _LARGEST_SPECTRUM:
        raise Refusal(
            f"the kernels know `svd` and `eigh` only up to {_LARGEST_SPECTRUM} columns. Use `qr`, "
            "`cholesky` or `matrix_exp`, where one of them serves."
        )


@rule("_linalg_svd")
def _svd(
    call: Call, A: Codes, full: bool = False, with_vectors: bool = True, driver: str | None = None
) -> list[Codes]:
    _refuse_large_spectrum(A)
    rank = min(A.shape[-2:])
    if full and with_vectors and rank < max(A.shape[-2:]):
        raise Refusal("its `svd` asks for arbitrary further vectors. Pass `full_matrices=False`.")

    def formula(A: Symbols) -> tuple[Symbols, Symbols, Symbols]:
        return spectral.svd(A, call.eps, with_vectors)

    if A.shape[-1] == rank:
        U, S, V = _small(call, formula, A)
    else:
        V, S, U = _small(call, formula, A.mT)
    return [U, S, V.mT]


@rule("_linalg_eigh")
def _eigh(call: Call, A: Codes, triangle: str = "L", with_vectors: bool = True) -> list[Codes]:
    """torch reads one triangle, but makes the gradient symmetric."""
    _refuse_large_spectrum(A)

    def formula(A: Symbols) -> tuple[Symbols, Symbols]:
        mirrored = A.graph.symbols(np.tri(A.shape[-1])).where(A, A.mT)
        return spectral.eigh(mirrored.with_gradient_of((A + A.mT) * 0.5), call.eps, with_vectors)

    return _small(call, formula, A if triangle.upper() == "L" else A.mT)


@rule("linalg_matrix_exp")
def _exponential(call: Call, A: Codes) -> list[Codes]:
    return _small(call, lambda A: linalg.exponential(A, call.eps), A)


@rule("linalg_cholesky_ex")
def _cholesky(call: Call, A: Codes, upper: bool = False, check_errors: bool = False) -> list[Codes]:
    """torch reads one triangle, but makes the gradient symmetric."""

    def formula(A: Symbols) -> Symbols:
        return linalg.cholesky(A.with_gradient_of((A + A.mT) * 0.5))

    if upper:
        return [_small(call, formula, A.mT)[0].mT, _success(call)]
    return [*_small(call, formula, A), _success(call)]


@rule("linalg_solve_triangular")
def _solve_triangular(
    call: Call, A: Codes, B: Codes, upper: bool, left: bool = True, unitriangular: bool = False
) -> Codes:
    if not left:
        return _solve_triangular(call, A.mT, B.mT, not upper, True, unitriangular).mT
    return _by_columns(call, lambda A, B: linalg.solve_triangular(A, B, upper, unitriangular), A, B)


@rule("cholesky_solve")
def _cholesky_solve(call: Call, B: Codes, L: Codes, upper: bool = False) -> Codes:
    """torch reads one triangle of `L`, but gives a gradient to all of it."""

    def solve(L: Symbols, B: Symbols) -> Symbols:
        half = linalg.solve_triangular(L, B, upper=False)
        return linalg.solve_triangular(L.mT, half, upper=True)

    def formula(L: Symbols, B: Symbols) -> Symbols:
        X = solve(L, B).detach()
        return X.with_gradient_of(solve(L.detach(), B - L @ (L.mT @ X)))

    return _by_columns(call, formula, L.mT if upper else L, B)


@rule("cholesky_inverse")
def _cholesky_inverse(call: Call, L: Codes, upper: bool = False) -> Codes:
    identity = torch.eye(L.shape[-1], dtype=torch.int64)  # zero and one are their own codes
    return _cholesky_solve(call, identity, L, upper)

"""How far a matrix is from SO(n), and the way back."""

import math

import torch
from torch import Tensor

from .._modes import full_precision, largest
from .algebra import check_matrices, identity_like, skew
from .implicit import attach_derivatives, is_differentiated
from .retractions import exp


def defect(R: Tensor) -> Tensor:
    """`|R^T R - I|_F` of `(..., n, n)` matrices, as `(...)`."""
    return torch.linalg.matrix_norm(R.mT @ R - identity_like(R))


def determinant(R: Tensor) -> Tensor:
    """The determinants of `(..., n, n)` matrices, without a factorisation for n <= 3."""
    if R.shape[-1] == 2:
        return R[..., 0, 0] * R[..., 1, 1] - R[..., 0, 1] * R[..., 1, 0]
    if R.shape[-1] == 3:
        x, y, z = R.unbind(-2)
        return torch.linalg.vecdot(torch.linalg.cross(x, y), z)
    return torch.linalg.det(R)


def defect_tolerance(n: int) -> float:
    """The largest defect of a rounded rotation. Three decimals leave about `0.0004 n`."""
    return min(0.01 * n, 0.5)


def check_rotations(name: str, R: Tensor) -> None:
    """Refuse reflections, and matrices that no rounding explains. Samples with a NaN pass."""
    R, tolerance = R.detach(), defect_tolerance(R.shape[-1])
    defects, determinants = defect(R), determinant(R)
    if largest(torch.maximum(defects - tolerance, -determinants)) <= 0:
        return
    has_nan = R.isnan().flatten(-2).any(-1)
    worst = largest(defects.nan_to_num(math.inf, math.inf).masked_fill(has_nan, 0))
    if worst > tolerance:
        raise ValueError(
            f"`{name}` must hold rotations, but |R^T R - I| reaches {worst:.3g}, beyond the "
            f"{tolerance:.3g} allowed for rounding. `SpecialOrthogonal().projx` gives the nearest "
            "rotation."
        )
    if largest(-determinants.masked_fill(has_nan, 1)) > 0:
        raise ValueError(
            f"`{name}` must hold rotations, but holds a reflection, with determinant -1. "
            "Negate one column to make the frame right-handed."
        )


def polish(R: Tensor) -> Tensor:
    """One Newton-Schulz step towards the nearest rotation: it squares a small defect."""
    return R - R @ (R.mT @ R - identity_like(R)) / 2


def orthogonalise(R: Tensor) -> Tensor:
    """The nearest rotations to matrices that pass `check_rotations`, by products alone.

    A sample that is already a rotation to rounding error is left exactly as it is.
    """
    rounding = 4 * R.shape[-1] * torch.finfo(R.dtype).eps
    for _ in range(6):  # Enough to square the largest tolerated defect down to rounding.
        defects = defect(R).nan_to_num(0)
        if largest(defects) <= rounding:
            break
        R = torch.where(defects[..., None, None] > rounding, polish(R), R)
    return R


def nearest_rotation(x: Tensor) -> Tensor:
    """The rotations nearest to any `(..., n, n)` matrices, in the Frobenius norm.

    Where several are equally near, as for an exact reflection, it gives one of them, and no
    derivative along the tie. A sample that is not finite gives NaN.
    """
    check_matrices("x", x)
    with full_precision(x.device):
        finite = x.isfinite().flatten(-2).all(-1)[..., None, None]
        x = torch.where(finite, x, identity_like(x))
        U, singular, Vh = torch.linalg.svd(x.detach())
        # If U Vh is a reflection, the cheapest direction to turn over is the last one.
        last = identity_like(x)[-1].bool()
        signs = torch.where(last, determinant(U @ Vh).sign()[..., None], 1)
        R = polish(U * signs[..., None, :] @ Vh)
        if is_differentiated(x):
            R = R @ exp(_turn_towards(R.mT @ x, singular * signs, Vh.mT))
        return torch.where(finite, R, math.nan)


def _turn_towards(P: Tensor, eigenvalues: Tensor, V: Tensor) -> Tensor:
    """The skew `Z` that keeps `exp(-Z) P` symmetric: zero, with its derivatives in `P`.

    `P` has the value `V diag(eigenvalues) V^T`. Only sums of its eigenvalues are divided by.
    """
    sums = eigenvalues[..., :, None] + eigenvalues[..., None, :]
    rounding = 4 * P.shape[-1] * torch.finfo(P.dtype).eps * sums[..., :1, :1]
    gain = torch.where(sums > rounding, 2 / sums, 0)
    return attach_derivatives(
        torch.zeros_like(P),
        residual=lambda Z: skew(exp(Z).mT @ P),
        correction=lambda error: skew(V @ (gain * (V.mT @ error @ V)) @ V.mT),
    )

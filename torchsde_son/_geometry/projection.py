"""The nearest rotation to any matrix."""

import math

import torch
from torch import Tensor

from .._common.modes import full_precision, is_differentiated
from .algebra import check_matrices, identity_like, skew
from .implicit import attach_derivatives
from .retractions import exp
from .rounding import determinant, polish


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

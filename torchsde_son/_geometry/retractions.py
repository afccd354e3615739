"""The maps from skew matrices to rotations: `tasp`, `exp` and `cayley`."""

import torch
from torch import Tensor
from torch.linalg import matrix_norm

from .._common.modes import full_precision, largest
from .._jit.gate import SKEW_TOLERANCE
from .._kernels import fused
from . import plain
from .algebra import check_matrices, identity_like, vee
from .turning import turn


def tasp(Z: Tensor) -> Tensor:
    """The tangent space parametrization `Z + sqrt(I - Z^T Z)` of skew matrices `(..., n, n)`.

    It turns each plane of `Z` by the arcsine of its angle, and needs `|Z|_2 < 1`.
    """
    return _retract(Z, "tasp")


def exp(Z: Tensor) -> Tensor:
    """The exponential of skew matrices `(..., n, n)`."""
    return _retract(Z, "exp")


def cayley(Z: Tensor) -> Tensor:
    """The Cayley transform `(I - Z/2)^-1 (I + Z/2)` of skew matrices `(..., n, n)`."""
    return _retract(Z, "cayley")


def _retract(Z: Tensor, kind: str) -> Tensor:
    check_matrices("Z", Z)
    if torch.compiler.is_compiling():
        with full_precision(Z.device):
            z = vee(Z.reshape(-1, *Z.shape[-2:]))
            start = identity_like(Z).expand(len(z), -1, -1)
            return turn(start, z, 1.0, None, None, kind, world=False)[0].view(Z.shape)
    if (result := fused.retract(Z, kind)) is not None:
        return result
    error = matrix_norm(Z + Z.mT)
    if largest(error > SKEW_TOLERANCE * (1 + matrix_norm(Z))):
        raise ValueError(
            f"`Z` must be skew, but |Z + Z^T|_F is {largest(error.nan_to_num()):.3g}. "
            "Pass `hat(v)` or `(Z - Z.mT) / 2`."
        )
    with full_precision(Z.device):
        return plain.retract(Z, kind)

"""The real, skew logarithm of a rotation."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._common.modes import full_precision, is_differentiated, transformed, uncompiled
from .algebra import check_matrices, hat, identity_like, skew
from .implicit import attach_derivatives
from .quaternion import angle_over_sine, quaternion
from .retractions import exp
from .rounding import check_rotations, orthogonalise

_BASIS = {
    n: hat(torch.eye(dim, dtype=torch.float64, device="cpu")).flatten(1)
    for n, dim in [(2, 1), (3, 3)]
}


def log(R: Tensor) -> Tensor:
    """The skew `Z` with `exp(Z) = R` and no angle above pi, both `(..., n, n)`.

    A half turn has several such logarithms, and one of them is returned. Derivatives are exact at
    the identity, at repeated angles and at one half turn; for n > 3, up to the third order. At two
    half turns at once none exists, and the directions in which `Z` jumps are left out.

    A rounded rotation stands for the nearest rotation, and a sample with a NaN gives NaN.

    Raises:
        ValueError: If `R` holds a reflection, or a matrix that is clearly not a rotation.
            Compiled code skips that check.
    """
    check_matrices("R", R)
    n = R.shape[-1]
    with full_precision(R.device):
        if not torch.compiler.is_compiling():  # a check on values would break the graph
            check_rotations("R", R)
        if n <= 3:
            return (_coordinates(R) @ _BASIS[n].to(R)).unflatten(-1, (n, n))
        return uncompiled(_log_any_size)(R)


def _coordinates(R: Tensor) -> Tensor:
    """The closed forms of `vee(log(R))` for n = 2 and 3."""
    if R.shape[-1] == 2:
        return torch.atan2(R[..., 1, 0] - R[..., 0, 1], R[..., 0, 0] + R[..., 1, 1])[..., None]
    w, v = quaternion(R)
    return (angle_over_sine(w, v) * v).movedim(0, -1)


def _log_any_size(R: Tensor) -> Tensor:
    has_nan = R.isnan().flatten(-2).any(-1)[..., None, None]
    R = torch.where(has_nan, identity_like(R), R)  # `eigh` would fail for the whole batch.
    Z = _SpectralLog.apply(R.detach()) if transformed() else _spectral_log(R.detach())
    if is_differentiated(R):
        Z = attach_derivatives(Z, lambda Z: skew(exp(Z).mT @ R), _inverse_exp_derivative(Z))
    return Z.masked_fill(has_nan, math.nan)


def _spectral_log(rotations: Tensor) -> Tensor:
    """The value of the logarithm, from the eigenvectors of the symmetric part.

    In a plane that turns by `angle`, `R = cos(angle) I + sin(angle) J` and `Z = angle J`, so `Z` is
    the skew part of `R` times `angle / sin(angle)`. That factor has a pole at pi. Planes near it
    take `Z = pi J - (pi - angle) J` instead, whose second term has none.
    """
    n = rotations.shape[-1]
    R = orthogonalise(rotations.reshape(-1, n, n))
    A = skew(R)
    cosines, V = torch.linalg.eigh(R - A)
    counts = _count_near_half_turn(cosines)
    signs = torch.where(torch.arange(n, device=R.device) < counts[:, None], -1, 1)
    factors = signs / torch.sinc((signs * cosines).clamp(max=1).acos() / math.pi)
    Z = V * factors[:, None, :] @ (V.mT @ A)
    for count in set(counts.tolist()) - {0}:
        samples = (counts == count).nonzero()[:, 0]
        W = V[samples, :, :count]
        Z.index_add_(0, samples, W @ _quarter_turns(W.mT @ A[samples] @ W) @ W.mT, alpha=math.pi)
    return skew(Z).reshape(rotations.shape)


def _count_near_half_turn(cosines: Tensor) -> Tensor:
    """How many of the ascending `(batch, n)` cosines to treat as near -1.

    The cut goes through the widest gap between -0.9 and -0.3, so it never parts the two
    eigenvectors of a plane, nor those that rounding has mixed.
    """
    low, high = -0.9, -0.3
    padded = torch.nn.functional.pad(cosines, (1, 1), value=high)
    padded[:, 0] = low
    return padded.clamp(low, high).diff().argmax(-1)


def _quarter_turns(A: Tensor) -> Tensor:
    """The skew, orthogonal `J` that turns each plane of a skew `(batch, 2k, 2k)` matrix its way."""
    k = A.shape[-1] // 2
    # The real and imaginary parts of an eigenvector span a plane. Fast planes come first.
    eigenvectors = torch.linalg.eigh(A * -1j).eigenvectors[..., :k]
    # Where A vanishes they may be dependent. Any planes will do there, and QR supplies some.
    Q, triangle = torch.linalg.qr(torch.view_as_real(eigenvectors).flatten(-2))
    Q = torch.where(triangle.diagonal(dim1=-2, dim2=-1)[:, None, :] < 0, -Q, Q)
    half = Q[..., 1::2] @ Q[..., ::2].mT
    return half - half.mT


class _SpectralLog(torch.autograd.Function):
    """Shows `_spectral_log` the axes that `vmap` hides, so that it can group samples by value."""

    @staticmethod
    def forward(R: Tensor) -> Tensor:
        return _spectral_log(R)

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], R: Tensor) -> tuple[Tensor, int]:
        return _SpectralLog.apply(R.movedim(in_dims[0], 0)), 0


def _inverse_exp_derivative(Z: Tensor) -> Callable[[Tensor], Tensor]:
    """The map from a skew `Y` to the `dZ` with `exp(Z + dZ) = exp(Z) (I + Y)`, to first order.

    It is `x / (1 - exp(-x))` of `x = [Z, .]`, which is diagonal in the eigenvectors of `Z`.
    """
    angles, U = torch.linalg.eigh(Z * -1j)
    half_gaps = (angles[..., :, None] - angles[..., None, :]) / 2
    sinc = torch.sinc(half_gaps / math.pi)
    rounding = 4 * Z.shape[-1] * torch.finfo(Z.dtype).eps
    gain = torch.exp(1j * half_gaps) * torch.where(sinc > rounding, 1 / sinc, 0)
    inverse = U.mH.resolve_conj()
    return lambda Y: skew((U @ (gain * (inverse @ Y.to(U.dtype) @ U)) @ inverse).real)

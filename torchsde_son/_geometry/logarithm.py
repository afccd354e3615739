"""The real, skew logarithm of a rotation."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._common.modes import (
    any_or_defer,
    checks_are_deferred,
    full_precision,
    is_differentiated,
    largest,
    traced,
    transformed,
)
from .._common.recording import recorder
from .._kernels import maps
from . import opaque
from .algebra import check_matrices, hat, identity_like, skew
from .implicit import attach_derivatives
from .quaternion import angle_over_sine, quaternion
from .retractions import exp
from .rounding import check_rotations, orthogonalise

_NEAR = -0.9, -0.3  # cosines: below these a plane is near a half turn, and above them it is not


def log(R: Tensor) -> Tensor:
    """The skew `Z` with `exp(Z) = R` and no angle above pi, both `(..., n, n)`.

    A half turn has several such logarithms, and one of them is returned. Derivatives are exact at
    the identity, at repeated angles and at one half turn; for n > 3, up to the third order. At two
    half turns at once none exists, and the directions in which `Z` jumps are left out.

    A rounded rotation stands for the nearest rotation, and a sample with a NaN gives NaN.

    Raises:
        ValueError: If `R` holds a reflection, or a matrix that is clearly not a rotation.
            A traced graph skips that check.
    """
    check_matrices("R", R)
    if recording := recorder():
        return recording.whole(log, R)
    if (small := R.shape[-1] <= 3) and (Z := maps.launch("log", [R], _closed_form)) is not None:
        return Z
    if traced() and not small:
        return opaque.call("log", R)
    with full_precision(R.device):
        defects = check_rotations("R", R)
        return _closed_form(R) if small else _log_any_size(R, defects)


opaque.define("log", log)


def _closed_form(R: Tensor) -> Tensor:
    if R.shape[-1] == 2:
        z = torch.atan2(R[..., 1, 0] - R[..., 0, 1], R[..., 0, 0] + R[..., 1, 1])[..., None]
    else:
        w, v = quaternion(R)
        z = (angle_over_sine(w, v) * v).movedim(0, -1)
    return hat(z) + 0 * z.detach()[..., :1, None]  # a NaN reaches the diagonal too


def _log_any_size(R: Tensor, defects: Tensor) -> Tensor:
    if any_or_defer(has_nan := defects.isnan()):  # `eigh` would fail for the whole batch
        clean = torch.where(has_nan[..., None, None], identity_like(R), R)
        return _log_any_size(clean, defects.nan_to_num(0)).masked_fill(
            has_nan[..., None, None], math.nan
        )
    nearest = orthogonalise(R.detach(), defects)
    Z = _SpectralLog.apply(nearest) if transformed() else _spectral_log(nearest)
    if is_differentiated(R):
        Z = attach_derivatives(Z, lambda Z: skew(exp(Z).mT @ R), _inverse_exp_derivative(Z))
    return Z


def _spectral_log(rotations: Tensor) -> Tensor:
    """The value of the logarithm, from the eigenvectors of the symmetric part.

    In a plane that turns by `angle`, `R = cos(angle) I + sin(angle) J` and `Z = angle J`, so `Z` is
    the skew part of `R` times `angle / sin(angle)`. That factor has a pole at pi. Planes near it
    take `Z = pi J - (pi - angle) J` instead, whose second term has none.
    """
    n = rotations.shape[-1]
    R = rotations.reshape(-1, n, n)
    A = skew(R)
    cosines, V = torch.linalg.eigh(R - A)
    if not checks_are_deferred() and not largest(cosines[:, 0] < _NEAR[0]):
        factors = cosines.clamp_(max=1).acos_().div_(math.pi).sinc_()
        return skew(torch.bmm(V / factors[:, None], torch.bmm(V.mT, A))).view(rotations.shape)
    Z = torch.bmm(V.mT, torch.bmm(A, V))
    near = torch.arange(n, device=R.device) < _count_near_half_turn(cosines)
    factors = torch.where(near, -cosines, cosines).clamp_(max=1).acos_().div_(math.pi).sinc_()
    J = _quarter_turns(Z - Z.mT, near)
    Z = J.mul_(math.pi).addcdiv_(Z, torch.where(near, -factors, factors).unsqueeze(-1))
    return skew(torch.bmm(V, torch.bmm(Z, V.mT))).view(rotations.shape)


def _quarter_turns(B: Tensor, near: Tensor) -> Tensor:
    """The skew `J` that turns each `near` plane of skew matrices `B` its way, and no other.

    `B` is block diagonal but for rounding. Dividing each entry by the mean of the lengths of its
    row and its column leaves a symmetric error, which one Newton-Schulz step removes. That fails
    only within about `eps^(1/4)` of two half turns, or `eps^(1/2)` of one.
    """
    B = B * (near.unsqueeze(-1) & near.unsqueeze(-2))
    halves = torch.linalg.vector_norm(B, dim=-1, keepdim=True).mul_(0.5).clamp_(min=1e-30)
    J = B / (halves + halves.mT)
    error = torch.bmm(J, J)
    error.diagonal(dim1=-2, dim2=-1).add_(near)
    J = torch.baddbmm(J, J, error, alpha=0.5)
    failed = torch.linalg.vector_norm(error, dim=(-2, -1)) > torch.finfo(B.dtype).eps ** 0.5
    if any_or_defer(failed):
        counts = near.sum(-1) * failed
        for count in set(counts.tolist()) - {0}:
            samples = counts == count
            J[samples, :count, :count] = _by_eigenvectors(B[samples, :count, :count])
    return J


def _count_near_half_turn(cosines: Tensor) -> Tensor:
    """How many of the ascending `(batch, n)` cosines to treat as near -1.

    The cut goes through the widest gap in `_NEAR`, so it never parts the two eigenvectors
    of a plane, nor those that rounding has mixed.
    """
    low, high = _NEAR
    padded = torch.nn.functional.pad(cosines, (1, 1), value=high)
    padded[:, 0] = low
    return padded.clamp(low, high).diff().argmax(-1, keepdim=True)


def _by_eigenvectors(A: Tensor) -> Tensor:
    """`_quarter_turns` of all the planes of skew `(batch, 2k, 2k)` matrices, however slow."""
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

"""The logarithm for n > 3 from eigenvectors, which serves at any angle."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.autograd.function import FunctionCtx

from .._common.modes import transformed
from .algebra import skew
from .implicit import attach_derivatives
from .retractions import exp

# A plane is near a half turn if its cosine is below the first, and is not if it is above the other.
_SURELY_NEAR = -0.9
_SURELY_FAR = -0.3


def log_by_eigenvectors(R: Tensor) -> Tensor:
    """The logarithms of `(..., n, n)` rotations that are not differentiated."""
    if transformed():
        return _SpectralLog.apply(R)
    return _spectral_log(R)


def with_derivatives(Z: Tensor, R: Tensor) -> Tensor:
    """Give a constant `Z = log(R)` its derivatives in `R`, from the equation `exp(Z) = R`."""
    return attach_derivatives(
        Z, residual=lambda Z: skew(exp(Z).mT @ R), correction=_inverse_exp_derivative(Z)
    )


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
    if not (cosines[:, 0] < _SURELY_NEAR).any():
        Z = torch.bmm(V / _sine_over_angle(cosines)[:, None], torch.bmm(V.mT, A))
        return skew(Z).view(rotations.shape)

    sines = torch.bmm(V.mT, torch.bmm(A, V))
    near = torch.arange(n, device=R.device) < _count_near_half_turn(cosines)
    factors = _sine_over_angle(torch.where(near, -cosines, cosines))
    J = _quarter_turns(sines - sines.mT, near)
    Z = torch.addcdiv(math.pi * J, sines, torch.where(near, -factors, factors).unsqueeze(-1))
    return skew(torch.bmm(V, torch.bmm(Z, V.mT))).view(rotations.shape)


def _sine_over_angle(cosines: Tensor) -> Tensor:
    return torch.sinc(cosines.clamp(max=1).acos() / math.pi)


def _count_near_half_turn(cosines: Tensor) -> Tensor:
    """How many of the ascending `(batch, n)` cosines to treat as near -1, `(batch, 1)`.

    The cut goes through the widest gap between the two bounds, so it never parts the two
    eigenvectors of a plane, nor those that rounding has mixed.
    """
    padded = torch.nn.functional.pad(cosines, (1, 1), value=_SURELY_FAR)
    padded[:, 0] = _SURELY_NEAR
    return padded.clamp(_SURELY_NEAR, _SURELY_FAR).diff().argmax(-1, keepdim=True)


def _quarter_turns(B: Tensor, near: Tensor) -> Tensor:
    """The skew `J` that turns each `near` plane of skew matrices `B` its way, and no other.

    `B` is block diagonal but for rounding. Dividing each entry by the mean of the lengths of its
    row and its column leaves a symmetric error, which one Newton-Schulz step removes. That fails
    only within about `eps^(1/4)` of two half turns, or `eps^(1/2)` of one.
    """
    B = B * (near.unsqueeze(-1) & near.unsqueeze(-2))
    half_lengths = (torch.linalg.vector_norm(B, dim=-1, keepdim=True) / 2).clamp(min=1e-30)
    J = B / (half_lengths + half_lengths.mT)
    error = torch.bmm(J, J)
    error.diagonal(dim1=-2, dim2=-1).add_(near)
    J = torch.baddbmm(J, J, error, alpha=0.5)

    failed = torch.linalg.matrix_norm(error) > torch.finfo(B.dtype).eps ** 0.5
    if failed.any():
        counts = near.sum(-1)
        for count in set(counts[failed].tolist()):
            samples = failed & (counts == count)
            J[samples, :count, :count] = _all_quarter_turns(B[samples, :count, :count])
    return J


def _all_quarter_turns(A: Tensor) -> Tensor:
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
    def setup_context(ctx: FunctionCtx, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: object, in_dims: tuple[int], R: Tensor) -> tuple[Tensor, int]:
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

    def correction(Y: Tensor) -> Tensor:
        in_eigenvectors = inverse @ Y.to(U.dtype) @ U
        return skew((U @ (gain * in_eigenvectors) @ inverse).real)

    return correction

"""Uniformly random rotations and frames."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common.modes import full_precision
from .rounding import determinant, polish


def uniform_frames(
    shape: Sequence[int], dtype: torch.dtype | None, device: torch.device | str | None
) -> Tensor:
    """The first p columns of Haar-distributed rotations, for `shape = (..., n, p)`."""
    Q, triangle = torch.linalg.qr(torch.randn(tuple(shape), dtype=dtype, device=device))
    # Q is uniform among the orthonormal frames only once the signs that QR chose are undone.
    Q = torch.where(triangle.diagonal(dim1=-2, dim2=-1)[..., None, :] < 0, -Q, Q)
    with full_precision(Q.device):
        handedness = determinant(Q).sign()[..., None, None]
        Q = torch.cat([handedness * Q[..., :1], Q[..., 1:]], -1)
        return polish(Q)

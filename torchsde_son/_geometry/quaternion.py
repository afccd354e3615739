"""Angle and axis of rotations in SO(3), by way of their quaternions.

Components come first here, `(4, ...)`, so that every operation runs along the batch.
"""

import torch
from torch import Tensor

from .algebra import hat


def _outer_product_table() -> Tensor:
    """The `(16, 9)` matrix that takes the entries of `R` to those of `4 q q^T - I`."""
    eye = torch.eye(3, dtype=torch.float64, device="cpu")
    R = torch.eye(9, dtype=torch.float64, device="cpu").unflatten(-1, (3, 3))
    trace = torch.einsum("kii->k", R)[:, None, None]
    axis = torch.einsum("kij,aij->ka", R, hat(eye))[:, None, :]
    top = torch.cat([trace, axis], -1)
    bottom = torch.cat([axis.mT, R + R.mT - trace * eye], -1)
    return torch.cat([top, bottom], -2).flatten(1).T


_OUTER_PRODUCT = _outer_product_table()


def quaternion(R: Tensor) -> tuple[Tensor, Tensor]:
    """The unit quaternions of `(..., 3, 3)` rotations: `w >= 0`, `(...)`, and `v`, `(3, ...)`."""
    eye = torch.eye(4, dtype=R.dtype, device=R.device)
    K = (_OUTER_PRODUCT.to(R) @ R.reshape(-1, 9).T).unflatten(0, (4, 4)) + eye[..., None]
    # Every column of K = 4 q q^T is a multiple of q. The longest is free of cancellation.
    longest = K.detach().diagonal().max(-1).indices
    q = K.gather(1, longest.expand(4, 1, -1))[:, 0]
    # Off the group, K's leading eigenvector belongs to the nearest rotation. Two power steps get
    # close enough that the choice of column shows in neither the first nor the second derivative.
    q = (K * (K * q).sum(1)).sum(1)
    length = q.square().sum(0).sqrt()
    q = (q / torch.where(q[0] < 0, -length, length)).reshape(4, *R.shape[:-2])
    return q[0], q[1:]


def angle_over_sine(w: Tensor, v: Tensor) -> Tensor:
    """`angle / |v|`, which turns `v` into the rotation vector and is smooth at the identity."""
    square = v.square().sum(0)
    small = square < 1e-4
    sine = square.masked_fill(small, 1).sqrt()
    series = 2 + square * (1 / 3 + square * (3 / 20 + square * (5 / 56)))  # 2 asin(|v|) / |v|
    return torch.where(small, series, 2 * torch.atan2(sine, w) / sine)

"""Angle and axis of rotations in SO(3), by way of their quaternions.

Components come first here, `(4, ...)`, so that every operation runs along the batch.
"""

import torch
from torch import Tensor


def quaternion(R: Tensor) -> tuple[Tensor, Tensor]:
    """The unit quaternions of `(..., 3, 3)` rotations: `w >= 0`, `(...)`, and `v`, `(3, ...)`."""
    (a, b, c), (d, e, f), (g, h, i) = (row.unbind() for row in R.movedim((-2, -1), (0, 1)))
    x, y, z, xy, xz, yz = h - f, c - g, d - b, b + d, c + g, f + h
    plus, minus, total, gap = 1 + a, 1 - a, e + i, e - i
    rows = [
        (plus + total, x, y, z),
        (x, plus - total, xy, xz),
        (y, xy, minus + gap, yz),
        (z, xz, yz, minus - gap),
    ]
    K = torch.stack([entry for row in rows for entry in row]).unflatten(0, (4, 4))
    # Every column of K = 4 q q^T is a multiple of q. The longest is free of cancellation.
    longest = K.detach().diagonal().max(-1).indices
    q = K.gather(1, longest.expand(4, 1, *longest.shape))[:, 0]
    # Off the group, K's leading eigenvector belongs to the nearest rotation. Two power steps get
    # close enough that the choice of column shows in neither the first nor the second derivative.
    q = (K * (K * q).sum(1)).sum(1)
    length = q.square().sum(0).sqrt()
    q = q / torch.where(q[0] < 0, -length, length)
    return q[0], q[1:]


def angle_over_sine(w: Tensor, v: Tensor) -> Tensor:
    """`angle / |v|`, which turns `v` into the rotation vector and is smooth at the identity."""
    square = v.square().sum(0)
    small = square < 1e-4
    sine = square.masked_fill(small, 1).sqrt()
    series = 2 + square * (1 / 3 + square * (3 / 20 + square * (5 / 56)))  # 2 asin(|v|) / |v|
    return torch.where(small, series, 2 * torch.atan2(sine, w) / sine)

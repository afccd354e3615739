"""Angle and axis of rotations in SO(3), by way of their quaternions.

Components come first here, `(4, ...)`, so that every operation runs along the batch.
"""

import torch
from torch import Tensor


def quaternion(R: Tensor) -> tuple[Tensor, Tensor]:
    """The unit quaternions of `(..., 3, 3)` rotations: `w >= 0`, `(...)`, and `v`, `(3, ...)`."""
    entries = R.movedim((-2, -1), (0, 1))
    r00, r01, r02 = entries[0].unbind()
    r10, r11, r12 = entries[1].unbind()
    r20, r21, r22 = entries[2].unbind()

    # Four times the products of the components of q = (w, x, y, z).
    wx = r21 - r12
    wy = r02 - r20
    wz = r10 - r01
    xy = r01 + r10
    xz = r02 + r20
    yz = r12 + r21
    one_plus = 1 + r00
    one_minus = 1 - r00
    total = r11 + r22
    difference = r11 - r22
    rows = [
        (one_plus + total, wx, wy, wz),
        (wx, one_plus - total, xy, xz),
        (wy, xy, one_minus + difference, yz),
        (wz, xz, yz, one_minus - difference),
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

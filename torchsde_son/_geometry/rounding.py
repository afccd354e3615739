"""Brings nearly orthogonal matrices back to the group, with products only."""

import math

import torch
from torch import Tensor

from .._modes import largest
from .algebra import identity_like


def defect(R: Tensor) -> Tensor:
    """`R^T R - I`."""
    return R.mT @ R - identity_like(R)


def polish(R: Tensor) -> Tensor:
    """Remove accumulated rounding by one Newton-Schulz step.

    On the group this is the identity map, so derivatives pass through it unchanged.
    """
    value = R.detach()
    return R - value @ defect(value) / 2


def nearest_rotation(R: Tensor) -> Tensor:
    """The nearest rotations to matrices with `|R^T R - I|_F <= 1/2`, differentiably.

    A matrix that is a rotation to rounding error keeps its value bit for bit. Its gradient is
    still that of the projection, so it is tangent to the group.
    """
    eps = torch.finfo(R.dtype).eps
    error = torch.linalg.matrix_norm(defect(R.detach()))[..., None, None]
    # Each iteration squares the error. Derivatives converge one or two iterations after values.
    iterations = math.ceil(math.log2(math.log(eps) / math.log(max(largest(error), eps))))
    nearest = R
    for _ in range(iterations + 2):
        nearest = nearest - nearest @ defect(nearest) / 2
    clean = error <= 2 * R.shape[-1] * eps
    return torch.where(clean, R.detach() + (nearest - nearest.detach()), nearest)

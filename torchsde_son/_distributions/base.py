"""What the distributions share: their support, and checks that say what is wrong with a matrix."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._common.arrays import as_tensor
from .._common.modes import full_precision
from .._common.series import defect_tolerance
from .._geometry.algebra import check_matrices
from .._geometry.rounding import defect, determinant, nearest_copy


class Rotations(constraints.Constraint):
    """Rotation matrices, up to rounding."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        with full_precision(value.device):
            return (defect(value) <= defect_tolerance(value.shape[-1])) & (determinant(value) > 0)


class OnRotations(Distribution):
    support = Rotations()

    def __init__(self, batch_shape: Sequence[int], n: int, validate_args: bool | None) -> None:
        """Subclasses make their own checks, in place of torch's."""
        validate_args = self._validate_args if validate_args is None else validate_args
        super().__init__(torch.Size(batch_shape), torch.Size([n, n]), validate_args=False)
        self._validate_args = validate_args

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)})"

    def _check_rotations(self, name: str, R: Tensor) -> None:
        if self._validate_args:
            nearest_copy(name, R.detach())  # which checks small matrices in a kernel

    def _check_value(self, value: Tensor) -> torch.Size:
        """Return the batch shape of a result at `value`."""
        check_size("value", value, self.event_shape[0])
        shape = broadcast("value", value.shape[:-2], self.batch_shape)
        self._check_rotations("value", value)
        return shape


def parameter(value: Any, like: Tensor) -> Tensor:
    return (
        like.new_full((), value)
        if isinstance(value, float | int)
        else as_tensor(value, like.device)
    ).to(like)


def widen(x: Tensor) -> Tensor:
    """`x` in float64 where the device has it: a small variance magnifies the angle's rounding."""
    return x if x.device.type == "mps" else x.double()


def check_size(name: str, R: Tensor, n: int) -> None:
    if isinstance(R, Tensor) and R.shape[-2:] != (n, n):
        raise ValueError(
            f"`{name}` must be rotation matrices of shape (..., {n}, {n}), but has "
            f"{tuple(R.shape)}. `exp(hat(v))` turns rotation vectors into matrices."
        )
    check_matrices(name, R)


def broadcast(name: str, shape: torch.Size, other: torch.Size) -> torch.Size:
    if not shape or shape == other:
        return other
    try:
        return torch.broadcast_shapes(shape, other)
    except RuntimeError:
        raise ValueError(
            f"`{name}` has batch shape {tuple(shape)}, which does not broadcast with the "
            f"distribution's {tuple(other)}. Give one for each `loc`, or one for all."
        ) from None

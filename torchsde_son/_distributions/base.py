"""What the laws share: their support, and the checks of their parameters and values."""

from collections.abc import Sequence
from typing import ClassVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._common.arrays import as_tensor
from .._common.modes import full_precision
from .._common.series import defect_tolerance
from .._geometry.rounding import defect, determinant, nearest_copy

Constraints = dict[str, constraints.Constraint]


class Rotations(constraints.Constraint):
    """Rotation matrices, or their first columns, up to rounding."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        with full_precision(value.device):
            orthonormal = defect(value) <= defect_tolerance(value.shape[-2])
            return orthonormal & (determinant(value) > 0)


class OnRotations(Distribution):
    """A law on the `(n, n)` rotations, or on their first columns.

    Subclasses check their own parameters, since torch's messages would not say what is wrong
    with a matrix.
    """

    support: ClassVar[Rotations] = Rotations()

    def __init__(
        self, batch_shape: Sequence[int], event_shape: Sequence[int], validate_args: bool | None
    ) -> None:
        if validate_args is None:
            validate_args = self._validate_args  # torch's default, which the class holds
        super().__init__(torch.Size(batch_shape), torch.Size(event_shape), validate_args=False)
        self._validate_args = validate_args

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)})"

    def _check_rotations(self, name: str, R: Tensor) -> None:
        if self._validate_args:
            nearest_copy(name, R.detach())  # for its check, which is a kernel for n <= 3

    def _check_value(self, value: Tensor) -> torch.Size:
        """Check an argument of `log_prob`, and return the batch shape of the result."""
        check_shape("value", value, *self.event_shape)
        batch_shape = broadcast("value", value.shape[:-2], self.batch_shape)
        self._check_rotations("value", value)
        return batch_shape


def as_parameter(value: Tensor | ArrayLike, like: Tensor) -> Tensor:
    """A number, an array or a tensor, with the dtype and the device of `like`."""
    if isinstance(value, float | int):
        return torch.full((), value, dtype=like.dtype, device=like.device)
    return as_tensor(value, like.device).to(like)


def sum_of_other_squares(X: Tensor) -> Tensor:
    """`1 - X**2` for unit columns, `(..., n, p)`, without cancellation where an entry nears 1."""
    squares = X.square()
    zero = torch.zeros_like(squares[..., :1, :])
    above = squares[..., :-1, :].cumsum(-2)
    below = squares[..., 1:, :].flip(-2).cumsum(-2).flip(-2)
    return torch.cat([zero, above], -2) + torch.cat([below, zero], -2)


def check_floats(name: str, X: Tensor) -> None:
    if not isinstance(X, Tensor):
        raise TypeError(f"`{name}` must be a torch.Tensor, but is a {type(X).__name__}.")
    if X.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"`{name}` must be float32 or float64, but is {X.dtype}. Use `.float()`.")


def check_shape(name: str, X: Tensor, n: int, columns: int) -> None:
    """Refuse anything but a tensor of shape `(..., n, columns)` in float32 or float64."""
    check_floats(name, X)
    if X.shape[-2:] == (n, columns):
        return
    if columns == n:
        raise ValueError(
            f"`{name}` must be rotation matrices of shape (..., {n}, {n}), but has "
            f"{tuple(X.shape)}. `exp(hat(v))` turns rotation vectors into matrices."
        )
    raise ValueError(
        f"`{name}` must be columns of shape (..., {n}, {columns}), but has {tuple(X.shape)}. "
        "`x[..., None]` turns a vector into one column."
    )


def broadcast(name: str, shape: torch.Size, batch_shape: torch.Size) -> torch.Size:
    """The batch shape that results where the argument `name` meets a law."""
    if not shape or shape == batch_shape:  # `broadcast_shapes` takes as long as a small draw
        return batch_shape
    try:
        return torch.broadcast_shapes(shape, batch_shape)
    except RuntimeError:
        raise ValueError(
            f"`{name}` has batch shape {tuple(shape)}, which does not broadcast with the "
            f"distribution's {tuple(batch_shape)}. Give one for each `loc`, or one for all."
        ) from None


def shape_of_divergence(p: Distribution, q: Distribution) -> torch.Size:
    """The shape of `kl_divergence(p, q)`. Laws on different spaces are refused."""
    if p.event_shape != q.event_shape:
        raise ValueError(f"The laws are on {_name_space(p)} and {_name_space(q)}.")
    return broadcast("p", p.batch_shape, q.batch_shape)


def _name_space(law: Distribution) -> str:
    n, columns = law.event_shape
    if columns == n:
        return f"SO({n})"
    return f"the frames of `n={n}, columns={columns}`"

"""The isotropic Gaussian distribution on SO(3)."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from .._common.modes import full_precision, largest
from .._common.series import defect_tolerance
from .._geometry.algebra import check_matrices, hat
from .._geometry.quaternion import quaternion
from .._geometry.retractions import exp
from .._geometry.rounding import (
    check_rotations,
    defect,
    determinant,
    orthogonalise,
)
from .heat_kernel import log_density_and_score, sample_rotation_vectors


class _Rotations(constraints.Constraint):
    """Rotation matrices, up to rounding."""

    event_dim = 2

    def check(self, value: Tensor) -> Tensor:
        with full_precision(value.device):
            return (defect(value) <= defect_tolerance(value.shape[-1])) & (determinant(value) > 0)


class IGSO3(Distribution):
    """The law of `BrownianMotion(3)` from `loc` at time `variance`.

    For a small variance, `vee(log(loc^T R))` is normal with that variance in each coordinate. For a
    large one, `R` is uniform. No series is cut short of rounding error, at any variance or angle.

    Args:
        loc: Rotations, `(..., 3, 3)`. They set the dtype and the device.
        variance: A positive number, or a tensor that broadcasts with the batch axes of `loc`.
        validate_args: Whether to check values, as in `torch.distributions`.

    Example:
        >>> noising = IGSO3(torch.eye(3), variance=torch.tensor([0.01, 1.0]))
        >>> R = noising.sample()  # (2, 3, 3)
        >>> target = noising.score(R)  # (2, 3)
    """

    arg_constraints = {"loc": _Rotations(), "variance": constraints.positive}  # noqa: RUF012
    support = _Rotations()

    def __init__(
        self, loc: Tensor, variance: Tensor | float, validate_args: bool | None = None
    ) -> None:
        _check_3x3("loc", loc)
        variance = torch.as_tensor(variance, dtype=loc.dtype, device=loc.device)
        batch_shape = _broadcast("variance", variance.shape, loc.shape[:-2])
        self.loc, self._variance = loc.expand(*batch_shape, 3, 3), variance.expand(batch_shape)

        # The checks below replace torch's, whose errors do not say what is wrong with a matrix.
        validate_args = self._validate_args if validate_args is None else validate_args
        super().__init__(batch_shape, torch.Size([3, 3]), validate_args=False)
        self._validate_args = validate_args
        if validate_args:
            _check_values("loc", loc)
            if not (lowest := -largest(-variance)) > 0 and variance.numel():
                raise ValueError(f"`variance` must be positive, but holds {lowest:.3g}.")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(batch_shape={tuple(self.batch_shape)})"

    @property
    def variance(self) -> Tensor:
        """The time of the Brownian motion, `batch_shape`. It is not the variance of the entries."""
        return self._variance

    @property
    def mean(self) -> Tensor:
        """The mean of the entries, `exp(-variance) loc`, which is not a rotation."""
        return torch.exp(-self.variance)[..., None, None] * self.loc

    @property
    def mode(self) -> Tensor:
        """The most likely rotation, `loc`."""
        return self.loc

    def expand(self, batch_shape: Sequence[int], _instance: "IGSO3 | None" = None) -> "IGSO3":
        """The same distribution with a larger batch shape, sharing its parameters."""
        new = self._get_checked_instance(IGSO3, _instance)
        loc, variance = self.loc.expand(*batch_shape, 3, 3), self.variance.expand(batch_shape)
        IGSO3.__init__(new, loc, variance, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, `(*sample_shape, *batch_shape, 3, 3)`. They carry no gradient."""
        with torch.no_grad(), full_precision(self.loc.device):
            t = _widen(self.variance).expand((*sample_shape, *self.batch_shape))
            return orthogonalise(self.loc) @ exp(hat(sample_rotation_vectors(t).to(self.loc.dtype)))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density at `(..., 3, 3)` rotations, as `(...)`, against normalised Haar measure.

        So the uniform distribution has log density 0.
        """
        return self._log_prob_and_score(value)[0]

    def score(self, value: Tensor) -> Tensor:
        """The gradient of `log_prob` at `(..., 3, 3)` rotations, as `(..., 3)` in the body frame.

        Coordinate `j` is the derivative of `log_prob(value @ exp(h hat(e_j)))` at `h = 0`.
        """
        return self._log_prob_and_score(value)[1]

    def _log_prob_and_score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        _check_3x3("value", value)
        _broadcast("value", value.shape[:-2], self.batch_shape)
        if self._validate_args:
            _check_values("value", value)
        with full_precision(value.device):
            w, v = quaternion(_widen(self.loc).mT @ _widen(value))
            log_prob, score = log_density_and_score(w, v, _widen(self.variance))
        dtype = torch.promote_types(self.loc.dtype, value.dtype)
        return log_prob.to(dtype), score.movedim(0, -1).to(dtype).contiguous()


def _widen(x: Tensor) -> Tensor:
    """`x` in float64 where the device has it: a small variance magnifies the angle's rounding."""
    return x if x.device.type == "mps" else x.double()


def _check_3x3(name: str, R: Tensor) -> None:
    if isinstance(R, Tensor) and R.shape[-2:] != (3, 3):
        raise ValueError(
            f"`{name}` must be rotation matrices of shape (..., 3, 3), but has {tuple(R.shape)}. "
            "`exp(hat(v))` turns rotation vectors into matrices."
        )
    check_matrices(name, R)


def _check_values(name: str, R: Tensor) -> None:
    with full_precision(R.device):
        check_rotations(name, R, allow_nan=False)


def _broadcast(name: str, shape: torch.Size, other: torch.Size) -> torch.Size:
    try:
        return torch.broadcast_shapes(shape, other)
    except RuntimeError:
        raise ValueError(
            f"`{name}` has batch shape {tuple(shape)}, which does not broadcast with the "
            f"distribution's {tuple(other)}. Give one for each `loc`, or one for all."
        ) from None

"""A normal distribution of rotation vectors, wrapped on SO(n)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from .._common.arrays import widen
from .._common.messages import warn
from .._common.modes import full_precision, largest
from .._geometry.algebra import check_matrices, dimension, hat, vee
from .._geometry.logarithm import log
from .._geometry.retractions import exp
from .._geometry.rounding import orthogonalise
from .base import Constraints, OnRotations, Rotations, as_parameter, broadcast

_DEVIATIONS = 10  # The density beyond this many standard deviations is below float64 rounding.
_MOST_WRAPS = 2_000


class WrappedNormal(OnRotations):
    """The law of `loc @ exp(hat(v))` for a normal `v` of mean zero, on SO(n) for any n.

    For n <= 3, `log_prob` sums over all the `v` that give a rotation. Beyond that it takes the
    shortest alone, and warns if the scale is so wide that others count.

    Args:
        loc: Rotations, `(..., n, n)`. They set the dtype and the device.
        scale: The standard deviation of each coordinate of `v`: a number, or `(..., dim)`.
        scale_tril: In place of `scale`, a lower triangular `L`, `(..., dim, dim)`, for the
            covariance `L L^T`.
        validate_args: Whether to check values, as in `torch.distributions`.
    """

    arg_constraints: Constraints = {  # noqa: RUF012
        "loc": Rotations(),
        "scale_tril": constraints.lower_cholesky,
    }
    has_rsample = True

    # Stored pickles hold these two names.
    _full: bool  # whether the law was given a `scale_tril`
    _factor: Tensor  # that `scale_tril`, or else the `scale`, `(..., dim)`

    def __init__(
        self,
        loc: Tensor,
        scale: Tensor | float | None = None,
        scale_tril: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_matrices("loc", loc)
        n = loc.shape[-1]
        if scale is not None and scale_tril is None:
            self._full = False
            self._factor = _as_scale(scale, loc)
            batch_shape = broadcast("scale", self._factor.shape[:-1], loc.shape[:-2])
        elif scale is None and scale_tril is not None:
            self._full = True
            self._factor = _as_scale_tril(scale_tril, loc)
            batch_shape = broadcast("scale_tril", self._factor.shape[:-2], loc.shape[:-2])
        else:
            raise ValueError("Give exactly one of `scale` and `scale_tril`.")
        super().__init__(batch_shape, (n, n), validate_args)
        self.loc = loc.expand(*batch_shape, n, n)
        self._check_rotations("loc", loc)
        if self._validate_args:
            self._check_factor()

    def _check_factor(self) -> None:
        is_invalid = largest(~(self._diagonal() > 0)) or largest(~self._factor.isfinite())
        if is_invalid and self._full:
            raise ValueError("`scale_tril` must be finite and positive on its diagonal.")
        if is_invalid:
            raise ValueError("`scale` must be finite and positive.")
        if self._full and largest(self._factor.triu(1) != 0):
            raise ValueError(
                "`scale_tril` must be lower triangular, as `torch.linalg.cholesky` gives."
            )

    @property
    def mode(self) -> Tensor:
        """The most likely rotation, `loc`. For n > 3 that needs a scale which `log_prob` allows."""
        return self.loc

    @property
    def scale(self) -> Tensor:
        """The standard deviation of each coordinate, `(*batch_shape, dim)`."""
        scale = self._factor
        if self._full:
            scale = torch.linalg.vector_norm(self._factor, dim=-1)
        return scale.expand(*self.batch_shape, -1)

    @property
    def scale_tril(self) -> Tensor:
        """The Cholesky factor of the coordinates' covariance, `(*batch_shape, dim, dim)`."""
        scale_tril = self._factor
        if not self._full:
            scale_tril = self._factor.diag_embed()
        return scale_tril.expand(*self.batch_shape, -1, -1)

    def expand(
        self, batch_shape: Sequence[int], _instance: "WrappedNormal | None" = None
    ) -> "WrappedNormal":
        """The same law with a larger batch shape, sharing its parameters."""
        new = self._get_checked_instance(WrappedNormal, _instance)
        new.loc = self.loc.expand(*batch_shape, -1, -1)
        new._factor = self._factor
        new._full = self._full
        OnRotations.__init__(new, new.loc.shape[:-2], self.event_shape, self._validate_args)
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, `(*sample_shape, *batch_shape, n, n)`, with gradients."""
        factor = self._factor
        shape = (*sample_shape, *self.batch_shape, factor.shape[-1])
        normal = torch.randn(shape, dtype=factor.dtype, device=factor.device)
        with full_precision(factor.device):
            v = (factor @ normal[..., None])[..., 0] if self._full else factor * normal
            return orthogonalise(self.loc) @ exp(hat(v))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density at `(..., n, n)` rotations, against normalised Haar measure."""
        self._check_value(value)
        n = self.event_shape[0]
        with full_precision(value.device):
            Z = log(widen(self.loc).mT @ widen(value))
            if n == 2:
                log_density = self._wrapped_on_circle(vee(Z))
            elif n == 3:
                log_density = self._wrapped_about_axis(vee(Z))
            else:
                _warn_if_wide(n, self._widest_scale())
                log_density = -self._squared_distance(vee(Z)) / 2 - _log_jacobian_of_exp(Z)
        log_determinant = widen(self._diagonal()).log().sum(-1)
        constant = _log_volume(n) - dimension(n) / 2 * math.log(2 * math.pi) - log_determinant
        return (log_density + constant).to(torch.promote_types(self.loc.dtype, value.dtype))

    def _diagonal(self) -> Tensor:
        """The diagonal of `scale_tril`, `(..., dim)`."""
        if self._full:
            return self._factor.diagonal(dim1=-2, dim2=-1)
        return self._factor

    def _widest_scale(self) -> float:
        """The largest standard deviation of `v`, in any direction and any law of the batch."""
        if self._full:
            return largest(torch.linalg.matrix_norm(widen(self._factor.detach()), 2))
        return largest(self._factor)

    def _squared_distance(self, v: Tensor) -> Tensor:
        """The squared Mahalanobis length of widened coordinates, `(..., dim)`."""
        factor = widen(self._factor)
        if self._full:
            whitened = torch.linalg.solve_triangular(factor, v[..., None], upper=False)[..., 0]
        else:
            whitened = v / factor
        return whitened.square().sum(-1)

    def _whole_turns(self, v: Tensor) -> Tensor:
        """The multiples of 2 pi that count, on an axis in front of the batch axes of `v`."""
        widest = self._widest_scale()
        count = _DEVIATIONS * widest / (2 * math.pi) + 2
        if not count < _MOST_WRAPS:
            raise ValueError(f"A scale of {widest:.3g} radians is too wide to sum. Use `Haar`.")
        turns = torch.arange(-int(count), int(count) + 1, dtype=v.dtype, device=v.device)
        return 2 * math.pi * turns.view(-1, *[1] * (v.ndim - 1))

    def _wrapped_on_circle(self, v: Tensor) -> Tensor:
        """The log density for n = 2, less its constant, at the angles `(..., 1)`."""
        angles = v + self._whole_turns(v)[..., None]
        return (-self._squared_distance(angles) / 2).logsumexp(0)

    def _wrapped_about_axis(self, v: Tensor) -> Tensor:
        """The log density for n = 3, less its constant, at the rotation vectors `(..., 3)`.

        The other vectors of the same rotation are multiples of `v`, whole turns further either way.
        """
        turns = self._whole_turns(v)
        square = v.square().sum(-1)
        # No turn at all has no axis. The other vectors add only a pole there, and are left out.
        has_no_axis = square < 1e3 * torch.finfo(self.loc.dtype).eps ** 2
        angle = square.masked_fill(has_no_axis, 1).sqrt()
        squared_multiple = torch.where(turns == 0, 1, 1 + turns / angle).square()
        terms = squared_multiple.log() - squared_multiple * self._squared_distance(v) / 2
        terms = terms.masked_fill(has_no_axis & (turns != 0), -math.inf)
        log_sinc = torch.where(has_no_axis, -square / 24, torch.sinc(angle / (2 * math.pi)).log())
        return terms.logsumexp(0) - 2 * log_sinc  # `exp` shrinks volume by the square of that sinc


def _as_scale(scale: Tensor | float, loc: Tensor) -> Tensor:
    dim = dimension(loc.shape[-1])
    scale = as_parameter(scale, loc)
    if scale.shape[-1:] not in ((), (1,), (dim,)):
        raise ValueError(
            f"`scale` has shape {tuple(scale.shape)}, but must be a number or (..., {dim}); one "
            "for each `loc` is (..., 1)."
        )
    return scale.expand(*scale.shape[:-1], dim)


def _as_scale_tril(scale_tril: Tensor, loc: Tensor) -> Tensor:
    dim = dimension(loc.shape[-1])
    scale_tril = as_parameter(scale_tril, loc)
    if scale_tril.shape[-2:] != (dim, dim):
        raise ValueError(
            f"`scale_tril` has shape {tuple(scale_tril.shape)}, but must be (..., {dim}, {dim})."
        )
    return scale_tril


def _log_volume(n: int) -> float:
    """The volume of SO(n) is the product of the areas of the spheres in 2 to n dimensions."""
    return sum(
        math.log(2) + k / 2 * math.log(math.pi) - math.lgamma(k / 2) for k in range(2, n + 1)
    )


def _log_jacobian_of_exp(Z: Tensor) -> Tensor:
    """At skew `Z`, `(..., n, n)`, `exp` shrinks volume by a sinc for each pair of eigenvalues."""
    angles = torch.linalg.eigvalsh(Z * -1j)
    sums = (angles[..., None] + angles[..., None, :]).triu(1)
    return torch.sinc(sums / (2 * math.pi)).log().sum((-2, -1))


def _warn_if_wide(n: int, scale: float) -> None:
    """Warn if draws on SO(n) often turn by more than pi in some plane."""
    # In units of the scale, a draw's largest angle has about this mean, and a spread below 1.
    largest_angle = 2 * math.sqrt(n) - 2.2 * n ** (-1 / 6)
    limit = math.pi / (largest_angle + 4)
    if scale > limit:
        warn(
            f"On SO({n}), `WrappedNormal.log_prob` counts only turns of less than pi, and so is "
            f"too low for a scale above {limit:.2g}. This one reaches {scale:.2g}."
        )

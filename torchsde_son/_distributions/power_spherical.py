"""The power spherical law of De Cao and Aziz (2020).

On the sphere in n dimensions, `z = (1 + loc . x) / 2` follows `Beta(beta, beta)` under the uniform
law, with `beta = (n - 1) / 2`. A density in proportion to `z^concentration` makes that
`Beta(alpha, beta)`, with `alpha = beta + concentration`, and everything else follows from it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints, register_kl

from .._common.arrays import widen
from .._common.modes import largest
from .._compat.torch_private import standard_gamma
from .base import (
    Constraints,
    OnRotations,
    Rotations,
    as_parameter,
    broadcast,
    check_floats,
    sum_of_other_squares,
)
from .haar import Haar, divergence_from_uniform

# From this `alpha` on, differences of lgamma and of digamma come from Stirling's series. Its
# terms below then reach rounding error, whereas the plain differences cancel more and more.
_STIRLING_FROM = 1e3


class PowerSpherical(OnRotations):
    """A law on the sphere, with a density in proportion to `(1 + loc . x)^concentration`.

    It is De Cao and Aziz's stand-in for the von Mises-Fisher law: it is drawn without rejection,
    and has a closed KL divergence from `Haar(n, columns=1)`.

    Args:
        loc: Unit vectors as columns, `(..., n, 1)`. They set the dtype and the device.
        concentration: A number, or a tensor that broadcasts with the batch axes of `loc`. Zero
            gives the uniform law. Far above n, draws spread by `sqrt(2 / concentration)` in
            each direction.
        validate_args: Whether to check values, as in `torch.distributions`.

    Example:
        >>> first = PowerSpherical(torch.eye(16, 1), concentration=torch.tensor([10.0, 1e4]))
        >>> X0 = first.rsample()  # (2, 16, 1)
        >>> kl = torch.distributions.kl_divergence(first, Haar(16, columns=1))  # (2,)
    """

    arg_constraints: Constraints = {  # noqa: RUF012
        "loc": Rotations(),
        "concentration": constraints.nonnegative,
    }
    has_rsample = True

    def __init__(
        self, loc: Tensor, concentration: Tensor | float, validate_args: bool | None = None
    ) -> None:
        check_floats("loc", loc)
        if loc.ndim < 2 or loc.shape[-1] != 1 or loc.shape[-2] < 2:
            raise ValueError(
                f"`loc` must have shape (..., n, 1) with n >= 2, but has {tuple(loc.shape)}. "
                "`x[..., None]` turns a vector into one column."
            )
        concentration = as_parameter(concentration, loc)
        batch_shape = broadcast("concentration", concentration.shape, loc.shape[:-2])
        super().__init__(batch_shape, loc.shape[-2:], validate_args)
        self.loc = loc.expand(*batch_shape, -1, -1)
        self.concentration = concentration.expand(batch_shape)
        self._check_rotations("loc", loc)
        if self._validate_args and largest(~concentration.isfinite() | (concentration < 0)):
            raise ValueError("`concentration` must be finite and not negative.")

    @property
    def mode(self) -> Tensor:
        """The most likely point, `loc`."""
        return self.loc

    @property
    def mean(self) -> Tensor:
        """The mean of the entries, `loc` times `concentration / (concentration + n - 1)`."""
        concentration = self.concentration[..., None, None]
        length = concentration / (concentration + (self.event_shape[0] - 1))
        return (length * _unit(self.loc)).to(self.loc.dtype)

    @property
    def variance(self) -> Tensor:
        """The variance of each entry, `(*batch_shape, n, 1)`."""
        return self.stddev.square()

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each entry, `(*batch_shape, n, 1)`."""
        alpha, beta = self._beta_parameters()
        alpha = alpha[..., None, None]
        loc = _unit(self.loc)
        variance_across = 2 * alpha / (alpha + beta) / (alpha + beta + 1)
        ratio_along = 2 * beta / (alpha + beta)
        share = ratio_along * loc.square() + sum_of_other_squares(loc)
        return (variance_across.sqrt() * share.sqrt()).to(self.loc.dtype)

    def expand(
        self, batch_shape: Sequence[int], _instance: "PowerSpherical | None" = None
    ) -> "PowerSpherical":
        """The same law with a larger batch shape, sharing its parameters."""
        new = self._get_checked_instance(PowerSpherical, _instance)
        new.loc = self.loc.expand(*batch_shape, -1, -1)
        new.concentration = self.concentration.expand(batch_shape)
        OnRotations.__init__(new, new.concentration.shape, self.event_shape, self._validate_args)
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, `(*sample_shape, *batch_shape, n, 1)`, with gradients in both parameters."""
        alpha, beta = self._beta_parameters()
        alpha = alpha.expand((*sample_shape, *self.batch_shape))[..., None, None]
        # z is `near / (near + far)`. Keeping both saves the digits of `1 - z` in a narrow law.
        near = standard_gamma(alpha)
        far = standard_gamma(torch.full(alpha.shape, beta, dtype=alpha.dtype, device=alpha.device))
        cosine = (near - far) / (near + far)
        sine = 2 * near.sqrt() * far.sqrt() / (near + far)
        loc = _unit(self.loc).expand(self._extended_shape(torch.Size(sample_shape)))
        return (cosine * loc + sine * _random_tangent(loc)).to(self.loc.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density at `(..., n, 1)` unit vectors, as `(...)`, against the uniform law."""
        self._check_value(value)
        concentration = widen(self.concentration)
        x = _unit(value)
        loc = _unit(self.loc)
        # Each of these is accurate where it is small, which `loc . x` would not be.
        z = (x + loc).square().sum((-2, -1)) / 4
        one_minus_z = (x - loc).square().sum((-2, -1)) / 4
        # The form that is not used is given a harmless value, so that no NaN reaches autograd.
        is_near = one_minus_z < 1 / 2
        uniform_at_antipode = (z == 0) & (concentration == 0)
        log_z = torch.where(
            is_near,
            torch.log1p(-one_minus_z.masked_fill(~is_near, 0)),
            torch.log(torch.where(is_near | uniform_at_antipode, 1, z)),
        )
        log_density = concentration * log_z + self._log_density_at_mode()
        return log_density.to(torch.promote_types(self.loc.dtype, value.dtype))

    def entropy(self) -> Tensor:
        """Against the uniform law, so it is not positive: minus the KL to `Haar(n, columns=1)`."""
        mean_of_log_z = -_digamma_difference(*self._beta_parameters())
        divergence = widen(self.concentration) * mean_of_log_z + self._log_density_at_mode()
        return -divergence.clamp(min=0).to(self.loc.dtype)

    def _beta_parameters(self) -> tuple[Tensor, float]:
        """`alpha`, of the batch shape, and `beta`."""
        beta = (self.event_shape[0] - 1) / 2
        return beta + widen(self.concentration), beta

    def _log_density_at_mode(self) -> Tensor:
        """`log B(beta, beta) - log B(alpha, beta)`."""
        alpha, beta = self._beta_parameters()
        return _lgamma_difference(alpha, beta) - _lgamma_difference(alpha.new_full((), beta), beta)


register_kl(PowerSpherical, Haar)(divergence_from_uniform)


def _unit(x: Tensor) -> Tensor:
    """The columns `(..., n, 1)`, widened and rid of the rounding in their length."""
    x = widen(x)
    return x / torch.linalg.vector_norm(x, dim=-2, keepdim=True)


def _dot(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).sum(-2, keepdim=True)


def _random_tangent(loc: Tensor) -> Tensor:
    """A uniform unit vector at right angles to each of the unit columns `loc`, `(..., n, 1)`.

    It is drawn at a fixed copy of `loc`, and follows `loc` from there by parallel transport. So
    its derivative is bounded, which that of a normalised projection or of a reflection is not.
    """
    fixed = loc.detach()
    tangent = torch.randn(fixed.shape, dtype=fixed.dtype, device=fixed.device)
    for _ in range(2):  # the second pass removes the rounding that a short projection magnifies
        tangent = _unit(tangent - _dot(tangent, fixed) * fixed)
    return tangent - _dot(tangent, loc) / (1 + _dot(fixed, loc)) * (fixed + loc)


def _lgamma_difference(alpha: Tensor, beta: float) -> Tensor:
    """`lgamma(alpha + beta) - lgamma(alpha)`."""
    total = alpha + beta
    plain = total.lgamma() - alpha.lgamma()
    series = (alpha - 1 / 2) * torch.log1p(beta / alpha) + beta * (total.log() - 1)
    series = series + (1 / total - 1 / alpha) / 12 - (total**-3 - alpha**-3) / 360
    return torch.where(alpha < _STIRLING_FROM, plain, series)


def _digamma_difference(alpha: Tensor, beta: float) -> Tensor:
    """`digamma(alpha + beta) - digamma(alpha)`."""
    total = alpha + beta
    plain = total.digamma() - alpha.digamma()
    series = torch.log1p(beta / alpha) + beta / alpha / total / 2
    series = series - (total**-2 - alpha**-2) / 12 + (total**-4 - alpha**-4) / 120
    return torch.where(alpha < _STIRLING_FROM, plain, series)

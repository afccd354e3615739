"""The isotropic Gaussian distribution on SO(3)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints, register_kl

from .._common.arrays import widen
from .._common.modes import full_precision, is_differentiated, largest
from .._common.recording import recorder
from .._compat.igso3_variance import variance_by_caller
from .._geometry.algebra import hat
from .._geometry.logarithm import log
from .._geometry.quaternion import quaternion
from .._geometry.retractions import exp
from .._geometry.rounding import orthogonalise
from .._kernels import draws
from . import heat_integrals
from .base import (
    Constraints,
    OnRotations,
    Rotations,
    as_parameter,
    broadcast,
    check_shape,
    shape_of_divergence,
    sum_of_other_squares,
)
from .haar import Haar, divergence_from_uniform
from .heat_kernel import log_density_and_score
from .heat_sampling import sample_rotation_vectors

_Rotations = Rotations  # as older pickles name it


class IGSO3(OnRotations):
    """The law of `BrownianMotion(3)` from `loc` at the time `variance`, which is kept as `time`.

    For a small variance, `vee(log(loc^T R))` is normal with that variance in each coordinate. For a
    large one, `R` is uniform. No series is cut short of rounding error, at any variance or angle.
    `kl_divergence` takes it against `Haar(3)` and against another `IGSO3`.

    Args:
        loc: Rotations, `(..., 3, 3)`. They set the dtype and the device.
        variance: A number, or a tensor that broadcasts with the batch axes of `loc`. Where it is
            zero, as for a masked residue, a draw is `loc`, the score is zero and `log_prob` is
            infinite.
        validate_args: Whether to check values, as in `torch.distributions`.

    Example:
        >>> noising = IGSO3(torch.eye(3), variance=torch.tensor([0.01, 1.0]))
        >>> R = noising.sample()  # (2, 3, 3)
        >>> target = noising.score(R)  # (2, 3)
    """

    arg_constraints: Constraints = {  # noqa: RUF012
        "loc": Rotations(),
        "variance": constraints.nonnegative,
    }
    has_rsample = True
    variance = property(variance_by_caller)

    def __init__(
        self, loc: Tensor, variance: Tensor | float, validate_args: bool | None = None
    ) -> None:
        check_shape("loc", loc, 3, 3)
        variance = as_parameter(variance, loc)
        batch_shape = broadcast("variance", variance.shape, loc.shape[:-2])
        super().__init__(batch_shape, (3, 3), validate_args)
        self.loc = loc.expand(*batch_shape, 3, 3)
        self._variance = variance.expand(batch_shape)  # the name under which pickles hold `time`
        self._check_rotations("loc", loc)
        # A compiled step cannot raise. There a negative variance gives NaN, and the solve says so.
        if self._validate_args and not recorder():
            _check_variance(variance)

    def _check_rotations(self, name: str, R: Tensor) -> None:
        if self._validate_args and recorder():
            log(R.detach())  # for its check of `R`, which the compiler knows
        else:
            super()._check_rotations(name, R)

    @property
    def time(self) -> Tensor:
        """The time of the Brownian motion, of the batch shape: the argument `variance`."""
        return self._variance

    @property
    def mode(self) -> Tensor:
        """The most likely rotation, `loc`."""
        return self.loc

    @property
    def mean(self) -> Tensor:
        """The mean of the entries, `exp(-time) loc`, which is not a rotation."""
        return torch.exp(-self.time)[..., None, None] * self.loc

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each entry, `(*batch_shape, 3, 3)`."""
        # The variance is (1 - a^3) / 3 - loc^2 a^2 (1 - a), with a = exp(-time). Here that is
        # arranged in positive terms, since it cancels at short times where `loc` has a 1.
        t = _positive(self.time)[..., None, None]
        kept = torch.exp(-t)
        lost = -torch.expm1(-t)
        share = kept.square() * sum_of_other_squares(widen(self.loc)) + lost * (1 + 2 * kept) / 3
        stddev = (lost * share).sqrt().to(self.loc.dtype)
        return stddev.masked_fill(self.time[..., None, None] == 0, 0)

    def expand(self, batch_shape: Sequence[int], _instance: "IGSO3 | None" = None) -> "IGSO3":
        """The same law with a larger batch shape, sharing its parameters."""
        new = self._get_checked_instance(IGSO3, _instance)
        new.loc = self.loc.expand(*batch_shape, 3, 3)
        new._variance = self.time.expand(batch_shape)
        OnRotations.__init__(new, new.time.shape, self.event_shape, self._validate_args)
        return new

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, `(*sample_shape, *batch_shape, 3, 3)`. They carry no gradient."""
        with torch.no_grad():
            R, _ = self._draw(sample_shape, with_vectors=False)
        return R

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws with unbiased first derivatives in `loc` and `variance`.

        As the variance grows, a draw moves with the probability flow, at minus half the score.
        """
        with torch.no_grad():
            _, vectors = self._draw(sample_shape, with_vectors=True)
        t = self.time
        with full_precision(t.device):
            turn = exp(hat(vectors))
            if is_differentiated(t):
                _, score = _from_identity(widen(turn), t.detach())
                elapsed = (t - t.detach())[..., None]  # zero, but with a derivative of one
                turn = turn - turn @ hat(score.to(t.dtype) * elapsed / 2)
            return orthogonalise(self.loc) @ turn

    def _draw(self, sample_shape: Sequence[int], with_vectors: bool) -> tuple[Tensor, Tensor]:
        """Draws, and if asked the rotation vectors that lead to them from `loc`."""
        loc = self.loc
        t = self.time
        if sample_shape:
            loc = loc.expand(*sample_shape, *loc.shape)
            t = t.expand(loc.shape[:-2])
        drawn = draws.heat(loc, t, with_vectors)
        if drawn is not None:
            return drawn
        with full_precision(loc.device):
            vectors = sample_rotation_vectors(widen(t)).to(loc.dtype)
            return orthogonalise(loc) @ exp(hat(vectors)), vectors

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density at `(..., 3, 3)` rotations, as `(...)`, against normalised Haar measure.

        So the uniform distribution has log density 0.
        """
        log_prob, _ = self._log_prob_and_score(value)
        return log_prob

    def score(self, value: Tensor) -> Tensor:
        """The gradient of `log_prob` at `(..., 3, 3)` rotations, as `(..., 3)` in the body frame.

        Coordinate `j` is the derivative of `log_prob(value @ exp(h hat(e_j)))` at `h = 0`.
        It may be called in a drift under `"compile"`.
        """
        _, score = self._log_prob_and_score(value)
        return score

    def _log_prob_and_score(self, value: Tensor) -> tuple[Tensor, Tensor]:
        self._check_value(value)
        with full_precision(value.device):
            log_prob, score = _from_identity(widen(self.loc).mT @ widen(value), self.time)
        dtype = torch.promote_types(self.loc.dtype, value.dtype)
        return log_prob.to(dtype), score.to(dtype).contiguous()

    def entropy(self) -> Tensor:
        """Against normalised Haar measure, so it is negative: minus the KL to `Haar(3)`."""
        entropy = heat_integrals.entropy(_positive(self.time))
        return entropy.to(self.loc.dtype).masked_fill(self.time == 0, -math.inf)

    def expected_squared_score(self) -> Tensor:
        """The mean of `|score|^2`, which scales a diffusion loss. It nears `3 / time`."""
        mean = heat_integrals.mean_squared_score(_positive(self.time))
        return mean.to(self.loc.dtype).masked_fill(self.time == 0, math.inf)


register_kl(IGSO3, Haar)(divergence_from_uniform)


@register_kl(IGSO3, IGSO3)
def _divergence(p: IGSO3, q: IGSO3) -> Tensor:
    """It is infinite if either law is a point, unless both are the same point."""
    shape = shape_of_divergence(p, q)
    with full_precision(p.loc.device):
        w, v = quaternion(widen(q.loc).mT @ widen(p.loc))
    t = _positive(p.time)
    cross_entropy = heat_integrals.cross_entropy(w, v, t.expand(shape), _positive(q.time))
    divergence = (cross_entropy - heat_integrals.entropy(t)).clamp(min=0)
    divergence = divergence.masked_fill((p.time == 0) | (q.time == 0), math.inf)
    divergence = divergence.masked_fill((p.time == 0) & (q.time == 0) & _is_identity(v), 0)
    return divergence.to(torch.promote_types(p.loc.dtype, q.loc.dtype))


def _check_variance(variance: Tensor) -> None:
    lowest = -largest(-variance)
    if not lowest >= 0:
        raise ValueError(
            f"`variance` must be positive, but holds {lowest:.3g}. Zero is allowed too."
        )


def _positive(t: Tensor) -> Tensor:
    """Widened times, with NaN for a negative one, and 1 for a zero, whose result is masked."""
    return widen(t).masked_fill(t < 0, math.nan).masked_fill(t == 0, 1)


def _is_identity(v: Tensor) -> Tensor:
    """Whether quaternions with the vector part `v`, `(3, ...)`, are no turn, to rounding."""
    return v.square().sum(0) < 1e-10


def _from_identity(R: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The log density, `(...)`, and the score, `(..., 3)`, where `loc` is the identity."""
    w, v = quaternion(R)
    log_density, score = log_density_and_score(w, v, _positive(t))
    of_a_point = torch.where(_is_identity(v), math.inf, -math.inf)
    log_density = torch.where(t == 0, of_a_point, log_density)
    score = torch.where(t == 0, 0, score)
    return log_density, score.movedim(0, -1)

"""The isotropic Gaussian distribution on SO(3)."""

import functools
import math
import sys
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.distributions import constraints, register_kl

from .._common.modes import full_precision, is_differentiated, largest
from .._compiler.native import gate
from .._compiler.native.joining import load
from .._geometry.algebra import hat
from .._geometry.quaternion import quaternion
from .._geometry.retractions import exp
from .._geometry.rounding import orthogonalise
from .base import OnRotations, Rotations, broadcast, check_size, parameter, widen
from .haar import Haar
from .heat_kernel import log_density_and_score, sample_rotation_vectors

_Rotations = Rotations  # as older pickles name it


class IGSO3(OnRotations):
    """The law of `BrownianMotion(3)` from `loc` at time `variance`.

    For a small variance, `vee(log(loc^T R))` is normal with that variance in each coordinate. For a
    large one, `R` is uniform. No series is cut short of rounding error, at any variance or angle.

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

    arg_constraints = {"loc": Rotations(), "variance": constraints.nonnegative}  # noqa: RUF012
    has_rsample = True

    def __init__(
        self, loc: Tensor, variance: Tensor | float, validate_args: bool | None = None
    ) -> None:
        check_size("loc", loc, 3)
        variance = parameter(variance, loc)
        batch_shape = broadcast("variance", variance.shape, loc.shape[:-2])
        self.loc, self._variance = loc.expand(*batch_shape, 3, 3), variance.expand(batch_shape)
        super().__init__(batch_shape, 3, validate_args)
        self._check_rotations("loc", loc)
        if self._validate_args and not (lowest := -largest(-variance)) >= 0:
            raise ValueError(
                f"`variance` must be positive, but holds {lowest:.3g}. Zero is allowed too."
            )

    @property
    def variance(self) -> Tensor:
        """The time of the Brownian motion, `batch_shape`. It is not the variance of the entries.

        Those are `stddev ** 2`, which is also what `MixtureSameFamily` and `Independent` get when
        they ask for a variance. Any other code that follows torch's convention gets the time.
        """
        caller = sys._getframe(1)
        if caller.f_code.co_name == "variance" and caller.f_globals["__name__"].startswith(
            "torch."
        ):
            return self.stddev.square()
        return self._variance

    @property
    def stddev(self) -> Tensor:
        """The standard deviation of each entry, `(*batch_shape, 3, 3)`."""
        t = self._variance[..., None, None]
        return (
            (self.loc.square() * (-2 * t).exp() * (-t).expm1() - (-3 * t).expm1() / 3)
            .clamp(min=0)
            .sqrt()
        )

    @property
    def mean(self) -> Tensor:
        """The mean of the entries, `exp(-variance) loc`, which is not a rotation."""
        return torch.exp(-self._variance)[..., None, None] * self.loc

    @property
    def mode(self) -> Tensor:
        """The most likely rotation, `loc`."""
        return self.loc

    def expand(self, batch_shape: Sequence[int], _instance: "IGSO3 | None" = None) -> "IGSO3":
        """The same distribution with a larger batch shape, sharing its parameters."""
        new = self._get_checked_instance(IGSO3, _instance)
        loc, variance = self.loc.expand(*batch_shape, 3, 3), self._variance.expand(batch_shape)
        IGSO3.__init__(new, loc, variance, validate_args=False)
        new._validate_args = self._validate_args
        return new

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws, `(*sample_shape, *batch_shape, 3, 3)`. They carry no gradient."""
        with torch.no_grad():
            return self._draw(sample_shape, with_vectors=False)[0]

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Exact draws with unbiased first derivatives in `loc` and `variance`.

        As the variance grows, a draw moves with the probability flow, at minus half the score.
        """
        with torch.no_grad():
            R, vectors = self._draw(sample_shape, with_vectors=True)
        t = self._variance
        with full_precision(R.device):
            turn = exp(hat(vectors))
            if is_differentiated(t):
                score = _at(widen(turn), widen(t.detach()))[1].to(t.dtype)
                turn = turn + turn @ hat(score * (t.detach() - t)[..., None] / 2)
            return orthogonalise(self.loc) @ turn

    def _draw(self, sample_shape: Sequence[int], with_vectors: bool) -> tuple[Tensor, Tensor]:
        """Draws, and the rotation vectors that lead to them from `loc`."""
        loc, t, shape = self.loc, self._variance, (*sample_shape, *self.batch_shape)
        if sample_shape:
            loc, t = loc.expand(*shape, 3, 3), t.expand(shape)
        if (
            gate.is_open()
            and loc.is_cpu
            and (kernel := load("_kernels.programs.heat.draw", loc.dtype))
        ):
            key = int(torch.randint(2**63 - 1, (), device="cpu"))
            if drawn := kernel(loc, t if t.ndim == 1 else t.reshape(-1), key, with_vectors):
                return drawn[0], drawn[1]
        with full_precision(loc.device):
            vectors = sample_rotation_vectors(widen(t)).to(loc.dtype)
            return orthogonalise(loc) @ exp(hat(vectors)), vectors

    def entropy(self) -> Tensor:
        """Against normalised Haar measure, so it is negative: minus the KL to `Haar(3)`."""
        weights, log_density, _ = self._quadrature()
        # The plain form would lose a small result to rounding, near the uniform law.
        shift = torch.where(self._variance[..., None] > 1, (-log_density.clamp(min=-30)).expm1(), 0)
        entropy = -(weights * (log_density + shift)).sum(-1).to(self.loc.dtype)
        return entropy.masked_fill(self._variance == 0, -math.inf)

    def expected_squared_score(self) -> Tensor:
        """The mean of `|score|^2`, which scales a diffusion loss. It nears `3 / variance`."""
        weights, _, score = self._quadrature()
        mean = (weights * score.square().sum(0)).sum(-1).to(self.loc.dtype)
        return mean.masked_fill(self._variance == 0, math.inf)

    def _quadrature(self) -> tuple[Tensor, Tensor, Tensor]:
        """The mass, the log density and the score at each of some angles, on a last axis."""
        t = widen(self._variance)[..., None]
        t = t.masked_fill(t == 0, 1)
        nodes, weights = map(t.new_tensor, _legendre())
        reach = (11 * t.detach().sqrt()).clamp(max=math.pi)
        half = reach * (nodes + 1) / 4
        v = torch.stack([half.sin(), 0 * half, 0 * half])
        log_density, score = log_density_and_score(half.cos(), v, t)
        return weights * reach * v[0].square() / math.pi * log_density.exp(), log_density, score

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
        self._check_value(value)
        with full_precision(value.device):
            log_prob, score = _at(widen(self.loc).mT @ widen(value), widen(self._variance))
        dtype = torch.promote_types(self.loc.dtype, value.dtype)
        return log_prob.to(dtype), score.to(dtype).contiguous()


def _at(R: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The log density and the score about the identity. No NaN reaches a variance of zero."""
    (w, v), is_point = quaternion(R), t == 0
    log_prob, score = log_density_and_score(w, v, t.masked_fill(is_point, 1))
    at_point = torch.where(v.square().sum(0) < 1e-10, math.inf, -math.inf)
    return torch.where(is_point, at_point, log_prob), torch.where(is_point, 0, score).movedim(0, -1)


@functools.cache
def _legendre() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(64)


@register_kl(IGSO3, Haar)
def _(p: IGSO3, q: Haar) -> Tensor:
    return -p.entropy().expand(q._shape_beside(p))

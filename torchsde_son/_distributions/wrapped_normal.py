"""A normal distribution of rotation vectors, wrapped on SO(n)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import constraints

from .._common.messages import warn
from .._common.modes import full_precision, largest
from .._geometry.algebra import check_matrices, dimension, hat, vee
from .._geometry.logarithm import log
from .._geometry.retractions import exp
from .._geometry.rounding import orthogonalise
from .base import OnRotations, Rotations, broadcast, parameter, widen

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

    arg_constraints = {"loc": Rotations(), "scale_tril": constraints.lower_cholesky}  # noqa: RUF012
    has_rsample = True

    def __init__(
        self,
        loc: Tensor,
        scale: Tensor | float | None = None,
        scale_tril: Tensor | None = None,
        validate_args: bool | None = None,
    ) -> None:
        check_matrices("loc", loc)
        if (scale is None) == (scale_tril is None):
            raise ValueError("Give exactly one of `scale` and `scale_tril`.")
        n, self._full = loc.shape[-1], scale is None
        name, dim = "scale_tril" if self._full else "scale", dimension(n)
        factor = parameter(scale_tril if self._full else scale, loc)
        if (
            factor.shape[-2:] != (dim, dim)
            if self._full
            else factor.shape[-1:] not in ((), (1,), (dim,))
        ):
            wanted = (
                f"(..., {dim}, {dim})"
                if self._full
                else f"a number or (..., {dim}); one for each `loc` is (..., 1)"
            )
            raise ValueError(f"`{name}` has shape {tuple(factor.shape)}, but must be {wanted}.")
        self._factor = factor if self._full else factor.expand(*factor.shape[:-1], dim)
        super().__init__(
            broadcast(name, factor.shape[: -1 - self._full], loc.shape[:-2]), n, validate_args
        )
        self.loc = loc.expand(*self.batch_shape, n, n)
        self._check_rotations("loc", loc)
        if self._validate_args:
            if largest(~(self._diagonal() > 0)) or largest(~factor.isfinite()):
                raise ValueError(
                    f"`{name}` must be finite and positive{' on its diagonal' * self._full}."
                )
            if self._full and largest(factor.triu(1) != 0):
                raise ValueError(
                    "`scale_tril` must be lower triangular, as `torch.linalg.cholesky` gives."
                )

    def _diagonal(self) -> Tensor:
        return self._factor.diagonal(dim1=-2, dim2=-1) if self._full else self._factor

    @property
    def scale(self) -> Tensor:
        """The standard deviation of each coordinate, `(*batch_shape, dim)`."""
        scale = torch.linalg.vector_norm(self._factor, dim=-1) if self._full else self._factor
        return scale.expand(*self.batch_shape, -1)

    @property
    def scale_tril(self) -> Tensor:
        return (self._factor if self._full else self._factor.diag_embed()).expand(
            *self.batch_shape, -1, -1
        )

    def expand(
        self, batch_shape: Sequence[int], _instance: "WrappedNormal | None" = None
    ) -> "WrappedNormal":
        new = self._get_checked_instance(WrappedNormal, _instance)
        new.loc, new._factor, new._full = (
            self.loc.expand(*batch_shape, -1, -1),
            self._factor,
            self._full,
        )
        OnRotations.__init__(new, batch_shape, self.event_shape[0], self._validate_args)
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, `(*sample_shape, *batch_shape, n, n)`, with gradients."""
        factor, shape = self._factor, (*sample_shape, *self.batch_shape, self._factor.shape[-1])
        normal = torch.randn(shape, dtype=factor.dtype, device=factor.device)
        with full_precision(factor.device):
            v = (factor @ normal[..., None])[..., 0] if self._full else factor * normal
            return orthogonalise(self.loc) @ exp(hat(v))

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density at `(..., n, n)` rotations, against normalised Haar measure."""
        self._check_value(value)
        n, factor = self.event_shape[0], widen(self._factor)
        widest = largest(torch.linalg.matrix_norm(factor.detach(), 2) if self._full else factor)
        with full_precision(value.device):
            Z = log(widen(self.loc).mT @ widen(value))
            v = vee(Z)
            # The volume of the group is the product of the areas of the spheres up to its own.
            volume = sum(
                math.log(2) + k / 2 * math.log(math.pi) - math.lgamma(k / 2)
                for k in range(2, n + 1)
            )
            constant = (
                volume
                - v.shape[-1] / 2 * math.log(2 * math.pi)
                - widen(self._diagonal()).log().sum(-1)
            )
            if n <= 3:
                result = self._wrapped(v, factor, widest)
            else:
                _warn_if_wide(n, widest)
                # `exp` shrinks volume by a factor for each pair of the eigenvalues of `Z`.
                angles = torch.linalg.eigvalsh(Z * -1j)
                sums = (angles[..., None] + angles[..., None, :]).triu(1)
                result = -self._squared(v, factor) / 2 - torch.sinc(sums / (2 * math.pi)).log().sum(
                    (-2, -1)
                )
        return (result + constant).to(torch.promote_types(self.loc.dtype, value.dtype))

    def _squared(self, v: Tensor, factor: Tensor) -> Tensor:
        if self._full:
            return (
                torch.linalg.solve_triangular(factor, v[..., None], upper=False)
                .square()
                .sum((-2, -1))
            )
        return (v / factor).square().sum(-1)

    def _wrapped(self, v: Tensor, factor: Tensor, widest: float) -> Tensor:
        """The others lie on the same axis, whole turns further on either way."""
        if not (count := 10 * widest / (2 * math.pi) + 2) < _MOST_WRAPS:
            raise ValueError(f"A scale of {widest:.3g} radians is too wide to sum. Use `Haar`.")
        turns = torch.arange(-int(count), int(count) + 1, dtype=v.dtype, device=v.device)
        turns = 2 * math.pi * turns.view(-1, *[1] * (v.ndim - 1))
        if v.shape[-1] == 1:
            return (-self._squared(v + turns[..., None], factor) / 2).logsumexp(0)
        # The axis of no turn at all is not defined. The others then add nothing but a pole.
        square = v.square().sum(-1)
        tiny = square < 1e3 * torch.finfo(self.loc.dtype).eps ** 2
        angle, squared = square.masked_fill(tiny, 1).sqrt(), self._squared(v, factor)
        stretch = torch.where(turns == 0, 1, 1 + turns / angle)
        terms = stretch.square().log() - stretch.square() * squared / 2
        shrinking = torch.where(tiny, -square / 24, torch.sinc(angle / (2 * math.pi)).log())
        return terms.masked_fill(tiny & (turns != 0), -math.inf).logsumexp(0) - 2 * shrinking


def _warn_if_wide(n: int, scale: float) -> None:
    """The largest angle of a draw has about this mean, and a spread of less than `scale`."""
    limit = math.pi / (2 * math.sqrt(n) - 2.2 * n ** (-1 / 6) + 4)
    if scale > limit:
        warn(
            f"On SO({n}), `WrappedNormal.log_prob` counts only turns of less than pi, and so is "
            f"too low for a scale above {limit:.2g}. This one reaches {scale:.2g}."
        )

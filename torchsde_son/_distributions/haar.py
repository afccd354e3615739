"""The uniform distribution on SO(n)."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import Distribution, register_kl

from .._equation.base import check_count
from .._geometry.manifold import SpecialOrthogonal
from .base import OnRotations, broadcast


class Haar(OnRotations):
    """Uniform on SO(n). Densities are with respect to this law, so its own `log_prob` is zero.

    Args:
        n: The size of the matrices.
        validate_args: Whether to check values, as in `torch.distributions`.
        dtype: That of the draws, by default torch's.
        device: Theirs, by default torch's.
    """

    arg_constraints = {}  # noqa: RUF012
    has_rsample = True

    def __init__(
        self,
        n: int,
        validate_args: bool | None = None,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__((), check_count("n", n, 2), validate_args)
        self._zero = torch.zeros((), dtype=dtype, device=device)

    @property
    def mean(self) -> Tensor:
        """The mean of the entries, which is zero."""
        return self._zero.new_zeros(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        """The variance of each entry, `1 / n`."""
        return self.mean + 1 / self.event_shape[0]

    def expand(self, batch_shape: Sequence[int], _instance: "Haar | None" = None) -> "Haar":
        new = self._get_checked_instance(Haar, _instance)
        OnRotations.__init__(
            new, self.entropy().expand(batch_shape).shape, self.event_shape[0], self._validate_args
        )
        new._zero = self._zero
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, `(*sample_shape, *batch_shape, n, n)`."""
        shape, like = self._extended_shape(torch.Size(sample_shape)), self._zero
        R = SpecialOrthogonal().random(*shape, dtype=like.dtype, device=like.device)
        return R.as_subclass(Tensor).contiguous()

    def log_prob(self, value: Tensor) -> Tensor:
        return value.new_zeros(self._check_value(value))

    def entropy(self) -> Tensor:
        return self._zero.new_zeros(self.batch_shape)

    def _shape_beside(self, other: Distribution) -> torch.Size:
        """The batch shape of a divergence from another law on the same group."""
        if other.event_shape != self.event_shape:
            raise ValueError(
                f"The laws are on SO({other.event_shape[0]}) and SO({self.event_shape[0]})."
            )
        return broadcast("p", other.batch_shape, self.batch_shape)


@register_kl(Haar, Haar)
def _(p: Haar, q: Haar) -> Tensor:
    return p.entropy().expand(q._shape_beside(p))

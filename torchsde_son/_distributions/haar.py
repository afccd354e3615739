"""The uniform law on SO(n), on the sphere, and on the frames in between."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import register_kl

from .._equation.base import check_count
from .._geometry.uniform import uniform_frames
from .base import Constraints, OnRotations, shape_of_divergence


class Haar(OnRotations):
    """Uniform on SO(n). Densities are with respect to this law, so its own `log_prob` is zero.

    Args:
        n: The size of the matrices.
        validate_args: Whether to check values, as in `torch.distributions`.
        columns: For the uniform law on `(n, columns)` matrices with orthonormal columns. With 1
            it is the sphere, and with n it is SO(n) again.
        dtype: The dtype of the draws, by default torch's.
        device: The device of the draws, by default torch's.
    """

    arg_constraints: Constraints = {}  # noqa: RUF012
    has_rsample = True

    def __init__(
        self,
        n: int,
        validate_args: bool | None = None,
        *,
        columns: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        n = check_count("n", n, 2)
        if columns is None:
            columns = n
        columns = check_count("columns", columns, 1)
        if columns > n:
            raise ValueError(f"`columns` is at most n = {n}, but is {columns}.")
        super().__init__((), (n, columns), validate_args)
        self._zero = torch.zeros((), dtype=dtype, device=device)  # which remembers those two

    @property
    def mean(self) -> Tensor:
        """The mean of the entries, which is zero."""
        return self._zero.new_zeros(self._extended_shape())

    @property
    def variance(self) -> Tensor:
        """The variance of each entry, `1 / n`."""
        return self._zero.new_full(self._extended_shape(), 1 / self.event_shape[0])

    def expand(self, batch_shape: Sequence[int], _instance: "Haar | None" = None) -> "Haar":
        """The same law with a larger batch shape."""
        new = self._get_checked_instance(Haar, _instance)
        expanded = self._zero.expand(self.batch_shape).expand(batch_shape)  # or torch refuses
        OnRotations.__init__(new, expanded.shape, self.event_shape, self._validate_args)
        new._zero = self._zero
        return new

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        """Draws, `(*sample_shape, *batch_shape, n, columns)`."""
        shape = self._extended_shape(torch.Size(sample_shape))
        return uniform_frames(shape, self._zero.dtype, self._zero.device).contiguous()

    def log_prob(self, value: Tensor) -> Tensor:
        """Zeros, `(...)`, for values of shape `(..., n, columns)`."""
        batch_shape = self._check_value(value)
        return value.new_zeros(batch_shape)

    def entropy(self) -> Tensor:
        """Zero. Every other law has less."""
        return self._zero.new_zeros(self.batch_shape)


@register_kl(Haar, Haar)
def divergence_from_uniform(p: OnRotations, q: Haar) -> Tensor:
    """Densities are against `q`, so this is minus the entropy of `p`."""
    shape = shape_of_divergence(p, q)
    return (0 - p.entropy()).expand(shape)  # a plain minus would give -0.0

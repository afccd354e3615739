"""SO(n) as a geoopt manifold."""

from collections.abc import Sequence

import geoopt
import torch
from geoopt.utils import size2shape
from torch import Tensor

from .._common.modes import full_precision
from .algebra import skew
from .logarithm import log
from .projection import nearest_rotation
from .retractions import exp
from .rounding import determinant, polish
from .uniform import uniform_frames


class SpecialOrthogonal(geoopt.EuclideanStiefel):
    """The rotations `(..., n, n)`, for any n >= 2, with the Frobenius metric.

    A tangent vector at `x` is `x Z` with `Z` skew, so a turn by `angle` in one plane has length
    `sqrt(2) angle`. `proju` is the orthogonal projection `(u - x u^T x) / 2`, and `transp` projects
    likewise. Unlike geoopt's Stiefel manifolds, this one refuses reflections.

    Example:
        >>> R = geoopt.ManifoldParameter(SpecialOrthogonal().random(3, 3))
        >>> optimiser = geoopt.optim.RiemannianAdam([R], lr=1e-2)
    """

    name = "SpecialOrthogonal"
    reversible = True  # `retr_transp` undoes itself, as geoopt's samplers need

    def projx(self, x: Tensor) -> Tensor:
        """The rotations nearest to any `(..., n, n)` matrices, reflections included."""
        return nearest_rotation(x)

    def expmap(self, x: Tensor, u: Tensor) -> Tensor:
        """The end of the geodesic that leaves `x` with velocity `u`: `x exp(x^T u)`."""
        with full_precision(x.device):
            return x @ exp(skew(x.mT @ u))

    def retr(self, x: Tensor, u: Tensor) -> Tensor:
        """`expmap`, cleared of the rounding that would pile up over an optimiser's steps."""
        with full_precision(x.device):
            return polish(self.expmap(x, u))

    def retr_transp(self, x: Tensor, u: Tensor, v: Tensor) -> tuple[Tensor, Tensor]:
        """`retr(x, u)`, and the tangent part of `v` in parallel transport along the geodesic."""
        with full_precision(x.device):
            half = exp(skew(x.mT @ u) / 2)
            midpoint = x @ half
            return polish(midpoint @ half), midpoint @ skew(x.mT @ v) @ half

    def logmap(self, x: Tensor, y: Tensor) -> Tensor:
        """The velocity at `x` of a shortest geodesic to `y`: `x log(x^T y)`."""
        with full_precision(x.device):
            return x @ log(x.mT @ y)

    def dist(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The geodesic distance `|log(x^T y)|_F`, as `(...)`. Where it is 0, so is its gradient."""
        square = self.dist2(x, y, keepdim=keepdim)
        same = square == 0
        return square.masked_fill(same, 1).sqrt().masked_fill(same, 0)

    def dist2(self, x: Tensor, y: Tensor, *, keepdim: bool = False) -> Tensor:
        """The squared distance, as `(...)`, which is smooth at `x = y`."""
        with full_precision(x.device):
            return log(x.mT @ y).square().sum((-2, -1), keepdim=keepdim)

    def random(
        self,
        *size: int | Sequence[int],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> geoopt.ManifoldTensor:
        """Rotations of shape `size = (..., n, n)`, uniform in the Haar measure."""
        shape = size2shape(*size)
        self._assert_check_shape(shape, "size")
        return geoopt.ManifoldTensor(uniform_frames(shape, dtype, device), manifold=self)

    random_naive = random  # The inherited one draws reflections too.

    def _check_shape(self, shape: tuple[int, ...], name: str) -> tuple[bool, str | None]:
        if len(shape) < 2 or shape[-1] != shape[-2] or shape[-1] < 2:
            return False, f"`{name}` must be (..., n, n) with n >= 2, but is {tuple(shape)}."
        return True, None

    def _check_point_on_manifold(
        self, x: Tensor, *, atol: float = 1e-5, rtol: float = 1e-5
    ) -> tuple[bool, str | None]:
        with full_precision(x.device):
            orthogonal, reason = super()._check_point_on_manifold(x, atol=atol, rtol=rtol)
            if not orthogonal:
                return False, f"{reason}. `projx` gives the nearest rotation."
            if (determinant(x) < 0).any():
                return False, "`x` holds a reflection, with determinant -1. Negate one column."
        return True, None

"""From any matrix at a rotation to the coordinates of its tangent part."""

import geoopt
from torch import Tensor

from .._common.recording import recorder
from .._kernels import maps
from .algebra import vee

# Not geoopt's default Stiefel manifold, whose `proju` is twice the orthogonal projection on SO(n).
project = geoopt.EuclideanStiefel().proju


def plain_coordinates(R: Tensor, U: Tensor) -> Tensor:
    """`coordinates` in plain torch."""
    return vee(R.mT @ project(R, U))


def coordinates(R: Tensor, U: Tensor) -> Tensor:
    """The `z` for which `R hat(z)` is nearest to `U`, for `R`, `(batch, n, n)`.

    The kernel takes `vee(R^T U)`, which is the same on the group. So its gradient in `R` differs
    from the plain one only in directions that leave the group.
    """
    recording = recorder()
    if recording:
        return recording.whole(coordinates, R, U)
    z = maps.launch("tangent", [R, U], plain_coordinates)
    if z is None:
        return plain_coordinates(R, U)
    return z

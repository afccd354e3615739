"""The maps from skew matrices to rotations: `tasp`, `exp` and `cayley`."""

import functools

from torch import Tensor
from torch.linalg import matrix_norm

from .._common.modes import any_or_defer, full_precision, largest, traced
from .._common.recording import recorder
from .._common.series import SKEW_TOLERANCE
from .._compiler.native.flags import HALVED, UNFIT
from .._kernels import maps
from . import opaque, plain
from .algebra import check_matrices


def tasp(Z: Tensor) -> Tensor:
    """The tangent space parametrization `Z + sqrt(I - Z^T Z)` of skew matrices `(..., n, n)`.

    It turns each plane of `Z` by the arcsine of its angle, and needs `|Z|_2 < 1`.
    """
    return retract(Z, "tasp")


def exp(Z: Tensor) -> Tensor:
    """The exponential of skew matrices `(..., n, n)`."""
    return retract(Z, "exp")


def cayley(Z: Tensor) -> Tensor:
    """The Cayley transform `(I - Z/2)^-1 (I + Z/2)` of skew matrices `(..., n, n)`."""
    return retract(Z, "cayley")


def retract(Z: Tensor, kind: str) -> Tensor:
    check_matrices("Z", Z)
    if recording := recorder():
        return recording.whole(retract, Z, kind)
    if traced():
        if Z.shape[-1] > 3 or kind == "tasp":
            return opaque.call(kind, Z)
        with full_precision(Z.device):
            return plain.retract(Z, kind)
    twin = functools.partial(plain.retract, kind=kind)
    # The kernels know "tasp" only as far as it equals "split".
    known, rejected = ("split", UNFIT | HALVED) if kind == "tasp" else (kind, UNFIT)
    if (result := maps.launch("retract", [Z], twin, known, rejected=rejected)) is not None:
        return result
    error = matrix_norm(Z.detach() + Z.detach().mT)
    if any_or_defer(error > SKEW_TOLERANCE * (1 + matrix_norm(Z.detach()))):
        raise ValueError(
            f"`Z` must be skew, but |Z + Z^T|_F is {largest(error.nan_to_num()):.3g}. "
            "Pass `hat(v)` or `(Z - Z.mT) / 2`."
        )
    with full_precision(Z.device):
        return twin(Z)


for _function in tasp, exp, cayley:
    opaque.define(_function.__name__, _function)

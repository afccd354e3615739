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
    """The retraction named `kind`, by whichever of a recorder, a kernel and plain torch applies."""
    check_matrices("Z", Z)
    recording = recorder()
    if recording:
        return recording.whole(retract, Z, kind)
    if not traced():
        R = _by_kernel(Z, kind)
        if R is not None:
            return R
        _check_skew(Z.detach())
    elif Z.shape[-1] > 3 or kind == "tasp":  # these look at values, which a graph cannot
        return opaque.call(kind, Z)
    with full_precision(Z.device):
        return plain.retract(Z, kind)


def _by_kernel(Z: Tensor, kind: str) -> Tensor | None:
    twin = functools.partial(plain.retract, kind=kind)
    if kind == "tasp":  # the kernels know it only as far as it equals "split"
        return maps.launch("retract", [Z], twin, "split", rejected=UNFIT | HALVED)
    return maps.launch("retract", [Z], twin, kind)


def _check_skew(Z: Tensor) -> None:
    error = matrix_norm(Z + Z.mT)
    if any_or_defer(error > SKEW_TOLERANCE * (1 + matrix_norm(Z))):
        raise ValueError(
            f"`Z` must be skew, but |Z + Z^T|_F is {largest(error.nan_to_num()):.3g}. "
            "Pass `hat(v)` or `(Z - Z.mT) / 2`."
        )


opaque.define("tasp", tasp)
opaque.define("exp", exp)
opaque.define("cayley", cayley)

"""The real, skew logarithm of a rotation, and the choice among the ways to compute it."""

import math

import torch
from torch import Tensor

from .._common.modes import (
    any_or_defer,
    checks_are_deferred,
    full_precision,
    is_differentiated,
    largest,
    traced,
    transformed,
    unwatched,
)
from .._common.recording import recorder
from .._common.series import defect_tolerance
from .._kernels import maps
from .._kernels.logarithm import log_by_kernel
from . import opaque
from .algebra import check_matrices, hat, identity_like
from .log_by_eigenvectors import log_by_eigenvectors, with_derivatives
from .log_by_products import log_by_products
from .quaternion import angle_over_sine, quaternion
from .rounding import check_rotations, defect, orthogonalise


def log(R: Tensor) -> Tensor:
    """The skew `Z` with `exp(Z) = R` and no angle above pi, both `(..., n, n)`.

    A half turn has several such logarithms, and one of them is returned. Derivatives are exact at
    the identity, at repeated angles and at one half turn; for n > 3, up to the third order. At two
    half turns at once none exists, and the directions in which `Z` jumps are left out.

    A rounded rotation stands for the nearest rotation, and a sample with a NaN gives NaN.

    Raises:
        ValueError: If `R` holds a reflection, or a matrix that is clearly not a rotation.
            A traced graph skips that check.
    """
    check_matrices("R", R)
    recording = recorder()
    if recording:
        return recording.whole(log, R)
    if R.shape[-1] <= 3:
        return _log_small(R)
    if traced():
        return opaque.call("log", R)
    with full_precision(R.device):
        return _log_large(R)


opaque.define("log", log)


def _log_small(R: Tensor) -> Tensor:
    Z = maps.launch("log", [R], _closed_form)
    if Z is not None:
        return Z
    with full_precision(R.device):
        check_rotations("R", R)
        return _closed_form(R)


def _closed_form(R: Tensor) -> Tensor:
    if R.shape[-1] == 2:
        z = torch.atan2(R[..., 1, 0] - R[..., 0, 1], R[..., 0, 0] + R[..., 1, 1])[..., None]
    else:
        w, v = quaternion(R)
        z = (angle_over_sine(w, v) * v).movedim(0, -1)
    return hat(z) + 0 * z.detach()[..., :1, None]  # a NaN reaches the diagonal too


def _log_large(R: Tensor) -> Tensor:
    """By products where they serve, and otherwise by eigenvectors, which also name any fault."""
    Z = _by_kernel(R)
    # On a CPU, where a read costs no wait, eigenvectors are faster than products in plain torch.
    reads_are_free = R.is_cpu and (unwatched() or transformed())
    if Z is None and (checks_are_deferred() or not reads_are_free):
        Z = _by_products(R)
    if Z is not None:
        return Z
    try:
        return _by_eigenvectors(R)
    except NotImplementedError:  # Apple's GPUs have no `eigh`
        return _by_eigenvectors(R.cpu()).to(R.device)


def _by_kernel(R: Tensor) -> Tensor | None:
    results = log_by_kernel(R)
    if results is None:
        return None
    Z, declined = results
    if declined is not None:
        defects = check_rotations("R", R)  # of the whole batch, so that an error names the sample
        if largest(defects.isnan()):
            return None
        nearest = orthogonalise(R.detach()[declined], defects[declined])
        Z[declined] = log_by_eigenvectors(nearest)
    if is_differentiated(R):
        return with_derivatives(Z, R)
    return Z


def _by_products(R: Tensor) -> Tensor | None:
    defects = defect(R.detach())
    Z, failed = log_by_products(orthogonalise(R, defects))
    if any_or_defer(failed | ~(defects <= defect_tolerance(R.shape[-1]))):
        return None
    return Z


def _by_eigenvectors(R: Tensor) -> Tensor:
    defects = check_rotations("R", R)
    has_nan = defects.isnan()[..., None, None]
    if largest(has_nan):  # `eigh` would fail for the whole batch
        Z = _by_eigenvectors(torch.where(has_nan, identity_like(R), R))
        return Z.masked_fill(has_nan, math.nan)
    Z = log_by_eigenvectors(orthogonalise(R.detach(), defects))
    if is_differentiated(R):
        return with_derivatives(Z, R)
    return Z

"""Matrices that are rotations up to rounding: how to tell, and the way back by products alone."""

import math

import torch
from torch import Tensor

from .._common.messages import describe_sample
from .._common.modes import (
    any_or_defer,
    checks_are_deferred,
    full_precision,
    is_differentiated,
    largest,
    traced,
)
from .._common.series import defect_tolerance
from .._kernels import maps
from .algebra import identity_like


def defect(R: Tensor) -> Tensor:
    """`|R^T R - I|_F` of `(..., n, n)` matrices, as `(...)`."""
    return torch.linalg.matrix_norm(R.mT @ R - identity_like(R))


def determinant(R: Tensor) -> Tensor:
    """The determinants of `(..., n, n)` matrices, without a factorisation for n <= 3."""
    if R.shape[-1] < R.shape[-2]:  # any frame can be completed to a rotation
        return R.new_ones(R.shape[:-2])
    if R.shape[-1] == 2:
        return R[..., 0, 0] * R[..., 1, 1] - R[..., 0, 1] * R[..., 1, 0]
    if R.shape[-1] == 3:
        x, y, z = R.unbind(-2)
        return torch.linalg.vecdot(torch.linalg.cross(x, y), z)
    # The plain product of the pivots overflows or underflows on its way, in float32 at n = 512.
    sign, log_size = torch.linalg.slogdet(R)
    return sign * log_size.exp()


def check_rotations(name: str, R: Tensor, allow_nan: bool = True) -> Tensor:
    """Refuse reflections, and matrices that no rounding explains. Return the defects.

    A traced graph cannot raise, so it leaves the check out.
    """
    R, tolerance = R.detach(), defect_tolerance(R.shape[-2])
    defects, determinants = defect(R), determinant(R)
    if traced() or not any_or_defer(~((defects <= tolerance) & (determinants >= 0))):
        return defects
    has_nan = R.isnan().flatten(-2).any(-1)
    worst = largest(defects.nan_to_num(0, math.inf))
    faults = {
        "holds NaN": has_nan & (not allow_nan),
        "holds infinity": R.isinf().flatten(-2).any(-1) & ~has_nan,
        f"holds a matrix far from any: |R^T R - I| reaches {worst:.3g}, beyond the {tolerance:.3g} "
        "allowed for rounding": ~(defects <= tolerance) & ~has_nan,
        "holds a reflection, with determinant -1": determinants < 0,
    }
    advice = ["Leave that sample out."] * 2 + [
        "`SpecialOrthogonal().projx` gives the nearest rotation."
        if R.shape[-1] == R.shape[-2]
        else "Normalise them, or take the Q of `torch.linalg.qr`.",
        "Negate one column to make the frame right-handed.",
    ]
    for (fault, bad), way_out in zip(faults.items(), advice, strict=True):
        if largest(bad):
            where = describe_sample(bad.flatten(), tuple(bad.shape), ", in ")
            kind = "rotations" if R.shape[-1] == R.shape[-2] else "orthonormal columns"
            raise ValueError(f"`{name}` must hold {kind}, but {fault}{where}. {way_out}")
    return defects


def polish(R: Tensor) -> Tensor:
    """One Newton-Schulz step towards the nearest rotation: it squares a small defect."""
    return R - R @ (R.mT @ R - identity_like(R)) / 2


def shed_rounding(R: Tensor) -> Tensor:
    """`polish` for a result of exact rotations. There it is the identity, so it needs no graph."""
    value = R.detach()
    polished = (
        maps.launch("shed_rounding", [value], polish) if R.shape[-2] == R.shape[-1] <= 3 else None
    )
    polished = polish(value) if polished is None else polished
    return R + (polished - value) if is_differentiated(R) else polished


def nearest_copy(name: str, R: Tensor) -> Tensor:
    """Check the user's rotations, and give the nearest ones in fresh, contiguous memory."""
    differentiated = is_differentiated(R)
    quick = R.shape[-2] == R.shape[-1] <= 3 and not differentiated
    if quick and (copy := maps.launch("copy_rotations", [R], torch.clone)) is not None:
        return copy
    # Undo `expand` along the batch axes, so that each matrix is checked once.
    distinct = (
        R if differentiated else R[tuple(slice(1 if s == 0 else None) for s in R.stride()[:-2])]
    )
    with full_precision(R.device):
        nearest = orthogonalise(distinct, check_rotations(name, distinct, allow_nan=False))
    return nearest.expand(R.shape).clone(memory_format=torch.contiguous_format)


def orthogonalise(R: Tensor, defects: Tensor | None = None) -> Tensor:
    """The nearest rotations to matrices that pass `check_rotations`, differentiably.

    A matrix that is a rotation to rounding error keeps its value bit for bit. Its gradient is
    still that of the projection, so it is tangent to the group.
    """
    eps = torch.finfo(R.dtype).eps
    defects = defect(R.detach()) if defects is None else defects
    rounding = 2 * R.shape[-2] * eps
    if traced():
        worst = defect_tolerance(R.shape[-2])
    elif checks_are_deferred() and not any_or_defer(defects > eps**0.5):
        worst = eps**0.5
    else:
        worst = largest(defects.nan_to_num(0))
    if worst <= rounding and not is_differentiated(R):
        return R
    # Each iteration squares the defect. Derivatives converge one or two iterations after values.
    iterations = math.ceil(math.log2(math.log(eps) / math.log(min(max(worst, eps), 0.5))))
    nearest = R
    for _ in range(iterations + 2):
        nearest = polish(nearest)
    clean = defects[..., None, None] <= rounding
    return torch.where(clean, R.detach() + (nearest - nearest.detach()), nearest)

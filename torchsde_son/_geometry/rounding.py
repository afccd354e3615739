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
from .._common.polish import newton_schulz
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

    A traced graph cannot raise, so it leaves the check out unless a step can defer it.
    """
    R = R.detach()
    defects = defect(R)
    if traced() and not checks_are_deferred():
        return defects
    determinants = determinant(R)
    sound = (defects <= defect_tolerance(R.shape[-2])) & (determinants >= 0)
    if any_or_defer(~sound):
        _raise_first_fault(name, R, defects, determinants, allow_nan)
    return defects


def _raise_first_fault(
    name: str, R: Tensor, defects: Tensor, determinants: Tensor, allow_nan: bool
) -> None:
    """It returns only if all that is wrong is a NaN, and that is allowed."""
    if _is_square(R):
        expected = "rotations"
        repair = "`SpecialOrthogonal().projx` gives the nearest rotation."
    else:
        expected = "orthonormal columns"
        repair = "Normalise them, or take the Q of `torch.linalg.qr`."

    def refuse(bad: Tensor, fault: str, advice: str) -> None:
        if largest(bad):
            where = describe_sample(bad.flatten(), tuple(bad.shape), ", in ")
            raise ValueError(f"`{name}` must hold {expected}, but holds {fault}{where}. {advice}")

    has_nan = R.isnan().flatten(-2).any(-1)
    if not allow_nan:
        refuse(has_nan, "NaN", "Leave that sample out.")
    refuse(R.isinf().flatten(-2).any(-1) & ~has_nan, "infinity", "Leave that sample out.")
    tolerance = defect_tolerance(R.shape[-2])
    worst = largest(defects.nan_to_num(0, math.inf))
    refuse(
        ~(defects <= tolerance) & ~has_nan,
        f"a matrix far from any: |R^T R - I| reaches {worst:.3g}, beyond the {tolerance:.3g} "
        "allowed for rounding",
        repair,
    )
    refuse(
        determinants < 0,
        "a reflection, with determinant -1",
        "Negate one column to make the frame right-handed.",
    )


def polish(R: Tensor) -> Tensor:
    """One Newton-Schulz step towards the nearest rotation: it squares a small defect."""
    return newton_schulz(R, identity_like(R))


def shed_rounding(R: Tensor) -> Tensor:
    """`polish` for a result of exact rotations. There it is the identity, so it needs no graph."""
    value = R.detach()
    polished = None
    if _has_small_kernels(R):
        polished = maps.launch("shed_rounding", [value], polish)
    if polished is None:
        polished = polish(value)
    if is_differentiated(R):
        return R + (polished - value)
    return polished


def nearest_copy(name: str, R: Tensor) -> Tensor:
    """Check the user's rotations, and give the nearest ones in fresh, contiguous memory."""
    copy = None
    if _has_small_kernels(R):
        copy = maps.launch("copy_rotations", [R.detach()], torch.clone)
    distinct = R
    if not is_differentiated(R):
        if copy is not None:
            return copy
        distinct = _unexpanded(R)
    with full_precision(R.device):
        defects = check_rotations(name, distinct, allow_nan=False)
        nearest = orthogonalise(distinct, defects)
    if copy is not None:  # the value must not depend on whether it is differentiated
        return copy + (nearest - nearest.detach())
    return nearest.expand(R.shape).clone(memory_format=torch.contiguous_format)


def orthogonalise(R: Tensor, defects: Tensor | None = None) -> Tensor:
    """The nearest rotations to matrices that pass `check_rotations`, differentiably.

    A matrix that is a rotation to rounding error keeps its value bit for bit. Its gradient is
    still that of the projection, so it is tangent to the group.
    """
    eps = torch.finfo(R.dtype).eps
    if defects is None:
        defects = defect(R.detach())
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
    worst = min(max(worst, eps), 0.5)
    iterations = math.ceil(math.log2(math.log(eps) / math.log(worst)))
    nearest = R
    for _ in range(iterations + 2):
        nearest = polish(nearest)
    clean = defects[..., None, None] <= rounding
    return torch.where(clean, R.detach() + (nearest - nearest.detach()), nearest)


def _is_square(R: Tensor) -> bool:
    return R.shape[-2] == R.shape[-1]


def _has_small_kernels(R: Tensor) -> bool:
    return _is_square(R) and R.shape[-1] <= 3


def _unexpanded(R: Tensor) -> Tensor:
    """Undo `expand` along the batch axes, so that each matrix is checked once."""
    for axis in range(R.ndim - 2):
        if R.stride(axis) == 0 and R.shape[axis] > 1:
            R = R.narrow(axis, 0, 1)
    return R

"""The logarithm for n > 3 by matrix products alone, which serves away from half turns.

`I + R = 2 cos(angle / 2) Q` in each plane, where `Q` turns by half the angle. So the polar factor
of `I + R` is the square root of `R`. It turns by at most a right angle, where a series converges
fast. The operations are the same for any input, so none waits for the device, and autograd gives
every derivative.
"""

import torch
from torch import Tensor

from .._common.modes import is_differentiated
from .._common.series import logarithm_plan
from .algebra import identity_like, skew
from .polynomial import evaluate, powers_of
from .rounding import defect, polish


def log_by_products(R: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithms of orthogonal `(..., n, n)` matrices, and which of them failed, `(...)`.

    It fails near a half turn, for a reflection, and for NaN.
    """
    plan = logarithm_plan(torch.finfo(R.dtype).eps, is_differentiated(R))
    Q, failed = _square_root(R.reshape(-1, *R.shape[-2:]), plan.scales)

    # In a plane, `Q - Q^T` is `2 sin(angle / 2)` times a quarter turn.
    S = (Q + Q.mT) / 4 - identity_like(Q) / 2
    sines = Q - Q.mT
    Z = sines + skew(sines @ evaluate(plan.series, powers_of(S, plan.highest_power)))
    return Z.reshape(R.shape), failed.reshape(R.shape[:-2])


def _square_root(R: Tensor, scales: tuple[float, ...]) -> tuple[Tensor, Tensor]:
    """The principal square roots of `(batch, n, n)` rotations, and which did not converge."""
    eps = torch.finfo(R.dtype).eps
    identity = identity_like(R)

    # The scaled Newton-Schulz iteration.
    Q = (identity + R) / 2
    for scale in scales:
        Q = torch.baddbmm(Q, Q, Q.mT @ Q, beta=1.5 * scale, alpha=-0.5 * scale**3)
    Q = polish(Q)
    defects = defect(Q.detach())

    # Near a half turn, `I + R` has lost digits of the angle. Newton's method for `Q^2 = R` restores
    # them: each step squares the error, so the last one must be small.
    for _ in range(3):
        correction = (Q.mT @ R - Q) / 2
        Q = polish(Q + correction)
    errors = defects + torch.linalg.matrix_norm(correction.detach())
    return Q, ~(errors < eps**0.5)

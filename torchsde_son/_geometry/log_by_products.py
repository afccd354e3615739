"""The logarithm for n > 3 by matrix products alone, which serves away from half turns.

`I + R = 2 cos(angle / 2) Q` in each plane, where `Q` turns by half the angle. So the polar factor
of `I + R` is the square root of `R`. It turns by at most a right angle, where a series converges
fast. The operations are the same for any input, so none waits for the device, and autograd gives
every derivative.
"""

import torch
from torch import Tensor

from .._common.modes import is_differentiated
from .._common.series import logarithm_series
from .algebra import identity_like, skew
from .polynomial import evaluate, powers_of
from .rounding import defect, polish

# How near a half turn an angle may come, in radians. The value is right to rounding up to there.
_LEAST_GAP = {torch.float32: 1e-5, torch.float64: 1e-9}
# A backward pass magnifies rounding by the inverse of the gap, so it stays farther off.
_LEAST_GAP_WITH_GRADIENT = {torch.float32: 1e-2, torch.float64: 1e-3}

# The degree of the series, and the highest power that is stored. The degree is above what the value
# needs, since each derivative of a truncated series is less accurate than the one before.
_SERIES = {torch.float32: (12, 4), torch.float64: (30, 6)}

# Beyond 4/3 the iteration's fixed point repels, and a backward pass would magnify its rounding.
_LARGEST_SCALE = 1.33


def log_by_products(R: Tensor) -> tuple[Tensor, Tensor]:
    """The logarithms of orthogonal `(..., n, n)` matrices, and which of them failed, `(...)`.

    It fails near a half turn, for a reflection, and for NaN.
    """
    least_gap = _LEAST_GAP[R.dtype]
    if is_differentiated(R):
        least_gap = _LEAST_GAP_WITH_GRADIENT[R.dtype]
    Q, failed = _square_root(R.reshape(-1, *R.shape[-2:]), least_gap)

    # In a plane, `Q - Q^T` is `2 sin(angle / 2)` times a quarter turn.
    degree, highest = _SERIES[R.dtype]
    S = (Q + Q.mT) / 4 - identity_like(Q) / 2
    sines = Q - Q.mT
    Z = sines + skew(sines @ evaluate(logarithm_series(degree), powers_of(S, highest)))
    return Z.reshape(R.shape), failed.reshape(R.shape[:-2])


def _square_root(R: Tensor, least_gap: float) -> tuple[Tensor, Tensor]:
    """The principal square roots of `(batch, n, n)` rotations, and which did not converge."""
    eps = torch.finfo(R.dtype).eps
    identity = identity_like(R)

    # The scaled Newton-Schulz iteration. The singular values of `Q` stay within `[lowest, 1]`.
    Q = (identity + R) / 2
    lowest = least_gap / 2
    while 1 - lowest > eps**0.5:
        # This scale sends both ends of the interval to the same value, which is the best.
        scale = min((3 / (1 + lowest + lowest**2)) ** 0.5, _LARGEST_SCALE)
        Q = torch.baddbmm(Q, Q, Q.mT @ Q, beta=1.5 * scale, alpha=-0.5 * scale**3)
        lowest = 1.5 * scale * lowest - 0.5 * (scale * lowest) ** 3
    Q = polish(Q)
    defects = defect(Q.detach())

    # Near a half turn, `I + R` has lost digits of the angle. Newton's method for `Q^2 = R` restores
    # them: each step squares the error, so the last one must be small.
    for _ in range(3):
        correction = (Q.mT @ R - Q) / 2
        Q = polish(Q + correction)
    errors = defects + torch.linalg.matrix_norm(correction.detach())
    return Q, ~(errors < eps**0.5)

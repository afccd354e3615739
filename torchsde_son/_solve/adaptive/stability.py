"""Checks that the steps of an adaptive solve suit its gradients, and not only its state.

A state at rest has no error, so its steps grow beyond the scheme's stability. The state stays
right, but its derivatives explode. The same step from a nudged state shows that in its error.
"""

import math

import torch
from torch import Tensor

from ..._equation.space import State
from ..._geometry.algebra import dimension, hat
from ..._geometry.retractions import exp
from ..._time.grid import Block
from ..driver import Driver
from ..problem import Tolerance

_NUDGE = 1000.0  # in tolerances
_LARGEST_ANGLE = 0.1  # of a nudge
_LEAST_ALARM = 10.0  # in tolerances, of which an accepted step may have one


def warn_if_unstable(driver: Driver, tolerance: Tolerance, block: Block, y: State) -> None:
    """`block` is one attempt that `driver` has accepted from `y`."""
    size = min(_NUDGE, _LARGEST_ANGLE / (tolerance.atol + tolerance.rtol))
    try:
        outcome = driver.attempt(block, _nudged(y, size, tolerance), checks_kernel=False)
    except Exception:  # the equation need not be defined beside its path
        return
    assert outcome.end.notes is not None
    error = float(outcome.end.notes.detach()[:, 0].mean().sqrt())
    if error > max(size / 2, _LEAST_ALARM):
        length = abs(float(block.h[0]))
        driver.monitor.warn_once(
            f"The gradients of this solve may be far off: its step from {block.span(0, 1)} is "
            "unstable for any change of the state, as happens at rest. Set "
            f"options={{'dt_max': ...}} well below {length:.3g}."
        )


def _nudged(y: State, size: float, tolerance: Tolerance) -> State:
    """`y` moved by so many tolerances, with each rotation turned in a direction of its own."""
    n = y.R.shape[-2]
    directions = _pattern((*y.R.shape[1:-2], dimension(n)), y.R)
    directions = directions / directions.norm(dim=-1, keepdim=True)
    R = exp(hat(directions * size * (tolerance.atol + tolerance.rtol))) @ y.R
    if y.x is None:
        return y._replace(R=R)
    scales = tolerance.atol + tolerance.rtol * y.x.abs()
    return y._replace(R=R, x=y.x + size * scales * _pattern(y.x.shape[1:], y.x))


def _pattern(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Irregular numbers that take nothing from a random generator."""
    indices = torch.arange(math.prod(shape), dtype=like.dtype, device=like.device)
    return indices.square().cos().view(shape)

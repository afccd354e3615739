"""Checks that the steps of an adaptive solve suit its gradients, and not only its state.

A state at rest has no error, so its steps grow to their limit, whatever its derivatives would need.
They may even pass the scheme's stability, and then the derivatives explode.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._common.modes import largest
from ..._equation.space import State
from ..._geometry.algebra import dimension, hat
from ..._geometry.retractions import exp
from ..._time.grid import Block
from ..driver import Driver
from ..problem import Tolerance

_NUDGE = 1000.0  # in tolerances
_LARGEST_ANGLE = 0.1  # of a nudge
_MOST_AT_REST = 1e-2  # that an entry may move, however loose the tolerance
_LEAST_ALARM = 10.0  # in tolerances, of which an accepted step may have one


def warn_if_at_rest(driver: Driver, tolerance: Tolerance, states: Sequence[State]) -> None:
    """Unless the user has limited the steps, or one of these `states` has left the start."""
    problem = driver.problem
    if problem.options.dt_max is not None:
        return
    for y in states:
        for part, start in zip(y.parts(), problem.y0.parts(), strict=False):
            scale = tolerance.atol + tolerance.rtol * start.detach().abs()
            at_rest = (_LEAST_ALARM * scale).clamp(max=_MOST_AT_REST)
            if largest((part - start.detach()).abs() > at_rest):
                return
    driver.monitor.warn_once(
        "The gradients of this solve may be far off: its state hardly moves, so its error says "
        "nothing of how short the steps must be for them. Set options={'dt_max': ...}.",
        topic="gradients",
    )


def warn_if_unstable(driver: Driver, tolerance: Tolerance, block: Block, y: State) -> None:
    """Take an attempt that was accepted from `y` again from a nudged state, and judge its error."""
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
            f"options={{'dt_max': ...}} well below {length:.3g}.",
            topic="gradients",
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

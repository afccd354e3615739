"""Chooses a grid by comparing each step with two half steps on the same Brownian path."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.modes import full_precision
from .._geometry.rounding import shed_rounding
from .._noise.sources import GivenNoise
from .._problem.times import Block, Grid, Times
from .._sde.space import State
from .loop import POLISH_EVERY, NotFinite, run_checked
from .steppers.eager import Stepper, TooLarge


class Control(NamedTuple):
    dt: float
    rtol: float
    atol: float
    dt_min: float
    max_steps: float


def _error(coarse: State, fine: State, control: Control) -> float:
    """The root mean square, over the batch, of the errors in units of the tolerance.

    A rotation's error is the chord between the two results, scaled to equal their angle when that
    is small. It is the same in every frame. A rotation has size 1, so its tolerance is the sum.
    """
    angles = torch.linalg.matrix_norm(coarse.R - fine.R) / math.sqrt(2)
    errors = [angles.flatten() / (control.atol + control.rtol)]
    for rough, better in zip(coarse.parts()[1:], fine.parts()[1:], strict=True):  # `x` and the KL
        tolerance = control.atol + control.rtol * torch.maximum(rough.abs(), better.abs())
        errors.append(((rough - better) / tolerance.clamp(min=1e-30)).flatten())
    return float(torch.cat(errors).square().mean().sqrt())


def choose_grid(
    stepper: Stepper,
    noise: GivenNoise,
    y: State,
    times: Times,
    control: Control,
    tick: Callable[[float], object],
) -> tuple[Grid, list[State]]:
    """The accepted half steps as a grid, and the states that they gave at the output times."""
    knots, is_output, outputs = [float(times.values[0])], list[bool](), []
    least = max(control.dt_min, 8 * float(np.spacing(np.abs(times.values).max())))
    size, retraction = max(control.dt, least), stepper.task.retraction

    def attempt(t0: float, t1: float, count: int) -> State:
        h = np.full(count, (t1 - t0) / count)
        block = Block(2 * len(is_output), np.append(t0 + np.arange(count) * h, t1), h, np.empty(0))
        return run_checked(stepper, block, noise.draw(block), y)[0].map(Tensor.detach)

    # Not under `no_grad`, or whatever the equation cached here would have no gradient later.
    y = y.map(Tensor.detach)
    with full_precision(y.R.device):
        for target in times.values[1:].tolist():
            while (t := knots[-1]) != target:
                left = abs(target - t)
                end = target if left <= size else t + times.direction * min(size, left / 2)
                taken, halved_before = abs(end - t), retraction.halved
                may_shrink = min(size, taken) > least
                try:
                    coarse = attempt(t, end, 1)
                    retraction.halved = halved_before
                    fine = attempt(t, end, 2)
                    error = _error(coarse, fine, control)
                except (NotFinite, TooLarge):
                    if not may_shrink:
                        raise
                    error = math.inf
                if error > 1 and may_shrink:
                    size = max(least, taken * max(0.2, 0.9 * error**-0.5))
                    retraction.halved = halved_before
                    continue
                if error > 1:
                    stepper.task.equation.warn_once(
                        f"Hitting the minimum step size, dt_min = {least:.3g}, so the tolerance is "
                        "not met. Raise `rtol` and `atol`, or lower `dt_min`."
                    )
                # The error of a step is random, so the size only ever shrinks on a rejection.
                size = max(size, taken * min(2.0, 0.8 * max(error, 1e-9) ** -0.25))
                knots.append(end)
                is_output.append(end == target)
                steps = 2 * len(is_output)
                y = fine._replace(R=shed_rounding(fine.R)) if steps % POLISH_EVERY == 0 else fine
                tick(taken)
                if steps > control.max_steps:
                    raise ValueError(
                        f"The adaptive solve passed max_steps = {control.max_steps:g} at t = "
                        f"{end}. Raise `rtol` and `atol`, or options={{'max_steps': ...}}."
                    )
            outputs.append(y)
    return Grid(np.array(knots), np.full(len(is_output), 2), np.array(is_output, bool)), outputs

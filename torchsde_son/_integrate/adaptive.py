"""Chooses a grid by comparing each step with two half steps on the same Brownian path."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._common.modes import full_precision
from .._problem.problem import Tolerance
from .._problem.times import Grid
from .._sde.space import State
from .loop import Loop, NotFinite
from .steppers.eager import TooLarge, polished


def _error(coarse: State, fine: State, control: Tolerance) -> float:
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


def choose_grid(loop: Loop, tick: Callable[[float], object]) -> tuple[Grid, list[State]]:
    """The accepted half steps as a grid, and the states that they gave at the output times."""
    problem = loop.stepper.problem
    times, control, y = problem.times, problem.tolerance, problem.y0
    assert control is not None
    knots, is_output, outputs = [float(times.values[0])], list[bool](), []
    least = max(control.dt_min, 8 * float(np.spacing(np.abs(times.values).max())))
    size, retraction = max(problem.dt, least), problem.retraction

    def attempt(t0: float, t1: float, count: int) -> State:
        block = Grid(np.array([t0, t1]), np.array([count]), np.array([False])).block(0, count)
        return loop.run(block, y)[0].map(Tensor.detach)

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
                    problem.equation.warn_once(
                        f"Hitting the minimum step size, dt_min = {least:.3g}, so the tolerance is "
                        "not met. Raise `rtol` and `atol`, or lower `dt_min`."
                    )
                # The error of a step is random, so the size only ever shrinks on a rejection.
                size = max(size, taken * min(2.0, 0.8 * max(error, 1e-9) ** -0.25))
                knots.append(end)
                is_output.append(end == target)
                steps = 2 * len(is_output)
                y = polished(fine, steps)
                tick(taken)
                if steps > problem.options.max_steps:
                    raise ValueError(
                        f"The adaptive solve passed max_steps = {problem.options.max_steps:g} at t = "
                        f"{end}. Raise `rtol` and `atol`, or options={{'max_steps': ...}}."
                    )
            outputs.append(y)
    return Grid(np.array(knots), np.full(len(is_output), 2), np.array(is_output, bool)), outputs

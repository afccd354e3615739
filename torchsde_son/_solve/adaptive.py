"""Chooses a grid by comparing each step with two half steps on the same Brownian path."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._equation.space import State
from .._time.grid import Grid
from .._time.knots import Knots
from .driver import Driver
from .executors.base import Outcome
from .executors.eager import TooLarge
from .finite import NotFinite
from .problem import Tolerance
from .step import polished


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


def choose_grid(driver: Driver, tick: Callable[[float], object]) -> tuple[Grid, list[State]]:
    """The accepted half steps as a grid, and the states that they gave at its outputs."""
    problem = driver.problem
    times, control = problem.times, problem.tolerance
    assert control is not None
    given, least = problem.knots(), max(control.dt_min, 8 * float(np.spacing(times.magnitude)))
    margins = np.zeros(len(given.values)) if given.margins is None else given.margins
    knots, kept_margins, places, states = [float(given.values[0])], [margins[0]], [0], []
    longest, wanted = max(control.dt_max, least), set(given.outputs.tolist())
    size = min(max(problem.dt, least), longest)

    def attempt(t1: float, margin: float, count: int) -> Outcome:
        ends = Knots(
            np.array([knots[-1], t1]), np.zeros(1, int), np.array([kept_margins[-1], margin])
        )
        return driver.attempt(Grid(ends, np.array([count])).block(0, count), y)

    # Not under `no_grad`, or whatever the equation cached here would have no gradient later.
    y = problem.y0.map(Tensor.detach)
    for index, target in enumerate(given.values[1:].tolist(), 1):
        while (t := knots[-1]) != target:
            left = abs(target - t)
            end = target if left <= size else t + times.direction * min(size, left / 2)
            taken = abs(end - t)
            margin = margins[index] * (end == target)
            may_shrink = min(size, taken) > least
            try:
                coarse = attempt(end, margin, 1).end.map(Tensor.detach)
                fine, _, report = attempt(end, margin, 2)
                fine = fine.map(Tensor.detach)
                error = _error(coarse, fine, control)
            except (NotFinite, TooLarge):
                if not may_shrink:
                    raise
                error = math.inf
            if error > 1 and may_shrink:
                size = max(least, taken * max(0.2, 0.9 * error**-0.5))
                continue
            if error > 1:
                driver.monitor.warn_once(
                    f"Hitting the minimum step size, dt_min = {least:.3g}, so the tolerance is "
                    "not met. Raise `rtol` and `atol`, or lower `dt_min`."
                )
            # The error of a step is random, so the size only ever shrinks on a rejection.
            size = min(longest, max(size, taken * min(2.0, 0.8 * max(error, 1e-9) ** -0.25)))
            driver.accept(report)
            knots.append(end)
            kept_margins.append(margin)
            y = polished(fine, steps := 2 * (len(knots) - 1))
            tick(taken)
            if steps > problem.options.max_steps:
                raise ValueError(
                    f"The adaptive solve passed max_steps = {problem.options.max_steps:g} at "
                    f"t = {end}. Raise `rtol` and `atol`, or options={{'max_steps': ...}}."
                )
        places.append(len(knots) - 1)
        if index in wanted and places[-1] > places[-2]:
            states.append(y)
    chosen = given.refined(np.array(knots), np.array(places), np.array(kept_margins))
    return Grid(chosen, np.full(len(knots) - 1, 2)), states

"""One solve from start to end: lay out the steps, drive them, and shape the result."""

import contextlib
import functools
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.modes import is_differentiated, transformed, without_saved_tensor_hooks
from .._equation.space import State, join
from .._time.grid import Grid
from .._time.knots import first_copies
from .adaptive.gradients import GradientControl, can_control
from .adaptive.search import Found, Search
from .adjoint import march_with_checkpoints
from .driver import Driver, Tick
from .executors.base import Executor
from .initial import States
from .problem import Problem


def solve(
    problem: Problem, adjoint_params: Sequence[Tensor] | None = None
) -> tuple[States, Tensor | None]:
    """The states at `ts` in the form of `y0`, and for `logqp` the KL divergences between them."""
    form = problem.form
    times = problem.times
    ys = problem.y0.map(lambda part: part[None])
    if times.shortest < math.inf and len(problem.y0.R):
        taken = problem.run(lambda: integrate(problem, adjoint_params))
        conclude(taken.driver, taken.steps)
        ys = join([ys, taken.states], torch.cat)
    if len(ys.R) < len(times.values) or times.repeats:
        ys = _with_repeats(ys, times.values)
    if ys.kl is None:
        return form.restore(ys), None
    return form.restore(ys), ys.kl[1:].reshape(len(times.values) - 1, *form.batch_shape)


def _with_repeats(ys: State, ts: np.ndarray) -> State:
    """A time that repeats has the very state that it had at first, and adds no divergence."""
    is_new = np.concatenate([np.ones_like(ts[:1], bool), ts[1:] != ts[:-1]]).reshape(len(ts), -1)
    if len(ys.R) < len(ts):  # the samples share their times, and each was solved for once
        rows = np.minimum(is_new.any(1).cumsum() - 1, len(ys.R) - 1)[:, None]
    else:
        rows = first_copies(ts.reshape(len(ts), -1))
    time_index = torch.tensor(rows, device=ys.R.device)
    sample_index = torch.arange(ys.R.shape[1], device=ys.R.device)
    ys = ys.map(lambda part: part[time_index, sample_index])
    if ys.kl is None:
        return ys
    return ys._replace(kl=ys.kl * ys.kl.new_tensor(is_new))


class Integration(NamedTuple):
    """The steps of a solve, once they are taken.

    Attributes:
        states: Those at the output times after the first.
        steps: How many steps led to them.
        driver: The one that took those.
        route: The executor that it chose, which it may have left since.
    """

    states: State
    steps: int
    driver: Driver
    route: Executor


def integrate(problem: Problem, adjoint_params: Sequence[Tensor] | None = None) -> Integration:
    """Take the steps of a problem that has any. Call it within `problem.run`."""
    if problem.tolerance is None:
        grid = problem.grid()  # which refuses too many steps before anything else is done
        return _take(Driver(problem), grid, adjoint_params)

    driver = Driver(problem)
    search = Search(driver)
    route = search.driver.executor
    span = np.ptp(problem.times.values)
    with _progress(problem.progress, span, "time") as tick, without_saved_tensor_hooks():
        found = search.run(tick)
    grid = found.grid
    inputs = [*problem.y0.parts(), *(adjoint_params or ())]
    if not (found.needs_graph or grid.shifts is not None or any(map(is_differentiated, inputs))):
        return Integration(found.states, grid.steps, search.driver, route)
    # Gradients come from taking the chosen steps again, which spares the rejected ones.
    if found.meets_tolerance and can_control(problem):
        return _take_with_control(driver, found, adjoint_params)
    return _take(driver, grid, adjoint_params)


def _take(driver: Driver, grid: Grid, adjoint_params: Sequence[Tensor] | None) -> Integration:
    driver.choose_route(grid.steps, retained=adjoint_params is not None)
    route = driver.executor
    with _progress(driver.problem.progress, grid.steps, "step") as tick:
        states = _march(driver, adjoint_params, grid, tick)
    return Integration(states, grid.steps, driver, route)


def _take_with_control(
    driver: Driver, found: Found, adjoint_params: Sequence[Tensor] | None
) -> Integration:
    """As `_take`, with steps as much shorter as the gradients need."""
    driver.choose_route(found.grid.steps, retained=True)
    route = driver.executor
    control = GradientControl(driver, found, functools.partial(_march, driver, adjoint_params))
    with _progress(driver.problem.progress, found.grid.steps, "step") as tick:
        grid, states = control.run(tick)
    return Integration(states, grid.steps, driver, route)


def _march(
    driver: Driver, adjoint_params: Sequence[Tensor] | None, grid: Grid, tick: Tick | None
) -> State:
    """The states at the output times after the first."""
    if adjoint_params is not None and torch.is_grad_enabled() and not transformed():
        return march_with_checkpoints(driver, grid, adjoint_params, tick)
    _, states = driver.march(grid, driver.problem.y0, 0, grid.steps, tick)
    assert states is not None
    return states


def conclude(driver: Driver, steps: int) -> None:
    """Give the warnings that are due only at the end of a solve of so many steps."""
    problem = driver.problem
    driver.monitor.review(steps)
    if _repeats_noise(problem):
        driver.monitor.warn_once(
            f"This solve goes on from the last one with the same seed={problem.given_seed}, so it "
            "repeats its noise. Use an `Integrator`, or pass a `torch.Generator` as the seed."
        )


class _Ending(NamedTuple):
    """Where a solve with an integer seed stopped."""

    sde: weakref.ref[torch.nn.Module]
    seed: int
    direction: int
    time: float


_last_ending: _Ending | None = None


def _repeats_noise(problem: Problem) -> bool:
    """A solve that goes on from the last with the same seed has the same noise all over again."""
    global _last_ending
    seed = problem.given_seed
    sde = problem.sde
    if not (isinstance(seed, int) and problem.bm is None and isinstance(sde, torch.nn.Module)):
        return False
    ts = problem.times.values
    beginning = _Ending(weakref.ref(sde), seed, problem.times.direction, ts[0].flat[0])
    goes_on = beginning == _last_ending
    _last_ending = beginning._replace(time=ts[-1].flat[0])
    return goes_on and problem.equation.is_noisy()


@contextlib.contextmanager
def _progress(shown: bool, total: float, unit: str) -> Iterator[Tick]:
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, unit_scale=unit == "time") as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n))

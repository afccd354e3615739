"""One solve from start to end: lay out the steps, drive them, and shape the result."""

import contextlib
import math
import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.modes import is_differentiated, transformed
from .._equation.space import State, join
from .._time.knots import first_copies
from .adaptive.search import Search
from .adjoint import march_with_checkpoints
from .driver import Driver, Tick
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
        later = problem.run(lambda: _integrate(problem, adjoint_params))
        ys = join([ys, later], torch.cat)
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


def _integrate(problem: Problem, adjoint_params: Sequence[Tensor] | None) -> State:
    """The states at the output times after the first."""
    if problem.tolerance is None:
        grid = problem.grid()  # which refuses too many steps before anything else is done
        driver = Driver(problem)
    else:
        driver = Driver(problem)
        search = Search(driver)
        with _progress(problem.progress, np.ptp(problem.times.values), "time") as tick:
            grid, states, needs_graph, _ = search.run(tick)
        # Gradients come from taking the chosen steps again, which spares the rejected ones.
        inputs = [*problem.y0.parts(), *(adjoint_params or ())]
        if not (needs_graph or grid.shifts is not None or any(map(is_differentiated, inputs))):
            conclude(driver, grid.steps)
            return states
        search.check_gradients()

    driver.choose_route(grid.steps, retained=adjoint_params is not None)
    with _progress(problem.progress, grid.steps, "step") as tick:
        if adjoint_params is None or not torch.is_grad_enabled() or transformed():
            _, later = driver.march(grid, problem.y0, 0, grid.steps, tick)
        else:
            later = march_with_checkpoints(driver, grid, adjoint_params, tick)
    conclude(driver, grid.steps)
    assert later is not None
    return later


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

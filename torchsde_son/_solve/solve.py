"""One solve from start to end: choose how to step, run the loop, and shape the result."""

import contextlib
import math
import weakref
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.modes import largest, transformed
from .._compiler.native import gate
from .._equation.coordinate import CoordinateEquation
from .._equation.space import State, join
from .._time.grid import first_copies
from .adaptive import choose_grid
from .adjoint import march_with_checkpoints
from .executors.blockwise import BlockwiseStepper
from .executors.compiled import CompiledStepper, is_all_ours
from .executors.dynamo import DynamoStepper, give_up
from .executors.eager import Stepper
from .loop import Loop
from .problem import Problem, noise_of

_last_solve: tuple[Any, ...] = (lambda: None,)


def solve(problem: Problem, adjoint_params: Sequence[Tensor] | None = None) -> Any:
    """The states at `ts` in the form of `y0`, paired with the KL divergences for `logqp`."""
    form, times, first = problem.form, problem.times, problem.y0.map(lambda part: part[None])
    if times.shortest < math.inf and len(problem.y0.R):
        with problem.explaining_dtypes():
            ys = join([first, _integrate(problem, adjoint_params)], torch.cat)
    else:
        ys = first
    if len(ys.R) < len(times.values) or times.repeats:
        ys = _with_repeats(ys, times.values)
    if ys.kl is None:
        return form.restore(ys)
    return form.restore(ys), ys.kl[1:].reshape(len(times.values) - 1, *form.batch_shape)


def _with_repeats(ys: State, ts: np.ndarray) -> State:
    """A time that repeats has the very state that it had at first, and adds no divergence."""
    is_new = np.concatenate([np.ones_like(ts[:1], bool), ts[1:] != ts[:-1]]).reshape(len(ts), -1)
    if len(ys.R) < len(ts):  # the samples share their times, and each was solved for once
        rows = np.minimum(is_new.any(1).cumsum() - 1, len(ys.R) - 1)[:, None]
    else:
        rows = first_copies(ts.reshape(len(ts), -1))
    index = torch.tensor(rows, device=ys.R.device), torch.arange(ys.R.shape[1], device=ys.R.device)
    ys = ys.map(lambda part: part[index])
    return ys if ys.kl is None else ys._replace(kl=ys.kl * ys.kl.new_tensor(is_new))


def choose_stepper(problem: Problem, steps: float, adjoint: bool = False) -> Stepper:
    """The fastest stepper that can serve."""
    equation, asked = problem.equation, problem.options.compile
    decides = problem.retraction.kind == "tasp"  # each step may raise or be drawn again
    euler, kernels = (
        problem.scheme.is_euler,
        gate.is_open() and equation.device.type == "cpu" and not equation.autocast,
    )
    # The divergence of frames depends on the states within a step, which only Euler has none of.
    blind = not (
        equation.state_dependent
        or decides
        or (equation.space.columns and problem.logqp and not euler)
    )
    # Recording must cost less than it saves, and the blockwise stepper is hard to beat.
    pays = steps >= 64 and steps * equation.batch > 2**19 if blind else steps >= 3
    if kernels and pays and euler and equation.space.n <= 3 and is_all_ours(equation.sde):
        return CompiledStepper(problem, retained=adjoint)
    if blind and isinstance(equation, CoordinateEquation):
        return BlockwiseStepper(problem, equation)
    if asked and kernels:
        return CompiledStepper(problem, retained=adjoint)
    if asked and decides:
        give_up(equation, f"large_step={problem.options.large_step!r} decides step by step.")
    elif asked and transformed():
        give_up(equation, "it runs within a `torch.func` transform.")
    elif asked:
        return DynamoStepper(problem, retained=adjoint)
    return Stepper(problem)


def _integrate(problem: Problem, adjoint_params: Sequence[Tensor] | None) -> State:
    """The states at the output times after the first."""
    grid, later = None if problem.tolerance else problem.grid(problem.times), None
    noise = noise_of(problem)
    if grid is None:
        with _progress(problem.progress, np.ptp(problem.times.values), "time") as tick:
            grid, states = choose_grid(Loop(Stepper(problem), noise), tick)
        # Gradients come from taking the chosen steps again, which spares the rejected ones.
        if not (torch.is_grad_enabled() or transformed() or problem.logqp):
            later = join(states, torch.stack)
    if later is None:
        loop = Loop(choose_stepper(problem, grid.steps, adjoint_params is not None), noise)
        with _progress(problem.progress, grid.steps, "step") as tick:
            if adjoint_params is None or not torch.is_grad_enabled() or transformed():
                later = loop.march(grid, problem.y0, 0, grid.steps, tick)[1]
            else:
                later = march_with_checkpoints(loop, grid, adjoint_params, tick)
    warn_if_coarse(problem, grid.steps)
    _warn_if_continued(problem)
    assert later is not None
    return later


def _warn_if_continued(problem: Problem) -> None:
    """A solve that goes on from the last with the same seed has the same noise all over again."""
    global _last_solve
    seed, ts = problem.given_seed, problem.times.values
    if isinstance(seed, int) and problem.bm is None and isinstance(problem.sde, torch.nn.Module):
        (sde, *last), direction = _last_solve, problem.times.direction
        if (
            sde() is problem.sde
            and last == [seed, direction, ts[0].flat[0]]
            and problem.equation.is_noisy()
        ):
            problem.equation.warn_once(
                f"This solve goes on from the last one with the same seed={seed}, so it repeats "
                "its noise. Use an `Integrator`, or pass a `torch.Generator` as the seed."
            )
        _last_solve = weakref.ref(problem.sde), seed, direction, ts[-1].flat[0]


def warn_if_coarse(problem: Problem, steps: int) -> None:
    halved, excess = problem.retraction.halved, problem.retraction.excess
    if largest(halved) if isinstance(halved, Tensor) else halved:
        fault = "and some increments were so large that they had to be split"
    elif not (fault := excess and excess.fault(steps)):  # type: ignore[assignment]
        return
    way = "method='slem'" if problem.scheme.is_euler else "the retraction 'exp'"
    problem.equation.warn_once(
        f"dt = {problem.dt:g} is coarse for this equation: each `tasp` step turns too far, "
        f"{fault}. Use {way}, which has no such excess, or a smaller `dt`.",
        topic="coarse",
    )


@contextlib.contextmanager
def _progress(shown: bool, total: float, unit: str) -> Iterator[Callable[[float], object]]:
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, unit_scale=unit == "time") as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n))

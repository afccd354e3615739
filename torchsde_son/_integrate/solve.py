"""One solve from start to end: choose how to step, run the loop, and shape the result."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.modes import largest, transformed
from .._jit import gate
from .._noise.sources import noise_of
from .._problem.problem import Problem
from .._problem.times import Grid
from .._sde.coordinate import CoordinateEquation
from .._sde.space import State, join
from .adaptive import choose_grid
from .adjoint import march_with_checkpoints
from .loop import Loop
from .steppers.blockwise import BlockwiseStepper
from .steppers.compiled import CompiledStepper, is_all_ours
from .steppers.dynamo import DynamoStepper, give_up
from .steppers.eager import Stepper


def solve(problem: Problem, adjoint_params: Sequence[Tensor] | None = None) -> Any:
    """The states at `ts` in the form of `y0`, paired with the KL divergences for `logqp`."""
    form, count = problem.form, len(problem.times.values)
    first = problem.y0.map(lambda part: part[None])
    if count > 1 and len(problem.y0.R):
        with problem.explaining_dtypes():
            ys = join([first, _integrate(problem, adjoint_params)], torch.cat)
    else:
        ys = first.map(lambda part: part.repeat_interleave(count, 0))
    if ys.kl is None:
        return form.restore(ys)
    return form.restore(ys), ys.kl[1:].reshape(count - 1, *form.batch_shape)


def choose_stepper(problem: Problem, steps: float, adjoint: bool = False) -> Stepper:
    """The fastest stepper that can serve."""
    equation, asked = problem.equation, problem.options.compile
    decides = problem.retraction.kind == "tasp"  # each step may raise or be drawn again
    kernels = gate.is_open() and equation.device.type == "cpu" and not equation.autocast
    blockwise = isinstance(equation, CoordinateEquation) and not (
        equation.state_dependent or decides
    )
    # Recording must cost less than it saves, and the blockwise stepper is hard to beat.
    pays = (
        steps >= 64 and steps * equation.batch > 2**19 if blockwise else steps >= 3
    ) and equation.space.n <= 3
    if kernels and pays and problem.scheme.is_euler and is_all_ours(equation.sde):
        return CompiledStepper(problem, retained=adjoint)
    if blockwise:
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
    noise, times, later = noise_of(problem), problem.times.values, None
    if problem.tolerance:
        with _progress(problem.progress, np.ptp(times), "time") as tick:
            grid, states = choose_grid(Loop(Stepper(problem), noise), tick)
        # Gradients come from taking the chosen steps again, which spares the rejected ones.
        if not (torch.is_grad_enabled() or transformed() or problem.logqp):
            later = join(states, torch.stack)
    else:
        grid = Grid(times, problem.counts, np.ones(len(problem.counts), dtype=bool))
    if later is None:
        loop = Loop(choose_stepper(problem, grid.steps, adjoint_params is not None), noise)
        with _progress(problem.progress, grid.steps, "step") as tick:
            if adjoint_params is None or not torch.is_grad_enabled() or transformed():
                later = loop.march(grid, problem.y0, 0, grid.steps, tick)[1]
            else:
                later = march_with_checkpoints(loop, grid, adjoint_params, tick)
    warn_if_coarse(problem, grid.steps)
    assert later is not None
    return later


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

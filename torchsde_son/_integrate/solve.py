"""One solve from start to end: check the request, choose how to step, run, and shape the result."""

import contextlib
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torchsde
from torch import Tensor

from .._common.messages import check_choice
from .._common.modes import largest, transformed
from .._noise.sources import Extra, GivenNoise, SeededNoise
from .._problem.initial import Initial
from .._problem.options import Options
from .._problem.times import Grid, Times
from .._schemes.scheme import Advance, Retraction
from .._sde.base import SOnSDE
from .._sde.coordinate import NativeEquation
from .._sde.equation import Equation
from .._sde.flat import NAMES, FlatEquation, check_attributes
from .._sde.space import State, join
from .adaptive import Control, choose_grid
from .adjoint import march_with_checkpoints
from .loop import Loop
from .replay import preserving_statistics
from .steppers.blockwise import Scanner
from .steppers.dynamo import CompiledStepper, give_up
from .steppers.eager import Stepper, Task
from .steppers.networks import NetworkStepper


class Request(NamedTuple):
    """Everything about a solve but `y0` and `ts`."""

    sde: Any
    names: Mapping[str, str] | None
    logqp: bool
    advance: Advance
    extra_noise: Extra
    is_euler: bool  # one Itô increment for each step
    bm: Any
    seed: int | None
    dt: float
    dt_dtype: torch.dtype | None  # that it was given in, whose rounding it carries
    control: Control | None  # for adaptive steps
    options: Options
    progress: bool


def solve(request: Request, y0: Any, ts: Any, adjoint_params: Sequence[Tensor] | None) -> Any:
    """The states at `ts` in the form of `y0`, paired with the KL divergences for `logqp`."""
    check_attributes(request.sde)
    times, initial = Times(ts), Initial.read(y0, request.sde, request.bm)
    counts = times.step_counts(request.dt, request.dt_dtype)
    _check_size(request, counts, len(times.values) * initial.nbytes())
    y = initial.state(request.logqp)
    first = y.map(lambda part: part[None])
    if len(counts) and len(y.R):
        with _explaining_dtypes(request.sde, y.R.dtype):
            task = _task(request, y, times, initial.batch_shape)
            later = _integrate(request, task, y, times, counts, adjoint_params)
        ys = join([first, later], torch.cat)
    else:
        ys = first.map(lambda part: part.repeat_interleave(len(times.values), 0))
    if ys.kl is None:
        return initial.restore(ys)
    return initial.restore(ys), ys.kl[1:].reshape(len(counts), *initial.batch_shape)


def _check_size(request: Request, counts: np.ndarray, output_bytes: int) -> None:
    options = request.options
    steps = len(counts) if request.control else counts.sum()
    if steps > min(options.max_steps, 2**62):
        raise ValueError(
            f"`ts` and dt = {request.dt:g} ask for {steps:.3g} steps, past the limit of "
            f"{options.max_steps:.3g}. Use a larger `dt`, check the unit of `ts`, or raise the "
            "limit with options={'max_steps': ...}."
        )
    if output_bytes > options.max_output_bytes:
        raise ValueError(
            f"The output for {len(counts) + 1} times in `ts` would take {output_bytes / 2**30:.3g} "
            f"GiB, past the limit of {options.max_output_bytes / 2**30:.3g} GiB. Ask for fewer "
            "times or samples, or raise the limit with options={'max_output_bytes': ...}."
        )


@contextlib.contextmanager
def _explaining_dtypes(sde: Any, dtype: torch.dtype) -> Iterator[None]:
    """Parameters may have another dtype than the state, unless torch then refuses to mix them."""
    try:
        yield
    except RuntimeError as error:
        parameters = sde.parameters() if isinstance(sde, torch.nn.Module) else ()
        other = next((x.dtype for x in parameters if x.dtype != dtype), None)
        if other is None or not re.search("same dtype|scalar type", str(error)):
            raise
        raise ValueError(
            f"`y0` is {dtype}, but `sde` has parameters in {other}. Use `sde.to({dtype})`, or cast "
            "`y0`. For half precision, use `torch.autocast`."
        ) from error


def _task(request: Request, y: State, times: Times, batch_shape: tuple[int, ...]) -> Task:
    sde, names, logqp, options = request.sde, request.names, request.logqp, request.options
    time_dtype = times.dtype_of_t(y.R.dtype, request.dt)
    t0 = torch.tensor(times.values[0], dtype=time_dtype, device=y.R.device)
    equation: Equation
    if isinstance(sde, SOnSDE):
        for key in names or {}:
            check_choice("key of `names`", key, ("drift", "diffusion", "prior_drift"))
        staged = not (request.is_euler and sde.state_dependent)
        equation = NativeEquation(sde, y, names, logqp, times.direction, batch_shape, staged)
        if trial := equation.trial_batch():
            with preserving_statistics(sde):
                equation.check_batch_axis(t0, y, trial)
    else:
        for key in names or {}:
            check_choice("key of `names`", key, NAMES)
        equation = FlatEquation(sde, t0, y, names, logqp, times.direction, request.bm)
    redraws = None
    if options.retraction == "tasp" and options.large_step == "resample":
        redraws = SeededNoise(equation, request.extra_noise, request.seed)
    retraction = Retraction(equation.space, options.kind())
    return Task(equation, request.advance, retraction, time_dtype, batch_shape, redraws)


def _stepper(request: Request, task: Task, adjoint: bool) -> Stepper:
    """The fastest stepper that can serve."""
    equation = task.equation
    if task.retraction.kind == "tasp":  # each step may raise or be drawn again
        if request.options.compile:
            give_up(task, f"large_step={request.options.large_step!r} decides step by step.")
        return Stepper(task)
    if isinstance(equation, NativeEquation):
        if not equation.state_dependent:
            return Scanner(task, equation)
        if request.is_euler and NetworkStepper.serves(equation):
            return NetworkStepper(task, equation)
    if request.options.compile and transformed():
        give_up(task, "it runs within a `torch.func` transform.")
    elif request.options.compile:
        return CompiledStepper(task, retained=adjoint)
    return Stepper(task)


def _noise(request: Request, task: Task, times: Times) -> SeededNoise | GivenNoise:
    equation, extra, bm = task.equation, request.extra_noise, request.bm
    if bm is None:
        seeded = task.redraws or SeededNoise(equation, extra, request.seed)
        if request.control is None:
            return seeded
        # A rejected step must see the same path again, at times that are not known beforehand.
        bm = torchsde.BrownianInterval(
            times.values.min(),
            times.values.max(),
            size=(equation.batch, equation.channels),
            dtype=equation.dtype,
            device=equation.device,
            entropy=seeded.seed,
            levy_area_approximation="foster" if extra == "area" else "none",
        )
    return GivenNoise(equation, extra, bm, times, task.batch_shape)


def _integrate(
    request: Request,
    task: Task,
    y: State,
    times: Times,
    counts: np.ndarray,
    adjoint_params: Sequence[Tensor] | None,
) -> State:
    """The states at the output times after the first."""
    noise, later = _noise(request, task, times), None
    if request.control and isinstance(noise, GivenNoise):
        with _progress(request.progress, np.ptp(times.values), "time") as tick:
            grid, states = choose_grid(Stepper(task), noise, y, times, request.control, tick)
        # Gradients come from taking the chosen steps again, which spares the rejected ones.
        if not (torch.is_grad_enabled() or transformed() or request.logqp):
            later = join(states, torch.stack)
    else:
        grid = Grid(times.values, counts, np.ones(len(counts), dtype=bool))
    if later is None:
        loop = Loop(_stepper(request, task, adjoint_params is not None), grid, noise)
        with _progress(request.progress, grid.steps, "step") as tick:
            if adjoint_params is None or not torch.is_grad_enabled() or transformed():
                later = loop.march(y, 0, grid.steps, tick)[1]
            else:
                others = request.sde._other_inputs() if isinstance(request.sde, SOnSDE) else []
                later = march_with_checkpoints(loop, y, [*adjoint_params, *others], tick)
    halved = task.retraction.halved
    if largest(halved) if isinstance(halved, Tensor) else halved:
        task.equation.warn_once(
            f"dt = {request.dt:g} is coarse for this equation: some increments were too "
            "large for one `tasp` step and were split. The result is on the group, but a smaller "
            "`dt` would be more accurate."
        )
    assert later is not None
    return later


@contextlib.contextmanager
def _progress(shown: bool, total: float, unit: str) -> Iterator[Callable[[float], object]]:
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=total, unit=unit, unit_scale=unit == "time") as bar:
        yield lambda amount: bar.update(min(amount, total - bar.n))

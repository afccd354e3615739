"""Tells which route a solve takes, and why."""

import warnings
from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .._noise.sources import Brownian
from .._solve.executors.base import Executor
from .._solve.executors.blockwise import Blockwise
from .._solve.executors.compiled import Kernel
from .._solve.executors.dynamo import Dynamo
from .._solve.problem import Problem
from .._solve.replay import Snapshot
from .._solve.solve import integrate
from .solvers import select
from .types import SDE, GivenPair, Method, Number, Rotations, Seed, Times

_EAGER = "Route: eager. Your methods are called at every step."


def explain(
    sde: SDE,
    y0: Rotations | GivenPair,
    ts: Times,
    bm: Brownian | None = None,
    method: Method | None = None,
    dt: Number = 1e-3,
    adaptive: bool = False,
    rtol: Number = 1e-5,
    atol: Number = 1e-4,
    dt_min: Number = 1e-5,
    options: Mapping[str, object] | None = None,
    names: Mapping[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Sequence[Tensor] | None = None,
    *,
    seed: Seed = None,
    progress: bool = False,
) -> str:
    """Say which route `sdeint` takes with these arguments, and why.

    Some causes of a fallback show only at a late step, so this runs the solve, and raises what that
    raises. It then puts back torch's generator, the equation's attributes and running statistics.

    Returns:
        Text for a person, whose wording may change. For a fallback it gives the line, the cause
        and the rewrite.
    """
    if isinstance(seed, torch.Generator):
        seed = torch.Generator(seed.device).set_state(seed.get_state())
    problem = Problem(
        select(method, sde),
        sde,
        y0,
        ts,
        bm=bm,
        dt=dt,
        adaptive=adaptive,
        rtol=rtol,
        atol=atol,
        dt_min=dt_min,
        options=options,
        names=names,
        logqp=logqp,
        seed=seed,
    )
    if problem.times.shortest == torch.inf or not len(problem.y0.R):
        return "Route: none. There is no step to take."
    with Snapshot(problem).restored():
        return "\n".join(problem.run(lambda: _solve_and_describe(problem)))


def _solve_and_describe(problem: Problem) -> list[str]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # the text tells of a fallback
        _, steps, driver, route = integrate(problem)
    summary = f"{problem.scheme.__name__} takes {steps} steps of {len(problem.y0.R)} samples."
    return [summary, *_route(problem, route, driver.fallback)]


def _route(problem: Problem, chosen: Executor, fallback: str | None) -> list[str]:
    if isinstance(chosen, Kernel):
        fallback = chosen.why_declined
    if fallback:
        return [_EAGER, f"It cannot be compiled: {fallback}"]
    if isinstance(chosen, Kernel):
        return ["Route: compiled. The steps run in a CPU kernel.", *chosen.notes()]
    if isinstance(chosen, Dynamo):
        return ["Route: `torch.compile`, eight steps at a time, as no CPU kernel can serve here."]
    if isinstance(chosen, Blockwise):
        return [
            "Route: blockwise. The equation does not depend on the state, so the increments of "
            "many steps are formed at once."
        ]
    if problem.options.compile:
        return [_EAGER, "So few steps are not worth compiling."]
    return [_EAGER, "Pass options={'compile': True} to ask for a kernel."]

"""The flow of a drift, with the log density that it carries."""

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._common.modes import uncompiled
from .._equation.base import SOnSDE, check_count
from .._equation.flow import FlowEquation
from .._equation.roles import written_methods
from .._noise.sources import SeededNoise
from .._solve.problem import Problem
from .._solve.solve import solve
from .sdeint import listed
from .solvers import select


def flow(
    sde: SOnSDE,
    y0: Any,
    ts: Any,
    method: str = "lie_heun",
    dt: float | Tensor = 1e-3,
    *,
    probes: int | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
    **arguments: Any,
) -> tuple[Any, Tensor]:
    """Follow the drift of `sde` without noise, and the log density along each path.

    If `y0` has the density `p`, the states have the log density `log p(y0) + change`. So to find
    the likelihood of data, carry it to a known law `q`: it is `log q(ys[-1]) - change[-1]`.

    Args:
        sde: An equation with no diffusion; or any, with `names={"drift": ...}` for the field.
        probes: By default the divergence is exact, for one backward pass for each coordinate. A
            number asks for Hutchinson's unbiased estimate from so many random directions.
        adjoint_params: If given, gradients are found as by `sdeint_adjoint`.
        arguments: Those of `sdeint`: `adaptive`, `rtol`, `atol`, `dt_min`, `options`, `names`,
            `seed` and `progress`.

    Returns:
        The states, as `sdeint` gives them, and the change, `(len(ts), *batch)`.
    """
    if unknown := arguments.keys() - {
        "adaptive",
        "rtol",
        "atol",
        "dt_min",
        "options",
        "names",
        "seed",
        "progress",
    }:
        raise TypeError(f"`flow` has no argument {min(unknown)!r}.")
    params = None if adjoint_params is None else listed(adjoint_params)
    return uncompiled(_run)(
        select(method, sde), (sde, y0, ts), {"dt": dt, **arguments}, probes, params
    )


def _run(
    scheme: Any, args: Any, arguments: Any, probes: int | None, params: Any
) -> tuple[Any, Tensor]:
    problem, names = Problem(scheme, *args, logqp=True, **arguments), arguments.get("names") or {}
    if not isinstance(sde := problem.sde, SOnSDE):
        raise TypeError(f"`flow` needs an `SOnSDE`, not a {type(sde).__name__}.")
    if "diffusion" in written_methods(sde, {}) and "drift" not in names:
        raise ValueError(
            f"{type(sde).__name__} has a diffusion, which its drift alone leaves out. Write the "
            "field to follow, such as the probability flow, as a method, and pass "
            "names={'drift': its name}."
        )
    form, y, direction = problem.form, problem.y0, problem.times.direction
    problem.equation = equation = FlowEquation(
        sde, form.space, y, form.batch_shape, names, direction=direction, holds=True
    )
    if probes is not None and len(y.R):
        shape = check_count("probes", probes, 1), form.space.size
        equation.probes = (
            SeededNoise(equation, None, problem.seed).spare(0, *shape).sign().movedim(1, 0)
        )
    ys, changes = solve(problem, params)
    assert changes is not None
    return ys, torch.cat([changes.new_zeros(1, *changes.shape[1:]), changes.cumsum(0)])

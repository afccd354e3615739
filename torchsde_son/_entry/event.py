"""A solve in which each sample stops at an event of its own."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from .._common.messages import warn
from .._common.modes import uncompiled
from .._solve.events import Passage
from .._solve.problem import Problem
from .solvers import select


def sdeint_event(
    sde: Any,
    y0: Any,
    ts: Any,
    event: Callable[..., Tensor],
    bm: Any = None,
    method: str | None = None,
    dt: float | Tensor = 1e-3,
    *,
    options: Mapping[str, Any] | None = None,
    names: Mapping[str, str] | None = None,
    seed: int | torch.Generator | None = None,
) -> tuple[Tensor, Any]:
    """Solve until `event` first changes sign, for each sample. The rest is as in `sdeint`.

    A crossing between two steps is found by the Brownian bridge.

    Args:
        ts: The first and the last time, `(2,)` or `(2, *batch)`.
        event: `event(t, R)` or `event(t, R, x)` gives one number for each sample, and is written in
            torch. If it also takes a `t` of shape `(batch,)`, crossings are refined to where it is
            zero. Otherwise they are interpolated within their steps.

    Returns:
        The times, in the batch's shape, and the states there, in the form of `y0`. Where nothing
        happened the time is infinite, and the state is that at the last time. The gradient of a
        time is that of its own path's crossing, with the noise held fixed.
    """
    if not callable(event):
        raise TypeError(f"`event` must be a function of (t, R), but is a {type(event).__name__}.")
    arguments = {"bm": bm, "dt": dt, "options": options, "names": names, "seed": seed}
    return uncompiled(_run)(select(method, sde), (sde, y0, ts), arguments, event)


def _run(
    scheme: Any, args: Any, arguments: Any, event: Callable[..., Tensor]
) -> tuple[Tensor, Any]:
    problem = Problem(scheme, *args, **arguments)
    if len(problem.times.values) != 2:
        raise ValueError(
            f"`ts` must be the first and the last time, but has {len(problem.times.values)} times."
        )
    if problem.options.compile:
        warn(
            "`sdeint_event` tests the event between steps, so it cannot compile, and runs eagerly."
        )
    y, form = problem.y0, problem.form
    times = y.R.new_full((len(y.R),), math.inf, dtype=problem.clock.dtype)
    if len(y.R) and problem.times.shortest < math.inf:
        times, y = problem.run(lambda: Passage(problem, event).run())
    return times.reshape(form.batch_shape), form.restore(y, lead=0)

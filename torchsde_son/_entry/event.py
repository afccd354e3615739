"""A solve in which each sample stops at an event of its own."""

from collections.abc import Callable, Mapping
from typing import overload

from torch import Tensor
from typing_extensions import Unpack

from .._common.modes import uncompiled
from .._noise.sources import Brownian
from .._solve.events.function import Direction
from .._solve.events.passage import first_passage
from .._solve.initial import States
from .._solve.problem import Problem
from .solvers import select
from .types import SDE, GivenPair, Keywords, Method, Number, Pair, Rotations, Seed, Times


@overload
def sdeint_event(
    sde: SDE,
    y0: Rotations,
    ts: Times,
    event: Callable[[Tensor, Tensor], Tensor],
    bm: Brownian | None = ...,
    method: Method | None = ...,
    dt: Number = ...,
    *,
    direction: Direction = ...,
    **keywords: Unpack[Keywords],
) -> tuple[Tensor, Tensor]: ...
@overload
def sdeint_event(
    sde: SDE,
    y0: GivenPair,
    ts: Times,
    event: Callable[[Tensor, Tensor, Tensor], Tensor],
    bm: Brownian | None = ...,
    method: Method | None = ...,
    dt: Number = ...,
    *,
    direction: Direction = ...,
    **keywords: Unpack[Keywords],
) -> tuple[Tensor, Pair]: ...
def sdeint_event(
    sde: SDE,
    y0: Rotations | GivenPair,
    ts: Times,
    event: Callable[..., Tensor],
    bm: Brownian | None = None,
    method: Method | None = None,
    dt: Number = 1e-3,
    *,
    direction: Direction = 0,
    options: Mapping[str, object] | None = None,
    names: Mapping[str, str] | None = None,
    seed: Seed = None,
) -> tuple[Tensor, States]:
    """Solve until `event` first crosses zero, for each sample. The rest is as in `sdeint`.

    Starting at zero, to rounding, is no crossing. With Brownian noise, a crossing between two
    steps is found by the Brownian bridge.

    Args:
        ts: The first and the last time, `(2,)` or `(2, *batch)`.
        event: `event(t, R)` or `event(t, R, x)` gives `(batch,)`, or `(batch, m)` for m events of
            which the first stops the sample. It sees the whole batch, in order, and a `t` of the
            shape that the equation sees.
        direction: 1 to stop only where the event rises through zero as the solve proceeds, -1 only
            where it falls, and 0 for either. It is one number, or one for each event.

    Returns:
        The times, in the batch's shape, and the states there, in the form of `y0`. Where nothing
        happened the time is infinite, and the state is that at the last time. Without noise their
        gradients are the true derivatives. With noise they estimate those of means over the
        samples, and the backward pass warns where they cannot.
    """
    if not callable(event):
        raise TypeError(f"`event` must be a function of (t, R), but is a {type(event).__name__}.")
    scheme = select(method, sde)

    def pose_and_solve() -> tuple[Tensor, States]:
        problem = Problem(
            scheme, sde, y0, ts, bm=bm, dt=dt, options=options, names=names, seed=seed
        )
        count = len(problem.times.values)
        if count != 2:
            raise ValueError(f"`ts` must be the first and the last time, but has {count} times.")
        times, y = first_passage(problem, event, direction)
        return times.reshape(problem.form.batch_shape), problem.form.restore(y, lead=0)

    return uncompiled(pose_and_solve)()

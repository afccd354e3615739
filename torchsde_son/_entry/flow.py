"""The flow of a drift, with the log density that it carries."""

import functools
from collections.abc import Iterable, Mapping
from typing import Any, overload

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._common.modes import uncompiled
from .._equation.base import SOnSDE, check_count
from .._equation.flow import FlowEquation
from .._equation.roles import BOTH, is_written
from .._noise.sources import SeededNoise
from .._schemes.scheme import Scheme
from .._solve.initial import States
from .._solve.problem import Problem
from .._solve.solve import solve
from .sdeint import listed
from .solvers import select
from .types import GivenPair, Keywords, Method, Number, Pair, Rotations, Seed, Times


class _FlowKeywords(Keywords, total=False):
    probes: int | None
    adjoint_params: Iterable[Tensor] | None
    adaptive: bool
    rtol: Number
    atol: Number
    dt_min: Number
    progress: bool


@overload
def flow(
    sde: SOnSDE,
    y0: Rotations,
    ts: Times,
    method: Method = ...,
    dt: Number = ...,
    **keywords: Unpack[_FlowKeywords],
) -> tuple[Tensor, Tensor]: ...
@overload
def flow(
    sde: SOnSDE,
    y0: GivenPair,
    ts: Times,
    method: Method = ...,
    dt: Number = ...,
    **keywords: Unpack[_FlowKeywords],
) -> tuple[Pair, Tensor]: ...
def flow(
    sde: SOnSDE,
    y0: Rotations | GivenPair,
    ts: Times,
    method: Method = "lie_heun",
    dt: Number = 1e-3,
    *,
    probes: int | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
    adaptive: bool = False,
    rtol: Number = 1e-5,
    atol: Number = 1e-4,
    dt_min: Number = 1e-5,
    options: Mapping[str, object] | None = None,
    names: Mapping[str, str] | None = None,
    seed: Seed = None,
    progress: bool = False,
) -> tuple[States, Tensor]:
    """Follow the drift of `sde` without noise, and the log density along each path.

    If `y0` has the density `p`, the states have the log density `log p(y0) + change`. So to find
    the likelihood of data, carry it to a known law `q`: it is `log q(ys[-1]) - change[-1]`.
    The arguments that are not listed here are those of `sdeint`.

    Args:
        sde: An equation with no diffusion; or any, with `names={"drift": ...}` for the field.
        probes: By default the divergence is exact, for one backward pass for each coordinate. A
            number asks for Hutchinson's unbiased estimate from so many random directions.
        adjoint_params: If given, gradients are found as by `sdeint_adjoint`.
        seed: Decides the directions of the probes.

    Returns:
        The states, as `sdeint` gives them, and the change, `(len(ts), *batch)`.
    """
    scheme = select(method, sde)
    if probes is not None:
        probes = check_count("probes", probes, 1)
    params = None if adjoint_params is None else listed(adjoint_params)

    def pose_and_solve() -> tuple[States, Tensor | None]:
        problem = _FlowProblem(
            scheme,
            sde,
            y0,
            ts,
            probes,
            dt=dt,
            adaptive=adaptive,
            rtol=rtol,
            atol=atol,
            dt_min=dt_min,
            options=options,
            names=names,
            seed=seed,
            progress=progress,
        )
        return solve(problem, params)

    ys, changes = uncompiled(pose_and_solve)()
    assert changes is not None
    at_start = changes.new_zeros(1, *changes.shape[1:])
    return ys, torch.cat([at_start, changes.cumsum(0)])


class _FlowProblem(Problem):
    """A problem whose `logqp` is the change of the log density."""

    def __init__(
        self,
        scheme: type[Scheme],
        sde: SOnSDE,
        y0: object,
        ts: object,
        probes: int | None,
        **arguments: Any,
    ) -> None:
        super().__init__(scheme, sde, y0, ts, logqp=True, **arguments)
        self._probes = probes
        name = type(self.sde).__name__
        if not isinstance(self.sde, SOnSDE):
            raise TypeError(f"`flow` needs an `SOnSDE`, not a {name}.")
        has_diffusion = is_written(self.sde, "diffusion") or is_written(self.sde, BOTH)
        if has_diffusion and "drift" not in self.names:
            raise ValueError(
                f"{name} has a diffusion, which its drift alone leaves out. Write the field to "
                "follow, such as the probability flow, as a method, and pass "
                "names={'drift': its name}."
            )

    @functools.cached_property
    def equation(self) -> FlowEquation:
        space = self.form.space
        with_probes = functools.partial(
            FlowEquation,
            self.sde,
            space,
            self.y0,
            self.form.batch_shape,
            self.names,
            self.times.direction,
        )
        exact = with_probes(None)
        if self._probes is None:
            return exact
        normals = SeededNoise(exact, None, self.seed).spare(0, self._probes, space.size)
        return with_probes(normals.sign().movedim(1, 0))

"""`sdeint` and `sdeint_adjoint`. The overloads say which result goes with which arguments."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, overload

import torch
from torch import Tensor
from typing_extensions import Unpack

from .._noise.sources import Brownian
from .solvers import Result, run, select
from .types import SDE, GivenPair, Method, Number, Pair, Rotations, Seed, SolveKeywords, Times


class _AdjointKeywords(SolveKeywords, total=False):
    adjoint_adaptive: bool
    adjoint_rtol: Number
    adjoint_atol: Number
    adjoint_options: Mapping[str, object] | None
    adjoint_params: Iterable[Tensor] | None


@overload
def sdeint(
    sde: SDE,
    y0: Rotations,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    dt: Number = ...,
    *,
    logqp: Literal[False] = ...,
    **keywords: Unpack[SolveKeywords],
) -> Tensor: ...
@overload
def sdeint(
    sde: SDE,
    y0: Rotations,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    dt: Number = ...,
    *,
    logqp: Literal[True],
    **keywords: Unpack[SolveKeywords],
) -> tuple[Tensor, Tensor]: ...
@overload
def sdeint(
    sde: SDE,
    y0: GivenPair,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    dt: Number = ...,
    *,
    logqp: Literal[False] = ...,
    **keywords: Unpack[SolveKeywords],
) -> Pair: ...
@overload
def sdeint(
    sde: SDE,
    y0: GivenPair,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    dt: Number = ...,
    *,
    logqp: Literal[True],
    **keywords: Unpack[SolveKeywords],
) -> tuple[Pair, Tensor]: ...
@overload
def sdeint(
    sde: SDE,
    y0: Rotations | GivenPair,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    dt: Number = ...,
    adaptive: bool = ...,
    rtol: Number = ...,
    atol: Number = ...,
    dt_min: Number = ...,
    options: Mapping[str, object] | None = ...,
    names: Mapping[str, str] | None = ...,
    logqp: bool = ...,
    extra: bool = ...,
    extra_solver_state: Sequence[Tensor] | None = ...,
    *,
    seed: Seed = ...,
    progress: bool = ...,
) -> Any: ...
def sdeint(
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
) -> Any:
    """Solve an SDE on SO(n). The arguments are torchsde's, in torchsde's order.

    Args:
        sde: An `SOnSDE`, or a torchsde SDE on a flat `n*n` state.
        y0: Rotations `(..., n, n)`, flat `(batch, n*n)`, or a pair `(R0, x0)` for an equation with
            a Euclidean part. Rounded matrices are moved to the nearest rotation. The equation
            always sees one batch axis: several are flattened, and a missing one is added.
        ts: The output times, increasing or decreasing: `(T,)`, or `(T, *batch)` for each sample's
            own. The solver lands on each exactly. A time that repeats repeats the state.
        bm: A torchsde Brownian object of size `(batch, channels)`, which then decides the path.
        method: "stasp" (the default for Itô equations), "slem", "cayley_em", "lie_heun" (the
            default for Stratonovich equations), "lie_milstein", "lie_weak2", or without noise
            "lie_dopri5".
        dt: The longest step, or the first one if `adaptive`.
        adaptive: Whether to choose steps so that each errs by at most `atol + rtol` radians, as
            a root mean square over the batch.
        rtol: The relative tolerance of adaptive steps.
        atol: Their absolute tolerance.
        dt_min: Their least size.
        options: "large_step": "split", "resample" or "raise". "retraction": "tasp", "exp" or
            "cayley", for "lie_heun" and "lie_milstein". "compile": True. "dt_max", the longest
            step. "jump_ts", the times at which the equation jumps. "control_gradients": False,
            for adaptive steps that suit only the state. The limits "max_steps" and
            "max_output_bytes".
        names: Other names for the methods of `sde`, such as `{"drift": "prior_drift"}`.
        logqp: Whether to also return the KL divergence from the prior over each interval of `ts`.
        extra: Whether to also return the solver's own state, which is `()` for every method.
        extra_solver_state: That state, to continue a solve.
        seed: Decides the path if there is no `bm`. A `torch.Generator` gives a new path at each
            call, and by default torch's global one does.
        progress: Whether to show a progress bar.

    Returns:
        The states, `(len(ts), *y0.shape)`, or a pair of them for a pair `y0`. Then, if asked for,
        the KL divergences, `(len(ts) - 1, *batch)`, and the solver's state.
    """
    result = run(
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
        progress=progress,
        extra_solver_state=extra_solver_state,
    )
    return _with_extra(result, logqp, extra)


@overload
def sdeint_adjoint(
    sde: SDE,
    y0: Rotations,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    adjoint_method: str | None = ...,
    dt: Number = ...,
    *,
    logqp: Literal[False] = ...,
    **keywords: Unpack[_AdjointKeywords],
) -> Tensor: ...
@overload
def sdeint_adjoint(
    sde: SDE,
    y0: Rotations,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    adjoint_method: str | None = ...,
    dt: Number = ...,
    *,
    logqp: Literal[True],
    **keywords: Unpack[_AdjointKeywords],
) -> tuple[Tensor, Tensor]: ...
@overload
def sdeint_adjoint(
    sde: SDE,
    y0: GivenPair,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    adjoint_method: str | None = ...,
    dt: Number = ...,
    *,
    logqp: Literal[False] = ...,
    **keywords: Unpack[_AdjointKeywords],
) -> Pair: ...
@overload
def sdeint_adjoint(
    sde: SDE,
    y0: GivenPair,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    adjoint_method: str | None = ...,
    dt: Number = ...,
    *,
    logqp: Literal[True],
    **keywords: Unpack[_AdjointKeywords],
) -> tuple[Pair, Tensor]: ...
@overload
def sdeint_adjoint(
    sde: SDE,
    y0: Rotations | GivenPair,
    ts: Times,
    bm: Brownian | None = ...,
    method: Method | None = ...,
    adjoint_method: str | None = ...,
    dt: Number = ...,
    adaptive: bool = ...,
    adjoint_adaptive: bool = ...,
    rtol: Number = ...,
    adjoint_rtol: Number = ...,
    atol: Number = ...,
    adjoint_atol: Number = ...,
    dt_min: Number = ...,
    options: Mapping[str, object] | None = ...,
    adjoint_options: Mapping[str, object] | None = ...,
    adjoint_params: Iterable[Tensor] | None = ...,
    names: Mapping[str, str] | None = ...,
    logqp: bool = ...,
    extra: bool = ...,
    extra_solver_state: Sequence[Tensor] | None = ...,
    *,
    seed: Seed = ...,
    progress: bool = ...,
) -> Any: ...
def sdeint_adjoint(
    sde: SDE,
    y0: Rotations | GivenPair,
    ts: Times,
    bm: Brownian | None = None,
    method: Method | None = None,
    adjoint_method: str | None = None,
    dt: Number = 1e-3,
    adaptive: bool = False,
    adjoint_adaptive: bool = False,
    rtol: Number = 1e-5,
    adjoint_rtol: Number = 1e-5,
    atol: Number = 1e-4,
    adjoint_atol: Number = 1e-4,
    dt_min: Number = 1e-5,
    options: Mapping[str, object] | None = None,
    adjoint_options: Mapping[str, object] | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
    names: Mapping[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Sequence[Tensor] | None = None,
    *,
    seed: Seed = None,
    progress: bool = False,
) -> Any:
    """As `sdeint`, with the same gradients, in memory that grows as the square root of the steps.

    The backward pass takes the very same steps again, so `adjoint_method`, `adjoint_adaptive`,
    `adjoint_rtol`, `adjoint_atol` and `adjoint_options` have nothing to choose. They are accepted
    so that a call to torchsde carries over.

    Args:
        adjoint_params: The tensors that the equation reads and that need a gradient, by default
            the parameters of `sde`. Its other attributes are found anyway. One that is left out
            raises an error.
    """
    if adjoint_params is None:
        adjoint_params = sde.parameters() if isinstance(sde, torch.nn.Module) else ()
    result = run(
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
        progress=progress,
        extra_solver_state=extra_solver_state,
        adjoint_params=listed(adjoint_params),
    )
    return _with_extra(result, logqp, extra)


def listed(params: Iterable[Tensor]) -> list[Tensor]:
    """A lone tensor is one parameter, and not a list of its rows."""
    if isinstance(params, Tensor):
        return [params]
    return list(params)


def _with_extra(result: Result, logqp: bool, extra: bool) -> Result | tuple[object, ...]:
    """No scheme has a state of its own, so that of the solver is empty."""
    if not extra:
        return result
    if logqp:
        return (*result, ())
    return result, ()

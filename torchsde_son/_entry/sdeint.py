"""The two entry points."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common.messages import check_choice
from .._compat.torchsde_private import own_methods
from .solvers import METHODS, Solver, run

_COUNTERPARTS = {"euler": "stasp"} | dict.fromkeys(("milstein", "srk", "log_ode"), "lie_milstein")


def sdeint(
    sde: Any,
    y0: Any,
    ts: Any,
    bm: Any = None,
    method: str | None = None,
    dt: float | Tensor = 1e-3,
    adaptive: bool = False,
    rtol: float | Tensor = 1e-5,
    atol: float | Tensor = 1e-4,
    dt_min: float | Tensor = 1e-5,
    options: Mapping[str, Any] | None = None,
    names: Mapping[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Sequence[Tensor] | None = None,
    *,
    seed: int | torch.Generator | None = None,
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
            default for Stratonovich equations), "lie_milstein" or "lie_weak2".
        dt: The longest step, or the first one if `adaptive`.
        adaptive: Whether to choose steps so that each errs by at most `atol + rtol` radians, as
            a root mean square over the batch.
        rtol: The relative tolerance of adaptive steps.
        atol: Their absolute tolerance.
        dt_min: Their least size.
        options: "large_step": "split", "resample" or "raise". "retraction": "tasp", "exp" or
            "cayley", for "lie_heun" and "lie_milstein". "compile": True. "dt_max", the longest
            step. "jump_ts", the times at which the equation jumps. The limits "max_steps" and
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
    return _with_extra(result, logqp) if extra else result


def sdeint_adjoint(
    sde: Any,
    y0: Any,
    ts: Any,
    bm: Any = None,
    method: str | None = None,
    adjoint_method: str | None = None,
    dt: float | Tensor = 1e-3,
    adaptive: bool = False,
    adjoint_adaptive: bool = False,
    rtol: float | Tensor = 1e-5,
    adjoint_rtol: float | Tensor = 1e-5,
    atol: float | Tensor = 1e-4,
    adjoint_atol: float | Tensor = 1e-4,
    dt_min: float | Tensor = 1e-5,
    options: Mapping[str, Any] | None = None,
    adjoint_options: Mapping[str, Any] | None = None,
    adjoint_params: Iterable[Tensor] | None = None,
    names: Mapping[str, str] | None = None,
    logqp: bool = False,
    extra: bool = False,
    extra_solver_state: Sequence[Tensor] | None = None,
    *,
    seed: int | torch.Generator | None = None,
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
    return _with_extra(result, logqp) if extra else result


def listed(params: Iterable[Tensor]) -> list[Tensor]:
    """A lone tensor is one parameter, and not a list of its rows."""
    return [params] if isinstance(params, Tensor) else [*params]


def select(method: str | None, sde: Any) -> type[Solver]:
    if method is None:
        method = "lie_heun" if getattr(sde, "sde_type", None) == "stratonovich" else "stasp"
    if isinstance(method, str) and method not in METHODS and method in own_methods():
        raise ValueError(
            f"method={method!r} is one of torchsde's, which leave the group; `torchsde.sdeint` "
            f"runs it. Its counterpart on SO(n) is {_COUNTERPARTS.get(method, 'lie_heun')!r}."
        )
    check_choice("method", method, METHODS)
    return METHODS[method]


def _with_extra(result: Any, logqp: bool) -> tuple[Any, ...]:
    return (*result, ()) if logqp else (result, ())

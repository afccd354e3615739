"""The one module that touches torchsde's private names. It was written against torchsde 0.2.6."""

import importlib
import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
import torchsde

# The functions that are wrapped, and the parameters they must have.
_EXPECTED = {
    "_core.sdeint:check_contract": "sde y0 ts bm method adaptive options names logqp",
    "_core.sdeint:parse_return": "y0 ys extra_solver_state extra logqp",
    "_core.methods:select": "method sde_type",
    "_core.adjoint:_SdeintAdjointMethod.forward": (
        "ctx sde ts dt bm solver method adjoint_method adjoint_adaptive adjoint_rtol adjoint_atol "
        "dt_min adjoint_options len_extras y0 extras_and_adjoint_params"
    ),
    "_core.base_solver:BaseSDESolver.integrate": "self y0 ts extra0",
    "settings:METHODS.all": "",
}


def _find(path: str) -> Any:
    """The object at `"module:attribute"` within torchsde, or None."""
    module, attributes = path.split(":")
    try:
        found = importlib.import_module(f"torchsde.{module}")
    except ImportError:
        return None
    for attribute in filter(None, attributes.split(".")):
        found = getattr(found, attribute, None)  # type: ignore[assignment]
    return found


BaseSDESolver: Any = _find("_core.base_solver:BaseSDESolver") or object


class Wrapped(torch.nn.Module):
    """Carries the arguments that torchsde keeps from its solvers through to ours."""

    def __init__(self, sde: Any, names: Mapping[str, str] | None, logqp: bool) -> None:
        super().__init__()
        self.sde, self.names, self.logqp = sde, names, logqp
        self.sde_type, self.noise_type = "ito", "general"  # only to pass torchsde's own look-ups


def unwrap(sde: Any) -> tuple[Any, Mapping[str, str] | None, bool]:
    """The user's equation, `names` and `logqp`, from what torchsde hands to a solver."""
    if isinstance(sde, Wrapped):
        return sde.sde, sde.names, sde.logqp
    if type(sde) is _find("_core.base_sde:ForwardSDE"):
        return sde._base_sde, None, False
    return sde, None, False


def clock(bm: Any) -> tuple[float, float, Callable[[float], float]]:
    """The first and last times of a Brownian object, and how its `tol` rounds a time.

    For a class of the user's there are no ends and no rounding.
    """
    if isinstance(bm, torchsde.ReverseBrownian):
        start, end, rounded = clock(bm.base_brownian)
        return -end, -start, rounded
    theirs = torchsde.BrownianInterval | torchsde.BrownianPath | torchsde.BrownianTree
    interval = getattr(bm, "_interval", bm) if isinstance(bm, theirs) else None
    start, end = getattr(interval, "_start", -math.inf), getattr(interval, "_end", math.inf)
    return start, end, getattr(interval, "_round", float)


def _surprises() -> list[str]:
    surprises = []
    for path, parameters in _EXPECTED.items():
        name, found = f"torchsde.{path.replace(':', '.')}", _find(path)
        if not callable(found):
            surprises.append(f"{name} is missing")
        elif " ".join(inspect.signature(found).parameters) != parameters:
            surprises.append(f"{name} takes {inspect.signature(found)}")
    return surprises


def register(solvers: Mapping[str, type], check: Callable[[Any, Any], None]) -> str | None:
    """Add `solvers` to torchsde's entry points. `check(method, ts)` sees every call first.

    The functions that the entry points look up when called are wrapped, rather than the entry
    points themselves, so that an earlier `from torchsde import sdeint` gains the methods too.

    Returns:
        None, or why nothing was added.
    """
    if hasattr(_find("_core.methods:select"), "is_torchsde_son"):
        return None
    if surprises := _surprises():
        return (
            f"torchsde {getattr(torchsde, '__version__', '')} is not as torchsde_son expects: "
            f"{'; '.join(surprises)}. `torchsde.sdeint` will not know the methods on SO(n), but "
            "`torchsde_son.sdeint` works as usual. torchsde 0.2.6 supports both."
        )
    forward, methods, adjoint = (
        _find(f"_core.{name}:") for name in ("sdeint", "methods", "adjoint")
    )
    their_contract, their_return = forward.check_contract, forward.parse_return
    their_select, their_adjoint = methods.select, adjoint._SdeintAdjointMethod

    def check_contract(sde: Any, y0: Any, ts: Any, bm: Any, method: Any, *rest: Any) -> Any:
        check(method, ts)
        if isinstance(method, str) and method in solvers:
            _, options, names, logqp = rest
            # Theirs would build the whole of `g` to see its shape, and a slow Brownian motion.
            return Wrapped(sde, names, logqp), y0, ts, bm, method, options
        return their_contract(sde, y0, ts, bm, method, *rest)

    def parse_return(y0: Any, ys: Any, extra_solver_state: Any, extra: bool, logqp: bool) -> Any:
        if logqp and isinstance(ys, tuple):  # ours come with the KL already apart
            return (*ys, ()) if extra else ys
        return their_return(y0, ys, extra_solver_state, extra, logqp)

    def select(method: str, sde_type: str) -> type:
        return solvers.get(method) or their_select(method, sde_type)

    class Adjoint(their_adjoint):  # type: ignore[misc, valid-type]
        @classmethod
        def apply(cls, *args: Any) -> Any:
            if not isinstance(args[0], Wrapped):
                if args[6] in solvers:
                    raise ValueError(
                        f"adjoint_method={args[6]!r} cannot go with method={args[5]!r}. Pass it as "
                        "`method`, which then gives the gradient too."
                    )
                return their_adjoint.apply(*args)
            ts, solver, (extras, y0, *rest) = args[1], args[4], args[12:]
            return (solver._solve(y0, ts, rest[:extras], adjoint_params=rest[extras:]),)

    select.is_torchsde_son = True  # type: ignore[attr-defined]
    forward.check_contract, forward.parse_return = check_contract, parse_return
    methods.select, adjoint._SdeintAdjointMethod = select, Adjoint
    for name in solvers:
        setattr(_find("settings:METHODS"), name, name)
    return None


def own_methods() -> list[str]:
    """Every method name that torchsde accepts."""
    listing = _find("settings:METHODS.all")
    return listing() if callable(listing) else []

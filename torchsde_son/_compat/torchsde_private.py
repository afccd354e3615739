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

_Rename = Callable[[object, Mapping[str, str], bool], Mapping[str, str]]
_Check = Callable[[Any, Any], None]  # of `method` and `ts`, as the user gave them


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

    def __init__(self, sde: object, names: Mapping[str, str] | None, logqp: bool) -> None:
        super().__init__()
        self.sde = sde
        self.names = names
        self.logqp = logqp
        # These two only pass torchsde's own look-ups.
        self.sde_type = "ito"
        self.noise_type = "general"


def unwrap(sde: Any) -> tuple[Any, Mapping[str, str] | None, bool]:
    """The user's equation, `names` and `logqp`, from what torchsde hands to a solver."""
    if isinstance(sde, Wrapped):
        return sde.sde, sde.names, sde.logqp
    if type(sde) is _find("_core.base_sde:ForwardSDE"):
        return sde._base_sde, None, False
    return sde, None, False


def clock(bm: object) -> tuple[float, float, Callable[[float], float]]:
    """The first and last times of a Brownian object, and how its `tol` rounds a time.

    For a class of the user's there are no ends and no rounding.
    """
    if isinstance(bm, torchsde.ReverseBrownian):
        start, end, rounded = clock(bm.base_brownian)
        return -end, -start, rounded
    interval = None
    if isinstance(bm, torchsde.BrownianInterval | torchsde.BrownianPath | torchsde.BrownianTree):
        interval = getattr(bm, "_interval", bm)
    start = getattr(interval, "_start", -math.inf)
    end = getattr(interval, "_end", math.inf)
    return start, end, getattr(interval, "_round", float)


def _surprises() -> list[str]:
    """How the installed torchsde differs from `_EXPECTED`."""
    surprises = []
    for path, parameters in _EXPECTED.items():
        name = f"torchsde.{path.replace(':', '.')}"
        found = _find(path)
        if not callable(found):
            surprises.append(f"{name} is missing")
        elif " ".join(inspect.signature(found).parameters) != parameters:
            surprises.append(f"{name} takes {inspect.signature(found)}")
    return surprises


def register(solvers: Mapping[str, type], check: _Check, rename: _Rename) -> str | None:
    """Add `solvers` to torchsde's entry points. `check(method, ts)` sees every call first.

    torchsde's own methods get `rename(sde, names, logqp)` in place of any `names`.

    The functions that the entry points look up when called are wrapped, rather than the entry
    points themselves, so that an earlier `from torchsde import sdeint` gains the methods too.

    Returns:
        None, or why nothing was added.
    """
    if hasattr(_find("_core.methods:select"), "is_torchsde_son"):
        return None
    surprises = _surprises()
    if surprises:
        return (
            f"torchsde {getattr(torchsde, '__version__', '')} is not as torchsde_son expects: "
            f"{'; '.join(surprises)}. `torchsde.sdeint` will not know the methods on SO(n), but "
            "`torchsde_son.sdeint` works as usual. torchsde 0.2.6 supports both."
        )
    _wrap_contract(solvers, check, rename)
    _wrap_return()
    _wrap_select(solvers)
    _wrap_adjoint(solvers)
    for name in solvers:
        setattr(_find("settings:METHODS"), name, name)
    return None


def _wrap_contract(solvers: Mapping[str, type], check: _Check, rename: _Rename) -> None:
    """Their check would build the whole of `g` to see its shape, and a slow Brownian motion."""
    module = _find("_core.sdeint:")
    theirs = module.check_contract

    def check_contract(
        sde: object,
        y0: object,
        ts: object,
        bm: object,
        method: object,
        adaptive: bool,
        options: Mapping[str, object] | None,
        names: Mapping[str, str] | None,
        logqp: bool,
    ) -> tuple[object, ...]:
        check(method, ts)
        if isinstance(method, str) and method in solvers:
            return Wrapped(sde, names, logqp), y0, ts, bm, method, options
        if names:
            names = rename(sde, names, logqp)
        return theirs(sde, y0, ts, bm, method, adaptive, options, names, logqp)

    module.check_contract = check_contract


def _wrap_return() -> None:
    """Theirs cuts the KL divergence off the state. Our results come with it already apart."""
    module = _find("_core.sdeint:")
    theirs = module.parse_return

    def parse_return(
        y0: object, ys: object, extra_solver_state: object, extra: bool, logqp: bool
    ) -> object:
        if not (logqp and isinstance(ys, tuple)):
            return theirs(y0, ys, extra_solver_state, extra, logqp)
        if extra:
            return (*ys, ())
        return ys

    module.parse_return = parse_return


def _wrap_select(solvers: Mapping[str, type]) -> None:
    module = _find("_core.methods:")
    theirs = module.select

    def select(method: str, sde_type: str) -> type:
        if method in solvers:
            return solvers[method]
        return theirs(method, sde_type)

    select.is_torchsde_son = True  # type: ignore[attr-defined]
    module.select = select


def _wrap_adjoint(solvers: Mapping[str, type]) -> None:
    """Our solvers have an adjoint of their own, which takes the place of the autograd function."""
    module = _find("_core.adjoint:")
    theirs = module._SdeintAdjointMethod

    class Adjoint(theirs):  # type: ignore[misc, valid-type]
        @classmethod
        def apply(cls, *args: Any) -> object:
            sde, ts, _, _, solver, method, adjoint_method = args[:7]
            if isinstance(sde, Wrapped):
                len_extras, y0, *tensors = args[12:]
                extras = tensors[:len_extras]
                return (solver._solve(y0, ts, extras, adjoint_params=tensors[len_extras:]),)
            if adjoint_method in solvers:
                raise ValueError(
                    f"adjoint_method={adjoint_method!r} cannot go with method={method!r}. "
                    "Pass it as `method`, which then gives the gradient too."
                )
            return theirs.apply(*args)

    module._SdeintAdjointMethod = Adjoint


def own_methods() -> list[str]:
    """Every method name that torchsde accepts."""
    listing = _find("settings:METHODS.all")
    if not callable(listing):
        return []
    return listing()

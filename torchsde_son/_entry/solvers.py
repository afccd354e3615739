"""The schemes behind torchsde's solver interface, and the table of their names."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .._common.modes import uncompiled
from .._compat.torchsde_private import BaseSDESolver, unwrap
from .._schemes import euler, heun, milstein, weak2
from .._schemes.scheme import Scheme
from .._solve.problem import Problem
from .._solve.solve import solve


def run(
    scheme: type[Scheme],
    *args: Any,
    extra_solver_state: Sequence[Tensor] | None = None,
    adjoint_params: Sequence[Tensor] | None = None,
    **arguments: Any,
) -> Any:
    """Backs every entry point. With `adjoint_params`, gradients are found by the adjoint."""
    if extra_solver_state is not None and len(extra_solver_state):
        raise ValueError(
            "`extra_solver_state` must be what `extra=True` returned for this method, which "
            f"is (), but it has {len(extra_solver_state)} entries."
        )
    return uncompiled(_run)(scheme, args, arguments, adjoint_params)


def _run(scheme: type[Scheme], args: Any, arguments: Any, adjoint_params: Any) -> Any:
    ys, kl = solve(Problem(scheme, *args, **arguments), adjoint_params)
    return ys if kl is None else (ys, kl)


class Solver(Scheme, BaseSDESolver):
    """A scheme with the constructor and the methods of a torchsde solver."""

    noise_types = ("additive", "diagonal", "general", "scalar")
    levy_area_approximations: tuple[str, ...] = ("davie", "foster", "none", "space-time")

    def __init__(
        self,
        sde: Any,
        bm: Any = None,
        dt: float | Tensor = 1e-3,
        adaptive: bool = False,
        rtol: float | Tensor = 1e-5,
        atol: float | Tensor = 1e-4,
        dt_min: float | Tensor = 1e-5,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        # torchsde's own constructor allows one `sde_type` for a class, and no missing `bm`.
        self.sde, self._names, self._logqp = unwrap(sde)
        self.sde_type = getattr(self.sde, "sde_type", None)
        self.bm, self.dt, self.adaptive = bm, dt, adaptive
        self.rtol, self.atol, self.dt_min, self.options = rtol, atol, dt_min, options

    def step(self, t0: Any, t1: Any, y0: Tensor, extra0: Sequence[Tensor]) -> tuple[Any, tuple[()]]:
        """One step from `t0` to `t1`, as torchsde's solvers offer it."""
        whole = {"dt": abs(float(t1) - float(t0)), "adaptive": False, "logqp": False}
        return self._solve(y0, [t0, t1], (), **whole)[-1], ()

    def integrate(self, y0: Any, ts: Any, extra0: Sequence[Tensor]) -> tuple[Any, tuple[()]]:
        """The states at `ts`, as torchsde asks for them. No scheme has state besides `y`."""
        return self._solve(y0, ts, extra0), ()

    def _solve(self, y0: Any, ts: Any, extra0: Sequence[Tensor] | None, **changes: Any) -> Any:
        own = ("bm", "dt", "adaptive", "rtol", "atol", "dt_min", "options")
        arguments = {name: getattr(self, name) for name in own}
        arguments |= {"names": self._names, "logqp": self._logqp, "extra_solver_state": extra0}
        return run(type(self), self.sde, y0, ts, **arguments | changes)


class STaSP(euler.STaSP, Solver):
    __doc__ = euler.STaSP.__doc__


class SLEM(euler.SLEM, Solver):
    __doc__ = euler.SLEM.__doc__


class CayleyEM(euler.CayleyEM, Solver):
    __doc__ = euler.CayleyEM.__doc__


class LieHeun(heun.LieHeun, Solver):
    __doc__ = heun.LieHeun.__doc__


class LieMilstein(milstein.LieMilstein, Solver):
    __doc__ = milstein.LieMilstein.__doc__
    levy_area_approximations = ("davie", "foster")


class LieWeak2(weak2.LieWeak2, Solver):
    __doc__ = weak2.LieWeak2.__doc__


METHODS: dict[str, type[Solver]] = {
    "stasp": STaSP,
    "slem": SLEM,
    "cayley_em": CayleyEM,
    "lie_heun": LieHeun,
    "lie_milstein": LieMilstein,
    "lie_weak2": LieWeak2,
}

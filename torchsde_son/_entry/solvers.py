"""The schemes behind torchsde's solver interface, and the table of their names."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .._common.messages import check_choice
from .._common.modes import uncompiled
from .._compat.torchsde_private import BaseSDESolver, own_methods, unwrap
from .._noise.sources import Brownian
from .._schemes import dopri5, euler, heun, milstein, weak2
from .._schemes.scheme import Scheme
from .._solve.initial import States
from .._solve.problem import Problem
from .._solve.solve import solve
from .types import SDE, GivenPair, Number, Rotations, Times

Result = States | tuple[States, Tensor]  # with the KL divergences, if they were asked for

# For torchsde's own methods. That of any other is "lie_heun".
_COUNTERPARTS = {
    "euler": "stasp",
    "milstein": "lie_milstein",
    "srk": "lie_milstein",
    "log_ode": "lie_milstein",
}


def run(
    scheme: type[Scheme],
    sde: SDE,
    y0: Rotations | GivenPair,
    ts: Times,
    *,
    extra_solver_state: Sequence[Tensor] | None = None,
    adjoint_params: Sequence[Tensor] | None = None,
    **arguments: Any,
) -> Result:
    """Serves `sdeint` and torchsde alike. With `adjoint_params`, it uses the adjoint."""
    if extra_solver_state is not None and len(extra_solver_state):
        raise ValueError(
            "`extra_solver_state` must be what `extra=True` returned for this method, which "
            f"is (), but it has {len(extra_solver_state)} entries."
        )

    def pose_and_solve() -> tuple[States, Tensor | None]:
        return solve(Problem(scheme, sde, y0, ts, **arguments), adjoint_params)

    ys, kl = uncompiled(pose_and_solve)()
    if kl is None:
        return ys
    return ys, kl


class Solver(Scheme, BaseSDESolver):
    """A scheme with the constructor and the methods of a torchsde solver."""

    noise_types = ("additive", "diagonal", "general", "scalar")
    levy_area_approximations: tuple[str, ...] = ("davie", "foster", "none", "space-time")

    def __init__(
        self,
        sde: SDE,
        bm: Brownian | None = None,
        dt: Number = 1e-3,
        adaptive: bool = False,
        rtol: Number = 1e-5,
        atol: Number = 1e-4,
        dt_min: Number = 1e-5,
        options: Mapping[str, object] | None = None,
    ) -> None:
        # torchsde's own constructor allows one `sde_type` for a class, and no missing `bm`.
        self.sde, self._names, self._logqp = unwrap(sde)
        self.sde_type = getattr(self.sde, "sde_type", None)
        self.bm = bm
        self.dt = dt
        self.adaptive = adaptive
        self.rtol = rtol
        self.atol = atol
        self.dt_min = dt_min
        self.options = options

    def step(
        self, t0: Number, t1: Number, y0: Tensor, extra0: Sequence[Tensor]
    ) -> tuple[Tensor, tuple[()]]:
        """One step from `t0` to `t1`, as torchsde's solvers offer it."""
        length = abs(float(t1) - float(t0))
        return self._solve(y0, [t0, t1], (), dt=length, adaptive=False, logqp=False)[-1], ()

    def integrate(
        self, y0: Tensor, ts: Times, extra0: Sequence[Tensor]
    ) -> tuple[Tensor, tuple[()]]:
        """The states at `ts`, as torchsde asks for them. No scheme has state besides `y`."""
        return self._solve(y0, ts, extra0), ()

    def _solve(
        self, y0: Tensor, ts: Times, extra0: Sequence[Tensor] | None, **changes: object
    ) -> Any:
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


class LieDopri5(dopri5.LieDopri5, Solver):
    __doc__ = dopri5.LieDopri5.__doc__


METHODS: dict[str, type[Solver]] = {
    "stasp": STaSP,
    "slem": SLEM,
    "cayley_em": CayleyEM,
    "lie_heun": LieHeun,
    "lie_milstein": LieMilstein,
    "lie_weak2": LieWeak2,
    "lie_dopri5": LieDopri5,
}


def select(method: str | None, sde: SDE) -> type[Solver]:
    """The solver of that name, or for None the default for the equation's calculus."""
    if method is None:
        is_stratonovich = getattr(sde, "sde_type", None) == "stratonovich"
        return LieHeun if is_stratonovich else STaSP
    if isinstance(method, str) and method not in METHODS and method in own_methods():
        raise ValueError(
            f"method={method!r} is one of torchsde's, which leave the group; `torchsde.sdeint` "
            f"runs it. Its counterpart on SO(n) is {_COUNTERPARTS.get(method, 'lie_heun')!r}."
        )
    check_choice("method", method, METHODS)
    return METHODS[method]

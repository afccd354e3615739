"""What all solvers share: torchsde's solver interface, around one method that each defines."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from .._common.messages import warn
from .._common.modes import uncompiled
from .._common.torchsde_private import BaseSDESolver, unwrap
from .._integrate.adaptive import Control
from .._integrate.solve import Request, solve
from .._noise.sources import Extra, check_seed
from .._problem.options import Options
from .._problem.times import float_dtype, positive
from .._schemes.scheme import Retract, Step
from .._sde.equation import Equation
from .._sde.space import State


class Solver(BaseSDESolver):
    """A torchsde solver on SO(n). A subclass states its orders and defines `advance`."""

    strong_order: float
    weak_order: float
    retractions: tuple[str, ...]  # those that keep the orders, with the default first
    extra_noise: Extra = None
    is_euler = False  # whether `advance` is one retraction of the Itô increment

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

    @staticmethod
    @abc.abstractmethod
    def advance(equation: Equation, retract: Retract, step: Step, y: State) -> State:
        """The scheme: the state after one step from `y`."""

    def step(self, t0: Any, t1: Any, y0: Tensor, extra0: Sequence[Tensor]) -> tuple[Any, tuple[()]]:
        """One step from `t0` to `t1`, as torchsde's solvers offer it."""
        request = self._request(None, False)
        whole = request._replace(dt=abs(float(t1) - float(t0)), control=None, logqp=False)
        return solve(whole, y0, [t0, t1], None)[-1], ()

    def integrate(self, y0: Any, ts: Any, extra0: Sequence[Tensor]) -> tuple[Any, tuple[()]]:
        """The states at `ts`, as torchsde asks for them. No scheme has state besides `y`."""
        return self._solve(y0, ts, extra0), ()

    def _solve(
        self,
        y0: Any,
        ts: Any,
        extra0: Sequence[Tensor] | None,
        *,
        adjoint_params: Sequence[Tensor] | None = None,
        seed: int | None = None,
        progress: bool = False,
    ) -> Any:
        """Backs every entry point. With `adjoint_params`, gradients are found by the adjoint."""
        if extra0 is not None and len(extra0):
            raise ValueError(
                "`extra_solver_state` must be what `extra=True` returned for this method, which "
                f"is (), but it has {len(extra0)} entries."
            )
        request = self._request(seed, progress)
        if self.adaptive and self.is_euler:
            warn(
                f"With adaptive steps, {type(self).__name__} is not guaranteed to converge to the "
                "correct solution, like any Euler-Maruyama method. Use method='lie_heun'."
            )
        return uncompiled(solve)(request, y0, ts, adjoint_params)

    def _request(self, seed: int | None, progress: bool) -> Request:
        check_seed(seed)
        dt, control = positive("dt", self.dt), None
        options = Options.read(self.options, type(self).__name__, self.retractions)
        if self.adaptive:
            rtol, atol = positive("rtol", self.rtol, True), positive("atol", self.atol, True)
            positive("rtol + atol", rtol + atol)
            if options.retraction == "tasp" and options.large_step == "resample":
                raise ValueError(
                    "large_step='resample' leaves the Brownian path that `adaptive=True` must "
                    "keep. Use 'split'."
                )
            dt_min = positive("dt_min", self.dt_min, True)
            control = Control(dt, rtol, atol, dt_min, options.max_steps)
        return Request(
            sde=self.sde,
            names=self._names,
            logqp=self._logqp,
            advance=self.advance,
            extra_noise=self.extra_noise,
            is_euler=self.is_euler,
            bm=self.bm,
            seed=seed,
            dt=dt,
            dt_dtype=float_dtype(self.dt),
            control=control,
            options=options,
            progress=progress,
        )

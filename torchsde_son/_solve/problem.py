"""One call of `sdeint`, with every argument checked."""

import contextlib
import functools
import math
import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
import torchsde

from .._common.messages import check_choice, warn
from .._compat.torch_private import uncompiled_module
from .._equation.base import SOnSDE
from .._equation.coordinate import CoordinateEquation
from .._equation.equation import Equation
from .._equation.flat import NAMES, FlatEquation, check_attributes
from .._equation.retraction import Retraction
from .._noise.sources import GivenNoise, Noise, SeededNoise
from .._schemes.scheme import Scheme
from .._time.grid import Grid, Knots
from .._time.planner import Planner
from .._time.signal import signals_of
from .._time.times import Times, float_dtype, positive
from .initial import Initial
from .options import Options


class Tolerance(NamedTuple):
    """For adaptive steps."""

    rtol: float
    atol: float
    dt_min: float
    dt_max: float


class Problem:
    """The arguments are those of `sdeint`."""

    def __init__(
        self,
        scheme: type[Scheme],
        sde: Any,
        y0: Any,
        ts: Any,
        *,
        bm: Any = None,
        dt: Any = 1e-3,
        adaptive: bool = False,
        rtol: Any = 1e-5,
        atol: Any = 1e-4,
        dt_min: Any = 1e-5,
        options: Mapping[str, Any] | None = None,
        names: Mapping[str, str] | None = None,
        logqp: bool = False,
        seed: Any = None,
        progress: bool = False,
    ) -> None:
        if not isinstance(seed, numbers.Integral | torch.Generator | None) or isinstance(
            seed, bool
        ):
            raise TypeError(
                f"`seed` must be an integer, a `torch.Generator` or None, but is {seed!r}."
            )
        self.scheme, self.sde, self.bm = scheme, uncompiled_module(sde), bm
        self.logqp, self.progress, self._names, self.given_seed = logqp, progress, names or {}, seed
        self.options = Options.read(options, scheme.__name__, scheme.retractions)
        self.dt = min(positive("dt", dt), self.options.dt_max or math.inf)
        check_attributes(self.sde)
        self.form = Initial.read(y0, self.sde, bm)
        dt_eps = torch.finfo(float_dtype(dt) or torch.float64).eps
        self.planner = Planner(
            self.form.batch_shape, self.dt, dt_eps, self.options.jump_ts, self.options.max_steps
        )
        self.times = Times(ts, self.form.batch_shape, self.dt)
        self.tolerance = self._tolerance(rtol, atol, dt_min) if adaptive else None
        self._check_size()
        self.y0 = self.form.state(logqp)
        self.clock = self.times.clock(self.y0.R, self.dt)
        self.retraction = Retraction(self.form.space, self.options.kind(), follow=not adaptive)

    @functools.cached_property
    def seed(self) -> int:
        """Only a solve that needs one draws from torch's generator."""
        seed: Any = self.given_seed
        if seed is None or isinstance(seed, torch.Generator):
            seed = torch.randint(2**62, (), generator=seed, device=seed.device if seed else "cpu")
        return int(seed) % 2**64

    @functools.cached_property
    def equation(self) -> Equation:
        """Only a solve that takes a step looks at the equation's methods."""
        sde, y, names, direction = self.sde, self.y0, self._names, self.times.direction
        native = isinstance(sde, SOnSDE)
        for key in names:
            check_choice(
                "key of `names`", key, ("drift", "diffusion", "prior_drift") if native else NAMES
            )
        shape, logqp = self.form.batch_shape, self.logqp
        if not native:
            return FlatEquation(sde, self.start_time(), y, names, logqp, direction, shape, self.bm)
        holds = not (self.scheme.is_euler and sde.state_dependent)
        return CoordinateEquation(sde, self.form.space, y, shape, names, logqp, direction, holds)

    def start_time(self) -> torch.Tensor:
        ts = self.times.followed
        return self.clock.tensor(
            self.times.values[0], None if ts is None else ts[0] - ts[0].detach()
        )

    def knots(self, times: Times) -> Knots:
        return self.planner.knots(times, self.clock, signals_of(self.sde))

    def grid(self, times: Times) -> Grid:
        return self.planner.grid(times, self.clock, signals_of(self.sde))

    def _tolerance(self, rtol: Any, atol: Any, dt_min: Any) -> Tolerance:
        rtol, atol = positive("rtol", rtol, True), positive("atol", atol, True)
        positive("rtol + atol", rtol + atol)
        if self.options.redraws():
            raise ValueError(
                "large_step='resample' leaves the Brownian path that `adaptive=True` must keep. "
                "Use 'split'."
            )
        if self.times.values.ndim > 1:
            raise ValueError(
                "Adaptive steps are shared by the batch, so they cannot go with times for each "
                "sample. Use a fixed `dt`, or solve the samples one by one."
            )
        # With no bound, steps grow while nothing happens, and then pass over what does.
        dt_max = self.options.dt_max or float(np.ptp(self.times.values)) / 100
        tolerance = Tolerance(rtol, atol, positive("dt_min", dt_min, True), dt_max)
        if self.scheme.is_euler:
            warn(
                f"With adaptive steps, {self.scheme.__name__} is not guaranteed to converge to the "
                "correct solution, like any Euler-Maruyama method. Use method='lie_heun'."
            )
        return tolerance

    def _check_size(self) -> None:
        options, times = self.options, len(self.times.values)
        if (size := times * self.form.nbytes()) > options.max_output_bytes:
            raise ValueError(
                f"The output for {times} times in `ts` would take {size / 2**30:.3g} GiB, past the "
                f"limit of {options.max_output_bytes / 2**30:.3g} GiB. Ask for fewer times or "
                "samples, or raise the limit with options={'max_output_bytes': ...}."
            )

    @contextlib.contextmanager
    def explaining_dtypes(self) -> Iterator[None]:
        """Name the argument behind torch's refusal to mix dtypes, or to use float64 on a device."""
        try:
            yield
        except (RuntimeError, TypeError) as error:
            dtype, text = self.y0.R.dtype, str(error)
            parameters = self.sde.parameters() if isinstance(self.sde, torch.nn.Module) else ()
            other = next((x.dtype for x in parameters if x.dtype != dtype), None)
            if other and re.search("same dtype|scalar type", text):
                raise ValueError(
                    f"`y0` is {dtype}, but `sde` has parameters in {other}. Use `sde.to({dtype})`, "
                    "or cast `y0`. For half precision, use `torch.autocast`."
                ) from error
            wide = self.clock.dtype != dtype or self.clock.asked
            if wide and re.search("support.*float64|float64.*support", text):
                raise TypeError(
                    f"`ts` asks for a float64 clock, which {self.y0.R.device} lacks. Count the "
                    "times from the first, and pass them as a float32 tensor."
                ) from error
            raise


def noise_of(problem: Problem) -> Noise:
    equation, extra, bm, times = (
        problem.equation,
        problem.scheme.extra_noise,
        problem.bm,
        problem.times,
    )
    if bm is None:
        if problem.tolerance is None:
            return SeededNoise(equation, extra, problem.seed)
        # A rejected step must see the same path again, at times that are not known beforehand.
        bm = torchsde.BrownianInterval(
            times.values.min(),
            times.values.max(),
            size=(equation.batch, equation.channels),
            dtype=equation.dtype,
            device=equation.device,
            entropy=problem.seed,
            levy_area_approximation="foster" if extra == "area" else "none",
        )
    return GivenNoise(equation, extra, bm, times, is_ours=problem.bm is None)

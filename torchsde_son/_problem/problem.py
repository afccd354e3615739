"""One call of `sdeint`, with every argument checked."""

import contextlib
import functools
import numbers
import re
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import torch

from .._common.messages import check_choice, warn
from .._common.torch_private import uncompiled_module
from .._schemes.scheme import Scheme
from .._sde.base import SOnSDE
from .._sde.coordinate import CoordinateEquation
from .._sde.equation import Equation
from .._sde.flat import NAMES, FlatEquation, check_attributes
from .._sde.retraction import Retraction
from .initial import Initial
from .options import Options
from .times import Times, float_dtype, positive


class Tolerance(NamedTuple):
    """For adaptive steps."""

    rtol: float
    atol: float
    dt_min: float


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
        if seed is not None and (isinstance(seed, bool) or not isinstance(seed, numbers.Integral)):
            raise TypeError(f"`seed` must be an integer or None, but is {seed!r}.")
        self.scheme, self.sde, self.bm = scheme, uncompiled_module(sde), bm
        self.logqp, self.progress, self._names, self._seed = logqp, progress, names or {}, seed
        self.dt = positive("dt", dt)
        self.options = Options.read(options, scheme.__name__, scheme.retractions)
        self.tolerance = self._tolerance(rtol, atol, dt_min) if adaptive else None
        check_attributes(self.sde)
        self.times, self.form = Times(ts), Initial.read(y0, self.sde, bm)
        self.counts = self.times.step_counts(self.dt, float_dtype(dt))
        self._check_size()
        self.y0 = self.form.state(logqp)
        self.clock = self.times.clock(self.y0.R, self.dt)
        self.retraction = Retraction(self.form.space, self.options.kind(), follow=not adaptive)

    @functools.cached_property
    def seed(self) -> int:
        """Only a solve that needs one draws from torch's generator."""
        return (
            int(torch.randint(2**62, (), device="cpu") if self._seed is None else self._seed)
            % 2**64
        )

    @functools.cached_property
    def equation(self) -> Equation:
        """Only a solve that takes a step looks at the equation's methods."""
        sde, y, names, direction = self.sde, self.y0, self._names, self.times.direction
        native = isinstance(sde, SOnSDE)
        for key in names:
            check_choice(
                "key of `names`", key, ("drift", "diffusion", "prior_drift") if native else NAMES
            )
        if not native:
            t0 = self.clock.each(self.times.values[:1])[0]
            return FlatEquation(sde, t0, y, names, self.logqp, direction, self.bm)
        holds = not (self.scheme.is_euler and sde.state_dependent)
        return CoordinateEquation(
            sde, y, names, self.logqp, direction, self.form.batch_shape, holds
        )

    def _tolerance(self, rtol: Any, atol: Any, dt_min: Any) -> Tolerance:
        rtol, atol = positive("rtol", rtol, True), positive("atol", atol, True)
        positive("rtol + atol", rtol + atol)
        if self.options.redraws():
            raise ValueError(
                "large_step='resample' leaves the Brownian path that `adaptive=True` must keep. "
                "Use 'split'."
            )
        tolerance = Tolerance(rtol, atol, positive("dt_min", dt_min, True))
        if self.scheme.is_euler:
            warn(
                f"With adaptive steps, {self.scheme.__name__} is not guaranteed to converge to the "
                "correct solution, like any Euler-Maruyama method. Use method='lie_heun'."
            )
        return tolerance

    def _check_size(self) -> None:
        options, times = self.options, len(self.times.values)
        steps = len(self.counts) if self.tolerance else self.counts.sum()
        if steps > min(options.max_steps, 2**62):
            raise ValueError(
                f"`ts` and dt = {self.dt:g} ask for {steps:.3g} steps, past the limit of "
                f"{options.max_steps:.3g}. Use a larger `dt`, check the unit of `ts`, or raise the "
                "limit with options={'max_steps': ...}."
            )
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

"""One call of `sdeint`, with every argument checked."""

import functools
import math
import numbers
import re
import types
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from .._common.messages import warn
from .._common.modes import is_followed
from .._common.stage import Stage
from .._compat.torch_private import uncompiled_module
from .._equation.base import SOnSDE
from .._equation.coordinate import CoordinateEquation
from .._equation.equation import Equation
from .._equation.flat import FlatEquation, check_attributes
from .._equation.inventory import Inventory
from .._equation.report import Moment
from .._equation.retraction import Retraction
from .._equation.space import State
from .._noise.bridges import BridgedNoise
from .._noise.sources import Brownian, Draw, GivenNoise, Noise, NoNoise, SeededNoise
from .._schemes.scheme import Scheme
from .._time.grid import Block, Grid
from .._time.knots import Knots
from .._time.planner import Planner
from .._time.signal import Signal
from .._time.times import Times, float_dtype, positive
from .initial import Initial
from .options import Options

Result = TypeVar("Result")

_MOST_RESTARTS = 16


class Tolerance(NamedTuple):
    """For adaptive steps. `dt_min` is no shorter than the times can resolve."""

    rtol: float
    atol: float
    dt_min: float
    dt_max: float


class _UnplannedStamps(Exception):
    """The equation has called a signal on whose stamps the steps do not land."""


class Problem:
    """The arguments are those of `sdeint`."""

    def __init__(
        self,
        scheme: type[Scheme],
        sde: Any,
        y0: object,
        ts: object,
        *,
        bm: Brownian | None = None,
        dt: float | Tensor = 1e-3,
        adaptive: bool = False,
        rtol: float | Tensor = 1e-5,
        atol: float | Tensor = 1e-4,
        dt_min: float | Tensor = 1e-5,
        options: Mapping[str, object] | None = None,
        names: Mapping[str, str] | None = None,
        logqp: bool = False,
        seed: int | torch.Generator | None = None,
        progress: bool = False,
    ) -> None:
        is_seed = isinstance(seed, numbers.Integral | torch.Generator | None)
        if not is_seed or isinstance(seed, bool):
            raise TypeError(
                f"`seed` must be an integer, a `torch.Generator` or None, but is {seed!r}."
            )
        self.scheme = scheme
        self.sde = uncompiled_module(sde)
        self.bm = bm
        self.names = names or {}
        self.logqp = logqp
        self.given_seed = seed
        self.progress = progress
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
        self.retraction = Retraction(self.options.kind(), self.form.space.world)
        # Adaptive steps hold the excess of `tasp` within their tolerance.
        self.follows_excess = self.retraction.kind == "split" and not adaptive
        self._called: list[Signal] = []
        self.take_inventory()
        self.clock = self.planner.clock(self.times, self.y0.R, self.signals)
        self._stage = Stage(self.form.batch_shape, self.form.space.shape, False, {}, set())

    def take_inventory(self) -> None:
        """Look at what the equation holds now. The signals that it last called count too."""
        self.inventory = Inventory(self.sde)
        self.signals = list(dict.fromkeys([*self.inventory.signals(), *self._called]))

    def add_to_inventory(self, **held: object) -> None:
        """Count what else a step calls or reads as part of the equation."""
        self.inventory = Inventory(types.SimpleNamespace(sde=self.sde, **held))

    def has_signals(self) -> bool:
        return bool(self.signals or self._called)

    def go_on(self, y: State, times: Times) -> None:
        """Become the problem of the same equation from another state, over other times."""
        self.y0 = y
        self.times = times
        self.clock = self.planner.clock(times, y.R, self.signals)
        if not self._stage.continues:
            self._stage = self._stage._replace(continues=True)

    def drop_stale_tables(self) -> bool:
        """Have signals make their tables again where needed, and say whether any must."""
        kept = self._stage.kept
        stale = [signal for signal, lookup in kept.items() if lookup.is_stale(signal)]
        for signal in stale:
            del kept[signal]
        return bool(stale)

    @functools.cached_property
    def seed(self) -> int:
        """Only a solve that needs one draws from torch's generator."""
        seed = self.given_seed
        if seed is None:
            return int(torch.randint(2**62, (), device="cpu"))
        if isinstance(seed, torch.Generator):
            return int(torch.randint(2**62, (), generator=seed, device=seed.device))
        return int(seed) % 2**64

    @functools.cached_property
    def equation(self) -> Equation:
        """Only a solve that takes a step looks at the equation's methods."""
        sde = self.sde
        y = self.y0
        shape = self.form.batch_shape
        direction = self.times.direction
        if not isinstance(sde, SOnSDE):
            start = Moment.apart(self.start_time(), self.stage())
            return FlatEquation(sde, start, y, self.names, self.logqp, direction, shape, self.bm)
        holds = not (self.scheme.is_euler and sde.state_dependent)
        space = self.form.space
        return CoordinateEquation(sde, space, y, shape, self.names, self.logqp, direction, holds)

    def start_time(self) -> Tensor:
        """The first time as the equation sees it, with its gradient."""
        ts = self.times.followed
        shift = None if ts is None else ts[0] - ts[0].detach()
        return self.clock.tensor(self.times.values[0], shift)

    def stage(self, longest_step: float = 0.0) -> Stage:
        """That at the start of any step."""
        return self._stage._replace(
            is_coarse=self.clock.is_coarse,
            side=self.times.direction,
            times=self.times,
            t_eps=self.clock.eps,
            longest_step=longest_step,
        )

    def knots(self) -> Knots:
        return self.planner.knots(self.times, self.clock, self.signals)

    def grid(self) -> Grid:
        return self.planner.grid(self.times, self.clock, self.signals)

    def noise(self) -> Noise:
        equation = self.equation
        extra = self.scheme.extra_noise
        if self.bm is not None:
            return GivenNoise(equation, extra, self.bm, self.times)
        seed = self.seed  # drawn with or without noise, so that torch's generator moves alike
        if not (self.scheme.takes_noise and equation.is_noisy()):
            return NoNoise(equation, extra)
        if self.tolerance is None:
            return SeededNoise(equation, extra, seed)
        return BridgedNoise(equation, extra, seed, self.knots().values)

    def redraw(self) -> Callable[[Block, int], Draw] | None:
        """The source of new noise for a step that is too large, if the options allow one."""
        if not self.options.redraws():
            return None
        return SeededNoise(self.equation, self.scheme.extra_noise, self.seed).draw

    def run(self, work: Callable[[], Result]) -> Result:
        """Do the `work` of a solve, from its start again whenever it meets new stamps."""
        for _ in range(_MOST_RESTARTS):
            try:
                return work()
            except _UnplannedStamps:
                continue
            except (RuntimeError, TypeError) as error:
                self._explain_dtypes(error)
                raise
        raise ValueError(
            "The equation keeps calling a `Signal` with new stamps, so no steps can land on them "
            "all. Build its signals before the solve, and not within a call."
        )

    def check_signals(self, called: Sequence[Module]) -> None:
        """Have `run` start again if the steps should have landed on these signals' stamps."""
        if not called:
            return
        self._called = [x for x in dict.fromkeys(called) if isinstance(x, Signal)]
        planned = set(self.signals)
        new = [x for x in self._called if x not in planned]
        if not new:
            return
        before = self.knots().values
        signals = [*self.signals, *new]
        clock = self.planner.clock(self.times, self.y0.R, signals)
        after = self.planner.knots(self.times, clock, signals).values
        needs_gradient = any(is_followed(x.stamps) for x in new)
        if needs_gradient or clock.eps != self.clock.eps or not np.array_equal(before, after):
            self.signals = signals
            self.clock = clock
            raise _UnplannedStamps

    def _tolerance(
        self, rtol: float | Tensor, atol: float | Tensor, dt_min: float | Tensor
    ) -> Tolerance:
        rtol = positive("rtol", rtol, or_zero=True)
        atol = positive("atol", atol, or_zero=True)
        dt_min = positive("dt_min", dt_min, or_zero=True)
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
        if self.scheme.is_euler:
            warn(
                f"With adaptive steps, {self.scheme.__name__} is not guaranteed to converge to the "
                "correct solution, like any Euler-Maruyama method. Use method='lie_heun'."
            )
        dt_max = self.options.dt_max
        if dt_max is None:  # with no bound, steps grow while nothing happens, and pass what does
            fewest_steps = 10 if self.scheme.error_order else 100
            dt_max = float(np.ptp(self.times.values)) / fewest_steps
        elif dt_min > dt_max:  # as the default is on a scale of microseconds
            dt_min = dt_max / 100
        resolution = float(np.spacing(self.times.magnitude))
        return Tolerance(rtol, atol, max(dt_min, 16 * resolution), dt_max)

    def _check_size(self) -> None:
        count = len(self.times.values)
        size = count * self.form.nbytes()
        limit = self.options.max_output_bytes
        if size > limit:
            raise ValueError(
                f"The output for {count} times in `ts` would take {size / 2**30:.3g} GiB, past the "
                f"limit of {limit / 2**30:.3g} GiB. Ask for fewer times or samples, or raise the "
                "limit with options={'max_output_bytes': ...}."
            )

    def _explain_dtypes(self, error: Exception) -> None:
        """Name the argument behind torch's refusal to mix dtypes, or to use float64 on a device."""
        dtype = self.y0.R.dtype
        parameters = self.sde.parameters() if isinstance(self.sde, Module) else ()
        other = next((x.dtype for x in parameters if x.dtype != dtype), None)
        if other and re.search("same dtype|scalar type", str(error)):
            raise ValueError(
                f"`y0` is {dtype}, but `sde` has parameters in {other}. Use `sde.to({dtype})`, "
                "or cast `y0`. For half precision, use `torch.autocast`."
            ) from error
        needs_float64 = self.clock.dtype != dtype or self.clock.asked
        if needs_float64 and re.search("support.*float64|float64.*support", str(error)):
            raise TypeError(
                f"`ts` asks for a float64 clock, which {self.y0.R.device} lacks. Count the "
                "times from the first, and pass them as a float32 tensor."
            ) from error

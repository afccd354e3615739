"""Lays out the grid: which times the steps land on, and how many steps lie between them."""

import bisect
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import as_array
from .._common.modes import largest
from .._common.stage import broadcasts
from .clock_format import ClockFormat
from .grid import Grid, SampleGrid
from .knots import Knots, Landmarks, margins_at, place_knots
from .rounding import EPS32, EPS64, SHARE_OF_A_STEP, tolerance
from .signal import Signal
from .signal_checks import usual_gap
from .times import Times, extremes, float_dtype, if_followed, on_host, stacked

_MOST_STEPS = 2**62  # that an int64 can safely count


class Planner:
    """What decides the grid of a solve, besides its times and its signals.

    Args:
        batch_shape: The batch axes of `y0`.
        dt: The longest step.
        dt_eps: The machine epsilon of the dtype that `dt` was given in.
        jump_ts: The option of that name.
        max_steps: The option of that name.
    """

    def __init__(
        self,
        batch_shape: tuple[int, ...],
        dt: float,
        dt_eps: float,
        jump_ts: object,
        max_steps: float,
    ) -> None:
        self.batch_shape = batch_shape
        self.dt = dt
        self.dt_eps = dt_eps
        self.max_steps = max_steps
        self._jump_ts = jump_ts
        self._has_jumps = self._jumps(EPS64).values.size > 0

    def clock(self, times: Times, state: Tensor, signals: Sequence[Signal]) -> ClockFormat:
        """How an equation with such a state and such signals sees the times."""
        step = min(times.shortest, self.dt)
        clock = ClockFormat.choose(times.dtype, times.magnitude, step, state)
        if clock.eps == EPS32 and any(_is_too_fine_for_float32(x.stamps) for x in signals):
            clock.keeps_exact = True
        return clock

    def knots(self, times: Times, clock: ClockFormat, signals: Sequence[Signal]) -> Knots:
        """The output times, the jumps that the user has named, and the stamps of the signals."""
        landmarks = []
        for signal in signals:
            stamps = self._stamps(signal, times, clock)
            if stamps is not None:
                landmarks.append(stamps)
        if not self._has_jumps:
            return place_knots(times, _jumps_first(landmarks))
        jumps = self._jumps(times.eps)
        knots = place_knots(times, _jumps_first([*landmarks, jumps]))
        margins = margins_at(jumps, knots.values, times, torch.finfo(clock.dtype).eps)
        return knots._replace(margins=margins)

    def grid(self, times: Times, clock: ClockFormat, signals: Sequence[Signal]) -> Grid:
        """The fewest equal steps, no longer than `dt`, from each knot to the next."""
        knots = self.knots(times, clock, signals)
        if self._is_one_step_for_each_output(knots, times):
            self.check_steps(len(knots.values) - 1)
            return Grid(knots, None)
        counts = self._counts(knots.values, times.eps)
        self.check_steps(counts.sum(axis=0).max())
        if counts.ndim == 1:
            return Grid(knots, counts)
        return SampleGrid(knots, counts)

    def check_steps(self, steps: float) -> None:
        if steps > min(self.max_steps, _MOST_STEPS):
            raise ValueError(
                f"`ts` and dt = {self.dt:g} ask for {steps:.3g} steps, past the limit of "
                f"{self.max_steps:.3g}. Use a larger `dt`, check the unit of `ts`, or "
                "raise the limit with options={'max_steps': ...}."
            )

    def _counts(self, knots: np.ndarray, eps: float) -> np.ndarray:
        """The steps in each gap. They are floats, since a request can overflow any integer."""
        gaps = np.abs(knots[1:] - knots[:-1])
        sizes = np.abs(knots)
        # A range that crosses zero carries the rounding of its ends into the middle.
        magnitudes = np.maximum(np.maximum(sizes[:-1], sizes[1:]), np.minimum(sizes[0], sizes[-1]))
        slack = tolerance(magnitudes, eps, computed=False) + self.dt_eps * gaps
        with np.errstate(over="ignore"):
            counts = np.ceil((gaps - np.minimum(slack, self.dt / 2)) / self.dt)
        return np.where(gaps > 0, np.maximum(counts, 1), 0)

    def _is_one_step_for_each_output(self, knots: Knots, times: Times) -> bool:
        """Whether `_counts` is sure to give only ones. A filter asks for that at every step."""
        ts = times.values
        if ts.ndim > 1 or times.repeats or self._has_jumps or len(knots.values) != len(ts):
            return False
        least_magnitude = min(abs(ts.item(0)), abs(ts.item(-1)))
        slack = tolerance(least_magnitude, times.eps, computed=False)
        return times.longest - min(slack, self.dt / 2) <= self.dt

    def _jumps(self, ts_eps: float) -> Landmarks:
        """The option "jump_ts" as it is now, since an optimiser may change it between two plans."""
        given = self._jump_ts
        try:
            given = stacked(given)
            values = on_host(given if isinstance(given, Tensor) else as_array(given))
            is_valid = np.isfinite(values).all()
        except (TypeError, ValueError):
            is_valid = False
        if not is_valid:
            raise ValueError(f"The option 'jump_ts' must hold finite times, not {given!r:.80}.")
        eps = EPS32 if float_dtype(given) == torch.float32 else ts_eps
        name = "the times in 'jump_ts'"
        return Landmarks(name, values.reshape(-1, 1), None, eps, if_followed(given), True)

    def _stamps(self, signal: Signal, times: Times, clock: ClockFormat) -> Landmarks | None:
        """A signal's stamps, or None if they are another batch's, which a call of it refuses."""
        stamps = signal.stamps
        axes = stamps.shape[1:]
        columns = None
        if times.values.ndim > 1 and axes.numel() > 1:
            columns = np.arange(axes.numel())
            if broadcasts(axes, self.batch_shape):
                columns = np.broadcast_to(columns.reshape(axes), self.batch_shape).ravel()
            if len(columns) != math.prod(self.batch_shape):
                return None
        values = on_host(stamps).reshape(len(stamps), -1)
        rows = _rows_around(values, times)
        followed = if_followed(stamps)
        return Landmarks(
            name="the stamps of a held `Signal`",
            values=values[rows],
            columns=columns,
            eps=max(torch.finfo(stamps.dtype).eps, clock.eps),
            followed=None if followed is None else followed[rows],
            are_jumps=signal.interpolation == "hold",
        )


def _rows_around(stamps: np.ndarray, times: Times) -> slice:
    """The rows of `(T, columns)` stamps that reach into the solve, and one more at each end.

    An `Integrator` plans again for each call, which should not take longer for a longer recording.
    """
    earliest, latest = extremes(times.values[[0, -1]], 0.0)
    start = bisect.bisect_left(stamps, earliest, key=np.ndarray.max)
    stop = bisect.bisect_right(stamps, latest, key=np.ndarray.min)
    return slice(max(start - 1, 0), stop + 1)


def _is_too_fine_for_float32(stamps: Tensor) -> bool:
    if stamps.dtype == torch.float32:
        return False
    return EPS32 * largest(stamps.abs()) > SHARE_OF_A_STEP * usual_gap(stamps)


def _jumps_first(landmarks: list[Landmarks]) -> list[Landmarks]:
    """So that a knot moves with the jump on it, and not with a mere bend of another signal."""
    return sorted(landmarks, key=lambda x: not x.are_jumps)

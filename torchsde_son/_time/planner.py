"""Lays out the grid: which times the steps land on, and how many steps lie between them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import as_array
from .._common.stage import broadcasts
from .grid import Grid, Knots, SampleGrid, step_counts
from .signal import Signal
from .times import ClockFormat, Times, float_dtype, on_host


class Planner:
    """What decides the grid of a solve, besides its times and its signals."""

    def __init__(
        self, batch_shape: tuple[int, ...], dt: float, dt_eps: float, jump_ts: Any, max_steps: float
    ) -> None:
        self.batch_shape = batch_shape
        self.dt = dt
        self.dt_eps = dt_eps
        self.max_steps = max_steps
        try:
            jumps = (
                on_host(jump_ts if isinstance(jump_ts, Tensor) else as_array(jump_ts))
                .astype(np.float64)
                .ravel()
            )
        except (TypeError, ValueError):
            jumps = np.array([np.nan])
        if not np.isfinite(jumps).all():
            raise ValueError(f"The option 'jump_ts' must hold finite times, not {jump_ts!r:.80}.")
        rough = float_dtype(jump_ts) == torch.float32
        self.jumps = jumps.astype(np.float32) if rough else jumps

    def knots(self, times: Times, clock: ClockFormat, signals: Sequence[Signal]) -> Knots:
        """With the stamps of the equation's signals, and the jumps that the user has named."""
        stamps = []
        for signal in signals:
            own = on_host(signal.stamps).astype(np.float64)
            if (
                own.ndim > 1
                and times.values.ndim > 1
                and broadcasts(own.shape[1:], shape := self.batch_shape)
            ):
                own = (
                    np.broadcast_to(np.moveaxis(own, 0, -1), (*shape, len(own)))
                    .reshape(-1, len(own))
                    .T
                )
            stamps.append(
                (
                    own.reshape(len(own), -1) if own.ndim > 1 else own,
                    torch.finfo(signal.stamps.dtype).eps,
                )
            )
        return Knots.of(times, stamps, self.jumps, torch.finfo(clock.dtype).eps)

    def grid(self, times: Times, clock: ClockFormat, signals: Sequence[Signal]) -> Grid:
        knots = self.knots(times, clock, signals)
        sizes = np.abs(knots.values)
        # A range that crosses zero carries the rounding of its ends into the middle.
        magnitudes = np.maximum(np.maximum(sizes[:-1], sizes[1:]), np.minimum(sizes[0], sizes[-1]))
        counts = step_counts(
            np.abs(knots.values[1:] - knots.values[:-1]),
            magnitudes,
            times.eps,
            self.dt,
            self.dt_eps,
        )
        self.check_steps(counts.sum(0).max())
        return (Grid if counts.ndim == 1 else SampleGrid)(knots, counts, times.followed)

    def check_steps(self, steps: float) -> None:
        if steps > min(self.max_steps, 2**62):
            raise ValueError(
                f"`ts` and dt = {self.dt:g} ask for {steps:.3g} steps, past the limit of "
                f"{self.max_steps:.3g}. Use a larger `dt`, check the unit of `ts`, or "
                "raise the limit with options={'max_steps': ...}."
            )

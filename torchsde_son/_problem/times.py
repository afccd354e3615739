"""The output times, and the grid of steps between them. The clock is float64 throughout."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import as_array, to_device
from .._jit.signature import Slots
from .._sde.clock import backed


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"`{name}` must not require a gradient. Pass `{name}.detach()`.")
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be one number, but is {value!r}.")
    number = float(value)
    if not (0 < number < math.inf or (or_zero and number == 0)):
        advice = " To go back in time, pass decreasing `ts`." if name == "dt" and number < 0 else ""
        raise ValueError(f"`{name}` must be positive and finite, but is {number}.{advice}")
    return number


def float_dtype(x: Any) -> torch.dtype | None:
    """The floating-point dtype of a tensor or an array, if it has one."""
    if isinstance(x, Tensor):
        return x.dtype if x.is_floating_point() else None
    if isinstance(x, list | tuple) and x:
        return float_dtype(x[0]) if isinstance(x[0], Tensor | np.float32) else None
    kinds = {"f2": torch.float16, "f4": torch.float32, "f8": torch.float64}
    return kinds.get(getattr(getattr(x, "dtype", None), "str", "")[1:])


class Times:
    """The user's `ts`, checked."""

    def __init__(self, ts: Any) -> None:
        self.check_shape(ts)
        if isinstance(ts, Tensor) and ts.requires_grad:
            raise ValueError("`ts` must not require a gradient. Pass `ts.detach()`.")
        self.dtype = float_dtype(ts)
        if self.dtype in (torch.float16, torch.bfloat16):
            raise ValueError(
                f"`ts` is {self.dtype}, too coarse for a clock. Use float32 or float64."
            )
        # `tolist`, because a tensor within a `torch.func` transform has no memory to share.
        self.values = np.array(
            ts.tolist() if isinstance(ts, Tensor) else as_array(ts), dtype=np.float64
        )
        self.eps = torch.finfo(self.dtype or torch.float64).eps
        self._check_order()

    @staticmethod
    def check_shape(ts: Any) -> None:
        try:
            array = ts if isinstance(ts, Tensor) else as_array(ts)
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"`ts` must be a sequence of numbers: {error}") from None
        if isinstance(array, np.ndarray) and array.dtype.kind not in "fiu":
            raise TypeError(f"`ts` must hold numbers, such as seconds, but holds {array.dtype}.")
        if array.ndim != 1 or len(array) == 0:
            raise ValueError(
                f"`ts` must be one or more times along one axis, such as [0.0, 1.0], but has shape "
                f"{tuple(array.shape)}."
            )

    def _check_order(self) -> None:
        ts = self.values
        if not np.isfinite(ts).all():
            i = int(np.argmin(np.isfinite(ts)))
            raise ValueError(f"`ts` must be finite, but ts[{i}] is {ts[i]}.")
        gaps = np.diff(ts)
        self.direction = -1 if len(gaps) and gaps[0] < 0 else 1
        if (gaps == 0).any():
            i = int(np.argmax(gaps == 0))
            advice = "Remove the repeat."
            if self.dtype == torch.float32 and ts[i]:
                advice = (
                    f"Times closer than {np.spacing(np.float32(abs(ts[i]))):.2g} are made equal "
                    "here by float32 rounding: if that is the cause, build `ts` in float64."
                )
            raise ValueError(
                f"`ts` must be strictly increasing or decreasing, but the time {ts[i]} is repeated "
                f"at ts[{i}] and ts[{i + 1}]. {advice}"
            )
        if (gaps * self.direction < 0).any():
            i = int(np.argmax(gaps * self.direction < 0))
            raise ValueError(
                f"`ts` must be strictly increasing or decreasing, but turns round at ts[{i}] = "
                f"{ts[i]}, ts[{i + 1}] = {ts[i + 1]}. Sort it."
            )

    def step_counts(self, dt: float, dt_dtype: torch.dtype | None) -> np.ndarray:
        """For each gap, the fewest equal steps no longer than `dt`, allowing for rounding.

        They are floats, since a request can overflow any integer.
        """
        ts = np.abs(self.values)
        # A range that crosses zero carries the rounding of its ends into the middle.
        magnitude = np.maximum(np.maximum(ts[:-1], ts[1:]), min(ts[0], ts[-1]))
        gaps = np.abs(np.diff(self.values))
        slack = 2 * self.eps * magnitude + torch.finfo(dt_dtype or torch.float64).eps * gaps
        with np.errstate(over="ignore"):
            return np.maximum(1, np.ceil((gaps - np.minimum(slack, dt / 2)) / dt))

    def clock(self, state: Tensor, dt: float) -> "ClockFormat":
        """The dtype of `ts`. If it has none, the state's, unless that would freeze the clock."""
        step = np.abs(np.diff(self.values)).min(initial=dt)
        rounding = np.abs(self.values).max() * torch.finfo(self.dtype or state.dtype).eps
        dtype = self.dtype or (state.dtype if rounding < step else torch.float64)
        # Times in float32 are what the user's own stamps are, unless steps fall between them.
        listed = self.dtype is None and state.device.type != "mps"
        return ClockFormat(
            dtype, state.device, dtype == torch.float32 and (listed or rounding > step / 16)
        )


@dataclasses.dataclass
class ClockFormat:
    """How the equation sees the times."""

    dtype: torch.dtype
    device: torch.device
    backed: bool  # whether they are `Clock`s
    asked: bool = False  # whether the equation has needed an exact time

    def tensor(self, values: np.ndarray) -> Tensor:
        t = to_device(values, self.dtype, self.device)
        return backed(t, functools.partial(self.exact, values)) if self.backed else t

    def each(self, values: np.ndarray) -> Sequence[Tensor]:
        ts = to_device(values, self.dtype, self.device).unbind()
        if self.backed:
            for t, value in zip(ts, values.tolist(), strict=True):
                backed(t, functools.partial(self.exact, value))
        return ts

    def exact(self, values: Any) -> Tensor:
        self.asked = True
        return to_device(values, torch.float64, self.device)


class Block(NamedTuple):
    """Consecutive steps."""

    first: int  # the number of the first step
    times: np.ndarray  # (steps + 1,)
    h: np.ndarray  # (steps,), negative when time runs backwards
    outputs: np.ndarray  # the steps, counted within the block, that end on an output time
    shown: np.ndarray  # the times as the equation sees them

    def part(self, start: int, stop: int) -> "Block":
        ends, outputs = slice(start, stop + 1), self.outputs - start
        outputs = outputs[(outputs >= 0) & (outputs < stop - start)]
        return Block(
            self.first + start, self.times[ends], self.h[start:stop], outputs, self.shown[ends]
        )

    def slots(self, turns: int = 1) -> Slots:
        """Keeps the outputs and the last state, where each step is so many `turns`."""
        return Slots(
            (np.append(self.outputs, len(self.h) - 1) + 1) * turns - 1, len(self.h) * turns
        )


class Grid:
    """`counts[i]` equal steps from `knots[i]` to `knots[i + 1]`, laid out a block at a time.

    `is_output[i]` says whether `knots[i + 1]` is an output time.
    """

    def __init__(self, knots: np.ndarray, counts: np.ndarray, is_output: np.ndarray) -> None:
        self._knots, self._is_output = knots, is_output
        self._starts = np.concatenate([[0], np.cumsum(counts.astype(np.int64))])
        self._h = np.append(np.diff(knots) / counts, 0.0)
        self.steps = int(self._starts[-1])

    def block(self, start: int, stop: int) -> Block:
        points = np.arange(start, stop + 1)
        gap = self._starts.searchsorted(points, "right") - 1
        within, h = points - self._starts[gap], self._h[gap]
        outputs = np.flatnonzero((within[1:] == 0) & self._is_output[gap[:-1]])
        times = self._knots[gap] + within * h
        # A time between knots that fell a rounding short of a sample's stamp would read the sample
        # before. So it is moved up, unless it is a round number in binary.
        inexact = (within > 0) & (np.ldexp(times, 16) % 1 != 0)
        lift = 4 * np.spacing(np.maximum(np.abs(times), np.abs(self._knots[gap])))
        return Block(
            start, times, h[:-1], outputs, times + inexact * np.minimum(lift, np.abs(h) / 16)
        )

    def blocks(self, start: int, stop: int, length: int) -> Iterator[Block]:
        for first in range(start, stop, length):
            yield self.block(first, min(first + length, stop))

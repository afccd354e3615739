"""The steps between the knots, laid out a block at a time so that a long solve needs no memory.

A *point* is a boundary between two steps. Step `i` goes from point `i` to point `i + 1`.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compiler.native.signature import Slots
from .knots import Knots
from .rounding import EPS64, SHARE_OF_A_STEP, tolerance


class Block(NamedTuple):
    """Consecutive steps. Where each sample has its own times, the arrays end with the batch.

    Attributes:
        first: The number of the first step.
        times: `(steps + 1,)`.
        h: `(steps,)`: negative when time runs backwards, and zero for a sample that waits.
        outputs: The steps, counted within the block, that end on an output time.
        starts: `(steps,)`: the times at which the equation is evaluated for the starts of the
            steps. They differ from `times` only so that it sees the right side of a jump.
        ends: The same for the ends of the steps.
        shift: Zeros like `times`, which carry the gradient to the given times, if they have one.
    """

    first: int
    times: np.ndarray
    h: np.ndarray
    outputs: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    shift: Tensor | None = None

    def part(self, start: int, stop: int) -> "Block":
        """The steps `start:stop`, counted within the block."""
        steps = slice(start, stop)
        points = slice(start, stop + 1)
        outputs = self.outputs[(self.outputs >= start) & (self.outputs < stop)]
        return Block(
            first=self.first + start,
            times=self.times[points],
            h=self.h[steps],
            outputs=outputs - start,
            starts=self.starts[steps],
            ends=self.ends[steps],
            shift=None if self.shift is None else self.shift[points],
        )

    def shifts(self) -> tuple[Tensor | None, Tensor | None]:
        """Those of the starts and of the ends."""
        if self.shift is None:
            return None, None
        return self.shift[:-1], self.shift[1:]

    def slots(self, turns: int = 1) -> Slots:
        """Tells a kernel to keep the outputs and the last state. Each step is so many `turns`."""
        return _slots(tuple(self.outputs.tolist()), len(self.h), turns)

    def span(self, start: int, stop: int, sample: int = 0) -> str:
        """The times of a sample's steps `start:stop`, for a message."""
        times = self.times
        if times.ndim > 1:
            times = times[:, sample]
        return f"t = {times[start]:.12g} to {times[stop]:.12g}"


@functools.lru_cache(maxsize=32)
def _slots(outputs: tuple[int, ...], steps: int, turns: int) -> Slots:
    kept_steps = np.array([*outputs, steps - 1])
    return Slots((kept_steps + 1) * turns - 1, steps * turns)


class Grid:
    """Equal steps from each knot to the next, shared by all samples.

    An output time that repeats has one output.

    Args:
        knots: The times that steps land on.
        counts: How many steps lead from each knot to the next, `(K - 1,)`. None stands for one step
            each, where all the knots are different output times.

    Attributes:
        steps: How many there are.
        shifts: The tensor through which every gradient in the times passes, or None.
    """

    def __init__(self, knots: Knots, counts: np.ndarray | None) -> None:
        self._knots = knots
        self.shifts = knots.shifts
        self._is_direct = counts is None
        if counts is None:
            self.steps = len(knots.values) - 1
            return
        self._counts = counts
        # For each knot, the length of the steps after it, and the number of steps before it.
        self._h = np.zeros_like(knots.values)
        self._h[:-1] = (knots.values[1:] - knots.values[:-1]) / np.maximum(counts, 1)
        self._steps_before: np.ndarray = np.zeros(knots.values.shape, np.int64)
        np.cumsum(counts, 0, out=self._steps_before[1:], dtype=np.int64)
        self._output_steps = self._find_output_steps()
        self.steps = self._count_steps()

    @property
    def knots(self) -> Knots:
        return self._knots

    @property
    def counts(self) -> np.ndarray:
        """How many steps lead from each knot to the next."""
        if self._is_direct:
            return np.ones(len(self._knots.values) - 1, np.int64)
        return self._counts

    def blocks(self, start: int, stop: int, length: int) -> Iterator[Block]:
        """The steps `start:stop`, in blocks of at most `length`."""
        for first in range(start, stop, length):
            yield self.block(first, min(first + length, stop))

    def block(self, start: int, stop: int) -> Block:
        """The steps `start:stop`."""
        if self._is_direct:
            return self._from_knot_to_knot(start, stop)
        knot, since = self._locate(np.arange(start, stop + 1))
        knot_times = self._knots.values.take(knot)
        h = self._h.take(knot)
        times = knot_times + since * h
        seen = times + _lift(times, knot_times, h, since)
        h = h[:-1]
        starts = seen[:-1]
        ends = seen[1:]
        if self._knots.margins is not None:
            margins = np.where(since == 0, self._knots.margins.take(knot), 0)
            widest = SHARE_OF_A_STEP * np.abs(h)
            starts = starts + np.copysign(np.minimum(margins[:-1], widest), h)
            ends = ends - np.copysign(np.minimum(margins[1:], widest), h)
        low, high = self._output_steps.searchsorted((start, stop))
        outputs = self._output_steps[low:high] - start
        return Block(start, times, h, outputs, starts, ends, self._shift(knot, since))

    def _from_knot_to_knot(self, start: int, stop: int) -> Block:
        """The block where each step goes from one output time to the next."""
        times = self._knots.values[start : stop + 1]
        starts = times[:-1]
        ends = times[1:]
        shift = None if self.shifts is None else self.shifts[start : stop + 1]
        return Block(start, times, ends - starts, np.arange(stop - start), starts, ends, shift)

    def _find_output_steps(self) -> np.ndarray:
        """The numbers of the steps that end on an output time."""
        points = self._steps_before[self._knots.outputs]
        is_new = points[1:] > points[:-1]
        return points[1:][is_new] - 1

    def _count_steps(self) -> int:
        return int(self._steps_before[-1])

    def _locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each point, the flat index of the last knot up to it, and the steps since then."""
        knot = self._steps_before.searchsorted(points, "right") - 1
        return knot, points - self._steps_before[knot]

    def _shift(self, knot: np.ndarray, since: np.ndarray) -> Tensor | None:
        """A point between two knots moves with both, in proportion."""
        if self.shifts is None:
            return None
        columns = self._counts[0].size
        following = np.where(since > 0, knot + columns, knot)
        share = since / np.maximum(self._counts.take(knot, mode="clip"), 1)
        indices = torch.tensor(np.stack([knot, following]), device=self.shifts.device)
        before, after = self.shifts.reshape(-1)[indices]
        return torch.lerp(before, after, before.new_tensor(share))


def _lift(times: np.ndarray, knots: np.ndarray, h: np.ndarray, since: np.ndarray) -> np.ndarray:
    """How far to move up each time between knots, so that it is not short of a stamp by rounding.

    An equation that looks its data up by hand would read the sample before. Half the tolerance
    leaves it the same time. A round number in binary has not been rounded, and stays as it is.
    """
    is_rounded = (since > 0) & (np.ldexp(times, 16) % 1 != 0)
    magnitudes = np.maximum(np.abs(times), np.abs(knots))
    lift = tolerance(magnitudes, EPS64, computed=True) / 2
    return np.where(is_rounded, np.minimum(lift, SHARE_OF_A_STEP * np.abs(h)), 0)


class SampleGrid(Grid):
    """Each sample takes the steps that it would take alone, and waits at each output for the rest.

    The knots are `(K, batch)`, and the counts `(K - 1, batch)`. While a sample waits, its steps
    have no length, and the equation sees a time within its last step. Every output time has an
    output, even if it repeats.
    """

    def __init__(self, knots: Knots, counts: np.ndarray) -> None:
        super().__init__(knots, counts)
        has_only_outputs = len(knots.values) == len(knots.outputs) and knots.margins is None
        self._is_direct = has_only_outputs and self.steps == len(counts)

    def block(self, start: int, stop: int) -> Block:
        block = super().block(start, stop)
        if self._is_direct:
            taken = self._steps_before[start : stop + 1]
        else:
            taken = self._taken(np.arange(start, stop + 1))
        waits = taken[1:] == taken[:-1]
        if not waits.any():
            return block

        step, sample = np.nonzero(waits)
        knot, since = self._locate_own(np.maximum(taken[step, sample] - 1, 0), sample)
        # Well within the step, where no rounding puts it on the wrong side of a stamp.
        seen = self._knots.values.take(knot) + (since + 0.25) * self._h.take(knot)
        starts = block.starts.copy()
        ends = block.ends.copy()
        starts[step, sample] = seen
        ends[step, sample] = seen
        return block._replace(h=np.where(waits, 0.0, block.h), starts=starts, ends=ends)

    @functools.cached_property
    def _own_output_points(self) -> np.ndarray:
        """`(T, batch)`: how many steps of its own each sample has taken by each output time."""
        if len(self._knots.outputs) == len(self._steps_before):
            return self._steps_before
        return np.take_along_axis(self._steps_before, self._knots.outputs, 0)

    @functools.cached_property
    def _output_points(self) -> np.ndarray:
        """`(T,)`: how many steps the batch has taken by each output time."""
        slowest = np.diff(self._own_output_points, axis=0).max(axis=1, initial=1)
        return np.concatenate([[0], np.cumsum(slowest)])

    def _find_output_steps(self) -> np.ndarray:
        return self._output_points[1:] - 1

    def _count_steps(self) -> int:
        return int(self._output_points[-1])

    def _taken(self, points: np.ndarray) -> np.ndarray:
        """`(points, batch)`: how many steps of its own each sample has taken by each point."""
        own = self._own_output_points
        last = np.minimum(self._output_points.searchsorted(points, "right") - 1, len(own) - 2)
        since = points - self._output_points[last]
        return np.minimum(own[last] + since[:, None], own[last + 1])

    def _locate(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        taken = self._taken(points)
        samples = np.arange(taken.shape[1])
        # Sample by sample, since NumPy searches much faster for keys that are in order.
        knot, since = self._locate_own(taken.T, samples[:, None])
        return np.ascontiguousarray(knot.T), np.ascontiguousarray(since.T)

    def _locate_own(self, taken: np.ndarray, samples: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """As `_locate`, for samples that have `taken` so many steps of their own."""
        count, batch = self._steps_before.shape
        position = self._all_steps_before.searchsorted(taken + self._offset(samples), "right") - 1
        knot = position % count * batch + samples
        return knot, taken - self._steps_before.take(knot)

    @functools.cached_property
    def _all_steps_before(self) -> np.ndarray:
        """`_steps_before` of one sample after another, offset so that one search serves all."""
        samples = np.arange(self._steps_before.shape[1])
        return (self._steps_before + self._offset(samples)).T.ravel()

    def _offset(self, samples: np.ndarray) -> np.ndarray:
        return samples * (self.steps + 1)

"""The steps between the output times, laid out a block at a time."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._compiler.native.signature import Slots
from .times import Times


class Block(NamedTuple):
    """Consecutive steps. Where each sample has its own times, the arrays end with the batch."""

    first: int  # the number of the first step
    times: np.ndarray  # (steps + 1,)
    h: np.ndarray  # (steps,), negative when time runs backwards, and zero for a sample that waits
    outputs: np.ndarray  # the steps, counted within the block, that end on an output time
    starts: np.ndarray  # (steps,), as the equation sees them
    ends: np.ndarray
    shift: Tensor | None = None  # zeros like `times`, which carry the gradient to `ts`

    def part(self, start: int, stop: int) -> "Block":
        own, points, outputs = slice(start, stop), slice(start, stop + 1), self.outputs - start
        outputs = outputs[(outputs >= 0) & (outputs < stop - start)]
        shift = None if self.shift is None else self.shift[points]
        return Block(
            self.first + start,
            self.times[points],
            self.h[own],
            outputs,
            self.starts[own],
            self.ends[own],
            shift,
        )

    def shifts(self) -> tuple[Tensor | None, Tensor | None]:
        """Those of the starts and of the ends."""
        return (None, None) if self.shift is None else (self.shift[:-1], self.shift[1:])

    def slots(self, turns: int = 1) -> Slots:
        """Keeps the outputs and the last state, where each step is so many `turns`."""
        return Slots(
            (np.append(self.outputs, len(self.h) - 1) + 1) * turns - 1, len(self.h) * turns
        )

    def span(self, start: int, stop: int, sample: int = 0) -> str:
        """For messages."""
        t0, t1 = (self.times[i].flat[sample % self.times[i].size] for i in (start, stop))
        return f"t = {t0:.12g} to {t1:.12g}"


def step_counts(gaps: Any, magnitudes: Any, eps: float, dt: float, dt_eps: float) -> Any:
    """For each gap, the fewest equal steps no longer than `dt`, allowing for rounding.

    They are floats, since a request can overflow any integer.
    """
    slack = 2 * eps * magnitudes + dt_eps * gaps
    with np.errstate(over="ignore"):
        return np.maximum(gaps > 0, np.ceil((gaps - np.minimum(slack, dt / 2)) / dt))


def first_copies(ts: np.ndarray) -> np.ndarray:
    """For each time, the index at which it first appears."""
    is_new = np.concatenate([np.ones_like(ts[:1], bool), ts[1:] != ts[:-1]])
    return np.maximum.accumulate((is_new.T * np.arange(len(ts))).T)


def _lifted(times: np.ndarray, knots: np.ndarray, h: np.ndarray, within: np.ndarray) -> np.ndarray:
    """A time between knots that fell a rounding short of a stamp would read the sample before.

    So it is moved up, unless it is a round number in binary.
    """
    inexact = (within > 0) & (np.ldexp(times, 16) % 1 != 0)
    lift = 4 * np.spacing(np.maximum(np.abs(times), np.abs(knots)))
    return times + inexact * np.minimum(lift, np.abs(h) / 16)


class Knots(NamedTuple):
    """The times that steps must land on, in the order of travel: `(K,)` or `(K, batch)`."""

    values: np.ndarray
    outputs: np.ndarray  # where each output time is among them, `(T,)` or `(T, batch)`
    margins: np.ndarray | None = None  # how far from a jump in the equation its stages must keep

    @staticmethod
    def of(
        times: Times, stamps: Sequence[tuple[np.ndarray, float]], jumps: np.ndarray, eps: float
    ) -> "Knots":
        """`ts`, the `jumps`, and the `stamps` with their rounding, where these fall within `ts`.

        `eps` is that of the equation's `t`.
        """
        ts, sign = times.values, times.direction
        jump_eps, jumps = float(np.finfo(jumps.dtype).eps), jumps.astype(np.float64)
        outputs = np.arange(len(ts))
        breaks = [
            (x, e)
            for x, e in (*stamps, (jumps, jump_eps))
            if x.size and not (x.shape == ts.shape and np.array_equal(x, ts))
        ]
        if not breaks and not jumps.size:
            return Knots(
                ts, outputs if ts.ndim == 1 else np.broadcast_to(outputs[:, None], ts.shape)
            )
        columns = sign * ts.reshape(len(ts), -1)
        added = [
            (sign * x.reshape(len(x), -1) if ts.ndim > 1 else sign * x.reshape(-1, 1), e)
            for x, e in breaks
        ]
        each = [
            _merged(own, [(x[:, b % x.shape[1]], max(e, times.eps)) for x, e in added])
            for b, own in enumerate(columns.T)
        ]
        length = max(len(knots) for knots, _ in each)
        values = sign * np.stack(
            [np.pad(knots, (0, length - len(knots)), "edge") for knots, _ in each], 1
        )
        places, margins = np.stack([where for _, where in each], 1), None
        if jumps.size:
            jumps = np.sort(jumps)
            after = jumps.searchsorted(values).clip(max=len(jumps) - 1)
            gaps = np.minimum(np.abs(values - jumps[after]), np.abs(values - jumps[after - 1]))
            # The equation may add to `t` before it compares, and so round more than `t` does.
            rounding = 16 * max(eps, times.eps, jump_eps) * np.abs(values) + 1e-11 * np.ptp(ts)
            margins = np.where(gaps <= 8 * max(times.eps, jump_eps) * times.magnitude, rounding, 0)
        if ts.ndim == 1:
            return Knots(values[:, 0], places[:, 0], None if margins is None else margins[:, 0])
        return Knots(values, places, margins)


def _merged(
    ts: np.ndarray, breaks: Sequence[tuple[np.ndarray, float]]
) -> tuple[np.ndarray, np.ndarray]:
    """Increasing `ts` with the breaks not within rounding of a knot, and where `ts` went."""
    knots, places = ts, np.arange(len(ts))
    for times, eps in breaks:
        new = np.unique(times[(times > ts[0]) & (times < ts[-1])])
        after = knots.searchsorted(new)
        distance = np.minimum(new - knots[after - 1], knots[after] - new)
        rounding = min(
            4 * eps * max(abs(ts[0]), abs(ts[-1])), np.diff(new).min(initial=math.inf) / 4
        )
        new, after = new[distance > rounding], after[distance > rounding]
        knots, places = np.insert(knots, after, new), places + after.searchsorted(places, "right")
    return knots, places


class Grid:
    """`counts[i]` equal steps from each knot to the next, shared by all samples.

    An output time that repeats has one output.
    """

    def __init__(self, knots: Knots, counts: np.ndarray, followed: Tensor | None = None) -> None:
        self._knots, self._counts, self._shifts = knots, counts, None
        self._h = np.zeros_like(knots.values)
        self._h[:-1] = (knots.values[1:] - knots.values[:-1]) / np.maximum(counts, 1)
        self._starts = np.zeros(knots.values.shape, np.int64)
        np.cumsum(counts, 0, out=self._starts[1:], dtype=np.int64)
        self._lay_out()
        if followed is not None:
            places = torch.tensor(knots.outputs, device=followed.device)
            zeros = followed.new_zeros(knots.values.shape)
            shifts = zeros.scatter(0, places, followed - followed.detach())
            firsts = torch.tensor(first_copies(knots.values), device=followed.device)
            self._shifts = shifts.gather(0, firsts)

    def _lay_out(self) -> None:
        ends = self._starts[self._knots.outputs]
        self.steps, self._output_steps = (
            int(self._starts[-1]),
            np.unique(ends[ends > 0]) - 1 if len(ends) > 2 else ends[1:] - 1,
        )

    def _locate(self, points: np.ndarray) -> tuple[Any, np.ndarray]:
        """For each point between two steps, the index of the knot before it and the steps since."""
        piece = self._starts.searchsorted(points, "right") - 1
        return piece, points - self._starts[piece]

    def block(self, start: int, stop: int) -> Block:
        piece, within = self._locate(np.arange(start, stop + 1))
        knots, h = self._knots.values[piece], self._h[piece]
        times = knots + within * h
        shown = _lifted(times, knots, h, within)
        starts, ends, h = shown[:-1], shown[1:], h[:-1]
        if self._knots.margins is not None:
            margins = self._knots.margins[piece] * (within == 0)
            starts, ends = (
                np.copysign(np.minimum(x, np.abs(h) / 16), h) for x in (margins[:-1], margins[1:])
            )
            starts, ends = shown[:-1] + starts, shown[1:] - ends
        low, high = self._output_steps.searchsorted((start, stop))
        return Block(
            start,
            times,
            h,
            self._output_steps[low:high] - start,
            starts,
            ends,
            self._shift(piece, within),
        )

    def _shift(self, piece: Any, within: np.ndarray) -> Tensor | None:
        if self._shifts is None:
            return None
        index, rest = (piece[0], piece[1:]) if isinstance(piece, tuple) else (piece, ())
        following = np.minimum(index + 1, len(self._counts))
        share = within / np.maximum(self._counts[(following - 1, *rest)], 1)
        before, after = (
            self._shifts[tuple(torch.tensor(i, device=self._shifts.device) for i in (at, *rest))]
            for at in (index, following)
        )
        return torch.lerp(before, after, self._shifts.new_tensor(share))

    def blocks(self, start: int, stop: int, length: int) -> Iterator[Block]:
        for first in range(start, stop, length):
            yield self.block(first, min(first + length, stop))


class SampleGrid(Grid):
    """Each sample takes the steps that it would take alone, and waits at each output for the rest.

    While it waits its steps have no length, and the equation sees a time that it has seen before.
    """

    def _lay_out(self) -> None:
        own, outputs = self._starts, self._knots.outputs  # each sample's steps, if it never waited
        self._samples = np.arange(len(own[0]))[None]
        self._own_ends = own if len(own) == len(outputs) else np.take_along_axis(own, outputs, 0)
        longest = np.maximum(1, np.diff(self._own_ends, axis=0).max(1))
        self._ends = np.concatenate([[0], np.cumsum(longest)])
        self.steps, self._output_steps = int(self._ends[-1]), self._ends[1:] - 1
        self._is_simple = self.steps == len(own) - 1 and self._knots.margins is None
        self._waits = not (self._is_simple and self._counts.all())
        self._offsets = self._samples * (own[-1].max() + 1)  # which make one sorted list of them

    def _taken(self, points: np.ndarray) -> np.ndarray:
        """How many real steps each sample has taken by these points."""
        gap = np.minimum(self._ends.searchsorted(points, "right") - 1, len(self._ends) - 2)
        return np.minimum(
            self._own_ends[gap] + (points - self._ends[gap])[:, None], self._own_ends[gap + 1]
        )

    def _at(self, taken: np.ndarray) -> tuple[Any, np.ndarray]:
        found = self._sorted.searchsorted((taken + self._offsets).T, "right").T - 1
        piece = found % len(self._starts), self._samples
        return piece, taken - self._starts[piece]

    @functools.cached_property
    def _sorted(self) -> np.ndarray:
        return (self._starts + self._offsets).T.ravel()

    def _locate(self, points: np.ndarray) -> tuple[Any, np.ndarray]:
        return self._at(self._taken(points))

    def block(self, start: int, stop: int) -> Block:
        if self._is_simple and self._shifts is None:  # at most one step in each gap
            times = self._knots.values[start : stop + 1]
            block = Block(
                start, times, self._h[start:stop], np.arange(stop - start), times[:-1], times[1:]
            )
            if not self._waits:
                return block
            taken, waiting = self._starts[start:stop], block.h == 0
        else:
            block, taken = super().block(start, stop), self._taken(np.arange(start, stop + 1))
            taken, waiting = taken[:-1], taken[1:] == taken[:-1]
        if not waiting.any():
            return block
        step, sample = np.nonzero(waiting)
        earlier = np.maximum(taken[step, sample] - 1, 0)
        piece = (
            (self._sorted.searchsorted(earlier + self._offsets[0, sample], "right") - 1)
            % len(self._starts),
            sample,
        )
        # Within its last step, which no rounding puts on the wrong side of a stamp.
        seen = self._knots.values[piece] + (earlier - self._starts[piece] + 0.25) * self._h[piece]
        starts, ends = block.starts.copy(), block.ends.copy()
        starts[step, sample] = ends[step, sample] = seen
        return block._replace(h=np.where(waiting, 0.0, block.h), starts=starts, ends=ends)

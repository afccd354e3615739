"""Each sample's last step: its times, the path within it, and the events along that path."""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import to_device
from ..._common.modes import is_differentiated, largest
from ..._common.stage import Stage
from ..._equation.derivatives import Independent, pullback, pushforward
from ..._equation.space import State
from ..._time.grid import Block
from ..._time.rounding import EPS64, tolerance
from ..._time.times import on_host
from ..problem import Problem
from .function import Event
from .notes import Notes, detached_unless

_NODES = {torch.float32: 5, torch.float64: 9}  # mostly enough to interpolate a step to rounding
_CHORD_CORRECTIONS = 3

# From times, whether they are early in their steps, and a state, to numbers `(batch, count)`.
_Reading = Callable[[np.ndarray, bool, State], Tensor]


def time_rounding(problem: Problem, t: np.ndarray, h: np.ndarray) -> np.ndarray:
    """How far from its root rounding can leave a time `t` that was found in a step of length `h`.

    The grid's times are computed in float64, the result is rounded to the clock's dtype, and the
    fraction of the step has that of the state.
    """
    of_grid = tolerance(np.abs(t) + np.abs(h), EPS64, computed=True)
    of_clock = 2 * torch.finfo(problem.clock.dtype).eps * np.abs(t)
    of_fraction = 4 * torch.finfo(problem.y0.R.dtype).eps * np.abs(h)
    return of_grid + of_clock + of_fraction


class Spans(NamedTuple):
    """The times of one step for each sample. All fields are `(batch,)`.

    Attributes:
        first: The time at which the step starts, in float64.
        h: Its signed length.
        starts: The start as the equation sees it.
        ends: The end, likewise.
        first_shift: Zeros that carry the gradient of the start to the given times.
        last_shift: Those for the end.
    """

    first: np.ndarray
    h: np.ndarray
    starts: np.ndarray
    ends: np.ndarray
    first_shift: Tensor
    last_shift: Tensor

    @staticmethod
    def of(block: Block, taken: np.ndarray, like: Tensor) -> "Spans":
        """Those of the last of the steps that each sample has `taken` in the block, if any."""
        batch = len(taken)
        samples = np.arange(batch)
        if block.h.ndim == 1:
            steps = np.maximum(taken - 1, 0)
            index: tuple[np.ndarray, ...] = (steps,)
        else:  # a sample does not count the steps in which it waits
            steps = np.argmax(np.cumsum(block.h != 0, 0) >= np.maximum(taken, 1), 0)
            index = steps, samples
        shifts = [like.new_zeros(batch)] * 2
        if block.shift is not None:
            places = tuple(torch.tensor(i, device=block.shift.device) for i in index)
            shifts = [shift[places].to(like) for shift in (block.shift[:-1], block.shift[1:])]
        arrays = block.times, block.h, block.starts, block.ends
        first, h, starts, ends = (array[index] for array in arrays)
        return Spans(first, h, starts, ends, *shifts)

    def where(self, samples: np.ndarray, other: "Spans") -> "Spans":
        marked = torch.tensor(samples, device=self.first_shift.device)
        return Spans(
            np.where(samples, self.first, other.first),
            np.where(samples, self.h, other.h),
            np.where(samples, self.starts, other.starts),
            np.where(samples, self.ends, other.ends),
            torch.where(marked, self.first_shift, other.first_shift),
            torch.where(marked, self.last_shift, other.last_shift),
        )

    def seen_fractions(self) -> tuple[np.ndarray, np.ndarray]:
        """How far through each step `starts` and `ends` lie."""
        h = np.where(self.h == 0, 1, self.h)
        first = (self.starts - self.first) / h
        last = (self.ends - self.first) / h
        return first.clip(0, 1), last.clip(0, 1)

    def shift(self, fraction: Tensor) -> Tensor:
        return torch.lerp(self.first_shift, self.last_shift, fraction.to(self.first_shift))

    def time(self, fraction: Tensor) -> Tensor:
        """That far through each step, in the clock's dtype, and rounded only once."""
        like = self.first_shift
        value = self.first + self.h * on_host(fraction.detach())
        change = (fraction - fraction.detach()).to(like) * to_device(
            self.h, like.dtype, like.device
        )
        return to_device(value, like.dtype, like.device) + change + self.shift(fraction)


class LastSteps:
    """Hermite's interpolation of each sample's last step, in the coordinates at its start.

    It is a cubic without noise, a parabola with noise or on frames, and for Euler's methods a line.

    Attributes:
        chord: The coordinates of the whole step, `(batch, size)`.
        is_timed: Whether the events depend on the time.
    """

    def __init__(
        self, problem: Problem, event: Event, spans: Spans, start: State, notes: Notes
    ) -> None:
        self.problem = problem
        self.event = event
        self.spans = spans
        self.start = start
        self._early = problem.stage()
        self._late = self._early._replace(side=-self._early.side)
        space = event.space
        end = space.unflatten(notes.end)
        self.chord = space.chord(start, end)
        for _ in range(_CHORD_CORRECTIONS if space.columns else 0):
            self.chord = self.chord + space.chord(event.moved(start, self.chord), end)

        first, last = notes.tangents.chunk(2, 1)
        is_cubic = not (space.columns or problem.equation.is_noisy() or problem.scheme.is_euler)
        if is_cubic:
            # The coordinates change at a rate that differs from the drift by their bracket.
            half = -1 / 2 if space.world else 1 / 2
            last = last.add(space.bracket(self.chord, last), alpha=half)
        self._bend = (first - last) / 2
        self._twist = (first + last) / 2 - self.chord if is_cubic else None
        if self._twist is not None:  # a scheme with one stage leaves no tangents
            self._twist = torch.where(notes.tangents.any(1, keepdim=True), self._twist, 0)
        self.is_timed = event.reads_time or not self._repeats(end, notes.after)

    def _repeats(self, end: State, values: Tensor) -> bool:
        """Whether the events give their noted values at another time too.

        TorchScript can read `t` unseen by `Event.reads_time`.
        """
        with torch.no_grad():
            again = self._at(self._shaped(self.spans.starts), True, end)
        rounding = torch.finfo(values.dtype).eps ** 0.5
        return torch.allclose(again, values, rounding, rounding)

    def coordinates(self, fraction: Tensor) -> Tensor:
        s = fraction[:, None]
        curve = self._bend
        if self._twist is not None:
            curve = curve + (1 - 2 * s) * self._twist
        return s * (self.chord + (1 - s) * curve)

    def state(self, fraction: Tensor) -> State:
        return self.event.moved(self.start, self.coordinates(fraction))

    def seen_time(self, fraction: Tensor) -> np.ndarray:
        """The time that far through each step, kept between the ends that the equation saw."""
        spans = self.spans
        times = spans.first + spans.h * on_host(fraction.detach())
        earliest = np.minimum(spans.starts, spans.ends)
        return times.clip(earliest, np.maximum(spans.starts, spans.ends))

    def values(self, fraction: Tensor, y: State, wanted: Tensor) -> Tensor:
        """The events, `(batch, count)`, at `y` and at the times that far through the steps.

        Only those of the `wanted` samples are right. The event's `t` has the shape of the
        equation's, so if the samples share their times, it must be called for each step in turn.
        """
        return self._read(self._at, fraction, y, wanted)

    def rates(self, fraction: Tensor, y: State, wanted: Tensor) -> Tensor | None:
        """The derivatives of the `values` in time, or None if autograd cannot give them."""
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # torch warns of `float(t)` if `t` has a gradient
                return self._read(self._rates_at, fraction, y, wanted)
        except (Independent, RuntimeError, ValueError):  # NumPy and held signals refuse such a `t`
            return None

    def _read(self, reading: _Reading, fraction: Tensor, y: State, wanted: Tensor) -> Tensor:
        y = detached_unless(wanted, y)
        times = self.seen_time(fraction)
        if not self.is_timed:
            return reading(self._shaped(times), True, y)
        if self.problem.times.values.ndim > 1:
            early = reading(times, True, y)
            return torch.where(fraction[:, None] < 0.5, early, reading(times, False, y))

        marked = np.flatnonzero(on_host(wanted))
        if not len(marked):
            return y.R.new_zeros(len(y.R), self.event.count)
        marked = marked[np.argsort(self.spans.first[marked], kind="stable")]
        borders = np.flatnonzero(np.diff(self.spans.first[marked])) + 1
        groups = np.split(marked, borders)
        each = [self._in_one_step(reading, samples, times, y) for samples in groups]
        values = y.R.new_zeros(len(y.R), self.event.count)
        return values.index_copy(0, torch.tensor(marked, device=y.R.device), torch.cat(each))

    def _in_one_step(
        self, reading: _Reading, samples: np.ndarray, times: np.ndarray, y: State
    ) -> Tensor:
        """The readings of some samples that share a step, each at its own of the `times`.

        They are interpolated in time. Where that errs by more than rounding, the earlier and the
        later half of the samples are taken apart.
        """
        index = torch.tensor(samples, device=y.R.device)
        if is_differentiated(y.R):
            is_read = y.R.new_zeros(len(y.R), dtype=torch.bool).index_fill(0, index, True)
            y = detached_unless(is_read, y)
        own = times[samples]
        nodes = _nodes(own, _NODES[y.R.dtype])
        is_early = (nodes - self.spans.first[samples[0]]) / self.spans.h[samples[0]] < 0.5
        calls = zip(nodes, is_early, strict=True)
        values = torch.stack([reading(t, early, y)[index] for t, early in calls])
        if np.isin(own, nodes).all() or self._is_resolved(samples, nodes, values.detach()):
            return _interpolated(nodes, values, own)
        order = np.argsort(own)
        groups = (samples[half] for half in np.array_split(order, 2))
        halves = [self._in_one_step(reading, group, times, y) for group in groups]
        return torch.cat(halves)[torch.tensor(np.argsort(order), device=y.R.device)]

    def _is_resolved(self, samples: np.ndarray, nodes: np.ndarray, values: Tensor) -> bool:
        """Whether the `values` at the other nodes predict those at the middle one, to rounding."""
        middle = len(nodes) // 2
        others = [node for node in range(len(nodes)) if node != middle]
        predicted = _interpolated(nodes[others], values[others], nodes[[middle]])
        rate = (values.amax(0) - values.amin(0)) / np.ptp(nodes)
        in_time = time_rounding(self.problem, nodes[middle], self.spans.h[samples[0]])
        rounding = self.state_rounding[samples] + rate * float(in_time)
        return not largest((predicted - values[middle]).abs() > rounding)

    @functools.cached_property
    def state_rounding(self) -> Tensor:
        """How far rounding of the state can move each event, `(batch, count)`."""
        t = self.problem.clock.tensor(self._shaped(self.spans.starts))
        floor = self.event.space.split(self.chord.detach())[1].abs()
        return self.event.rounding(self._early, t, self.start, floor)

    def _shaped(self, times: np.ndarray) -> np.ndarray:
        """For an event that ignores its `t`: all the times, or one if the samples share theirs."""
        return times if self.problem.times.values.ndim > 1 else times[:1].squeeze()

    def _at(self, times: np.ndarray, is_early: bool, y: State) -> Tensor:
        return self.event(self._stage(is_early), self.problem.clock.tensor(times), y)

    def _rates_at(self, times: np.ndarray, is_early: bool, y: State) -> Tensor:
        """A backward pass alone would sum them over the samples that share a `t`."""
        clock = self.problem.clock

        def shifted(shift: Tensor) -> Tensor:
            return self.event(self._stage(is_early), clock.tensor(times, shift), y)

        origin = y.R.new_zeros(times.shape, dtype=clock.dtype)
        values, product = pullback(shifted, origin, [])
        return pushforward(product, values)(torch.ones_like(origin))

    def _stage(self, is_early: bool) -> Stage:
        """A time within rounding of a jump is on the side of it where the step lies."""
        return self._early if is_early else self._late


def _nodes(times: np.ndarray, most: int) -> np.ndarray:
    """The times themselves if there are at `most` so many, and otherwise Chebyshev's nodes."""
    nodes = np.unique(times)
    if len(nodes) <= most:
        return nodes
    chebyshev = (1 - np.cos(np.linspace(0, np.pi, most))) / 2
    return np.unique(nodes[0] + (nodes[-1] - nodes[0]) * chebyshev)


def _interpolated(nodes: np.ndarray, values: Tensor, times: np.ndarray) -> Tensor:
    """Lagrange's polynomials through `values`, `(nodes, samples, count)`, at each sample's time."""
    is_other = ~np.eye(len(nodes), dtype=bool)
    gaps = np.where(is_other, nodes[:, None] - nodes, 1)
    ratios = (times[:, None, None] - nodes) / gaps
    weights = values.new_tensor(ratios.prod(-1, where=is_other).T)[..., None]
    return torch.where(weights == 0, 0, values * weights).sum(0)

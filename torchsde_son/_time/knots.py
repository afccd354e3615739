"""The times at which steps must land: the output times, the stamps of signals, and known jumps."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .rounding import SHARE_OF_A_GAP, tolerance
from .ties import guard_ties
from .times import Times


class Landmarks(NamedTuple):
    """Times, besides `ts`, at which steps must land.

    Attributes:
        name: For messages.
        values: `(T, columns)`, in float64. With shared `ts`, steps land on every column. Otherwise
            `columns` says which is each sample's.
        columns: `(batch,)`, or None if there is one column or `ts` is shared.
        eps: The machine epsilon by which one of them is the same time as another knot.
        followed: A tensor of the same numbers, if a derivative in them may be asked for.
        are_jumps: Whether the equation is discontinuous at them.
    """

    name: str
    values: np.ndarray
    columns: np.ndarray | None
    eps: float
    followed: Tensor | None
    are_jumps: bool

    def positions(self, sample: int) -> np.ndarray:
        """Those in `values.flat` of the times that a sample lands on."""
        if self.columns is None:
            return np.arange(self.values.size)
        return np.arange(self.columns[sample], self.values.size, self.values.shape[1])


class Knots(NamedTuple):
    """The times that steps land on, in the order of travel.

    Attributes:
        values: `(K,)`, or `(K, batch)`, where a sample with fewer knots repeats its last.
        outputs: Where each output time is among them, `(T,)` or `(T, batch)`.
        margins: Like `values`: how far from each the equation must be evaluated, so that it sees
            the step's own side of a jump. None stands for zeros.
        shifts: Zeros like `values`, which carry the gradient to the times that they came from.
            None if none of those has a gradient.
    """

    values: np.ndarray
    outputs: np.ndarray
    margins: np.ndarray | None = None
    shifts: Tensor | None = None

    def refined(
        self, values: np.ndarray, places: np.ndarray, margins: np.ndarray, stretches: bool = False
    ) -> "Knots":
        """More knots, `(K,)`, among which these are at `places`.

        The new ones have no gradient, so none is lost at a jump that lies between them. But where
        each gap `stretches`, they keep their share of it, as the parts of a seeded path do.
        """
        if self.shifts is None:
            return Knots(values, places[self.outputs], margins)
        distinct = np.flatnonzero(np.diff(places, prepend=-1) > 0)
        gaps = places[distinct[1:-1]].searchsorted(np.arange(len(values)), "right")
        before = distinct[gaps]
        after = distinct[gaps + 1]
        shares = (values - self.values[before]) / (self.values[after] - self.values[before])
        weights = np.stack([1 - shares, shares])
        if not stretches:
            weights[:, (shares > 0) & (shares < 1)] = 0
        ends = _pick(self.shifts, np.stack([before, after]))
        shifts = (ends * self.shifts.new_tensor(weights)).sum(0)
        return Knots(values, places[self.outputs], margins, shifts)


def first_copies(times: np.ndarray) -> np.ndarray:
    """For each of `times`, `(T, ...)` in order, the index along time at which it first appears."""
    indices = np.arange(len(times)).reshape(-1, *[1] * (times.ndim - 1))
    is_new = np.ones(times.shape, bool)
    is_new[1:] = times[1:] != times[:-1]
    return np.maximum.accumulate(np.where(is_new, indices, 0))


def place_knots(times: Times, landmarks: Sequence[Landmarks]) -> Knots:
    """The output times, and those of the `landmarks` that lie between the first and the last.

    Where several are the same time, the knot is the output time, or else the first landmark.
    """
    ts = times.values
    landmarks = [x for x in landmarks if not _adds_nothing(x, times)]
    if not landmarks and times.followed is None:
        outputs = np.arange(len(ts))
        if ts.ndim > 1:
            outputs = np.broadcast_to(outputs[:, None], ts.shape)
        return Knots(ts, outputs)

    # A knot's origin is its position in a list of all the given times, `ts` first.
    ts_origins = np.arange(ts.size).reshape(len(ts), -1)
    ts_origins = np.take_along_axis(ts_origins, first_copies(ts.reshape(len(ts), -1)), 0)
    origins = ts_origins
    outputs = np.indices(ts_origins.shape)[0]
    ties: list[tuple[Landmarks, np.ndarray]] = []
    if landmarks:
        origins, outputs, ties = _merge_samples(times, ts_origins, landmarks)
    if ts.ndim == 1:
        origins = origins[:, 0]
        outputs = outputs[:, 0]

    values = np.concatenate([ts.ravel(), *(x.values.ravel() for x in landmarks)])[origins]
    all_shifts = _all_shifts(times, landmarks)
    if all_shifts is None:
        return Knots(values, outputs)
    shifts = _pick(all_shifts, origins)
    for jumps, pairs in ties:
        guard_ties(shifts, _pick(all_shifts, pairs), jumps.name)
    return Knots(values, outputs, None, shifts)


def margins_at(jumps: Landmarks, knots: np.ndarray, times: Times, t_eps: float) -> np.ndarray:
    """The `margins` for jumps that the equation finds by comparing a `t` of epsilon `t_eps`."""
    ordered = np.sort(jumps.values.ravel())
    distances = np.abs(knots - ordered[_nearest(ordered, knots)])
    is_jump = distances <= tolerance(times.magnitude, jumps.eps, computed=True)
    # The knot may be a whole tolerance from the jump, and the equation may round once more. A jump
    # at zero has no size of its own to go by, so the span of the solve gives it a margin.
    margins = 2 * tolerance(np.abs(knots), max(jumps.eps, t_eps), computed=True)
    margins += 1e-11 * np.ptp(times.values)
    return np.where(is_jump, margins, 0)


def _adds_nothing(landmarks: Landmarks, times: Times) -> bool:
    """Whether they are just the output times, as is usual for a recording."""
    if landmarks.followed is not None or (landmarks.are_jumps and times.followed is not None):
        return False
    ts = times.values.reshape(len(times.values), -1)
    if len(landmarks.values) != len(ts):
        return False
    if landmarks.columns is None:
        return bool((landmarks.values == ts).all())
    return np.array_equal(landmarks.values[:, landmarks.columns], ts)


def _merge_samples(
    times: Times, ts_origins: np.ndarray, landmarks: Sequence[Landmarks]
) -> tuple[np.ndarray, np.ndarray, list[tuple[Landmarks, np.ndarray]]]:
    """Merge the landmarks into each column of `ts`.

    Returns:
        The origins of the knots, `(K, columns)`. The places of the outputs, `(T, columns)`. And for
        each set of jumps, the `(2, ties)` origins of those that got no knot of their own and of
        the knots that they lie on.
    """
    ts = times.direction * times.values.reshape(ts_origins.shape)
    columns = [_Column(*pair) for pair in zip(ts.T, ts_origins.T, strict=True)]
    has_gradient = times.followed is not None or any(x.followed is not None for x in landmarks)
    ties = []
    offset = ts.size
    for marks in landmarks:
        values = times.direction * marks.values.ravel()
        # A signal knows only its own stamps, and must take a knot for the stamp merged into it.
        magnitude = min(times.magnitude, float(np.abs(values).max()))
        reach = tolerance(magnitude, marks.eps, computed=True)
        finds_ties = has_gradient and marks.are_jumps
        pairs = []
        for sample, column in enumerate(columns):
            positions = marks.positions(sample)
            column.merge(values[positions], offset + positions, reach)
            if finds_ties:
                positions = _without_repeats(positions, marks.values)
                pairs.append(column.ties(values[positions], offset + positions))
        if finds_ties:
            ties.append((marks, np.concatenate(pairs, axis=1)))
        offset += values.size

    origins = np.empty((max(len(column.origins) for column in columns), len(columns)), np.int64)
    for sample, column in enumerate(columns):
        origins[:, sample] = column.origins[-1]
        origins[: len(column.origins), sample] = column.origins
    return origins, np.stack([column.outputs for column in columns], axis=1), ties


def _without_repeats(positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Those of the `positions` in `values.flat` whose time is not that of the row before."""
    earlier = positions - values.shape[1]
    return positions[(earlier < 0) | (values.flat[positions] != values.flat[earlier])]


class _Column:
    """The knots of one sample, or of all where `ts` is shared. Here the times increase."""

    def __init__(self, ts: np.ndarray, origins: np.ndarray) -> None:
        self.knots = ts
        self.origins = origins
        self.outputs = np.arange(len(ts))

    def merge(self, times: np.ndarray, origins: np.ndarray, reach: float) -> None:
        """Add a knot for each of `times`, unless there is one within `reach` of it."""
        knots = self.knots
        times, firsts = np.unique(times, return_index=True)
        gaps = np.concatenate([[math.inf], times[1:] - times[:-1], [math.inf]])
        reaches = np.minimum(reach, SHARE_OF_A_GAP * gaps)
        after = knots.searchsorted(times).clip(1, len(knots) - 1)
        # A time outside the solve has a negative distance to one of these two.
        is_new = (times - knots[after - 1] > reaches[:-1]) & (knots[after] - times > reaches[1:])
        after = after[is_new]
        self.knots = np.insert(knots, after, times[is_new])
        self.origins = np.insert(self.origins, after, origins[firsts[is_new]])
        self.outputs = self.outputs + after.searchsorted(self.outputs, "right")

    def ties(self, times: np.ndarray, origins: np.ndarray) -> np.ndarray:
        """Of merged `times`, those that lie on another's knot within the solve, and those knots."""
        nearest = _nearest(self.knots, times)
        knots = self.knots[nearest]
        is_inside = (knots != self.knots[0]) & (knots != self.knots[-1])
        is_tie = is_inside & (self.origins[nearest] != origins)
        return np.stack([origins[is_tie], self.origins[nearest[is_tie]]])


def _nearest(ordered: np.ndarray, times: np.ndarray) -> np.ndarray:
    """For each of `times`, the index of the nearest entry of `ordered`."""
    after = ordered.searchsorted(times).clip(max=len(ordered) - 1)
    before = (after - 1).clip(min=0)
    return np.where(times - ordered[before] < ordered[after] - times, before, after)


def _all_shifts(times: Times, landmarks: Sequence[Landmarks]) -> Tensor | None:
    """A zero for each of the given times, which carries its gradient, if any of them has one."""
    given = [(times.values, times.followed), *((x.values, x.followed) for x in landmarks)]
    followed = [tensor for _, tensor in given if tensor is not None]
    if not followed:
        return None
    parts = []
    for values, tensor in given:
        if tensor is None:
            parts.append(followed[0].new_zeros(values.size))
        else:
            parts.append((tensor - tensor.detach()).reshape(-1).to(followed[0].device))
    return torch.cat(parts)


def _pick(shifts: Tensor, origins: np.ndarray) -> Tensor:
    return shifts[torch.tensor(origins, device=shifts.device)]

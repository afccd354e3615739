"""The grids beside that of an adaptive solve: one to compare it with, and a finer one."""

import numpy as np

from ..._common.arrays import irregular
from ..._time.grid import Block, Grid
from ..._time.knots import Knots
from ..problem import Problem

_MOST_INSET = 0.2  # of a step


def halved(grid: Grid, least: float) -> Grid:
    """With each step cut in two, unless its halves would be shorter than `least`."""
    counts = grid.counts
    lengths = np.abs(np.diff(grid.knots.values)) / counts
    return Grid(grid.knots, np.where(lengths / 2 < least, counts, 2 * counts))


def companion(problem: Problem, grid: Grid) -> Grid:
    """A grid with the same outputs and no step in common: where possible, with half as many."""
    counts = grid.counts
    if not problem.scheme.error_order:  # step doubling has cut every step in two
        return _Inset(grid.knots, counts // 2)
    if counts.max() == 1:
        return _in_pairs(grid.knots, np.isin(grid.knots.values, problem.knots().values))
    return Grid(grid.knots, np.where(counts == 1, 2, counts // 2))


def _in_pairs(points: Knots, is_needed: np.ndarray) -> Grid:
    """Join the steps on both sides of every other point. One that is left over is halved."""
    numbers = np.arange(len(is_needed))
    since_needed = numbers - np.maximum.accumulate(np.where(is_needed, numbers, 0))
    kept = np.flatnonzero(since_needed % 2 == 0)
    knots = Knots(points.values[kept], kept.searchsorted(points.outputs))
    if points.margins is not None:
        knots = knots._replace(margins=points.margins[kept])
    if points.shifts is not None:
        knots = knots._replace(shifts=points.shifts[kept.tolist()])
    return Grid(knots, np.where(np.diff(kept) == 2, 1, 2))


class _Inset(Grid):
    """The equation is read a little within each step, by an irregular share of it.

    Read at its ends, a term with a whole number of periods in each half step would look constant on
    both grids, and they would agree. Both ends move alike, which keeps Heun's second order.
    """

    def __init__(self, knots: Knots, counts: np.ndarray) -> None:
        super().__init__(knots, counts)
        self._shares = _MOST_INSET * np.abs(irregular(self.steps))

    def block(self, start: int, stop: int) -> Block:
        block = super().block(start, stop)
        insets = self._shares[start:stop] * block.h
        return block._replace(starts=block.starts + insets, ends=block.ends - insets)

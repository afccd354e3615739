"""The grids beside that of an adaptive solve: one to compare it with, and a finer one."""

import numpy as np

from ..._common.arrays import irregular
from ..._time.grid import Block, Grid
from ..._time.knots import Knots
from ..problem import Problem

_MOST_MOVED = 0.2  # of a step, by which a time is made irregular


def step_lengths(grid: Grid) -> np.ndarray:
    """That of the steps from each knot to the next."""
    return np.abs(np.diff(grid.knots.values)) / grid.counts


def halved(grid: Grid, least: float) -> Grid:
    """With each step cut in two, unless its halves would be shorter than `least`."""
    counts = grid.counts
    return Grid(grid.knots, np.where(step_lengths(grid) / 2 < least, counts, 2 * counts))


def companion(problem: Problem, grid: Grid, variant: int) -> Grid:
    """A grid with the same outputs and no step in common: where possible, with fewer steps.

    A term whose period divides the steps of both grids would look constant on both, and they would
    agree. So the companion reads the equation at irregular times, which differ in each `variant`.
    """
    if problem.scheme.error_order:
        return _uneven(grid, problem.knots(), variant)
    return _Inset(grid.knots, grid.counts // 2, variant)  # step doubling cut every step in two


def _shares(count: int, variant: int) -> np.ndarray:
    return _MOST_MOVED * irregular(count + variant)[variant:]


def _uneven(grid: Grid, required: Knots, variant: int) -> Grid:
    """Two thirds as many steps between the `required` knots, or two in place of one.

    At order 5, half as many would err so much that they often failed to confirm good gradients.
    This serves only without noise, since the steps of a seeded path must be dyadic.
    """
    old = grid.knots
    old_numbers = np.cumsum([0, *grid.counts])  # of the points that its knots are
    kept = np.flatnonzero(np.isin(old.values, required.values))
    old_counts = np.diff(old_numbers[kept])
    counts = np.where(old_counts == 1, 2, (2 * old_counts + 1) // 3)
    places = np.cumsum([0, *counts])

    moves = _shares(places[-1] + 1, variant)
    moves[places] = 0
    among_old = np.interp(np.arange(len(moves)) + moves, places, old_numbers[kept])
    values = np.interp(among_old, old_numbers, old.values)
    margins = np.zeros(len(values))
    if old.margins is not None:
        margins[places] = old.margins[kept]
    knots = Knots(old.values[kept], kept.searchsorted(old.outputs))
    if old.shifts is not None:
        knots = knots._replace(shifts=old.shifts[kept.tolist()])
    return Grid(knots.refined(values, places, margins), np.ones(len(values) - 1, np.int64))


class _Inset(Grid):
    """The equation is read a little within each step, alike at both ends to keep Heun's order."""

    def __init__(self, knots: Knots, counts: np.ndarray, variant: int) -> None:
        super().__init__(knots, counts)
        self._shares = np.abs(_shares(self.steps, variant))

    def block(self, start: int, stop: int) -> Block:
        block = super().block(start, stop)
        insets = self._shares[start:stop] * block.h
        return block._replace(starts=block.starts + insets, ends=block.ends - insets)

"""Describes an array of offsets by strides, and by lists where it has none."""

import math
from typing import NamedTuple

import numpy as np

from .table import Entry, Size, TableWriter


class Listed(NamedTuple):
    """The term `integers[sum(strides * indices)]` of an offset."""

    integers: bytes | Entry
    strides: tuple[Size, ...]


class Offsets(NamedTuple):
    """The offset at some indices is `start + first + sum(strides * indices)`, plus the `lists`."""

    start: Size
    first: Size
    strides: tuple[Size, ...] = ()
    lists: tuple[Listed, ...] = ()


def describe(
    table: TableWriter, offsets: np.ndarray, start: Size = 0, arrays: np.ndarray | None = None
) -> Offsets:
    """The `offsets`, counted from `start`.

    Args:
        arrays: For each offset, a number for the array in which it lies, if there are several and
            they may move. A stride from one to another would be a coincidence, and is not used.
    """
    first = int(offsets.flat[0])
    strides: list[Size] = []
    irregular = []
    for axis in range(offsets.ndim):
        stride = _stride(offsets, axis)
        if stride is None or (arrays is not None and _stride(arrays, axis) != 0):
            irregular.append(axis)
            stride = 0
        strides.append(table.size(stride))

    if arrays is None and not irregular:
        return Offsets(start, table.size(first), tuple(strides))

    rest = _along(offsets, irregular)
    if arrays is None and len(irregular) == 1:
        # Rows in any order, such as matrices at the ends of edges. Without the place within a row,
        # the list is the same for all their entries.
        within_row = first % int(np.gcd.reduce(rest - first, axis=None))
        listed = _listed(table, rest - within_row)
        return Offsets(start, table.size(within_row), tuple(strides), (listed,))

    groups = [irregular]
    if _is_sum_of_lines(rest - first, arrays):
        groups = [[axis] for axis in irregular]
    lists = tuple(_listed(table, _along(rest, axes) - first) for axes in groups)
    return Offsets(start, table.varying(first), tuple(strides), lists)


def _stride(x: np.ndarray, axis: int) -> int | None:
    """The difference between neighbours along an axis, if it is the same everywhere."""
    if x.shape[axis] == 1:
        return 0
    x = x.swapaxes(0, axis)
    steps = x[1:] - x[:-1]
    stride = int(steps.flat[0])
    if np.count_nonzero(steps != stride):
        return None
    return stride


def _along(x: np.ndarray, axes: list[int]) -> np.ndarray:
    """`x` with each of the other axes cut to its first entry."""
    return x[tuple(slice(None) if axis in axes else slice(1) for axis in range(x.ndim))]


def _is_sum_of_lines(offsets: np.ndarray, arrays: np.ndarray | None) -> bool:
    """Whether offsets that begin at zero are a sum with one term for each axis."""
    axes = range(offsets.ndim)
    if arrays is not None and sum(_stride(arrays, axis) != 0 for axis in axes) > 1:
        return False
    return np.array_equal(sum(_along(offsets, [axis]) for axis in axes), offsets)


def _listed(table: TableWriter, offsets: np.ndarray) -> Listed:
    strides: list[Size] = []
    for axis, length in enumerate(offsets.shape):
        stride = math.prod(offsets.shape[axis + 1 :])
        if length == 1:
            strides.append(0)
        elif stride == 1:
            strides.append(1)
        else:
            strides.append(table.varying(stride))
    return Listed(table.integers(offsets.ravel()), tuple(strides))

"""Turns an array of offsets that is known at compile time into code that looks one up."""

from collections.abc import Callable

import numpy as np

from .language import INTEGER, WORD, Index, Pointer, Value, table

Lookup = Callable[..., Index]


class Offsets:
    """Makes look-ups for one kernel. Those that need equal tables share one."""

    def __init__(self) -> None:
        self._tables: dict[bytes, Pointer] = {}

    def lookup(self, offsets: np.ndarray) -> Lookup:
        """The function `offsets[indices]`, for indices that may be known only at run time.

        It is a sum with one term for each axis where the offsets allow that, which is nearly
        always. Otherwise it reads a table of them all.
        """
        first = int(offsets.flat[0])
        lines = []
        as_sum = np.full(offsets.shape, first)
        grids: tuple[np.ndarray, ...] = np.indices(offsets.shape, sparse=True)
        for axis, grid in enumerate(grids):
            line = np.moveaxis(offsets, axis, 0).reshape(offsets.shape[axis], -1)[:, 0] - first
            lines.append(line)
            as_sum += line[grid]
        if (as_sum != offsets).any():
            position = self.lookup(np.arange(offsets.size).reshape(offsets.shape))
            flat = self._along(offsets.ravel())
            return lambda *indices: flat(position(*indices))

        terms = [self._along(line) for line in lines]

        def offset(*indices: Index) -> Index:
            total: Index = first
            for term, index in zip(terms, indices, strict=True):
                total = total + term(index)
            return total

        return offset

    def _along(self, line: np.ndarray) -> Callable[[Index], Index]:
        """`line[index]`: by a stride if it has one, and otherwise by a table."""
        stride = int(line[min(1, len(line) - 1)])
        if (line == stride * np.arange(len(line))).all():
            return lambda index: index * stride
        key = line.tobytes()
        if key not in self._tables:
            self._tables[key] = table(line, WORD)
        entries = self._tables[key]

        def entry(index: Index) -> Index:
            if isinstance(index, Value):
                return entries[index].cast("sext", INTEGER)
            return int(line[index])

        return entry

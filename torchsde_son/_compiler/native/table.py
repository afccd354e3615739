"""The numbers that a kernel reads as it runs, so that its code serves a graph of any length."""

from collections.abc import Hashable
from typing import NamedTuple, TypeAlias

import numpy as np

# The longest that a size in the code of a flexible kernel may be. That code takes any size in the
# table to be longer, and so to fill a register.
LONGEST_FIXED = 16


class Entry(NamedTuple):
    """A number that the code reads from its table."""

    position: int


Size: TypeAlias = int | Entry  # a length or an offset


class Table:
    """The entries for one graph. Kernels compute addresses from them without a check.

    Attributes:
        code: The name of the only code that may read it.
        words: The 32-bit integers, by their positions. A real number takes two.
        work: The arithmetic for one sample and step, by which the kernel's cost is multiplied.
    """

    def __init__(self, code: str, words: np.ndarray, work: int) -> None:
        self.code = code
        self.words = words
        self.words.flags.writeable = False
        self.work = work


class TableWriter:
    """Decides of each number whether it is fixed in the code, or is an entry of the table.

    Two entries are not merged just because they are equal. Otherwise the code for a length would
    change wherever that length happens to equal another.

    Args:
        is_flexible: If not, every number is fixed, which gives the fastest code.
    """

    def __init__(self, is_flexible: bool) -> None:
        self.is_flexible = is_flexible
        self._words: list[int] = []
        self._lists: list[tuple[Entry, np.ndarray]] = []
        self._known: dict[Hashable, Entry] = {}

    def is_fixed(self, size: int) -> bool:
        return not self.is_flexible or abs(size) <= LONGEST_FIXED

    def size(self, size: int) -> Size:
        """A length or a stride. A short one is fixed, such as the 3 or the 9 of a rotation."""
        if self.is_fixed(size):
            return size
        return self._add(size)

    def varying(self, size: int, key: Hashable = None) -> Size:
        """One that may differ between lengths even if it is small. Equal keys share an entry."""
        if not self.is_flexible:
            return size
        if key is None:
            return self._add(size)
        if key not in self._known:
            self._known[key] = self._add(size)
        assert self._words[self._known[key].position] == size, "a key stands for one number"
        return self._known[key]

    def real(self, value: float) -> float | Entry:
        """A constant of the arithmetic. It may be a length, as the divisor of a mean is."""
        if not self.is_flexible or (value.is_integer() and abs(value) <= LONGEST_FIXED):
            return value
        low, high = np.array([value]).view(np.int32).tolist()
        entry = self._add(low)
        self._add(high)
        return entry

    def integers(self, values: np.ndarray) -> bytes | Entry:
        """A list of 32-bit integers: either its bytes, or an entry that holds its position.

        Long lists are not equal by chance, so those that are share their entry.
        """
        values = values.astype(np.int32)
        key = values.tobytes()
        if not self.is_flexible:
            return key
        if key not in self._known or len(values) <= LONGEST_FIXED:
            self._known[key] = self._add(0)
            self._lists.append((self._known[key], values))
        return self._known[key]

    def finish(self, code: str, work: int) -> Table:
        """The lists come last, so that the positions of entries do not depend on their lengths."""
        position = len(self._words)
        for entry, values in self._lists:
            self._words[entry.position] = position
            position += len(values)
        lists = [values for _, values in self._lists]
        return Table(code, np.concatenate([np.array(self._words, np.int32), *lists]), work)

    def _add(self, word: int) -> Entry:
        self._words.append(word)
        return Entry(len(self._words) - 1)

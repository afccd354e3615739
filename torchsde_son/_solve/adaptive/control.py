"""The size of the next step, from the errors of the last."""

import math
from typing import NamedTuple

import numpy as np

_PATIENCE = 8  # accepted steps after a rejection, before one with noise may grow again
_SAFETY = 0.8  # the share of the size at which the error would just meet the tolerance
_LEAST_GROWTH = 1.2


class Point(NamedTuple):
    """The end of a step.

    Attributes:
        t: Its time.
        gap: The number of the last knot up to it.
        share: How far it is from that knot to the next.
        step: The length of the step that led to it.
    """

    t: float
    gap: int
    share: float
    step: float


class Ruler:
    """Measures off steps between `knots`. A `dyadic` step is one of 2^k equal parts of its gap."""

    def __init__(self, knots: np.ndarray, dyadic: bool) -> None:
        self._knots: list[float] = knots.tolist()
        self._dyadic = dyadic

    def knot(self, index: int, step: float = 0.0) -> Point:
        """That knot, or the last copy of it if its time repeats."""
        knots = self._knots
        while index + 1 < len(knots) and knots[index + 1] == knots[index]:
            index += 1
        return Point(knots[index], index, 0.0, step)

    def is_end(self, point: Point) -> bool:
        return point.gap == len(self._knots) - 1

    def after(self, point: Point, size: float) -> Point:
        """The end of a step from `point` that is no longer than `size`, but for rounding."""
        start = self._knots[point.gap]
        span = self._knots[point.gap + 1] - start
        wanted = size / abs(span) * (1 + 1e-9)
        left = 1 - point.share
        if self._dyadic:
            share = 2.0 ** math.floor(math.log2(min(wanted, 1)))
            while point.share % share:
                share /= 2
        elif wanted >= left:
            share = left
        else:
            share = min(size / abs(span), left / 2)  # which leaves no sliver before the knot
        step = share * abs(span)
        if share == left:
            return self.knot(point.gap + 1, step)
        share += point.share
        return Point(start + share * span, point.gap, share, step)


class Controller:
    """Keeps the size as it is while the errors allow, so that a kernel can take many steps at once.

    Only a rejection makes it smaller.

    Args:
        size: That of the first step.
        least: The least size.
        longest: The greatest.
        order: The power of its length that a step's error goes as. It is 1 with noise.
    """

    def __init__(self, size: float, least: float, longest: float, order: int) -> None:
        self.least = least
        self.size = min(max(size, least), longest)
        self._longest = longest
        self._order = order
        self._wait = 0

    def may_shrink(self, step: float) -> bool:
        return min(self.size, step) > self.least

    def reject(self, step: float, error: float) -> None:
        factor = _SAFETY * error ** (-1 / max(self._order, 2))
        self.size = max(self.least, step * max(0.2, factor))
        self._wait = _PATIENCE

    def accept(self, step: float, error: float) -> None:
        """`error` is in units of the tolerance."""
        error = max(error, 1e-12)
        if self._order > 1:
            factor = min(10.0, _SAFETY * error ** (-1 / self._order))
        elif self._wait:
            self._wait -= 1
            return
        else:
            factor = min(2.0, 0.7 / error)
        if factor > _LEAST_GROWTH:
            self.size = min(self._longest, max(self.size, step * factor))

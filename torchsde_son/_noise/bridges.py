"""A seeded Brownian path for steps that are not known beforehand, refined by Brownian bridges.

Each gap between two knots is cut in 16, each piece in 16 again, and so on. The increments over the
pieces of one cut are normal, given their sum, and are a pure function of the seed and of their
place. So a step that is rejected, or taken again by the adjoint, meets the same path. The price is
that a step must be dyadic: one of the 2^k equal parts of its gap.
"""

import bisect
import functools
import itertools
import math
from collections import OrderedDict

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import to_device
from .._equation.equation import Equation
from .._schemes.scheme import Extra
from .._time.grid import Block
from .normals import normals
from .sources import Draw, approximate_area, key_of, stretched, width_of

_HALVINGS = 4  # in one cut
_PIECES = 2**_HALVINGS
_MOST_CUTS = 24  # that are remembered: those above the shortest step, and their neighbours

_PATH, _AREAS = range(2**21, 2**21 + 2)  # streams, far from those of fixed steps


class BridgedNoise:
    """The path over the gaps between `knots`, which are in the order of travel.

    A part of a gap is named by its number in a binary heap: the gap is 1, and the halves of part
    `i` are `2i` and `2i + 1`.
    """

    def __init__(self, equation: Equation, extra: Extra, seed: int, knots: np.ndarray) -> None:
        self.width = width_of(equation, extra)
        self._equation = equation
        self._extra = extra
        self._seed = seed
        self._knots = np.unique(equation.direction * knots).tolist()
        self._cuts: OrderedDict[tuple[int, int], tuple[Tensor, ...]] = OrderedDict()

    def draw(self, block: Block) -> Draw:
        times = (self._equation.direction * block.times).tolist()
        steps = [self._locate(t0, t1) for t0, t1 in itertools.pairwise(times)]
        dW = torch.stack([self._increment(gap, part) for gap, part in steps])
        if self._extra is None:
            return stretched(block, Draw(dW))
        first_halves = torch.stack([self._increment(gap, 2 * part) for gap, part in steps])
        copy = 2 * first_halves - dW
        if self._extra == "copy":
            return stretched(block, Draw(dW, copy))
        # The two halves account for half of an area's variance.
        rest = torch.stack([self._rest_of_area(gap, part) for gap, part in steps])
        return stretched(block, Draw(dW, approximate_area(dW, copy / 4, rest)))

    def _locate(self, t0: float, t1: float) -> tuple[int, int]:
        """The gap of a step, and its part of that gap."""
        middle = t0 + (t1 - t0) / 2
        gap = min(bisect.bisect_right(self._knots, middle), len(self._knots) - 1) - 1
        start = self._knots[gap]
        length = self._knots[gap + 1] - start
        parts = 2 ** round(math.log2(length / (t1 - t0)))
        return gap, parts + min(int((middle - start) / length * parts), parts - 1)

    def _length(self, gap: int, part: int) -> float:
        return (self._knots[gap + 1] - self._knots[gap]) / 2 ** (part.bit_length() - 1)

    def _increment(self, gap: int, part: int) -> Tensor:
        """`(batch, channels)`."""
        halvings = part.bit_length() - 1
        within = (halvings - 1) % _HALVINGS + 1 if halvings else 0  # since the last cut began
        whole = part >> within
        return self._cut(gap, whole)[part - (whole << within) + (1 << within) - 1]

    def _cut(self, gap: int, part: int) -> tuple[Tensor, ...]:
        """The increments over a part, its halves, their halves and so on, in the heap's order."""
        place = gap, part
        if place in self._cuts:
            self._cuts.move_to_end(place)
            return self._cuts[place]
        deviation = math.sqrt(self._length(gap, part) / _PIECES)
        pieces = self._normals((_PATH, *place), np.full(_PIECES, deviation))
        if part > 1:
            pieces = pieces + (self._increment(gap, part) - pieces.sum(0)) / _PIECES
        sums = to_device(_sums_of_pieces(), pieces.dtype, pieces.device)
        self._cuts[place] = (sums @ pieces.flatten(1)).view(-1, *pieces.shape[1:]).unbind()
        if len(self._cuts) > _MOST_CUTS:
            self._cuts.popitem(last=False)
        return self._cuts[place]

    def _rest_of_area(self, gap: int, part: int) -> Tensor:
        deviation = np.array([self._length(gap, part) / 4])
        return self._normals((_AREAS, gap, part), deviation, self._equation.channels)[0]

    def _normals(self, stream: tuple[int, ...], deviations: np.ndarray, *more: int) -> Tensor:
        equation = self._equation
        shape = equation.batch, equation.channels, *more
        key = key_of(self._seed, *stream)
        return normals(key, 0, deviations, shape, equation.dtype, equation.device)


@functools.cache
def _sums_of_pieces() -> np.ndarray:
    """Row `i - 1` has ones at the pieces that make up part `i`."""
    levels = [np.eye(2**k).repeat(_PIECES >> k, axis=1) for k in range(_HALVINGS + 1)]
    return np.concatenate(levels)

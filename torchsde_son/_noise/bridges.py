"""A seeded Brownian path for steps that are not known beforehand, refined by Brownian bridges.

Each gap between two knots has a normal increment. A part of length `l` and increment `W` has the
halves `(W + sqrt(l) z) / 2` and `(W - sqrt(l) z) / 2`, for a normal `z` that is a pure function of
the seed and of that part. This is Lévy's construction. So a step that is rejected, or taken again
by the adjoint, meets the same path. The price is that a step must be dyadic: one of the 2^k equal
parts of its gap.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor
from torch.nn.functional import embedding_bag

from .._common.arrays import to_device, to_indices
from .._equation.equation import Equation
from .._schemes.scheme import Extra
from .._time.grid import Block
from .normals import named_normals
from .sources import Draw, approximate_area, key_of, stretched, width_of

_PATH, _AREAS = range(2**21, 2**21 + 2)  # streams, far from those of fixed steps


class _Parts(NamedTuple):
    """Dyadic parts of gaps. Each field is `(steps,)`.

    Attributes:
        gap: The number of the gap.
        depth: How often it was halved.
        number: The part's place in a binary heap: the gap is 1, and the halves of `i` are `2i` and
            `2i + 1`.
        length: That of the part.
    """

    gap: np.ndarray
    depth: np.ndarray
    number: np.ndarray
    length: np.ndarray


class BridgedNoise:
    """The path over the gaps between `knots`, which are in the order of travel."""

    def __init__(self, equation: Equation, extra: Extra, seed: int, knots: np.ndarray) -> None:
        self.width = width_of(equation, extra)
        self._equation = equation
        self._extra = extra
        self._seed = seed
        self._knots = np.unique(equation.direction * knots)
        self._gaps = np.diff(self._knots)

    def draw(self, block: Block) -> Draw:
        parts = self._locate(self._equation.direction * block.times)
        dW = self._increments(parts)
        if self._extra is None:
            return stretched(block, Draw(dW))
        copy = self._own_normals(_PATH, parts, np.sqrt(parts.length))
        if self._extra == "copy":
            return stretched(block, Draw(dW, copy))
        # The two halves account for half of an area's variance.
        rest = self._own_normals(_AREAS, parts, parts.length / 4, self._equation.channels)
        return stretched(block, Draw(dW, approximate_area(dW, copy / 4, rest)))

    def _locate(self, times: np.ndarray) -> _Parts:
        """The parts between consecutive times."""
        h = times[1:] - times[:-1]
        middles = times[:-1] + h / 2
        gap = self._knots[1:-1].searchsorted(middles, "right")
        whole = self._gaps[gap]
        depth = np.log2(whole / h).round().astype(np.int64)
        count = 1 << depth
        length = whole / count
        place = ((middles - self._knots[gap]) / length).astype(np.int64)
        return _Parts(gap, depth, count + np.minimum(place, count - 1), length)

    def _increments(self, parts: _Parts) -> Tensor:
        """`(steps, batch, channels)`: sums of the normals of the parts above, and of the gap's.

        The arrays are `(terms, steps)`. The first term is the gap's increment, under the number 0.
        """
        terms = np.arange(parts.depth.max() + 1)[:, None]
        halvings = parts.depth + 1 - terms  # that lead from the term's part to the step
        has_term = halvings > 0
        halvings = np.maximum(halvings, 1)
        signs = 1 - 2 * ((parts.number >> (halvings - 1)) & 1)
        signs[0] = 1
        variances = np.ldexp(parts.length, -np.minimum(halvings, parts.depth))
        weights = np.where(has_term, signs * np.sqrt(variances), 0)

        # Neighbouring steps lie in the same parts, whose normals are drawn once.
        above = parts.number >> halvings
        is_new = np.ones(above.shape, bool)
        is_new[:, 1:] = (above[:, 1:] != above[:, :-1]) | (parts.gap[1:] != parts.gap[:-1])
        gaps = parts.gap[is_new.nonzero()[1]]
        normals = self._normals(_PATH, gaps, above[is_new])
        rows = is_new.cumsum().reshape(above.shape) - 1
        sums = embedding_bag(
            to_indices(rows.T, normals.device),
            normals.flatten(1),
            mode="sum",
            per_sample_weights=to_device(weights.T, normals.dtype, normals.device),
        )
        return sums.view(-1, *normals.shape[1:])

    def _own_normals(self, stream: int, parts: _Parts, scales: np.ndarray, *more: int) -> Tensor:
        """Those of the parts themselves, with the standard deviations `scales`."""
        normals = self._normals(stream, parts.gap, parts.number, *more)
        scales = scales.reshape(-1, *[1] * (normals.ndim - 1))
        return normals * to_device(scales, normals.dtype, normals.device)

    def _normals(self, stream: int, gaps: np.ndarray, numbers: np.ndarray, *more: int) -> Tensor:
        """Standard normals for each of these parts, `(parts, batch, channels, *more)`."""
        equation = self._equation
        low, high = key_of(self._seed, stream)
        names = np.empty((len(gaps), 3), np.uint32)
        names[:, 0] = (numbers & 0xFFFFFFFF) ^ low
        names[:, 1] = (numbers >> 32) ^ high
        names[:, 2] = gaps
        shape = equation.batch, equation.channels, *more
        return named_normals(names, shape, equation.dtype, equation.device)

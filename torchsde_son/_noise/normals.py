"""Normal variates that are a pure function of a key, a row and a position in the row.

Nothing needs storing to draw a row again, and a seed gives the same numbers, to rounding, in
both precisions and on every device.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import to_device, to_indices
from .._compiler.native.layout import contiguous_strides
from .._kernels import draws
from .._kernels.threefry import threefry


def plain_normals(key: tuple[int, int], first_row: int, scales: Tensor, pairs: Tensor) -> Tensor:
    """Two normals for each of the `pairs` in each row, by Threefry and Box-Muller.

    This defines the kernel. The counter of a pair is its number and its row.

    Args:
        key: Two 32-bit words.
        first_row: The number of the first row.
        scales: `(rows,)`, the standard deviation in each row.
        pairs: `(count,)`, the numbers of the pairs, as int64.

    Returns:
        `(rows, 2 count)`.
    """
    rows = torch.arange(first_row, first_row + len(scales), device=scales.device)[:, None]
    return _box_muller(key, rows, scales, pairs)


def plain_named_normals(names: Tensor, pairs: Tensor, dtype: torch.dtype) -> Tensor:
    """As `plain_normals`, where each row has its own key and number in `names`, `(rows, 3)`."""
    low, high, rows = names[..., None].unbind(1)
    return _box_muller((low, high), rows, names.new_ones(len(names), dtype=dtype), pairs)


def _box_muller(key: Sequence[Tensor | int], rows: Tensor, scales: Tensor, pairs: Tensor) -> Tensor:
    first, second = threefry(key, pairs, rows, wrap=lambda x: x & 0xFFFFFFFF)
    uniform = (first.to(scales.dtype) + 0.5) * 2.0**-32  # never zero
    radius = (-2 * uniform.log()).sqrt() * scales[:, None]
    angle = second.to(torch.int32).to(scales.dtype) * (2 * math.pi * 2.0**-32)
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1).flatten(1)


def normals(
    key: tuple[int, int],
    first_row: int,
    scales: np.ndarray,
    shape: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """`(len(scales), *shape)` normals, with the standard deviation `scales[i]` in row `i`."""
    deviations = to_device(scales, dtype, device)
    tiles = _tiles_for(shape)
    drawn = draws.normals(key, first_row, deviations, tiles)
    if drawn is None:
        drawn = plain_normals(key, first_row, deviations, _pairs_in(tiles, device))
    return _without_padding(drawn, shape)


def named_normals(
    names: np.ndarray, shape: Sequence[int], dtype: torch.dtype, device: torch.device
) -> Tensor:
    """`(len(names), *shape)` standard normals. A name is three 32-bit words: a key and a row."""
    tiles = _tiles_for(shape)
    drawn = None
    if device.type == "cpu":
        drawn = draws.named_normals(names, dtype, tiles)
    if drawn is None:
        drawn = plain_named_normals(to_indices(names, device), _pairs_in(tiles, device), dtype)
    return _without_padding(drawn, shape)


def _tiles_for(shape: Sequence[int]) -> int:
    return math.ceil(math.prod(shape) / draws.NORMALS_IN_TILE)


def _pairs_in(tiles: int, device: torch.device) -> Tensor:
    return torch.arange(tiles * draws.NORMALS_IN_TILE // 2, device=device)


def _without_padding(drawn: Tensor, shape: Sequence[int]) -> Tensor:
    """The first numbers of each row of whole tiles, in this shape."""
    return drawn.as_strided((drawn.shape[0], *shape), _padded_strides(*shape))


@functools.lru_cache(maxsize=32)
def _padded_strides(*shape: int) -> tuple[int, ...]:
    return _tiles_for(shape) * draws.NORMALS_IN_TILE, *contiguous_strides(shape)

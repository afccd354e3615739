"""Normal variates that are a pure function of a key, a row and a position in the row.

Nothing needs storing to draw a row again, and a seed gives the same numbers, to rounding, in
both precisions and on every device.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import to_device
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
    tiles = math.ceil(math.prod(shape) / draws.NORMALS_IN_TILE)
    padded_row = tiles * draws.NORMALS_IN_TILE
    drawn = draws.normals(key, first_row, deviations, tiles)
    if drawn is None:
        pairs = torch.arange(padded_row // 2, device=device)
        drawn = plain_normals(key, first_row, deviations, pairs)
    return drawn.as_strided((len(scales), *shape), (padded_row, *contiguous_strides(shape)))

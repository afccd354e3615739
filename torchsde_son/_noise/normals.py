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
from .._compiler.native import gate
from .._compiler.native.joining import load
from .._kernels.threefry import threefry

_TILE = 64  # numbers that the kernel writes at a time


def plain_normals(key: tuple[int, int], first_row: int, scales: Tensor, pairs: Tensor) -> Tensor:
    """Two normals for each of the `pairs` in each row, by Threefry and Box-Muller.

    This defines the kernel.
    """
    rows = torch.arange(first_row, first_row + len(scales), device=scales.device)[:, None]
    first, second = threefry(key, pairs, rows, wrap=lambda x: x & 0xFFFFFFFF)
    radius = (-2 * ((first.to(scales.dtype) + 0.5) * 2.0**-32).log()).sqrt() * scales[:, None]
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
    tiles = math.ceil(math.prod(shape) / _TILE)
    drawn = _by_kernel(key, first_row, deviations, tiles)
    if drawn is None:
        pairs = torch.arange(tiles * _TILE // 2, device=device)
        drawn = plain_normals(key, first_row, deviations, pairs)
    strides = (math.prod(shape[i + 1 :]) for i in range(len(shape)))
    return drawn.as_strided((len(scales), *shape), (tiles * _TILE, *strides))


def _by_kernel(key: tuple[int, int], first_row: int, scales: Tensor, tiles: int) -> Tensor | None:
    if not (gate.is_open() and scales.is_cpu):
        return None
    kernel = load("_kernels.programs.normals.fill", scales.dtype)
    results = kernel and kernel(scales, range(tiles), first_row, *key)
    return results[0] if results else None

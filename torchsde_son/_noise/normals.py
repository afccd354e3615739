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
    samples: Tensor | None = None,
) -> Tensor:
    """`(len(scales), *shape)` normals, with the standard deviation `scales[i]` in row `i`.

    Given `samples`, only those entries of the shape's first axis are drawn.
    """
    deviations, size, width = (
        to_device(scales, dtype, device),
        math.prod(shape),
        math.prod(shape[1:]),
    )
    count, skipped = -(-size // _TILE), None
    if samples is not None:
        places = samples[:, None] * width + torch.arange(width, device=device)
        tiles, among = (places // _TILE).unique_consecutive(return_inverse=True)
        count, skipped = len(tiles), tiles - torch.arange(len(tiles), device=device)
    exact = skipped is None or size < 2**24 * _TILE  # the kernel reads `skipped` as reals
    kernel = (
        load("_kernels.programs.normals.fill", dtype)
        if gate.is_open() and deviations.is_cpu and exact
        else None
    )
    offsets = None if skipped is None else skipped.to(dtype)
    if results := kernel and kernel(deviations, range(count), offsets, first_row, *key):
        drawn = results[0]
    else:
        pairs = torch.arange(count * _TILE // 2, device=device).view(count, -1)
        pairs = pairs if skipped is None else pairs + skipped[:, None] * (_TILE // 2)
        drawn = plain_normals(key, first_row, deviations, pairs.flatten())
    if samples is not None:
        return drawn.flatten(1)[:, among * _TILE + places % _TILE].view(
            len(scales), len(samples), *shape[1:]
        )
    strides = (math.prod(shape[i + 1 :]) for i in range(len(shape)))
    return drawn.as_strided((len(scales), *shape), (count * _TILE, *strides))

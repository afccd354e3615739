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
from .._jit import gate
from .._kernels.joining import load
from .._kernels.threefry import threefry

_TILE = 64  # numbers that the kernel writes at a time


def plain_normals(key: tuple[int, int], first_row: int, scales: Tensor, size: int) -> Tensor:
    """`(len(scales), size)` normals, by Threefry and Box-Muller. This defines the kernel."""
    pairs = torch.arange((size + 1) // 2, device=scales.device)
    rows = torch.arange(first_row, first_row + len(scales), device=scales.device)[:, None]
    first, second = threefry(key, pairs, rows, wrap=lambda x: x & 0xFFFFFFFF)
    radius = (-2 * ((first.to(scales.dtype) + 0.5) * 2.0**-32).log()).sqrt() * scales[:, None]
    angle = second.to(torch.int32).to(scales.dtype) * (2 * math.pi * 2.0**-32)
    return torch.stack([radius * angle.cos(), radius * angle.sin()], -1).flatten(1)[:, :size]


def normals(
    key: tuple[int, int],
    first_row: int,
    scales: np.ndarray,
    shape: Sequence[int],
    dtype: torch.dtype,
    device: torch.device,
) -> Tensor:
    """`(len(scales), *shape)` normals, with the standard deviation `scales[i]` in row `i`."""
    size = math.prod(shape)
    deviations = to_device(scales, dtype, device)
    kernel = load("normals.fill", dtype) if gate.is_open() and deviations.is_cpu else None
    results = kernel(deviations, range(-(-size // _TILE)), first_row, *key) if kernel else None
    if results is None:
        return plain_normals(key, first_row, deviations, size).unflatten(1, shape)
    strides = (math.prod(shape[i + 1 :]) for i in range(len(shape)))
    return results[0].as_strided((len(scales), *shape), (results[0].stride(0), *strides))

"""The kernels that draw random numbers. No gradient passes through them."""

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import to_device
from .._compiler.native import gate
from .._compiler.native.loading import compile_kernel, loader

NORMALS_IN_TILE = 64  # numbers that the kernel of normals writes at a time


@loader
def _normals_kernel(dtype: torch.dtype) -> gate.Kernel | None:
    from .programs.normals import fill

    return compile_kernel(fill, dtype, NORMALS_IN_TILE)


@loader
def _named_normals_kernel(dtype: torch.dtype) -> gate.Kernel | None:
    from .programs.normals import fill_named

    return compile_kernel(fill_named, dtype, NORMALS_IN_TILE)


@loader
def _heat_kernel(dtype: torch.dtype) -> gate.Kernel | None:
    from .programs.heat import draw

    return compile_kernel(draw, dtype)


def normals(key: tuple[int, int], first_row: int, scales: Tensor, tiles: int) -> Tensor | None:
    """`(len(scales), tiles, NORMALS_IN_TILE)` normals, as `_noise.normals` defines them."""
    if not (gate.is_open() and scales.is_cpu):
        return None
    kernel = _normals_kernel(scales.dtype)
    if kernel is None:
        return None
    launched = kernel(scales, range(tiles), first_row, *key)
    if launched is None:
        return None
    outputs, _ = launched
    return outputs[0]


def named_normals(names: np.ndarray, dtype: torch.dtype, tiles: int) -> Tensor | None:
    """`(len(names), tiles, NORMALS_IN_TILE)` normals on the CPU, for `(rows, 3)` 32-bit words."""
    if not gate.is_open():
        return None
    kernel = _named_normals_kernel(dtype)
    if kernel is None:
        return None
    digits = names.astype("<u4").view("<u2")  # which either precision holds exactly
    launched = kernel(to_device(digits, dtype, torch.device("cpu")), range(tiles))
    if launched is None:
        return None
    outputs, _ = launched
    return outputs[0]


def heat(loc: Tensor, t: Tensor, with_vectors: bool) -> tuple[Tensor, Tensor] | None:
    """Draws of Brownian motion on SO(3) from `loc`, `(..., 3, 3)`, after the times `t`, `(...)`.

    The second result is the rotation vectors that lead to them from `loc`, or None unless they are
    asked for. The key comes from torch's global generator.
    """
    if not (gate.is_open() and loc.is_cpu):
        return None
    kernel = _heat_kernel(loc.dtype)
    if kernel is None:
        return None
    if t.ndim != 1:
        t = t.reshape(-1)
    key = int(torch.randint(2**63 - 1, (), device="cpu"))
    launched = kernel(loc, t, key, with_vectors)
    if launched is None:
        return None
    (rotations, vectors), _ = launched
    return rotations, vectors

"""Loads kernels on first use, and launches them on torch's own threads."""

import ctypes
import functools
import math
import os
import struct
import threading
import warnings
from array import array
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common.modes import transformed

# A launch passes one array of 64-bit words: this header, then the kernel's arguments.
TICKET, FLAGS, SHARES, HEADER = range(4)

# What a kernel can flag.
HALVED = 1  # an increment passed its limit, and was taken in pieces
UNFIT = 2  # an increment is out of the kernel's range, so its result must not be used
NOT_SKEW = 4  # |Z + Z^T|_F passed SKEW_TOLERANCE * (1 + |Z|_F)
SKEW_TOLERANCE = 1e-2

enabled = os.environ.get("TORCHSDE_SON_KERNELS") != "0"

_WORK_PER_THREAD = 10_000  # nanoseconds; waking a thread for less does not pay
_KINDS, _has_storage = (Tensor, torch.nn.Parameter), torch._C._has_storage
_compiling = threading.Lock()


def usable(*tensors: Tensor | None) -> bool:
    """Whether kernels may read these tensors: real CPU memory, outside any transform."""
    if not enabled or transformed():
        return False
    for x in tensors:
        if x is None:
            continue
        # Some tensors have no memory, or a sign that is not yet applied to it.
        if not (type(x) in _KINDS and x.is_cpu and _has_storage(x) and x.data_ptr()) or x.is_neg():
            return False
    return True


def needs_gradient(*tensors: Tensor | None) -> bool:
    if torch.is_grad_enabled():
        for x in tensors:
            if x is not None and x.requires_grad:
                return True
    return False


def threads(work: float) -> int:
    """How many threads to use for about `work` nanoseconds of work."""
    if work < 2 * _WORK_PER_THREAD:
        return 1
    return min(torch.get_num_threads(), int(work / _WORK_PER_THREAD))


@functools.lru_cache
def bits(x: float) -> int:
    """A float as a word of the argument array."""
    return struct.unpack("q", struct.pack("d", x))[0]


def each_sample(kernel: "Kernel", cost: float, batch: int, *tensors: Tensor) -> int:
    """Launch a kernel on its inputs and then its outputs, which are contiguous. Give its flags."""
    tensors = tuple(x.contiguous() for x in tensors)
    return kernel(threads(batch * cost), (batch, *[x.data_ptr() for x in tensors]))


def each_matrix(kernel: "Kernel", cost: float, *matrices: Tensor) -> tuple[Tensor, int]:
    """The same for a kernel that maps `(..., n, n)` matrices to others."""
    out = torch.empty_like(matrices[0], memory_format=torch.contiguous_format)
    return out, each_sample(kernel, cost, math.prod(out.shape[:-2]), *matrices, out)


def address(x: Tensor | None) -> int:
    return 0 if x is None else x.data_ptr()


@functools.cache
def _fork_join() -> Callable[[int, int, int, int], None] | None:
    """The entry to torch's OpenMP pool, if it has one.

    A second pool would compete with torch's workers, which spin for a while after each operation.
    """
    try:
        entry = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    entry.restype = None
    return entry


class Kernel:
    """Compiled code. Calling it releases the GIL and returns the flags that it raised."""

    def __init__(self, address: int) -> None:
        self._address = address
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)

    def __call__(self, shares: int, arguments: Sequence[int]) -> int:
        words = array("q", (0, 0, shares, *arguments))
        if shares > 1 and (fork_join := _fork_join()):
            # Always the whole team: OpenMP would end and restart threads for a smaller one.
            fork_join(self._address, words.buffer_info()[0], torch.get_num_threads(), 0)
        else:
            self._function(words.buffer_info()[0])
        return words[FLAGS]


@functools.cache
def load(name: str, dtype: torch.dtype, *fixed: Any) -> Kernel | None:
    """The kernel `"file.function"`, or None, with one warning, where nothing can be compiled."""
    global enabled
    try:
        with _compiling:
            from .compiler import compile_kernel

            return Kernel(compile_kernel(name, dtype.itemsize, fixed))
    except (ImportError, OSError, RuntimeError) as error:
        enabled = False
        message = f"torchsde_son cannot build its CPU kernels and uses plain torch instead: {error}"
        warnings.warn(message, stacklevel=2)
        return None

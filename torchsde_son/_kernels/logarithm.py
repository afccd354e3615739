"""The kernel for the logarithm with n > 3. It gives the value only."""

import torch
from torch import Tensor

from .._compiler.native import gate
from .._compiler.native.flags import UNFIT
from .._compiler.native.loading import compile_kernel, loader

_LARGEST = 128  # beyond this n, the kernel's products gain little over eigenvectors


@loader
def _kernel(dtype: torch.dtype, n: int) -> gate.Kernel | None:
    from .programs.logarithm import log

    return compile_kernel(log, dtype, n)


def log_by_kernel(R: Tensor) -> tuple[Tensor, Tensor | None] | None:
    """The logarithms of `(..., n, n)`, or None where the kernel does not apply.

    It declines a matrix that is no rotation, or is very near a half turn. The second result marks
    those, `(...)`, and is None if there are none.
    """
    n = R.shape[-1]
    if n > _LARGEST or not (R.is_cpu and gate.is_open()):
        return None
    kernel = _kernel(R.dtype, n)
    if kernel is None:
        return None
    launched = kernel(R)
    if launched is None:
        return None
    outputs, flags = launched
    Z = outputs[0]
    if flags & UNFIT:
        return Z, Z[..., 0, 0].isnan()
    return Z, None

"""The kernels that map matrices to one result, such as "retract", "log" and "tangent"."""

from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from .._compiler.native import gate
from .._compiler.native.flags import UNFIT
from .._compiler.native.joining import Gradients, attach, needs_gradient
from .._compiler.native.loading import compile_kernel, loader
from .sizes import LARGEST_SMALL, LARGEST_SQUARE


@loader
def _kernel(dtype: torch.dtype, name: str, n: int, *fixed: Hashable) -> gate.Kernel | None:
    if n <= LARGEST_SMALL:
        from .programs.small import MAPS
    elif n <= LARGEST_SQUARE:
        from .programs.large import MAPS
    else:
        return None
    return compile_kernel(MAPS[name], dtype, n, *fixed)


def launch(
    name: str,
    inputs: Sequence[Tensor],
    twin: Callable[..., Tensor],
    *fixed: Hashable,
    rejected: int = UNFIT,
) -> Tensor | None:
    """The result of a map, or None where no kernel applies or it raised a flag that is `rejected`.

    Args:
        name: A key of `MAPS` in `programs.small` or `programs.large`.
        inputs: Matrices `(..., n, n)`.
        twin: `twin(*inputs)` gives the same in plain torch.
        fixed: What the program is compiled for, besides n.
        rejected: The flags that make the result unusable.
    """
    if not gate.is_open():
        return None
    dtype = inputs[0].dtype
    n = inputs[0].shape[-1]
    kernel = _kernel(dtype, name, n, *fixed)
    if kernel is None:
        return None
    launched = kernel(*inputs)
    if launched is None:
        return None
    outputs, flags = launched
    if flags & rejected:
        return None
    if not needs_gradient(*inputs):
        return outputs[0]

    def backward(
        needed: Sequence[bool], saved: Sequence[Tensor], grads: Sequence[Tensor]
    ) -> Gradients | None:
        kernel = _kernel(dtype, f"{name}_backward", n, *fixed)
        if kernel is None:
            return None
        launched = kernel(*saved, *grads)
        if launched is None:
            return None
        return launched[0]

    return attach(outputs, inputs, backward, twin)[0]

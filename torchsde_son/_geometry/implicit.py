"""Derivatives for values that come out of a matrix decomposition.

Autograd through `eigh` or `svd` divides by the gaps between eigenvalues, and on SO(n) those gaps
are zero. So such a value is computed outside the graph, and gets its derivatives from the equation
that it solves.
"""

from collections.abc import Callable

from torch import Tensor

_EXACT_ORDERS = 3


def attach_derivatives(
    root: Tensor, residual: Callable[[Tensor], Tensor], correction: Callable[[Tensor], Tensor]
) -> Tensor:
    """Give a constant `root` of `residual` the derivatives of the implicit function.

    `correction` is the linear map from a residual to its Newton step at `root`. Each step below is
    zero in value and makes one more order of derivatives exact. The steps are plain torch, so they
    serve reverse mode, forward mode and `torch.func` alike.
    """
    for _ in range(_EXACT_ORDERS):
        error = residual(root)
        root = root + correction(error - error.detach())
    return root

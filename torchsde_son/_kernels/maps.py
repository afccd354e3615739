"""The kernels that map matrices to one result, such as "retract", "log" and "tangent"."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from .._compiler.native import gate
from .._compiler.native.flags import UNFIT
from .._compiler.native.joining import attach, needs_gradient, sized


def launch(
    name: str,
    inputs: Sequence[Tensor],
    twin: Callable[..., Tensor],
    *fixed: Any,
    rejected: int = UNFIT,
) -> Tensor | None:
    """The result, or None where no kernel applies or it raised a flag that is `rejected`."""
    if not gate.is_open():
        return None
    program = inputs[0].dtype, inputs[0].shape[-1], *fixed
    kernel = sized(name, *program)
    results = kernel and kernel(*inputs)
    if not results or results[1] & rejected:
        return None
    if not needs_gradient(*inputs):
        return results[0]

    def backward(_: Any, saved: Sequence[Tensor], grads: Sequence[Tensor]) -> list[Any] | None:
        kernel = sized(f"{name}_backward", *program)
        found = kernel(*saved, *grads) if kernel else None
        return found and found[:-1]

    return attach(results[:1], inputs, backward, twin)[0]

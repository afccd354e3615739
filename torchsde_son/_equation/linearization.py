"""A function of the state with its derivative in the coordinates of the tangent space."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .derivatives import Linear, drop_probe_graph, pullback_with_extras
from .report import Moment
from .space import Space, State

# It returns the value to differentiate, `(batch or 1, ...)`, and any other of the same call.
Function = Callable[[Moment, State], tuple[Tensor | None, Tensor | None]]


class Linearization(NamedTuple):
    """What one call of a `Function` gave.

    Attributes:
        value: Its first result, with the whole batch.
        other: Its second result.
        product: Takes a cotangent of the value to a gradient for each sample, `(batch, size)`. It
            raises `Independent` if the value does not depend on the state.
        connected: Whether the state needs gradients.
    """

    value: Tensor | None
    other: Tensor | None
    product: Linear
    connected: bool

    def finished(self, x: Tensor | None) -> Tensor | None:
        """A result or a derivative, without a graph that only the derivative gave it."""
        if x is None:
            return None
        return drop_probe_graph(x, self.connected)


def linearize(
    function: Function, space: Space, at: Moment, y: State, name: str, way_out: str
) -> Linearization:
    batch = len(y.R)

    def displaced(v: Tensor) -> tuple[Tensor, list[Tensor]]:
        moved = space.displace(y, v)
        # The fused kernels of attention have no second derivative.
        with sdpa_kernel(SDPBackend.MATH):
            value, other = function(at, moved)
        others = [] if other is None else [other]
        if value is None:  # `torch.func` takes only tensors, and no true value lacks axes
            return v.new_zeros(()), others
        return value.expand(batch, *value.shape[1:]), others

    parts = State(y.R, y.x).parts()
    value, product, others = pullback_with_extras(
        displaced, y.R.new_zeros(batch, space.size), parts
    )
    connected = any(part.requires_grad for part in parts)
    return Linearization(
        value if value.ndim else None, others[0] if others else None, product, connected
    )

"""Refuses a derivative that does not exist, because a jump lies on another time that steps land on.

Two such times share a knot, which moves with one of them. That gives the derivative if they move
together, as they do when one tensor serves as both `ts` and stamps. If they do not, the solution
has a kink: it matters which of the two comes first.
"""

import torch
from torch import Tensor
from torch.autograd import forward_ad

from .._common.graph import sources, stopping_at
from .._common.modes import largest

_AGREEMENT = 1e-4  # between two derivatives, either of which may have passed through float32


def guard_ties(shifts: Tensor, pairs: Tensor, name: str) -> None:
    """Make differentiation through `shifts` raise, unless both rows of `pairs` move together.

    Args:
        shifts: Those of the knots.
        pairs: `(2, ties)`: the shifts of some jumps, and of the knots that they lie on.
        name: What the jumps are, for the message.
    """
    if not pairs.numel():
        return

    def refuse_unless_equal(first: Tensor, second: Tensor) -> None:
        if largest((first - second).abs()) > _AGREEMENT * largest(first.abs()):
            raise ValueError(
                f"One of {name} lies on an output time or on another jump, and the two do not move "
                "together, so the solution has no derivative in them. Move them apart, compute "
                "both from one tensor, or detach both."
            )

    def check_gradients(_: Tensor) -> None:
        leaves = sources([pairs], [])[1]
        # Unequal weights, so that errors at different ties do not cancel.
        weights = 2 + torch.arange(pairs.shape[1], device=pairs.device).to(pairs).sin()
        zeros = torch.zeros_like(weights)
        with stopping_at(leaves):
            of_jumps, of_knots = [
                torch.autograd.grad(pairs, leaves, torch.stack(rows), retain_graph=True)
                for rows in ([weights, zeros], [zeros, weights])
            ]
        for first, second in zip(of_jumps, of_knots, strict=True):
            refuse_unless_equal(first, second)

    tangents = forward_ad.unpack_dual(pairs).tangent
    if tangents is not None:
        refuse_unless_equal(*tangents)
    if shifts.requires_grad:
        shifts.register_hook(check_gradients)

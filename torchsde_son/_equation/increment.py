"""What a scheme makes and a retraction consumes."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from .._common.recording import sealed
from .._geometry.plain import coordinates


class Increment(NamedTuple):
    """The coordinates `a h + b dW`, left unevaluated so that a kernel can form them.

    A missing `a` or `dW` is zero, and a missing `b` is one. `kl` is the share of the path's KL
    divergence that goes with it, so that every scheme integrates that to its own order.
    """

    a: Tensor | None
    h: float | Tensor
    b: Tensor | None
    dW: Tensor | None
    kl: Tensor | None = None
    unprojected: "Increment | None" = None  # a flat SDE's drift and noise, apart

    def coordinates(self) -> Tensor:
        return coordinates(self.a, self.h, self.b, self.dW)

    def plus(self, z: Tensor) -> "Increment":
        return Increment(self.a, self.h, None, z if self.dW is None else self.noise() + z, self.kl)

    def noise(self) -> Tensor:
        return coordinates(None, self.h, self.b, self.dW)


def _weighted_sum(weights: Sequence[float], terms: Sequence[Tensor | None]) -> Tensor | None:
    given = [term for term in terms if term is not None]
    if not given:
        return None
    weights = [weight for weight, term in zip(weights, terms, strict=True) if term is not None]
    return sealed(_add_up, weights, given)


def _add_up(weights: Sequence[float], terms: Sequence[Tensor]) -> Tensor:
    total = weights[0] * terms[0]
    for weight, term in zip(weights[1:], terms[1:], strict=True):
        total = total.add(term, alpha=weight)
    return total


def combine(weights: Sequence[float], increments: Sequence[Increment]) -> Increment:
    """A weighted sum of increments over the same step."""
    first = increments[0]
    a = _weighted_sum(weights, [z.a for z in increments])
    kl = _weighted_sum(weights, [z.kl for z in increments])
    if all(z.b is not None and z.dW is first.dW for z in increments):
        return Increment(
            a, first.h, _weighted_sum(weights, [z.b for z in increments]), first.dW, kl
        )
    noises = [None if z.dW is None else z.noise() for z in increments]
    return Increment(a, first.h, None, _weighted_sum(weights, noises), kl)

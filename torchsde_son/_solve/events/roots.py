"""Finds a change of sign for each sample at once, and never lets it out of its bracket."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_PATIENCE = 12  # iterations, after which every other one bisects
_MOST_ITERATIONS = _PATIENCE + 2 * 64

# The values at some points, `(batch,)`. Only those of the marked samples are read.
Function = Callable[[Tensor, Tensor], Tensor]


class Sample(NamedTuple):
    """A point and the function's value there, each `(batch,)`."""

    x: Tensor
    value: Tensor

    def where(self, condition: Tensor, other: "Sample") -> "Sample":
        x = torch.where(condition, self.x, other.x)
        return Sample(x, torch.where(condition, self.value, other.value))


class Bracket(NamedTuple):
    """The function is positive `before` its root, and is not `after` it."""

    before: Sample
    after: Sample

    def where(self, condition: Tensor, other: "Bracket") -> "Bracket":
        before = self.before.where(condition, other.before)
        return Bracket(before, self.after.where(condition, other.after))

    def secant(self) -> Tensor:
        """The share of the way back from `after` to `before` at which a line would be zero."""
        share = self.after.value / (self.after.value - self.before.value)
        return share.nan_to_num(0, 0, 0).clamp(0, 1)


def narrow(function: Function, bracket: Bracket, tolerance: Tensor) -> Bracket:
    """Narrow each bracket to twice its tolerance, by Chandrupatla's method.

    That interpolates the inverse function by a parabola where this is monotone, and bisects
    elsewhere. So it is fast on smooth functions, and safe on steep and jumping ones.
    """
    latest = bracket.after
    opposite = bracket.before
    share = bracket.secant()
    for iteration in range(_MOST_ITERATIONS):
        width = opposite.x - latest.x
        is_open = width.abs() > 2 * tolerance
        if not is_open.any():
            break
        if iteration >= _PATIENCE and iteration % 2:  # interpolation creeps up to a multiple root
            share = torch.full_like(share, 0.5)
        least = tolerance / width.abs()
        step = torch.where(is_open, share.clamp(least, 1 - least) * width, 0)
        x = latest.x + step
        new = Sample(x, function(x, is_open)).where(is_open, latest)
        same_side = (new.value > 0) == (latest.value > 0)
        dropped = latest.where(same_side, opposite)
        opposite = opposite.where(same_side, latest)
        latest = new
        share = _next_share(latest, opposite, dropped)
    return Bracket(latest, opposite).where(latest.value > 0, Bracket(opposite, latest))


def _next_share(a: Sample, b: Sample, c: Sample) -> Tensor:
    """How far to go from `a` towards `b`, which brackets the root with it. `c` lies beyond `a`."""
    position = (a.x - b.x) / (c.x - b.x)
    level = (a.value - b.value) / (c.value - b.value)
    is_monotone = (level.square() < position) & ((1 - level).square() < 1 - position)
    behind = (c.x - a.x) / (b.x - a.x)
    weight_b = a.value / (b.value - a.value) * c.value / (b.value - c.value)
    weight_c = a.value / (c.value - a.value) * b.value / (c.value - b.value)
    # Rounding makes a function flat around its root. To bisect from there would start afresh.
    cautious = (8 * behind.abs()).clamp(max=0.5)
    return torch.where(is_monotone, weight_b + behind * weight_c, cautious)

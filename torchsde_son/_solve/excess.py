"""`tasp` turns by the arcsine of the intended angle. This adds up what that does to a solve."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._common.modes import largest
from .._common.recording import recorder, sealed
from .._equation.increment import Increment
from .._equation.report import Report
from .._equation.space import Space
from .._geometry.algebra import hat

_MOST_ANGLE = math.radians(2)
_MOST_BIAS = 0.025  # of the noise's variance; Brownian motion on SO(3) at dt = 0.01 has 0.017
_MOST_NUMBERS = 4096  # in one sample of the noise
_SAMPLE_EVERY = 8  # blocks
_MOST_TERMS = 32  # that wait to be added up, since a sum of many costs little more than one of two


class Excess:
    """The drift is followed at every step. The noise changes slowly, and is sampled."""

    def __init__(self, space: Space) -> None:
        self._space = space
        self._layout = _layout(space)
        self._blocks = 0
        self._angles: list[Tensor] = []  # terms of the sum for each sample and rotation
        self._sampled: Tensor | None = None  # the last noise, which a kernel reports again
        self._last_drift: Tensor | None = None
        self._squares: Tensor | None = None  # the sum of the noise's squared norms
        self._draws = 0  # the number of terms in that sum
        self._freedom = 1  # the degrees of freedom of each

    def add(self, report: Report) -> None:
        """Take in the report of a block."""
        drifts = []
        for z in report.increments:
            if z.a is not None and (isinstance(z.h, Tensor) or z.h != 0):
                drifts.append((z.a, z.h))
        self._angles += report.excess
        if drifts:
            with torch.no_grad():
                self._angles.append(_cubes(_turns(drifts), *self._layout).sum(0))
        if len(self._angles) >= _MOST_TERMS:
            self._add_up()
        if self._space.n > 3:
            self._keep_last_drift(report.increments)
        if self._blocks % _SAMPLE_EVERY == 0:
            noisy = [z for z in report.increments if z.dW is not None]
            if noisy and noisy[-1].dW is not self._sampled:
                self._sample_noise(noisy)
        self._blocks += 1

    def _add_up(self) -> Tensor:
        self._angles = [_stack(self._angles).sum(0)]
        return self._angles[0]

    def _keep_last_drift(self, increments: Sequence[Increment]) -> None:
        drifts = [z.a for z in increments if z.a is not None]
        if drifts:
            self._last_drift = drifts[-1].detach()

    @torch.no_grad()
    def _sample_noise(self, noisy: Sequence[Increment]) -> None:
        last = noisy[-1]
        assert last.dW is not None
        self._sampled = last.dW
        count = 1 + _MOST_NUMBERS // math.prod(last.dW.shape[-2:])
        if last.dW.ndim > 2:  # one increment holds all the steps of the block
            b = last.b[-count:] if last.b is not None and last.b.ndim > 2 else last.b
            noise = last._replace(b=b, dW=last.dW[-count:]).noise()
        else:
            noise = _stack([z.noise() for z in noisy[-count:]])
        squares = _norms(noise, *self._layout).square().flatten(0, -2)
        self._draws += len(squares)
        self._freedom = 1 if last.b is None else self._space.dim
        total = squares.sum(0)
        self._squares = total if self._squares is None else self._squares + total

    def fault(self, steps: int) -> str | None:
        """What the excess has come to after so many steps, if it matters. This waits."""
        angle = largest(self._add_up()) if self._angles else 0.0
        if angle > _MOST_ANGLE:
            angle *= self._fastest_share() ** 3
        if angle > _MOST_ANGLE:
            return f"here by up to {math.degrees(angle):.3g} degrees in all"
        if self._squares is None:
            return None
        n = self._space.n
        variance = largest(self._squares) / self._draws / self._space.dim
        # For isotropic noise, E tr Z^4 = (2n - 1) variance E tr Z^2.
        bias = (2 * n - 1) * variance / 3
        lower_bound = bias * (1 - 3 * math.sqrt(2 / (self._draws * self._freedom)))
        if lower_bound > _MOST_BIAS and bias * variance * (n - 1) * steps > 1e-3:
            return f"which here adds about {bias:.0%} to the variance of the noise"
        return None

    def _fastest_share(self) -> float:
        """The share of a drift's norm in its fastest plane. Beyond n = 3 it may turn several."""
        space = self._space
        drift = self._last_drift
        if drift is None or drift.shape[-1] != space.size:
            return 1.0
        z, _ = space.split(drift.reshape(-1, space.size)[-64:])
        shares = torch.linalg.matrix_norm(hat(z), 2) / torch.linalg.vector_norm(z, dim=-1)
        return largest(shares.nan_to_num(0)) or 1.0


def as_examples(report: Report) -> Report:
    """For steps whose excess is in a tally: their increments only show what the others are like."""
    return report._replace(increments=[z._replace(h=0.0) for z in report.increments])


@torch.no_grad()
def tallied(report: Report, space: Space, steps: int) -> Report:
    """For a report in which each increment stands for so many steps, side by side."""
    angles = []
    examples = []
    for z in report.increments:
        a = z.a
        if a is not None:
            each = _cubes(a * z.h, *_layout(space))
            angles.append(each.sum(0) if each.ndim > 2 else each * steps)
            a = a[-1] if a.ndim > 2 else a
        examples.append(z._replace(a=a, h=0.0))
    return report._replace(increments=examples, excess=angles)


def added_to(tally: Tensor, report: Report, space: Space) -> Tensor:
    """For a step that is being recorded: `tally` with the excess of that step's drifts."""
    for z in report.increments:
        if z.a is not None:
            tally = sealed(_tally, tally, z.a, z.h, *_layout(space))
    return tally


def _tally(tally: Tensor, a: Tensor, h: Tensor, *layout: int) -> Tensor:
    """Only the kernel's tally is ever read, so only a full recording need compute it."""
    if not recorder():
        return tally.clone()
    return tally + _cubes(a.detach() * h.detach(), *layout)


def _layout(space: Space) -> tuple[int, int, int]:
    """The space as plain numbers, by which a recording can recognise it."""
    return space.count, space.dim, space.size


def _turns(drifts: Sequence[tuple[Tensor, float | Tensor]]) -> Tensor:
    """Each drift times its step's length, stacked."""
    length = drifts[0][1]
    if all(type(h) is float and h == length for _, h in drifts):
        return _stack([a for a, _ in drifts]) * length
    return _stack([a * h for a, h in drifts])


def _norms(z: Tensor, count: int, dim: int, size: int) -> Tensor:
    """Bounds on the angles, `(..., count)`. A flat SDE has whole matrices for coordinates."""
    if z.shape[-1] > size:
        return torch.linalg.vector_norm(z, dim=-1, keepdim=True) * math.sqrt(1 / 2)
    each = z.expand(*z.shape[:-1], size)[..., : count * dim].unflatten(-1, (count, dim))
    return torch.linalg.vector_norm(each, dim=-1)


def _cubes(z: Tensor, *layout: int) -> Tensor:
    """`asin(x) - x` is about `x^3 / 6`."""
    return _norms(z, *layout) ** 3 / 6


def _stack(tensors: list[Tensor]) -> Tensor:
    if any(x.shape != tensors[0].shape for x in tensors):
        tensors = list(torch.broadcast_tensors(*tensors))
    return torch.stack(tensors)

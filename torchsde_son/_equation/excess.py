"""`tasp` turns by the arcsine of the intended angle. This adds up what that does to a solve."""

import math
from typing import Any

import torch
from torch import Tensor

from .._common.modes import largest
from .._common.recording import recorder, sealed
from .._geometry.algebra import hat
from .increment import Increment
from .space import Space

_MOST_ANGLE = math.radians(2)
_MOST_BIAS = 0.025  # of the noise's variance; Brownian motion on SO(3) at dt = 0.01 has 0.017
_MOST_NUMBERS = 4096  # of the noise that one look takes in


class Excess:
    """The drift is followed at every step. The noise changes slowly, and is sampled."""

    def __init__(self, space: Space) -> None:
        self._space, self._layout = space, (space.count, space.dim, space.size)
        self._looks = self._tallied = 0
        self.noted: list[Increment] = []
        self.angles: Tensor | float = 0.0  # for each sample and rotation
        self._squares: Tensor | float = 0.0
        self._draws, self._freedom = 0, 1
        self._example: Any = None  # of a drift

    def added_to(self, tally: Tensor) -> Tensor:
        """For a step that is being recorded: `tally` with the excess of that step's drifts."""
        for z in self.noted[self._tallied :]:
            if z.a is not None:
                tally = sealed(_tally, tally, z.a, z.h, *self._layout)
        self._tallied = len(self.noted)
        return tally

    @torch.no_grad()
    def gather(self, steps: int | None = None, drifts: bool = True) -> None:
        """Take in what has been noted: single steps, or one increment for so many `steps`."""
        if drifts and (moving := [z for z in self.noted if z.a is not None]):
            a, h = moving[-1][:2]
            if steps:
                turns: Tensor = a * h  # type: ignore[operator,assignment]
                angles = _cubes(turns, *self._layout)
                angles = angles.sum(0) if turns.ndim > 2 else angles * steps
            elif all(type(z.h) is float and z.h == h for z in moving):
                angles = _cubes(_stack([z.a for z in moving]) * h, *self._layout).sum(0)
            else:
                angles = _cubes(_stack([z.a * z.h for z in moving]), *self._layout).sum(0)  # type: ignore[operator]
            self.angles = self.angles + angles
        self._example = next(
            (z.a.detach() for z in reversed(self.noted) if z.a is not None), self._example
        )
        noisy = [z for z in self.noted if z.dW is not None]
        if noisy and self._looks % 8 == 0:
            count = 1 + _MOST_NUMBERS // math.prod(noisy[0].dW.shape[-2:])  # type: ignore[union-attr]
            if steps:
                b, dW = (x[-count:] if x is not None and x.ndim > 2 else x for x in noisy[-1][2:4])
                noise = noisy[-1]._replace(b=b, dW=dW).noise()
            else:
                noise = _stack([z.noise() for z in noisy[-count:]])
            self._freedom = 1 if noisy[-1].b is None else self._space.dim  # of one draw
            squares = _norms(noise, *self._layout).square().flatten(0, -2)
            self._squares, self._draws = self._squares + squares.sum(0), self._draws + len(squares)
        self.noted, self._tallied, self._looks = [], 0, self._looks + 1

    def _fastest_share(self) -> float:
        """The share of a drift's norm in its fastest plane. Beyond n = 3 it may turn several."""
        space, a = self._space, self._example.detach()
        if space.n <= 3 or a.shape[-1] != space.size:
            return 1.0
        z = space.split(a.reshape(-1, space.size)[-64:])[0]
        shares = torch.linalg.matrix_norm(hat(z), 2) / torch.linalg.vector_norm(z, dim=-1)
        return largest(shares.nan_to_num(0)) or 1.0

    def fault(self, steps: int) -> str | None:
        """What the excess has come to, if it matters. This waits for the device."""
        angle = largest(self.angles) if isinstance(self.angles, Tensor) else 0.0
        if angle > _MOST_ANGLE and (angle := angle * self._fastest_share() ** 3) > _MOST_ANGLE:
            return f"here by up to {math.degrees(angle):.3g} degrees in all"
        if isinstance(self._squares, Tensor):
            n, variance = self._space.n, largest(self._squares) / self._draws / self._space.dim
            # For isotropic noise, E tr Z^4 = (2n - 1) variance E tr Z^2.
            bias = (2 * n - 1) * variance / 3
            surely = bias * (1 - 3 * math.sqrt(2 / (self._draws * self._freedom)))
            if surely > _MOST_BIAS and bias * variance * (n - 1) * steps > 1e-3:
                return f"which here adds about {bias:.0%} to the variance of the noise"
        return None


def _norms(z: Tensor, count: int, dim: int, size: int) -> Tensor:
    """Bounds on the angles, `(..., count)`. A flat SDE has whole matrices for coordinates."""
    if z.shape[-1] > size:
        return torch.linalg.vector_norm(z, dim=-1, keepdim=True) * math.sqrt(1 / 2)
    each = z.expand(*z.shape[:-1], size)[..., : count * dim].unflatten(-1, (count, dim))
    return torch.linalg.vector_norm(each, dim=-1)


def _cubes(z: Tensor, *layout: int) -> Tensor:
    """`asin(x) - x` is about `x^3 / 6`."""
    return _norms(z, *layout) ** 3 / 6


def _tally(tally: Tensor, a: Tensor, h: Tensor, *layout: int) -> Tensor:
    """Only the kernel's tally is ever read, so only a full recording need compute it."""
    return tally + _cubes(a.detach() * h.detach(), *layout) if recorder() else tally.clone()


def _stack(tensors: list[Any]) -> Tensor:
    same = all(x.shape == tensors[0].shape for x in tensors)
    return torch.stack(tensors if same else torch.broadcast_tensors(*tensors))

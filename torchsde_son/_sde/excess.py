"""`tasp` turns by the arcsine of the intended angle. This adds up what that does to a solve."""

import math
from typing import Any

import torch
from torch import Tensor

from .._common.modes import largest
from .._geometry.algebra import hat
from .increment import Increment
from .space import Space

_MOST_ANGLE = math.radians(2)
_MOST_BIAS = 0.025  # of the noise's variance; Brownian motion on SO(3) at dt = 0.01 has 0.017
_MOST_NUMBERS = 4096  # of the noise that one look takes in


class Excess:
    """The drift is followed at every step. The noise changes slowly, and is sampled."""

    def __init__(self, space: Space) -> None:
        self._space, self._looks = space, 0
        self.noted: list[Increment] = []
        self.angles: Tensor | float = 0.0  # for each sample and rotation
        self._squares: Tensor | float = 0.0
        self._draws = 0
        self._example: Any = None  # of a drift

    def _norms(self, z: Tensor) -> Tensor:
        """Bounds on the angles, `(..., rotations)`. A flat SDE has matrices for coordinates."""
        space = self._space
        if z.shape[-1] == space.n**2 and space.single:
            return torch.linalg.vector_norm(z, dim=-1, keepdim=True) * math.sqrt(1 / 2)
        if not space.single:
            z = z.expand(*z.shape[:-1], space.size)[..., : space.count * space.dim]
        return torch.linalg.vector_norm(z.unflatten(-1, (space.count, -1)), dim=-1)

    @torch.no_grad()
    def of_drifts(self) -> Tensor | None:
        """The excess of the drifts that have been noted: `asin(x) - x` is about `x^3 / 6`."""
        moving = [z for z in self.noted if z.a is not None]
        if not moving:
            return None
        if len(moving) == 1:
            turns = moving[0].a * moving[0].h  # type: ignore[operator]
        elif (
            all(z.h == moving[0].h for z in moving if type(z.h) is float)
            and type(moving[0].h) is float
        ):
            turns = _stack([z.a for z in moving]) * moving[0].h
        else:
            turns = _stack([z.a * z.h for z in moving])  # type: ignore[operator]
        self._example = moving[-1].a
        cubes = self._norms(turns) ** 3 / 6
        return cubes.sum(0) if cubes.ndim > 2 else cubes

    @torch.no_grad()
    def gather(self, steps: int | None = None, drifts: bool = True) -> None:
        """Take in what has been noted: single steps, or one increment for so many `steps`."""
        if drifts and (angles := self.of_drifts()) is not None:
            constant = steps and self.noted[0].a.ndim < 3 and type(self.noted[0].h) is float  # type: ignore[union-attr]
            self.angles = self.angles + angles * (steps if constant else 1)
        noisy = [z for z in self.noted if z.dW is not None]
        if noisy and self._looks % 8 == 0:
            count = 1 + _MOST_NUMBERS // math.prod(noisy[0].dW.shape[-2:])  # type: ignore[union-attr]
            if steps:
                b, dW = (x[-count:] if x is not None and x.ndim > 2 else x for x in noisy[-1][2:4])
                noise = noisy[-1]._replace(b=b, dW=dW).noise()
            else:
                noise = _stack([z.noise() for z in noisy[-count:]])
            squares = self._norms(noise).square().flatten(0, -2)
            self._squares, self._draws = self._squares + squares.sum(0), self._draws + len(squares)
        self.noted, self._looks = [], self._looks + 1

    def _fastest_share(self) -> float:
        """Beyond n = 3 a drift may turn several planes. This is the fastest one's share of its norm."""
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
            surely = bias * (1 - 3 * math.sqrt(2 / (self._draws * min(self._space.dim, 9))))
            if surely > _MOST_BIAS and bias * variance * (n - 1) * steps > 1e-3:
                return f"which here adds about {bias:.0%} to the variance of the noise"
        return None


def _stack(tensors: list[Any]) -> Tensor:
    same = all(x.shape == tensors[0].shape for x in tensors)
    return torch.stack(tensors if same else torch.broadcast_tensors(*tensors))

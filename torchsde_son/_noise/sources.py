"""The Brownian motion over a block of steps, from a seed or from a torchsde Brownian object."""

import functools
import math
from typing import Any

import numpy as np
import torch
import torchsde
from torch import Tensor

from .._common.torchsde_private import clock
from .._problem.problem import Problem
from .._problem.times import Block, Times
from .._schemes.scheme import Extra
from .._sde.equation import Equation
from .normals import normals

Draw = tuple[Tensor, Tensor | None]  # `dW` and the extra, with a leading axis of steps


def _width(equation: Equation, extra: Extra) -> int:
    """About how many numbers one sample needs for one step."""
    general = equation.noise == "general"
    return equation.channels * max(
        equation.channels if extra == "area" else 1, equation.space.size if general else 1
    )


@functools.lru_cache
def _key(seed: int, stream: int) -> tuple[int, int]:
    low, high = np.random.SeedSequence(seed, spawn_key=[stream]).generate_state(2).tolist()
    return low, high


class SeededNoise:
    """Independent increments for the steps of a known grid. Any block can be drawn at any time."""

    def __init__(self, equation: Equation, extra: Extra, seed: int) -> None:
        self._equation, self._extra, self.width = equation, extra, _width(equation, extra)
        self.seed = seed

    def _normals(self, stream: int, block: Block, scales: np.ndarray, *shape: int) -> Tensor:
        like, key = self._equation, _key(self.seed, stream)
        return normals(key, block.first, scales, (like.batch, *shape), like.dtype, like.device)

    def draw(self, block: Block, attempt: int = 0) -> Draw:
        """Each `attempt` gives independent noise."""
        m, h, stream = self._equation.channels, np.abs(block.h), 3 * attempt
        dW = self._normals(stream, block, np.sqrt(h), m)
        if self._extra is None:
            return dW, None
        if self._extra == "copy":
            return dW, self._normals(stream + 1, block, np.sqrt(h), m)
        # Davie's approximation: the area's mean given dW and the space-time area H, and normal
        # noise for the rest of its variance.
        H = self._normals(stream + 1, block, np.sqrt(h / 12), m)
        half = H.unsqueeze(-1) * dW.unsqueeze(-2)
        half = half + self._normals(stream + 2, block, h / math.sqrt(24), m, m)
        return dW, half - half.mT


class GivenNoise:
    """Asks a Brownian object. Backwards in time it retraces the same path."""

    def __init__(
        self, equation: Equation, extra: Extra, bm: Any, times: Times, batch_shape: tuple[int, ...]
    ) -> None:
        self._bm, self._extra, self._dtype = bm, extra, equation.dtype
        self._start, self._end, self._rounded = clock(bm)
        self._used, self.width = equation.channels, _width(equation, extra)
        spare = equation.spare_channel and getattr(bm, "shape", ())[-1:] == (self._used + 1,)
        self._shape = equation.batch, self._used + spare
        self._check(equation, times, batch_shape)

    def _check(self, equation: Equation, times: Times, batch_shape: tuple[int, ...]) -> None:
        bm = self._bm
        if not callable(bm) or not hasattr(bm, "shape"):
            raise TypeError(
                f"`bm` must be a torchsde Brownian object, but is a {type(bm).__name__}."
            )
        if tuple(bm.shape) not in (self._shape, (*batch_shape, self._shape[1])):
            raise ValueError(
                f"`bm` has size {tuple(bm.shape)}, but this solve needs (batch, channels) = "
                f"{self._shape}. Pass that as its `size`."
            )
        dtype = getattr(bm, "dtype", equation.dtype)
        device = torch.device(getattr(bm, "device", None) or equation.device)
        if dtype != equation.dtype or device.type != equation.device.type:
            raise ValueError(
                f"`bm` has dtype {dtype} on {device}, but `y0` has {equation.dtype} on "
                f"{equation.device}. Pass those as its `dtype` and `device`."
            )
        start, end = self._start, self._end
        first, last = float(times.values.min()), float(times.values.max())
        # Either `ts` or the ends of `bm` may have been rounded to float32, but never by much of
        # the whole range: that would hide a real gap among Unix times.
        magnitude = max(abs(first), abs(last))
        slack = max(min(2**-22 * magnitude, 1e-6 * (last - first)), times.eps * magnitude)
        if self._rounded(first) < start - slack or self._rounded(last) > end + slack:
            raise ValueError(
                f"`bm` spans the times {start} to {end}, but `ts` runs from {first} to {last}. "
                "Use a `BrownianInterval` with those as its `t0` and `t1`."
            )
        approximation = getattr(bm, "levy_area_approximation", None)
        if (
            self._extra == "area"
            and equation.channels > 1
            and approximation in ("none", "space-time")
        ):
            raise ValueError(
                f"This method needs Lévy areas, but `bm` has levy_area_approximation="
                f"{approximation!r}. Use 'foster' or 'davie'."
            )

    def _over(self, t0: float, t1: float) -> tuple[Tensor, Tensor | None]:
        batch, m = self._shape
        if self._extra == "copy":
            middle = self._rounded(t0 + (t1 - t0) / 2)
            first, second = (
                self._bm(*ends).reshape(batch, m) for ends in ((t0, middle), (middle, t1))
            )
            return first + second, first - second
        if self._extra == "area" and m > 1:
            dW, A = self._bm(t0, t1, return_A=True)
            if A.numel() != batch * m * m:  # torchsde has no areas where `bm` has one axis
                raise ValueError(f"For Lévy areas `bm` must have size {self._shape}.")
            return dW.reshape(batch, m), A.reshape(batch, m, m)
        dW = self._bm(t0, t1).reshape(batch, m)
        return dW, dW.new_zeros(batch, 1, 1) if self._extra else None

    def _stack(self, steps: list[Tensor]) -> Tensor:
        """Without the spare channel, if there is one."""
        x = torch.stack(steps)[..., : self._used].to(self._dtype)
        return x if x.ndim == 3 else x[..., : self._used, :]

    def draw(self, block: Block) -> Draw:
        # torchsde recurses for ever on two times that only its own rounding makes equal.
        times = [*map(self._rounded, block.times.clip(self._start, self._end).tolist())]
        draws = [self._over(*sorted(times[i : i + 2])) for i in range(len(block.h))]
        dW = self._stack([dW for dW, _ in draws])
        extra = self._stack([x for _, x in draws if x is not None]) if self._extra else None
        if block.h[0] < 0:
            return -dW, -extra if extra is not None and self._extra == "area" else extra
        return dW, extra


Noise = SeededNoise | GivenNoise


def noise_of(problem: Problem) -> Noise:
    equation, extra, bm, times = (
        problem.equation,
        problem.scheme.extra_noise,
        problem.bm,
        problem.times,
    )
    if bm is None:
        if problem.tolerance is None:
            return SeededNoise(equation, extra, problem.seed)
        # A rejected step must see the same path again, at times that are not known beforehand.
        bm = torchsde.BrownianInterval(
            times.values.min(),
            times.values.max(),
            size=(equation.batch, equation.channels),
            dtype=equation.dtype,
            device=equation.device,
            entropy=problem.seed,
            levy_area_approximation="foster" if extra == "area" else "none",
        )
    return GivenNoise(equation, extra, bm, times, problem.form.batch_shape)

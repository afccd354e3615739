"""The Brownian motion over a block of steps, from a seed or from a torchsde Brownian object."""

import contextlib
import functools
import math
import sys
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import to_device
from .._compat.torchsde_private import clock
from .._equation.equation import Equation
from .._schemes.scheme import Extra
from .._time.grid import Block
from .._time.times import Times
from .normals import normals

Draw = tuple[Tensor, Tensor | None]  # `dW` and the extra, with a leading axis of steps


_recursion = threading.RLock()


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

    def _normals(self, stream: int, first: int, scales: np.ndarray, *shape: int) -> Tensor:
        like, key = self._equation, _key(self.seed, stream)
        whole = math.prod(like.stage.batch_shape or ()), *shape
        shared = scales if scales.ndim == 1 else np.ones(len(scales))
        drawn = normals(key, first, shared, whole, like.dtype, like.device)
        if scales.ndim == 1:
            return drawn
        return drawn.mul_(
            to_device(scales, like.dtype, like.device).view(*scales.shape, *[1] * len(shape))
        )

    def draw(self, block: Block, attempt: int = 0) -> Draw:
        """Each `attempt` gives independent noise."""
        m, h, stream = self._equation.channels, np.abs(block.h), 3 * attempt
        dW, extra = self._normals(stream, block.first, np.sqrt(h), m), None
        if self._extra == "copy":
            extra = self._normals(stream + 1, block.first, np.sqrt(h), m)
        elif self._extra == "area":
            # Davie's approximation: the area's mean given dW and the space-time area H, and normal
            # noise for the rest of its variance.
            H = self._normals(stream + 1, block.first, np.sqrt(h / 12), m)
            half = H.unsqueeze(-1) * dW.unsqueeze(-2)
            half = half + self._normals(stream + 2, block.first, h / math.sqrt(24), m, m)
            extra = half - half.mT
        return _stretched(block, dW, extra)

    def spare(self, step: int, *shape: int) -> Tensor:
        """More standard normals for each sample, from a stream of their own."""
        return self._normals(2**20, step, np.ones(1), *shape)[0]


def _stretched(block: Block, dW: Tensor, extra: Tensor | None) -> Draw:
    """Noise grows as the root of its step's length, which gives it a gradient in the times."""
    if block.shift is None:
        return dW, extra
    h = dW.new_tensor(block.h).view(len(dW), -1, 1)
    ratio = 1 + block.shift.diff(dim=0).to(dW).view_as(h) * torch.where(h == 0, 0, 1 / h)
    if extra is not None:
        extra = extra * (ratio.sqrt() if extra.ndim == 3 else ratio[..., None])
    return dW * ratio.sqrt(), extra


class GivenNoise:
    """Asks a Brownian object. Backwards in time it retraces the same path."""

    def __init__(
        self, equation: Equation, extra: Extra, bm: Any, times: Times, is_ours: bool
    ) -> None:
        self._bm, self._extra, self._dtype, self._equation = bm, extra, equation.dtype, equation
        self._is_ours, batch_shape = is_ours, equation.stage.batch_shape or ()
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
        self.check_span(float(times.values.min()), float(times.values.max()), times.eps)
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

    def check_span(self, first: float, last: float, eps: float) -> None:
        start, end = self._start, self._end
        # Either `ts` or the ends of `bm` may have been rounded to float32, but never by much of
        # the whole range: that would hide a real gap among Unix times.
        magnitude = max(abs(first), abs(last))
        slack = max(min(2**-22 * magnitude, 1e-6 * (last - first)), eps * magnitude)
        if self._rounded(first) < start - slack or self._rounded(last) > end + slack:
            raise ValueError(
                f"`bm` spans the times {start} to {end}, but `ts` runs from {first} to {last}. "
                "Use a `BrownianInterval` with those as its `t0` and `t1`."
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
        if block.shift is not None and not self._is_ours and self._equation.is_noisy():
            raise ValueError(
                "`ts` cannot have a gradient along a given `bm`, since a Brownian path has no "
                "derivative in time. Detach `ts`, or leave the noise to `seed`."
            )
        times = block.times.clip(self._start, self._end)
        with _deep_recursion():
            draws = [self._between(times[i], times[i + 1]) for i in range(len(block.h))]
        dW = self._stack([dW for dW, _ in draws])
        extra = self._stack([x for _, x in draws if x is not None]) if self._extra else None
        if self._equation.direction < 0:
            dW, extra = -dW, -extra if extra is not None and self._extra == "area" else extra
        return _stretched(block, dW, extra)

    def _between(self, t0: np.ndarray, t1: np.ndarray) -> tuple[Tensor, Tensor | None]:
        """Where samples have their own times, each distinct step is one call."""
        if t0.ndim == 0:
            # torchsde recurses for ever on two times that only its own rounding makes equal.
            return self._over(*sorted((self._rounded(float(t0)), self._rounded(float(t1)))))
        steps, own = np.unique(np.stack([t0, t1], 1), axis=0, return_inverse=True)
        dW, extra = self._between(*steps[0])
        for i, step in enumerate(steps[1:], 1):
            mine, (other, more) = (
                torch.tensor(own.reshape(-1, 1) == i, device=dW.device),
                self._between(*step),
            )
            dW = torch.where(mine, other, dW)
            if extra is not None and more is not None:
                extra = torch.where(mine.view(-1, *[1] * (extra.ndim - 1)), more, extra)
        return dW, extra


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    """A `BrownianInterval` rebuilds its tree by recursion, over a thousand deep in a long solve."""
    with _recursion:
        sys.setrecursionlimit((limit := sys.getrecursionlimit()) + 4000)
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)


Noise = SeededNoise | GivenNoise

"""The Brownian motion over a block of steps, from a seed or from a torchsde Brownian object."""

import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import to_device
from .._common.locks import fork_safe_lock
from .._compat.torchsde_private import clock
from .._equation.equation import Equation
from .._schemes.scheme import Extra
from .._time.grid import Block
from .._time.rounding import EPS32, tolerance
from .._time.times import Times
from .normals import normals

_SPARE_STREAM = 2**20  # far from those of the attempts

_recursion = fork_safe_lock()


class Brownian(Protocol):
    """A torchsde Brownian object, or a path of the user's with the same interface."""

    @property
    def shape(self) -> Sequence[int]: ...

    def __call__(self, t0: float, t1: float, /) -> Tensor: ...


class Draw(NamedTuple):
    """The random numbers of one step, or with a leading axis those of several."""

    dW: Tensor  # (batch, channels)
    extra: Tensor | None = None  # see `Extra`

    def parts(self) -> list[Tensor]:
        return [part for part in self if part is not None]

    def with_parts(self, parts: Iterable[Tensor]) -> "Draw":
        """The inverse of `parts`."""
        rest = iter(parts)
        return Draw._make([None if part is None else next(rest) for part in self])

    def map(self, function: Callable[[Tensor], Tensor]) -> "Draw":
        return self.with_parts([function(part) for part in self.parts()])

    def unbind(self) -> list["Draw"]:
        """Those of each step."""
        absent = [None] * len(self.dW)
        fields = [absent if part is None else part.unbind() for part in self]
        return [Draw(*step) for step in zip(*fields, strict=True)]


class Noise(Protocol):
    """A source of draws. `width` is about how many numbers one sample needs for one step."""

    width: int

    def draw(self, block: Block) -> Draw: ...


def width_of(equation: Equation, extra: Extra) -> int:
    """The `width` of a source, which counts the coefficients of general noise too."""
    factor = 1
    if extra == "area":
        factor = equation.channels
    if equation.noise == "general":
        factor = max(factor, equation.space.size)
    return equation.channels * factor


@functools.lru_cache
def key_of(seed: int, *stream: int) -> tuple[int, int]:
    """The generator's key for one of a seed's independent streams."""
    low, high = np.random.SeedSequence(seed, spawn_key=stream).generate_state(2).tolist()
    return low, high


class NoNoise:
    """Zeros, for an equation without a diffusion."""

    width = 1

    def __init__(self, equation: Equation, extra: Extra) -> None:
        self._equation = equation
        self._extra = extra

    def draw(self, block: Block) -> Draw:
        equation = self._equation
        zero = torch.zeros((), dtype=equation.dtype, device=equation.device)
        shape = len(block.h), equation.batch, equation.channels
        if self._extra == "area":
            return Draw(zero.expand(shape), zero.expand(*shape, equation.channels))
        if self._extra == "copy":
            return Draw(zero.expand(shape), zero.expand(shape))
        return Draw(zero.expand(shape))


class SeededNoise:
    """Independent increments for the steps of a known grid. Any block can be drawn at any time."""

    def __init__(self, equation: Equation, extra: Extra, seed: int) -> None:
        self.width = width_of(equation, extra)
        self._equation = equation
        self._extra = extra
        self._seed = seed

    def _normals(self, stream: int, first: int, scales: np.ndarray, *shape: int) -> Tensor:
        """`(steps, batch, *shape)`, with standard deviations `(steps,)` or `(steps, batch)`."""
        key = key_of(self._seed, stream)
        dtype = self._equation.dtype
        device = self._equation.device
        whole = self._equation.batch, *shape
        if scales.ndim == 1:
            return normals(key, first, scales, whole, dtype, device)
        standard = normals(key, first, np.ones(len(scales)), whole, dtype, device)
        return standard.mul_(
            to_device(scales, dtype, device).view(*scales.shape, *[1] * len(shape))
        )

    def draw(self, block: Block, attempt: int = 0) -> Draw:
        """Each `attempt` gives independent noise."""
        channels = self._equation.channels
        h = np.abs(block.h)
        stream = 3 * attempt
        dW = self._normals(stream, block.first, np.sqrt(h), channels)
        extra = None
        if self._extra == "copy":
            extra = self._normals(stream + 1, block.first, np.sqrt(h), channels)
        elif self._extra == "area":
            H = self._normals(stream + 1, block.first, np.sqrt(h / 12), channels)
            rest = self._normals(stream + 2, block.first, h / math.sqrt(24), channels, channels)
            extra = approximate_area(dW, H, rest)
        return stretched(block, Draw(dW, extra))

    def spare(self, step: int, *shape: int) -> Tensor:
        """More standard normals for each sample, from a stream of their own."""
        return self._normals(_SPARE_STREAM, step, np.ones(1), *shape)[0]


def approximate_area(dW: Tensor, H: Tensor, rest: Tensor) -> Tensor:
    """Davie's: the mean given `dW` and the space-time area `H`, and normal noise for the `rest`."""
    half = H.unsqueeze(-1) * dW.unsqueeze(-2) + rest
    return half - half.mT


def stretched(block: Block, noise: Draw) -> Draw:
    """Noise grows as the root of its step's length, which gives it a gradient in the times."""
    if block.shift is None:
        return noise
    dW, extra = noise
    h = dW.new_tensor(block.h).view(len(dW), -1, 1)
    ratio = 1 + block.shift.diff(dim=0).to(dW).view_as(h) * torch.where(h == 0, 0, 1 / h)
    if extra is not None:
        is_area = extra.ndim > dW.ndim
        extra = extra * (ratio[..., None] if is_area else ratio.sqrt())
    return Draw(dW * ratio.sqrt(), extra)


class GivenNoise:
    """Asks a Brownian object. Backwards in time it retraces the same path."""

    def __init__(self, equation: Equation, extra: Extra, bm: Any, times: Times) -> None:
        if not callable(bm) or not hasattr(bm, "shape"):
            raise TypeError(
                f"`bm` must be a torchsde Brownian object, but is a {type(bm).__name__}."
            )
        self.width = width_of(equation, extra)
        self._equation = equation
        self._extra = extra
        self._bm = bm
        self._start, self._end, self._rounded = clock(bm)
        channels = equation.channels
        if equation.spare_channel and bm.shape[-1:] == (channels + 1,):
            channels += 1
        self._shape = equation.batch, channels
        self._check()
        self.check_span(times)

    def _check(self) -> None:
        bm = self._bm
        equation = self._equation
        if tuple(bm.shape) not in (self._shape, (*equation.batch_shape, self._shape[1])):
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
        approximation = getattr(bm, "levy_area_approximation", None)
        needs_areas = self._extra == "area" and equation.channels > 1
        if needs_areas and approximation in ("none", "space-time"):
            raise ValueError(
                f"This method needs Lévy areas, but `bm` has levy_area_approximation="
                f"{approximation!r}. Use 'foster' or 'davie'."
            )

    def check_span(self, times: Times) -> None:
        first = float(times.values.min())
        last = float(times.values.max())
        # Either `ts` or the ends of `bm` may have been rounded to float32, but never by much of
        # the whole range: that would hide a real gap among Unix times.
        in_float32 = min(tolerance(times.magnitude, EPS32, computed=False), 1e-6 * (last - first))
        slack = max(in_float32, tolerance(times.magnitude, times.eps, computed=False))
        if self._rounded(first) < self._start - slack or self._rounded(last) > self._end + slack:
            raise ValueError(
                f"`bm` spans the times {self._start} to {self._end}, but `ts` runs from {first} to "
                f"{last}. Use a `BrownianInterval` with those as its `t0` and `t1`."
            )

    def draw(self, block: Block) -> Draw:
        if block.shift is not None and self._equation.is_noisy():
            raise ValueError(
                "`ts`, 'jump_ts' and the stamps of a `Signal` cannot have a gradient along a given "
                "`bm`, since a Brownian path has no derivative in time. Detach them, or leave the "
                "noise to `seed`."
            )
        times = block.times.clip(self._start, self._end)
        with _deep_recursion():
            steps = [self._between(times[i], times[i + 1]) for i in range(len(block.h))]
        columns = zip(*(step.parts() for step in steps), strict=True)
        dW, extra = steps[0].with_parts(map(self._stack, columns))
        if self._equation.direction < 0:
            dW = -dW
            if extra is not None and self._extra == "area":
                extra = -extra
        return stretched(block, Draw(dW, extra))

    def _stack(self, steps: Sequence[Tensor]) -> Tensor:
        """Without the spare channel, if there is one."""
        used = self._equation.channels
        x = torch.stack(list(steps))[..., :used].to(self._equation.dtype)
        return x if x.ndim == 3 else x[..., :used, :]

    def _between(self, t0: np.ndarray, t1: np.ndarray) -> Draw:
        """Where samples have their own times, each distinct step is one call."""
        if t0.ndim == 0:
            # torchsde recurses for ever on two times that only its own rounding makes equal.
            return self._over(*sorted((self._rounded(float(t0)), self._rounded(float(t1)))))
        steps, step_of_sample = np.unique(np.stack([t0, t1], 1), axis=0, return_inverse=True)
        noise = self._between(*steps[0])
        for index, step in enumerate(steps[1:], 1):
            samples = torch.tensor(step_of_sample.ravel() == index, device=noise.dW.device)
            noise = replaced(noise, self._between(*step), samples)
        return noise

    def _over(self, t0: float, t1: float) -> Draw:
        batch, channels = self._shape
        if self._extra == "copy":
            middle = self._rounded(t0 + (t1 - t0) / 2)
            first = self._bm(t0, middle).reshape(self._shape)
            second = self._bm(middle, t1).reshape(self._shape)
            return Draw(first + second, first - second)
        if self._extra == "area" and channels > 1:
            dW, A = self._bm(t0, t1, return_A=True)
            if A.numel() != batch * channels**2:  # torchsde has no areas where `bm` has one axis
                raise ValueError(f"For Lévy areas `bm` must have size {self._shape}.")
            return Draw(dW.reshape(self._shape), A.reshape(batch, channels, channels))
        dW = self._bm(t0, t1).reshape(self._shape)
        if self._extra == "area":  # one channel has none
            return Draw(dW, dW.new_zeros(batch, 1, 1))
        return Draw(dW)


def replaced(noise: Draw, other: Draw, samples: Tensor) -> Draw:
    """One step's `noise`, with that of the marked `samples` from the `other`."""
    return noise.with_parts(
        torch.where(samples.view(-1, *[1] * (old.ndim - 1)), new, old)
        for old, new in zip(noise.parts(), other.parts(), strict=True)
    )


@contextlib.contextmanager
def _deep_recursion() -> Iterator[None]:
    """A `BrownianInterval` rebuilds its tree by recursion, over a thousand deep in a long solve."""
    with _recursion:
        limit = sys.getrecursionlimit()
        sys.setrecursionlimit(limit + 4000)
        try:
            yield
        finally:
            sys.setrecursionlimit(limit)

"""The output times, and how the equation sees them. The solver's own clock is float64."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import as_array, to_device
from .._common.modes import is_followed, unwatched
from .._common.stage import broadcasts
from .clock import as_clock


def positive(name: str, value: Any, or_zero: bool = False) -> float:
    """`value` as a finite float above zero."""
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"`{name}` must not require a gradient. Pass `{name}.detach()`.")
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be one number, but is {value!r}.")
    number = float(value)
    if not (0 < number < math.inf or (or_zero and number == 0)):
        advice = " To go back in time, pass decreasing `ts`." if name == "dt" and number < 0 else ""
        raise ValueError(f"`{name}` must be positive and finite, but is {number}.{advice}")
    return number


def float_dtype(x: Any) -> torch.dtype | None:
    """The floating-point dtype of a tensor or an array, if it has one."""
    if isinstance(x, Tensor):
        return x.dtype if x.is_floating_point() else None
    if isinstance(x, list | tuple) and x:
        return float_dtype(x[0]) if isinstance(x[0], Tensor | np.float32) else None
    kinds = {"f2": torch.float16, "f4": torch.float32, "f8": torch.float64}
    return kinds.get(getattr(getattr(x, "dtype", None), "str", "")[1:])


class Times:
    """The user's `ts`, checked. `values` is `(T,)`, or `(T, batch)` for each sample's own."""

    def __init__(self, ts: Any, batch_shape: tuple[int, ...], dt: float) -> None:
        if isinstance(ts, list | tuple) and any(
            isinstance(t, Tensor) and (t.ndim or is_followed(t)) for t in ts
        ):
            dtypes = [t.dtype for t in ts if isinstance(t, Tensor)]
            dtype = functools.reduce(torch.promote_types, dtypes)
            dtype = dtype if all(x.is_floating_point for x in dtypes) else torch.float64
            device = next(t.device for t in ts if isinstance(t, Tensor))
            ts = torch.stack(
                torch.broadcast_tensors(
                    *(torch.as_tensor(t, dtype=dtype, device=device) for t in ts)
                )
            )
        array = self.check_shape(ts)
        self.dtype = float_dtype(ts) or (
            None if isinstance(ts, list | tuple) else float_dtype(array)
        )
        if self.dtype in (torch.float16, torch.bfloat16):
            raise ValueError(
                f"`ts` is {self.dtype}, too coarse for a clock. Use float32 or float64."
            )
        self.eps = torch.finfo(self.dtype or torch.float64).eps
        # The tensor that gradients reach, in the shape of `values`.
        self.followed = ts if isinstance(ts, Tensor) and is_followed(ts) else None
        self.values = on_host(array).astype(np.float64)
        self._check_order(dt)
        if self.values.ndim > 1:
            self._spread(batch_shape)

    @staticmethod
    def check_shape(ts: Any) -> Any:
        try:
            array = ts if isinstance(ts, Tensor) else as_array(ts)
        except (ValueError, RuntimeError) as error:
            raise ValueError(f"`ts` must be a sequence of numbers: {error}") from None
        if isinstance(array, np.ndarray) and array.dtype.kind not in "fiu":
            raise TypeError(f"`ts` must hold numbers, such as seconds, but holds {array.dtype}.")
        if array.ndim == 0 or len(array) == 0:
            raise ValueError(
                "`ts` must be one or more times along its first axis, such as [0.0, 1.0], but has "
                f"shape {tuple(array.shape)}."
            )
        return array

    def _spread(self, batch_shape: tuple[int, ...]) -> None:
        count, *own = self.values.shape
        if not broadcasts(own, batch_shape):
            raise ValueError(
                f"`ts` has shape {self.values.shape}, but must be (T,) with one axis, or for each "
                f"sample's own times (T, *batch) = {('T', *batch_shape)}, with time first."
            )
        lined_up = count, *[1] * (len(batch_shape) - len(own)), *own
        self.values = np.broadcast_to(self.values.reshape(lined_up), (count, *batch_shape)).reshape(
            count, -1
        )
        if self.followed is not None:
            self.followed = (
                self.followed.reshape(lined_up).expand(count, *batch_shape).reshape(count, -1)
            )

    def _check_order(self, dt: float) -> None:
        def first(mask: np.ndarray, offset: int = 0) -> tuple[str, float]:
            i, *rest = map(int, np.unravel_index(np.argmax(mask), mask.shape))
            return f"ts[{', '.join(map(str, (i + offset, *rest)))}]", ts[(i + offset, *rest)]

        ts = self.values
        self.magnitude = float(np.abs(ts).max(initial=0))
        if not self.magnitude < math.inf:
            raise ValueError(
                "`ts` must be finite, but {} is {}. Pad a short recording by repeating its last "
                "time.".format(*first(~np.isfinite(ts)))
            )
        gaps = ts[1:] - ts[:-1]
        self.direction, self.repeats = 1, False
        self.shortest = float(gaps.min(initial=math.inf))
        if self.shortest > 0:
            return
        self.direction = -1 if gaps.flat[np.argmax(gaps != 0)] < 0 else 1
        if (wrong := gaps * self.direction < 0).any():
            raise ValueError(
                "`ts` must be increasing or decreasing, alike for all samples, but turns round at "
                "{} = {}, {} = {}. Sort it.".format(*first(wrong), *first(wrong, 1))
            )
        self.shortest, self.repeats = (
            float(np.abs(gaps).min(initial=math.inf, where=gaps != 0)),
            not gaps.all(),
        )
        spacing = np.spacing(np.abs(ts[1:]).astype(np.float32))
        if (
            self.dtype == torch.float32
            and (lost := (gaps == 0) & (spacing > min(self.shortest, dt) / 16)).any()
        ):
            raise ValueError(
                "The time {1} is repeated at {0}. Times closer than {2:.2g} are made equal here by "
                "float32 rounding, so build `ts` in float64.".format(*first(lost), spacing[lost][0])
            )

    def clock(self, state: Tensor, dt: float) -> "ClockFormat":
        return ClockFormat.choose(self.dtype, self.magnitude, min(self.shortest, dt), state)


def on_host(x: Any) -> np.ndarray:
    if not isinstance(x, Tensor):
        return x
    # Within a `torch.func` transform, a tensor has no memory to share.
    return (
        x.detach().cpu().numpy()
        if type(x) is Tensor and unwatched()
        else np.array(x.tolist()).reshape(x.shape)
    )


@dataclasses.dataclass
class ClockFormat:
    """How the equation sees the times."""

    dtype: torch.dtype
    device: torch.device
    backed: bool  # whether they are `Clock`s
    is_coarse: bool  # whether their rounding is a good part of a step
    asked: bool = False  # whether the equation has needed an exact time

    @staticmethod
    def choose(
        given: torch.dtype | None, magnitude: float, step: float, state: Tensor
    ) -> "ClockFormat":
        """The dtype of `ts`. If it has none, the state's, unless that would freeze the clock."""
        rounding = magnitude * torch.finfo(given or state.dtype).eps
        dtype = given or (state.dtype if rounding < step else torch.float64)
        # Times in float32 are what the user's own stamps are, unless steps fall between them.
        listed = given is None and state.device.type != "mps"
        is_coarse = rounding > step / 16
        return ClockFormat(
            dtype, state.device, dtype == torch.float32 and (listed or is_coarse), is_coarse
        )

    def tensor(self, values: np.ndarray, shift: Tensor | None = None) -> Tensor:
        """A `shift` is zero, and carries the gradient."""
        t = to_device(values, self.dtype, self.device)
        t = t if shift is None else t + shift.to(t)
        return as_clock(t, functools.partial(self.exact, values, shift)) if self.backed else t

    def each(self, values: np.ndarray, shift: Tensor | None = None) -> Sequence[Tensor]:
        if shift is not None:
            return [*map(self.tensor, values, shift)]
        ts = to_device(values, self.dtype, self.device).unbind()
        if self.backed:
            for t, value in zip(ts, values, strict=True):
                as_clock(t, functools.partial(self.exact, value))
        return ts

    def exact(self, values: Any, shift: Tensor | None = None) -> Tensor:
        self.asked = True
        t = to_device(values, torch.float64, self.device)
        return t if shift is None else t + shift.to(t)

"""The output times `ts`, checked. The solver keeps all its times in float64, on the host."""

import functools
import math
import numbers

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import as_array
from .._common.modes import is_followed, unwatched
from .._common.stage import broadcasts
from .rounding import merged_by_float32

_FLOATS: dict[type, torch.dtype] = {
    np.float16: torch.float16,
    np.float32: torch.float32,
    np.float64: torch.float64,
}


class Times:
    """The user's `ts`.

    Attributes:
        values: In float64: `(T,)`, or `(T, batch)` where each sample has its own.
        followed: The same as a tensor, if a derivative in `ts` may be asked for. Otherwise None.
        dtype: The floating-point dtype of `ts`. A list of numbers and integers have none.
        eps: The machine epsilon of `dtype`, or of float64.
        direction: 1 if the times increase, and -1 if they decrease.
        repeats: Whether any time equals the one before it.
        shortest: The shortest gap that is not zero, or infinity if there is none.
        longest: The longest gap.
        magnitude: The largest absolute value.
    """

    def __init__(self, ts: object, batch_shape: tuple[int, ...], dt: float) -> None:
        self.followed: Tensor | None = None
        self.dtype: torch.dtype | None = None
        if type(ts) is list and set(map(type, ts)) == {float}:
            self.values = np.array(ts)
        else:
            self._read(ts)
        self.eps = torch.finfo(self.dtype or torch.float64).eps
        self._measure(dt)
        if self.values.ndim > 1:
            self._flatten_batch(batch_shape)

    @staticmethod
    def check_shape(ts: object) -> Tensor | np.ndarray:
        """`ts` as a tensor or an array that has at least one time."""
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

    def _read(self, ts: object) -> None:
        ts = stacked(ts)
        array = self.check_shape(ts)
        self.dtype = float_dtype(ts)
        if self.dtype is None and not isinstance(ts, list | tuple):
            self.dtype = float_dtype(array)  # pandas has dtypes of its own
        if self.dtype in (torch.float16, torch.bfloat16):
            raise ValueError(
                f"`ts` is {self.dtype}, too coarse for a clock. Use float32 or float64."
            )
        self.values = on_host(array)
        self.followed = if_followed(ts)

    def _measure(self, dt: float) -> None:
        """Check that the times are finite and in order, and find their direction and sizes."""
        ts = self.values
        self.magnitude = extremes(np.abs(ts), 0.0)[1]
        if not self.magnitude < math.inf:
            index = _first(~np.isfinite(ts))
            raise ValueError(
                f"`ts` must be finite, but ts{list(index)} is {ts[index]}. Pad a short recording "
                "by repeating its last time."
            )
        gaps = ts[1:] - ts[:-1]
        self.direction = 1
        self.repeats = False
        self.shortest, self.longest = extremes(gaps, math.inf)
        if self.shortest > 0:
            return

        if gaps[_first(gaps != 0)] < 0:
            self.direction = -1
            gaps = -gaps
        if gaps.min() < 0:
            index = _first(gaps < 0)
            after = _next(index)
            raise ValueError(
                "`ts` must be increasing or decreasing, alike for all samples, but turns round at "
                f"ts{list(index)} = {ts[index]}, ts{list(after)} = {ts[after]}. Sort it."
            )
        self.shortest = float(gaps.min(initial=math.inf, where=gaps > 0))
        self.longest = float(gaps.max())
        self.repeats = not gaps.all()
        if self.repeats and self.dtype == torch.float32:
            _refuse_merged_times(ts, dt)

    def _flatten_batch(self, batch_shape: tuple[int, ...]) -> None:
        """Make `(T, *axes)` into `(T, batch)`."""
        count, *axes = self.values.shape
        if not broadcasts(axes, batch_shape):
            raise ValueError(
                f"`ts` has shape {self.values.shape}, but must be (T,) with one axis, or for each "
                f"sample's own times (T, *batch) = {('T', *batch_shape)}, with time first."
            )
        aligned = (count, *[1] * (len(batch_shape) - len(axes)), *axes)
        full = (count, *batch_shape)
        self.values = np.broadcast_to(self.values.reshape(aligned), full).reshape(count, -1)
        if self.followed is not None:
            self.followed = self.followed.reshape(aligned).expand(full).reshape(count, -1)


def _refuse_merged_times(ts: np.ndarray, dt: float) -> None:
    merged = merged_by_float32(ts, dt)
    if merged.any():
        index = _first(merged)
        resolution = np.spacing(np.float32(abs(ts[index])))
        raise ValueError(
            f"The time {ts[index]} is repeated at ts{list(index)}. Times closer than "
            f"{resolution:.2g} are made equal here by float32 rounding, so build `ts` in float64."
        )


def _first(mask: np.ndarray) -> tuple[int, ...]:
    """The index of the first entry that is set."""
    return tuple(int(i) for i in np.unravel_index(mask.argmax(), mask.shape))


def _next(index: tuple[int, ...]) -> tuple[int, ...]:
    """The index of the same sample's next time."""
    return (index[0] + 1, *index[1:])


def extremes(x: np.ndarray, if_empty: float) -> tuple[float, float]:
    """The least and the greatest entry, which are NaN if any is.

    On a few numbers, `x.min()` and `x.max()` would take several times as long.
    """
    if not x.size:
        return if_empty, if_empty
    return x.item(x.argmin()), x.item(x.argmax())


def stacked(times: object) -> object:
    """A list as one tensor, if it holds tensors whose axes or gradients an array would lose."""
    if not isinstance(times, list | tuple):
        return times
    tensors = [t for t in times if isinstance(t, Tensor)]
    if not any(t.ndim or is_followed(t) for t in tensors):
        return times
    dtype = torch.float64
    if all(t.is_floating_point() for t in tensors):
        dtype = functools.reduce(torch.promote_types, [t.dtype for t in tensors])
    each = [torch.as_tensor(t, dtype=dtype, device=tensors[0].device) for t in times]
    return torch.stack(torch.broadcast_tensors(*each))


def if_followed(times: object) -> Tensor | None:
    """`times`, if it is a tensor in which a derivative may be asked for."""
    if isinstance(times, Tensor) and is_followed(times):
        return times
    return None


def on_host(times: Tensor | np.ndarray) -> np.ndarray:
    """A float64 copy."""
    if not isinstance(times, Tensor):
        return times.astype(np.float64)
    if type(times) is Tensor and unwatched():
        return times.detach().cpu().numpy().astype(np.float64)
    # Within a `torch.func` transform, a tensor has no memory to share.
    return np.array(times.tolist(), np.float64).reshape(times.shape)


def float_dtype(x: object) -> torch.dtype | None:
    """The floating-point dtype of a tensor or an array, if it has one. A `float` has none."""
    if isinstance(x, Tensor):
        return x.dtype if x.is_floating_point() else None
    if isinstance(x, list | tuple):
        if x and isinstance(x[0], Tensor | np.float32):
            return float_dtype(x[0])
        return None
    dtype = getattr(x, "dtype", None)
    if isinstance(dtype, np.dtype):
        return _FLOATS.get(dtype.type)
    return None


def positive(name: str, value: object, or_zero: bool = False) -> float:
    """The argument of that name, such as `dt`, as a finite float above zero."""
    if isinstance(value, Tensor) and value.requires_grad:
        raise ValueError(f"`{name}` must not require a gradient. Pass `{name}.detach()`.")
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if not isinstance(value, numbers.Real):
        raise TypeError(f"`{name}` must be one number, but is {value!r}.")
    number = float(value)
    if 0 < number < math.inf or (or_zero and number == 0):
        return number
    message = f"`{name}` must be positive and finite, but is {number}."
    if name == "dt" and number < 0:
        message += " To go back in time, pass decreasing `ts`."
    raise ValueError(message)

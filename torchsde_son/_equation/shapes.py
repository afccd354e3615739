"""The shapes in which an `SOnSDE` may return its coefficients. Nothing else is broadcast."""

import functools
import math
import numbers
from typing import Any

import torch
from torch import Tensor

from .._common.arrays import as_tensor
from .._common.modes import largest, unwatched
from .._common.stage import broadcasts
from .._time.clock import Clock, plain

Shape = tuple[int, ...]


@functools.lru_cache
def _accepted(batch: int, axes: Shape, tail: Shape) -> dict[Shape, Shape]:
    """Each shape that may be given, with the shape that it stands for."""
    ones = (1,) * len(axes)
    leading = {(): (1, *ones), axes: (1, *axes)}
    leading |= {(b, *k): (b, *k) for b in (1, batch) for k in (ones, axes)}
    accepted = {given + tail: canonical + (tail or (1,)) for given, canonical in leading.items()}
    return accepted if tail else {shape: shape for shape in accepted.values()} | accepted


class Shapes:
    """Checks one coefficient, and gives it as `(batch or 1, k or 1, *tail)` without absent axes.

    `axes` is `(k,)` where a sample has k rotations. An empty `tail` means one number, a scale.
    """

    def __init__(
        self,
        name: str,
        batch_shape: Shape,
        axes: Shape,
        tail: Shape,
        note: str,
    ) -> None:
        batch = math.prod(batch_shape)
        self.name, self._note, self._scale, self._tail, self.axes = name, note, not tail, tail, axes
        self._batch_shape, self._full = batch_shape, (batch, *axes, *tail)
        self.canonical, self.accepted = (
            (batch, *axes, *(tail or (1,))),
            _accepted(batch, axes, tail),
        )
        self._last: tuple[float, Tensor] | None = None

    def read(self, value: Any, like: Tensor) -> Tensor | None:
        """`value` with the dtype and device of `like`. None and the number 0 give None."""
        kind, last = type(value), None if torch.compiler.is_compiling() else self._last
        if kind is float and last and last[0] == value:
            return last[1]
        if kind is Clock:
            value = plain(value)
        if isinstance(value, Tensor):
            if (
                value.shape == self.canonical
                and value.dtype is like.dtype
                and value.is_cpu
                and like.is_cpu
            ):
                return value
        elif value is None or (isinstance(value, numbers.Real) and value == 0):
            return None
        elif isinstance(value, numbers.Real) and self._scale:
            return self._number(float(value), like)
        else:
            value = self._convert(value, like)
        shape = tuple(value.shape)
        canonical = self.accepted.get(shape)
        if canonical is None:
            value, canonical = self._of_data(value, like.shape[-2]), self.canonical
        if value.dtype != like.dtype or value.device != like.device:
            if value.is_complex():
                raise TypeError(f"{self.name} must be real, but is {value.dtype}.")
            value = value.to(like.device, like.dtype)
        return value if value.shape == canonical else value.reshape(canonical)

    def _of_data(self, value: Tensor, n: int) -> Tensor:
        """Stored data may have the batch axes of `y0`, or any that broadcast to them."""
        whole, sample = self._batch_shape, self.axes + self._tail
        for own in [(*sample, 1)] * self._scale + [sample]:
            lead = value.shape[: value.ndim - len(own)]
            if not lead or value.shape[len(lead) :] != own:
                continue
            if lead == (math.prod(whole),) or (len(whole) > 1 and broadcasts(lead, whole)):
                rows = (
                    value if lead == (math.prod(whole),) else value.expand(*whole, *own)
                ).reshape(-1, *own)
                return rows
        raise self.error(tuple(value.shape), n)

    def _number(self, value: float, like: Tensor) -> Tensor:
        """A number is mostly the same at every step, so its tensor is kept."""
        shape = (1,) * len(self.canonical)
        if not unwatched():
            return like.new_full(shape, value)
        if self._last is None or self._last[0] != value:
            self._last = value, like.new_full(shape, value)
        return self._last[1]

    def _convert(self, value: Any, like: Tensor) -> Tensor:
        if isinstance(value, numbers.Real):
            return like.new_full((), float(value))
        # A list is refused because converting one that holds tensors would cut their gradients.
        if not hasattr(value, "__array__"):
            raise TypeError(
                f"{self.name} must be a tensor of shape {self._full}, but is a "
                f"{type(value).__name__}. Use `torch.tensor` or `torch.stack`."
            )
        return as_tensor(value, like.device)

    def check_samples(self, value: Any, axes: set[int], n: int) -> None:
        """Refuse a shape that is accepted only because the batch is as long as another axis.

        The samples have been found to lie along these `axes`, if along any.
        """
        if not isinstance(value, Tensor) or (shape := tuple(value.shape)) not in self.accepted:
            return
        leads = self.accepted[shape][0] == self._full[0]
        if axes and not (leads and 0 in axes):
            raise self.error(shape, n, f", with the samples along axis {min(axes)}")
        A = value.detach()
        if shape == (n, n) and not axes and largest(A.abs()) > 0 and not largest((A + A.mT).abs()):
            raise self.error(shape, n, " and is a skew matrix")

    def error(self, shape: Shape, n: int, context: str = "") -> ValueError:
        constant = "a number" if self._scale else f"{self._tail}"
        if self.axes:
            constant = f"{self.axes + self._tail} or {constant}"
        matrices = shape[-2:] == (n, n) and len(shape) >= len(self._full) and not self._scale
        if "skew" in context or (matrices and shape != self._full):
            advice = "If these are skew matrices, return their coordinates: `vee(Z)`."
        else:
            advice = self._note
        return ValueError(
            f"{self.name} has shape {shape}{context}, but must be {self._full}, with the batch "
            f"first, or {constant} for all samples. {advice}"
        )

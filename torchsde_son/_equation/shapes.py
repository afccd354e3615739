"""The shapes in which an `SOnSDE` may return its coefficients. Nothing else is broadcast."""

import functools
import math
import numbers

from torch import Tensor

from .._common.arrays import as_tensor
from .._common.modes import largest
from .._common.stage import broadcasts
from .._time.clock import Clock, plain

Shape = tuple[int, ...]

_USE_VEE = "If these are skew matrices, return their coordinates: `vee(Z)`."


@functools.lru_cache
def _accepted(batch: int, axes: Shape, tail: Shape) -> dict[Shape, Shape]:
    """Each shape that may be given, with the shape that it stands for."""
    ones = (1,) * len(axes)
    leading = {(): (1, *ones), axes: (1, *axes)}
    for rows in 1, batch:
        for middle in ones, axes:
            leading[(rows, *middle)] = (rows, *middle)
    if tail:
        return {given + tail: meant + tail for given, meant in leading.items()}
    with_last_axis = {(*meant, 1): (*meant, 1) for meant in leading.values()}
    return with_last_axis | {given: (*meant, 1) for given, meant in leading.items()}


class Shapes:
    """Checks what a method returns for the rotations, or for the vector.

    Args:
        name: What an error calls the value.
        batch_shape: The batch axes of `y0`.
        axes: `(k,)` where a sample has k rotations, and else `()`.
        tail: The shape for one rotation. An empty one means one number, a scale.
        note: What an error adds about the right shape.
        n: The size of the matrices, by which an error can tell that it was given those.
    """

    def __init__(
        self, name: str, batch_shape: Shape, axes: Shape, tail: Shape, note: str, n: int
    ) -> None:
        batch = math.prod(batch_shape)
        self._name = name
        self._batch_shape = batch_shape
        self._axes = axes
        self._tail = tail
        self._note = note
        self._n = n
        self._full = (batch, *axes, *tail)
        self._canonical = (batch, *axes, *(tail or (1,)))
        self._accepted = _accepted(batch, axes, tail)

    def read(self, value: object, like: Tensor) -> Tensor | None:
        """`value` as `(batch or 1, k or 1, *tail)`, with the dtype and device of `like`.

        There is no axis for k where a sample has none, and a scale has a last axis of length 1.
        None and the number 0 give None.
        """
        if type(value) is Clock:
            value = plain(value)
        if not isinstance(value, Tensor):
            if value is None or (isinstance(value, numbers.Real) and value == 0):
                return None
            value = self._as_tensor(value, like)
        if value.shape != self._canonical:
            value = self._reshaped(value)
        if value.dtype is like.dtype and value.is_cpu and like.is_cpu:
            return value
        if value.is_complex():
            raise TypeError(f"{self._name} must be real, but is {value.dtype}.")
        return value.to(like.device, like.dtype)

    def _as_tensor(self, value: object, like: Tensor) -> Tensor:
        if isinstance(value, numbers.Real):
            return like.new_full((), float(value))
        # A list is refused because converting one that holds tensors would cut their gradients.
        if not hasattr(value, "__array__"):
            raise TypeError(
                f"{self._name} must be a tensor of shape {self._full}, but is a "
                f"{type(value).__name__}. Use `torch.tensor` or `torch.stack`."
            )
        return as_tensor(value, like.device)

    def _reshaped(self, value: Tensor) -> Tensor:
        meant = self._accepted.get(tuple(value.shape))
        if meant is None:
            return self._with_one_batch_axis(value)
        if value.shape == meant:
            return value
        return value.reshape(meant)

    def _with_one_batch_axis(self, value: Tensor) -> Tensor:
        """Stored data may have the batch axes of `y0`, or any that broadcast to them."""
        samples = [self._canonical[1:]]
        if not self._tail:
            samples.append(self._axes)
        for sample in samples:
            lead = value.shape[: value.ndim - len(sample)]
            if not lead or value.shape[len(lead) :] != sample:
                continue
            if lead == self._full[:1]:
                return value.reshape(self._canonical)
            if len(self._batch_shape) > 1 and broadcasts(lead, self._batch_shape):
                return value.expand(*self._batch_shape, *sample).reshape(self._canonical)
        shape = tuple(value.shape)
        has_matrices = shape[-2:] == (self._n, self._n) and len(shape) >= len(self._full)
        if has_matrices and self._tail:
            raise self._error(f"has shape {shape}", _USE_VEE)
        raise self._error(f"has shape {shape}", self._note)

    def check_samples(self, value: Tensor, axes: set[int]) -> None:
        """Refuse a shape that is accepted only because the batch is as long as another axis.

        The samples have been found to lie along these `axes`, if along any.
        """
        shape = tuple(value.shape)
        if shape not in self._accepted:
            return
        has_batch_axis = self._accepted[shape][0] == self._full[0]
        if axes and not (has_batch_axis and 0 in axes):
            found = f"has shape {shape}, with the samples along axis {min(axes)}"
            raise self._error(found, self._note)
        if not axes and shape == (self._n, self._n) and _is_skew(value.detach()):
            raise self._error(f"has shape {shape} and is a skew matrix", _USE_VEE)

    def _error(self, found: str, advice: str) -> ValueError:
        constant = f"{self._tail}" if self._tail else "a number"
        if self._axes:
            constant = f"{self._axes + self._tail} or {constant}"
        return ValueError(
            f"{self._name} {found}, but must be {self._full}, with the batch first, or {constant} "
            f"for all samples. {advice}"
        )


def _is_skew(A: Tensor) -> bool:
    return largest(A.abs()) > 0 and largest((A + A.mT).abs()) == 0

"""Turns what a method of an `SOnSDE` returns into one tensor of coordinates."""

from collections.abc import Callable, Sequence
from types import NoneType
from typing import TypeVar

import torch
from torch import Tensor

from .._common.modes import unwatched
from .shapes import Shape, Shapes
from .space import Space

Numbers = TypeVar("Numbers")  # a number or None, or a pair of those

_NUMBERS = (float, int, NoneType)
_NOTES = {
    "drift": "It holds the n(n-1)/2 coordinates of a skew matrix.",
    "isotropic": "Isotropic noise has one scale; noise='diagonal' has one for each coordinate.",
    "diagonal": "Diagonal noise has a scale for each coordinate; noise='isotropic' has just one.",
    "general": "General noise has a row for each coordinate and `noise_dim` columns.",
}


class Reader:
    """Reads one coefficient: a value for the rotations, or a pair with one for the vector.

    Args:
        source: What an error calls the value, such as "result of `drift`".
        kind: "drift", or the kind of noise.
        space: That of the states.
        batch_shape: The batch axes of `y0`.
        channels: The number of Brownian motions.
        copies: Whether to copy what may be a buffer that the user's next call fills again.
    """

    def __init__(
        self, source: str, kind: str, space: Space, batch_shape: Shape, channels: int, copies: bool
    ) -> None:
        self._source = source
        self._space = space
        self._copies = copies
        self._columns = (channels,) if kind == "general" else ()
        # For the rotations, and for the vector if there is one: the axes and the coordinates.
        self._layouts = [(*space.axes, space.dim)]
        wordings = [(f"The {source}", _NOTES[kind])]
        if space.vector_dim:
            self._layouts.append((*space.vector_axes, space.vector_width))
            note = f"The equation has vector_dim={space.vector_width}."
            if kind != "drift":
                note += f" {_NOTES[kind]}"
            wordings.append((f"The second {source}", note))
        self._shapes = []
        for layout, (name, note) in zip(self._layouts, wordings, strict=True):
            tail = () if kind == "isotropic" else (layout[-1], *self._columns)
            self._shapes.append(Shapes(name, batch_shape or (1,), layout[:-1], tail, note, space.n))
        self._last_numbers: object = None
        self._last_coefficient: Tensor | None = None

    def read(self, result: object, like: Tensor) -> Tensor | None:
        """The coefficient as an `Equation` gives it, with the dtype and device of `like`."""
        if self._space.vector_dim:
            pair = self._as_pair(result)
            if type(pair[0]) in _NUMBERS and type(pair[1]) in _NUMBERS:
                return self._read_numbers(self._read_pair, pair, like)
            return self._read_pair(pair, like)
        if type(result) in _NUMBERS:
            return self._read_numbers(self._read_one, result, like)
        return self._read_one(result, like)

    def check_samples(self, result: object, axes_of: Callable[[Tensor], set[int]]) -> None:
        """Refuse a result whose samples lie along another axis than its shape suggests."""
        values = self._as_pair(result) if self._space.vector_dim else [result]
        for shapes, value in zip(self._shapes, values, strict=True):
            if isinstance(value, Tensor):
                shapes.check_samples(value, axes_of(value))

    def _as_pair(self, result: object) -> tuple[object, ...]:
        if result is None:
            return None, None
        if isinstance(result, (tuple, list)) and len(result) == 2:
            return tuple(result)
        raise TypeError(
            f"With `vector_dim`, a method must return a pair, for R and for x, but the "
            f"{self._source} is a {type(result).__name__}. Either of the two may be None."
        )

    def _read_numbers(
        self, read: Callable[[Numbers, Tensor], Tensor | None], numbers: Numbers, like: Tensor
    ) -> Tensor | None:
        """Numbers are mostly the same at every step, so their tensor is kept."""
        if torch.compiler.is_compiling():
            return read(numbers, like)
        if numbers != self._last_numbers:
            if not unwatched():
                return read(numbers, like)
            with torch.inference_mode(False):  # a later step may have to save it for autograd
                self._last_coefficient = read(numbers, like)
            self._last_numbers = numbers
        return self._last_coefficient

    def _read_one(self, value: object, like: Tensor) -> Tensor | None:
        coefficient = self._shapes[0].read(value, like)
        if coefficient is None:
            return None
        if self._space.axes:
            coefficient = self._flattened(coefficient, coefficient.shape[0], self._layouts[0])
        if self._copies and not coefficient.requires_grad:
            return coefficient.clone()
        return coefficient

    def _read_pair(self, pair: Sequence[object], like: Tensor) -> Tensor | None:
        rotational = self._shapes[0].read(pair[0], like)
        linear = self._shapes[1].read(pair[1], like)
        if rotational is None and linear is None:
            return None
        if rotational is None:
            rotational = like.new_zeros(1, *self._layouts[0], *self._columns)
        if linear is None:
            linear = like.new_zeros(1, *self._layouts[1], *self._columns)
        rows = max(rotational.shape[0], linear.shape[0])
        rotational = self._flattened(rotational, rows, self._layouts[0])
        linear = self._flattened(linear, rows, self._layouts[1])
        return torch.cat([rotational, linear], 1)

    def _flattened(self, value: Tensor, rows: int, layout: Shape) -> Tensor:
        """`value` with so many rows, and all its coordinates along the second axis."""
        shape = (rows, *layout, *self._columns)
        if value.shape != shape:
            value = value.expand(shape)
        if len(layout) > 1:
            return value.flatten(1, 2)
        return value

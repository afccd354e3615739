"""Reads an `SOnSDE`, whose methods give their coefficients in coordinates."""

import functools
import math
from collections.abc import Mapping
from types import NoneType
from typing import Any

import torch
from torch import Tensor

from .._common.modes import traced, transformed, unwatched
from .._common.recording import recorder
from .._compat.torch_private import without_modes
from .equation import Equation
from .report import Moment
from .roles import is_written, written_methods
from .sample_axes import sample_axes
from .shapes import Shapes
from .space import Space, State

_NUMBERS = (float, int, NoneType)
_NOTES = {
    "drift": "It holds the n(n-1)/2 coordinates of a skew matrix.",
    "isotropic": "Isotropic noise has one scale; noise='diagonal' has one for each coordinate.",
    "diagonal": "Diagonal noise has a scale for each coordinate; noise='isotropic' has just one.",
    "general": "General noise has a row for each coordinate and `noise_dim` columns.",
}


class CoordinateEquation(Equation):
    """Calls the methods of an `SOnSDE`, checks what they return and joins it into coordinates."""

    def __init__(
        self,
        sde: Any,
        space: Space,
        y: State,
        batch_shape: tuple[int, ...],
        names: Mapping[str, str] | None = None,
        logqp: bool = False,
        direction: int = 1,
        holds: bool = False,
    ) -> None:
        """A scheme that `holds` keeps a coefficient while it asks for the next."""
        super().__init__(sde, y, logqp, direction, batch_shape)
        self.space, self.noise, self._holds = space, sde.noise, holds
        self.channels = sde.noise_dim if self.noise == "general" else space.size
        self.state_dependent = sde.state_dependent
        self.methods = written_methods(sde, names or {})
        if logqp and "prior_drift" not in self.methods:
            raise ValueError(f"`logqp=True` needs `{type(sde).__name__}.prior_drift(t, R)`.")
        lengths = {space.n, space.dim, self.channels, space.vector_width, *space.shape} - {1}
        self.unchecked = set(self.methods if self.batch in lengths else ())
        self._shapes = {role: self._expected(role) for role in self.methods}
        self._joined: dict[str, tuple[Any, Tensor]] = {}
        self._unread = None
        if not self.state_dependent:  # an equation that wrongly claims so then fails loudly
            nan = torch.full((), math.nan, dtype=self.dtype, device=self.device)
            x = nan.expand(self.batch, self.space.vector_dim) if self.space.vector_dim else None
            self._unread = State(nan.expand(self.batch, *self.space.shape), x)

    def _expected(self, role: str) -> list[Shapes]:
        """The shapes for the rotations, and for the vector if there is one."""
        space, kind = self.space, self.noise if role == "diffusion" else "drift"

        def shapes(name: str, axes: tuple[int, ...], width: int, note: str) -> Shapes:
            tail = {"isotropic": (), "general": (width, self.channels)}.get(kind, (width,))
            return Shapes(name, self.batch_shape or (1,), axes, tail, note)

        expected = [shapes(f"The result of `{role}`", space.axes, space.dim, _NOTES[kind])]
        if width := space.vector_width:
            note = f"The equation has vector_dim={width} and noise={self.noise!r}."
            expected.append(
                shapes(f"The second result of `{role}`", space.vector_axes, width, note)
            )
        return expected

    def _call(self, role: str, at: Moment, *parts: Tensor) -> Any:
        """Where the batch is as long as another axis, the first call also tells the two apart."""
        if role not in self.unchecked or traced() or transformed():
            return self.call(role, at, *parts)
        if recorder():  # a kernel finds the samples for itself
            results, axes = self.call(role, at, *parts), [set[int]()] * 2
        else:
            results, axes = sample_axes(functools.partial(self.call, role, at), parts)
            self.unchecked.remove(role)
        each = results if isinstance(results, tuple | list) else [results]
        with without_modes():
            for x, found, shapes in zip(each, axes, self._shapes[role], strict=False):
                shapes.check_samples(x, found, self.space.n)
        return results

    def _results(self, role: str, at: Moment, y: State) -> Any:
        results = self._call(role, at, *self.space.arguments(y))
        if results is not None and not (isinstance(results, (tuple, list)) and len(results) == 2):
            raise TypeError(
                f"With `vector_dim`, `{role}(t, R, x)` must return a pair, for R and for x, but "
                f"returned a {type(results).__name__}. Either of the two may be None."
            )
        return results or (None, None)

    def evaluate(self, role: str, at: Moment, y: State) -> Tensor | None:
        """The coefficient that the method for `role` gives."""
        if role not in self.methods:
            return None
        seen, expected = self._unread or y, self._shapes[role]
        if y.x is None:
            value = expected[0].read(self._call(role, at, seen.R), y.R)
            if value is not None and self.space.axes:
                value = self._each_rotation(role, value)
            if self._holds and value is not None and not value.requires_grad:
                return value.clone()  # the equation may fill the same buffer again
            return value
        results = self._results(role, at, seen)
        if (known := self._numbers(role, results)) is not None:
            return known
        first, second = expected[0].read(results[0], y.R), expected[1].read(results[1], y.R)
        if first is None and second is None:
            return None
        if (
            first is not None
            and second is not None
            and first.ndim == second.ndim == 2
            and first.shape[0] == second.shape[0]
        ):
            joined = torch.cat([first, second], 1)
        else:
            joined = self._join(role, [first, second], y.R)
        if type(results[0]) in _NUMBERS and type(results[1]) in _NUMBERS and unwatched():
            self._joined[role] = tuple(results), joined
        return joined

    def _numbers(self, role: str, results: Any) -> Tensor | None:
        """Numbers are mostly the same at every step, so their tensor is kept."""
        if (
            type(results[1]) in _NUMBERS
            and type(results[0]) in _NUMBERS
            and not torch.compiler.is_compiling()
        ):
            numbers, joined = self._joined.get(role, (None, None))
            return joined if numbers == tuple(results) else None
        return None

    def _each_rotation(self, role: str, value: Tensor) -> Tensor:
        if value.shape[1] == self.space.count:
            return value.flatten(1, 2)
        known = None if torch.compiler.is_compiling() else self._joined.get(role)
        if known and known[0] is value:  # a number's tensor is kept
            return known[1]
        whole = value.expand(-1, self.space.count, *value.shape[2:]).flatten(1, 2)
        if value.numel() == 1 and unwatched() and not value.requires_grad:
            self._joined[role] = value, whole  # a view, so it follows any change to `value`
        return whole

    def _join(self, role: str, parts: list[Any], like: Tensor) -> Tensor:
        """The coefficients of the rotations and of the vector, side by side."""
        expected = self._shapes[role]
        batch = 1 if all(part is None or part.shape[0] == 1 for part in parts) else self.batch
        for i, shapes in enumerate(expected):
            shape = (batch, *shapes.canonical[1:])
            if parts[i] is None:
                parts[i] = like.new_zeros(shape)
            elif parts[i].shape != shape:
                parts[i] = parts[i].expand(shape)
            if shapes.axes:
                parts[i] = parts[i].flatten(1, 2)
        return torch.cat(parts, 1)

    def drift(self, at: Moment, y: State) -> Tensor | None:
        return self.evaluate("drift", at, y)

    def prior_drift(self, at: Moment, y: State) -> Tensor | None:
        return self.evaluate("prior_drift", at, y)

    def diffusion(self, at: Moment, y: State) -> Tensor | None:
        return self.evaluate("diffusion", at, y)

    def diffusion_and_correction(self, at: Moment, y: State) -> tuple[Tensor | None, Tensor | None]:
        if "stratonovich_correction" in self.methods:
            return self.diffusion(at, y), self.evaluate("stratonovich_correction", at, y)
        b, correction = super().diffusion_and_correction(at, y)
        if correction is None and is_written(self.sde.stratonovich_correction):
            at.report.warn(
                "`stratonovich_correction` was written for another diffusion, and autograd finds "
                "that this one needs none. If it does, define the correction again beside it."
            )
        return b, correction

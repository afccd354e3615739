"""Reads an `SOnSDE`."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._common.modes import largest
from .equation import Equation
from .roles import is_written, written_methods
from .shapes import Shapes
from .space import Space, State

_NOTES = {
    "drift": "It holds the n(n-1)/2 coordinates of a skew matrix.",
    "isotropic": "Isotropic noise has one scale; noise='diagonal' has one for each coordinate.",
    "diagonal": "Diagonal noise has a scale for each coordinate; noise='isotropic' has just one.",
    "general": "General noise has a row for each coordinate and `noise_dim` columns.",
}


def space_of(sde: Any) -> Space:
    return Space(sde.n, sde.rotations, sde.vector_dim, world=sde.frame == "world")


class NativeEquation(Equation):
    """Calls the methods of an `SOnSDE`, checks what they return and joins it into coordinates."""

    def __init__(
        self,
        sde: Any,
        y: State,
        names: Mapping[str, str] | None = None,
        logqp: bool = False,
        direction: int = 1,
        batch_shape: tuple[int, ...] = (),
        staged: bool = False,
    ) -> None:
        """A `staged` scheme holds on to a coefficient while it asks for the next."""
        super().__init__(sde, y, logqp, direction)
        self._staged = staged
        self.space, self.noise = space_of(sde), sde.noise
        self.channels = sde.noise_dim if self.noise == "general" else self.space.size
        self.state_dependent = sde.state_dependent
        self.constant = sde._is_constant() and not self.state_dependent and not names
        self.methods = written_methods(sde, names or {})
        if logqp and "prior_drift" not in self.methods:
            raise ValueError(f"`logqp=True` needs `{type(sde).__name__}.prior_drift(t, R)`.")
        self._shapes = {
            role: self._expected(role, batch_shape or (self.batch,)) for role in self.methods
        }
        # An equation that wrongly claims not to read the state then fails loudly.
        self._unread = None if self.state_dependent else y.map(_nan_like)

    def _expected(self, role: str, batch_shape: tuple[int, ...]) -> list[Shapes]:
        """The shapes for the rotations, and for the vector if there is one."""
        space, kind = self.space, self.noise if role == "diffusion" else "drift"

        def shapes(name: str, axes: tuple[int, ...], width: int, note: str) -> Shapes:
            tail = {"isotropic": (), "general": (width, self.channels)}.get(kind, (width,))
            return Shapes(name, batch_shape, axes, tail, note)

        expected = [shapes(f"The result of `{role}`", space.axes, space.dim, _NOTES[kind])]
        if space.vector_dim:
            note = f"The equation has vector_dim={space.vector_dim} and noise={self.noise!r}."
            expected.append(shapes(f"The second result of `{role}`", (), space.vector_dim, note))
        return expected

    def _results(self, role: str, t: Tensor, y: State) -> Any:
        if y.x is None:
            return (self.call(role, t, y.R),)
        results = self.call(role, t, y.R, y.x)
        if results is not None and not (isinstance(results, tuple | list) and len(results) == 2):
            raise TypeError(
                f"With `vector_dim`, `{role}(t, R, x)` must return a pair, for R and for x, but "
                f"returned a {type(results).__name__}. Either of the two may be None."
            )
        return results or (None, None)

    def evaluate(self, role: str, t: Tensor, y: State) -> Tensor | None:
        """The coefficient that the method for `role` gives."""
        if role not in self.methods:
            return None
        seen, expected = self._unread or y, self._shapes[role]
        if self.space.single:
            value = expected[0].read(self.call(role, t, seen.R), y.R)
            if self._staged and value is not None and not value.requires_grad:
                return value.clone()  # the equation may fill the same buffer again
            return value
        results = self._results(role, t, seen)
        parts = [shapes.read(x, y.R) for shapes, x in zip(expected, results, strict=True)]
        if all(part is None for part in parts):
            return None
        whole = [
            (y.R.new_zeros(()) if part is None else part).expand(shapes.canonical)
            for part, shapes in zip(parts, expected, strict=True)
        ]
        return torch.cat([whole[0].flatten(1, 1 + len(self.space.axes)), *whole[1:]], 1)

    def drift(self, t: Tensor, y: State) -> Tensor | None:
        return self.evaluate("drift", t, y)

    def prior_drift(self, t: Tensor, y: State) -> Tensor | None:
        return self.evaluate("prior_drift", t, y)

    def diffusion(self, t: Tensor, y: State) -> Tensor | None:
        return self.evaluate("diffusion", t, y)

    def diffusion_and_correction(self, t: Tensor, y: State) -> tuple[Tensor | None, Tensor | None]:
        if "stratonovich_correction" in self.methods:
            return self.diffusion(t, y), self.evaluate("stratonovich_correction", t, y)
        b, correction = super().diffusion_and_correction(t, y)
        if correction is None and is_written(self.sde.stratonovich_correction):
            self.warn_once(
                "`stratonovich_correction` was written for another diffusion, and autograd finds "
                "that this one needs none. If it does, define the correction again beside it."
            )
        return b, correction

    def trial_batch(self) -> int | None:
        """Where the batch is as long as another axis, a size that tells the two apart."""
        space = self.space
        lengths = {space.n, space.dim, self.channels, space.vector_dim, *space.axes}
        if self.batch < 2 or self.batch not in lengths:
            return None
        return min(set(range(2, 9)) - lengths)

    def check_batch_axis(self, t: Tensor, y: State, batch: int) -> None:
        """Check the shapes that the methods give for a trial batch of this size."""
        n = self.space.n
        other = (self._unread or y).map(lambda x: x[torch.arange(batch) % self.batch])
        for role in self.methods:
            results: Any = ()
            # An equation that holds tensors for each sample cannot take another batch.
            with contextlib.suppress(Exception):
                results = self._results(role, t, other)
            both = zip(results, self._expected(role, (batch,)), self._shapes[role], strict=False)
            for result, there, here in both:
                shape = tuple(result.shape) if isinstance(result, Tensor) else None
                if shape is None or shape in there.accepted:
                    continue
                if shape not in here.accepted or _is_skew(result, n):
                    raise there.error(shape, n, f" for a trial batch of {batch}")


def _nan_like(x: Tensor) -> Tensor:
    return torch.full((), math.nan, dtype=x.dtype, device=x.device).expand(x.shape)


def _is_skew(A: Tensor, n: int) -> bool:
    return A.shape == (n, n) and largest(A.abs()) > 0 and largest((A + A.mT).abs()) == 0

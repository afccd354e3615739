"""The space that a solution lives in: rotations, perhaps several, perhaps with a vector."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._geometry.algebra import contract_products, dimension, hat, vee
from .._geometry.logarithm import log


class State(NamedTuple):
    """A batch of points. Parts that the problem does not have are None."""

    R: Tensor  # (batch, n, n), or (batch, k, n, n); frames have fewer columns
    x: Tensor | None = None  # (batch, vector_dim)
    kl: Tensor | None = None  # (batch,), gathered since the last output time

    def parts(self) -> list[Tensor]:
        return [part for part in self if part is not None]

    def with_parts(self, parts: Iterable[Tensor]) -> "State":
        """The inverse of `parts`."""
        rest = iter(parts)
        return State(
            next(rest),
            self.x if self.x is None else next(rest),
            self.kl if self.kl is None else next(rest),
        )

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        R, x, kl = self
        return State(
            function(R), x if x is None else function(x), kl if kl is None else function(kl)
        )


def join(states: Sequence[State], how: Callable[[Any], Tensor]) -> State:
    """Apply `torch.stack` or `torch.cat` part by part."""
    return states[0].with_parts(map(how, zip(*(y.parts() for y in states), strict=True)))


class Space:
    """k rotations or frames, and a vector. A tangent vector has `size` coordinates, in that order.

    With `each`, every rotation has a vector of its own. A state holds them as one.
    """

    def __init__(
        self,
        n: int,
        rotations: int | None = None,
        vector_dim: int = 0,
        world: bool = False,
        columns: int | None = None,
        each: bool = False,
    ) -> None:
        n = int(n)  # a tracer gives sizes as tensors
        self.n, self.world, self.columns, self.dim = n, world, columns, dimension(n)
        self.axes = () if rotations is None else (rotations,)  # between the batch and the matrix
        self.count, self.shape = rotations or 1, (*self.axes, n, columns or n)
        self.vector_axes, self.vector_width = self.axes if each else (), vector_dim
        self.vector_dim = math.prod(self.vector_axes) * vector_dim
        self.size = self.count * self.dim + self.vector_dim
        self.flat_size = math.prod(self.shape) + self.vector_dim
        self.single = rotations is None and not vector_dim

    def factors(self) -> list[int]:
        """The number of coordinates of each rotation, and of each vector."""
        vectors = math.prod(self.vector_axes) if self.vector_dim else 0
        return [self.dim] * self.count + [self.vector_width] * vectors

    def widen(self, scales: Tensor, width: int) -> Tensor:
        """A number for each factor, as `width` for each rotation and all of a vector's."""
        if scales.shape[-1] == 1:
            return scales
        parts = scales.unsqueeze(-1).split([self.count, scales.shape[-1] - self.count], -2)
        wide = [
            x.expand(*x.shape[:-1], n).flatten(-2)
            for x, n in zip(parts, (width, self.vector_width), strict=True)
        ]
        return torch.cat(wide, -1) if self.vector_dim else wide[0]

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Coordinates `(..., size)` as `(..., *axes, dim)` and `(..., vector_dim)`."""
        rotational, linear = v.split([self.count * self.dim, self.vector_dim], -1)
        return rotational.unflatten(-1, (*self.axes, self.dim)), linear

    def arguments(self, y: State) -> tuple[Tensor, ...]:
        """The state as the user's functions take it."""
        if y.x is None:
            return (y.R,)
        return y.R, y.x.unflatten(-1, (self.count, -1)) if self.vector_axes else y.x

    def flatten(self, y: State) -> Tensor:
        """torchsde's layout: the matrices row by row, then the vector."""
        R = y.R.flatten(-len(self.shape))
        return R if y.x is None else torch.cat([R, y.x], -1)

    def unflatten(self, flat: Tensor) -> State:
        R, x = flat.split([self.flat_size - self.vector_dim, self.vector_dim], -1)
        return State(R.unflatten(-1, self.shape), x if self.vector_dim else None)

    def motion(self, y: State, v: Tensor) -> Tensor:
        """How `v` moves frames, as a vector whose length is that of the least `v` that does so."""
        moved, X = self.velocity(y, v), y.R
        within = X @ (X.mT @ moved.R)  # a turn within the frame shows in two of its columns
        rotational = moved.R - (1 - math.sqrt(1 / 2)) * within if X.shape[-1] > 1 else moved.R
        linear = (
            None if moved.x is None else moved.x.expand(*rotational.shape[: -len(self.shape)], -1)
        )
        return self.flatten(State(rotational, linear))

    def act(self, R: Tensor, A: Tensor) -> Tensor:
        """Multiply on the side of the frame."""
        return A @ R if self.world else R @ A

    def velocity(self, y: State, v: Tensor) -> State:
        """The tangent vector at `y` with coordinates `v`, as matrices and a vector."""
        rotational, linear = self.split(v)
        return State(self.act(y.R, hat(rotational)), None if y.x is None else linear)

    def displace(self, y: State, v: Tensor) -> State:
        """Move along `v` to first order, which is all that a derivative at `v = 0` sees."""
        return State(y.R + self.velocity(y, v).R, None if y.x is None else y.x + self.split(v)[1])

    def chord(self, start: State, end: State) -> Tensor:
        """The coordinates that lead from one state to another; for frames, to third order."""
        if self.columns and self.columns < self.n:
            middle, step = (start.R + end.R) / 2, end.R - start.R
            A = (step - middle @ (middle.mT @ step) / 2) @ middle.mT
            z = 2 * vee(A)
        else:
            z = vee(log(end.R @ start.R.mT if self.world else start.R.mT @ end.R))
        return (
            z.flatten(1)
            if start.x is None or end.x is None
            else torch.cat([z.flatten(1), end.x - start.x], 1)
        )

    def half_brackets(self, C: Tensor) -> Tensor:
        """`sum_pq C[p, q] [e_p, e_q] / 2` for skew `C`, `(..., size, size)`."""
        starts = range(0, self.count * self.dim, self.dim)
        blocks = [contract_products(C[..., i : i + self.dim, i : i + self.dim]) for i in starts]
        brackets = torch.cat([*blocks, C.new_zeros(*C.shape[:-2], self.vector_dim)], -1)
        return -brackets if self.world else brackets

"""The space that a solution lives in: rotations, perhaps several, perhaps with a vector."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._geometry.algebra import contract_products, dimension, hat


class State(NamedTuple):
    """A batch of points. Parts that the problem does not have are None."""

    R: Tensor  # (batch, n, n), or (batch, k, n, n)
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
    """`SO(n)^k x R^p`. A tangent vector has `size` coordinates: each rotation's, then `p`."""

    def __init__(
        self, n: int, rotations: int | None = None, vector_dim: int = 0, world: bool = False
    ) -> None:
        self.n, self.vector_dim, self.world = n, vector_dim, world
        self.dim = dimension(n)
        self.axes = () if rotations is None else (rotations,)  # between the batch and the matrix
        self.count = rotations or 1
        self.size = self.count * self.dim + vector_dim
        self.flat_size = self.count * n * n + vector_dim
        self.single = rotations is None and not vector_dim

    def factors(self) -> list[int]:
        """The number of coordinates of each rotation, and of the vector."""
        return [self.dim] * self.count + [self.vector_dim] * bool(self.vector_dim)

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Coordinates `(..., size)` as `(..., *axes, dim)` and `(..., vector_dim)`."""
        rotational, linear = v.split([self.count * self.dim, self.vector_dim], -1)
        return rotational.unflatten(-1, (*self.axes, self.dim)), linear

    def flatten(self, y: State) -> Tensor:
        """torchsde's layout: the matrices row by row, then the vector."""
        R = y.R.flatten(-2 - len(self.axes))
        return R if y.x is None else torch.cat([R, y.x], -1)

    def unflatten(self, flat: Tensor) -> State:
        R, x = flat.split([self.flat_size - self.vector_dim, self.vector_dim], -1)
        return State(R.unflatten(-1, (*self.axes, self.n, self.n)), x if self.vector_dim else None)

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

    def half_brackets(self, C: Tensor) -> Tensor:
        """`sum_pq C[p, q] [e_p, e_q] / 2` for skew `C`, `(..., size, size)`."""
        starts = range(0, self.count * self.dim, self.dim)
        blocks = [contract_products(C[..., i : i + self.dim, i : i + self.dim]) for i in starts]
        brackets = torch.cat([*blocks, C.new_zeros(*C.shape[:-2], self.vector_dim)], -1)
        return -brackets if self.world else brackets

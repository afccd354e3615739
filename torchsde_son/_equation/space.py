"""The space that a solution lives in: rotations, perhaps several, perhaps with a vector."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry.algebra import contract_products, dimension, hat, vee
from .._geometry.logarithm import log


class State(NamedTuple):
    """A batch of points. Parts that the problem does not have are None."""

    R: Tensor  # (batch, n, n), or (batch, k, n, n); frames have fewer columns
    x: Tensor | None = None  # (batch, vector_dim)
    kl: Tensor | None = None  # (batch,), gathered since the last output time
    notes: Tensor | None = None  # (batch, width), kept by an adaptive attempt or a watch for events

    def parts(self) -> list[Tensor]:
        """The parts that are present."""
        return [part for part in self if part is not None]

    def with_parts(self, parts: Iterable[Tensor]) -> "State":
        """The inverse of `parts`: a state with these tensors where this one has any."""
        given = iter(parts)
        R = next(given)
        others = [None if part is None else next(given) for part in self[1:]]
        return State(R, *others)

    def map(self, function: Callable[[Tensor], Tensor]) -> "State":
        """Apply a function to each part that is present."""
        return self.with_parts([function(part) for part in self.parts()])


def join(states: Sequence[State], how: Callable[[tuple[Tensor, ...]], Tensor]) -> State:
    """Apply `torch.stack` or `torch.cat` part by part."""
    by_part = zip(*(y.parts() for y in states), strict=True)
    return states[0].with_parts(map(how, by_part))


class Space:
    """A product of factors: k rotations or frames, and then vectors.

    A tangent vector has `size` coordinates: `dim` for each rotation, and then the vectors'.

    Args:
        n: The number of rows of each matrix.
        rotations: The number k of matrices, or None for one that has no axis of its own.
        vector_dim: The length of a vector, as the user's functions see it.
        world: Whether rotations act from the left.
        columns: The number of columns of a frame, or None for a rotation.
        each: Whether every rotation has a vector of its own. A state holds them as one.

    Attributes:
        axes: The axes between the batch and a matrix, `()` or `(k,)`.
        count: The number of matrices in a sample.
        shape: That of one sample's matrices.
        vector_axes: The axes between the batch and a vector, as the user's functions see it.
        vector_width: The length of one vector.
        vector_dim: The length of all the vectors together.
        flat_size: The length of a sample in torchsde's layout.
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
        self.n = int(n)  # a tracer gives sizes as tensors
        self.dim = dimension(self.n)
        self.world = world
        self.columns = columns
        self.axes: tuple[int, ...] = () if rotations is None else (rotations,)
        self.count = math.prod(self.axes)
        self.shape = (*self.axes, self.n, columns or self.n)
        self.vector_axes = self.axes if each else ()
        self.vector_width = vector_dim
        self.vector_dim = math.prod(self.vector_axes) * vector_dim
        self.size = self.count * self.dim + self.vector_dim
        self.flat_size = math.prod(self.shape) + self.vector_dim
        self.single = rotations is None and not vector_dim

    def __repr__(self) -> str:
        """It says all that there is to a space, so a recording can recognise one by it."""
        vectors = (*self.vector_axes, self.vector_width)
        return f"Space({self.shape}, columns={self.columns}, vectors={vectors}, world={self.world})"

    def factors(self) -> list[int]:
        """The number of coordinates of each rotation, and then of each vector."""
        widths = [self.dim] * self.count
        if self.vector_dim:
            widths += [self.vector_width] * math.prod(self.vector_axes)
        return widths

    def split(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """Coordinates `(..., size)` as `(..., *axes, dim)` and `(..., vector_dim)`."""
        rotational, linear = v.split([self.count * self.dim, self.vector_dim], -1)
        return rotational.unflatten(-1, (*self.axes, self.dim)), linear

    def arguments(self, y: State) -> tuple[Tensor, ...]:
        """The state as the user's functions take it."""
        if y.x is None:
            return (y.R,)
        if self.vector_axes:
            return y.R, y.x.unflatten(-1, (self.count, -1))
        return y.R, y.x

    def flatten(self, y: State) -> Tensor:
        """torchsde's layout, `(..., flat_size)`: the matrices row by row, then the vector."""
        entries = y.R.flatten(-len(self.shape))
        if y.x is None:
            return entries
        return torch.cat([entries, y.x], -1)

    def unflatten(self, flat: Tensor) -> State:
        """The inverse of `flatten`."""
        entries, x = flat.split([self.flat_size - self.vector_dim, self.vector_dim], -1)
        R = entries.unflatten(-1, self.shape)
        if self.vector_dim:
            return State(R, x)
        return State(R)

    def act(self, R: Tensor, A: Tensor) -> Tensor:
        """Multiply `R` by `A`: from the left in the world frame, and else from the right."""
        if self.world:
            return A @ R
        return R @ A

    def velocity(self, y: State, v: Tensor) -> State:
        """The tangent vector at `y` with coordinates `v`, as matrices and a vector."""
        if not self.vector_dim:  # the backward pass of a split is two more operations
            return State(self._turning(y.R, v.unflatten(-1, (*self.axes, self.dim))))
        rotational, linear = self.split(v)
        dR = self._turning(y.R, rotational)
        if y.x is None:
            return State(dR)
        return State(dR, linear)

    def _turning(self, R: Tensor, z: Tensor) -> Tensor:
        """`act(R, hat(z))`. For n = 3 a cross product is one operation, forwards and backwards."""
        if self.n != 3 or z.ndim != R.ndim - 1:
            return self.act(R, hat(z))
        if self.world:
            return torch.linalg.cross(z.unsqueeze(-1), R, dim=-2)
        return torch.linalg.cross(R, z.unsqueeze(-2))

    def displace(self, y: State, v: Tensor) -> State:
        """Move along `v` to first order, which is all that a derivative at `v = 0` sees."""
        change = self.velocity(y, v)
        if y.x is None or change.x is None:
            return State(y.R + change.R)
        return State(y.R + change.R, y.x + change.x)

    def chord(self, start: State, end: State) -> Tensor:
        """The coordinates that lead from one state to another; for frames, to third order."""
        if self.columns and self.columns < self.n:
            middle = (start.R + end.R) / 2
            step = end.R - start.R
            z = 2 * vee((step - middle @ (middle.mT @ step) / 2) @ middle.mT)
        elif self.world:
            z = vee(log(end.R @ start.R.mT))
        else:
            z = vee(log(start.R.mT @ end.R))
        if start.x is None or end.x is None:
            return z.flatten(1)
        return torch.cat([z.flatten(1), end.x - start.x], 1)

    def bracket(self, u: Tensor, v: Tensor) -> Tensor:
        """The Lie bracket of coordinates `(..., size)`. That of the vectors is zero."""
        if u.shape != v.shape:
            u, v = torch.broadcast_tensors(u, v)
        if self.single:
            return _bracket_of_rotations(u, v)
        u_rotations, u_vector = self.split(u)
        v_rotations, _ = self.split(v)
        brackets = _bracket_of_rotations(u_rotations, v_rotations).reshape(*u.shape[:-1], -1)
        return torch.cat([brackets, torch.zeros_like(u_vector)], -1)

    def half_brackets(self, C: Tensor) -> Tensor:
        """`sum_pq C[p, q] [e_p, e_q] / 2` for skew `C`, `(..., size, size)`."""
        starts = range(0, self.count * self.dim, self.dim)
        blocks = [contract_products(C[..., i : i + self.dim, i : i + self.dim]) for i in starts]
        of_vectors = C.new_zeros(*C.shape[:-2], self.vector_dim)  # translations commute
        brackets = torch.cat([*blocks, of_vectors], -1)
        if self.world:
            return -brackets
        return brackets


def _bracket_of_rotations(u: Tensor, v: Tensor) -> Tensor:
    if u.shape[-1] == 3:
        return torch.linalg.cross(u, v)
    return 2 * vee(hat(u) @ hat(v))  # `vee` takes the skew part

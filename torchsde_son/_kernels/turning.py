"""What a kernel that turns rotations is compiled for."""

from typing import NamedTuple


class Turning(NamedTuple):
    """The fixed arguments of a program that turns a state by the coordinates `a h + b dW`."""

    n: int
    columns: int  # n, or fewer for a frame
    kind: str  # of the retraction: "split", "exp" or "cayley"
    world: bool  # whether the retraction multiplies from the left
    axes: tuple[int, ...]  # `(k,)` for several rotations in a sample
    vector_dim: int  # of the vector that the last coordinates move; only in a single step
    is_run: bool  # whether it takes a run of steps

    @property
    def rotations(self) -> int:
        """How many a sample has."""
        if self.axes:
            return self.axes[0]
        return 1

    @property
    def dim(self) -> int:
        """The number of coordinates of one rotation."""
        return self.n * (self.n - 1) // 2

    @property
    def coordinates(self) -> int:
        """The number of coordinates of one sample."""
        return self.rotations * self.dim + self.vector_dim

"""What a kernel that turns rotations is compiled for."""

from typing import TYPE_CHECKING, NamedTuple, TypeVar

if TYPE_CHECKING:
    from .._compiler.native.language import Index

Count = TypeVar("Count", int, "Index")


class Turning(NamedTuple):
    """The fixed arguments of a program that turns a state by the coordinates `a h + b dW`."""

    n: int
    columns: int  # n, or fewer for a frame
    kind: str  # of the retraction: "split", "exp" or "cayley"
    world: bool  # whether the retraction multiplies from the left
    axes: tuple[int | str, ...]  # `(k,)` for several rotations in a sample, or `("rotations",)`
    vector_dim: int  # of the vector that the last coordinates move; only in a single step
    is_run: bool  # whether it takes a run of steps

    @property
    def dim(self) -> int:
        """The number of coordinates of one rotation."""
        return self.n * (self.n - 1) // 2

    @property
    def rotations(self) -> int | None:
        """How many a sample has, unless the kernel serves any number."""
        if not self.axes:
            return 1
        if isinstance(self.axes[0], int):
            return self.axes[0]
        return None

    def coordinates(self, rotations: Count) -> Count:
        """The number of coordinates of a sample with so many rotations."""
        return rotations * self.dim + self.vector_dim

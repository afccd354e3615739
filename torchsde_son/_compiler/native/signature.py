"""How a kernel declares its arguments. The gate holds every launch against the declaration.

An axis is a number, a name, or an entry of the kernel's table. A name takes its length from the
first argument that has it. A shape may begin with `...`, for any leading axes, which together have
the length "batch".
"""

from collections.abc import Callable, Mapping
from types import EllipsisType, MappingProxyType
from typing import NamedTuple

import numpy as np
import torch

from .table import Entry

# A launch passes 64-bit words: a header, the lengths, the strides, the inputs and the outputs.
TICKET = 0  # the counter from which threads draw their shares of the work
FLAGS = 1  # what the kernel tells its caller
SHARES = 2  # into how many shares the work is divided
HEADER = 3  # the number of these words

Axes = tuple[int | str | Entry | EllipsisType, ...]


class Reads(NamedTuple):
    """A tensor of the kernel's dtype, which the kernel sees as contiguous."""

    axes: Axes


class Strided(NamedTuple):
    """A tensor that broadcasts to `axes`, read in place by its strides. None means `default`."""

    axes: Axes
    default: float = 0.0


class Writes(NamedTuple):
    """A contiguous tensor that the gate allocates and the kernel fills.

    For an `optional` one the caller passes whether it is wanted. If not, its address is null.
    """

    axes: Axes
    optional: bool = False


class Keeps(NamedTuple):
    """`Slots`, which give the lengths "steps" and "kept". The kernel sees each step's slot."""

    axes: Axes = ("steps", "kept")


class Tabled(NamedTuple):
    """A `Table` that was written for the code of this name. It must be the first argument."""

    code: str


class Number(NamedTuple):
    """A float or an integer. No address may depend on it."""

    type: type


class Length(NamedTuple):
    """The length of an axis that no input has, given as a `range`."""

    axis: str


InputDeclaration = Reads | Strided | Keeps | Tabled | Length | Number
Declaration = InputDeclaration | Writes


class Signature(NamedTuple):
    """The arguments by name, and the kernel's cost, by which the gate chooses how many threads.

    Two lengths need no argument: "shares" counts those threads, and "tiles" is "batch" over
    `width`, rounded up. Others may be `derived` from those that the arguments give. If there is a
    length "work", as there is with a table, the cost is that of each unit of it.
    """

    arguments: Mapping[str, Declaration]
    cost: float  # nanoseconds for each "batch" and each of the "steps", roughly
    width: int = 1
    derived: Mapping[str, Callable[[Mapping[str, int]], int]] = MappingProxyType({})

    def inputs(self) -> dict[str, InputDeclaration]:
        return {name: x for name, x in self.arguments.items() if not isinstance(x, Writes)}

    def outputs(self) -> dict[str, Writes]:
        return {name: x for name, x in self.arguments.items() if isinstance(x, Writes)}

    def lengths(self) -> list[str]:
        """The names of the axes, in the order in which the kernel receives their lengths."""
        names = {"batch"}
        for declared in self.arguments.values():
            if not isinstance(declared, Number | Length | Tabled):
                names.update(axis for axis in declared.axes if isinstance(axis, str))
        return sorted(names)


class Program(NamedTuple):
    """The source of a family of kernels, one for each choice of its fixed arguments.

    `signature(*fixed)` declares a kernel's arguments, and `write(arguments, *fixed)` emits its
    code. The `repr` of the fixed arguments must identify them, since it names the kernel on disk.
    """

    signature: Callable[..., Signature]
    write: Callable[..., None]


def declares(signature: Callable[..., Signature]) -> Callable[[Callable[..., None]], Program]:
    """A decorator that makes a `Program` of a function in the kernel language."""
    return lambda write: Program(signature, write)


class Slots:
    """Which states of a run of steps are kept, in order. Each has exactly one place.

    Attributes:
        steps: The length of the run.
        kept: The steps after which the state is kept, ascending.
        of_step: `(steps,)`, each step's place among those, or -1.
    """

    def __init__(self, kept: np.ndarray, steps: int) -> None:
        self.steps = steps
        self.of_step = np.full(steps, -1, dtype=np.int64)
        self.of_step[kept] = 0
        self.kept = np.flatnonzero(self.of_step == 0)
        self.of_step[self.kept] = np.arange(len(self.kept))
        # Kernels compute addresses from these without a check.
        self.kept.flags.writeable = False
        self.of_step.flags.writeable = False

    def pick(self, path: torch.Tensor) -> torch.Tensor:
        """The kept entries of a tensor that has one for every step."""
        return path.index_select(0, torch.tensor(self.kept, device=path.device))

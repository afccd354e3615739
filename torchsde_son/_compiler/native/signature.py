"""How a kernel declares its arguments. The gate holds every launch against the declaration.

An axis is a number or a name. A name takes its length from the first argument that has it. A shape
may begin with `...`, for any leading axes, which together have the length "batch".
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

# A launch passes 64-bit words: this header, the lengths, the strides, then one for each argument.
TICKET, FLAGS, SHARES, HEADER = range(4)

Axes = tuple[Any, ...]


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


class Number(NamedTuple):
    """A float or an integer. No address may depend on it."""

    type: type


class Length(NamedTuple):
    """The length of an axis that no input has, given as a `range`."""

    axis: str


class Signature(NamedTuple):
    """The arguments by name, and the kernel's cost, by which the gate chooses how many threads.

    Two lengths need no argument: "shares" counts those threads, and "tiles" is "batch" over
    `width`, rounded up.
    """

    arguments: Mapping[str, Reads | Strided | Writes | Keeps | Length | Number]
    cost: float  # nanoseconds for each "batch" and each of the "steps", roughly
    width: int = 1

    def lengths(self) -> list[str]:
        """The names of the axes, in the order in which the kernel receives their lengths."""
        axes = [axis for x in self.arguments.values() for axis in getattr(x, "axes", ())]
        keeps = any(isinstance(x, Keeps) for x in self.arguments.values())
        named = {axis for axis in axes if isinstance(axis, str)}
        return sorted(named | {"batch"} | ({"steps", "kept"} if keeps else set()))


Program = TypeVar("Program", bound=Callable[..., None])


def declares(signature: Callable[..., Signature]) -> Callable[[Program], Program]:
    """Give a program its signature, a function of the program's own fixed arguments."""

    def decorate(program: Program) -> Program:
        program.signature = signature  # type: ignore[attr-defined]
        return program

    return decorate


class Slots:
    """Which states of a run of steps are kept, in order. Each has exactly one place."""

    def __init__(self, kept: np.ndarray, steps: int) -> None:
        of_step = np.full(steps, -1, dtype=np.int64)
        of_step[kept] = 0
        self.steps, self.kept = steps, np.flatnonzero(of_step == 0)
        of_step[self.kept] = np.arange(len(self.kept))
        self.of_step = of_step
        self.kept.flags.writeable = of_step.flags.writeable = False

    def pick(self, path: torch.Tensor) -> torch.Tensor:
        """The kept entries of a tensor that has one for every step."""
        return path.index_select(0, torch.tensor(self.kept, device=path.device))

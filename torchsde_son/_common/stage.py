"""What code that an equation calls may know of the step in progress.

A `Signal`, a `NeuralSDE` or `log` is called by the user's code, which passes it no context. So
the stage is kept for the thread. It is the package's only such variable, and is immutable.
"""

import math
import threading
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple, ParamSpec, Protocol, TypeVar

import numpy as np
from torch import Tensor
from torch.nn import Module

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class OutputTimes(Protocol):
    """The `ts` of a solve, `(T,)` or `(T, batch)`, and their largest absolute value."""

    values: np.ndarray
    magnitude: float


class Stage(NamedTuple):
    """Where a scheme is evaluating the equation.

    Attributes:
        batch_shape: The batch axes of `y0`. It is None outside a solve.
        lengths: The shape of one sample's rotations.
        is_coarse: Whether a float32 `t` is too rough to tell the steps apart well.
        kept: What modules have prepared for the length of the solve, by module.
        checked: What modules have checked against this solve, by keys of their own.
        side: 1 if the step lies after `t`, and -1 if it lies before.
        signals: The list in the step's report in which each `Signal` notes its call.
        doubts: The list in that report which takes deferred checks, or None to check at once.
        times: The output times. They are None outside a solve.
        t_eps: The machine epsilon of the most exact value of `t` that the solver gives.
        continues: Whether the solve may go on past `times`, as that of an `Integrator` does.
        t: The solver's own time, as the user's code is given it. It is None outside a step.
        checks_times: Whether a `Signal` compares its time with `t`, which waits for the device.
        longest_step: The length of the longest step in this block.
    """

    batch_shape: tuple[int, ...] | None
    lengths: tuple[int, ...]
    is_coarse: bool
    kept: dict[Module, Any]
    checked: set[Hashable]
    side: int = 1
    signals: list[Module] | None = None
    doubts: list[Tensor] | None = None
    times: OutputTimes | None = None
    t_eps: float = 0.0
    continues: bool = False
    t: Tensor | None = None
    checks_times: bool = False
    longest_step: float = 0.0

    def run(
        self,
        function: Callable[Arguments, Result],
        *args: Arguments.args,
        **kwargs: Arguments.kwargs,
    ) -> Result:
        """Call `function` with this as the `current` stage."""
        previous = _current.stage
        _current.stage = self
        try:
            return function(*args, **kwargs)
        finally:
            _current.stage = previous

    def for_each_sample(self, x: Tensor, axes: int) -> Tensor:
        """Where the first `axes` of `x` broadcast to those of `y0`, they become the batch."""
        shape = self.batch_shape
        if shape is None or not axes or not broadcasts(x.shape[:axes], shape):
            return x
        if axes == 1 and len(shape) == 1:
            return x
        sample = x.shape[axes:]
        return x.expand(*shape, *sample).reshape(math.prod(shape), *sample)


def broadcasts(shape: Sequence[int], to: Sequence[int]) -> bool:
    """Whether a tensor of one shape can be expanded to the other."""
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(own in (1, other) for own, other in pairs)


class _Current(threading.local):
    stage = Stage(None, (), False, {}, set())


_current = _Current()


def current() -> Stage:
    return _current.stage

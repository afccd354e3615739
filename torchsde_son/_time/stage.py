"""What a `Signal` must know of the solve that is calling it, wherever the equation keeps it."""

import contextlib
import math
import threading
from collections.abc import Iterator
from typing import Any

from torch import Tensor


class Stage:
    """Where one solve's scheme is evaluating the equation."""

    def __init__(self, batch_shape: tuple[int, ...] | None = None, direction: int = 1) -> None:
        self.batch_shape, self.direction = batch_shape, direction  # no shape outside a solve
        self.side = direction  # of `t`, on which the step lies
        self.is_coarse = False  # whether a float32 `t` is too rough to tell the steps apart well
        self.lengths: tuple[int, ...] = ()  # of the axes of one sample
        self.checked: set[Any] = set()
        self.kept: dict[Any, Any] = {}  # for the length of the solve

    def for_each_sample(self, x: Tensor, axes: int) -> Tensor:
        """Where the first `axes` of `x` broadcast to those of `y0`, they become the batch."""
        shape = self.batch_shape
        if shape is None or not axes or not broadcasts(x.shape[:axes], shape):
            return x
        if axes > 1 or len(shape) > 1:
            x = x.expand(*shape, *x.shape[axes:]).reshape(math.prod(shape), *x.shape[axes:])
        return x


def broadcasts(shape: Any, to: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(to), strict=False)
    return len(shape) <= len(to) and all(n in (1, m) for n, m in pairs)


class _Current(threading.local):
    stage = Stage()


_current = _Current()


def current() -> Stage:
    return _current.stage


@contextlib.contextmanager
def entered(stage: Stage) -> Iterator[None]:
    before, _current.stage = _current.stage, stage
    try:
        yield
    finally:
        _current.stage = before

"""Takes the steps of a block one after another. The other steppers are faster in special cases."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.messages import describe_sample
from ..._common.modes import largest
from ..._geometry.plain import OutsideDomain
from ..._noise.sources import Draw, SeededNoise
from ..._problem.times import Block
from ..._schemes.scheme import Advance, Retraction, Step
from ..._sde.equation import Equation
from ..._sde.space import State, join

_MOST_DRAWS = 200


class TooLarge(ValueError):
    """A step that `tasp` cannot take, under a rule that does not split it."""


class Task(NamedTuple):
    """What stays the same through a solve."""

    equation: Equation
    advance: Advance
    retraction: Retraction
    time_dtype: torch.dtype
    batch_shape: tuple[int, ...]
    redraws: SeededNoise | None  # for the "resample" rule


class Stepper:
    """`run` returns the state after a block, and those at its output times if it has any."""

    longest_block = 32

    def __init__(self, task: Task) -> None:
        self.task = task

    def run(self, block: Block, noise: Draw, y: State) -> tuple[State, State | None]:
        wanted, outputs, kl = set(block.outputs.tolist()), [], y.kl
        for index, end in enumerate(self.states(block, noise, y)):
            if kl is not None and end.kl is not None:
                end = end._replace(kl=(kl := kl + end.kl))
            if index in wanted:
                outputs.append(end)
                kl = None if kl is None else torch.zeros_like(kl)
        return end._replace(kl=kl), join(outputs, torch.stack) if outputs else None

    def states(self, block: Block, noise: Draw, y: State) -> Iterator[State]:
        """The state after each step, with the KL divergence of that step alone."""
        for index, step in enumerate(self.steps(block, noise)):
            y = self.take(block, index, step, y)
            yield y

    def tensor(self, values: np.ndarray, dtype: torch.dtype) -> Tensor:
        return torch.tensor(values, dtype=dtype, device=self.task.equation.device)

    def steps(self, block: Block, noise: Draw) -> list[Step]:
        ts, (dWs, extras) = self.tensor(block.times, self.task.time_dtype).unbind(), noise
        each_extra = [None] * len(dWs) if extras is None else extras.unbind()
        return list(map(Step, ts, ts[1:], block.h.tolist(), dWs.unbind(), each_extra))

    def take(self, block: Block, index: int, step: Step, y: State) -> State:
        """One step, under the rule for increments that `tasp` cannot take."""
        task = self.task
        for attempt in range(1, _MOST_DRAWS + 1):
            try:
                return task.advance(task.equation, task.retraction, step, State(y.R, y.x))
            except OutsideDomain as error:
                norms = error.norms.reshape(len(y.R), -1)
            if task.redraws is None:
                break
            alone = Block(block.first + index, block.times[:0], block.h[index:][:1], block.outputs)
            step = _redrawn(step, task.redraws.draw(alone, attempt), (norms >= 1).any(-1))
        after = f" after {_MOST_DRAWS} draws of the noise" if task.redraws else ""
        raise TooLarge(
            f"The step from t = {block.times[index]:.12g} is too large for `tasp`"
            f"{describe_sample(norms >= 1, task.batch_shape, ' in ')}: |Z|_2 is "
            f"{largest(norms.nan_to_num()):.3g}{after}, and must be below 1. Use a smaller `dt`, "
            "or options={'large_step': 'split'}."
        )


def _redrawn(step: Step, fresh: Draw, which: Tensor) -> Step:
    dW, extra = torch.where(which[:, None], fresh[0][0], step.dW), step.extra
    if extra is not None and fresh[1] is not None:
        extra = torch.where(which.view(-1, *[1] * (extra.ndim - 1)), fresh[1][0], extra)
    return step._replace(dW=dW, extra=extra)

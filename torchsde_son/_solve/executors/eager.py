"""Takes the steps of a block one after another. The other steppers are faster in special cases."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._common.arrays import to_device
from ..._common.messages import describe_sample, first_marked
from ..._common.modes import largest
from ..._equation.space import State, join
from ..._geometry.plain import OutsideDomain
from ..._geometry.rounding import shed_rounding
from ..._noise.sources import Draw, SeededNoise
from ..._schemes.scheme import Step
from ..._time.grid import Block
from ..problem import Problem

POLISH_EVERY = 32  # steps between two corrections of the rounding
_MOST_DRAWS = 200


def polished(y: State, step: int) -> State:
    """The state before a step, cleared of its rounding if that is due."""
    return y._replace(R=shed_rounding(y.R)) if step and step % POLISH_EVERY == 0 else y


def polished_unless_long(y: State, block: Block) -> State:
    """For a kernel, which corrects the rounding itself within a block that is long enough."""
    return polished(y, block.first) if len(block.h) < POLISH_EVERY // 2 else y


class TooLarge(ValueError):
    """A step that `tasp` cannot take, under a rule that does not split it."""


class Stepper:
    """`run` returns the state after a block, and those at its output times if it has any."""

    longest_block = 32
    keeps_states = True  # whether a block may need memory for the state after every step

    def __init__(self, problem: Problem) -> None:
        self.problem, self.equation, self.retraction = problem, problem.equation, problem.retraction
        self.taken: list[State] = []  # the next steps, if another stepper has taken them already
        redraws = problem.options.redraws()
        self._redraws = redraws and SeededNoise(
            self.equation, problem.scheme.extra_noise, problem.seed
        )

    def run(self, block: Block, noise: Draw, y: State) -> tuple[State, State | None]:
        wanted, outputs, kl = set(block.outputs.tolist()), [], y.kl
        for index, end in enumerate(self.states(block, noise, y)):
            if kl is not None and end.kl is not None:
                end = end._replace(kl=(kl := kl + end.kl))
            if index in wanted:
                outputs.append(end)
                kl = None if kl is None else torch.zeros_like(kl)
        if self.retraction.excess:
            self.retraction.excess.gather()
        return State(end.R, end.x, kl), join(outputs, torch.stack) if outputs else None

    def states(self, block: Block, noise: Draw, y: State) -> Iterator[State]:
        """The state after each step, with the KL divergence of that step alone."""
        for index, step in enumerate(self.steps(block, noise)):
            if (block.first + index) % POLISH_EVERY == 0:
                y = polished(y, block.first + index)
            y = self.taken.pop(0) if self.taken else self.take(block, index, step, y)
            yield y

    def lengths(self, block: Block) -> Tensor:
        """`(steps, batch or 1, 1)`."""
        h = to_device(block.h, self.equation.dtype, self.equation.device)
        return (h if block.shift is None else h + block.shift.diff(dim=0).to(h)).view(len(h), -1, 1)

    def steps(self, block: Block, noise: Draw) -> list[Step]:
        clock, (dWs, extras), shifts = self.problem.clock, noise, block.shifts()
        starts = clock.each(block.starts, shifts[0])
        # An Euler step never asks for its end.
        ends: Any = (
            [None] * len(starts)
            if self.problem.scheme.is_euler
            else clock.each(block.ends, shifts[1])
        )
        plain = block.h.ndim == 1 and block.shift is None
        lengths = block.h.tolist() if plain else self.lengths(block).unbind()
        each_extra = [None] * len(starts) if extras is None else extras.unbind()
        return list(map(Step, starts, ends, lengths, dWs.unbind(), each_extra))

    def take(self, block: Block, index: int, step: Step, y: State) -> State:
        """One step, under the rule for increments that `tasp` cannot take."""
        advance, y = self.problem.scheme.advance, y if y.kl is None else State(y.R, y.x)
        self.equation.step_end = step.t1
        for attempt in range(1, _MOST_DRAWS + 1):
            try:
                return advance(self.equation, self.retraction, step, y)
            except OutsideDomain as error:
                norms = error.norms.reshape(len(y.R), -1)
            if not self._redraws:
                break
            alone = block.part(index, index + 1)
            step = _redrawn(step, self._redraws.draw(alone, attempt), (norms >= 1).any(-1))
        after = f" after {_MOST_DRAWS} draws of the noise" if self._redraws else ""
        raise TooLarge(
            f"The step from {block.span(index, index + 1, first_marked(norms >= 1))} is too large "
            f"for `tasp`{describe_sample(norms >= 1, self.problem.form.batch_shape, ' in ')}: "
            f"|Z|_2 is {largest(norms.nan_to_num()):.3g}{after}, and must be below 1. Use a "
            "smaller `dt`, or options={'large_step': 'split'}."
        )


def _redrawn(step: Step, fresh: Draw, which: Tensor) -> Step:
    dW, extra = torch.where(which[:, None], fresh[0][0], step.dW), step.extra
    if extra is not None and fresh[1] is not None:
        extra = torch.where(which.view(-1, *[1] * (extra.ndim - 1)), fresh[1][0], extra)
    return step._replace(dW=dW, extra=extra)

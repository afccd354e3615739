"""The one stepping loop, behind `sdeint`, the adjoint and adaptive steps."""

import contextlib
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from .._common.messages import describe_sample, first_marked
from .._common.modes import full_precision, hurrying, largest, transformed, unwatched
from .._compat.torch_private import version
from .._equation.space import State, join
from .._noise.sources import Draw, Noise
from .._time.grid import Block, Grid
from .._time.stage import entered
from .executors.eager import Stepper
from .replay import RandomState, Statistics

_BLOCK_NUMBERS = 2**22  # in a block's noise or states, which bounds memory
_TRIPPED = (torch.linalg.LinAlgError, IndexError, ValueError)  # what a NaN may cause


class NotFinite(FloatingPointError, ValueError, RuntimeError):
    """A solve met NaN or infinity."""


class Loop:
    """Marches over any stretch of a grid, block by block, and gives the same result each time."""

    def __init__(self, stepper: Stepper, noise: Noise) -> None:
        self.stepper, self.noise, equation = stepper, noise, stepper.equation
        numbers = max(1, equation.batch) * max(
            equation.space.flat_size * stepper.keeps_states, noise.width
        )
        # A power of two, so that blocks begin where the rounding is corrected.
        fits = 1 << max(0, (_BLOCK_NUMBERS // numbers).bit_length() - 1)
        self.block_length = min(fits, stepper.longest_block)
        # Reading a plain CPU tensor costs no wait.
        waits = equation.device.type != "cpu" or not (unwatched() or transformed())
        self._hurried = waits and self.stepper.retraction.kind != "tasp"

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """The context in which steps are taken."""
        equation = self.stepper.equation
        equation.stage.is_coarse, equation.stage.lengths = (
            self.stepper.problem.clock.is_coarse,
            equation.space.shape,
        )
        with full_precision(equation.device), entered(equation.stage):
            yield

    def march(
        self, grid: Grid, y: State, start: int, stop: int, tick: Callable[[int], object]
    ) -> tuple[State, State | None]:
        """The state after the steps `start:stop`, and those at output times among them."""
        outputs = []
        with self.running():
            for block in grid.blocks(start, stop, self.block_length):
                y, kept = self.run(block, y)
                if kept is not None:
                    outputs.append(kept)
                tick(len(block.h))
        return y, (join(outputs, torch.cat) if len(outputs) > 1 else next(iter(outputs), None))

    def run(self, block: Block, y: State) -> tuple[State, State | None]:
        """Run a block, then the checks that need the host. NaN persists, so the end shows it."""
        noise, versions = self.noise.draw(block), [*map(version, y.parts())]
        try:
            end, kept = self._in_a_hurry(block, noise, y) or self.stepper.run(block, noise, y)
        except _TRIPPED:
            self._report_nan(block, noise, y)
            raise
        if [*map(version, y.parts())] != versions:
            raise ValueError(
                "The equation changed its state in place, as `v = R[:, 0]; v *= 2` does, and that "
                "would spoil the solution. Write `v = v * 2`, or clone the state first."
            )
        if not self._hurried and not abs(largest(_peak(end, kept))) < torch.inf:
            self._report_nan(block, noise, y)
            raise NotFinite(
                f"The solution became NaN or infinite {self._where(block, 0, len(block.h), end)}."
            )
        self.stepper.equation.review()
        return end, kept

    def _in_a_hurry(self, block: Block, noise: Draw, y: State) -> tuple[State, State | None] | None:
        """Run a block without waiting for the device. If anything was amiss, undo it."""
        if not self._hurried:
            return None
        random, retraction = RandomState(y.R.device), self.stepper.retraction
        before = retraction.halved, retraction.excess and retraction.excess.angles
        statistics = Statistics(self.stepper.equation.sde)
        with hurrying() as doubts:
            end, kept = self.stepper.run(block, noise, y)
        if not largest(torch.stack([~_peak(end, kept).isfinite(), *doubts])):
            return end, kept
        random.restore()
        statistics.restore()
        self._hurried, retraction.halved = False, before[0]
        if retraction.excess:
            retraction.excess.angles = before[1]  # type: ignore[assignment]
        return None

    def _report_nan(self, block: Block, noise: Draw, y: State) -> None:
        """Take the block again step by step, and raise at the first state that is not finite."""
        problem = self.stepper.problem
        states = Stepper(problem).states(block, noise, y)
        for index in range(len(block.h)):
            try:
                y = next(states)
            except _TRIPPED:
                return
            if not largest(_not_finite(y)):
                continue
            cause = "Check the drift and the diffusion there, and the parameters for NaN."
            if not largest(_not_finite(State(y.R, y.x))):
                cause = (
                    "It is the KL divergence: the drifts must agree wherever the diffusion is zero."
                )
            elif not problem.equation.state_dependent:
                cause += " With `state_dependent=False` they must not read the state, which is NaN."
            where = self._where(block, index, index + 1, y)
            raise NotFinite(f"NaN or infinity appeared in the step {where}. {cause}") from None

    def _where(self, block: Block, start: int, stop: int, y: State) -> str:
        bad, stage = _not_finite(y), self.stepper.equation.stage
        sample = describe_sample(bad, stage.batch_shape or (), ", first in ")
        return f"from {block.span(start, stop, first_marked(bad))}{sample}"


def _peak(end: State, kept: State | None) -> Tensor:
    """A number that is finite if the states are. A sum will do for rotations, which are bounded."""
    others = end.parts()[1:] + ([] if kept is None or kept.kl is None else [kept.kl])
    peaks = [end.R.detach().sum(), *(part.detach().abs().max() for part in others)]
    return torch.stack(peaks).abs().max() if others else peaks[0]


def _not_finite(y: State) -> Tensor:
    """For each sample."""
    bad = ~y.R.detach().flatten(1).sum(1).isfinite()
    for part in y.parts()[1:]:
        bad = bad | ~(part if part.ndim > 1 else part[:, None]).isfinite().all(1)
    return bad

"""The one stepping loop, behind `sdeint`, the adjoint and adaptive steps."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._common.messages import describe_sample
from .._common.modes import full_precision, largest
from .._geometry.rounding import shed_rounding
from .._noise.sources import Draw, GivenNoise, SeededNoise
from .._problem.times import Block, Grid
from .._sde.space import State, join
from .steppers.eager import Stepper

_BLOCK_NUMBERS = 2**22  # in a block's noise or states, which bounds memory
POLISH_EVERY = 32  # steps


class Loop:
    """Marches over any stretch of a grid, block by block, and gives the same result each time."""

    def __init__(self, stepper: Stepper, grid: Grid, noise: SeededNoise | GivenNoise) -> None:
        self.stepper, self.grid, self._noise = stepper, grid, noise
        equation = stepper.task.equation
        numbers = max(1, equation.batch) * max(equation.space.flat_size, noise.width)
        # A power of two, so that blocks end where the rounding is corrected.
        fits = 1 << max(0, (_BLOCK_NUMBERS // numbers).bit_length() - 1)
        self.block_length = min(fits, stepper.longest_block)

    def march(
        self, y: State, start: int, stop: int, tick: Callable[[int], object]
    ) -> tuple[State, State | None]:
        """The state after the steps `start:stop`, and those at output times among them."""
        outputs = []
        with full_precision(y.R.device):
            for block in self.grid.blocks(start, stop, self.block_length):
                y, kept = run_checked(self.stepper, block, self._noise.draw(block), y)
                done = block.first + len(block.h)
                if done % POLISH_EVERY == 0 and done < self.grid.steps:
                    y = y._replace(R=shed_rounding(y.R))
                if kept is not None:
                    outputs.append(kept)
                tick(len(block.h))
        return y, (join(outputs, torch.cat) if len(outputs) > 1 else next(iter(outputs), None))


def run_checked(
    stepper: Stepper, block: Block, noise: Draw, y: State
) -> tuple[State, State | None]:
    """Run a block, then make the checks that need the host. NaN persists, so the end shows it."""
    versions = _versions(y)
    try:
        end, kept = stepper.run(block, noise, y)
    except (torch.linalg.LinAlgError, IndexError, ValueError):
        _report_nan(stepper, block, noise, y)  # the user's code may have tripped over one
        raise
    if _versions(y) != versions:
        raise ValueError(
            "The equation changed its state in place, as `v = R[:, 0]; v *= 2` does, and that "
            "would spoil the solution. Write `v = v * 2`, or clone the state first."
        )
    checked = end.parts() + ([] if kept is None or kept.kl is None else [kept.kl])
    if not all(math.isfinite(largest(part.detach().abs())) for part in checked):
        _report_nan(stepper, block, noise, y)
        where = describe_sample(_not_finite(end), stepper.task.batch_shape, ", first in ")
        raise NotFinite(
            f"The solution became NaN or infinite between t = {block.times[0]:.12g} and "
            f"{block.times[-1]:.12g}{where}."
        )
    stepper.task.equation.audit()
    return end, kept


def _versions(y: State) -> list[int]:
    """torch's counts of changes in place, which it does not keep under `inference_mode`."""
    return [part._version for part in y.parts() if not part.is_inference()]


class NotFinite(FloatingPointError, ValueError, RuntimeError):
    """A solve met NaN or infinity."""


def _not_finite(y: State) -> Tensor:
    """For each sample."""
    bad = ~y.R.detach().flatten(1).sum(1).isfinite()
    for part in y.parts()[1:]:
        bad = bad | ~(part if part.ndim > 1 else part[:, None]).isfinite().all(1)
    return bad


def _report_nan(stepper: Stepper, block: Block, noise: Draw, y: State) -> None:
    """Take the block again step by step, and raise at the first state that is not finite."""
    task, states = stepper.task, Stepper(stepper.task).states(block, noise, y)
    for index in range(len(block.h)):
        try:
            y = next(states)
        except (torch.linalg.LinAlgError, IndexError, ValueError):
            return
        if not largest(_not_finite(y)):
            continue
        cause = "Check the drift and the diffusion there, and the parameters for NaN."
        if not largest(_not_finite(State(y.R, y.x))):
            cause = "It is the KL divergence: the drifts must agree wherever the diffusion is zero."
        elif not task.equation.state_dependent:
            cause += " With `state_dependent=False` they must not read the state, which is NaN."
        raise NotFinite(
            f"NaN or infinity appeared in the step from t = {block.times[index]:.12g} to "
            f"{block.times[index + 1]:.12g}"
            f"{describe_sample(_not_finite(y), task.batch_shape, ', first in ')}. {cause}"
        ) from None

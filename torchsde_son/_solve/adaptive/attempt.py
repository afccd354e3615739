"""The step function of an adaptive solve: a step together with an estimate of its error."""

import dataclasses
import functools

import numpy as np
import torch
from torch import Tensor

from ..._common.recording import sealed
from ..._equation.space import Space, State
from ..._noise.sources import Draw, Noise
from ..._schemes.scheme import Step
from ..._time.grid import Block
from ..problem import Tolerance
from ..step import StepFunction

_LARGEST_ERROR = 1e12  # in tolerances, so that its square fits float32


@dataclasses.dataclass(frozen=True)
class Attempt(StepFunction):
    """A scheme without an estimate of its own takes the step whole, and again as two halves.

    The state carries two numbers for each sample: the mean square of the step's errors, in units
    of their tolerances, and the KL divergence so far, to which that of the step is relative.
    """

    tolerance: Tolerance

    notes_are_of = "The estimate of the error"

    @property
    def reads_end(self) -> bool:
        return True

    @property
    def substeps(self) -> int:
        """How many steps of the scheme an accepted attempt stands for."""
        return 1 if self.scheme.error_order else 2

    def start(self, y: State) -> State:
        return y._replace(notes=y.R.new_zeros(len(y.R), 2))

    def comparable(self, y: State) -> State:
        """An error near rounding is mostly rounding."""
        return y._replace(notes=None)

    def advance(self, step: Step, y: State) -> State:
        assert y.notes is not None
        start = y._replace(notes=None)
        if self.scheme.error_order:
            end, error = self._embedded(step, start)
        else:
            end, error = self._doubled(step, start)
        tolerances = (self.tolerance.rtol, self.tolerance.atol)
        notes = sealed(_notes, y.notes, error.R, error.x, end.x, error.kl, end.kl, *tolerances)
        return end._replace(notes=notes)

    def _embedded(self, step: Step, y: State) -> tuple[State, State]:
        """The result, and its error, with an angle `(batch, rotations)` in place of `R`."""
        space = self.equation.space
        batch = len(y.R)
        retract = functools.partial(self.move, step.start.report)
        end, z = self.scheme.advance_with_error(self.equation, retract, step, y)
        angles, linear = sealed(_sizes, space, batch, z.coordinates())
        kl = None if z.kl is None else z.kl.squeeze(-1).expand(batch)
        return end, State(angles, linear, kl)

    def _doubled(self, step: Step, y: State) -> tuple[State, State]:
        """As `_embedded`. The noise has an axis of two halves after the batch."""
        first, second = Draw(step.dW, step.extra).map(lambda x: x.movedim(1, 0)).unbind()
        whole = _joined(first, second)
        coarse = super().advance(step._replace(dW=whole.dW, extra=whole.extra), y)
        middle = step.at(1 / 2)
        h = step.h / 2
        halfway = super().advance(Step(step.start, middle, h, first.dW, first.extra), y)
        fine = super().advance(Step(middle, step.end, h, second.dW, second.extra), halfway)

        gaps = zip(fine.parts(), coarse.parts(), strict=True)
        error = fine.with_parts(better.detach() - rough.detach() for better, rough in gaps)
        # The chord, scaled to equal the angle when that is small. It is the same in every frame.
        angles = torch.linalg.vector_norm(error.R, dim=(-2, -1)) * 0.5**0.5
        return fine, error._replace(R=angles.view(len(angles), -1))


def _sizes(space: Space, batch: int, z: Tensor) -> tuple[Tensor, Tensor | None]:
    """The angles of coordinates, `(batch, rotations)`, and the part that moves the vector."""
    z = z.detach().expand(batch, space.size)
    if space.single:
        return torch.linalg.vector_norm(z, dim=-1, keepdim=True), None
    rotational, linear = space.split(z)
    return torch.linalg.vector_norm(rotational, dim=-1).view(batch, -1), linear.clone()


def _notes(
    before: Tensor,
    angles: Tensor,
    x_error: Tensor | None,
    x: Tensor | None,
    kl_error: Tensor | None,
    kl: Tensor | None,
    rtol: float,
    atol: float,
) -> Tensor:
    """The notes after a step, from those `before` it, its errors and its results."""
    total_kl = before[:, 1:]
    # A rotation has size 1, so its tolerance is the sum.
    ratios = [angles.detach() * (1 / (atol + rtol))]
    if x is not None and x_error is not None:
        ratios.append(_in_tolerances(x_error, x, rtol, atol))
    if kl is not None and kl_error is not None:
        total_kl = total_kl + kl.detach()[:, None]
        ratios.append(_in_tolerances(kl_error[:, None], total_kl, rtol, atol))
    squares = torch.cat(ratios, 1).clamp(max=_LARGEST_ERROR).square()
    return torch.cat([squares.mean(1, keepdim=True), total_kl], 1)


def _in_tolerances(error: Tensor, value: Tensor, rtol: float, atol: float) -> Tensor:
    """As torchsde judges a vector."""
    error = error.detach()
    value = value.detach()
    size = torch.maximum(value.abs(), (value - error).abs())
    return error.abs() / (atol + rtol * size).clamp(min=1e-30)


def _joined(first: Draw, second: Draw) -> Draw:
    """The noise of a step, from that of its halves."""
    dW = first.dW + second.dW
    if first.extra is None or second.extra is None:
        return Draw(dW)
    if first.extra.ndim == dW.ndim:
        return Draw(dW, first.dW - second.dW)
    across = first.dW.unsqueeze(-1) * second.dW.unsqueeze(-2) / 2  # Chen's relation
    return Draw(dW, first.extra + second.extra + across - across.mT)


class InHalves:
    """Gives each step the noise of its two halves, `(steps, batch, 2, ...)`."""

    def __init__(self, noise: Noise) -> None:
        self.width = 2 * noise.width
        self._noise = noise

    def draw(self, block: Block) -> Draw:
        h = block.h / 2
        times = block.times.repeat(2)[:-1]
        times[1::2] += h
        halves = self._noise.draw(block._replace(times=times, h=np.repeat(h, 2)))
        return halves.map(lambda x: x.unflatten(0, (-1, 2)).transpose(1, 2))

"""An equation without its noise, which carries a log density in place of the KL divergence."""

from collections.abc import Mapping

import torch
from torch import Tensor

from .base import SOnSDE
from .coordinate import CoordinateEquation
from .derivatives import Independent, Linear
from .increment import Increment
from .linearization import Subject, linearize
from .report import Moment
from .space import Space, State

_PURPOSE = "`flow` needs the derivative for the change of the density."


class FlowEquation(CoordinateEquation):
    """The log density changes at minus the divergence of the drift.

    The basis fields keep the measure, so that is the sum of each coordinate's derivative along its
    own field. With `probes`, `(count, batch, size)`, it is Hutchinson's estimate.
    """

    def __init__(
        self,
        sde: SOnSDE,
        space: Space,
        y: State,
        batch_shape: tuple[int, ...],
        names: Mapping[str, str],
        direction: int,
        probes: Tensor | None = None,
    ) -> None:
        super().__init__(sde, space, y, batch_shape, names, direction=direction, holds=True)
        self.logqp = True
        self.state_dependent = True
        self.stand_in = None
        self._probes = probes

    def is_noisy(self) -> bool:
        return False

    def diffusion(self, at: Moment, y: State) -> None:
        return None

    def increment(
        self, at: Moment, y: State, h: float | Tensor, dW: Tensor, sde_type: str
    ) -> Increment:
        def drift(at: Moment, y: State) -> tuple[Tensor | None, None]:
            return self.drift(at, y), None

        subject = Subject(drift, self.sde, "drift", _PURPOSE, self.autocast)
        linear = linearize(subject, self.space, at, y)
        a = linear.value
        if a is None:
            a = y.R.new_zeros(self.batch, self.space.size)
        try:
            divergence = self._divergence(a, linear.product)
        except Independent:
            divergence = a.new_zeros(self.batch, 1)
        change = linear.finished(divergence * -h)
        return Increment(linear.finished(a), h, None, None, change)

    def increment_with_derivative(
        self, at: Moment, y: State, h: float | Tensor, dW: Tensor, J: Tensor | None
    ) -> tuple[Increment, None, None]:
        return self.increment(at, y, h, dW, self.sde_type), None, None

    def _divergence(self, a: Tensor, product: Linear) -> Tensor:
        """`(batch, 1)`, for one backward pass in each direction."""
        total = a.new_zeros(self.batch, 1)
        if self._probes is not None:
            for probe in self._probes:
                total = total + (product(probe) * probe).sum(-1, keepdim=True)
            return total / len(self._probes)
        positions = torch.arange(self.space.size, device=a.device)
        for index in range(self.space.size):
            unit = (positions == index).to(a.dtype).expand_as(a)
            total = total + product(unit)[:, index : index + 1]
        return total

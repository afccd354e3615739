"""An equation without its noise, which carries a log density in place of the KL divergence."""

from typing import Any

import torch
from torch import Tensor

from .coordinate import CoordinateEquation
from .derivatives import Independent, drop_probe_graph, pullback
from .report import Moment
from .space import State


class FlowEquation(CoordinateEquation):
    """The log density changes at minus the divergence of the drift.

    The basis fields keep the measure, so that is the sum of each coordinate's derivative along its
    own field. With `probes`, `(count, batch, size)`, it is Hutchinson's estimate.
    """

    probes: Tensor | None = None

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.methods.pop("diffusion", None)
        self.logqp, self.state_dependent, self.sde_type = True, True, "stratonovich"
        self._unread = None

    def diffusion_and_correction(self, at: Moment, y: State) -> tuple[None, None]:
        return None, None

    def diffusion_and_derivative(self, at: Moment, y: State, J: Tensor | None) -> tuple[None, None]:
        return None, None

    def drift(self, at: Moment, y: State) -> Tensor:
        zero, parts = y.R.new_zeros(self.batch, self.space.size), State(y.R, y.x).parts()

        def displaced(v: Tensor) -> Tensor:
            a = self.evaluate("drift", at, self.space.displace(y, v))
            return zero if a is None else a.expand_as(zero)

        (a, product), connected = (
            pullback(displaced, zero, parts),
            any(x.requires_grad for x in parts),
        )
        units = torch.eye(zero.shape[1], dtype=zero.dtype, device=zero.device)[:, None]
        directions = units if self.probes is None else self.probes
        try:
            self.check_samples_are_apart(a, product, "drift")
            total = sum((product(v.expand_as(zero)) * v).sum(-1, keepdim=True) for v in directions)
            self._divergence = drop_probe_graph(
                total / (1 if self.probes is None else len(directions)), connected
            )
        except Independent:
            self._divergence = zero[:, :1]
        return drop_probe_graph(a, connected)

    def step_kl(self, at: Moment, y: State, h: Any, a: Any, b: Any) -> Tensor:
        return self._divergence * -h

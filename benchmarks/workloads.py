"""The equations that are timed, and what a contender must offer."""

from collections.abc import Callable
from typing import NamedTuple, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor

import torchsde_son as son

# A contender solves the workload once. It draws its own noise unless it is given the increments,
# (steps, batch, dim). It returns the final states and, if it trains, the first layer's gradient.
Result = tuple[ArrayLike, ArrayLike | None]
Contender = Callable[[Tensor | None], Result]

Array = TypeVar("Array")  # of torch or of JAX


class Workload(NamedTuple):
    """Up to time 1 in float32: Brownian motion, or one training step of two networks."""

    n: int
    batch: int
    steps: int
    train: bool

    @property
    def dim(self) -> int:
        return self.n * (self.n - 1) // 2

    @property
    def dt(self) -> float:
        return 1 / self.steps

    @property
    def sigma(self) -> float:
        """Of the Brownian motion: it mixes equally fast for every n, and is 1 for n = 3."""
        return (2 / (self.n - 1)) ** 0.5

    def __str__(self) -> str:
        job = "training step" if self.train else "Brownian motion"
        return f"SO({self.n}) {job}, batch {self.batch}, {self.steps} steps"

    def start(self) -> Tensor:
        torch.manual_seed(0)
        return torch.as_tensor(son.SpecialOrthogonal().random(self.batch, self.n, self.n)).clone()

    def networks(self) -> son.NeuralSDE:
        torch.manual_seed(0)
        return son.NeuralSDE(self.n, hidden=64)

    def equation(self) -> son.SOnSDE:
        """The equation as a user would write it, which tells the solver nothing special."""
        if self.train:
            return OwnNetworks(self.networks())
        return OwnBrownianMotion(self.n, self.sigma)


class OwnBrownianMotion(son.SOnSDE):
    def __init__(self, n: int, sigma: float) -> None:
        super().__init__(n, noise="isotropic")
        self.sigma = sigma

    def diffusion(self, t: Tensor, R: Tensor) -> float:
        return self.sigma


class OwnNetworks(son.SOnSDE):
    """Two perceptrons, n*n -> 64 -> dim with tanh, for the drift and a diagonal diffusion."""

    def __init__(self, model: son.NeuralSDE) -> None:
        super().__init__(model.n, noise="diagonal")
        self.drift_net = model.drift_net
        self.diffusion_net = model.diffusion_net

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return self.drift_net(R.flatten(1))

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return torch.nn.functional.softplus(self.diffusion_net(R.flatten(1)))


def loss(R: Array) -> Array:
    """What a training step differentiates."""
    return (R[:, 0, 0] + R[:, 1, 0]).mean()

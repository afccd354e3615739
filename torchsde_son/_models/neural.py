"""An equation whose drift and diffusion are neural networks."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor, nn

from .._common import stage
from .._equation.base import SOnSDE, check_count
from .._geometry.algebra import dimension


class NeuralSDE(SOnSDE):
    """Two tanh networks on the entries of `R`: `drift_net` and `diffusion_net`.

    Isotropic and diagonal noise are the softplus of the network, and so positive. General noise is
    the network itself, starting near a multiple of the identity. For any n, a new model turns by
    about one radian in unit time.

    Args:
        n: The size of the matrices.
        hidden: The width of the hidden layers.
        depth: The number of hidden layers.
        noise: "isotropic", "diagonal" or "general".
        sde_type: "ito" or "stratonovich".
        noise_dim: The number of Brownian motions for general noise, by default `dim`.
        time_input: Whether the networks also read `t`, which should then be of order one.
        context_dim: The length of `self.context`, `(batch, context_dim)`, which the networks also
            read. Assign it before each solve. It is no part of `state_dict`, and `sdeint_adjoint`
            finds it without being told.
    """

    def __init__(
        self,
        n: int,
        hidden: int = 64,
        depth: int = 1,
        noise: str = "diagonal",
        sde_type: str = "ito",
        *,
        noise_dim: int | None = None,
        time_input: bool = False,
        context_dim: int = 0,
    ) -> None:
        if noise == "general" and noise_dim is None:
            noise_dim = dimension(check_count("n", n, 2))
        super().__init__(n, noise, sde_type, noise_dim)
        self.time_input = bool(time_input)
        self.context_dim = check_count("context_dim", context_dim, 0)
        self.context: Tensor | None = None
        widths = [check_count("hidden", hidden, 1)] * check_count("depth", depth, 0)

        # |hat(v)|_2 is about 2 sqrt(n) times an entry of v, and so is the angle that noise gives.
        rate = 0.5 / math.sqrt(n - 1)
        self.drift_net = self._network(widths, torch.zeros(self.dim), rate)
        if noise == "general":
            motions = noise_dim or self.dim
            start = rate * torch.eye(self.dim, motions).flatten()
            self.diffusion_net = self._network(widths, start, 0.2 * rate / math.sqrt(motions))
        else:
            start = torch.full(
                (self.dim if noise == "diagonal" else 1,), math.log(math.expm1(rate))
            )
            self.diffusion_net = self._network(widths, start, 0.2)

    def _network(self, widths: list[int], start: Tensor, spread: float) -> nn.Sequential:
        """A perceptron whose outputs begin within about `spread` of `start`."""
        others = self.time_input + self.context_dim
        sizes = [self.n**2 + others, *widths, len(start)]
        layers = [nn.Linear(*pair) for pair in itertools.pairwise(sizes)]
        with torch.no_grad():
            for layer in layers:
                nn.init.normal_(layer.weight, std=layer.in_features**-0.5)
                nn.init.zeros_(layer.bias)
            # The n^2 entries of a rotation have a sum of squares of n, not n^2.
            nn.init.normal_(layers[0].weight[:, : self.n**2], std=self.n**-0.5)
            nn.init.normal_(layers[0].weight[:, self.n**2 :], std=max(others, 1) ** -0.5)
            layers[-1].weight.mul_(spread)
            layers[-1].bias.copy_(start)
        hidden = [module for layer in layers[:-1] for module in (layer, nn.Tanh())]
        return nn.Sequential(*hidden, layers[-1])

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return self.drift_net(self._inputs(t, R))

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        raw = self.diffusion_net(self._inputs(t, R))
        if self.noise == "general":
            return raw.unflatten(-1, (self.dim, self.noise_dim))
        return nn.functional.softplus(raw, threshold=40)

    def _inputs(self, t: Tensor, R: Tensor) -> Tensor:
        inputs, batch = [R.flatten(-2)], R.shape[:-2]
        if self.time_input:
            time = torch.as_tensor(t, device=R.device).to(R)
            inputs.append(time.reshape(-1, *[1] * len(batch)).expand(*batch, 1))
        if (context := self._context(math.prod(batch), R.dtype)) is not None:
            inputs.append(context.reshape(*batch, self.context_dim))
        return torch.cat(inputs, -1) if len(inputs) > 1 else inputs[0]

    def _context(self, batch: int, dtype: torch.dtype) -> Tensor | None:
        """The context as `(batch, context_dim)`."""
        context, width = self.context, self.context_dim
        if context is None and not width:
            return None
        if isinstance(context, Tensor) and context.ndim > 1:
            context = stage.current().for_each_sample(context, context.ndim - 1)
        shape = tuple(context.shape) if isinstance(context, Tensor) else None
        if not shape or shape[-1] != width or math.prod(shape[:-1]) not in (1, batch):
            raise ValueError(
                f"With context_dim={width}, `sde.context` must be a tensor of shape "
                f"{(batch, width)}, one row for each sample, but is {shape or context}."
            )
        assert context is not None
        return context.reshape(-1, width).to(dtype).expand(batch, width)

    def __getstate__(self) -> dict[str, Any]:
        """A context that an encoder computed cannot be copied with its graph."""
        state = super().__getstate__()
        if isinstance(context := state.get("context"), Tensor):
            state["context"] = context.detach()
        return state

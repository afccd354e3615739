"""An equation whose drift and diffusion are neural networks."""

import itertools
import math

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

        # The angle of hat(v) is about 2 sqrt(n) times an entry of v, and likewise for the noise.
        rate = 0.5 / math.sqrt(n - 1)
        self.drift_net = self._network(widths, torch.zeros(self.dim), spread=rate)
        self.diffusion_net = self._diffusion_network(widths, rate)

    def _diffusion_network(self, widths: list[int], rate: float) -> nn.Sequential:
        """A network whose noise begins near isotropic noise of the scale `rate`."""
        if self.noise == "general":
            motions = self.noise_dim or self.dim
            start = rate * torch.eye(self.dim, motions).flatten()
            return self._network(widths, start, spread=0.2 * rate / math.sqrt(motions))
        outputs = self.dim if self.noise == "diagonal" else 1
        before_softplus = math.log(math.expm1(rate))
        return self._network(widths, torch.full((outputs,), before_softplus), spread=0.2)

    def _network(self, widths: list[int], start: Tensor, spread: float) -> nn.Sequential:
        """A perceptron whose outputs begin within about `spread` of `start`."""
        entries = self.n**2
        other_inputs = self.context_dim
        if self.time_input:
            other_inputs += 1
        sizes = [entries + other_inputs, *widths, len(start)]
        layers = [nn.Linear(inputs, outputs) for inputs, outputs in itertools.pairwise(sizes)]
        with torch.no_grad():
            for layer in layers:
                nn.init.normal_(layer.weight, std=layer.in_features**-0.5)
                nn.init.zeros_(layer.bias)
            # The n^2 entries of a rotation have a sum of squares of n, not n^2.
            nn.init.normal_(layers[0].weight[:, :entries], std=self.n**-0.5)
            nn.init.normal_(layers[0].weight[:, entries:], std=max(other_inputs, 1) ** -0.5)
            layers[-1].weight.mul_(spread)
            layers[-1].bias.copy_(start)
        network = nn.Sequential()
        for layer in layers[:-1]:
            network.extend([layer, nn.Tanh()])
        return network.append(layers[-1])

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return self.drift_net(self._inputs(t, R))

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        raw = self.diffusion_net(self._inputs(t, R))
        if self.noise == "general":
            return raw.unflatten(-1, (self.dim, self.noise_dim))
        # torch's default threshold of 20 would leave a jump that float64 can see.
        return nn.functional.softplus(raw, threshold=40)

    def _inputs(self, t: Tensor, R: Tensor) -> Tensor:
        """What the networks read: the rows of `R`, then `t`, then the context."""
        batch_shape = R.shape[:-2]
        inputs = [R.flatten(-2)]
        if self.time_input:
            time = torch.as_tensor(t, device=R.device).to(R)
            inputs.append(time.reshape(-1, *[1] * len(batch_shape)).expand(*batch_shape, 1))
        if self.context_dim or self.context is not None:
            context = self._context_rows(math.prod(batch_shape), R.dtype)
            inputs.append(context.reshape(*batch_shape, self.context_dim))
        if len(inputs) == 1:
            return inputs[0]  # which `cat` would copy
        return torch.cat(inputs, -1)

    def _context_rows(self, batch: int, dtype: torch.dtype) -> Tensor:
        """The context as `(batch, context_dim)`."""
        context = self.context
        width = self.context_dim
        if not isinstance(context, Tensor) or context.ndim == 0:
            raise self._wrong_context(batch, context)
        context = stage.current().for_each_sample(context, context.ndim - 1)
        if context.shape[-1] != width or math.prod(context.shape[:-1]) not in (1, batch):
            raise self._wrong_context(batch, tuple(context.shape))
        return context.reshape(-1, width).to(dtype).expand(batch, width)

    def _wrong_context(self, batch: int, found: object) -> ValueError:
        return ValueError(
            f"With context_dim={self.context_dim}, `sde.context` must be a tensor of shape "
            f"{(batch, self.context_dim)}, one row for each sample, but is {found}."
        )

    def __getstate__(self) -> dict[str, object]:
        """A context that an encoder computed cannot be copied with its graph."""
        state = super().__getstate__()
        context = state.get("context")
        if isinstance(context, Tensor):
            state["context"] = context.detach()
        return state

"""A latent SDE on the sphere in 16 dimensions, and its loss. `pendulum.py` trains it."""

import math

import torch
from pendulum_data import FRAME_TIME, FRAMES, PIXELS, Films
from torch import Tensor, nn
from torch.distributions import Laplace, kl_divergence

import torchsde_son as son

LATENT = 16  # the n of the sphere
CONTEXT = 32  # numbers that the encoder gives for each frame
TIMES = FRAME_TIME * torch.arange(FRAMES, dtype=torch.float64)
SPEED = 10.0  # radians a second: the pendulum's pace, so that the networks' outputs are near 1
KL_WEIGHT = 0.1


def perceptron(inputs: int, outputs: int) -> nn.Module:
    return nn.Sequential(nn.Linear(inputs, 64), nn.Tanh(), nn.Linear(64, outputs))


def coordinates(velocity: Tensor, X: Tensor) -> Tensor:
    """The turn that moves the points `X`, `(batch, n, 1)`, by the tangent part of `velocity`."""
    return 2 * son.vee(velocity[..., None] * X.mT)


class Encoder(nn.Module):
    """Reads each frame, and then the film in both directions."""

    def __init__(self, memory: int = 48) -> None:
        super().__init__()
        self.frame = nn.Sequential(
            nn.Linear(PIXELS**2, 48), nn.ReLU(), nn.Linear(48, 64), nn.ReLU(), nn.Linear(64, 32)
        )
        self.film = nn.LSTM(32, memory, bidirectional=True)
        self.context = nn.Linear(2 * memory, CONTEXT)
        with torch.no_grad():  # The forget gates start open, to carry the angle over blank frames.
            self.film.bias_hh_l0[memory : 2 * memory] += 2
            self.film.bias_hh_l0_reverse[memory : 2 * memory] += 2

    def forward(self, images: Tensor, index: Tensor, horizon: Tensor) -> Tensor:
        """The context, `(FRAMES, batch, CONTEXT)`, from the frames before each film's `horizon`."""
        pixels = images.flatten(2) / 255
        features = self.frame(pixels - pixels.mean(-1, keepdim=True))
        features = features * (index < horizon[:, None])[..., None]
        in_time = features.new_zeros(FRAMES, len(images), features.shape[-1])
        in_time[index, torch.arange(len(images))[:, None]] = features
        return self.context(self.film(in_time)[0])


class Decoder(nn.Module):
    """The law of the targets at the frames `index`, from states `(FRAMES, batch, width)`."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.net = perceptron(width, 4)
        self.register_buffer("unit", torch.tensor(math.exp(-2)))  # of the scale; calibrated later

    def forward(self, states: Tensor, index: Tensor) -> Laplace:
        at_frames = states[index, torch.arange(len(index))[:, None]]
        mean, log_scale = self.net(at_frames).chunk(2, -1)
        return Laplace(mean, self.unit * log_scale.exp())


class Motion(son.SOnSDE):
    """The prior is a learned flow with noise. The posterior adds a control that reads the film."""

    context: son.Signal  # the encoder's
    watching: son.Signal  # 1 before a film's horizon, and 0 from there on

    def __init__(self) -> None:
        super().__init__(LATENT, noise="isotropic", columns=1)
        self.flow = perceptron(LATENT, LATENT)
        self.control = perceptron(LATENT + CONTEXT, LATENT)
        self.log_noise = nn.Parameter(torch.tensor(math.log(0.1)))

    def prior_drift(self, t: Tensor, X: Tensor) -> Tensor:
        return coordinates(SPEED * self.flow(X[..., 0]), X)

    def drift(self, t: Tensor, X: Tensor) -> Tensor:
        x = X[..., 0]
        control = self.watching(t) * self.control(torch.cat([x, self.context(t)], -1))
        return coordinates(SPEED * (self.flow(x) + control), X)

    def diffusion(self, t: Tensor, X: Tensor) -> Tensor:
        return self.log_noise.exp()


class LatentSDE(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.encoder = Encoder()
        self.first_state = nn.Linear(CONTEXT, LATENT + 1)
        self.motion = Motion()
        self.decoder = Decoder(LATENT)

    def forward(self, images: Tensor, index: Tensor, horizon: Tensor) -> tuple[Laplace, Tensor]:
        """The law of the targets along one sampled path for each film, and the KL, `(batch,)`.

        From the frame `horizon`, `(batch,)`, on, nothing is seen and the path follows the prior.
        """
        context = self.encoder(images, index, horizon)
        log_concentration, direction = self.first_state(context[0]).split([1, LATENT], -1)
        loc = nn.functional.normalize(direction, dim=-1)[..., None]
        first = son.PowerSpherical(loc, torch.exp(log_concentration[:, 0] + 7))

        watching = torch.arange(FRAMES)[:, None] < horizon
        self.motion.context = son.Signal(TIMES, context)
        self.motion.watching = son.Signal(TIMES, watching[..., None].float())
        Xs, path_kl = son.sdeint(
            self.motion,
            first.rsample(),
            TIMES,
            dt=FRAME_TIME,
            logqp=True,
            options={"compile": True},
        )
        kl = kl_divergence(first, son.Haar(LATENT, columns=1)) + path_kl.sum(0)
        return self.decoder(2 * Xs[..., 0], index), kl


def loss(model: nn.Module, films: Films) -> Tensor:
    """Minus the evidence lower bound for each target, with a lighter KL, and a term for the band.

    The bound's likelihood has a fixed scale, since with a learned one the model would give up on
    the hard frames. The decoder's own scale is fitted to the errors that are left.
    """
    # One film in four ends early for the encoder, which teaches the prior to forecast.
    count = len(films.images)
    horizon = torch.where(torch.rand(count) < 0.25, torch.randint(30, FRAMES, (count,)), FRAMES)
    law, kl = model(films.images, films.index, horizon)
    bound = Laplace(law.loc, 0.03).log_prob(films.targets).sum() - KL_WEIGHT * kl.sum()
    band = Laplace(law.loc.detach(), law.scale).log_prob(films.targets).sum()
    return -(bound + 0.1 * band) / films.targets.numel()

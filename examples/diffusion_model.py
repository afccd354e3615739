"""Train a score-based diffusion model on SO(3), and score its likelihood on a published benchmark.

De Bortoli et al., "Riemannian Score-Based Generative Modelling" (2022), fit even mixtures of 16, 32
and 64 wrapped normals, with uniform means and precisions from Gamma(100, 1). Their figures fit a
standard deviation of `1 / sqrt(2 precision)` and a density against a volume of `8 pi^2`. That
reading is inferred, so the true law's own score is printed beside the model's.

Brownian motion blurs the data into the uniform law, `son.IGSO3` gives each noisy rotation and its
score, and a network learns that score. `son.flow` then gives the likelihood, and `son.sdeint` on
decreasing `ts` draws new rotations.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from torch.distributions import Categorical, Distribution, Gamma, MixtureSameFamily
from tqdm import trange

import torchsde_son as son

PUBLISHED = {16: 0.89, 32: 0.20, 64: -0.49}  # each within 0.03, after 100,000 updates
# The noise's variance grows geometrically, from too little to see at t = 0 to uniform at t = 1.
LEAST = 2e-4
MOST = 5.0


def variance(t: Tensor) -> Tensor:
    return LEAST * (MOST / LEAST) ** t


def mixture(modes: int) -> Distribution:
    """A random law of the benchmark's kind."""
    scales = (2 * Gamma(100.0, 1.0).sample((modes, 1))).rsqrt()
    parts = son.WrappedNormal(son.Haar(3).sample((modes,)), scales)
    return MixtureSameFamily(Categorical(torch.ones(modes)), parts, validate_args=False)


def sample(law: Distribution, count: int) -> Tensor:
    """500 at a time, since a mixture draws from every one of its parts."""
    return torch.cat([law.sample((500,)) for _ in range(count // 500)])


class ReverseDiffusion(son.SOnSDE):
    """The time reversal of Brownian motion at the rate `variance'(t)`, with a learned score.

    The network attends to a memory of learned matrices, which begin as random rows of the data.
    """

    def __init__(self, data: Tensor, memory: int = 384, width: int = 64) -> None:
        super().__init__(n=3, noise="isotropic")
        rows = data[torch.randperm(len(data))[:memory]].flatten(1)
        self.keys = nn.Parameter(nn.functional.pad(rows, (0, 1)))
        self.values = nn.Parameter(rows.clone())
        self.schedule = nn.Sequential(nn.Linear(1, width), nn.SiLU(), nn.Linear(width, 2))
        self.net = nn.Sequential(nn.Linear(5, width), nn.SiLU(), nn.Linear(width, 1))

    def score(self, t: Tensor, R: Tensor) -> Tensor:
        """The gradient of the log density at time `t`, in coordinates, `(batch, 3)`."""
        t = t.reshape(-1, 1)
        sharpness, gain = (self.schedule(6 * t - 3).exp() / (variance(t) + 0.01)).split(1, 1)
        query = nn.functional.pad(sharpness * R.flatten(1) / 2, (0, 1), value=3.0)
        attention = (query @ self.keys.T).softmax(1)
        recalled = R.mT @ (attention @ self.values).view_as(R)
        pull = son.vee(recalled)
        nearness = recalled.diagonal(dim1=1, dim2=2).mean(1, keepdim=True)
        outputs = self.net(torch.cat([pull, nearness, 4 * t.expand(len(R), 1) - 2], 1))
        return gain * pull * (1 + outputs / 4)

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return (variance(t) * math.log(MOST / LEAST)).sqrt()

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        # The solver multiplies this by a negative step, so paths climb the score.
        return -(self.diffusion(t, R) ** 2) * self.score(t, R)

    def probability_flow(self, t: Tensor, R: Tensor) -> Tensor:
        return self.drift(t, R) / 2

    def log_likelihood(self, R: Tensor, dt: float) -> Tensor:
        """Against Haar measure, which is the law at t = 1, where the log density is zero."""
        names = {"drift": "probability_flow"}
        _, change = son.flow(self, R, [0.0, 1.0], "lie_dopri5", dt, names=names)
        return -change[-1]


def train(
    model: ReverseDiffusion, data: Tensor, rounds: int, steps: int = 50, batch: int = 512
) -> None:
    """Denoising score matching, weighted so that every level of noise counts alike."""
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(
        optimiser, 4e-3, total_steps=rounds * steps, pct_start=0.1
    )
    for _ in trange(rounds, desc="Training"):
        ts = torch.rand(steps, batch)
        noising = son.IGSO3(data[torch.randint(len(data), ts.shape)], variance(ts))
        Rs = noising.sample()
        targets = noising.score(Rs)
        for t, R, target in zip(ts, Rs, targets, strict=True):
            squared_errors = (model.score(t, R) - target).square().sum(-1)
            loss = (variance(t) * squared_errors).mean()
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
            schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--modes", type=int, nargs="+", choices=PUBLISHED, help="by default, all")
    parser.add_argument("--quick", action="store_true", help="one mixture, for a run of seconds")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for PNG files")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    if args.quick:
        mixtures = args.modes or [16]
        rounds = 10
        count = 300
        dt = 0.1
    else:
        mixtures = args.modes or list(PUBLISHED)
        rounds = 200
        count = 3000
        dt = 0.04

    for modes in mixtures:
        torch.manual_seed(modes)
        law = mixture(modes)
        data = sample(law, 200_000)
        held_out = sample(law, 3000)[:count]
        model = ReverseDiffusion(data)
        train(model, data, rounds)
        with torch.no_grad():
            ours = model.log_likelihood(held_out, dt)
            true = law.log_prob(held_out)
        volume = math.log(8 * math.pi**2)
        error = (ours - true).std() / count**0.5
        print(
            f"{modes} modes, test log-likelihood: model {ours.mean() - volume:.3f}, true law "
            f"{true.mean() - volume:.3f}, gap {(true - ours).mean():.3f} +- {error:.3f}, "
            f"published {PUBLISHED[modes]:.2f}"
        )

    # The first steps turn by half a radian or more, which is coarse for S-TaSP.
    model.requires_grad_(False)
    noise = son.Haar(3).sample((count,))
    samples = son.sdeint(model, noise, [1.0, 0.0], method="slem", dt=dt / 10)[-1]
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    son.plot.cloud(held_out, left).set_title("Held-out data")
    son.plot.cloud(samples, right).set_title("The model's samples")
    figure.savefig(args.out / "diffusion_model.png", dpi=150)


if __name__ == "__main__":
    main()

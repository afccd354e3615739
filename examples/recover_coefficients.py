"""Recover a known drift and diffusion on SO(4) from sampled paths.

Both depend on the state, and the paths are seen only now and then, so the transitions have no
density in closed form. A `NeuralSDE` is instead solved several times from each observation, and the
ends are scored against the next observation. Gradients pass through the solver.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor
from tqdm import trange

import torchsde_son as son

N = 4
GAP = 0.25  # the time between observations
DRAWS = 4  # solves from each observation


class Truth(son.SOnSDE):
    """A steady spin and a pull that varies over the group, under noise that varies too."""

    def __init__(self) -> None:
        super().__init__(N, noise="diagonal")
        self.spin = 0.3 * torch.randn(self.dim)
        self.pull = 0.3 * torch.randn(N, N)
        self.mixing = torch.randn(N * N, self.dim) / N**0.5

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        A = R.mT @ self.pull
        return self.spin + son.vee(A - A.mT)

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return 0.3 + 0.15 * torch.tanh(R.flatten(-2) @ self.mixing)


def sample_paths(truth: Truth, count: int) -> Tensor:
    """Eleven observations of each path, `(11, count, N, N)`, solved with fine steps."""
    R0 = son.SpecialOrthogonal().random(count, N, N)
    return son.sdeint(truth, R0, GAP * torch.arange(11), dt=GAP / 50)


def score(model: son.NeuralSDE, before: Tensor, after: Tensor) -> Tensor:
    """The continuous ranked probability score of each coordinate of the turn, averaged.

    Its mean is least when the model has the law of the data. Without the second term, which rewards
    spread, the diffusion would shrink to zero.
    """
    ends = son.sdeint(model, before.expand(DRAWS, *before.shape), [0, GAP], dt=GAP / 10)[-1]
    # The skew part is the logarithm to third order, and cheaper. Any features of the end would do.
    drawn = son.vee(before.mT @ ends)
    seen = son.vee(before.mT @ after)
    spread = (drawn[:, None] - drawn).abs().mean() * DRAWS / (DRAWS - 1)
    return (drawn - seen).abs().mean() - spread / 2


def fit(paths: Tensor, steps: int, batch: int = 256) -> son.NeuralSDE:
    before = paths[:-1].flatten(0, 1)
    after = paths[1:].flatten(0, 1)
    model = son.NeuralSDE(N, hidden=32)
    optimizer = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 2e-2, steps, pct_start=0.1)
    for _ in trange(steps, desc="fitting"):
        index = torch.randint(len(before), (batch,))
        optimizer.zero_grad()
        score(model, before[index], after[index]).backward()
        optimizer.step()
        schedule.step()
    return model


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="fewer paths and steps")
    args = parser.parse_args()
    if args.quick:
        count = 2000
        steps = 300
    else:
        count = 20000
        steps = 4000

    torch.manual_seed(0)
    truth = Truth()
    model = fit(sample_paths(truth, count), steps).requires_grad_(False)

    t = torch.zeros(())
    R = sample_paths(truth, 200).flatten(0, 1)
    figure, axes = plt.subplots(1, 2, figsize=(9, 4.4), layout="constrained")
    print(f"Relative RMS error on SO({N}) from {count} paths, at the states of 200 new ones")
    print(f"{'':<10}{'learned':>10}{'best constant':>16}")
    for ax, name in zip(axes, ("drift", "diffusion"), strict=True):
        true = getattr(truth, name)(t, R)
        learned = getattr(model, name)(t, R)
        error = (learned - true).norm() / true.norm()
        constant = (true.mean(0) - true).norm() / true.norm()
        print(f"{name:<10}{error:>10.1%}{constant:>16.1%}")
        ax.plot(true[::5], learned[::5], ".", markersize=2)
        middle = true.mean().item()
        ax.axline((middle, middle), slope=1, color="black", linewidth=1)
        ax.set(xlabel="true", ylabel="learned", title=f"The {name}, a colour for each coordinate")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "recover_coefficients.png", dpi=150)
    print(f"Saved {args.out / 'recover_coefficients.png'}")


if __name__ == "__main__":
    main()

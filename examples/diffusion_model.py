"""Train a score-based diffusion model on SO(3), and sample it by solving backwards in time.

The data are rotations scattered around the 12 symmetries of a tetrahedron, as the pose of a
symmetric object would be. Brownian motion blurs them into the uniform law, `son.IGSO3` gives each
noisy rotation and its score in one draw, and a network learns that score. `son.sdeint` on
decreasing `ts` then carries uniform rotations back to the data.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from tqdm import trange

import torchsde_son as son

MODE_VARIANCE = 0.02
# The noise's variance grows geometrically, from too little to see at t = 0 to uniform at t = 1.
LEAST, MOST = 1e-3, 6.0


def variance(t: Tensor) -> Tensor:
    return LEAST * (MOST / LEAST) ** t


def draw_data(count: int) -> Tensor:
    """`(count, 3, 3)` rotations from an even mixture of 12 modes."""
    flips = torch.tensor([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]).diag_embed()
    modes = torch.cat([flips.roll(shift, -1) for shift in range(3)])
    # As they stand, the modes share their z axes in pairs, and would hide each other on the map.
    modes = modes @ son.exp(son.hat(torch.tensor([0.55, 0.0, 0.0])))
    return son.IGSO3(modes[torch.randint(len(modes), (count,))], MODE_VARIANCE).sample()


class ReverseDiffusion(son.SOnSDE):
    """The time reversal of Brownian motion at the rate `variance'(t)`, with a learned score."""

    def __init__(self, width: int = 128) -> None:
        super().__init__(n=3, noise="isotropic")
        self.net = nn.Sequential(
            *(nn.Linear(10, width), nn.SiLU()),
            *(nn.Linear(width, width), nn.SiLU()),
            *(nn.Linear(width, width), nn.SiLU()),
            nn.Linear(width, 3),
        )

    def score(self, t: Tensor, R: Tensor) -> Tensor:
        t = t.expand(len(R)).unsqueeze(-1)
        # Inputs of order one leave the first layer almost linear, and so slow to resolve the modes.
        return self.net(3 * torch.cat([R.flatten(1), 2 * t - 1], -1)) / variance(t).sqrt()

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        # The solver multiplies this by a negative step, so paths climb the score.
        return -(self.diffusion(t, R) ** 2) * self.score(t, R)

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return (variance(t) * math.log(MOST / LEAST)).sqrt()


def train(model: ReverseDiffusion, data: Tensor, steps: int, batch: int = 512) -> None:
    """Denoising score matching, weighted so that every level of noise counts alike."""
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, max_lr=1e-2, total_steps=steps)
    for _ in trange(steps, desc="Training"):
        t = torch.rand(batch)
        noising = son.IGSO3(data[torch.randint(len(data), (batch,))], variance(t))
        R = noising.sample()
        error = model.score(t, R) - noising.score(R)
        optimiser.zero_grad()
        (variance(t) * error.square().sum(-1)).mean().backward()
        optimiser.step()
        schedule.step()


def discrepancy(A: Tensor, B: Tensor, width: float = 0.3) -> float:
    """The maximum mean discrepancy of two samples, with a Gaussian kernel `width` radians wide."""

    def similarity(X: Tensor, Y: Tensor) -> Tensor:
        # 3 - tr(X^T Y) is half of |X - Y|_F^2: the squared angle, for nearby rotations.
        return torch.exp((X.flatten(1) @ Y.flatten(1).T - 3) / (2 * width**2)).mean()

    return (similarity(A, A) + similarity(B, B) - 2 * similarity(A, B)).sqrt().item()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="less training, for a run of seconds")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for PNG files")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.manual_seed(0)
    steps, count, dt = (600, 2000, 0.01) if args.quick else (8000, 4000, 0.002)

    model = ReverseDiffusion()
    train(model, draw_data(20_000), steps)

    uniform = son.SpecialOrthogonal().random(count, 3, 3)
    with torch.no_grad():
        # The first steps turn by half a radian or more, which is coarse for S-TaSP.
        samples = son.sdeint(model, uniform, [1.0, 0.0], method="slem", dt=dt, progress=True)[-1]

    held_out = draw_data(count)
    print(f"Maximum mean discrepancy from {count:,} rotations of held-out data:")
    others = {"the model's samples": samples, "other data": draw_data(count), "uniform": uniform}
    for name, rotations in others.items():
        print(f"  {name:<22}{discrepancy(rotations, held_out):.4f}")

    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 3.6), layout="constrained")
    son.plot.cloud(held_out, left).set_title("Held-out data")
    son.plot.cloud(samples, right).set_title("The model's samples")
    figure.savefig(args.out / "diffusion_model.png", dpi=150)


if __name__ == "__main__":
    main()

"""An ordinary torchsde script, and the two lines that keep its solution on SO(3).

The equation knows nothing of this package: it has torchsde's `f` and `g` on a flat state of nine
numbers. Euler's method lets that state drift away from the rotations. S-TaSP, on the same Brownian
path, does not.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torchsde
from torch import Tensor, nn
from tqdm import tqdm

import torchsde_son  # noqa: F401  Changed line 1 of 2: the import adds the methods to torchsde.


class SpinningTop(nn.Module):
    """`dR = R (E_z - sigma^2 I) dt + sigma sum_j R E_j dW_j`, a steady spin with random kicks."""

    noise_type = "general"
    sde_type = "ito"

    def __init__(self, sigma: float = 0.5) -> None:
        super().__init__()
        self.sigma = sigma
        axes = torch.eye(3)
        self.E = torch.linalg.cross(axes[None], axes[:, None])  # E[j] turns about axis j

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        R = y.view(-1, 3, 3)
        return (R @ self.E[2] - self.sigma**2 * R).flatten(1)

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        R = y.view(-1, 1, 3, 3)
        return self.sigma * (R @ self.E).flatten(2).mT


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a shorter time span")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for PNG files")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)

    batch = 1024
    end = 2.0 if args.quick else 20.0
    dt = 0.01
    sde = SpinningTop()
    y0 = torch.eye(3).flatten().repeat(batch, 1)
    ts = torch.linspace(0, end, 101)
    bm = torchsde.BrownianInterval(0.0, end, size=(batch, 3), entropy=0)

    with tqdm(total=2, desc="Solving") as bar:
        before = torchsde.sdeint(sde, y0, ts, bm, dt=dt, method="euler")
        bar.update()
        after = torchsde.sdeint(sde, y0, ts, bm, dt=dt, method="stasp")  # Changed line 2 of 2.
        bar.update()

    # Both solve the same equation, whose mean is known.
    exact = torch.matrix_exp(ts[:, None, None] * (sde.E[2] - sde.sigma**2 * torch.eye(3)))
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    print(f"{'method':<8}{'largest |R^T R - I|_F':>24}{'largest error of E[R]':>24}")
    for method, ys in {"euler": before, "stasp": after}.items():
        Rs = ys.unflatten(-1, (3, 3))
        defect = torch.linalg.matrix_norm(Rs.mT @ Rs - torch.eye(3)).amax(1)
        print(f"{method:<8}{defect.max():>24.1e}{(Rs.mean(1) - exact).abs().max():>24.3f}")
        left.plot(ts, Rs[..., 0, 0].mean(1), label=method)
        right.semilogy(ts[1:], defect[1:], label=method)

    left.plot(ts, exact[:, 0, 0], "k:", label="exact")
    left.set(title="The same equation", xlabel="time", ylabel=r"mean of $R_{11}$")
    right.set(title="Distance from SO(3)", xlabel="time", ylabel=r"largest $\|R^\top R - I\|_F$")
    left.legend(frameon=False)
    right.legend(frameon=False)
    figure.savefig(args.out / "swap_solver.png", dpi=150)


if __name__ == "__main__":
    main()

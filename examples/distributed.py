"""Train one model in several processes, with DistributedDataParallel.

    python examples/distributed.py
    torchrun --standalone --nproc-per-node 2 examples/distributed.py

A network learns to steer a noisy rotation to a target at little cost. Two things matter here. The
solve happens inside the `forward` of the wrapped module, so that DistributedDataParallel sees one
call for each backward pass. And each rank has its own seeds: with equal ones, all ranks would solve
the same paths, and more processes would add nothing.
"""

import argparse
import os
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from tqdm import trange

import torchsde_son as son

TARGET = son.exp(son.hat(torch.tensor([1.0, -1.0, 1.5])))
BATCH = 128  # paths on each rank


class Steering(son.SOnSDE):
    def __init__(self) -> None:
        super().__init__(n=3, noise="isotropic")
        self.net = nn.Sequential(nn.Linear(9, 32), nn.Tanh(), nn.Linear(32, 3))

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return self.net(R.flatten(-2))

    def prior_drift(self, t: Tensor, R: Tensor) -> Tensor:
        return torch.zeros(3)  # so that the KL divergence measures the effort of steering

    def diffusion(self, t: Tensor, R: Tensor) -> float:
        return 0.3

    def forward(self, seed: int) -> tuple[Tensor, Tensor]:
        """The last rotation and the effort of each path."""
        R0 = torch.eye(3).expand(BATCH, 3, 3)
        Rs, kl = son.sdeint(self, R0, [0.0, 1.0], dt=0.04, logqp=True, seed=seed)
        return Rs[-1], kl[0]


def gather(x: Tensor) -> Tensor:
    """Every rank's `x`, along a new first axis."""
    if not dist.is_initialized():
        return x[None]
    parts = [torch.empty_like(x) for _ in range(dist.get_world_size())]
    dist.all_gather(parts, x)
    return torch.stack(parts)


def report(angles: Tensor, weights: Tensor, out: Path) -> None:
    """`angles` is `(ranks, steps, BATCH)` and `weights` is `(ranks, parameters)`."""
    means = angles.mean(-1)
    print(f"Processes: {len(angles)}, with {BATCH} paths each")
    print("Mean angle to the target, in degrees")
    for rank, mean in enumerate(means):
        print(f"rank {rank}: {mean[0]:.2f} at the first step, {mean[-1]:.2f} at the last")
    if len(angles) > 1:
        # All paths start alike, so equal noise would make this exactly one.
        pair = (angles - means[..., None])[:2].flatten(1)
        print(f"Correlation between the paths of two ranks: {pair.corrcoef()[0, 1]:.3f}")
        difference = (weights - weights[0]).abs().max()
        print(f"Largest difference between the ranks' weights: {difference}")

    figure, ax = plt.subplots(figsize=(6, 3.8), layout="constrained")
    for rank, mean in enumerate(means):
        ax.semilogy(mean, linewidth=1, label=f"rank {rank}")
    ax.set(xlabel="training step", ylabel="mean angle to the target (degrees)")
    ax.set_title("One model, and other noise on each rank")
    ax.legend(frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "distributed.png", dpi=150)
    print(f"Saved {out / 'distributed.png'}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for the picture")
    parser.add_argument("--quick", action="store_true", help="fewer steps")
    args = parser.parse_args()

    torch.manual_seed(0)
    model: nn.Module = Steering()
    rank = 0
    ranks = 1
    if "RANK" in os.environ:  # set by torchrun
        dist.init_process_group("gloo")
        rank = dist.get_rank()
        ranks = dist.get_world_size()
        model = DistributedDataParallel(model)

    optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
    angles = []
    for step in trange(40 if args.quick else 400, desc="training", disable=rank > 0):
        R, effort = model(seed=step * ranks + rank)
        loss = (R - TARGET).square().sum((-2, -1)).mean() + 0.01 * effort.mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        angles.append(son.vee(son.log(TARGET.mT @ R.detach())).norm(dim=-1).rad2deg())

    weights = nn.utils.parameters_to_vector(model.parameters()).detach()
    all_angles = gather(torch.stack(angles))
    all_weights = gather(weights)
    if dist.is_initialized():
        dist.destroy_process_group()
    if rank == 0:
        report(all_angles, all_weights, args.out)


if __name__ == "__main__":
    main()

"""Reproduce "Tangent Space Parametrization for Stochastic Differential Equations on SO(n)".

Runs both of X. Wang and V. Solo's experiments in float64, draws their five figures, and prints what
it measures beside what they report. Two more figures show the strong order that they prove, and
how torchsde's Euler method leaves the group. `paper_figures.py` does the drawing.
"""

import argparse
import math
import sys
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import paper_figures as draw
import torch
import torchsde
from torch import Tensor
from torch.linalg import matrix_norm
from tqdm import tqdm

import torchsde_son as son

DT = 1e-3
METHODS = {"S-TaSP": "stasp", "SL-EM": "slem"}
RETRACTIONS = {
    "son.tasp": son.tasp,
    "son.exp": son.exp,
    "torch.linalg.matrix_exp": torch.linalg.matrix_exp,
}

Row = tuple[str, str, str]  # what was measured, its value, and what the paper says


class Sizes(NamedTuple):
    n: int  # of the gradient flow
    steps: int  # of the gradient flow
    batch: int  # for the strong error
    finest: int  # the strong error's least step is 2^-finest


FULL = Sizes(n=50, steps=10_000, batch=1024, finest=11)
QUICK = Sizes(n=10, steps=500, batch=256, finest=8)


def defect(Rs: Tensor) -> Tensor:
    """`|R^T R - I|_F`, a few matrices at a time: a whole path on SO(50) is 200 MB."""
    return torch.cat([matrix_norm(R.mT @ R - torch.eye(R.shape[-1])) for R in Rs.split(256)])


def brownian_motion(out: Path) -> list[Row]:
    """The first experiment, and torchsde's Euler method on the same Brownian path."""
    sde = son.BrownianMotion(6, sigma=2**-0.5)
    R0 = torch.eye(6)
    ts = torch.linspace(0, 1, 1001)
    bm = torchsde.BrownianInterval(0.0, 1.0, size=(1, sde.dim), dt=DT, entropy=0)
    Rs = son.sdeint(sde, R0, ts, bm, method="stasp", dt=DT)
    euler = torchsde.sdeint(sde, R0.view(1, 36), ts, bm, method="euler", dt=DT).view(-1, 6, 6)

    # Each coordinate of an increment has variance DT / 2. The paper prints the inverse scale, and
    # log R where it means the increments.
    normals = math.sqrt(2 / DT) * son.vee(son.log(Rs[:-1].mT @ Rs[1:])).flatten()
    ours = defect(Rs)
    theirs = defect(euler)

    draw.normality(normals, out / "paper_1_normality.png")
    title = "Brownian motion on SO(6)"
    draw.defects(ts, {"S-TaSP": ours}, title, out / "paper_2_brownian_defect.png")
    both = {"S-TaSP": ours, "torchsde's Euler": theirs}
    draw.defects(ts, both, f"{title}, on one Brownian path", out / "paper_7_euler_drift.png")
    return [
        ("Mean of the scaled increments", f"{normals.mean():.3f}", "0"),
        ("Variance of the scaled increments", f"{normals.var():.3f}", "1"),
        ("Largest defect, S-TaSP", f"{ours.max():.1e}", "O(1e-13)"),
        ("Largest defect, torchsde's Euler", f"{theirs.max():.1e}", "-"),
    ]


def gradient_flow(n: int, steps: int, out: Path) -> list[Row]:
    """The second experiment: noisy descent towards the identity."""
    sde = son.NoisyGradientFlow(n)
    ts = DT * torch.arange(steps + 1)
    # The paper gives no start. For n = 50 the noise outweighs the pull once |R - I|_F is about 6,
    # and a path from a uniformly random rotation stalls out there. One from nearer by arrives.
    uniform = son.SpecialOrthogonal().random(n, n)
    starts = {"random start": uniform, "near start": son.exp(son.log(uniform) / 3)}

    distances = {}
    defects = {}
    for start, R0 in starts.items():
        for name, method in METHODS.items():
            print(f"{name} on SO({n}) from the {start}", file=sys.stderr)
            # One seed gives both methods the same Brownian increments.
            Rs = son.sdeint(sde, R0, ts, method=method, dt=DT, seed=0, progress=True)
            distances[f"{name}, {start}"] = matrix_norm(Rs - torch.eye(n))
            defects[f"{name}, {start}"] = defect(Rs)
            if method == "stasp" and start == "random start":
                seconds = time_updates(Rs)

    title = f"Noisy gradient flow on SO({n})"
    draw.trajectories(ts, distances, title, out / "paper_3_trajectories.png")
    draw.defects(ts, defects, title, out / "paper_4_flow_defect.png")
    draw.running_times(seconds, title, out / "paper_5_running_time.png")

    gap = max((distances[f"S-TaSP, {s}"] - distances[f"SL-EM, {s}"]).abs().max() for s in starts)
    means = {name: times.mean() for name, times in seconds.items()}
    rows = []
    for run, values in distances.items():
        rows.append((f"Final |R - I|_F, {run}", f"{values[-1]:.3g}", "near 0"))
    rows.append(("Largest gap in |R - I|_F between the methods", f"{gap:.2g}", "close"))
    for run, values in defects.items():
        rows.append((f"Largest defect, {run}", f"{values.max():.1e}", "O(1e-13)"))
    for name, mean in means.items():
        rows.append((f"Microseconds an update, {name}", f"{1e6 * mean:.1f}", "-"))
    for name, mean in means.items():
        if name != "son.tasp":
            ratio = means["son.tasp"] / mean
            rows.append((f"Time ratio, son.tasp / {name}", f"{ratio:.2f}", "0.6"))
    return rows


def time_updates(Rs: Tensor) -> dict[str, np.ndarray]:
    """The seconds that `R @ retraction(Z)` takes at each step of an S-TaSP path."""
    names = list(RETRACTIONS)
    seconds = {name: np.zeros(len(Rs) - 1) for name in names}
    warm_up = list(range(0, len(Rs) - 1, 50))  # These steps are timed again, and overwritten.
    for m in tqdm([*warm_up, *range(len(Rs) - 1)], desc="Timing the updates"):
        # The square root is symmetric, so the skew part of a step is the solver's own increment.
        R = Rs[m]
        step = R.mT @ Rs[m + 1]
        Z = (step - step.mT) / 2
        # Taking turns in a random order shares out cold caches and the machine's other load.
        for k in torch.randperm(len(names)).tolist():
            retraction = RETRACTIONS[names[k]]
            start = time.perf_counter()
            R @ retraction(Z)
            seconds[names[k]][m] = time.perf_counter() - start
    return seconds


class Wobble(son.SOnSDE):
    """Bounded, Lipschitz coefficients, as the paper's theorem needs. Its `log` drift jumps."""

    def __init__(self) -> None:
        super().__init__(n=3, noise="diagonal", sde_type="ito")

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return -son.vee(R)

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return 0.5 + 0.4 * R[:, 0]


def convergence(batch: int, finest: int, out: Path) -> list[Row]:
    """The strong error for steps from `2^-6` to `2^-finest`, against steps 16 times finer."""
    sde = Wobble()
    R0 = torch.eye(3).expand(batch, 3, 3)
    ts = torch.linspace(0, 0.25, 17)
    dts = [2.0**-k for k in range(6, finest + 1)]
    fine = dts[-1] / 16
    # A Brownian object, unlike a seed, gives the same path on every grid.
    bm = torchsde.BrownianInterval(0.0, 0.25, size=(batch, sde.dim), dt=fine, entropy=0)
    print("The reference for the strong error", file=sys.stderr)
    reference = son.sdeint(sde, R0, ts, bm, method="slem", dt=fine, progress=True)

    def error(method: str, dt: float) -> float:
        Rs = son.sdeint(sde, R0, ts, bm, method=method, dt=dt)
        return matrix_norm(Rs - reference).amax(0).square().mean().sqrt().item()

    errors = {name: [error(method, dt) for dt in dts] for name, method in METHODS.items()}
    slopes = {name: np.polyfit(np.log(dts), np.log(e), 1)[0] for name, e in errors.items()}
    draw.convergence(dts, errors, slopes, out / "paper_6_convergence.png")
    return [(f"Strong order, {name}", f"{slope:.2f}", "0.5") for name, slope in slopes.items()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="smaller sizes, for a run of seconds")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for PNG files")
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    torch.set_default_dtype(torch.float64)
    torch.manual_seed(0)

    n, steps, batch, finest = QUICK if args.quick else FULL
    sections = {
        "Brownian motion, n = 6, 1,000 steps": brownian_motion(args.out),
        f"Noisy gradient flow, n = {n}, {steps:,} steps": gradient_flow(n, steps, args.out),
        f"State-dependent noise, n = 3, {batch:,} paths": convergence(batch, finest, args.out),
    }
    for title, rows in sections.items():
        print(f"\n{title:<52}{'measured':>10}{'paper':>10}")
        for name, measured, paper in rows:
            print(f"  {name:<50}{measured:>10}{paper:>10}")
    print(f"\nThe defect is |R^T R - I|_F. The figures are in {args.out}.")


if __name__ == "__main__":
    main()

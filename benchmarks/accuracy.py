"""Error against time, for every method here and for torchsde's own."""

import functools
import math
import warnings
from collections.abc import Iterator
from pathlib import Path

import torch
import torchsde
from bias import Pulled, biases
from brownian import Increments
from measure import side_by_side, table

import torchsde_son as son

# Each method gets the equation in its own calculus. torchsde's Milstein and SRK methods refuse
# the general noise that a flat rotation has.
ITO = ["stasp", "slem", "cayley_em", "euler"]
OURS = ["stasp", "slem", "cayley_em", "lie_heun", "lie_milstein", "lie_weak2"]
THEIRS = ["euler", "midpoint", "heun", "log_ode"]
BATCH = 1024
LARGE_BATCHES = (2**16, 2**18)
TARGET = 1e-4  # of the bias

Curves = dict[str, list[tuple[float, float]]]  # seconds and error, by method


def _pulled(method: str) -> son.SOnSDE:
    return Pulled("ito" if method in ITO else "stratonovich")


def _brownian(method: str) -> son.SOnSDE:
    return son.BrownianMotion(3)


@torch.no_grad()
def _solve(
    sde: son.SOnSDE, method: str, steps: int, batch: int, bm: Increments | None = None
) -> torch.Tensor:
    solve = son.sdeint if method in OURS else torchsde.sdeint
    y0 = torch.eye(3).flatten().expand(batch, 9)
    ts = torch.tensor([0, 1], dtype=torch.float64)
    return solve(sde, y0, ts, bm, method, 1 / steps)[-1]


def _path_errors(rounds: int) -> Curves:
    """Errors on one fine path with its true areas; times with each library's default noise."""
    torch.manual_seed(0)
    bm = Increments(torch.randn(2**16, 128, 3) / 2**8)
    counts = [4, 16, 64, 256]
    exact = _solve(Pulled(), "lie_milstein", 2**12, 128, bm)
    curves: Curves = {method: [] for method in OURS + THEIRS}
    for steps in counts:
        jobs = {m: functools.partial(_solve, _pulled(m), m, steps, BATCH) for m in curves}
        for method, time in side_by_side(jobs, min(rounds, 3)).items():
            error = (_solve(_pulled(method), method, steps, 128, bm) - exact).square().sum(1).mean()
            curves[method].append((time, float(error.sqrt())))
    columns = [f"{steps} steps" for steps in counts]
    rows = []
    for method, curve in curves.items():
        rows.append([method, *(f"{error:.1e} in {1e3 * time:.3g} ms" for time, error in curve)])
    table(f"Error of the path, batch {BATCH}", ["method", *columns], rows)
    return curves


def bias(sde: son.SOnSDE, method: str, steps: int) -> float:
    """From the identity."""
    return biases(sde, method, steps)[0]


def _steps_for_target(sde: son.SOnSDE, method: str) -> int:
    """Extrapolate from one solve by the weak order, fall a little short, and then search."""
    if method == "lie_weak2":
        order = 2
        trial = 2
    else:
        order = 1
        trial = 128
    estimate = trial * (bias(sde, method, trial) / TARGET) ** (1 / order)
    steps = max(1, math.floor(0.9 * estimate))
    while bias(sde, method, steps) > TARGET:
        steps = math.ceil(steps * 1.02)
    return steps


def _time_to_target(rounds: int) -> None:
    def rows() -> Iterator[list[object]]:
        for name, make in ("Brownian motion", _brownian), ("state-dependent", _pulled):
            methods = ["slem", "lie_weak2"]
            counts = {method: _steps_for_target(make(method), method) for method in methods}
            errors = {m: f"{bias(make(m), m, counts[m]):.1e}" for m in methods}
            for batch in LARGE_BATCHES:
                jobs = {m: functools.partial(_solve, make(m), m, counts[m], batch) for m in methods}
                times = side_by_side(jobs, min(rounds, 5))
                for m, time in times.items():
                    yield [name, batch, m, counts[m], errors[m], 1e3 * time, times["slem"] / time]

    header = ["equation", "batch", "method", "steps", "bias", "ms", "speed-up over slem"]
    table(f"Time to a bias of {TARGET:g}", header, rows())


def _largest_biases() -> Curves:
    """Over all starts, since from any one of them a method's errors may happen to cancel."""
    counts = {"lie_weak2": [1, 2, 4, 8, 16]} | {m: [32, 128, 512] for m in OURS[:4]}
    curves: Curves = {method: [] for method in counts}
    for method, curve in curves.items():
        sde = _pulled(method)
        jobs = {str(k): functools.partial(_solve, sde, method, k, BATCH) for k in counts[method]}
        times = side_by_side(jobs, 3)
        curve += [(time, biases(sde, method, int(k)).max()) for k, time in times.items()]
    return curves


def report(out: Path, rounds: int) -> None:
    from matplotlib.figure import Figure

    warnings.filterwarnings("ignore", "dt = .* is coarse")
    panels = {
        "error of the path (RMS)": _path_errors(rounds),
        "largest bias of E[tr R] / 3": _largest_biases(),
    }
    _time_to_target(rounds)

    figure = Figure(figsize=(10, 4), layout="constrained")
    for ax, (label, curves) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        for method, curve in curves.items():
            if method in OURS:
                style = "o-"
                name = method
            else:
                style = "s--"
                name = f"torchsde {method}"
            color = f"C{(OURS + THEIRS).index(method)}"
            ax.loglog(*zip(*curve, strict=True), style, color=color, label=name, markersize=4)
        ax.set(xlabel=f"seconds for {BATCH} paths", ylabel=label)
        ax.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right", frameon=False)
    out.mkdir(parents=True, exist_ok=True)
    figure.savefig(out / "accuracy.png", dpi=100)

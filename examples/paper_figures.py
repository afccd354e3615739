"""The drawing for `paper.py`. Each function saves one PNG file."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from torch import Tensor

COLOURS = ["#30638e", "#d1495b", "#2a9d8f", "#edae49"]
GUIDE = {"color": "0.4", "linestyle": ":", "linewidth": 1.2}
TIMED = {
    "son.tasp": "S-TaSP",
    "son.exp": "SL-EM with son.exp",
    "torch.linalg.matrix_exp": "SL-EM with torch.linalg.matrix_exp",
}


@contextmanager
def figure(file: Path, **settings: str) -> Iterator[Axes]:
    """Axes to draw on, which are then given a legend and saved."""
    fig, ax = plt.subplots(figsize=(6.4, 4.0), layout="constrained")
    ax.set_prop_cycle(color=COLOURS)
    ax.set(axisbelow=True, **settings)
    ax.grid(color="0.85", linewidth=0.5)
    ax.spines[["top", "right"]].set_visible(False)
    yield ax
    ax.legend(frameon=False)
    fig.savefig(file, dpi=150)
    plt.close(fig)


def normality(samples: Tensor, file: Path) -> None:
    quantiles = torch.special.ndtri((torch.arange(len(samples)) + 0.5) / len(samples))
    with figure(
        file,
        title="Brownian motion on SO(6): normality of the increments",
        xlabel="standard normal quantile",
        ylabel=r"entries of $\sqrt{2/\delta}\,\log(R_m^\top R_{m+1})$",
    ) as ax:
        ax.plot(quantiles, samples.sort().values, ".", markersize=4, label="S-TaSP")
        ax.axline((0, 0), slope=1, label="standard normal", **GUIDE)


def defects(ts: Tensor, curves: dict[str, Tensor], title: str, file: Path) -> None:
    ylabel = r"$\|R^\top R - I\|_F$"
    with figure(file, title=title, xlabel="time", ylabel=ylabel, yscale="log") as ax:
        for name, values in curves.items():
            # A start at the identity has no defect at all, which a logarithm cannot show.
            ax.plot(ts[1:], values[1:], linewidth=0.8, alpha=0.8, label=name)
        ax.axhline(1e-13, label="the paper's level", **GUIDE)


def trajectories(ts: Tensor, curves: dict[str, Tensor], title: str, file: Path) -> None:
    with figure(file, title=title, xlabel="time", ylabel=r"$\|R - I\|_F$") as ax:
        # The two methods nearly coincide, so a thin line goes on top of a thick one.
        for (name, values), width in zip(curves.items(), cycle((3.5, 1.2))):
            ax.plot(ts, values, linewidth=width, label=name)


def running_times(seconds: dict[str, np.ndarray], title: str, file: Path) -> None:
    with figure(file, title=title, xlabel="step", ylabel="total time of the updates (s)") as ax:
        for name, times in seconds.items():
            ax.plot(times.cumsum(), label=TIMED[name])


def convergence(
    dts: list[float], errors: dict[str, list[float]], slopes: dict[str, float], file: Path
) -> None:
    with figure(
        file,
        title="State-dependent noise on SO(3): strong error",
        xlabel=r"step $\delta$",
        ylabel=r"$\mathrm{E}[\max_t \|\hat R - R\|_F^2]^{1/2}$",
        xscale="log",
        yscale="log",
    ) as ax:
        for (name, values), style in zip(errors.items(), ("o-", "x--"), strict=True):
            ax.plot(dts, values, style, label=f"{name}, fitted slope {slopes[name]:.2f}")
        lowest = min(values[-1] for values in errors.values())
        ax.plot(dts, 0.8 * lowest * np.sqrt(np.divide(dts, dts[-1])), label="slope 1/2", **GUIDE)

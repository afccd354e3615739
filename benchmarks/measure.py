"""Checks that jobs agree, times them side by side, measures their memory, and prints tables."""

import ctypes
import gc
import math
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

Job = Callable[[], object]

_LEAST_SECONDS = 0.05  # of one timing; a shorter job is repeated


def as_tensor(values: ArrayLike) -> Tensor:
    """A copy of a result from torch or from JAX."""
    return torch.tensor(np.asarray(values))


def relative_gap(actual: ArrayLike, expected: ArrayLike) -> float:
    right = as_tensor(expected)
    return float((as_tensor(actual).view_as(right) - right).norm() / right.norm())


def check_gap(contender: str, job: object, gap: float, tolerance: float) -> None:
    """Stop the benchmark, rather than time a contender that solves something else."""
    if not gap < tolerance:
        raise SystemExit(f"{contender} does not solve {job}: it is off by {gap:.2g}.")


def seconds(job: Job, repeats: int = 1) -> float:
    """The mean time of a call."""
    start = time.perf_counter()
    for _ in range(repeats):
        job()
    return (time.perf_counter() - start) / repeats


def side_by_side(jobs: Mapping[str, Job], rounds: int) -> dict[str, float]:
    """Median seconds. The jobs take turns, so that a change in the machine's speed hits all."""
    repeats = {}
    for name, job in jobs.items():
        repeats[name] = math.ceil(_LEAST_SECONDS / min(seconds(job), seconds(job)))
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            gc.collect()
            time.sleep(0.02)  # lets the last job's threads stop spinning
            times[name].append(seconds(job, repeats[name]))
    return {name: statistics.median(samples) for name, samples in times.items()}


def peak_megabytes(job: Job) -> float:
    """How far the resident memory rises during the job. It needs Linux and glibc."""

    def status(key: str) -> float:
        return int(re.findall(rf"{key}:\s*(\d+)", Path("/proc/self/status").read_text())[0]) / 1024

    try:
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
    except (OSError, AttributeError, TypeError):
        return math.nan
    before = status("VmRSS")
    job()
    return status("VmHWM") - before


def figure(x: float) -> str:
    """Three significant digits, with no exponent."""
    decimals = 0
    if 0 < x < 100:
        decimals = 2 - math.floor(math.log10(x))
    return f"{x:.{decimals}f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (figure(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)

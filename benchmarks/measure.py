"""Times jobs side by side, measures their memory, and prints tables."""

import ctypes
import gc
import math
import re
import statistics
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path

Job = Callable[[], object]


def seconds(job: Job, repeats: int = 1) -> float:
    start = time.perf_counter()
    for _ in range(repeats):
        job()
    return (time.perf_counter() - start) / repeats


def side_by_side(jobs: Mapping[str, Job], rounds: int) -> dict[str, float]:
    """Median seconds. The jobs take turns, so that a change in the machine's speed hits all."""
    repeats = {
        name: math.ceil(0.05 / min(seconds(job), seconds(job))) for name, job in jobs.items()
    }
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
    return f"{x:.0f}" if not 0 < x < 100 else f"{x:.{max(0, 2 - math.floor(math.log10(x)))}f}"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print Markdown, a row at a time."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        cells = (figure(cell) if isinstance(cell, float) else str(cell) for cell in row)
        print(f"| {' | '.join(cells)} |", flush=True)

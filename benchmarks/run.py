"""The benchmarks: `python benchmarks/run.py [section ...]`. Run nothing else meanwhile.

Each section has a process of its own with empty compile caches, so warm-up times are those of a
first use. The output is Markdown, from which docs/performance.md takes its figures.
"""

import argparse
import functools
import importlib.metadata
import multiprocessing
import os
import platform
import tempfile
from collections.abc import Callable
from pathlib import Path

import accuracy
import features
import growth
import own_equations
import peers
import roads
import torch
import updates


def sections(out: Path) -> dict[str, Callable[[int], None]]:
    return {
        **{letter: functools.partial(peers.headline, letter) for letter in peers.WORKLOADS},
        "own": own_equations.report,
        "roads": roads.report,
        "lengths": roads.new_lengths,
        "overhead": own_equations.overhead,
        "log": own_equations.logarithm,
        "steps": features.single_steps,
        "times": features.own_times,
        "spheres": features.spheres,
        "E": updates.single,
        "simulation-sizes": functools.partial(peers.sizes, False),
        "training-sizes": functools.partial(peers.sizes, True),
        "methods": updates.methods,
        "kernels": updates.kernels,
        "scaling": growth.scaling,
        "adjoint": growth.adjoint,
        "blocks": growth.blocks,
        "accuracy": functools.partial(accuracy.report, out),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections(Path()))}")
    parser.add_argument("--rounds", type=int, default=7, help="timings of each job")
    parser.add_argument("--out", type=Path, default=Path("figures"), help="folder for pictures")
    arguments = parser.parse_args()
    known = sections(arguments.out)
    unknown = set(arguments.sections) - set(known)
    if unknown:
        parser.error(f"unknown sections {sorted(unknown)}; choose from {', '.join(known)}")

    setting = [platform.machine(), f"{torch.get_num_threads()} threads"]
    for package in "torch", "jax", "diffrax":
        setting.append(f"{package} {importlib.metadata.version(package)}")
    print(", ".join(setting), flush=True)
    for name in arguments.sections or known:
        with tempfile.TemporaryDirectory() as cache:
            os.environ["TORCHSDE_SON_CACHE"] = cache
            os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
            context = multiprocessing.get_context("spawn")
            process = context.Process(target=known[name], args=(arguments.rounds,))
            process.start()
            process.join()
        if process.exitcode:
            raise SystemExit(f"The section {name} failed.")


if __name__ == "__main__":
    main()

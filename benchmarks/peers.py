"""This package beside its peers, on whole solves."""

import functools
import warnings
from collections.abc import Callable, Iterator, Mapping

import torch
import torch_contenders as in_torch
from measure import (
    as_tensor,
    check_gap,
    figure,
    peak_megabytes,
    relative_gap,
    seconds,
    side_by_side,
    table,
)
from numpy.typing import ArrayLike
from workloads import Contender, Workload

WORKLOADS = {
    "A": Workload(3, 4096, 1000, train=False),
    "B": Workload(3, 256, 100, train=True),
    "C": Workload(3, 4096, 100, train=True),
    "D": Workload(16, 64, 100, train=True),
}
OURS = "torchsde_son"
EUCLIDEAN = "torchsde Euler"

Makers = dict[str, Callable[[Workload], Contender]]


def contenders(work: Workload, everyone: bool) -> Makers:
    """By name, in the order of the table. Without `everyone`, only the main ones."""
    import jax_contenders as in_jax

    makers: Makers = {OURS: in_torch.ours}
    if everyone and work.n == 3:
        makers[f"{OURS}, built-in equation"] = in_torch.built_in
    if everyone:
        makers[f"{OURS}, compile"] = functools.partial(in_torch.ours, options={"compile": True})
        makers[f"{OURS}, flat torchsde SDE"] = functools.partial(in_torch.through_torchsde, "stasp")
    makers[EUCLIDEAN] = functools.partial(in_torch.through_torchsde, "euler")
    makers["matrix_exp loop"] = in_torch.matrix_exp_loop
    makers["Cayley loop"] = in_torch.cayley_loop
    if everyone and work.n == 3:
        makers["RoMa loop"] = in_torch.roma_loop
    makers["JAX scan"] = in_jax.scan
    if everyone and not work.train:
        makers["JAX scan of a quaternion"] = in_jax.quaternion_scan
    if everyone:
        makers["diffrax"] = in_jax.lie_euler
    return makers


def check_agreement(work: Workload, runs: Mapping[str, Contender]) -> None:
    """On the same increments, all must reach the `matrix_exp` loop's states and gradient.

    The schemes on the group differ by order dt, and torchsde's Euler by order sqrt(dt).
    """
    torch.manual_seed(1)
    dW = torch.randn(work.steps, work.batch, work.dim) * work.dt**0.5
    expected_R, expected_gradient = in_torch.matrix_exp_loop(work)(dW)
    distance = (expected_R - work.start()).norm()
    for name, run in runs.items():
        tolerance = 1.5 * work.dt**0.5 if name == EUCLIDEAN else 2 * work.dt
        R, gradient = run(dW)
        check_gap(name, work, float((as_tensor(R) - expected_R).norm() / distance), tolerance)
        if work.train:
            check_gap(name, work, relative_gap(gradient, expected_gradient), tolerance)


def _defect(states: ArrayLike) -> str:
    R = as_tensor(states).double()
    return f"{torch.linalg.matrix_norm(R.mT @ R - torch.eye(R.shape[-1])).max():.0e}"


def headline(letter: str, rounds: int) -> None:
    work = WORKLOADS[letter]
    runs = {name: make(work) for name, make in contenders(work, everyone=True).items()}
    jobs = {name: functools.partial(run, None) for name, run in runs.items()}
    first = {name: seconds(job) for name, job in jobs.items()}
    check_agreement(work, runs)
    times = side_by_side(jobs | {"floor": in_torch.floor(work)}, rounds)

    def rows() -> Iterator[list[object]]:
        for name, time in times.items():
            row: list[object] = [name, 1e3 * time, f"{time / times[OURS]:.2f}"]
            if name in jobs:
                job = jobs[name]
                warm_up = f"{max(0, first[name] - time):.1f}"
                yield [*row, f"{peak_megabytes(job):.0f}", warm_up, _defect(job()[0])]
            else:
                yield [*row, "", "", ""]

    header = ["contender", "ms", "time / ours", "peak MB", "warm-up s", "defect"]
    table(f"{letter}. {work}", header, rows())


def sizes(train: bool, rounds: int) -> None:
    """The batch shrinks as n grows, to keep the slowest peers within seconds."""
    warnings.filterwarnings("ignore", "dt = .* is coarse")  # at n = 2, a rare step is split
    batches = {2: 256, 4: 256, 6: 256, 8: 256, 32: 32, 100: 4, 200: 2}
    works = [Workload(n, batch, 100, train) for n, batch in batches.items()]
    names = list(contenders(works[0], everyone=False))

    def rows() -> Iterator[list[object]]:
        for work in works:
            runs = {name: make(work) for name, make in contenders(work, everyone=False).items()}
            check_agreement(work, runs)
            jobs = {name: functools.partial(run, None) for name, run in runs.items()}
            times = side_by_side(jobs, rounds)
            ratios = (f"{figure(times[name] / times[OURS])}x" for name in names[1:])
            yield [work.n, work.batch, 1e3 * times[OURS], *ratios]

    job = "Training step" if train else "Brownian motion"
    table(f"{job} for other n, 100 steps", ["n", "batch", "ours, ms", *names[1:]], rows())

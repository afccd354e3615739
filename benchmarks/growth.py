"""How time and memory grow with the job, and the two ways to take long solves."""

import functools
from collections.abc import Iterator

import torch
import torch_contenders as in_torch
from measure import peak_megabytes, side_by_side, table
from peers import WORKLOADS
from torch import Tensor

import torchsde_son as son


def scaling(rounds: int) -> None:
    def rows() -> Iterator[list[object]]:
        for letter in "ABD":
            base = WORKLOADS[letter]
            works = {
                "as it is": base,
                "10x batch": base._replace(batch=10 * base.batch),
                "10x steps": base._replace(steps=10 * base.steps),
            }
            jobs = {name: functools.partial(in_torch.ours(w), None) for name, w in works.items()}
            times = side_by_side(jobs, rounds)
            memory = (f"{peak_megabytes(job):.0f}" for job in jobs.values())
            yield [letter, *(1e3 * time for time in times.values()), *memory]

    sizes = "as it is", "10x batch", "10x steps"
    header = ["workload", *(f"{size}, {unit}" for unit in ("ms", "MB") for size in sizes)]
    table("Ten times the batch and ten times the steps", header, rows())


def adjoint(rounds: int) -> None:
    work = WORKLOADS["B"]._replace(steps=10_000)
    solves = {"sdeint": son.sdeint, "sdeint_adjoint": son.sdeint_adjoint}
    jobs = {
        name: functools.partial(in_torch.ours(work, solve=f), None) for name, f in solves.items()
    }
    times = side_by_side(jobs, min(rounds, 3))
    memory = {name: peak_megabytes(job) for name, job in jobs.items()}
    rows = []
    for name, time in times.items():
        ratio = f"{time / times['sdeint']:.2f}"
        rows.append([name, time, ratio, memory[name], memory["sdeint"] / memory[name]])
    table(f"The adjoint: {work}", ["", "s", "time ratio", "peak MB", "times less memory"], rows)


class Gyroscope(son.SOnSDE):
    """A sampled rate with a learnt bias and noise."""

    def __init__(self, state_dependent: bool) -> None:
        super().__init__(3, state_dependent=state_dependent)
        stamps = torch.arange(10_000, dtype=torch.float64) / 1000
        self.rates = son.Signal(stamps, torch.randn(10_000, 16, 3))
        self.bias = torch.nn.Parameter(torch.zeros(3))
        self.noise_scale = torch.nn.Parameter(torch.full((3,), 0.1))

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return self.rates(t) - self.bias

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return self.noise_scale


def blocks(rounds: int) -> None:
    """What `state_dependent=False` gains, by taking a block of steps at once."""

    def train(sde: Gyroscope) -> None:
        son.sdeint(sde, torch.eye(3).expand(16, 3, 3), [0, 10], dt=1e-3)[-1, :, 0].sum().backward()

    jobs = {str(flag): functools.partial(train, Gyroscope(flag)) for flag in (True, False)}
    times = side_by_side(jobs, rounds)
    rows = (
        [name, 1e3 * time, times["True"] / time, f"{peak_megabytes(jobs[name]):.0f}"]
        for name, time in times.items()
    )
    title = "A sampled signal: batch 16, 10,000 steps, with backward"
    table(title, ["state_dependent", "ms", "speed-up", "peak MB"], rows)

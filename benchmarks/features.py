"""Single steps, times for each sample, spheres and draws, each beside what it replaces."""

import functools
import itertools
from collections.abc import Iterator

import roma
import torch
from measure import peak_megabytes, side_by_side, table
from torch import Tensor

import torchsde_son as son


class Pendulum(son.SOnSDE):
    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return -R[:, 2]

    def diffusion(self, t: Tensor, R: Tensor) -> float:
        return 0.3


def single_steps(rounds: int) -> None:
    """One step of 300 particles, and one draw of them."""
    sde = Pendulum(3, "isotropic")
    R0 = son.Haar(3).sample((300,))
    run = son.Integrator(sde, R0, method="slem", dt=0.01, seed=0)
    ticks = itertools.count(1)
    t = torch.zeros(())

    def integrator() -> None:
        run.y = R0
        run.step_to(next(ticks) * 0.01)

    def by_roma() -> Tensor:
        z = sde.drift(t, R0) * 0.01 + sde.diffusion(t, R0) * 0.1 * torch.randn(300, 3)
        return R0 @ roma.rotvec_to_rotmat(z)

    law = son.IGSO3(R0, 0.1)
    Z = son.hat(torch.randn(300, 3))
    jobs = {
        "a step with RoMa": by_roma,
        "Integrator.step_to, with run.y replaced": integrator,
        "a lone sdeint": lambda: son.sdeint(sde, R0, [0, 0.01], method="slem", dt=0.01),
        "exp": lambda: son.exp(Z),
        "IGSO3.sample": law.sample,
        "IGSO3(...).sample": lambda: son.IGSO3(R0, 0.1).sample(),
    }
    times = side_by_side(jobs, rounds)
    rows = (
        [name, 1e6 * x, x / times["a step with RoMa"], x / times["exp"]]
        for name, x in times.items()
    )
    table("300 particles", ["", "us", "over RoMa's step", "over exp"], rows)


class Sensor(son.SOnSDE):
    def __init__(self, stamps: Tensor, rates: Tensor, state_dependent: bool) -> None:
        super().__init__(3, "isotropic", state_dependent=state_dependent)
        self.rates = son.Signal(stamps, rates)
        self.bias = torch.nn.Parameter(torch.zeros(3))

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        if self.state_dependent:
            return self.rates(t) - self.bias * R[:, 2]
        return self.rates(t) - self.bias

    def diffusion(self, t: Tensor, R: Tensor) -> float:
        return 0.01


def own_times(rounds: int) -> None:
    """Recordings that each have their own times, beside ones that share them."""
    stamps = torch.rand(1000, 64, dtype=torch.float64).cumsum(0) / 50
    rates = torch.randn(1000, 64, 3)
    R0 = son.Haar(3).sample((64,))

    def train(ts: Tensor, state_dependent: bool, compiled: bool) -> None:
        sde = Sensor(ts, rates, state_dependent)
        Rs = son.sdeint(sde, R0, ts, method="slem", dt=1, options={"compile": compiled})
        Rs[:, :, 0].sum().backward()

    def rows() -> Iterator[list[object]]:
        for name, state_dependent, compiled in [
            ("eager", True, False),
            ("compiled", True, True),
            ("state_dependent=False", False, False),
        ]:
            jobs = {
                "shared": functools.partial(train, stamps[:, 0], state_dependent, compiled),
                "own": functools.partial(train, stamps, state_dependent, compiled),
            }
            shared, own = side_by_side(jobs, rounds).values()
            yield [name, 1e3 * shared, 1e3 * own, own / shared]

    title = "64 recordings of 1,000 samples, with backward"
    table(title, ["", "shared times, ms", "own times, ms", "ratio"], rows())


class Steered(son.SOnSDE):
    """A drift that an encoder has given as a polynomial in time."""

    def __init__(self, n: int, columns: int | None) -> None:
        super().__init__(n, "isotropic", frame="world", state_dependent=False, columns=columns)
        self.terms = torch.nn.Parameter(torch.randn(50 * self.dim, 4) / n**0.5)

    def drift(self, t: Tensor, X: Tensor) -> Tensor:
        return (t ** torch.arange(4) @ self.terms.T).view(50, -1)

    def diffusion(self, t: Tensor, X: Tensor) -> float:
        return self.n**-0.5


def spheres(rounds: int) -> None:
    """Solving for one column, beside solving for the whole rotation."""

    def train(sde: Steered) -> None:
        y0 = torch.eye(sde.n)[:, : sde.columns].expand(50, -1, -1)
        Xs = son.sdeint(sde, y0, torch.linspace(0, 1, 101), method="slem", dt=0.01)
        Xs[..., 0].sum().backward()

    def rows() -> Iterator[list[object]]:
        for n in 8, 32, 64, 128:
            jobs = {
                "sphere": functools.partial(train, Steered(n, columns=1)),
                "group": functools.partial(train, Steered(n, columns=None)),
            }
            timings = min(rounds, 3) if n > 64 else rounds
            sphere, group = side_by_side(jobs, timings).values()
            yield [n, 1e3 * sphere, group / sphere, *map(peak_megabytes, jobs.values())]

    header = ["n", "sphere, ms", "the group's time over that", "sphere, MB", "group, MB"]
    table("The sphere: batch 50, 100 steps, with backward", header, rows())

"""Seven equations as users write them, each beside the same equation in JAX."""

import functools
import statistics
from collections.abc import Iterator
from typing import NamedTuple

import torch
import torchsde
from brownian import Increments
from measure import check_gap, relative_gap, seconds, side_by_side, table
from torch import Tensor, nn
from workloads import Contender, Result, Workload, loss

import torchsde_son as son

DT = 0.01


class Latent(son.SOnSDE):
    """A normalised network on the state, the time and a context looked up by time; and a prior."""

    def __init__(self, batch: int) -> None:
        super().__init__(3, "diagonal")
        self.posterior = nn.Sequential(
            nn.Linear(18, 64), nn.LayerNorm(64), nn.SiLU(), nn.Linear(64, 3)
        )
        self.prior = nn.Sequential(nn.Linear(9, 32), nn.Tanh(), nn.Linear(32, 3))
        self.log_scale = nn.Parameter(torch.full((3,), -1.0))
        self.context = nn.Parameter(torch.randn(20, batch, 8))
        self.stamps = torch.arange(20) / 20 - DT / 2

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        context = self.context[torch.searchsorted(self.stamps, t, right=True) - 1]
        return self.posterior(torch.cat([R.flatten(1), t.expand(len(R), 1), context], 1))

    def prior_drift(self, t: Tensor, R: Tensor) -> Tensor:
        return self.prior(R.flatten(1))

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return self.log_scale.exp()


class Langevin(son.SOnSDE):
    """A rigid body in a potential, with friction and noise on its momentum."""

    def __init__(self) -> None:
        super().__init__(n=3, noise="isotropic", vector_dim=3)
        self.register_buffer("inertia", torch.tensor([1.0, 2.0, 3.0]))

    def drift(self, t: Tensor, R: Tensor, momentum: Tensor) -> tuple[Tensor, Tensor]:
        rate = momentum / self.inertia
        return rate, torch.linalg.cross(momentum, rate) - son.vee(R) - rate

    def diffusion(self, t: Tensor, R: Tensor, momentum: Tensor) -> tuple[None, float]:
        return None, 1.0


class Flat(nn.Module):
    """A torchsde model of the flattened matrix."""

    noise_type = "general"
    sde_type = "ito"

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(9, 64), nn.Tanh(), nn.Linear(64, 3))
        self.sigma = nn.Parameter(torch.tensor(0.3))
        self.register_buffer("basis", son.hat(torch.eye(3)))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        turning = torch.einsum("bij,ba,ajk->bik", y.view(-1, 3, 3), self.net(y), self.basis)
        return turning.reshape(-1, 9) - self.sigma**2 * y

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        columns = torch.einsum("bij,ajk->bika", y.view(-1, 3, 3), self.basis)
        return self.sigma * columns.reshape(-1, 9, 3)


class Attracted(son.SOnSDE):
    """Drawn along the geodesic to a learnt rotation, with noise that depends on the state."""

    def __init__(self) -> None:
        super().__init__(3, "diagonal", "stratonovich")
        self.goal = nn.Parameter(torch.tensor([0.3, -0.2, 0.5]))
        self.gain = nn.Parameter(torch.ones(3))
        self.spread = nn.Linear(9, 3)

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return self.gain * son.vee(son.log(R.mT @ son.exp(son.hat(self.goal))))

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return 0.5 * torch.sigmoid(self.spread(R.flatten(1)))


class Filter(son.SOnSDE):
    """Mahony's filter: a gyroscope, corrected by two sensed directions. Its vector is a bias."""

    def __init__(self, steps: int, batch: int) -> None:
        super().__init__(3, "isotropic", vector_dim=3)
        self.gains = nn.Parameter(torch.tensor([1.0, 0.5, 0.1]))
        self.gyroscope, self.gravity, self.field = torch.randn(3, steps, batch, 3)

    def drift(self, t: Tensor, R: Tensor, bias: Tensor) -> tuple[Tensor, Tensor]:
        k = (t / DT).round().long()
        up = nn.functional.normalize(self.gravity[k], dim=-1)
        north = nn.functional.normalize(self.field[k], dim=-1)
        error = self.gains[0] * torch.linalg.cross(up, R[:, 2])
        error = error + self.gains[1] * torch.linalg.cross(north, R[:, 1])
        return self.gyroscope[k] - bias + error, -self.gains[2] * error

    def diffusion(self, t: Tensor, R: Tensor, bias: Tensor) -> tuple[float, float]:
        return 0.01, 0.001


class Chain(son.SOnSDE):
    """A ring of rotations, each drawn towards the one before it."""

    def __init__(self, rotations: int = 5) -> None:
        super().__init__(n=3, noise="isotropic", rotations=rotations)

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return son.vee(R.mT @ R.roll(1, dims=1))

    def diffusion(self, t: Tensor, R: Tensor) -> float:
        return 0.2


class Case(NamedTuple):
    """An equation, and how it is solved."""

    sde: nn.Module
    batch: int
    steps: int
    train: bool = True
    method: str = "stasp"
    logqp: bool = False

    def start(self) -> Tensor | tuple[Tensor, Tensor]:
        """Away from the half turns, where the logarithm jumps."""
        torch.manual_seed(0)
        shape = [self.batch]
        if getattr(self.sde, "rotations", None):
            shape.append(self.sde.rotations)
        R = son.exp(son.hat(0.5 * torch.randn(*shape, 3)))
        if getattr(self.sde, "vector_dim", 0):
            return R, torch.zeros(self.batch, 3)
        return R

    def channels(self) -> int:
        return getattr(self.sde, "noise_dim", 3)


def cases() -> dict[str, Case]:
    torch.manual_seed(0)
    return {
        "two networks": Case(Workload(3, 256, 100, True).equation(), 256, 100),
        "latent SDE": Case(Latent(64), 64, 100, logqp=True),
        "Langevin": Case(Langevin(), 64, 2000, train=False),
        "flat SDE": Case(Flat(), 256, 100),
        "logarithm": Case(Attracted(), 128, 200, method="lie_heun"),
        "attitude filter": Case(Filter(2000, 8), 8, 2000),
        "Chain": Case(Chain(), 64, 1000, train=False),
    }


def in_torch(case: Case, compiled: bool, method: str | None = None) -> Contender:
    y0 = case.start()
    ts = [0, case.steps * DT]
    method = method or case.method
    options = {"compile": compiled}

    def solve(bm: torchsde.BaseBrownian | None) -> tuple[Tensor, Tensor | float]:
        """The rotations at each time, and the KL divergence."""
        if isinstance(case.sde, Flat):
            if method == "euler" and bm is None:
                bm = torchsde.BrownianInterval(*ts, (case.batch, 3), dt=DT)
            times = torch.tensor(ts, dtype=torch.float64)
            ys = torchsde.sdeint(case.sde, y0.flatten(1), times, bm, method, DT, options=options)
            return ys, 0.0
        ys = son.sdeint(case.sde, y0, ts, bm, method, DT, options=options, logqp=case.logqp)
        if case.logqp:
            return ys[0], ys[1].mean()
        if isinstance(y0, tuple):
            return ys[0], 0.0
        return ys, 0.0

    def run(dW: Tensor | None = None) -> Result:
        bm = None if dW is None else Increments(dW, ts[1])
        with torch.set_grad_enabled(case.train):
            Rs, kl = solve(bm)
        R = Rs[-1].reshape(-1, 3, 3)
        if not case.train:
            return R, None
        case.sde.zero_grad()
        (loss(R) + 0.01 * kl).backward()
        return R.detach(), next(case.sde.parameters()).grad

    return run


def report(rounds: int) -> None:
    import jax_equations

    ratios = []

    def rows() -> Iterator[list[object]]:
        for name, case in cases().items():
            runs = {
                "compiled": in_torch(case, compiled=True),
                "eager": in_torch(case, compiled=False),
                "JAX": jax_equations.contender(name, case),
            }
            first = {key: seconds(run) for key, run in runs.items()}
            _check_agreement(name, case, runs)
            if name == "flat SDE":
                runs["Euler"] = in_torch(case, compiled=False, method="euler")
            times = side_by_side(runs, rounds)
            ratios.append(times["JAX"] / times["compiled"])
            euler = times["Euler"] / times["compiled"] if "Euler" in times else ""
            milliseconds = [1e3 * times[key] for key in ("eager", "compiled", "JAX")]
            size = f"{case.batch} x {case.steps}"
            yield [name, size, *milliseconds, ratios[-1], euler, first["compiled"], first["JAX"]]

    header = ["equation", "batch x steps", "eager, ms", "compiled, ms", "JAX, ms", "JAX / compiled"]
    header += ["torchsde's Euler / compiled", "first call, s", "JAX's, s"]
    table("Equations of the user's own", header, rows())
    print(f"\nGeometric mean of JAX / compiled: {statistics.geometric_mean(ratios):.2f}")


def _check_agreement(name: str, case: Case, runs: dict[str, Contender]) -> None:
    """On the same increments. JAX takes Cayley steps, which differ from ours by order dt."""
    torch.manual_seed(1)
    dW = torch.randn(case.steps, case.batch, case.channels()) * DT**0.5
    expected_R, expected_gradient = runs["eager"](dW)
    for key, tolerance in ("compiled", 1e-3), ("JAX", 0.05):
        R, gradient = runs[key](dW)
        check_gap(key, name, relative_gap(R, expected_R), tolerance)
        if case.train:
            check_gap(key, name, relative_gap(gradient, expected_gradient), tolerance)


def overhead(rounds: int) -> None:
    """What an eager step costs beside the user's own functions."""

    def row(name: str) -> list[object]:
        case = cases()[name]
        t = torch.zeros(())
        state = case.start()
        if not isinstance(state, tuple):
            state = (state,)

        def functions() -> None:
            for _ in range(case.steps):
                case.sde.drift(t, *state)
                case.sde.diffusion(t, *state)

        jobs = {"own": functions, "solve": in_torch(case, compiled=False)}
        own, solve = side_by_side(jobs, rounds).values()
        return [name, 1e6 * own / case.steps, 1e6 * solve / case.steps, solve / own]

    header = ["equation", "its functions, us", "a step, us", "ratio"]
    table("An eager step", header, map(row, ["Langevin", "Chain"]))


def logarithm(rounds: int) -> None:
    """`log` beside `exp`, and the paper's second experiment beside one eigendecomposition."""

    def rows() -> Iterator[list[object]]:
        for batch in 1, 300, 65_536:
            Z = son.hat(torch.randn(batch, 3))
            jobs = {
                "log": functools.partial(son.log, son.exp(Z)),
                "exp": functools.partial(son.exp, Z),
            }
            log, exp = side_by_side(jobs, rounds).values()
            yield [f"log over exp, n = 3, batch {batch}", 1e6 * log, log / exp]

        sde = son.NoisyGradientFlow(50)
        for batch, steps in (1, 200), (64, 20):
            torch.manual_seed(0)
            R = son.Haar(50, dtype=torch.float64).sample((batch,))
            jobs = {"eigh": functools.partial(torch.linalg.eigh, R + R.mT)}
            for method in "lie_heun", "slem":
                ts = [0, steps / 1000]
                jobs[method] = functools.partial(son.sdeint, sde, R, ts, method=method)
            times = side_by_side(jobs, rounds)
            for method in "lie_heun", "slem":
                step = times[method] / steps
                name = f"a float64 {method} step of NoisyGradientFlow(50) over eigh, batch {batch}"
                yield [name, 1e6 * step, step / times["eigh"]]

    table("The logarithm", ["", "us", "ratio"], rows())

"""Seven equations as users write them, each beside the same equation in JAX."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torchsde
from brownian import Increments
from measure import seconds, side_by_side, table
from torch import Tensor, nn
from workloads import Workload, loss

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
    def __init__(self) -> None:
        super().__init__(n=3, noise="isotropic", vector_dim=3)
        self.register_buffer("inertia", torch.tensor([1.0, 2.0, 3.0]))

    def drift(self, t: Tensor, R: Tensor, momentum: Tensor) -> Any:
        rate = momentum / self.inertia
        return rate, torch.linalg.cross(momentum, rate) - son.vee(R) - rate

    def diffusion(self, t: Tensor, R: Tensor, momentum: Tensor) -> Any:
        return None, 1.0


class Flat(nn.Module):
    """A torchsde model of the flattened matrix."""

    noise_type, sde_type = "general", "ito"

    def __init__(self) -> None:
        super().__init__()
        self.net = nn.Sequential(nn.Linear(9, 64), nn.Tanh(), nn.Linear(64, 3))
        self.sigma = nn.Parameter(torch.tensor(0.3))
        self.register_buffer("basis", son.hat(torch.eye(3)))

    def f(self, t: Tensor, y: Tensor) -> Tensor:
        turning = torch.einsum("bij,ba,ajk->bik", y.view(-1, 3, 3), self.net(y), self.basis)
        return turning.reshape(-1, 9) - self.sigma**2 * y

    def g(self, t: Tensor, y: Tensor) -> Tensor:
        return self.sigma * torch.einsum("bij,ajk->bika", y.view(-1, 3, 3), self.basis).reshape(
            -1, 9, 3
        )


class Attracted(son.SOnSDE):
    """Drawn along the geodesic to a learnt rotation, with noise that depends on the state."""

    def __init__(self) -> None:
        super().__init__(3, "diagonal", "stratonovich")
        self.goal, self.gain = (
            nn.Parameter(torch.tensor([0.3, -0.2, 0.5])),
            nn.Parameter(torch.ones(3)),
        )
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

    def drift(self, t: Tensor, R: Tensor, bias: Tensor) -> Any:
        k = (t / DT).round().long()
        up, north = (nn.functional.normalize(x[k], dim=-1) for x in (self.gravity, self.field))
        error = self.gains[0] * torch.linalg.cross(up, R[:, 2])
        error = error + self.gains[1] * torch.linalg.cross(north, R[:, 1])
        return self.gyroscope[k] - bias + error, -self.gains[2] * error

    def diffusion(self, t: Tensor, R: Tensor, bias: Tensor) -> Any:
        return 0.01, 0.001


class Chain(son.SOnSDE):
    def __init__(self) -> None:
        super().__init__(n=3, noise="isotropic", rotations=5)

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return son.vee(R.mT @ R.roll(1, dims=1))

    def diffusion(self, t: Tensor, R: Tensor) -> float:
        return 0.2


class Case(NamedTuple):
    sde: nn.Module
    batch: int
    steps: int
    train: bool = True
    method: str = "stasp"
    logqp: bool = False

    def start(self) -> Any:
        """Away from the half turns, where the logarithm jumps."""
        torch.manual_seed(0)
        count = getattr(self.sde, "rotations", None)
        R = son.exp(son.hat(0.5 * torch.randn(self.batch, *[count] * bool(count), 3)))
        return (R, torch.zeros(self.batch, 3)) if getattr(self.sde, "vector_dim", 0) else R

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


def in_torch(case: Case, compiled: bool, method: str | None = None) -> Callable[..., Any]:
    y0, flat, options = case.start(), isinstance(case.sde, Flat), {"compile": compiled}
    ts, method = [0, case.steps * DT], method or case.method

    def run(dW: Tensor | None = None) -> tuple[Tensor, Tensor | None]:
        bm = None if dW is None else Increments(dW, ts[1])
        with torch.set_grad_enabled(case.train):
            if flat:
                if method == "euler" and bm is None:
                    bm = torchsde.BrownianInterval(*ts, (case.batch, 3), dt=DT)
                times = torch.tensor(ts, dtype=torch.float64)
                ys = torchsde.sdeint(
                    case.sde, y0.flatten(1), times, bm, method, DT, options=options
                )
            else:
                ys = son.sdeint(case.sde, y0, ts, bm, method, DT, options=options, logqp=case.logqp)
        R = (ys[0] if isinstance(ys, tuple) else ys)[-1].view(-1, 3, 3)
        if not case.train:
            return R, None
        case.sde.zero_grad()
        (loss(R) + (0.01 * ys[1].mean() if case.logqp else 0)).backward()
        return R.detach(), next(case.sde.parameters()).grad

    return run


def report(rounds: int) -> None:
    import jax_equations

    ratios = []

    def rows() -> Iterator[list[object]]:
        for name, case in cases().items():
            runs = {"compiled": in_torch(case, True), "eager": in_torch(case, False)}
            runs["JAX"] = jax_equations.contender(name, case)
            first = {key: seconds(run) for key, run in runs.items()}
            _check_agreement(name, case, runs)
            if name == "flat SDE":
                runs["Euler"] = in_torch(case, False, "euler")
            times = side_by_side(runs, rounds)
            ratios.append(times["JAX"] / times["compiled"])
            euler = times["Euler"] / times["compiled"] if "Euler" in times else ""
            milliseconds = (1e3 * times[key] for key in ("eager", "compiled", "JAX"))
            size = f"{case.batch} x {case.steps}"
            yield [name, size, *milliseconds, ratios[-1], euler, first["compiled"], first["JAX"]]

    header = ["equation", "batch x steps", "eager, ms", "compiled, ms", "JAX, ms", "JAX / compiled"]
    header += ["torchsde's Euler / compiled", "first call, s", "JAX's, s"]
    table("Equations of the user's own", header, rows())
    print(f"\nGeometric mean of JAX / compiled: {torch.tensor(ratios).log().mean().exp():.2f}")


def _check_agreement(name: str, case: Case, runs: dict[str, Callable[..., Any]]) -> None:
    """On the same increments. JAX takes Cayley steps, which differ from ours by order dt."""
    torch.manual_seed(1)
    dW = torch.randn(case.steps, case.batch, case.channels()) * DT**0.5
    expected = [x if x is None else x.clone() for x in runs["eager"](dW)]
    for key, tolerance in ("compiled", 1e-3), ("JAX", 0.05):
        for actual, right in zip(runs[key](dW), expected, strict=True):
            if right is not None:
                gap = float(
                    (torch.tensor(actual.tolist()).view_as(right) - right).norm() / right.norm()
                )
                if not gap < tolerance:
                    raise SystemExit(f"{key} does not solve {name}: it is off by {gap:.2g}.")


def overhead(rounds: int) -> None:
    """What an eager step costs beside the user's own functions."""

    def rows() -> Iterator[list[object]]:
        for name in "Langevin", "Chain":
            case, t = cases()[name], torch.zeros(())
            state = y0 if isinstance(y0 := case.start(), tuple) else (y0,)

            def functions(case: Case = case, t: Tensor = t, state: Any = state) -> None:
                for _ in range(case.steps):
                    case.sde.drift(t, *state), case.sde.diffusion(t, *state)

            times = side_by_side({"own": functions, "solve": in_torch(case, False)}, rounds)
            yield [
                name,
                *(1e6 * x / case.steps for x in times.values()),
                times["solve"] / times["own"],
            ]

    table("An eager step", ["equation", "its functions, us", "a step, us", "ratio"], rows())


def logarithm(rounds: int) -> None:
    def rows() -> Iterator[list[object]]:
        for batch in 1, 300, 65_536:
            Z = son.hat(torch.randn(batch, 3))
            jobs = {
                "log": functools.partial(son.log, son.exp(Z)),
                "exp": functools.partial(son.exp, Z),
            }
            times = side_by_side(jobs, rounds)
            yield [
                f"log over exp, n = 3, batch {batch}",
                1e6 * times["log"],
                times["log"] / times["exp"],
            ]
        for batch, steps in (1, 200), (64, 20):
            sde, R = son.NoisyGradientFlow(50), son.Haar(50, dtype=torch.float64).sample((batch,))
            jobs = {
                "solve": functools.partial(son.sdeint, sde, R, [0, steps / 1000], method="slem"),
                "eigh": functools.partial(torch.linalg.eigh, R + R.mT),
            }
            solve, eigh = side_by_side(jobs, rounds).values()
            name = f"a float64 step of NoisyGradientFlow(50) over eigh, batch {batch}"
            yield [name, 1e6 * solve / steps, solve / steps / eigh]

    table("The logarithm", ["", "us", "ratio"], rows())

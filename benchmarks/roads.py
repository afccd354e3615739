"""Jobs off the road of fixed steps and a small equation, each beside its best peer.

Everything is in float32. `jax_roads.py` has the peers in JAX.
"""

import functools
import math
import statistics
from collections.abc import Callable, Iterator
from typing import NamedTuple

import own_equations
import torch
from brownian import Increments
from measure import as_tensor, check_gap, relative_gap, seconds, side_by_side, table
from numpy.typing import ArrayLike
from torch import Tensor, nn

import torchsde_son as son

COMPILE = {"compile": True}
THRESHOLD = 2.0  # of `tr R`, at which a passage ends: an angle of 60 degrees
END = 2.0  # of the adaptive solves
TIGHT = 1e-6  # the tolerance without noise
LOOSE = 1e-4  # and with it


class Race(NamedTuple):
    """Two ways to do one job. Each draws its own noise, unless it is given the increments."""

    job: str
    peer_name: str
    ours: Callable[..., object]
    peer: Callable[..., object]
    check: Callable[["Race"], None]  # stops the benchmark unless the two agree


class Restored(son.SOnSDE):
    """Noise against a pull towards the identity."""

    sigma = 0.6

    def __init__(self) -> None:
        super().__init__(3, "isotropic")

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return -0.5 * son.vee(R)

    def diffusion(self, t: Tensor, R: Tensor) -> float:
        return self.sigma


class Driven(son.SOnSDE):
    """A rate that swings with time, and a pull towards the identity."""

    def __init__(self) -> None:
        super().__init__(3, "isotropic", "stratonovich")
        self.register_buffer("frequencies", torch.tensor([3.0, 5.0, 7.0]))

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return 3 * torch.cos(self.frequencies * t) - son.vee(R)


class NoisyDriven(Driven):
    sigma = 0.1

    def diffusion(self, t: Tensor, R: Tensor) -> float:
        return self.sigma


class SphereNetwork(son.SOnSDE):
    sigma = 0.1

    def __init__(self, n: int) -> None:
        super().__init__(n, "isotropic", frame="world", columns=1)
        self.net = nn.Sequential(nn.Linear(n, 64), nn.Tanh(), nn.Linear(64, self.dim))

    def drift(self, t: Tensor, X: Tensor) -> Tensor:
        return self.net(X[..., 0])

    def diffusion(self, t: Tensor, X: Tensor) -> float:
        return self.sigma


class Residues(son.SOnSDE):
    """A network for each rotation of a ring, which also sees the pull of the one before it."""

    sigma = 0.2

    def __init__(self) -> None:
        super().__init__(3, "isotropic", rotations=-1)
        self.net = nn.Sequential(nn.Linear(12, 64), nn.Tanh(), nn.Linear(64, 3))

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        pull = son.vee(R.mT @ R.roll(1, dims=1))
        return self.net(torch.cat([R.flatten(2), pull], -1))

    def diffusion(self, t: Tensor, R: Tensor) -> float:
        return self.sigma


def _increments(steps: int, batch: int, channels: int) -> Tensor:
    """Of a Brownian path over a unit of time."""
    torch.manual_seed(1)
    return torch.randn(steps, batch, channels) / math.sqrt(steps)


def _brownian(dW: Tensor | None) -> Increments | None:
    if dW is None:
        return None
    return Increments(dW)


def _rotations(batch: int) -> Tensor:
    torch.manual_seed(0)
    return son.exp(son.hat(0.5 * torch.randn(batch, 3)))


def first_passage(batch: int, steps: int) -> Race:
    import jax_roads

    sde = Restored()
    R0 = torch.eye(3).repeat(batch, 1, 1)

    def event(t: Tensor, R: Tensor) -> Tensor:
        return R[:, 0, 0] + R[:, 1, 1] + R[:, 2, 2] - THRESHOLD

    @torch.no_grad()
    def ours(dW: Tensor | None = None) -> Tensor:
        bm = _brownian(dW)
        return son.sdeint_event(sde, R0, [0, 1], event, bm, dt=1 / steps, options=COMPILE)[0]

    def check(race: Race) -> None:
        # A path that only grazes the threshold may cross it under one retraction alone.
        dW = _increments(steps, batch, 3)
        gaps = as_tensor(race.peer(dW)).clamp(max=1) - as_tensor(race.ours(dW)).clamp(max=1)
        check_gap(race.peer_name, race.job, float(gaps.abs().mean()), 1.5 / math.sqrt(steps))

    peer = jax_roads.first_passage(R0, steps)
    return Race(f"first passage, {batch} x {steps}", "JAX scan", ours, peer, check)


def particle_filter(batch: int, steps: int) -> Race:
    """The ancestors are drawn beforehand, since weighing the particles is not the solver's work."""
    import jax_roads

    sde = Restored()
    R0 = _rotations(batch)
    ancestors = torch.randint(batch, (steps, batch)).unbind()
    dt = 1 / steps

    @torch.no_grad()
    def ours(dW: Tensor | None = None) -> Tensor:
        run = son.Integrator(sde, R0, dt=dt, bm=_brownian(dW), options={"compile": "once"})
        for step, chosen in enumerate(ancestors, 1):
            run.y = run.step_to(step * dt).index_select(0, chosen)
        return run.y

    def check(race: Race) -> None:
        dW = _increments(steps, batch, 3)
        check_gap(race.peer_name, race.job, relative_gap(race.peer(dW), race.ours(dW)), 2 * dt)

    peer = jax_roads.particle_filter(R0, ancestors)
    return Race(f"particle filter, {batch} x {steps}", "jitted JAX step", ours, peer, check)


@torch.no_grad()
def _adaptive(sde: Driven, R0: Tensor, method: str, tolerance: float, compiled: bool) -> Tensor:
    """With no cap on the step, as the peers have none.

    Our tolerance is on the angle, and theirs on the RMS of nine entries, which is `sqrt(2) / 3` of
    it. So the same number asks about twice as much of us.
    """
    options = {"compile": compiled, "dt_max": math.inf}
    Rs = son.sdeint(
        sde,
        R0,
        [0, END],
        method=method,
        dt=0.01,
        adaptive=True,
        rtol=0,
        atol=tolerance,
        options=options,
    )
    return Rs[-1]


@torch.no_grad()
def _by_torchdiffeq(sde: Driven, R0: Tensor, tolerance: float) -> Tensor:
    import torchdiffeq

    def velocity(t: Tensor, R: Tensor) -> Tensor:
        return torch.linalg.cross(R, sde.drift(t, R)[:, None])  # `R @ hat(drift)`, but faster

    ts = torch.tensor([0, END], dtype=R0.dtype)
    return torchdiffeq.odeint(velocity, R0, ts, rtol=0, atol=tolerance, method="dopri5")[-1]


def adaptive_without_noise(batch: int, compiled: bool) -> Race:
    import jax_roads

    sde = Driven()
    R0 = _rotations(batch)

    def ours() -> Tensor:
        return _adaptive(sde, R0, "lie_dopri5", TIGHT, compiled)

    def check(race: Race) -> None:
        exact = _by_torchdiffeq(Driven().double(), R0.double(), 1e-9)
        check_gap("Ours", race.job, relative_gap(race.ours(), exact), 30 * TIGHT)
        check_gap(race.peer_name, race.job, relative_gap(race.peer(), exact), 30 * TIGHT)

    job = f"adaptive without noise, batch {batch}"
    if compiled:
        return Race(job, "diffrax Tsit5", ours, jax_roads.adaptive_without_noise(sde, R0), check)
    return Race(
        f"{job}, eager", "torchdiffeq dopri5", ours, lambda: _by_torchdiffeq(sde, R0, TIGHT), check
    )


def adaptive_with_noise(batch: int) -> Race:
    import jax_roads

    sde = NoisyDriven()
    R0 = torch.eye(3).repeat(batch, 1, 1)

    def ours() -> Tensor:
        return _adaptive(sde, R0, "lie_heun", LOOSE, compiled=True)

    def check(race: Race) -> None:
        """Each refines a Brownian path of its own, so only their laws can be compared."""
        torch.manual_seed(1)
        our_ends = as_tensor(race.ours())
        their_ends = as_tensor(race.peer())
        our_spread = our_ends.var(0).sum().sqrt()
        their_spread = their_ends.var(0).sum().sqrt()
        mean_gap = (their_ends.mean(0) - our_ends.mean(0)).norm() / our_spread
        spread_gap = (their_spread / our_spread).log().abs()
        check_gap(race.peer_name, race.job, float(mean_gap), 3.5 / math.sqrt(batch))
        check_gap(race.peer_name, race.job, float(spread_gap), 2.5 / math.sqrt(batch))

    peer = jax_roads.adaptive_with_noise(sde, R0)
    return Race(f"adaptive with noise, batch {batch}", "diffrax Heun", ours, peer, check)


def ring(rotations: int, steps: int) -> Race:
    import jax_equations

    case = own_equations.Case(own_equations.Chain(rotations), 2, steps, train=False)

    def check(race: Race) -> None:
        torch.manual_seed(1)
        dW = torch.randn(steps, case.batch, case.channels()) * math.sqrt(own_equations.DT)
        check_gap(race.peer_name, race.job, relative_gap(race.peer(dW)[0], race.ours(dW)[0]), 0.05)

    ours = own_equations.in_torch(case, compiled=True)
    peer = jax_equations.contender("Chain", case)
    return Race(f"ring of {rotations} rotations, 2 x {steps}", "JAX scan", ours, peer, check)


def sphere(n: int, batch: int, steps: int) -> Race:
    import jax_roads

    torch.manual_seed(0)
    sde = SphereNetwork(n)
    X0 = nn.functional.normalize(torch.randn(batch, n, 1), dim=1)

    def ours(dW: Tensor | None = None) -> tuple[ArrayLike, ArrayLike]:
        sde.zero_grad()
        X = son.sdeint(sde, X0, [0, 1], _brownian(dW), dt=1 / steps, options=COMPILE)[-1]
        X[:, 0].mean().backward()
        return X.detach(), sde.net[0].weight.grad

    def check(race: Race) -> None:
        dW = _increments(steps, batch, sde.dim)
        for actual, expected in zip(race.peer(dW), race.ours(dW), strict=True):
            check_gap(race.peer_name, race.job, relative_gap(actual, expected), 0.05)

    job = f"network on the sphere in {n} dimensions, {batch} x {steps}; training"
    return Race(job, "JAX scan", ours, jax_roads.sphere(sde, X0, steps), check)


def races() -> Iterator[Race]:
    yield first_passage(batch=1024, steps=1000)
    yield particle_filter(batch=1000, steps=500)
    yield adaptive_without_noise(batch=64, compiled=False)
    yield adaptive_without_noise(batch=64, compiled=True)
    yield adaptive_without_noise(batch=4096, compiled=True)
    yield adaptive_with_noise(batch=64)
    yield ring(rotations=1024, steps=500)
    yield sphere(n=16, batch=64, steps=100)


def row(race: Race, rounds: int) -> list[object]:
    our_first = seconds(race.ours)
    their_first = seconds(race.peer)
    race.check(race)
    ours, peer = side_by_side({"ours": race.ours, "peer": race.peer}, rounds).values()
    return [race.job, 1e3 * ours, race.peer_name, 1e3 * peer, peer / ours, our_first, their_first]


def report(rounds: int) -> None:
    header = ["job", "ours, ms", "peer", "its ms", "peer / ours", "first call, s", "the peer's, s"]
    table("Off the main road", header, (row(race, rounds) for race in races()))


def new_lengths(rounds: int) -> None:
    """Training steps at numbers of rotations that the process has not met, after one that it has.

    Each round takes another length between 50 and 500, and the figures are the medians.
    """
    import jax_roads

    batch = 2
    steps = 100
    torch.manual_seed(0)
    sde = Residues()

    def train(R0: Tensor, compiled: bool, dW: Tensor | None = None) -> tuple[Tensor, Tensor]:
        sde.zero_grad()
        options = {"compile": compiled}
        R = son.sdeint(sde, R0, [0, 1], _brownian(dW), dt=1 / steps, options=options)[-1]
        R[..., 0, 0].mean().backward()
        return R.detach(), sde.net[0].weight.grad

    peer = jax_roads.residues(sde, steps)
    contenders = {
        "compiled": functools.partial(train, compiled=True),
        "eager": functools.partial(train, compiled=False),
        "JAX scan": peer,
    }
    R0 = _rotations(batch * 40).view(batch, -1, 3, 3)
    very_first = {name: seconds(functools.partial(run, R0)) for name, run in contenders.items()}
    dW = _increments(steps, batch, 3 * R0.shape[1])
    expected = train(R0, compiled=False, dW=dW)
    for name, tolerance in ("compiled", 1e-3), ("JAX scan", 0.05):
        for actual, right in zip(contenders[name](R0, dW=dW), expected, strict=True):
            check_gap(name, "the residues", relative_gap(actual, right), tolerance)

    first: dict[str, list[float]] = {name: [] for name in contenders}
    later: dict[str, list[float]] = {name: [] for name in contenders}
    for length in torch.linspace(50, 500, rounds + 2)[1:-1].long().tolist():
        R0 = _rotations(batch * length).view(batch, length, 3, 3)
        for name, run in contenders.items():
            job = functools.partial(run, R0)
            first[name].append(1e3 * seconds(job))
            later[name].append(1e3 * seconds(job, repeats=3))

    header = ["", "first call of all, s", "first at a new length, ms", "later ones, ms"]
    rows = [
        [name, very_first[name], statistics.median(first[name]), statistics.median(later[name])]
        for name in contenders
    ]
    table(f"A network on 50 to 500 residues, {batch} x {steps}; training", header, rows)

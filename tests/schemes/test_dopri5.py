"""`lie_dopri5` against SciPy's solution of the same equation on the entries of the state."""

import math

import numpy as np
import pytest
import torch
import torchsde
from scipy.integrate import solve_ivp
from support import (
    F64,
    Flat,
    Wavy,
    all_close,
    close,
    equation,
    rotations,
    skews,
    slope,
    with_gradients,
)

import torchsde_son as son

pytestmark = pytest.mark.sampled

SPACES = {
    "body": {"n": 3},
    "world": {"n": 4, "frame": "world"},
    "plane": {"n": 2},
    "sphere": {"n": 5, "columns": 1},
    "frames": {"n": 4, "columns": 2},
    "vector": {"n": 3, "vector_dim": 2},
    "several": {"n": 3, "rotations": 2, "vector_dim": 2},
}


class Swirl(son.SOnSDE):
    """Every coordinate of the drift depends on the time and on the whole state."""

    def __init__(self, **space):
        super().__init__(**space)
        self.axes = (self.rotations,) if self.rotations else ()
        self.shape = (*self.axes, self.n, self.columns or self.n)
        self.turns = math.prod(self.axes) * self.dim
        sizes = math.prod(self.shape) + self.vector_dim, self.turns + self.vector_dim
        self.weight = torch.nn.Parameter(0.7 * torch.randn(sizes, dtype=F64))

    def start(self):
        R = rotations(2, *self.axes, n=self.n)[..., : self.shape[-1]]
        return (R, torch.randn(2, self.vector_dim, dtype=F64)) if self.vector_dim else R

    def drift(self, t, R, *x):
        rates = torch.sin(torch.cat([R.flatten(1), *x], 1) @ self.weight + 2 * t)
        a = rates[:, : self.turns].unflatten(1, (*self.axes, self.dim))
        return (a, rates[:, self.turns :]) if x else a


def flat(y):
    parts = y if isinstance(y, tuple) else (y,)
    return torch.cat([part.flatten(1) for part in parts], 1)


def last(ys):
    return flat(tuple(part[-1] for part in ys) if isinstance(ys, tuple) else ys[-1])


@torch.no_grad()
def by_scipy(sde, y0, t0, t1):
    def field(t, entries):
        R, x = torch.tensor(entries).view(2, -1).split([math.prod(sde.shape), sde.vector_dim], 1)
        R = R.unflatten(1, sde.shape)
        a, rate = sde.drift(t, R, x)
        A = skews(a, sde.n)
        return flat((A @ R if sde.frame == "world" else R @ A, rate)).flatten().numpy()

    found = solve_ivp(field, (t0, t1), flat(y0).flatten(), "DOP853", rtol=1e-13, atol=1e-14)
    return torch.tensor(found.y[:, -1]).view(2, -1)


@pytest.mark.parametrize("space", SPACES)
@torch.no_grad()
def test_it_has_order_five(space):
    sde = Swirl(**SPACES[space])
    y0 = sde.start()
    exact = by_scipy(sde, y0, 0, 1)
    sizes = [1 / 16, 1 / 32, 1 / 64]
    ends = [last(son.sdeint(sde, y0, [0, 1], method="lie_dopri5", dt=dt)) for dt in sizes]
    # Its leading error is so small that the next term still shows.
    assert 4.8 < slope(sizes, [float((end - exact).norm()) for end in ends]) < 6


@pytest.mark.parametrize("space", ["body", "sphere", "several"])
@pytest.mark.parametrize("ts", [[0, 0.4, 2], [2, 2, 0.4, 0]])
@torch.no_grad()
def test_adaptive_steps_meet_their_tolerance(space, ts):
    sde = Swirl(**SPACES[space])
    y0 = sde.start()
    exact = by_scipy(sde, y0, ts[0], ts[-1])
    for tolerance in 1e-6, 1e-10:
        ys = son.sdeint(sde, y0, ts, None, "lie_dopri5", 1e-3, True, tolerance, tolerance)
        close(last(ys), exact, 30 * tolerance)


@pytest.mark.parametrize("adaptive", [False, True])
def test_gradients_by_every_route(adaptive):
    sde = Swirl(n=3)
    R0 = sde.start().requires_grad_()
    inputs = [R0, sde.weight]
    arguments = {"method": "lie_dopri5", "dt": 0.05, "adaptive": adaptive, "rtol": 0, "atol": 1e-9}
    found = with_gradients(son.sdeint(sde, R0, [0, 0.3, 1], **arguments), inputs)

    direction = torch.randn_like(sde.weight)
    (gradient,) = torch.autograd.grad(
        son.sdeint(sde, R0, [0, 1], **arguments)[-1].sum(), sde.weight
    )
    sums = []
    for change in 1e-5, -2e-5, 1e-5:
        sde.weight.data += change * direction
        sums.append(by_scipy(sde, R0.detach(), 0, 1).sum())
    close((gradient * direction).sum(), (sums[0] - sums[1]) / 2e-5, 1e-5)

    for solve, options in (son.sdeint_adjoint, {}), (son.sdeint, {"compile": True}):
        ys = solve(sde, R0, [0, 0.3, 1], options=options, **arguments)
        all_close(with_gradients(ys, inputs), found, 1e-9)


@pytest.mark.parametrize("adaptive", [False, True])
def test_the_density_of_a_flow(adaptive):
    """Under `angle' = -sin(angle)`, `tan(angle / 2)` decays as `exp(-t)`."""
    start = torch.tensor([0.5, 2.0], dtype=F64)
    sde = equation(lambda t, R: -R[:, 1, :1], n=2)
    R0 = son.exp(son.hat(start[:, None]))
    ts = torch.tensor([0, 0.5, 1], dtype=F64)
    _, change = son.flow(sde, R0, ts, "lie_dopri5", 0.02, adaptive=adaptive, rtol=0, atol=1e-11)
    angles = 2 * torch.atan(torch.tan(start / 2) * torch.exp(-ts[:, None]))
    close(change, torch.log(start.sin() / angles.sin()), 1e-9)


def test_a_drift_that_ignores_the_state_is_solved_in_blocks():
    def drift(t, R):
        return torch.stack([t.sin(), t.cos(), t])

    ends = [
        son.sdeint(
            equation(drift, state_dependent=flag),
            rotations(2),
            np.arange(2.0),
            None,
            "lie_dopri5",
            0.1,
        )
        for flag in (True, False)
    ]
    close(*ends)


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint, torchsde.sdeint])
@pytest.mark.parametrize("sde", [Wavy(), Flat(Wavy()), son.BrownianMotion(3)])
def test_it_refuses_a_diffusion(solve, sde):
    with pytest.raises(ValueError, match=r"without noise, but .* has a diffusion"):
        solve(sde, rotations(2).flatten(1), [0, 0.1], method="lie_dopri5", dt=0.01)

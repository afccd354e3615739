"""A Euclidean part, several rotations, and the world frame."""

import math

import pytest
import scipy.integrate
import torch
import torchsde
from support import (
    COARSE,
    F64,
    METHODS,
    NOISES,
    TYPES,
    Recorded,
    Wavy,
    all_close,
    close,
    equation,
    identities,
    plain_torch,
    rms,
    rotations,
    with_gradients,
)

import torchsde_son as son

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]


class Coupled(son.SOnSDE):
    """Two rotations and a vector, where every coefficient depends on all three."""

    def __init__(self, noise, sde_type, frame="body"):
        channels = 2 if noise == "general" else None
        super().__init__(3, noise, sde_type, channels, rotations=2, vector_dim=2, frame=frame)
        self.A = torch.nn.Parameter(torch.randn(20, 8, dtype=F64) / 2)
        self.B = torch.nn.Parameter(torch.randn(20, 16, dtype=F64) / 2)

    def drift(self, t, R, x):
        a = 0.5 * torch.sin(torch.cat([R.flatten(1), x], 1) @ self.A + t)
        return a[:, :6].view(-1, 2, 3), a[:, 6:]

    def diffusion(self, t, R, x):
        b = 0.3 + 0.25 * torch.cos(torch.cat([R.flatten(1), x], 1) @ self.B + t)
        if self.noise == "general":
            return b[:, :12].view(-1, 2, 3, 2), b[:, 12:].view(-1, 2, 2)
        if self.noise == "diagonal":
            return b[:, :6].view(-1, 2, 3), b[:, 6:8]
        return b[:, :2], b[:, 2]


def start(batch):
    return rotations(batch, 2), torch.randn(batch, 2, dtype=F64)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("frame", ["body", "world"])
def test_correction_counts_every_dependence(noise, frame):
    """Against the Euclidean formula, by the Jacobian of the flat diffusion."""
    sde, (R0, x0), t = Coupled(noise, "stratonovich", frame), start(1), torch.tensor(0.0)
    y0 = torch.cat([R0.flatten(1), x0], 1)
    jacobian = torch.autograd.functional.jacobian(lambda y: sde.g(t, y[None])[0], y0[0])
    ito = sde.f(t, y0) + torch.einsum("imj,jm->i", jacobian, sde.g(t, y0)[0]) / 2
    A = ito[:, :18].view(1, 2, 3, 3)

    bm = Recorded(torch.zeros(1, 1, sde.noise_dim, dtype=F64))
    Rs, xs = son.sdeint(sde, (R0, x0), [0, 1], bm, "slem", dt=1)
    tangent = (R0.mT @ A - A.mT @ R0) / 2
    close(Rs[-1], R0 @ torch.linalg.matrix_exp(tangent))
    close(xs[-1], x0 + ito[:, 18:])


@pytest.mark.parametrize(
    ("noise", "sde_type"), [("general", "ito"), ("isotropic", "stratonovich"), ("diagonal", "ito")]
)
@torch.no_grad()
def test_paths_match_torchsde_on_the_flat_state(noise, sde_type):
    sde, (R0, x0) = Coupled(noise, sde_type), start(8)
    y0, bm = torch.cat([R0.flatten(1), x0], 1), Recorded.draw(2048, 8, sde.noise_dim, 0.25)
    theirs = "euler" if sde_type == "ito" else "midpoint"
    exact = torchsde.sdeint(sde, y0, [0, 0.25], bm, theirs, bm.h)[-1]
    errors = {
        method: rms(torchsde.sdeint(sde, y0, [0, 0.25], bm, method, 0.25 / 32)[-1], exact)
        for method in METHODS
    }
    assert max(errors.values()) < 0.05
    assert errors["lie_milstein"] < errors["slem"] / 3


@pytest.mark.parametrize("sde_type", TYPES)
@pytest.mark.parametrize("method", METHODS)
def test_kernels_plain_torch_and_the_adjoint_agree(method, sde_type):
    sde, y0 = Coupled("isotropic", sde_type), tuple(x.requires_grad_() for x in start(3))
    inputs = [*y0, *sde.parameters()]

    def run(solve):
        return with_gradients(
            solve(sde, y0, [0, 0.04, 0.1], method=method, dt=0.03, seed=1), inputs
        )

    with plain_torch():
        expected = run(son.sdeint)
    assert [x.shape for x in expected[:2]] == [(3, 3, 2, 3, 3), (3, 3, 2)]
    all_close(run(son.sdeint), expected)
    all_close(run(son.sdeint_adjoint), expected)


def test_gradients_match_finite_differences():
    sde = Coupled("diagonal", "stratonovich")
    assert torch.autograd.gradcheck(
        lambda *y0: son.sdeint(sde, y0, [0, 0.1], method="stasp", dt=0.05, seed=0),
        [x.requires_grad_() for x in start(1)],
        fast_mode=True,
    )


def test_a_rigid_body_under_langevin_torque_reaches_its_gibbs_law():
    inertia, stiffness, friction, temperature = torch.tensor([1.0, 2.0, 3.0]), 0.8, 2.0, 0.7

    def drift(t, R, momentum):
        rate, torque = momentum / inertia, -2 * stiffness * son.vee(R)  # U = -stiffness tr R
        return rate, torch.linalg.cross(momentum, rate) + torque - friction * rate

    noise = math.sqrt(2 * friction * temperature)
    sde = equation(drift, lambda t, R, p: (None, noise), noise="isotropic", vector_dim=3)
    y0 = identities(2000), torch.zeros(3)
    Rs, ps = son.sdeint(sde, y0, [0, *range(10, 31, 2)], method="lie_heun", dt=0.04, seed=0)

    def moment(k):
        def integrand(angle):
            trace = 1 + 2 * math.cos(angle)
            return trace**k * math.exp(stiffness * trace / temperature) * (1 - math.cos(angle))

        return scipy.integrate.quad(integrand, 0, math.pi)[0]

    traces = Rs[1:].diagonal(0, -2, -1).sum(-1)
    assert float(traces.mean()) == pytest.approx(moment(1) / moment(0), abs=0.03)
    assert float(traces.square().mean()) == pytest.approx(moment(2) / moment(0), abs=0.08)
    close(ps[1:].square().mean((0, 1)) / (inertia * temperature), [1, 1, 1], 0.04)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [3, 4])
def test_the_world_frame_is_the_body_frame_of_the_inverse(method, n):
    world = Wavy(n, "diagonal", "stratonovich", frame="world")
    body = equation(
        lambda t, Q: -world.drift(t, Q.mT),
        lambda t, Q: -world.diffusion(t, Q.mT),
        n,
        sde_type="stratonovich",
    )
    R0 = rotations(2, n=n).requires_grad_()
    inputs, options = [R0, *world.parameters()], {"method": method, "dt": 0.05, "seed": 0}
    expected = with_gradients(son.sdeint(body, R0.mT, [0, 0.1], **options).mT, inputs)
    for solve in son.sdeint, son.sdeint_adjoint:
        all_close(with_gradients(solve(world, R0, [0, 0.1], **options), inputs), expected)


def test_faults_are_named():
    R0, x0 = start(4)
    with pytest.raises(ValueError, match="vector_dim=2"):
        son.sdeint(Wavy(), (R0[:, 0], x0), [0, 1])
    with pytest.raises(ValueError, match=r"must be a pair \(R0, x0\)"):
        son.sdeint(Coupled("diagonal", "ito"), R0, [0, 1])
    with pytest.raises(ValueError, match=r"`y0\[1\]` has shape \(3, 2\)"):
        son.sdeint(Coupled("diagonal", "ito"), (R0, x0[:3]), [0, 1])
    with pytest.raises(TypeError, match="must return a pair"):
        son.sdeint(equation(lambda t, R, x: x, vector_dim=2), (R0[:, 0], x0), [0, 1])

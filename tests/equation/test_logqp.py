import math

import pytest
import torch
import torchsde
from support import (
    COARSE,
    F64,
    METHODS,
    NOISES,
    Flat,
    Recorded,
    Wavy,
    a_third_of,
    all_close,
    close,
    equation,
    rotations,
    with_gradients,
)

import torchsde_son as son

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]

TS = torch.tensor([0, 0.125, 0.5], dtype=F64)


@pytest.mark.parametrize(
    ("method", "noise", "state_dependent"), a_third_of(METHODS, NOISES, [True, False])
)
@torch.no_grad()
def test_kl_matches_its_closed_form(method, noise, state_dependent):
    sde = Wavy(3, noise, blind=not state_dependent, state_dependent=state_dependent)
    sde.u = lambda t, R: torch.cos(t)
    dt, tolerance = {"lie_heun": (0.01, 1e-5), "lie_weak2": (0.1, 1e-7)}.get(method, (0.005, 1e-3))
    _, kl = son.sdeint(sde, rotations(2), TS, method=method, dt=dt, logqp=True)
    exact = (TS / 4 + torch.sin(2 * TS) / 8).diff() * (1 if noise == "general" else 3)
    close(kl, exact[:, None].expand(2, 2), tolerance)


@pytest.mark.parametrize("noise", NOISES)
def test_every_route_gives_girsanovs_kl_and_the_same_gradients(noise):
    sde, y0 = Wavy(3, noise), rotations(2).flatten(1).requires_grad_()
    bm, inputs = Recorded.draw(64, 2, sde.noise_dim, 0.5), [y0, *sde.parameters()]
    arguments = {"method": "stasp", "dt": bm.h, "logqp": True}
    expected = with_gradients(son.sdeint(sde, y0, TS, bm, **arguments), inputs)
    path = son.sdeint(sde, y0, torch.arange(64, dtype=F64) * bm.h, bm, dt=bm.h).view(64, 2, 3, 3)
    u = torch.stack([sde.u(torch.tensor(i * bm.h, dtype=F64), R) for i, R in enumerate(path)])
    rates = u[..., 0] ** 2 / 2 * (1 if noise == "general" else 3)
    kl = torch.stack([part.sum(0) * bm.h for part in rates.split([16, 48])])
    all_close(expected, with_gradients((son.sdeint(sde, y0, TS, bm, dt=bm.h), kl), inputs), 1e-10)
    for solve in son.sdeint_adjoint, torchsde.sdeint, torchsde.sdeint_adjoint:
        for form in sde, Flat(sde):
            *result, extra = solve(form, y0, TS, bm, extra=True, **arguments)
            assert extra == ()
            all_close(with_gradients(result, inputs), expected, 1e-10)


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
def test_gradient_of_the_kl_and_reverse_time(solve):
    a, s = (torch.tensor(x, dtype=F64, requires_grad=True) for x in ([1.0, 2.0, 2.0], 0.5))
    sde = equation(lambda t, R: a, lambda t, R: s, prior_drift=lambda t, R: None, noise="isotropic")
    extra = {"adjoint_params": [a, s]} if solve is son.sdeint_adjoint else {}
    kl = solve(sde, rotations(), [1, 0.9, 0], dt=0.01, logqp=True, **extra)[1]
    close(kl, torch.tensor([0.1, 0.9], dtype=F64) * 9 / (2 * 0.5**2))
    all_close(torch.autograd.grad(kl.sum(), [a, s]), [a / s**2, -9 / s**3])


def test_zero_diffusion_is_fine_only_where_the_drifts_agree():
    def solve(prior, b, **options):
        a, prior = torch.ones(3), torch.tensor(prior)
        sde = equation(lambda t, R: a, lambda t, R: b, prior_drift=lambda t, R: prior, **options)
        return son.sdeint(sde, rotations(1), [0, 0.1], dt=0.05, logqp=True)[1]

    close(solve([0.0, 1, 1], torch.tensor([0.5, 0, 0])), [[0.2]], 1e-7)
    with pytest.raises(FloatingPointError, match="KL divergence"):
        solve([0.0, 0, 1], torch.tensor([0.5, 0, 0]))
    with pytest.warns(UserWarning, match="KL divergence is infinite"):
        assert math.isfinite(solve([0.0, 0, 1], torch.eye(3, 1), noise="general", noise_dim=1))


def test_logqp_needs_a_prior():
    with pytest.raises(ValueError, match="prior_drift"):
        son.sdeint(son.BrownianMotion(3), rotations(2), TS, logqp=True)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solve", [son.sdeint, torchsde.sdeint])
def test_extra_continues_a_solve(method, solve):
    sde, y0, bm = Wavy(), rotations(2).flatten(1), Recorded.draw(16, 2, 3, 0.5)
    first, extra = solve(sde, y0, TS[:2], bm, method, 1 / 16, extra=True)
    second = solve(sde, first[-1], TS[1:], bm, method, 1 / 16, extra_solver_state=extra)
    close(second, solve(sde, y0, TS, bm, method, 1 / 16)[1:])


def general(a, b, dtype=torch.float32, **arguments):
    sde = equation(
        a, b, prior_drift=lambda t, R: None, noise="general", noise_dim=arguments.pop("m", 3)
    )
    R0 = torch.eye(3, dtype=dtype).expand(16, 3, 3)
    return son.sdeint(sde, R0, [0, 1], dt=0.01, logqp=True, seed=0, **arguments)[1]


@pytest.mark.parametrize("dtype", [torch.float32, F64])
def test_a_diffusion_of_low_rank_that_follows_the_state(dtype):
    c = torch.tensor(1.5, dtype=dtype, requires_grad=True)
    kl = general(
        lambda t, R: c * R[:, 1],
        lambda t, R: torch.eye(3) - R[:, 2, :, None] * R[:, 2, None],
        dtype,
    )
    close(kl, torch.full((1, 16), 1.5**2 / 2), 1e-4)
    close(torch.autograd.grad(kl.mean(), c)[0], 1.5, 1e-3)


@pytest.mark.filterwarnings("ignore:.*KL divergence is infinite")
@pytest.mark.parametrize(
    ("m", "rank", "is_reached"), [(3, 3, True), (5, 3, True), (3, 2, True), (2, 2, False)]
)
def test_two_derivatives_of_the_kl_for_general_noise(m, rank, is_reached):
    def kl(left, right, u):
        b = left @ right
        a = b @ u if is_reached else b @ u + 1
        sde = equation(
            lambda t, R: a, lambda t, R: b, 3, lambda t, R: None, noise="general", noise_dim=m
        )
        return son.sdeint(sde, R0, [0, 0.01], method="slem", dt=0.01, logqp=True, seed=0)[1] * 100

    R0 = rotations(1)
    inputs = [torch.eye(3, rank), torch.eye(rank, m), torch.ones(m)]
    inputs = [(x + torch.rand(x.shape) / 4).double().requires_grad_() for x in inputs]
    assert torch.autograd.gradcheck(kl, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(kl, inputs, fast_mode=True)


def test_the_gradient_for_an_ill_conditioned_square_diffusion():
    """With `b = Q diag(g)` and `a = Q 1`, the divergence is the sum of `1 / (2 g^2)`."""
    Q = rotations()
    g = torch.tensor([1e-5, 0.1, 1], dtype=F64, requires_grad=True)
    kl = general(lambda t, R: Q.sum(1), lambda t, R: Q * g, F64)
    close(torch.autograd.grad(kl.mean(), g)[0] * g.detach() ** 3, -torch.ones(3), 1e-4)


@pytest.mark.parametrize("form", ["rows", "columns", "with a zero"])
def test_scales_may_differ_by_more_than_the_precision(form):
    s, Q = torch.tensor([1e-9, 1e-8, 1.0]), rotations(dtype=torch.float32)
    b, u = {
        "rows": (s[:, None] * Q, torch.ones(3)),
        "columns": (Q * s, torch.tensor([1.0, 1, 0])),
        "with a zero": (torch.diag(s * torch.tensor([1, 0, 1])), torch.tensor([1.0, 0, 1])),
    }[form]
    close(general(lambda t, R: b @ u, lambda t, R: b)[0, 0], u @ u / 2, 1e-4)


@pytest.mark.parametrize("options", [{}, {"compile": True}])
@pytest.mark.parametrize(
    "drift",
    [
        lambda t, R: torch.tensor([0, 5.0, 0]) * (t > 0.1) * (t < 0.12),
        lambda t, R: torch.tensor([1, 0.002, 0]),
    ],
)
def test_a_small_or_brief_drift_out_of_reach_is_reported(drift, options):
    with pytest.warns(UserWarning) as caught:
        general(drift, lambda t, R: torch.eye(3, 1), m=1, options=options)
    assert any("KL divergence is infinite" in str(x.message) for x in caught)

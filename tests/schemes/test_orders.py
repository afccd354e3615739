"""Every declared order, as a fitted slope."""

import functools
import math

import numpy as np
import pytest
import scipy.integrate
import scipy.stats
import torch
import torchsde
from support import (
    COARSE,
    F64,
    METHODS,
    NOISES,
    TYPES,
    Flat,
    Recorded,
    Wavy,
    close,
    equation,
    identities,
    reference,
    rms,
    rotations,
    skews,
    slope,
)

import torchsde_son as son
from torchsde_son._entry.solvers import METHODS as SOLVERS

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]

END = 0.5


@pytest.fixture(autouse=True)
def without_gradients():
    with torch.no_grad():
        yield


@functools.cache
def problem(noise, sde_type, channels=2, frame="body", n=3):
    torch.manual_seed(0)
    sde, R0 = Wavy(n, noise, sde_type, channels, frame=frame), rotations(64, n=n)
    bm = Recorded.draw(8192, 64, sde.noise_dim, END)
    return sde, R0, bm, reference(sde, R0, bm)


def strong_slope(method, sde, R0, bm, exact, counts, **options):
    ends = [son.sdeint(sde, R0, [0, END], bm, method, END / k, options=options)[-1] for k in counts]
    return slope([1 / k for k in counts], [rms(R, exact) for R in ends])


@pytest.mark.parametrize("sde_type", TYPES)
@pytest.mark.parametrize("method", [m for m in METHODS if m != "lie_milstein"])
def test_strong_order_one_half(method, sde_type):
    """On noise that does not commute, increments alone give no more."""
    fitted = strong_slope(method, *problem("diagonal", sde_type), [16, 32, 64, 128, 256])
    assert fitted == pytest.approx(SOLVERS[method].strong_order, abs=0.1)


@pytest.mark.parametrize(
    ("noise", "sde_type", "frame", "n", "retraction"),
    [
        ("diagonal", "ito", "body", 3, "exp"),
        ("diagonal", "stratonovich", "body", 3, "tasp"),
        ("isotropic", "stratonovich", "world", 3, "cayley"),
        ("general", "ito", "body", 4, "exp"),
    ],
)
@pytest.mark.sweep
def test_milstein_has_strong_order_one_with_true_areas(noise, sde_type, frame, n, retraction):
    case = problem(noise, sde_type, 2, frame, n)
    fitted = strong_slope("lie_milstein", *case, [2, 4, 8, 16, 32], retraction=retraction)
    assert fitted == pytest.approx(son.LieMilstein.strong_order, abs=0.15)


@pytest.mark.parametrize("retraction", ["exp", "tasp", "cayley"])
def test_heun_has_strong_order_one_with_one_channel(retraction):
    case = problem("general", "stratonovich", 1)
    fitted = strong_slope("lie_heun", *case, [8, 16, 32, 64, 128], retraction=retraction)
    assert fitted == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize(
    ("method", "retraction", "order"),
    [*(("lie_heun", r, 2) for r in ("exp", "tasp", "cayley")), ("lie_weak2", "exp", 4)],
)
def test_order_without_noise(method, retraction, order):
    drift, R0, counts = Wavy().drift, rotations(1), [4, 8, 16, 32]

    def field(t, y):
        R = torch.tensor(y).view(1, 3, 3)
        return (R @ skews(drift(t, R), 3)).flatten().numpy()

    solved = scipy.integrate.solve_ivp(
        field, [0, END], R0.flatten(), "DOP853", rtol=3e-14, atol=1e-15
    )
    exact = torch.tensor(solved.y[:, -1]).view(1, 3, 3)
    fitted = strong_slope(method, equation(drift), R0, None, exact, counts, retraction=retraction)
    assert fitted == pytest.approx(order, abs=0.15)


def mean_after_one_step(sde, R0, method, h, points):
    """By Gauss-Hermite quadrature over the increments of the step's two halves."""
    nodes, weights = (torch.tensor(x) for x in np.polynomial.hermite_e.hermegauss(points))
    axes = 2 * sde.noise_dim
    dW = torch.cartesian_prod(*[nodes] * axes).view(-1, 2, axes // 2).transpose(0, 1)
    weight = torch.cartesian_prod(*[weights / weights.sum()] * axes).prod(1)
    bm = Recorded(dW * math.sqrt(h / 2), h)
    R = son.sdeint(sde, R0.expand(len(weight), 3, 3), [0, h], bm, method, dt=h)[-1]
    return torch.tensordot(weight, R, 1)


def brownian_bias(method, count):
    """Steps are independent, so the mean at T = 1 is a power of one step's."""
    mean = mean_after_one_step(son.BrownianMotion(3), identities(1), method, 1 / count, 6)
    return abs(float(torch.matrix_power(mean, count).trace()) / 3 - math.exp(-1))


@pytest.mark.parametrize("method", METHODS)
def test_weak_order_on_brownian_motion(method):
    counts = [128, 256, 512] if method == "stasp" else [8, 16, 32]  # few of its steps split then
    fitted = slope([1 / k for k in counts], [brownian_bias(method, k) for k in counts])
    assert fitted == pytest.approx(SOLVERS[method].weak_order, abs=0.1)


def test_biases_match_the_independent_quadrature():
    for method, expected in ("lie_weak2", [8.6e-5, 2.1e-5]), ("slem", [7.9e-3, 3.9e-3]):
        assert [brownian_bias(method, k) for k in (4, 8)] == pytest.approx(expected, rel=0.03)


@functools.cache
def taylor_terms(sde_type):
    """`y`, `L y` and `L^2 y`, for the generator L of the flat equation with time as a state."""
    flat = Flat(Wavy(3, "general", sde_type))

    def drift(x):
        return torch.cat([x.new_ones(1), flat.f(x[0], x[None, 1:])[0]])

    def column(j):
        return lambda x: torch.cat([x.new_zeros(1), flat.g(x[0], x[None, 1:])[0, :, j]])

    def along(field, function):
        return lambda x: torch.func.jvp(function, (x,), (field(x),))[1]

    def generator(function):
        def applied(x):
            total = along(drift, function)(x)
            for field in map(column, range(2)):
                if sde_type == "ito":  # the direction is held still
                    field = functools.partial(lambda at, _: at, field(x))
                total = total + along(field, along(field, function))(x) / 2
            return total

        return applied

    x = torch.cat([torch.zeros(1, dtype=F64), rotations(1).flatten()])
    once = generator(lambda x: x[1:].view(3, 3))
    return rotations(1)[0], once(x), generator(once)(x)


@pytest.mark.parametrize("sde_type", TYPES)
@pytest.mark.parametrize("method", METHODS)
def test_weak_order_with_state_dependent_noise(method, sde_type):
    """One step's mean differs from the generator's expansion at one order above the method's."""
    (R0, first, second), sizes = taylor_terms(sde_type), [0.02, 0.01, 0.005]
    means = [mean_after_one_step(Wavy(3, "general", sde_type), R0, method, h, 5) for h in sizes]
    errors = [
        float((mean - R0 - h * first - h**2 / 2 * second).norm())
        for mean, h in zip(means, sizes, strict=True)
    ]
    assert slope(sizes, errors) == pytest.approx(SOLVERS[method].weak_order + 1, abs=0.1)


@pytest.mark.parametrize("sde_type", TYPES)
@pytest.mark.parametrize("noise", NOISES)
def test_torchsdes_own_methods_converge_to_the_same_paths(noise, sde_type):
    sde, R0 = Wavy(3, noise, sde_type), rotations(32)
    bm, theirs = (
        Recorded.draw(1024, 32, sde.noise_dim, END),
        "euler" if sde_type == "ito" else "midpoint",
    )
    gaps = []
    for dt in END / 64, END / 1024:
        flat = torchsde.sdeint(sde, R0.flatten(1), [0, END], bm, theirs, dt)[-1]
        gaps.append(rms(flat, son.sdeint(sde, R0.flatten(1), [0, END], bm, "stasp", dt)[-1]))
    assert gaps[1] < min(0.02, gaps[0] / 3)


@pytest.mark.parametrize("method", ["stasp", "lie_heun", "lie_milstein", "lie_weak2"])
def test_brownian_motion_follows_igso3(method):
    R = son.sdeint(son.BrownianMotion(3), identities(5000), [0, 0.7], method=method, dt=5e-3)[-1]
    angles = torch.linspace(0, math.pi, 2001, dtype=F64)
    about_z = torch.linalg.matrix_exp(skews(angles[:, None] * torch.tensor([0, 0, 1]), 3))
    density = son.IGSO3(identities(1), 0.7).log_prob(about_z).exp() * (1 - angles.cos()) / math.pi
    cdf = scipy.integrate.cumulative_trapezoid(density, angles, initial=0)
    seen = ((R.diagonal(0, 1, 2).sum(1) - 1) / 2).clamp(-1, 1).acos()
    assert scipy.stats.kstest(seen, lambda x: np.interp(x, angles, cdf)).pvalue > 0.01


def test_default_areas_have_the_true_variance():
    """With b = (e_1, e_2), the third coordinate of one Milstein step is the area itself."""
    b = torch.eye(3, 2, dtype=F64)
    sde = equation(None, lambda t, R: b, noise="general", noise_dim=2)
    R = son.sdeint(sde, identities(100_000), [0, 0.01], method="lie_milstein", dt=0.01)[-1]
    close(son.vee(son.log(R)).var(0) / torch.tensor([0.01, 0.01, 0.01**2 / 4]), [1, 1, 1], 0.03)

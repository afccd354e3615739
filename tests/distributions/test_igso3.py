import functools
import math

import mpmath
import numpy as np
import pytest
import scipy.stats
import torch
from scipy.spatial.transform import Rotation
from support import all_close, equation, rotations, with_gradients
from torch.autograd import gradcheck, gradgradcheck
from torch.distributions import kl_divergence

import torchsde_son as son
from torchsde_son._distributions.heat_sampling import _propose_gaussian
from torchsde_son._distributions.igso3 import IGSO3
from torchsde_son._geometry.algebra import hat, vee

PI = math.pi
EYE = torch.eye(3, dtype=torch.float64)
LOC = torch.tensor(Rotation.from_rotvec([0.3, -1.1, 2.0]).as_matrix())
VARIANCES = [1e-6, 1e-3, 0.1, 0.5, 1.0, 1.001, 3.0, 10.0, 100.0]
ANGLES = [0, 1e-9, 1e-3, 0.0999, 0.1001, 1, 2, 3, PI - 1e-3, PI - 1e-6, PI]


@pytest.fixture(autouse=True)
def seed_and_validate():
    torch.manual_seed(0)
    IGSO3.set_default_validate_args(True)  # Any earlier `torch.compile` has turned it off.


def about_z(angles):
    angles = torch.as_tensor(angles, dtype=torch.float64)
    cos, sin = angles.cos()[..., None, None], angles.sin().masked_fill(angles == PI, 0)
    return cos * EYE + (1 - cos) * torch.diag(EYE[2]) + sin[..., None, None] * hat(EYE[2])


def exact_log_density(angle, t):
    """By characters where a few hundred digits survive their cancellation, else by images."""
    if t >= 0.1:
        total = sum(
            (2 * k + 1) * mpmath.exp(-k * (k + 1) * t / 2) * mpmath.sin((k + 0.5) * angle)
            for k in range(int(20 / mpmath.sqrt(t)) + 2)
        )
    else:
        images = [(k, angle + 2 * mpmath.pi * k) for k in range(-3, 4)]
        total = sum((-1) ** k * x * mpmath.exp(-(x**2) / (2 * t)) for k, x in images)
        total *= mpmath.sqrt(2 * mpmath.pi / t**3) * mpmath.exp(t / 8)
    return mpmath.log(total / mpmath.sin(angle / 2))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("variance", VARIANCES)
def test_agrees_with_mpmath(variance, dtype):
    law, R = IGSO3(EYE.to(dtype), variance), about_z(ANGLES).to(dtype)
    rounding = 2e-7 if dtype == torch.float32 else 1e-13
    for sample, log_prob, score in zip(R, law.log_prob(R), law.score(R), strict=True):
        with mpmath.workdps(120):
            exact = functools.partial(exact_log_density, t=mpmath.mpf(law.time.item()))
            angle = mpmath.atan2(sample[1, 0].item(), sample[0, 0].item()) + mpmath.mpf(1e-45)
            expected, slope = float(exact(angle)), float(mpmath.diff(exact, angle, h=1e-25))
        assert log_prob.dtype == score.dtype == dtype
        assert log_prob.item() == pytest.approx(expected, rel=rounding, abs=1e-15)
        assert score.tolist() == pytest.approx([0, 0, slope], rel=rounding, abs=1e-14)


@pytest.mark.parametrize("variance", VARIANCES)
def test_integrates_to_one_with_the_mean_of_brownian_motion(variance):
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(80))
    half = min(PI, 12 * math.sqrt(variance)) / 2
    angles, law = half * (nodes + 1), IGSO3(EYE, variance)
    mass = half * weights * 2 / PI * (angles / 2).sin() ** 2 * law.log_prob(about_z(angles)).exp()
    assert abs(mass.sum() - 1) < 1e-13
    assert abs(mass @ (1 + 2 * angles.cos()) / 3 - math.exp(-variance)) < 1e-13
    torch.testing.assert_close(law.mean, math.exp(-variance) * EYE)


@pytest.mark.parametrize("variance", VARIANCES)
def test_score_is_the_body_frame_derivative(variance):
    law, R = IGSO3(LOC, variance), (LOC @ LOC @ about_z(ANGLES) @ LOC.T).requires_grad_()
    (gradient,) = torch.autograd.grad(law.log_prob(R).sum(), R)
    torch.testing.assert_close(
        law.score(R), 2 * vee(R.mT @ gradient), atol=1e-14 / variance, rtol=0
    )


@pytest.mark.parametrize("variance", [0.05, 0.9, 1.0, 4.0])
@pytest.mark.parametrize("angle", [0, 0.1, PI / 2, PI])
def test_derivatives_in_all_arguments(angle, variance):
    arguments = [LOC @ about_z(angle), LOC.clone(), torch.tensor(variance, dtype=torch.float64)]
    arguments = [argument.requires_grad_() for argument in arguments]

    def log_prob(R, loc, variance):
        return IGSO3(loc, variance).log_prob(R)

    assert gradcheck(log_prob, arguments, atol=1e-7, rtol=1e-6, fast_mode=True)
    assert gradgradcheck(log_prob, arguments, atol=1e-6, rtol=1e-5, fast_mode=True)


def test_float32_gradients_are_finite_everywhere():
    loc, variance = torch.eye(3, requires_grad=True), torch.tensor(VARIANCES, requires_grad=True)
    R, law = about_z(ANGLES).float()[:, None].requires_grad_(), IGSO3(loc, variance)
    gradients = torch.autograd.grad(law.log_prob(R).sum() + law.score(R).sum(), (R, loc, variance))
    assert all(gradient.isfinite().all() for gradient in gradients)


def angle_distribution(angles, t):
    if t < 1e-3:
        return scipy.stats.maxwell.cdf(angles, scale=math.sqrt(t))
    k = np.arange(40)[:, None]
    integrals = angles * (np.sinc(k * angles / PI) - np.sinc((k + 1) * angles / PI)) / PI
    return ((2 * k + 1) * np.exp(-k * (k + 1) * t / 2) * integrals).sum(0)


def test_samples_follow_the_law_each_with_its_own_variance():
    variances, size = [1e-6, 0.1, 1.0, 3.0, 3.01, 100.0], 40_000
    R = IGSO3(LOC, torch.tensor(variances)).sample((size,))
    for samples, t in zip(R.unbind(1), variances, strict=True):
        angles = Rotation.from_matrix((LOC.T @ samples).numpy()).magnitude()
        assert scipy.stats.kstest(angles, angle_distribution, args=(t,)).pvalue > 1e-3
        assert (samples.mean(0) - math.exp(-t) * LOC).abs().max() < 4 * math.sqrt(
            min(t, 0.4) / size
        )


def test_rare_long_proposals_get_their_exact_chance():
    t, k = 3.0, torch.arange(1, 30, dtype=torch.float64)[:, None]
    vectors, chances = _propose_gaussian(torch.full((20_000,), t, dtype=torch.float64))
    angles = vectors.norm(dim=-1)
    waves = (k * torch.exp(-(k**2 - 1) * t / 8) * torch.sin(k * angles / 2)).sum(0)
    on_quaternions = (angles < 2 * PI) * torch.sin(angles / 2) * waves / PI
    proposed = torch.tensor(scipy.stats.maxwell.pdf(angles, scale=math.sqrt(t)))
    assert (chances * proposed * math.exp(t / 8) - on_quaternions).abs().max() < 1e-14
    assert chances.max() <= 1


def test_samples_are_seeded_rotations_even_from_a_rounded_loc():
    law = IGSO3(LOC.float().round(decimals=3), torch.logspace(-6, 2, 50))
    with torch.autocast("cpu"):
        R = law.sample()
    assert (R.mT @ R - torch.eye(3)).abs().max() < 2e-6
    assert law.support.check(R).all()
    torch.manual_seed(0)
    assert torch.equal(R, law.sample())


@pytest.mark.parametrize("batch", [(), (0,), (4,)])
@pytest.mark.parametrize("draws", [(), (0,), (2, 3)])
def test_shapes(batch, draws):
    law = IGSO3(EYE, torch.ones(batch))
    for each, shape in [(law, batch), (law.expand((5, *batch)), (5, *batch))]:
        R = each.sample(draws)
        assert (each.batch_shape, each.event_shape) == (shape, (3, 3))
        assert R.shape == (*draws, *shape, 3, 3)
        assert each.log_prob(R).shape == (*draws, *shape)
        assert each.score(R).shape == (*draws, *shape, 3)


def test_works_in_a_mixture_and_under_vmap():
    modes = IGSO3(torch.stack([EYE, LOC]), 0.1)
    weights = torch.distributions.Categorical(torch.ones(2, dtype=torch.float64))
    mixture = torch.distributions.MixtureSameFamily(weights, modes)
    R = mixture.sample((5,))
    expected = torch.vmap(modes.log_prob)(R).logsumexp(-1) - math.log(2)
    torch.testing.assert_close(mixture.log_prob(R), expected)


@pytest.mark.parametrize(
    ("loc", "variance", "message"),
    [
        (EYE, -1.0, "`variance` must be positive, but holds -1"),
        (EYE, torch.tensor([1, math.nan]), "`variance` must be positive, but holds nan"),
        (EYE.expand(4, 3, 3), torch.ones(5), r"`variance` has batch shape \(5,\)"),
        (torch.eye(4), 1.0, r"`loc`.*\(4, 4\)"),
        (-EYE, 1.0, "`loc`.*reflection"),
        (EYE * math.nan, 1.0, "`loc`.*NaN"),
    ],
)
def test_refuses_bad_parameters(loc, variance, message):
    with pytest.raises(ValueError, match=message):
        IGSO3(loc, variance)


def test_refuses_bad_values():
    law = IGSO3(EYE, torch.ones(2))
    for value in (2 * EYE, EYE[0], EYE.expand(5, 3, 3)):
        with pytest.raises(ValueError, match="`value`"):
            law.score(value)


def test_unchecked_bad_variances_give_nan_and_no_endless_loop():
    R = IGSO3(EYE, torch.tensor([math.nan, -1, 0]), validate_args=False).sample()
    assert R[:2].isnan().any(-1).all()
    assert torch.equal(R[2], EYE)


@pytest.mark.parametrize("variance", [1e-30, 1e-8, 1e-3, 1.0, 1e4])
def test_the_spread_of_the_entries_keeps_its_digits_in_float32(variance):
    t = torch.tensor(variance, requires_grad=True)
    stddev = IGSO3(about_z(1e-4).float(), t).stddev
    with mpmath.workdps(100):
        kept = mpmath.exp(-mpmath.mpf(t.item()))
        entries = [mpmath.cos(1e-4), mpmath.sin(1e-4), 0, 1]
        # A squared entry is 1/3 plus a harmonic of degree 2, which decays as exp(-3t).
        squares = [(x**2 - mpmath.mpf(1) / 3) * kept**3 + mpmath.mpf(1) / 3 for x in entries]
        exact = [mpmath.sqrt(s - (kept * x) ** 2) for s, x in zip(squares, entries, strict=True)]
    actual = stddev[[0, 1, 2, 2], [0, 0, 0, 2]]
    assert actual.tolist() == pytest.approx([float(x) for x in exact], rel=1e-6, abs=0)
    assert torch.autograd.grad(stddev.sum(), t)[0].isfinite()


def test_a_point_has_no_spread_and_a_finite_gradient():
    t = torch.zeros((), requires_grad=True)
    stddev = IGSO3(torch.eye(3), t).stddev
    assert not stddev.any()
    assert torch.autograd.grad(stddev.sum(), t)[0] == 0


def test_the_time_is_the_same_whoever_asks():
    law = IGSO3(EYE, 0.3).expand([2])
    as_torch = {"__name__": "torch.distributions.own", "law": law}
    exec("def variance(): return law.time, law.variance", as_torch)
    time, variance = as_torch["variance"]()
    assert time.tolist() == law.time.tolist() == law.variance.tolist() == [0.3, 0.3]
    assert torch.equal(variance, law.stddev**2)


def divergence_by_characters(angle, t, other_t):
    """Averaged over its axis, a motion from `angle` has the density `sum_l e^-.. chi_l chi_l`."""
    nodes, weights = np.polynomial.legendre.leggauss(400)
    angles = (nodes + 1) * PI / 2
    degree = np.arange(80)[:, None]

    def characters(x):
        return (2 * degree + 1) * np.sinc((degree + 0.5) * x / PI) / np.sinc(x / (2 * PI))

    def mean_log_density(start, time):
        terms = np.exp(-degree * (degree + 1) * t / 2) * characters(start) * characters(angles)
        masses = weights * np.sin(angles / 2) ** 2 * terms.sum(0)
        return masses @ IGSO3(EYE, time).log_prob(about_z(angles)).numpy()

    return mean_log_density(0, t) - mean_log_density(angle, other_t)


@pytest.mark.parametrize("t", [0.03, 0.9, 5.0, 100.0])
def test_the_divergence_between_two_laws(t):
    angles = [0, 1e-3, 0.4, 2.5, PI]
    other_times = [0.05, 1.0, 7.0]
    p = IGSO3(LOC @ about_z(angles)[:, None], t)
    q = IGSO3(LOC, torch.tensor(other_times, dtype=torch.float64))
    expected = [[divergence_by_characters(x, t, other) for other in other_times] for x in angles]
    np.testing.assert_allclose(kl_divergence(p, q), expected, rtol=1e-8, atol=1e-10)


def test_the_divergence_is_the_mean_log_ratio_of_draws():
    p = IGSO3(LOC, 0.4)
    q = IGSO3(about_z(1.0), 0.7)
    R = p.sample((20_000,))
    ratios = p.log_prob(R) - q.log_prob(R)
    assert abs(kl_divergence(p, q) - ratios.mean()) < 4 * ratios.std() / 20_000**0.5


@pytest.mark.parametrize("t", [1e-35, 1e-12, 1e-7])
@pytest.mark.parametrize("angle", [0, 1e-6, 1.0])
def test_narrow_laws_diverge_as_normal_ones_in_float32(t, angle):
    v = torch.tensor([0, 0, angle], dtype=torch.float32, requires_grad=True)
    p = IGSO3(son.exp(hat(v)), t)
    divergence = kl_divergence(p, IGSO3(torch.eye(3), 2 * t))
    expected = 1.5 * (math.log(2) - 1 / 2) + angle**2 / (4 * t)
    assert divergence.dtype == torch.float32
    assert divergence.item() == pytest.approx(expected, rel=1e-6)
    (gradient,) = torch.autograd.grad(divergence, v)
    assert gradient[2].item() == pytest.approx(angle / (2 * t), rel=1e-5)


@pytest.mark.parametrize("angle", [0, 0.7, PI])
def test_derivatives_of_the_divergence(angle):
    def divergence(v, t, other_t):
        return kl_divergence(IGSO3(LOC @ son.exp(hat(v)), t), IGSO3(LOC, other_t))

    values = [0, angle, 0], [0.02, 3.0], [[0.3], [2.0]]
    arguments = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values]
    assert gradcheck(divergence, arguments, fast_mode=True)
    assert gradgradcheck(divergence, arguments, fast_mode=True)


def test_the_divergence_of_points():
    p = IGSO3(torch.stack([EYE, LOC, EYE, EYE]), torch.tensor([0, 0, 0, 1]))
    q = IGSO3(EYE, torch.tensor([0, 0, 1, 0]))
    assert kl_divergence(p, q).tolist() == [0, math.inf, math.inf, math.inf]


def test_each_mapped_variance_has_its_own_law_and_gradient():
    def mean_diagonal(t):
        return IGSO3(EYE, t).rsample((5_000,)).diagonal(0, -2, -1).mean()

    t = torch.tensor([0.1, 1.0, 4.0], dtype=torch.float64)
    slopes, means = torch.vmap(torch.func.grad_and_value(mean_diagonal), randomness="different")(t)
    all_close([means, slopes], [torch.exp(-t), -torch.exp(-t)], 0.025)
    with pytest.raises(ValueError, match=r"`IGSO3`.*randomness='different'"):
        torch.vmap(mean_diagonal, randomness="same")(t)


def test_the_score_compiles_inside_a_drift():
    """A fallback would warn, and warnings are errors here."""
    loc = LOC.clone().requires_grad_()
    start = torch.tensor(0.1, dtype=torch.float64, requires_grad=True)
    sde = equation(
        lambda t, R: IGSO3(loc, start + 2 * t).score(R) / 4, lambda t, R: 0.3, noise="isotropic"
    )
    R0 = torch.cat([rotations(5), LOC[None]])

    def solve(**options):
        Rs = son.sdeint(sde, R0, [0, 1], method="slem", dt=0.05, seed=0, options=options)
        return with_gradients(Rs, [loc, start])

    all_close(solve(compile=True), solve(), 1e-11)


def test_a_compiled_drift_does_not_pass_over_a_negative_variance():
    sde = equation(lambda t, R: IGSO3(EYE, 0.52 - t).score(R) / 100)
    with pytest.raises((ValueError, FloatingPointError), match=r"NaN|`variance`"):
        son.sdeint(sde, rotations(2), [0, 1], method="slem", dt=0.05, options={"compile": True})

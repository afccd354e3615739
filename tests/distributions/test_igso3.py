import functools
import math

import mpmath
import numpy as np
import pytest
import scipy.stats
import torch
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck, gradgradcheck

from torchsde_son._distributions.heat_kernel import _propose_gaussian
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
            exact = functools.partial(exact_log_density, t=mpmath.mpf(law.variance.item()))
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

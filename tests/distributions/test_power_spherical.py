import math

import mpmath
import numpy as np
import pytest
import scipy.stats
import torch
from support import F64, close
from torch.distributions import Categorical, Independent, MixtureSameFamily, kl_divergence

import torchsde_son as son

SIZES = [2, 3, 16, 512]
CONCENTRATIONS = [0, 1e-6, 0.5, 30, 990, 1010, 1e6, 1e12, 1e30]


@pytest.fixture(autouse=True)
def validate():
    son.PowerSpherical.set_default_validate_args(True)  # `torch.compile` may have turned it off


def unit(*shape, dtype=F64):
    return torch.nn.functional.normalize(torch.randn(*shape, 1, dtype=dtype), dim=-2)


def log_mean_power(n, concentration):
    """The log of the mean of `((1 + loc . x) / 2)^concentration` under the uniform law."""
    half = mpmath.mpf(n - 1) / 2
    return mpmath.log(mpmath.beta(half + concentration, half) / mpmath.beta(half, half))


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("concentration", [0, 0.5, 40, 2000])
def test_density_divergence_and_moments_agree_with_quadrature(n, concentration):
    nodes, weights = map(torch.tensor, np.polynomial.legendre.leggauss(300))
    angles = (nodes + 1) * math.pi / 2
    uniform = weights * angles.sin() ** (n - 2)
    X = torch.zeros(300, n, 1, dtype=F64)
    X[:, 0, 0] = angles.cos()
    X[:, 1, 0] = angles.sin()
    law = son.PowerSpherical(torch.eye(n, 1, dtype=F64), concentration)
    log_density = law.log_prob(X)
    mass = uniform / uniform.sum() * log_density.exp()
    close(mass.sum(), 1, 1e-10)
    close((log_density - 2 * concentration * (angles / 2).cos().log()).std(), 0, 1e-9)
    close(kl_divergence(law, son.Haar(n, columns=1)), mass @ log_density, 1e-8)
    close(law.mean[0, 0], mass @ angles.cos(), 1e-10)
    close(law.variance[0, 0], mass @ (angles.cos() - law.mean[0, 0]) ** 2, 1e-10)
    close(law.variance[1, 0], mass @ angles.sin() ** 2 / (n - 1), 1e-10)


@pytest.mark.parametrize("n", SIZES)
def test_float32_keeps_its_digits_at_any_concentration(n):
    concentrations = torch.tensor(CONCENTRATIONS, requires_grad=True)
    law = son.PowerSpherical(unit(n, dtype=torch.float32), concentrations)
    divergences = kl_divergence(law, son.Haar(n, columns=1))
    (slopes,) = torch.autograd.grad(divergences.sum(), concentrations)
    peaks = law.log_prob(law.mode)
    assert divergences.dtype == peaks.dtype == torch.float32
    for i, concentration in enumerate(concentrations.tolist()):
        with mpmath.workdps(150):
            log_mean, first, second = mpmath.diffs(lambda k: log_mean_power(n, k), concentration, 2)
            expected = [-log_mean, concentration * first - log_mean, concentration * second]
        actual = [peaks[i].item(), divergences[i].item(), slopes[i].item()]
        floor = 1e-9 / (1 + concentration)
        assert actual == pytest.approx([float(x) for x in expected], rel=1e-6, abs=floor)


@pytest.mark.parametrize("n", SIZES)
@pytest.mark.parametrize("concentration", [0, 4, 1e8])
def test_float32_draws_follow_the_law(n, concentration):
    loc = unit(n, dtype=torch.float32)
    law = son.PowerSpherical(loc, concentration)
    X = law.sample((2000,)).double()
    close(X.norm(dim=1), torch.ones(2000, 1), 1e-7)
    half = (n - 1) / 2
    distances = (X - loc).square().sum((1, 2)) / 4
    assert scipy.stats.kstest(distances, "beta", (half, half + concentration)).pvalue > 1e-4
    whitened = (X - law.mean) / law.stddev
    assert whitened.mean(0).abs().max() < 5 / 2000**0.5
    close(whitened.square().mean(), 1, 0.12)


@pytest.mark.parametrize("n", [2, 3, 16])
@pytest.mark.parametrize("at", ["a pole", "the other pole", "anywhere"])
def test_draws_have_unbiased_gradients(n, at):
    pole = torch.eye(n, 1, dtype=F64)
    loc = {"a pole": pole, "the other pole": -pole, "anywhere": unit(n)}[at].requires_grad_()
    concentration = torch.tensor(3.0, dtype=F64, requires_grad=True)
    direction = unit(n)
    drawn = son.PowerSpherical(loc, concentration).rsample((20_000,)).mean(0)
    exact = loc / loc.norm() * concentration / (concentration + n - 1)
    actual = torch.autograd.grad(drawn, [loc, concentration], direction)
    expected = torch.autograd.grad(exact, [loc, concentration], direction)
    close(actual[0], expected[0], 0.015)
    close(actual[1], expected[1], 0.002)


@pytest.mark.parametrize("n", SIZES)
def test_gradients_are_finite_at_any_concentration(n):
    loc = unit(n, dtype=torch.float32).requires_grad_()
    concentrations = torch.tensor(CONCENTRATIONS, requires_grad=True)
    law = son.PowerSpherical(loc, concentrations)
    X = law.rsample((20,))
    total = X.sum() + law.log_prob(X).mean() + law.log_prob(loc).sum() + law.stddev.sum()
    assert all(x.isfinite().all() for x in torch.autograd.grad(total, [loc, concentrations]))


@pytest.mark.parametrize("concentration", [1e4, 1e10, 1e20])
def test_a_narrow_draw_shrinks_as_the_root_of_the_concentration(concentration):
    log_concentration = torch.tensor(math.log(concentration), requires_grad=True)
    X = son.PowerSpherical(torch.eye(3, 1), log_concentration.exp()).rsample((100,))
    (slope,) = torch.autograd.grad(X[:, 1:].norm(dim=1).log().mean(), log_concentration)
    close(slope, -0.5, 1e-3)


@pytest.mark.filterwarnings("ignore:.*batching rule for .*_standard_gamma_grad")
def test_each_mapped_concentration_has_its_own_law_and_gradient():
    def mean_height(concentration):
        return son.PowerSpherical(torch.eye(3, 1), concentration).rsample((20_000,))[:, 0].mean()

    k = torch.tensor([0.5, 8.0])
    slopes, means = torch.vmap(torch.func.grad_and_value(mean_height), randomness="different")(k)
    close(means, k / (k + 2), 0.015)
    close(slopes, 2 / (k + 2) ** 2, 0.01)


def test_derivatives_of_the_density():
    def log_prob(loc, concentration, value):
        return son.PowerSpherical(loc, concentration).log_prob(value)

    loc = unit(4)
    arguments = loc, torch.tensor([[0.3], [2e3]], dtype=F64), torch.cat([unit(5, 4), loc[None]])
    assert torch.autograd.gradcheck(log_prob, [x.requires_grad_() for x in arguments])


def test_the_antipode_is_impossible_unless_the_law_is_uniform():
    loc = unit(3)
    law = son.PowerSpherical(loc, torch.tensor([0, 1]))
    assert law.log_prob(-loc).tolist() == [0, -math.inf]


def test_torchs_conventions():
    law = son.PowerSpherical(unit(4, 5), 3.0)
    X = law.expand((2, 4)).rsample((6,))
    assert X.shape == (6, 2, 4, 5, 1)
    assert law.sample((0,)).shape == (0, 4, 5, 1)
    assert law.support.check(X).all()
    close(Independent(law, 1).log_prob(X), law.log_prob(X).sum(-1))
    mixture = MixtureSameFamily(Categorical(torch.ones(4, dtype=F64)), law)
    close(mixture.log_prob(X[0, 0, 0]), law.log_prob(X[0, 0, 0]).exp().mean().log())
    close(mixture.sample((20_000,)).var(0), mixture.variance, 0.01)
    assert kl_divergence(law, son.Haar(5, columns=1).expand((3, 1))).shape == (3, 4)


@pytest.mark.parametrize(
    ("loc", "concentration", "message"),
    [
        (torch.eye(3), 1.0, r"`loc` must have shape \(..., n, 1\)"),
        (torch.eye(3)[0], 1.0, r"`x\[..., None\]`"),
        (torch.ones(3, 1), 1.0, "`loc`.*Normalise"),
        (torch.eye(3, 1) * math.nan, 1.0, "`loc`.*NaN"),
        (torch.eye(3, 1).half(), 1.0, "float32 or float64"),
        (torch.eye(3, 1), -1.0, "`concentration` must be finite and not negative"),
        (torch.eye(3, 1), math.nan, "`concentration` must be finite"),
        (torch.eye(3, 1), math.inf, "`concentration` must be finite"),
        (torch.eye(3, 1).expand(2, 3, 1), torch.ones(3), "`concentration` has batch shape"),
    ],
)
def test_refuses_bad_parameters(loc, concentration, message):
    with pytest.raises(ValueError, match=message):
        son.PowerSpherical(loc, concentration)

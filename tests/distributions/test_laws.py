import numpy as np
import pytest
import scipy.stats
import torch
from scipy.spatial.transform import Rotation
from support import F32, F64, close, defect, equation, plain_torch, rotations
from torch.distributions import Categorical, Independent, MixtureSameFamily, kl_divergence

import torchsde_son as son

pytestmark = pytest.mark.sampled

EYE = torch.eye(3, dtype=F64)


def haar_quadrature(count=48):
    """Rotations and their weights: Gauss-Legendre in angle and height, and even in longitude."""
    nodes, weights = np.polynomial.legendre.leggauss(count)
    angle, z, longitude = np.meshgrid(
        (nodes + 1) * np.pi / 2, nodes, np.arange(count) * 2 * np.pi / count, indexing="ij"
    )
    ring = np.sqrt(1 - z * z)
    v = angle[..., None] * np.stack([ring * np.cos(longitude), ring * np.sin(longitude), z], -1)
    mass = weights[:, None, None] * weights[:, None] * (1 - np.cos(angle)) / (4 * count)
    return torch.tensor(Rotation.from_rotvec(v.reshape(-1, 3)).as_matrix()), torch.tensor(
        mass.ravel()
    )


TRIL = torch.tensor([[0.9, 0, 0], [0.5, 1.1, 0], [-0.3, 0.2, 0.7]], dtype=F64)


@pytest.mark.parametrize(
    "arguments",
    [{"scale": 0.3}, {"scale": 5.0}, {"scale": torch.tensor([0.5, 1, 2])}, {"scale_tril": TRIL}],
)
def test_a_wrapped_normal_integrates_to_one_and_has_the_mean_of_its_draws(arguments):
    (R, mass), loc = haar_quadrature(), rotations()
    law = son.WrappedNormal(loc, **arguments)
    mass = mass * law.log_prob(loc @ R).exp()
    close(mass.sum(), 1, 1e-9)
    close(law.sample((100_000,)).mean(0), loc @ (mass[:, None, None] * R).sum(0), 0.007)


def test_on_the_circle_it_is_the_wrapped_normal():
    angles = torch.linspace(-3.14, 3.14, 9, dtype=F64)
    density = sum(scipy.stats.norm(0, 4).pdf(angles + 2 * np.pi * k) for k in range(-30, 31))
    close(
        son.WrappedNormal(torch.eye(2, dtype=F64), 4.0).log_prob(son.exp(son.hat(angles[:, None]))),
        np.log(2 * np.pi * density),
    )


@pytest.mark.parametrize("n", [4, 5])
def test_beyond_three_it_integrates_to_one_or_says_why_not(n):
    loc = rotations(n=n)
    narrow = son.WrappedNormal(loc, 0.44).log_prob(son.Haar(n, dtype=F64).sample((50_000,))).exp()
    close(narrow.mean(), 1, 4 * float(narrow.std()) / 50_000**0.5)
    assert narrow.std() < 60
    with pytest.warns(UserWarning, match="too low for a scale above"):
        son.WrappedNormal(loc, 1.0).log_prob(loc)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_derivatives_of_a_wrapped_normal(n):
    def draw_and_density(v, scale):
        torch.manual_seed(0)
        law = son.WrappedNormal(son.exp(son.hat(v)), scale)
        return law.rsample(), law.log_prob(torch.eye(n, dtype=F64))

    dim = n * (n - 1) // 2
    for size in 0, 0.4:
        inputs = size * torch.randn(dim, dtype=F64), 0.2 + torch.rand(dim, dtype=F64) / 5
        assert torch.autograd.gradcheck(draw_and_density, [x.requires_grad_() for x in inputs])


@pytest.mark.parametrize("n", [2, 3, 6])
def test_haar(n):
    law = son.Haar(n, dtype=F64)
    R = law.sample((50_000,))
    assert (
        type(R) is torch.Tensor
        and defect(R) < 1e-14
        and (R.det() > 0).all()
        and not law.log_prob(R).any()
    )
    close(R.mean(0), law.mean, 0.015)
    close(R.var(0), law.variance, 0.01)


@pytest.mark.parametrize(
    "make",
    [
        lambda R: son.IGSO3(R, 0.4),
        lambda R: son.WrappedNormal(R, 0.4),
        lambda R: son.Haar(3, dtype=F64).expand([4]),
    ],
)
def test_torchs_conventions(make):
    law = make(rotations(4))
    R = law.expand((2, 4)).rsample((5,))
    assert R.shape == (5, 2, 4, 3, 3)
    close(Independent(law, 1).log_prob(R), law.log_prob(R).sum(-1))
    mixture = MixtureSameFamily(Categorical(torch.ones(4, dtype=F64)), law)
    assert mixture.sample((6,)).shape == (6, 3, 3)
    close(mixture.log_prob(R[0, 0, 0]), law.log_prob(R[0, 0, 0]).exp().mean().log())
    with pytest.raises(ValueError, match="must hold rotations"):
        law.log_prob(2 * R)


@pytest.mark.parametrize("variance", [0.1, 1.0, 6.0])
def test_entropy_divergence_score_and_spread_of_igso3(variance):
    (R, mass), loc = haar_quadrature(), rotations()
    law, R = son.IGSO3(loc, variance), loc @ R
    mass = mass * (log_density := law.log_prob(R)).exp()
    close(law.entropy(), -mass @ log_density)
    close(kl_divergence(law, son.Haar(3)), mass @ log_density)
    close(law.expected_squared_score(), mass @ law.score(R).square().sum(-1), 1e-10)
    spread = (mass[:, None, None] * (R - law.mean) ** 2).sum(0)
    close(law.stddev**2, spread)
    close(
        MixtureSameFamily(Categorical(torch.ones(3, dtype=F64)), law.expand([3])).variance, spread
    )
    assert law.time == law.variance == variance


@pytest.mark.parametrize("variance", [0.01, 1.0, 3.5])
def test_draws_have_unbiased_gradients(path, variance):
    t, v = (
        torch.tensor(variance, dtype=F64, requires_grad=True),
        torch.randn(3, dtype=F64, requires_grad=True),
    )
    loc = son.exp(son.hat(v))
    means = son.IGSO3(loc, t).rsample((100_000,)).mean(0), (-t).exp() * loc
    for actual, expected in zip(
        *(
            torch.autograd.grad((loc.detach() * x).sum(), [t], retain_graph=True)
            + torch.autograd.grad(x.trace(), [v], retain_graph=True)
            for x in means
        ),
        strict=True,
    ):
        close(actual, expected, 0.015)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_the_kernel_draws_from_the_twins_law(dtype):
    law = son.IGSO3(EYE.to(dtype), torch.tensor([1e-4, 0.5, 2.9, 3.1, 50]))
    fast = law.sample((30_000,))
    with plain_torch():
        slow = law.sample((30_000,))
    for i, j in (0, 0), (2, 1):
        assert scipy.stats.ks_2samp(fast[..., i, j], slow[..., i, j]).pvalue.min() > 1e-3


def test_a_variance_of_zero_masks_a_residue(path):
    t, loc = torch.tensor([0.0, 0.5], requires_grad=True), rotations(2, dtype=F32)
    law = son.IGSO3(loc, t)
    R = law.rsample()
    assert (
        torch.equal(R[0], loc[0])
        and torch.equal(law.sample()[0], loc[0])
        and not law.score(R)[0].any()
    )
    loss = (law.score(R).square().sum(-1) / law.expected_squared_score()).sum() + law.log_prob(R)[1]
    assert torch.autograd.grad(loss, t)[0].isfinite().all()


def test_hutchinsons_estimate_is_unbiased():
    A, R0 = torch.randn(9, 3, dtype=F64), rotations().expand(5000, 3, 3)
    sde = equation(lambda t, R: torch.tanh(R.flatten(1) @ A))
    exact, estimates = (
        son.flow(sde, R0, [0, 0.3], dt=0.1, probes=n, seed=0)[1][-1] for n in (None, 2)
    )
    assert estimates.std() > 0.01
    close(estimates.mean(), exact[0], 4 * float(estimates.std()) / 5000**0.5)


def test_the_probability_flow_carries_igso3s_density():
    sde = equation(lambda t, R: -son.IGSO3(EYE, t, validate_args=False).score(R) / 2)
    R0 = son.IGSO3(EYE, 0.3).sample((6,))
    Rs, change = son.flow(sde, R0, [0.3, 0.5, 1.0], "lie_weak2", 0.05)
    expected = son.IGSO3(EYE, torch.tensor([[0.3], [0.5], [1]], dtype=F64)).log_prob(Rs)
    close(expected[0] + change, expected, 1e-6)


@pytest.mark.parametrize("arguments", [{}, {"options": {"compile": True}}, {"adjoint_params": []}])
def test_a_flows_density_integrates_to_one_and_has_gradients(arguments):
    def log_density(A, R):
        sde = equation(lambda t, R: torch.tanh(R.flatten(1) @ A + t))
        sde.A = A
        return -son.flow(sde, R, [1, 0], dt=0.05, **arguments)[1][-1]

    (R, mass), A = haar_quadrature(14), torch.randn(9, 3, dtype=F64) / 2
    values = log_density(A, R)
    close(mass @ values.exp(), 1, 1e-3)
    assert values.std() > 0.3
    assert torch.autograd.gradcheck(
        lambda A: log_density(A, R[::700]), A.requires_grad_(), fast_mode=True
    )


def test_a_flow_does_not_drop_a_diffusion_unasked():
    with pytest.raises(ValueError, match="has a diffusion"):
        son.flow(son.BrownianMotion(3), EYE, [0, 1])


@pytest.mark.parametrize(("n", "columns"), [(2, 1), (3, 1), (5, 2), (4, 4)])
def test_uniform_frames(n, columns):
    law = son.Haar(n, columns=columns, dtype=F64)
    X = law.expand([2]).sample((5_000,)).flatten(0, 1)
    close(X.mT @ X, torch.eye(columns).expand(10_000, -1, -1), 1e-14)
    assert law.support.check(X).all()
    assert not law.log_prob(X).any()
    height = scipy.stats.beta((n - 1) / 2, (n - 1) / 2, loc=-1, scale=2)
    for entry in X[:, 0, 0], X[:, -1, -1], X[:, :, 0].sum(1) / n**0.5:
        assert scipy.stats.kstest(entry, height.cdf).pvalue > 1e-4
    close(X.var(0), law.variance, 0.02)


def test_laws_on_different_spaces_are_refused():
    with pytest.raises(ValueError, match=r"SO\(3\) and the frames of `n=3, columns=1`"):
        kl_divergence(son.IGSO3(EYE, 1.0), son.Haar(3, columns=1))
    with pytest.raises(ValueError, match=r"\(..., 3, 1\), but has \(3,\)"):
        son.Haar(3, columns=1).log_prob(EYE[0])
    for columns in 0, 4, 1.0:
        with pytest.raises(ValueError, match="`columns`"):
            son.Haar(3, columns=columns)


def test_rotations_of_512_dimensions_in_float32():
    """There, the product of the pivots in a determinant leaves the range of float32."""
    law = son.Haar(512)
    R = law.sample()
    assert defect(R) < 1e-4
    assert np.linalg.slogdet(R.double().numpy()).sign == 1
    assert law.log_prob(R) == 0
    with pytest.raises(ValueError, match="reflection"):
        law.log_prob(torch.cat([-R[:1], R[1:]]))


@pytest.mark.parametrize("n", [2, 3, 16, pytest.param(512, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("scale", [1e-15, 1e-4])
def test_a_narrow_wrapped_normal_is_normal_in_float32(n, scale):
    law = son.WrappedNormal(torch.eye(n), scale)
    R = law.sample()
    v = son.vee(son.log(R.double()))
    log_ratio = law.log_prob(R) - law.log_prob(law.mode)
    assert log_ratio.item() == pytest.approx(-(v / scale).square().sum().item() / 2, rel=1e-3)
    assert (v / scale).square().mean().item() == pytest.approx(1, abs=6 / len(v) ** 0.5)


@pytest.mark.parametrize("n", [2, 3, 5])
def test_the_mode_of_a_wrapped_normal_is_likelier_than_its_draws(n):
    law = son.WrappedNormal(rotations(n=n), torch.tensor([[0.01], [0.4]]))
    assert law.mode.shape == (2, n, n)
    assert (law.log_prob(law.mode) > law.log_prob(law.sample((200,)))).all()


LAWS = {
    "Haar": lambda R: son.Haar(3, dtype=F64),
    "frames": lambda R: son.Haar(3, columns=2, dtype=F64),
    "IGSO3": lambda R: son.IGSO3(R, 0.3),
    "IGSO3 about a fixed rotation": lambda R: son.IGSO3(EYE, 5.0),
    "WrappedNormal": lambda R: son.WrappedNormal(R, 0.3),
    "PowerSpherical": lambda R: son.PowerSpherical(R[:, :1], 3.0),
    "PowerSpherical about a fixed point": lambda R: son.PowerSpherical(EYE[:, :1], 3.0),
}


@pytest.mark.parametrize("name", LAWS)
@pytest.mark.parametrize("method", ["sample", "rsample"])
def test_draws_under_vmap(name, method):
    def draw(R):
        return getattr(LAWS[name](R), method)()

    twice = torch.vmap(torch.vmap(draw, randomness="different"), randomness="different")
    mapped = twice(EYE.expand(40, 50, 3, 3)).flatten(0, 1)
    plain = LAWS[name](EYE).sample((2000,))
    assert len(mapped[:, 0, 0].unique()) == 2000
    assert scipy.stats.ks_2samp(mapped[:, 0, 0], plain[:, 0, 0]).pvalue > 1e-4
    same = torch.vmap(draw, randomness="same")(EYE.expand(2, 3, 3))
    close(same[0], same[1])

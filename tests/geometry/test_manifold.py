import copy
import math
import pickle

import geoopt
import numpy as np
import pytest
import scipy.linalg
import scipy.stats
import torch
from scipy.spatial.transform import Rotation
from torch.autograd import gradcheck, gradgradcheck

from torchsde_son._geometry.algebra import skew
from torchsde_son._geometry.manifold import SpecialOrthogonal

SO = SpecialOrthogonal()


@pytest.fixture(autouse=True)
def seed():
    torch.manual_seed(0)


def normal(*shape):
    return torch.randn(shape, dtype=torch.float64)


def rotations(*shape):
    return SO.random(*shape, dtype=torch.float64).detach()


def test_projection_is_tangent_where_the_papers_is_not():
    R, A = rotations(4, 4), normal(4, 4)
    torch.testing.assert_close(SO.proju(R, A), (A - R @ A.T @ R) / 2)
    assert SO.check_vector_on_tangent(R, SO.proju(R, A))
    assert not SO.check_vector_on_tangent(R, (A - R.T @ A.T @ R) / 2)


def test_differs_from_geoopts_default_stiefel_manifold():
    R, A, reflection = rotations(3, 3), normal(3, 3), -torch.eye(3)
    torch.testing.assert_close(geoopt.Stiefel().proju(R, A), 2 * SO.proju(R, A))
    assert geoopt.Stiefel().check_point_on_manifold(reflection)
    with pytest.raises(ValueError, match="reflection"):
        SO.assert_check_point_on_manifold(reflection)
    with pytest.raises(ValueError, match="projx"):
        SO.assert_check_point_on_manifold(2 * R)


@pytest.mark.parametrize("shape", [(3,), (4, 3), (1, 1)])
def test_refuses_other_shapes(shape):
    with pytest.raises(ValueError, match=r"\(..., n, n\)"):
        geoopt.ManifoldParameter(torch.zeros(shape), manifold=SO)
    with pytest.raises(ValueError, match="`size`"):
        SO.random(*shape)


@pytest.mark.parametrize("n", [2, 3, 6])
def test_geodesics(n):
    x, Z = rotations(n, n), skew(normal(5, n, n))
    Z = 3 * Z / torch.linalg.matrix_norm(Z, 2, keepdim=True)
    y, length = x @ torch.tensor(scipy.linalg.expm(Z.numpy())), torch.linalg.matrix_norm(Z)
    for actual, expected in [
        (SO.expmap(x, x @ Z), y),
        (SO.retr(x, x @ Z), y),
        (SO.logmap(x, y), x @ Z),
        (SO.dist(x, y), length),
        (SO.dist(x, y, keepdim=True), length[:, None, None]),
        (SO.dist2(x, y), length**2),
    ]:
        torch.testing.assert_close(actual, expected, atol=2e-13, rtol=0)


@pytest.mark.parametrize("n", [2, 3, 4])
def test_derivatives_at_distance_zero(n):
    x = torch.eye(n, dtype=torch.float64)
    y = x.clone().requires_grad_()
    assert torch.equal(torch.autograd.grad(SO.dist(x, y), y)[0], 0 * x)
    Z = skew(normal(n, n))
    _, curvature = torch.autograd.functional.vhp(lambda y: SO.dist2(x, y), x, Z)
    torch.testing.assert_close(curvature, 2 * Z)


def test_random_is_haar():
    R = SO.random((20_000, 3, 3), dtype=torch.float64)
    assert R.manifold is SO
    angles = Rotation.from_matrix(R.numpy()).magnitude()
    assert scipy.stats.kstest(angles, lambda a: (a - np.sin(a)) / math.pi).pvalue > 0.01
    for n in (2, 4):
        R = SO.random(20_000, n, n)
        assert SO.check_point_on_manifold(R)
        assert R.mean(0).abs().max() < 4 / math.sqrt(20_000 * n)


def test_projx_agrees_with_scipys_alignment():
    for x in normal(20, 3, 3):
        expected, _ = Rotation.align_vectors(x.T.numpy(), np.eye(3))
        assert np.abs(SO.projx(x).numpy() - expected.as_matrix()).max() < 1e-13


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("last", [1.0, 0.0, -0.5])
def test_projx_and_its_derivatives_at_repeated_singular_values(n, last):
    U, V = rotations(2, n, n)
    x = (U * torch.tensor([1.0] * (n - 1) + [last]) @ V).requires_grad_()
    torch.testing.assert_close(SO.projx(x), U @ V, atol=1e-14, rtol=0)
    assert gradcheck(SO.projx, x, atol=1e-8, rtol=1e-6, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(SO.projx, x, atol=1e-7, rtol=1e-6, fast_mode=True)


def test_projx_of_ties_and_nan():
    x = torch.stack([-torch.eye(3), torch.zeros(3, 3), torch.full((3, 3), math.nan)])
    R = SO.projx(x.requires_grad_())
    assert SO.check_point_on_manifold(R[:2])
    assert torch.dist(R[0], x[0]).item() == pytest.approx(2)
    assert R[2].isnan().all()
    assert torch.autograd.grad(R[:2].sum(), x)[0].isfinite().all()


@pytest.mark.parametrize(
    ("optimiser", "options", "n"),
    [(geoopt.optim.RiemannianAdam, {}, 3), (geoopt.optim.RiemannianSGD, {"momentum": 0.9}, 5)],
)
def test_float32_optimisation_stays_on_the_group(optimiser, options, n):
    R = geoopt.ManifoldParameter(SO.random(n, n))
    steps = optimiser([R], lr=0.05, **options)
    for gradient in torch.randn(2000, n, n):
        R.grad = gradient
        steps.step()
    assert SO.check_point_on_manifold(R, atol=4e-7)


def test_adam_finds_a_target():
    R, target = geoopt.ManifoldParameter(SO.random(3, 3)), SO.random(3, 3)
    optimiser = geoopt.optim.RiemannianAdam([R], lr=0.1, stabilize=50)
    for _ in range(200):
        optimiser.zero_grad()
        SO.dist2(R, target).backward()
        optimiser.step()
    assert (R - target).abs().max() < 1e-3


def test_autocast_changes_nothing():
    x, y = SO.random(2, 3, 3)

    def results():
        return SO.projx(x + y), SO.retr(x, y), SO.logmap(x, y), SO.dist(x, y)

    with torch.autocast("cpu"):
        lowered = results()
    torch.testing.assert_close(lowered, results(), atol=0, rtol=0)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_parameters_survive_copying(clone):
    R = geoopt.ManifoldParameter(SO.random(3, 3))
    twin = clone(R)
    assert type(twin.manifold) is SpecialOrthogonal
    assert torch.equal(twin, R)

import contextlib
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from support import F32, F64, close, defect, rotations, skew_of_norm, skews
from torch.autograd import gradcheck, gradgradcheck

import torchsde_son as son

pytestmark = [pytest.mark.sampled, pytest.mark.usefixtures("path")]

REFERENCES = {
    "tasp": lambda Z, eye: Z + scipy.linalg.sqrtm(eye - Z.T @ Z).real,
    "exp": lambda Z, eye: scipy.linalg.expm(Z),
    "cayley": lambda Z, eye: np.linalg.solve(eye - Z / 2, eye + Z / 2),
}
each_map = pytest.mark.parametrize("name", REFERENCES)


def expected(name, Z):
    return np.stack([REFERENCES[name](A, np.eye(len(A))) for A in Z.double().numpy()])


def by_planes(Z, angle):
    """From the eigenvalues, which at large norms is more accurate than SciPy's `expm`."""
    values, V = np.linalg.eigh(-1j * Z.double().numpy())
    return ((V * np.exp(1j * angle(values))) @ V.conj().T).real


@each_map
@pytest.mark.parametrize("n", [2, 3, 4, 7, 50])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_agrees_with_scipy(name, n, dtype):
    beyond = [0.7, 0.9] if name == "tasp" else [0.9, 1.1, math.pi, 2 * math.pi]
    for norms in [0, 1e-9, 1e-3, 0.01, 0.1, 0.22, 0.3, 0.4], [0.5, 0.59], beyond:
        Z = skew_of_norm(norms, n).to(dtype)
        tolerance = 20 * torch.finfo(dtype).eps * max(1, *norms)
        close(getattr(son, name)(Z), expected(name, Z), tolerance)


@each_map
@pytest.mark.parametrize("n", [3, 4])
def test_tiny_angles_keep_their_relative_accuracy(name, n):
    Z = skew_of_norm([1e-20], n)
    close(son.vee(getattr(son, name)(Z)) * 1e20, son.vee(Z) * 1e20, 1e-15)


@pytest.mark.parametrize(
    ("name", "angle", "turned"),
    [
        ("exp", math.pi, math.pi),
        ("exp", 1000.0, 1000.0),
        ("tasp", 0.999999, math.asin(0.999999)),
        ("cayley", 300.0, 2 * math.atan(150)),
    ],
)
@pytest.mark.parametrize("n", [2, 4])
def test_repeated_and_extreme_angles(name, angle, turned, n):
    Q, J = rotations(1, n=n), torch.tensor([[0.0, -1], [1, 0]], dtype=F64)
    planes = Q @ torch.block_diag(*[J] * (n // 2)) @ Q.mT
    R = getattr(son, name)(angle * planes)
    close(R, math.cos(turned) * torch.eye(n, dtype=F64) + math.sin(turned) * planes, 2e-12)
    assert defect(R) < 1e-12


@pytest.mark.parametrize("n", [3, 4, 9, 50])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_tasp_within_rounding_of_its_limit_is_a_rotation_or_an_error(n, dtype):
    """The arcsine turns a change of eps in its argument into one of sqrt(eps)."""
    eps, results = torch.finfo(dtype).eps, []
    for Z in skew_of_norm([1 - eps * k / 20 for k in range(100)], n).to(dtype):
        with contextlib.suppress(ValueError):
            results.append(son.tasp(Z))
            close(results[-1], by_planes(Z, lambda x: np.arcsin(x.clip(-1, 1))), 10 * eps**0.5)
    assert len(results) > 30 and defect(torch.stack(results)) < 20 * n * eps


@pytest.mark.parametrize("name", ["exp", "cayley"])
@pytest.mark.parametrize("n", [3, 4, 5, 50])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_huge_increments_still_give_rotations(name, n, dtype):
    eps = torch.finfo(dtype).eps
    for norm in 10.0, 200.0, 1e3, 1e5, 1e8, 1e15:
        Z = skew_of_norm([0.1, norm], n).to(dtype)
        R = getattr(son, name)(Z)
        assert defect(R) < 20 * n * eps and (R.det() > 0).all()
        close(R[:1], expected(name, Z[:1]), 20 * eps)
        if norm <= 1e3:
            angle = {"exp": lambda x: x, "cayley": lambda x: 2 * np.arctan(x / 2)}[name]
            close(R[1], by_planes(Z[1], angle), 20 * eps * norm)


@pytest.mark.parametrize("norm", [0, 1e-9, 1e-4, 0.499, 0.501, 3])
@pytest.mark.parametrize(("dtype", "tolerance"), [(F32, 1e-4), (F64, 1e-12)])
def test_three_derivatives_of_exp_on_both_sides_of_its_series(norm, dtype, tolerance):
    Z = skew_of_norm([norm], 3)[0]
    direction = skew_of_norm([1], 3)[0]
    # The exponential of this block Toeplitz matrix holds the Taylor coefficients in its first row.
    blocks = np.kron(np.eye(4), Z.numpy()) + np.kron(np.eye(4, k=1), direction.numpy())
    taylor = scipy.linalg.expm(blocks)[1]
    h = torch.zeros((), dtype=dtype, requires_grad=True)
    value = son.exp(Z.to(dtype) + h * direction.to(dtype))[1, 0]
    for order in 1, 2, 3:
        (value,) = torch.autograd.grad(value, h, create_graph=True)
        close(value, math.factorial(order) * taylor[3 * order], tolerance)


def test_derivatives_of_a_large_cayley_transform():
    assert gradcheck(son.cayley, skew_of_norm([40], 5).requires_grad_(), check_forward_ad=True)


@each_map
@pytest.mark.parametrize("n", [2, 3, 4])
def test_derivatives_are_right_where_eigenvalues_repeat(name, n):
    """`I - Z^T Z` always has repeated eigenvalues, and all are equal at Z = 0."""
    for norms in [0, 0.3], [0.8 if name == "tasp" else 2.5]:
        Z = skew_of_norm(norms, n).requires_grad_()
        function = getattr(son, name)
        assert gradcheck(function, Z, check_forward_ad=True, check_batched_grad=True)
        assert gradgradcheck(function, Z, fast_mode=True)


@pytest.mark.parametrize("n", [3, 7, 50])
def test_gradient_of_exp_matches_scipy(n):
    Z, G = skew_of_norm([0.01, 0.22, 0.9, 3], n).requires_grad_(), torch.randn(4, n, n, dtype=F64)
    pairs = zip(Z.detach().mT.numpy(), G.numpy(), strict=True)
    full = torch.tensor(np.stack([scipy.linalg.expm_frechet(*pair)[1] for pair in pairs]))
    close(torch.autograd.grad(son.exp(Z), Z, G)[0], (full - full.mT) / 2, 1e-13)


def test_degree_suits_the_papers_large_steps():
    """The paper's fifth-order square root leaves 2e-8 at this norm."""
    assert defect(son.tasp(skew_of_norm([0.22] * 8, 50))) < 1e-14


def test_beyond_the_largest_kernel():
    Z = skew_of_norm([0.3], 262)
    close(son.tasp(Z), expected("tasp", Z), 1e-14)


@each_map
@pytest.mark.parametrize("n", [3, 4])
def test_shapes_views_transforms_and_autocast(name, n):
    function, Z = getattr(son, name), skew_of_norm([0.1, 0.2, 0.3, 0.7], n)
    R = expected(name, Z)
    close(function(Z.view(2, 2, n, n)), R.reshape(2, 2, n, n))
    close(function(Z[0].T), R[0].T)
    close(function(Z[:1].expand(5, n, n))[4], R[0])
    assert function(Z[:0]).shape == (0, n, n)
    close(torch.vmap(function)(Z), R)
    close(torch.func.jacfwd(function)(Z[1]), torch.autograd.functional.jacobian(function, Z[1]))
    with torch.autocast("cpu"):
        close(function(Z.float()), R, 1e-6)


@each_map
@pytest.mark.parametrize("n", [3, 4])
def test_compiles_into_one_graph(name, n):
    torch.compiler.reset()
    v = (0.2 * torch.randn(5, n * (n - 1) // 2, dtype=F64)).requires_grad_()

    def function(v):
        return getattr(son, name)(son.hat(v))

    R = torch.compile(function, fullgraph=True, backend="aot_eager")(v)
    close(R, expected(name, skews(v.detach(), n)))
    G = torch.randn_like(R)
    close(torch.autograd.grad(R, v, G)[0], torch.autograd.grad(function(v), v, G)[0])


@each_map
@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_bad_sample_spoils_only_itself(name, n, bad):
    Z = skew_of_norm([0.3, 0.3, 0.8], n)
    Z[0, 0, 1], Z[0, 1, 0] = bad, -bad
    if name == "tasp" and bad == math.inf:
        with pytest.raises(ValueError, match="< 1"):
            son.tasp(Z)
        return
    R = getattr(son, name)(Z)
    assert R[0].isnan().any()
    close(R[1:], expected(name, Z[1:]))


@pytest.mark.parametrize("n", [3, 4])
def test_bad_input_is_named(n):
    with pytest.raises(ValueError, match=r"\|Z\|_2 = 1.5"):
        son.tasp(skew_of_norm([0.1, 1.5], n))
    with pytest.raises(ValueError, match="must be skew"):
        son.exp(torch.eye(n))
    with pytest.raises(ValueError, match="float32 or float64"):
        son.cayley(torch.zeros(n, n).half())

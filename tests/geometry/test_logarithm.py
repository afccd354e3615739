import contextlib
import math

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.spatial.transform import Rotation
from scipy.stats import special_ortho_group
from support import plain_torch
from torch.autograd import gradcheck, gradgradcheck
from torch.utils._python_dispatch import TorchDispatchMode

from torchsde_son._geometry.algebra import hat, skew, vee
from torchsde_son._geometry.logarithm import log

pytestmark = pytest.mark.sampled

PI = math.pi
DTYPES = [torch.float32, torch.float64]


class Device(TorchDispatchMode):
    """Under a mode, `log` does what it would on a GPU. This one lists the decompositions made."""

    def __init__(self):
        super().__init__()
        self.decompositions = []

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        if "linalg" in func.__name__ and "norm" not in func.__name__:
            self.decompositions.append(func.__name__)
        return func(*args, **kwargs or {})


ROUTES = {"kernel": contextlib.nullcontext, "eigenvectors": plain_torch, "products": Device}


@pytest.fixture(params=ROUTES)
def route(request):
    """Runs a test by each way to the logarithm. Near a half turn, all come to eigenvectors."""
    with ROUTES[request.param]():
        yield


each_route = pytest.mark.usefixtures("route")


def haar(n, size=1, seed=0):
    Q = torch.tensor(special_ortho_group.rvs(n, size, random_state=seed))
    return 1.5 * Q - 0.5 * Q @ Q.mT @ Q  # SciPy's draws may be hundreds of roundings off.


def turn(n, angles, seed=0):
    """A rotation by `angles` in random planes (coordinate planes for no seed), and its log."""
    change, Z = torch.zeros(2, n, n, dtype=torch.float64)
    for k, angle in enumerate(angles[: n // 2]):
        i, j = 2 * k, 2 * k + 1
        change[i, i] = change[j, j] = -2 * math.sin(angle / 2) ** 2
        change[j, i] = 0 if angle == PI else math.sin(angle)
        change[i, j], Z[j, i], Z[i, j] = -change[j, i], angle, -angle
    eye = torch.eye(n, dtype=torch.float64)
    Q = eye if seed is None else haar(n, seed=seed)
    return eye + Q @ change @ Q.T, Q @ Z @ Q.T


def expm(Z):
    return torch.tensor(scipy.linalg.expm(Z.double().numpy()))


@each_route
@pytest.mark.parametrize("n", [2, 3, 4, 7, 50])
def test_agrees_with_scipy(n):
    R = haar(n, 3)
    expected = np.stack([scipy.linalg.logm(sample).real for sample in R.numpy()])
    assert np.abs(log(R).numpy() - expected).max() < 2e-13


def test_agrees_with_scipys_rotation_vectors():
    R = haar(3, 1000)
    assert np.abs(vee(log(R)).numpy() - Rotation.from_matrix(R.numpy()).as_rotvec()).max() < 3e-15


@each_route
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 3, 4, 7])
@pytest.mark.parametrize("scale", [0, 1e-30, 1e-9, 1e-4, 0.019, 0.021, 1, 2.5])
def test_tiny_and_repeated_angles_keep_relative_accuracy(n, scale, dtype):
    R, Z = turn(n, [scale, scale, scale / 3, scale])
    assert (log(R.to(dtype)) - Z).abs().max() <= 20 * torch.finfo(dtype).eps * scale


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [2, 3, 4, 5, 7, 50])
def test_at_and_near_half_turns(n, dtype):
    gaps = [0, 0, 0, 1e-16, 1e-15, 1e-14, 1e-12, 1e-8, 1e-7, 1e-6, 1e-3, 1, 2, PI]
    gaps += [math.acos(0.9), math.acos(0.3)]
    choices = np.random.default_rng(n).choice(gaps, (40, n // 2))
    cases = [*(PI - choices), *([PI - gap] * n for gap in gaps)]
    R = torch.stack(
        [turn(n, case, seed)[0] for k, case in enumerate(cases) for seed in (k, None)]
    ).to(dtype)
    Z, rounding = log(R), 50 * torch.finfo(dtype).eps
    assert Z.dtype == dtype
    assert torch.equal(Z, -Z.mT)
    assert (expm(Z) - R).abs().max() < rounding
    assert torch.linalg.matrix_norm(Z.double(), 2).max() < PI * (1 + rounding)


@pytest.mark.parametrize("route", ["kernel", "products"], indirect=True)
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [4, 7, 50])
def test_each_distance_from_half_turns_alone(n, dtype, route):
    """On a device, one sample at a half turn would send the others to the eigenvectors too."""
    rounding = 50 * torch.finfo(dtype).eps
    for gap in 1, 0.1, 1e-2, 1e-3, 4e-4, 1e-4, 2e-5, 3e-6, 1e-6, 1e-7, 1e-9, 2e-10, 1e-12, 0:
        for others, seed in ([1.0] * n, None), ([2.0] * n, 1), ([PI - 2 * gap] * n, 2):
            R = turn(n, [PI - gap, *others], seed)[0].to(dtype)
            Z = log(R)
            assert torch.equal(Z, -Z.mT)
            assert (expm(Z) - R).abs().max() < rounding
            assert torch.linalg.matrix_norm(Z.double(), 2) < PI * (1 + rounding)


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [4, 7, 50])
def test_the_kernel_needs_no_eigenvectors_away_from_half_turns(n, dtype, monkeypatch):
    R, Z = turn(n, [PI - 1e-3, 2.0, 0.1])
    monkeypatch.delattr(torch.linalg, "eigh")
    assert (log(R.to(dtype)) - Z).abs().max() < 20 * torch.finfo(dtype).eps


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("n", [4, 7, 50])
@pytest.mark.parametrize("angle", [0, 1, PI - 0.02])
def test_a_device_gets_value_and_gradient_by_products_alone(n, dtype, angle):
    R, Z = turn(n, [angle, angle / 2, angle / 2])
    R = R.to(dtype).requires_grad_()
    weights = skew(haar(n, seed=1))
    # The gradient of `<log R, W>` is tangent, and `exp` must take it back to `W`.
    with Device() as device:
        actual = log(R)
        (gradient,) = torch.autograd.grad(actual, R, weights.to(dtype))
    assert device.decompositions == []
    eps = torch.finfo(dtype).eps
    assert (actual - Z).abs().max() < 20 * eps
    back = scipy.linalg.expm_frechet(Z.mT.numpy(), gradient.double().numpy(), compute_expm=False)
    assert (skew(torch.tensor(back)) - weights).abs().max() < 50 * eps
    pulled_back = R.detach().mT @ gradient
    assert (pulled_back + pulled_back.mT).abs().max() < 50 * eps


def test_a_device_without_eigenvectors_has_them_made_on_the_cpu(monkeypatch):
    R = turn(5, [PI, 1.0])[0]
    eigh = torch.linalg.eigh

    def missing(A):
        raise NotImplementedError("The operator is not implemented for this device.")

    def to_cpu(x):
        monkeypatch.setattr(torch.linalg, "eigh", eigh)
        return x

    monkeypatch.setattr(torch.linalg, "eigh", missing)
    monkeypatch.setattr(torch.Tensor, "cpu", to_cpu)
    with Device():
        Z = log(R)
    assert (expm(Z) - R).abs().max() < 1e-14


@pytest.mark.parametrize("n", [2, 3, 4, 5])
@pytest.mark.parametrize("angles", [[0, 0], [PI / 2, PI / 2], [3, 0.02]])
def test_first_and_second_derivatives(n, angles):
    R = turn(n, angles, seed=None if n < 5 else 0)[0].requires_grad_()
    torch.manual_seed(0)
    assert gradcheck(log, R, atol=1e-8, rtol=1e-6, check_forward_ad=True, fast_mode=n > 4)
    assert gradgradcheck(log, R, atol=1e-7, rtol=1e-6, check_fwd_over_rev=True, fast_mode=n > 3)


@each_route
@pytest.mark.parametrize("n", [3, 4])
def test_three_derivatives_undo_those_of_the_exponential(n):
    Z = turn(n, [2.0, 1.0])[1]
    direction = skew(haar(n, seed=1))
    weights = haar(n, seed=2)
    h = torch.zeros((), dtype=torch.float64, requires_grad=True)
    value = (log(torch.linalg.matrix_exp(Z + h.exp() * direction - direction)) * weights).sum()
    for _ in range(3):
        (value,) = torch.autograd.grad(value, h, create_graph=True)
        assert abs(value - (direction * weights).sum()) < 1e-12


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize("gap", [0, 1e-15, 1e-13, 1e-8])
def test_derivative_at_one_half_turn(n, gap):
    R, direction = turn(n, [PI - gap, 1.0])[0], skew(haar(n, seed=1))
    velocity = scipy.linalg.expm_frechet(log(R).numpy(), direction.numpy(), compute_expm=False)
    _, derivative = torch.func.jvp(log, (R,), (torch.tensor(velocity),))
    assert (derivative - direction).abs().max() < 1e-13


def test_squared_length_has_its_gradient_at_two_half_turns():
    R = turn(5, [PI, PI])[0].requires_grad_()
    Z = log(R)
    (gradient,) = torch.autograd.grad(Z.square().sum(), R)
    assert (gradient - 2 * R @ Z).abs().max() < 1e-12


@pytest.mark.parametrize("n", [2, 3, 4])
def test_function_transforms(n):
    R = haar(n, 3)
    jacobians = torch.stack([torch.autograd.functional.jacobian(log, sample) for sample in R])
    torch.testing.assert_close(torch.vmap(log, in_dims=2)(R.movedim(0, 2)), log(R))
    torch.testing.assert_close(torch.vmap(torch.func.jacrev(log))(R), jacobians)
    torch.testing.assert_close(torch.vmap(torch.func.jacfwd(log))(R), jacobians)

    def entry(R):
        return log(R)[1, 0]

    hessian = torch.autograd.functional.hessian(entry, R[0])
    torch.testing.assert_close(torch.func.jacfwd(torch.func.jacfwd(entry))(R[0]), hessian)


@pytest.mark.filterwarnings("ignore:The .grad attribute")  # Dynamo's own, at any graph break.
@pytest.mark.parametrize("n", [3, 4])
def test_compile(n):
    R = haar(n, 3).requires_grad_()
    results = [f(R) for f in (log, torch.compile(log, backend="aot_eager"))]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*(torch.autograd.grad(Z[:, 1, 0].sum(), R) for Z in results))


@pytest.mark.parametrize("n", [2, 3, 7])
def test_autocast_and_inference_mode_change_nothing(n):
    R = haar(n, 4).float()
    with torch.autocast("cpu"), torch.inference_mode():
        Z = log(R)
    assert torch.equal(Z, log(R))


@each_route
@pytest.mark.parametrize("n", [2, 3, 4])
@pytest.mark.parametrize("batch", [(), (0,), (2, 0), (2, 3)])
def test_batch_axes(n, batch):
    R = torch.eye(n, requires_grad=True).expand(*batch, n, n)
    assert torch.equal(log(R), torch.zeros(*batch, n, n))


@pytest.mark.parametrize("n", [2, 3, 4, 7])
def test_a_sample_does_not_depend_on_its_batch(n):
    half_turns = [turn(n, [PI, 1, 3])[0], turn(n, [PI, PI, PI])[0]]
    R = torch.stack([*haar(n, 4), haar(n, seed=1).round(decimals=3), *half_turns])
    together = log(R)
    alone = torch.stack([log(sample) for sample in R])
    assert (together[:5] - alone[:5]).abs().max() < 1e-13
    # A half turn has several logarithms, and rounding chooses among them. All are equally long.
    assert (expm(together[5:]) - R[5:]).abs().max() < 1e-13
    assert (together[5:].norm(dim=(1, 2)) - alone[5:].norm(dim=(1, 2))).abs().max() < 1e-13


@each_route
@pytest.mark.parametrize("n", [2, 3, 4, 50])
def test_a_rounded_rotation_stands_for_the_nearest(n):
    R = haar(n).round(decimals=3)
    assert np.abs(expm(log(R)).numpy() - scipy.linalg.polar(R.numpy())[0]).max() < 1e-10


@each_route
@pytest.mark.parametrize("n", [2, 3, 7])
def test_nan_stays_in_its_sample(n):
    clean = haar(n, 3)
    R = clean.clone()
    R[1, 0, 0] = math.nan
    Z = log(R.requires_grad_())
    assert Z[1].isnan().all()
    torch.testing.assert_close(Z[::2], log(clean)[::2])
    assert torch.autograd.grad(Z[::2, 1, 0].sum(), R)[0][::2].isfinite().all()


@each_route
@pytest.mark.parametrize("n", [2, 3, 4, 7])
def test_refuses_what_is_no_rotation(n):
    R = haar(n)
    reflection, nan = torch.cat([-R[:1], R[1:]]), R * math.nan
    for bad, message in [(reflection, "reflection"), (1.1 * R, "projx"), (R * math.inf, "inf")]:
        with pytest.raises(ValueError, match=f"`R` must hold rotations.*{message}"):
            log(torch.stack([R, nan, bad]))
        with pytest.raises(ValueError, match=f"`R` must hold rotations.*{message}"):
            log(bad)


@pytest.mark.parametrize("dtype", DTYPES)
def test_only_the_samples_at_a_half_turn_take_eigenvectors(dtype, monkeypatch):
    R = torch.stack([turn(7, [angle, 1.0, 2.0])[0] for angle in (1, PI, 2, 3)]).to(dtype)
    eigh = torch.linalg.eigh
    batches = []

    def counted(A):
        batches.append(len(A))
        return eigh(A)

    monkeypatch.setattr(torch.linalg, "eigh", counted)
    Z = log(R.view(2, 2, 7, 7)).view_as(R)
    assert max(batches) == 1
    assert (expm(Z) - R).abs().max() < 50 * torch.finfo(dtype).eps


def test_an_error_names_the_sample_in_the_whole_batch():
    R = haar(7, 4)
    R[2, 0] *= -1
    with pytest.raises(ValueError, match=r"reflection.*sample 2"):
        log(R)


def test_refuses_wrong_shapes_and_types():
    with pytest.raises(ValueError, match=r"\(5, 3\)"):
        log(torch.zeros(5, 3))
    with pytest.raises(ValueError, match="float16"):
        log(torch.eye(3).half())
    with pytest.raises(ValueError, match="must hold rotations"):
        log(hat(torch.ones(3)))

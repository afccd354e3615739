"""Large steps in one kernel against plain torch, in value and gradient."""

import pytest
import torch
from support import F32, F64, all_close, plain_torch, rotations, with_gradients
from torch import nn

import torchsde_son as son
from torchsde_son._compiler.native.launch_march import March

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings("ignore:.*is coarse")]


@pytest.fixture
def launches(monkeypatch):
    """Lists the routine of each launch that gave a result."""
    routines = []
    launch = March.__call__

    def noted(self, *arguments):
        result = launch(self, *arguments)
        if result is not None:
            routines.append(self.routine)
        return result

    monkeypatch.setattr(March, "__call__", noted)
    return routines


def compare(sde, y0, method="stasp"):
    """Over enough steps to include a correction of the rounding."""

    def solve(compiled):
        options = {"compile": compiled}
        ys = son.sdeint(sde, y0, [0, 0.05, 0.18], dt=0.01, seed=3, method=method, options=options)
        return with_gradients(ys, [y0, *sde.parameters()])

    sde.to(y0.dtype)
    y0.requires_grad_()
    actual = solve(True)
    with plain_torch():
        expected = solve(False)
    all_close(actual, expected, 1e-11 if y0.dtype == F64 else 1e-4)


class Ring(son.SOnSDE):
    """Each rotation has a coupling of its own to its neighbour, and feels the mean of all."""

    def __init__(self, count):
        super().__init__(3, "isotropic", rotations=count)
        self.coupling = nn.Parameter(torch.rand(count, 1))
        self.field = nn.Parameter(torch.tensor(0.7))

    def drift(self, t, R):
        pull = son.vee(R.mT @ R.roll(1, dims=1))
        return self.coupling * pull.tanh() + self.field * R[..., 0].mean(1, keepdim=True)

    def diffusion(self, t, R):
        return 0.2


@pytest.mark.parametrize(
    ("batch", "count", "dtype", "width"),
    [
        pytest.param(2, 37, F32, 2, marks=pytest.mark.sweep),  # no whole number of passes
        pytest.param(1, 16, F64, 1, marks=pytest.mark.sweep),
        pytest.param(3, 70, F32, 4, marks=pytest.mark.sweep),
        pytest.param(17, 19, F64, 8, marks=pytest.mark.sweep),
    ],
)
def test_many_rotations_in_few_samples(batch, count, dtype, width, launches):
    compare(Ring(count), rotations(batch, count, dtype=dtype))
    assert {routine.width for routine in launches} == {width}


def test_a_thousand_rotations_are_one_kernel(launches):
    sde = Ring(1024).requires_grad_(False)
    R = rotations(2, 1024, dtype=F32)
    actual = son.sdeint(sde, R, [0, 0.1], dt=0.01, seed=0, options={"compile": True})
    assert launches
    all_close([actual], [son.sdeint(sde, R, [0, 0.1], dt=0.01, seed=0)], 1e-5)


class Spin(son.SOnSDE):
    """All the rotations of a sample take the very same increment."""

    def __init__(self):
        super().__init__(3, "isotropic", rotations=16)
        self.rate = nn.Parameter(torch.tensor([0.3, -0.2, 0.5]))

    def drift(self, t, R):
        return (self.rate * R[:, :1, 0]).expand(-1, 16, -1)


@pytest.mark.sweep
def test_many_rotations_with_one_increment(launches):
    compare(Spin(), rotations(9, 16), "slem")
    assert launches


class Wide(son.SOnSDE):
    """Long rows of state and of noise, and a layer that is used twice. No length is a round one."""

    def __init__(self):
        super().__init__(7, "diagonal", "stratonovich")
        self.inner = nn.Linear(49, 21)
        self.scales = nn.Parameter(torch.rand(21))

    def drift(self, t, R):
        hidden = self.inner(R.flatten(1)).tanh()
        return hidden + self.inner(R.mT.flatten(1)) * self.inner.weight[:, 0]

    def diffusion(self, t, R):
        return 0.1 * self.scales


@pytest.mark.parametrize(
    ("batch", "dtype"),
    [
        (19, F32),
        pytest.param(70, F32, marks=pytest.mark.sweep),
        pytest.param(35, F64, marks=pytest.mark.sweep),
    ],
)
def test_long_rows_and_the_gradient_of_a_wide_layer(batch, dtype, launches):
    compare(Wide(), rotations(batch, n=7, dtype=dtype), "lie_heun")
    assert launches


class OnFrames(son.SOnSDE):
    def __init__(self, n, columns, sigma):
        super().__init__(n, "isotropic", columns=columns)
        self.net = nn.Linear(n * columns, n * (n - 1) // 2)
        self.sigma = sigma

    def drift(self, t, X):
        return self.net(X.flatten(1))

    def diffusion(self, t, X):
        return self.sigma


@pytest.mark.parametrize(
    ("n", "columns", "dtype", "method"),
    [
        pytest.param(16, 1, F64, "stasp", marks=pytest.mark.sweep),
        pytest.param(16, 1, F32, "stasp", marks=pytest.mark.sweep),
        pytest.param(9, 2, F64, "slem", marks=pytest.mark.sweep),
        pytest.param(5, 1, F64, "cayley_em", marks=pytest.mark.sweep),
        pytest.param(4, 1, F64, "lie_heun", marks=pytest.mark.sweep),
    ],
)
def test_a_series_on_a_few_columns(n, columns, dtype, method, launches):
    X = rotations(5, n=n, dtype=dtype)[..., :columns]
    compare(OnFrames(n, columns, sigma=0.6), X, method)
    assert launches


class Spread(son.SOnSDE):
    """The steps of the samples range from nothing to the limit of the series, each in one plane."""

    def __init__(self, limit):
        super().__init__(8, "isotropic", columns=1)
        self.rates = nn.Parameter(torch.linspace(0, 99 * limit, 40)[:, None])

    def drift(self, t, X):
        return self.rates * (1 - 0.01 * X[:, 0] ** 2) * (torch.arange(28) == 2)


@pytest.mark.parametrize("dtype", [F64, pytest.param(F32, marks=pytest.mark.sweep)])
@pytest.mark.parametrize(
    ("method", "limit"), [("stasp", 0.6), pytest.param("slem", 1.0, marks=pytest.mark.sweep)]
)
def test_each_sample_takes_a_series_that_is_long_enough(method, limit, dtype, launches):
    compare(Spread(limit), rotations(40, n=8, dtype=dtype)[..., :1], method)
    assert launches


@pytest.mark.filterwarnings("ignore:.*compile")
@pytest.mark.parametrize("sigma", [1.0, 3.0])
def test_a_step_beyond_the_series_is_left_to_plain_torch(sigma, launches):
    compare(OnFrames(16, 1, sigma), rotations(5, n=16)[..., :1])
    assert not launches

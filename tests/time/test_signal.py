import math

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline, interp1d
from support import F32, F64, close, equation, identities

import torchsde_son as son

KINDS = ["hold", "linear", "cubic"]


def by_scipy(stamps, values, kind, t):
    x, y = stamps[~np.isnan(values)], values[~np.isnan(values)]
    if len(x) == 1:
        return np.full_like(t, y[0])
    curve = (
        CubicSpline(x, y)
        if kind == "cubic"
        else interp1d(x, y, {"hold": "previous"}.get(kind, kind))
    )
    return curve(t.clip(x[0], x[-1]))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [1, 2, 3, 4, 5, 300])
def test_against_scipy_with_own_stamps_and_missing_values(count, kind):
    rng = np.random.default_rng(count)
    stamps, values = rng.exponential(size=(count, 4)).cumsum(0), rng.normal(size=(count, 4, 2))
    values[rng.random(values.shape) < 0.3 * (np.arange(count) != count // 2)[:, None, None]] = (
        np.nan
    )
    times, signal = rng.uniform(-1, count + 2, (40, 4)), son.Signal(stamps, values, kind)
    actual = torch.stack([signal(torch.tensor(t)) for t in times])
    for i, j in np.ndindex(4, 2):
        close(actual[:, i, j], by_scipy(stamps[:, i], values[:, i, j], kind, times[:, i]), 1e-9)
    shared = son.Signal(stamps[:, 0], values[:, 0, 0], kind)
    close(shared(torch.tensor(times[:, 0])), actual[:, 0, 0])
    close(shared(float(times[0, 0])), actual[0, 0, 0])


@pytest.mark.parametrize("kind", KINDS)
def test_gradients_to_the_values_the_stamps_and_the_time(kind):
    def at(stamps, values, t):
        return son.Signal(
            stamps, values.masked_fill(torch.eye(6, 2, dtype=bool).roll(2, 0), math.nan), kind
        )(t)

    inputs = (
        torch.rand(6, dtype=F64).add(0.3).cumsum(0),
        torch.randn(6, 2, dtype=F64),
        torch.tensor(2.2, dtype=F64),
    )
    assert torch.autograd.gradcheck(at, [x.requires_grad_() for x in inputs])


def angle(sde, ts, dtype=F64, batch=1, **arguments):
    R = son.sdeint(sde, identities(batch, 2, dtype), ts, **arguments)[-1]
    return torch.atan2(R[:, 1, 0], R[:, 0, 0])


@pytest.mark.parametrize("route", [{}, {"state_dependent": False}, {"compile": True}])
@pytest.mark.parametrize("method", ["slem", "lie_heun", "lie_weak2"])
@pytest.mark.parametrize(
    ("dtype", "held", "sign"), [(F64, True, 1), (F32, False, 1), (F64, True, -1)]
)
def test_every_stage_sees_its_steps_side_of_a_jump(dtype, held, sign, method, route):
    stamps, rates = 100 + torch.rand(9, dtype=F64).cumsum(0) / 9, torch.randn(9, 1, dtype=dtype)
    signal = son.Signal(stamps, rates)
    sde = equation(lambda t, R: signal(t), n=2, state_dependent=route.get("state_dependent", True))
    sde.held = [signal] * held
    ts = (stamps[[0, -1]] if held else stamps).tolist()[::sign]
    actual = angle(sde, ts, dtype, method=method, dt=0.04, options={"compile": "compile" in route})
    close(actual, sign * stamps.diff() @ rates[:-1].double(), 1e-12 if dtype == F64 else 1e-6)


@pytest.mark.parametrize("own_times", [False, True])
@pytest.mark.parametrize("own_stamps", [False, True])
def test_steps_land_on_the_stamps_of_each_sample(own_stamps, own_times):
    stamps, rates = torch.rand(12, 5, dtype=F64).cumsum(0) / 9, torch.randn(12, 5, 1, dtype=F64)
    stamps = stamps if own_stamps else stamps[:, 0]
    ts = (
        torch.tensor([0.05, 0.2, 0.4], dtype=F64)[:, None]
        + torch.rand(5, dtype=F64) * own_times / 9
    )
    sde = equation(n=2, drift=lambda t, R: sde.rate(t))
    sde.rate = son.Signal(stamps, rates)
    edges = torch.cat([ts[:1], stamps.view(12, -1)[1:].clamp(ts[0], ts[-1]), ts[-1:]])
    actual = angle(sde, ts if own_times else ts[:, 0], batch=5, method="lie_heun", dt=0.07)
    close(actual, (edges.diff(dim=0) * rates[..., 0]).sum(0))


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
def test_a_learnt_signal_and_lag_are_fresh_in_each_solve(solve):
    sde = equation(lambda t, R: sde.rate(t + sde.lag), n=2)
    sde.rate = son.Signal(
        [-1, 2], torch.nn.Parameter(torch.tensor([[0.0], [3.0]], dtype=F64)), "linear"
    )
    sde.lag = torch.nn.Parameter(torch.tensor(0.0, dtype=F64))
    for slope in 1, 2:
        R = solve(sde, identities(1, 2), [0, 1], method="lie_heun", dt=0.1)[-1, 0]
        lag, values = torch.autograd.grad(torch.atan2(R[1, 0], R[0, 0]), list(sde.parameters()))
        close(lag, slope)
        close(values, [[0.5], [0.5]])
        sde.rate.values.data.mul_(2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([0, 1], torch.ones(3, 2)), "must begin with"),
        (([0, 2, 1], torch.ones(3)), "never decrease"),
        (([0, math.nan], torch.ones(2)), "finite"),
        ((torch.tensor([1.3e9, 1.3e9 + 1]), torch.ones(2)), "float32 rounding"),
        (([0, 1], [math.nan] * 2), "NaN at every stamp"),
        (([0, 1], torch.ones(2), "lineal"), "Did you mean 'linear'"),
    ],
)
def test_bad_signals(arguments, message):
    with pytest.raises(ValueError, match=message):
        son.Signal(*arguments)


def test_an_axis_that_may_be_the_batch_is_refused():
    def solve(values):
        signal, ts = son.Signal([0], values), torch.tensor([[0.0] * 3, [0.1, 0.2, 0.3]])
        sde = equation(lambda t, R: son.vee(R.mT @ signal(t)))
        return son.sdeint(sde, identities(3), ts, method="slem", dt=1)[-1]

    goal = son.exp(son.hat(torch.ones(1, 3, dtype=F64)))
    with pytest.raises(ValueError, match="may or may not be the batch"):
        solve(goal)
    close(solve(goal[:, None])[0], son.exp(0.05 * (goal - goal.mT))[0], 1e-8)

import copy
import math
import pickle
import warnings

import numpy as np
import pytest
import torch
from scipy.interpolate import CubicSpline, interp1d
from support import F32, F64, close, equation, identities, rotations, skews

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


def test_an_axis_that_may_be_the_batch_is_reported_whatever_its_values():
    def solve(values, R0, **options):
        signal = son.Signal([0], values)
        ts = torch.tensor([[0.0] * 3, [0.25, 0.5, 0.75]], dtype=F64)
        sde = equation(lambda t, R: signal(t), **options)
        return son.sdeint(sde, R0, ts, method="slem", dt=1)[-1]

    rates = torch.randn(1, 3, 3, dtype=F64)
    turns = torch.tensor([0.25, 0.5, 0.75], dtype=F64).view(3, 1, 1, 1) * skews(rates, 3)
    expected = torch.linalg.matrix_exp(turns)  # by sample, then by row of the rates
    with pytest.warns(UserWarning, match="may or may not be the batch"):
        close(solve(rates, identities(3)), expected[[0, 1, 2], [0, 1, 2]])
    joints = identities(9).view(3, 3, 3, 3)
    with pytest.raises(ValueError, match="may or may not be the batch"):
        solve(rates, joints, rotations=3)
    close(solve(rates[:, None], joints, rotations=3), expected)


def driven(signal, read=lambda signal, t: signal(t), held=True, **options):
    sde = equation(lambda t, R: read(signal, t), n=2, **options)
    if held:
        sde.signal = signal
    return sde


def area(stamps, rates, start, stop):
    """Under held rates."""
    edges = np.concatenate([[start], np.clip(stamps[1:], start, stop), [stop]])
    return np.diff(edges) @ rates[:, 0]


@pytest.mark.parametrize("route", [{}, {"state_dependent": False}, {"compile": True}])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("start", "held"), [(20, True), (9000, True), (9000, False)])
def test_float32_ts_reads_the_right_sample_beside_a_close_pair(start, held, sign, route):
    stamps = start + np.sort(np.append(np.arange(126) / 1000, 0.05 + 1e-8))
    rates = 50 * (-1.0) ** np.arange(len(stamps))[:, None] + 1
    sde = driven(
        son.Signal(stamps, rates), held=held, state_dependent=route.get("state_dependent", True)
    )
    ts = torch.tensor([start, start + 0.125][::sign], dtype=F32)
    actual = angle(sde, ts, method="lie_heun", dt=1, options={"compile": "compile" in route})
    close(actual, [sign * area(stamps, rates, start, start + 0.125)], 1e-5)  # a wrong sample: 0.1


@pytest.mark.parametrize(
    ("start", "count", "dt", "read"),
    [
        (4200, 20, 2.5e-4, lambda signal, t: signal(t)),
        (1, 20, 1, lambda signal, t: signal(t.double())),
        (0, 2_000_000, 2.5e-4, lambda signal, t: signal(t)),
    ],
)
def test_output_times_that_are_the_stamps_in_float32(start, count, dt, read):
    stamps = start + np.arange(count) / 1000
    rates = 50 * (-1.0) ** np.arange(count)[:, None]
    ts = torch.tensor(stamps[:20], dtype=F32)
    actual = angle(driven(son.Signal(stamps, rates), read), ts, method="slem", dt=dt)
    close(actual, [area(stamps, rates, float(ts[0]), float(ts[-1]))], 2e-4)


@pytest.mark.parametrize("route", [{}, {"state_dependent": False}, {"compile": True}])
def test_a_float32_lag_on_unix_times_is_refused(route):
    def solve(lag):
        blind = "state_dependent" in route
        sde = driven(ramp, lambda signal, t: signal(t + lag), state_dependent=not blind)
        options = {"compile": "compile" in route}
        return angle(sde, [1.7e9, 1.7e9 + 1], method="lie_heun", dt=0.25, options=options)

    seconds = np.arange(3.0)
    ramp = son.Signal(1.7e9 + seconds, seconds[:, None], "linear")
    close(solve(torch.tensor([0.25], dtype=F64)), [0.75], 1e-6)
    with pytest.raises(ValueError, match=r"float32 time.*lag.double"):
        solve(torch.tensor([0.25]))
    with pytest.raises(ValueError, match="float32 time"):
        ramp(torch.tensor(1.7e9))


def test_float32_ts_may_be_moved_to_the_clock_of_the_stamps():
    ramp = son.Signal([1.7e9, 1.7e9 + 1], [[0.0], [1.0]], "linear")
    sde = driven(ramp, lambda signal, t: signal(t + 1.7e9))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        close(angle(sde, torch.tensor([0.0, 1.0]), method="lie_heun", dt=0.25), [0.5], 1e-6)


@pytest.mark.parametrize("route", [{}, {"state_dependent": False}])
@pytest.mark.parametrize("ts", [[0, 1], [13, 12], [[10, 0], [11, 1]]])
def test_a_solve_outside_the_stamps_is_warned_of(ts, route):
    sde = driven(son.Signal([10, 11], [[0.1], [0.2]]), **route)
    with pytest.warns(UserWarning, match="wholly outside the stamps") as caught:
        angle(sde, ts, batch=2, method="lie_heun", dt=0.25)
    assert len(caught) == 1


def test_an_integrator_may_start_a_little_early_and_run_on():
    sde = driven(son.Signal([1, 3], [[0.1], [0.2]]))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        run = son.Integrator(sde, identities(1, 2), 0.0, "slem", 1)
        for t in 0.5, 3.5, 4.0:
            R = run.step_to(t)
    close(R[0, 1, 0], math.sin(0.5), 1e-7)
    with pytest.warns(UserWarning, match="wholly outside"):
        son.Integrator(sde, identities(1, 2), -1e9, "slem", 1).step_to(-1e9 + 1)


@pytest.mark.parametrize("own_times", [False, True])
@pytest.mark.parametrize(
    ("joints", "of_rates", "batch"),
    [(None, False, (4, 3)), (2, True, (4, 2)), (2, False, (4, 2)), (2, False, (2, 3))],
)
def test_values_like_one_sample_are_shared_by_any_batch_axes(joints, of_rates, batch, own_times):
    def solve(*batch):
        ts = torch.tensor([0, 1.0], dtype=F64)
        ts = ts.view(2, *[1] * len(batch)) if own_times else ts
        return son.sdeint(sde, R0.expand(*batch, *R0.shape), ts, method="slem", dt=0.25)[-1]

    sample = (joints,) if joints else ()
    R0 = torch.eye(3, dtype=F64).expand(*sample, 3, 3)
    if of_rates:
        signal = son.Signal([0, 0.5], torch.randn(2, *sample, 3, dtype=F64))
        sde = equation(lambda t, R: signal(t) - son.vee(R), rotations=joints)
    else:
        signal = son.Signal([0, 0.5], rotations(2, *sample))
        sde = equation(lambda t, R: son.vee(R.mT @ signal(t)), rotations=joints)
    together = solve(*batch)
    close(together, solve().expand_as(together))


@pytest.mark.parametrize("own_times", [False, True])
@pytest.mark.parametrize("axes", [(2, 4), (8,), (4,)])
def test_values_for_each_sample_with_several_batch_axes(axes, own_times):
    rates = torch.randn(2, *axes, 1, dtype=F64) / 2
    signal = son.Signal([0, 0.5], rates)
    sde = equation(lambda t, R: signal(t) + 0 * R[:, 0, :1], n=2)
    ts = torch.tensor([0, 1.0], dtype=F64)
    ts = ts.view(2, 1, 1) if own_times else ts
    R = son.sdeint(sde, identities(8, 2).view(2, 4, 2, 2), ts, method="slem", dt=1)[-1]
    close(R[..., 1, 0], rates.mean(0).sin().view(-1, 4).expand(2, 4))


@pytest.mark.parametrize("wrap", [torch.clone, torch.nn.Parameter])
def test_values_follow_a_cast_and_stamps_keep_their_digits(wrap):
    stamps = 1.7e9 + torch.arange(3, dtype=F64)
    model = torch.nn.Sequential(
        son.Signal(wrap(stamps), wrap(torch.arange(3.0).double()), "linear")
    )
    keys = list(model.state_dict())
    if wrap is torch.nn.Parameter:
        model(1.7e9 + 0.5).backward()
    value = model.float()(1.7e9 + 0.5)
    assert value.dtype == F32 and value == 0.5
    assert torch.equal(model[0].stamps, stamps) and list(model.state_dict()) == keys
    assert model.double()(1.7e9).dtype == F64
    assert model.to("meta")[0].stamps.is_meta and model[0].values.is_meta


@pytest.mark.parametrize("copied", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_a_signal_that_a_network_computed_can_be_copied(copied):
    scale = torch.tensor(2.0, requires_grad=True)
    signal = son.Signal(scale * torch.arange(3.0), scale * torch.arange(3.0), "linear")
    twin = copied(signal)
    assert twin(1.0) == 1 and not twin(1.0).requires_grad
    assert signal(1.0).requires_grad


def test_padded_float32_stamps_are_accepted():
    stamps = torch.tensor([[0.0, 0.0], [1.0, 4.0], [1.00001, 9.0], [8.0, 9.0]])
    close(son.Signal(stamps, stamps)(8.5), [8, 4], 0)


def test_the_backward_pass_is_linear_in_the_length():
    def allocated(count):
        stamps = torch.arange(count, dtype=F64).requires_grad_()
        signal = son.Signal(stamps, torch.zeros(count, 512, 1, requires_grad=True), "linear")
        loss = angle(driven(signal), [0, count - 1], batch=512, method="slem", dt=1).sum()
        with torch.profiler.profile(profile_memory=True) as profile:
            loss.backward()
        return sum(max(event.self_cpu_memory_usage, 0) for event in profile.events())

    assert allocated(80) < 6 * allocated(20)


def test_learnt_values_have_second_derivatives_and_batched_gradients():
    def solve(values):
        sde = driven(son.Signal([0, 0.4, 1], values, "linear"), lambda signal, t: signal(t) ** 2)
        return angle(sde, [0, 1], method="lie_heun", dt=0.5)

    values = torch.tensor([[0.3], [-0.7], [0.9]], dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(solve, values, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(solve, values)


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("learnt", [True, False])
@pytest.mark.parametrize("promise", [False, "once"])
def test_an_integrator_follows_values_that_change_in_place(promise, learnt, held):
    """Heun's method is exact for lines, if it lands on the bends between them."""
    values = torch.tensor([[0.0], [0.1], [0.0], [0.1], [0.0]], dtype=F64, requires_grad=learnt)
    signal = son.Signal([0, 0.3, 1, 1.4, 2], values, "linear")
    sde = driven(signal, held=held)
    run = son.Integrator(sde, identities(1, 2), 0, "lie_heun", 0.25, options={"compile": promise})
    for t, total in (1, 0.05), (2, 0.15):
        R = run.step_to(t)
        close(R[0, 1, 0], math.sin(total))
        if learnt:
            R[0, 1, 0].asin().backward()
            run.y = R.detach()
        with torch.no_grad():
            values.mul_(2)
    if learnt:
        close(values.grad, [[0.15], [0.5], [0.55], [0.5], [0.3]])


ROUTES = ["eager", "blockwise", "compiled"]
UNEVEN = np.array([0, 0.1, 0.3, 0.8, 1])
MISSED = "another time than the step's own"


def angle_by(route, signal, read, ts=(0, 1), **arguments):
    sde = driven(signal, read, state_dependent=route != "blockwise")
    return angle(sde, ts, options={"compile": route == "compiled"}, **arguments)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize(("kind", "dt"), [("hold", 0.01), ("linear", 1)])
def test_a_signal_whose_stamps_are_missed_warns_once(kind, dt, route):
    signal = son.Signal(UNEVEN, UNEVEN[:, None], kind)
    reads = [lambda signal, t: signal(t) + signal(2 * t)]
    if route != "compiled":
        reads += [lambda signal, t: signal(1 - t), lambda signal, t: signal(t - 0.05)]
    for read in reads:
        with pytest.warns(UserWarning, match=MISSED) as caught:
            angle_by(route, signal, read, method="slem", dt=dt)
        assert len(caught) == 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("route", ROUTES[:2])
def test_a_copy_of_the_time_and_a_lag_with_short_steps_are_silent(route):
    held = son.Signal(UNEVEN, UNEVEN[:, None])
    ts = torch.tensor([0, 0.9], dtype=F64, requires_grad=True)
    for method in "slem", "lie_heun", "lie_weak2":
        for read in lambda signal, t: signal(t), lambda signal, t: signal(t.clone()):
            actual = angle_by(route, held, read, ts, method=method, dt=1)
            close(actual, [area(UNEVEN, UNEVEN[:, None], 0, 0.9)])
            close(torch.autograd.grad(actual, ts)[0][1], 0.8)
    stamps = np.arange(13) / 10
    ramp = son.Signal(stamps, stamps[:, None], "linear")
    for dt in 0.1, 1:
        lagged = angle_by(route, ramp, lambda signal, t: signal(t + 0.03), method="lie_heun", dt=dt)
        close(lagged, [0.53])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("learns_ts", [False, True])
def test_a_gradient_in_the_time_of_a_held_signal_is_refused(learns_ts, route):
    held = son.Signal(UNEVEN, UNEVEN[:, None])
    lag = torch.zeros((), dtype=F64, requires_grad=True)
    ts = torch.tensor([0, 1], dtype=F64, requires_grad=learns_ts)
    with pytest.raises(ValueError, match="time that needs a gradient"):
        angle_by(route, held, lambda signal, t: signal(t + lag), ts, method="slem", dt=0.01)


@pytest.mark.parametrize(
    ("batch", "axes"), [((1, 3), (1, 3)), ((2, 3), (1, 3)), ((2, 3), (2, 1)), ((2, 3), (1, 1))]
)
def test_values_broadcast_to_the_batch_with_either_kind_of_times(batch, axes):
    rates = torch.rand(1, *axes, 1, dtype=F64)
    sde = driven(son.Signal([0], rates))
    R0 = torch.eye(2, dtype=F64).expand(*batch, 2, 2)
    ends = torch.rand(batch, dtype=F64)
    for ts in torch.tensor([0, 1], dtype=F64), torch.stack([0 * ends, ends]):
        R = son.sdeint(sde, R0, ts, method="slem", dt=1)[-1]
        close(torch.atan2(R[..., 1, 0], R[..., 0, 0]), (ts[1] * rates[0, ..., 0]).expand(batch))

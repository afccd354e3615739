"""Output times are hit exactly, and the solver keeps its times in float64."""

import math
from pathlib import Path

import numpy as np
import pytest
import torch
import torchsde
from scipy.spatial.transform import Rotation
from support import (
    F32,
    F64,
    METHODS,
    Recorded,
    Wavy,
    close,
    defect,
    equation,
    identities,
    rms,
    rotations,
    skews,
)

import torchsde_son as son

TUM = Path(__file__).parents[3] / "shared/data/tum/freiburg1_xyz-groundtruth.txt"


def times_seen(ts, dt, dtype=F32, solve=son.sdeint):
    seen = []
    y0 = identities(1, dtype=dtype).flatten(1)
    solve(equation(lambda t, R: seen.append(t)), y0, ts, method="stasp", dt=dt)
    return torch.stack(seen)


@pytest.mark.parametrize("solve", [son.sdeint, torchsde.sdeint])
@pytest.mark.parametrize(
    ("ts", "dt", "steps"),
    [
        (torch.linspace(0, 1, 101), 0.01, 100),
        (torch.linspace(-1, 1, 201), 0.01, 200),
        (torch.linspace(1, 0, 101), 0.01, 100),
        (torch.linspace(0, 1, 101, dtype=F64), torch.tensor(0.01), 100),
        (torch.tensor([0.0, 10.0]), 1e-3, 10_000),
        ([0, 0.3], 0.1, 3),
        ([0, 0.30001], 0.1, 4),
        ([0, 0.001, 0.25], 0.1, 4),
        (1.3e9 + torch.arange(11, dtype=F64) / 100, 0.01, 10),
    ],
)
def test_fewest_equal_steps(ts, dt, steps, solve):
    assert len(times_seen(ts, dt, solve=solve)) == steps


@pytest.mark.parametrize(
    ("ts", "dtype"),
    [
        ([0, 1], F32),
        ((0.0, 1.0), F32),
        (torch.tensor([0, 1]), F32),
        (np.array([0, 1]), F32),
        (np.array([0.0, 1.0]), F64),
        (torch.tensor([0, 1], dtype=F64), F64),
    ],
)
def test_forms_of_ts(ts, dtype):
    seen = times_seen(ts, 0.3)
    assert seen.dtype == dtype
    assert seen.tolist() == [0, 0.25, 0.5, 0.75]


def test_a_list_of_unix_times_does_not_freeze_a_float32_clock():
    assert (times_seen([1.3e9, 1.3e9 + 1], 0.25) - 1.3e9).tolist() == [0, 0.25, 0.5, 0.75]


def test_a_single_time_gives_y0():
    R0 = rotations(2)
    Rs, kl = son.sdeint(Wavy(), R0, [3.0], logqp=True)
    assert torch.equal(Rs, R0[None]) and kl.shape == (0, 2)


@pytest.mark.skipif(not TUM.exists(), reason="the TUM recording is not in ../shared/data")
@pytest.mark.parametrize("dtype", [F32, F64])
def test_a_real_recording_with_unix_times_and_rounded_quaternions(dtype):
    table = np.loadtxt(TUM)
    ts, truth = torch.tensor(table[:, 0]), Rotation.from_quat(table[:, 4:])
    rates = torch.tensor((truth[:-1].inv() * truth[1:]).as_rotvec()) / ts.diff()[:, None]
    sde = equation(lambda t, R: rates[torch.searchsorted(ts, t, right=True) - 1])
    R0 = torch.tensor(truth[0].as_matrix().round(4), dtype=dtype)
    Rs = son.sdeint(sde, R0, ts, method="slem", dt=0.01)
    close(Rs, truth.as_matrix(), 1e-4)
    assert defect(Rs) < 100 * torch.finfo(dtype).eps


@pytest.mark.parametrize("method", METHODS)
def test_reverse_time_negates_the_drift_and_keeps_the_variance(method):
    rate = torch.tensor([0.3, -0.2, 0.9], dtype=F64)
    sde = equation(lambda t, R: rate, lambda t, R: 0.5, noise="isotropic", state_dependent=False)
    R = son.sdeint(sde, identities(10_000), [1, 0], method=method, dt=0.02)[-1]
    close(R.mean(0), math.exp(-0.25) * torch.linalg.matrix_exp(-skews(rate, 3)), 0.02)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("method", METHODS)
def test_reverse_time_is_the_mirrored_equation_run_forwards(method, sde_type):
    sde, R0 = Wavy(sde_type=sde_type), rotations(4)
    mirrored = equation(
        lambda t, R: -sde.drift(-t, R), lambda t, R: sde.diffusion(-t, R), sde_type=sde_type
    )
    backwards = son.sdeint(sde, R0, [0, -0.1], method=method, dt=0.01, seed=0)
    close(backwards, son.sdeint(mirrored, R0, [0, 0.1], method=method, dt=0.01, seed=0))


def test_numbers_from_numpy_serve_as_dt_and_limits():
    sde, R0, limits = Wavy(), rotations(2), {"max_steps": np.int64(10)}
    expected = son.sdeint(sde, R0, [0, 0.1], dt=0.01, seed=0)
    for dt in np.array([0.01]), np.float32(0.01), torch.tensor([0.01]):
        close(son.sdeint(sde, R0, [0, 0.1], dt=dt, seed=0, options=limits), expected)


@pytest.mark.parametrize("method", ["slem", "lie_heun", "lie_milstein", "lie_weak2"])
@torch.no_grad()
def test_a_stratonovich_path_is_retraced_backwards(method):
    sde, R0, bm = Wavy(sde_type="stratonovich"), rotations(8), Recorded.draw(1024, 8, 3, 0.5)
    errors = []
    for dt in 1 / 32, 1 / 256:
        R1 = son.sdeint(sde, R0, [0, 0.5], bm, method, dt)[-1]
        assert rms(R1, R0) > 0.5
        errors.append(rms(son.sdeint(sde, R1, [0.5, 0], bm, method, dt)[-1], R0))
    assert errors[1] < errors[0] / (2 if method == "slem" else 5)


@pytest.mark.parametrize("solve", [son.sdeint, torchsde.sdeint])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"ts": [0, math.nan]}, r"ts\[1\] is nan"),
        ({"ts": [0, math.inf]}, r"ts\[1\] is inf"),
        ({"ts": []}, "one or more times"),
        ({"ts": torch.zeros(2, 7)}, "one axis"),
        ({"ts": torch.tensor([1.3e9, 1.3e9 + 1])}, "float32 rounding"),
        ({"ts": [0, 2, 1]}, "turns round"),
        ({"dt": 0}, "`dt` must be positive"),
        ({"dt": -0.1}, "decreasing `ts`"),
        ({"dt": math.nan}, "`dt` .* nan"),
        ({"dt": math.inf}, "`dt` .* inf"),
        ({"dt": 1e-320}, "max_steps"),
        ({"ts": [0, 1.3e9]}, r"1.3e\+12 steps"),
    ],
)
def test_bad_times(arguments, message, solve):
    with pytest.raises(ValueError, match=message):
        solve(Wavy(), identities(2).flatten(1), **{"ts": [0, 1], "method": "stasp"} | arguments)

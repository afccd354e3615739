"""A look-up by `t` finds the right sample, whatever the times came in."""

import math

import numpy as np
import pandas
import pytest
import torch
from support import F32, F64, METHODS, close, equation, rotations

import torchsde_son as son

STAMPS = {
    "microseconds": 600_000_000 + np.arange(200) * 3501,
    "nanoseconds": 1_403_636_579_758_555_392 + np.arange(200) * 5_000_192,
    "seconds": 4200 + np.arange(200) * 0.001,
    "short": np.arange(200) * 0.007,
}
ROUTES = [{}, {"state_dependent": False}, {"compile": True}]


def turned(index, ts, dt, route, dtype=F32):
    """The angle after turning at +1 and -1 by turns: a wrong sample costs two steps' worth."""
    signs = torch.tensor([1.0, -1.0]).repeat(100)[:, None] / dt / 10
    sde = equation(
        lambda t, R: signs[index(t)], n=2, state_dependent=route.get("state_dependent", True)
    )
    R = son.sdeint(
        sde,
        torch.eye(2, dtype=dtype),
        ts,
        method="slem",
        dt=dt,
        options={"compile": "compile" in route},
    )
    return torch.atan2(R[-1, 1, 0], R[-1, 0, 0])


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("container", [np.asarray, torch.tensor, np.ndarray.tolist, pandas.Series])
@pytest.mark.parametrize("name", STAMPS)
def test_searching_for_t_among_the_stamps(name, container, route):
    stamps = torch.tensor(STAMPS[name])
    dt = float(stamps[1] - stamps[0]) * 1.001
    angle = turned(
        lambda t: torch.searchsorted(stamps, t[None], right=True) - 1,
        container(STAMPS[name]),
        dt,
        route,
    )
    close(angle, 0.1, 1e-3)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("start", [0, 4200, 9000])
@pytest.mark.parametrize(
    "rounding",
    [
        lambda t: (t / 1e-3).round().long(),
        lambda t: (t * 1000).long(),
    ],
)
def test_dividing_t_by_the_spacing(rounding, start, dtype, route):
    angle = turned(
        lambda t: rounding(t)[None] - 1000 * start, [start, start + 0.125], 1e-3, route, dtype
    )
    close(angle, 0.1, 1e-3)


def test_floor_division():
    close(turned(lambda t: (t // 1e-3).long() - 4_200_000, [4200, 4200.125], 1e-3, {}), 0.1, 1e-3)


def test_python_numbers_and_a_float32_ts():
    close(
        turned(lambda t: round(float(t) * 1000) - 9_000_000, [9000, 9000.125], 1e-3, {}), 0.1, 1e-3
    )
    close(
        turned(
            lambda t: (t * 1000).round().long() - 9_000_000,
            torch.tensor([9000, 9000.125]),
            1e-3,
            {},
        ),
        0.1,
        1e-3,
    )


@pytest.mark.parametrize("method", METHODS)
def test_t_still_mixes_with_float32_networks(method):
    def drift(t, R):
        inputs = [
            R[:, 0],
            t.expand(len(R), 1),
            torch.zeros(len(R), 1, dtype=t.dtype),
            (t % 0.3).repeat(len(R), 1),
        ]
        return layer(torch.cat(inputs, 1)) + layer(torch.stack([t / 2] * 6).sin())

    layer, R = torch.nn.Linear(6, 3), rotations(4, dtype=F32)
    sde = equation(drift, lambda t, R: 0.1 * t, noise="isotropic")
    listed, given = (
        son.sdeint(sde, R, ts, method=method, dt=1 / 64, seed=0)
        for ts in ([0, 0.25], torch.tensor([0, 0.25]))
    )
    assert type(listed) is torch.Tensor
    close(listed, given, 1e-6)


@pytest.mark.parametrize(
    "mode",
    [
        torch.func.jacfwd,
        torch.func.jacrev,
        lambda f: lambda x: torch.autograd.functional.jacobian(f, x),
    ],
)
@pytest.mark.parametrize("route", ROUTES[:2])
def test_derivatives_in_the_times(mode, route):
    sde, ts = (
        equation(lambda t, R: t[None], n=2, **route),
        torch.tensor([0.3, 0.8, 1.25], dtype=F64),
    )
    J = mode(
        lambda ts: son.sdeint(sde, torch.eye(2, dtype=F64), ts, method="lie_heun", dt=0.11, seed=0)[
            1:, 1, 0
        ]
    )(ts)
    cosines = [math.cos((t * t - 0.09) / 2) for t in (0.8, 1.25)]
    close(
        J,
        torch.tensor([[-0.3, 0.8, 0], [-0.3, 0, 1.25]], dtype=F64)
        * torch.tensor(cosines, dtype=F64)[:, None],
    )


def written(t):
    w = t.repeat(3)
    w[0] = 1.0
    w[1:2].mul_(0)
    return torch.relu_(w * torch.tensor([1, 1, 0]))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(
    "drift",
    [
        written,
        lambda t: torch.tensor([1.0, 0, 0]) * ((t + 1) / t > 2),
        lambda t: torch.eye(3)[0] + torch.zeros(3, 1) @ torch.as_tensor(t.numpy()).view(1),
    ],
)
def test_t_behaves_as_any_tensor_does(drift, mode):
    with mode():
        R = son.sdeint(equation(lambda t, R: drift(t)), torch.eye(3), [0, 1], method="slem", dt=0.1)
    close(R[-1, 2, 1], math.sin(1), 1e-6)


def test_numpy_finds_the_sample_too():
    stamps = STAMPS["short"]
    close(
        turned(
            lambda t: np.searchsorted(stamps, t.numpy(), "right") - 1, stamps.tolist(), 0.007007, {}
        ),
        0.1,
        1e-3,
    )


def test_mixed_times_and_the_gradient_of_a_repeat():
    sde, R0 = equation(lambda t, R: torch.ones(1), n=2), torch.eye(2, dtype=F64).expand(2, 2, 2)
    R = son.sdeint(sde, R0, [0.5, torch.tensor([1, 2])], method="slem", dt=1)[-1]
    close(R[:, 1, 0], [math.sin(0.5), math.sin(1.5)])
    ts = torch.tensor([0, 0.5, 0.5, 1], dtype=F64, requires_grad=True)
    R = son.sdeint(sde, R0, ts, method="slem", dt=1)[1, 0]
    close(torch.autograd.grad(R[1, 0].asin(), ts)[0], [-1, 1, 0, 0])


@pytest.mark.parametrize(
    "cast",
    [
        lambda x: x.type(torch.LongTensor),
        lambda x: x.type("torch.LongTensor"),
        lambda x: x.type(torch.int64),
        lambda x: x.to(int),
        lambda x: x.to("cpu", torch.int32),
        lambda x: x.to(dtype=torch.int64),
        lambda x: x.to(torch.zeros(1, dtype=torch.int64)),
        lambda x: x.type_as(torch.zeros(1, dtype=torch.int64)),
        lambda x: x.to(float).round().long(),
        lambda x: x.type(torch.DoubleTensor).round().long(),
        lambda x: x.round().type(x.type()).long(),
        int,
    ],
)
def test_any_cast_of_t_finds_the_sample(cast):
    close(turned(lambda t: cast(t * 1000), [0, 0.125], 1e-3, {}), 0.1, 1e-3)

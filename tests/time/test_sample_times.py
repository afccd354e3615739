import itertools
import math

import numpy as np
import pytest
import torch
import torchsde
from support import (
    COARSE,
    F64,
    METHODS,
    Flat,
    Wavy,
    all_close,
    close,
    equation,
    identities,
    rotations,
    with_gradients,
)

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)

TS = torch.tensor(
    [[0, 0.3, -1, 2], [0.1, 0.3, -0.97, 2], [0.13, 0.42, -0.8, 2], [0.3, 0.45, -0.8, 2]], dtype=F64
)


QUICK = [("native", 0.04, 1), ("native", 1, -1), ("blind", 0.04, -1), ("flat", 1, 1)]


class Smooth:
    """A path that is the same whichever way it is asked for."""

    def __init__(self, rows):
        self.rates = (torch.arange(12, dtype=F64).view(4, 3) + 1)[rows]
        self.shape = self.rates.shape

    def __call__(self, t0, t1, return_A=False):
        dW = (torch.sin(self.rates * t1) - torch.sin(self.rates * t0)) / 4
        return (dW, dW.new_zeros(*self.shape, 3)) if return_A else dW


@pytest.mark.parametrize(
    ("kind", "dt", "sign"),
    [
        pytest.param(*case, marks=[] if case in QUICK else [pytest.mark.sweep])
        for case in itertools.product(["native", "blind", "flat"], [0.04, 1], [1, -1])
    ],
)
@pytest.mark.parametrize("method", METHODS)
def test_each_sample_is_solved_as_it_would_be_alone(method, kind, dt, sign):
    sde = Wavy(blind=kind == "blind", state_dependent=kind != "blind")
    sde, R0, ts = Flat(sde) if kind == "flat" else sde, rotations(4), sign * TS
    arguments = {"method": method, "dt": dt, "logqp": True}
    alone = [son.sdeint(sde, R0[[i]], ts[:, i], Smooth([i]), **arguments) for i in range(4)]
    expected = with_gradients(
        [torch.cat(parts, 1) for parts in zip(*alone, strict=True)], sde.parameters()
    )
    solve = son.sdeint_adjoint if sign < 0 else son.sdeint
    all_close(
        with_gradients(solve(sde, R0, ts, Smooth(slice(4)), **arguments), sde.parameters()),
        expected,
        1e-11,
    )


@pytest.mark.parametrize(
    "sde", [son.BrownianMotion(3), equation(None, lambda t, R: 1, noise="isotropic")]
)
def test_the_noise_follows_each_samples_own_clock(sde):
    ends = torch.tensor([0.1, 0.7], dtype=F64)
    R = son.sdeint(
        sde,
        identities(40_000).view(20_000, 2, 3, 3),
        torch.stack([0 * ends, ends]),
        method="slem",
        dt=0.02,
        seed=0,
    )
    close(R[-1].diagonal(dim1=-2, dim2=-1).mean((0, 2)), (-ends).exp(), 0.007)


@pytest.mark.parametrize("adaptive", [False, True])
def test_a_repeated_time_repeats_the_state(adaptive):
    arguments = {
        "dt": 0.01,
        "seed": 0,
        "logqp": True,
        "method": "lie_heun",
        "adaptive": adaptive,
        "atol": 0.1,
    }
    Rs, kl = son.sdeint(Wavy(), rotations(2), [0, 0, 0.1, 0.1, 0.1, 0.25, 0.25], **arguments)
    expected, divergence = son.sdeint(Wavy(), rotations(2), [0, 0.1, 0.25], **arguments)
    assert torch.equal(Rs, expected[[0, 0, 1, 1, 1, 2, 2]])
    assert torch.equal(kl[[1, 4]], divergence) and not kl[[0, 2, 3, 5]].any()


def test_a_padded_recording_is_never_read_past_its_end():
    rates, ts = (
        torch.tensor([[1.0, 1], [2, math.nan], [3, math.nan]]),
        np.array([[0, 0], [1, 1], [2, 1], [3, 1]]),
    )
    sde = equation(lambda t, R: rates[t.long(), [0, 1], None] / 10, n=2)
    Rs = son.sdeint(sde, torch.eye(2).expand(2, 2, 2), ts, method="slem", dt=2)
    close(Rs[-1, :, 1, 0], [math.sin(0.6), math.sin(0.1)], 1e-6)
    assert torch.equal(Rs[1, 1], Rs[3, 1])


@pytest.mark.parametrize("route", ["eager", "adjoint", "compiled", "blind"])
def test_gradients_in_each_samples_times(route):
    def end(ts):
        solve = son.sdeint_adjoint if route == "adjoint" else son.sdeint
        return solve(
            sde, R0, ts, dt=0.047, seed=0, logqp=True, options={"compile": route == "compiled"}
        )

    sde = Wavy(blind=route == "blind", state_dependent=route != "blind").requires_grad_(False)
    R0, ts = rotations(2), TS[:, :2] + torch.arange(4, dtype=F64)[:, None] / 100
    assert torch.autograd.gradcheck(end, ts.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize(
    ("ts", "arguments", "message"),
    [
        (TS[:, :3], {}, "time first"),
        (TS * torch.tensor([1, -1, 1, 1]), {}, "alike for all samples"),
        (TS.log(), {}, "repeating its last time"),
        (TS, {"adaptive": True}, "shared by the batch"),
        ((TS + 1e7).float(), {}, "float32 rounding"),
        (
            TS[:, 0].clone().requires_grad_(),
            {"bm": torchsde.BrownianInterval(0, 1, (4, 3), F64)},
            "no derivative in time",
        ),
    ],
)
def test_bad_times(ts, arguments, message):
    with pytest.raises(ValueError, match=message):
        son.sdeint(Wavy(), rotations(4), ts, method="lie_heun", **arguments)


@pytest.mark.parametrize("start", [0, 30_000])
def test_float32_padding_is_accepted_beside_a_short_gap(start):
    ts = start + torch.tensor([[0.0, 0.0], [1.0, 4.0], [1.002, 9.0], [8.0, 9.0]])
    sde = equation(lambda t, R: torch.tensor([0.1], dtype=F64), n=2)
    R = son.sdeint(sde, identities(2, 2), ts, method="slem", dt=5)
    close(R[..., 1, 0], ((ts.double() - start) / 10).sin())


def test_one_step_from_each_stamp_to_the_next_is_not_an_output_each():
    signal = son.Signal([0, 0.25, 0.5], torch.tensor([[1.0], [-1.0], [2.0]], dtype=F64))
    sde = equation(lambda t, R: signal(t), n=2)
    sde.signal = signal
    R = son.sdeint(sde, identities(2, 2), np.array([[0, 0], [1, 0.375]]), method="slem", dt=1)
    close(R[..., 1, 0], [[0, 0], [math.sin(1), math.sin(0.125)]])

import math
from types import SimpleNamespace

import numpy as np
import pytest
import torch
import torchsde
from support import (
    COARSE,
    EULER,
    F64,
    Wavy,
    all_close,
    close,
    defect,
    equation,
    identities,
    rms,
    rotations,
    with_gradients,
)

import torchsde_son as son
from torchsde_son._noise.bridges import BridgedNoise
from torchsde_son._time.grid import Block

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]


def test_steps_shrink_only_where_needed_and_land_on_the_outputs():
    seen = []

    def drift(t, R):  # the angle is 2 atan(100 (t - 1/2))
        seen.append(float(t))
        return (200 / (1 + (100 * (t - 0.5)) ** 2))[None]

    ts = torch.tensor([0, 0.3, 0.49, 0.5, 1], dtype=F64)
    Rs = son.sdeint(
        equation(drift, n=2), identities(1, 2), ts, None, "lie_heun", 0.1, True, 0, 1e-6
    )
    angles = 2 * torch.atan(100 * (ts - 0.5))
    close(Rs[:, 0, 1, 0], torch.sin(angles - angles[0]), 1e-4)
    assert set(ts.tolist()) <= set(seen)
    assert sum(abs(t - 0.5) < 0.05 for t in seen) > 10 * sum(t < 0.1 for t in seen)


@pytest.mark.parametrize("solve", [son.sdeint, torchsde.sdeint])
@pytest.mark.parametrize("method", ["lie_heun", "lie_milstein", "lie_weak2"])
@torch.no_grad()
def test_a_tighter_tolerance_gets_nearer_to_the_given_path(method, solve):
    """With one channel along a fixed axis, the solution is a function of W alone."""
    b = torch.tensor([[0.6], [0.0], [0.8]], dtype=F64)
    sde = equation(
        None,
        lambda t, R: b * (2 + R[:, 1:2, 1:2]),
        noise="general",
        noise_dim=1,
        sde_type="stratonovich",
    )
    bm = torchsde.BrownianInterval(0, 0.3, size=(4, 1), dtype=F64, entropy=1)
    y0, W = identities(4).flatten(1), bm(0, 0.3)[:, 0]
    # d angle = (2 + cos angle) o dW
    half = 3**0.5 * W / 2
    angle = 2 * torch.atan2(3**0.5 * half.sin(), half.cos())
    exact = torch.linalg.matrix_exp(son.hat(angle[:, None] * b.T)).flatten(1)
    errors = [
        rms(
            solve(sde, y0, [0, 0.3], bm, method, 0.3, True, 0, atol, options={"dt_max": 1})[-1],
            exact,
        )
        for atol in ((1e-4, 1e-6) if method == "lie_weak2" else (1e-2, 1e-4))
    ]
    assert errors[1] < min(errors[0] / 3, 5e-3)


def test_gradients_do_not_change_the_path():
    arguments = Wavy(), rotations(4), [0, 0.1, 0.2], None, "lie_milstein", 0.1, True, 0, 1e-3
    Rs = son.sdeint(*arguments, seed=0)
    with torch.no_grad():
        close(son.sdeint(*arguments, seed=0), Rs.detach())
    assert Rs.requires_grad and defect(Rs) < 1e-14


@pytest.mark.parametrize("method", EULER)
def test_euler_methods_warn(method):
    with pytest.warns(UserWarning, match="not guaranteed to converge"):
        son.sdeint(Wavy(), rotations(2), [0, 0.01], method=method, adaptive=True, atol=0.01)


def test_limits():
    arguments = Wavy(), rotations(2), [0, 0.1], None, "lie_heun", 0.1, True, 0, 1e-12
    with pytest.warns(UserWarning, match="minimum step size") as caught:
        son.sdeint(*arguments, dt_min=0.01)
    assert len(caught) == 1
    with pytest.raises(ValueError, match="max_steps = 20"), pytest.warns(UserWarning):
        son.sdeint(*arguments, options={"max_steps": 20})


def test_a_trial_step_that_tasp_cannot_take_is_rejected():
    sde = equation(lambda t, R: torch.tensor([3.0]), n=2)
    options = {"retraction": "tasp", "large_step": "raise"}
    Rs = son.sdeint(sde, identities(1, 2), [0, 1], None, "lie_heun", 1, True, 0, 1e-7, 0, options)
    close(Rs[-1, 0, 1, 0], math.sin(3), 1e-4)


def test_a_trial_step_that_gives_nan_is_rejected_unless_it_is_the_least():
    """`x` decays as exp(-5 t), and a long step overshoots to where the drift is undefined."""
    sde = equation(lambda t, R, x: (None, -5 * x.sqrt() ** 2), n=2, vector_dim=1)
    arguments = sde, (identities(1, 2), torch.ones(1, 1, dtype=F64)), [0, 1], None, "lie_heun", 1
    _, xs = son.sdeint(*arguments, adaptive=True, rtol=1e-6, atol=0)
    close(xs[-1], [[math.exp(-5)]], 1e-5)
    with pytest.raises(FloatingPointError, match=r"from t = 0 to 0\.5"):
        son.sdeint(*arguments, adaptive=True, dt_min=0.5)


def test_the_error_of_the_kl_is_controlled_too():
    """The path is exact with steps of any size, but the KL, the integral of sin^2 / 2, is not."""
    sde = equation(
        None, lambda t, R: 1.0, 2, lambda t, R: torch.sin(10 * t)[None], noise="isotropic"
    )
    tolerances = {"adaptive": True, "rtol": 1e-6, "atol": 1e-6}
    _, kl = son.sdeint(sde, rotations(1, n=2), [0, 2], method="lie_heun", logqp=True, **tolerances)
    close(kl, [[1 / 2 - math.sin(40) / 80]], 1e-4)


def test_dt_max_outranks_dt_min():
    pulse = equation(lambda t, R: 1e6 * torch.exp(-((2e6 * t - 105) ** 2))[None], n=2)
    options = {"dt_max": 4e-7}
    Rs = son.sdeint(
        pulse, identities(1, 2), [0, 1e-4], None, "lie_heun", 1, True, 0, 1e-7, options=options
    )
    close(Rs[-1, 0, 1, 0], math.sin(math.pi**0.5 / 2), 1e-4)


def angles_of_brownian_motion(ts, longest, method="lie_heun", batch=4):
    """On SO(2), the angle is the Brownian path itself, and every step is exact."""
    sde = equation(None, lambda t, R: 0.1, n=2, noise="isotropic", sde_type="stratonovich")
    arguments = {"adaptive": True, "seed": 3, "options": {"dt_max": longest}}
    Rs = son.sdeint(sde, identities(batch, 2), ts, None, method, 1, **arguments)
    return 10 * torch.atan2(Rs[..., 1, 0], Rs[..., 0, 0])


@pytest.mark.parametrize("ts", [[0, 0.3, 0.3, 1], [1.7e9 + 1, 1.7e9 + 0.25, 1.7e9]])
def test_a_seed_gives_one_path_however_fine_the_steps(ts):
    coarse = angles_of_brownian_motion(ts, 1)
    for longest, method in (0.003, "lie_heun"), (0.1, "lie_weak2"), (0.02, "lie_milstein"):
        close(angles_of_brownian_motion(ts, longest, method), coarse)


def test_refined_noise_has_the_law_of_brownian_motion():
    sde = SimpleNamespace(batch=40_000, channels=2, noise="diagonal", direction=1, dtype=F64)
    sde.device = torch.device("cpu")
    times = np.array(
        [0, 1 / 512, 2 / 512, 1 / 128, 1 / 64, 1 / 32, 1 / 16, 1 / 8, 1 / 4, 0.5, 1, 3]
    )
    h = np.diff(times)
    block = Block(0, times, h, None, None, None)
    dW, A = BridgedNoise(sde, "area", 0, np.array([0.0, 1, 3])).draw(block)
    standard = torch.cat(
        [dW[..., 0].T / torch.tensor(h).sqrt(), 2 * A[..., 0, 1].T / torch.tensor(h)], 1
    )
    close(standard.T.cov(), torch.eye(2 * len(h)), 0.05)


def test_parts_that_differ_only_in_their_high_bits_have_noises_of_their_own():
    sde = SimpleNamespace(batch=10_000, channels=1, noise="diagonal", direction=1, dtype=F64)
    sde.device = torch.device("cpu")
    noise = BridgedNoise(sde, None, 0, np.array([0.0, 1]))
    h = np.array([2.0**-40])
    blocks = [Block(0, np.array([t, t + h[0]]), h, None, None, None) for t in (0, 1 / 4, 1 / 2)]
    standard = torch.cat([noise.draw(block).dW[..., 0] for block in blocks]) * 2**20
    close(standard.cov(), torch.eye(3), 0.05)


@pytest.mark.parametrize(
    "method", ["lie_heun", pytest.param("lie_milstein", marks=pytest.mark.sweep)]
)
def test_a_kernel_accepts_the_same_steps(method):
    sde = Wavy(3, "isotropic", "stratonovich")
    arguments = rotations(8), [0, 0.05, 0.05, 0.2], None, method, 0.01, True, 0, 3e-3
    results = [
        with_gradients(son.sdeint(sde, *arguments, options=options, logqp=True, seed=1), [sde.A])
        for options in ({}, {"compile": True})
    ]
    all_close(*results, 1e-10)

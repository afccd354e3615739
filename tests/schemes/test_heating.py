"""The Euler methods pump energy into an oscillator, as docs/methods.md says."""

import pytest
import torch
from support import COARSE, F64, equation, identities

import torchsde_son as son

pytestmark = pytest.mark.sampled

FRICTION = 0.1
TEMPERATURE = 0.01  # so low that the well is nearly harmonic


def mean_square_rate(method, dt):
    """In equilibrium it is the temperature, whatever the potential."""
    sde = equation(
        lambda t, R, w: (w, -son.vee(R) - FRICTION * w),
        lambda t, R, w: (None, (2 * FRICTION * TEMPERATURE) ** 0.5),
        noise="isotropic",
        sde_type="stratonovich" if method == "lie_heun" else "ito",
        vector_dim=3,
    )
    y0 = identities(2048), torch.zeros(2048, 3, dtype=F64)
    ts = [0, *range(150, 400, 10)]
    _, w = son.sdeint(sde, y0, ts, method=method, dt=dt, seed=0, options={"compile": True})
    return float(w[1:].square().mean()) / TEMPERATURE


@pytest.mark.filterwarnings(COARSE)
@pytest.mark.parametrize(("method", "dt"), [("stasp", 0.01), ("slem", 0.01), ("slem", 0.05)])
def test_euler_steps_cancel_dt_times_the_squared_frequency_of_the_friction(method, dt):
    assert mean_square_rate(method, dt) == pytest.approx(FRICTION / (FRICTION - dt), rel=0.03)


def test_heun_keeps_the_temperature_with_far_longer_steps():
    assert mean_square_rate("lie_heun", 0.1) == pytest.approx(1, abs=0.01)

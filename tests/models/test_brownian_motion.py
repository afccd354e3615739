import math

import pytest
import torch
from support import F64, METHODS, close, equation, identities, rotations

import torchsde_son as son


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
def test_sigma_can_be_learnt(solve):
    sde = son.BrownianMotion(3, torch.nn.Parameter(torch.tensor(0.5, dtype=F64)))
    R = solve(sde, identities(20_000), [0, 1], method="slem", dt=0.02)[-1]
    R.diagonal(0, 1, 2).mean().backward()
    assert float(sde.sigma.grad) == pytest.approx(-math.exp(-0.25), abs=0.02)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("ts", [[0, 0.1], [0, 0.015, 0.1]])
def test_equals_the_same_equation_written_out(method, ts):
    sigma = torch.tensor([0.3, 0.5], dtype=F64)
    written = equation(None, lambda t, R: sigma, noise="isotropic")
    sdes = son.BrownianMotion(3, sigma), written
    close(*(son.sdeint(sde, rotations(2), ts, None, method, 0.01, seed=0) for sde in sdes))


def test_a_subclass_may_read_the_state():
    class Pulled(son.BrownianMotion):
        def drift(self, t, R):
            return -son.vee(R)

    same = equation(lambda t, R: -son.vee(R), lambda t, R: 1.0, noise="isotropic")
    close(*(son.sdeint(sde, rotations(2), [0, 0.01], seed=0) for sde in (Pulled(3), same)))


@pytest.mark.parametrize("sigma", [-1, math.nan])
def test_bad_sigma(sigma):
    with pytest.raises(ValueError, match="`sigma`"):
        son.BrownianMotion(3, sigma)


def test_a_coefficient_assigned_later_may_depend_on_time():
    sde = son.BrownianMotion(2, 0.0)
    sde.drift = lambda t, R: t[None]
    R = son.sdeint(sde, identities(1, n=2), [0, 1], method="lie_heun", dt=0.1)[-1]
    close(R[:, 1, 0], [math.sin(1 / 2)])

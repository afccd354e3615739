import math

import numpy as np
import pytest
import scipy.linalg
import torch
from support import (
    COARSE,
    EULER,
    F32,
    F64,
    Recorded,
    Wavy,
    close,
    defect,
    equation,
    identities,
    rotations,
    skew_of_norm,
    skews,
)

import torchsde_son as son

pytestmark = pytest.mark.sampled

UPDATES = {
    "stasp": lambda Z, eye: Z + scipy.linalg.sqrtm(eye - Z.T @ Z).real,
    "slem": lambda Z, eye: scipy.linalg.expm(Z),
    "cayley_em": lambda Z, eye: np.linalg.solve(eye - Z / 2, eye + Z / 2),
}


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("method", EULER)
@pytest.mark.parametrize("n", [2, 3, 4, 7, 50])
@torch.no_grad()
def test_equals_algorithm_1_written_plainly(method, n):
    sde, R0 = Wavy(n), rotations(2, n=n)
    bm = Recorded.draw(40, 2, sde.dim, end=0.2)
    R = R0
    for step, dW in enumerate(bm.dW):  # M steps, not M + 1
        t = torch.tensor(step * bm.h, dtype=F64)
        Z = skews(sde.drift(t, R) * bm.h + sde.diffusion(t, R) * dW, n).numpy()
        R = R @ torch.tensor(np.stack([UPDATES[method](A, np.eye(n)) for A in Z]))
    close(son.sdeint(sde, R0, [0, 0.2], bm, method, dt=bm.h)[-1], R)


@pytest.mark.parametrize("method", EULER)
@pytest.mark.parametrize("n", [3, 4])
def test_mean_of_brownian_motion(method, n):
    R0, sigma = rotations(1, n=n), 2**-0.5
    Rs = son.sdeint(
        son.BrownianMotion(n, sigma), R0.expand(20_000, n, n), [0, 1], None, method, 4e-3
    )
    close(Rs[-1].mean(0), math.exp(-(n - 1) * sigma**2 / 2) * R0[0], 0.015)


@pytest.mark.parametrize("state_dependent", [True, False])
@pytest.mark.parametrize("method", ["stasp", "slem"])
def test_rounding_does_not_pile_up(method, state_dependent):
    """A constant rate is the hard case, since each step rounds alike."""
    rates = torch.tensor([[3.0, -2.0, 1.0], [0.3, 0.1, 0.2]])
    sigma = torch.tensor([0.0, 1.0])
    sde = equation(
        lambda t, R: rates, lambda t, R: sigma, noise="isotropic", state_dependent=state_dependent
    )
    Rs = son.sdeint(sde, identities(2, dtype=F32), torch.linspace(0, 100, 1001), method=method)
    assert defect(Rs) < 1e-5


def test_defect_in_the_papers_experiments():
    ts = torch.linspace(0, 1, 1001, dtype=F64)
    assert defect(son.sdeint(son.BrownianMotion(6, 2**-0.5), identities(1, 6), ts)) < 1e-13
    # The noise, and with it the rounding, is largest in this first tenth of the second.
    for method in "stasp", "slem":
        assert (
            defect(son.sdeint(son.NoisyGradientFlow(50), rotations(n=50), ts, None, method)) < 1e-13
        )


def one_step(Z, rule="split"):
    sde = equation(lambda t, R: son.vee(Z), n=Z.shape[-1])
    R0 = identities(len(Z), Z.shape[-1])
    return son.sdeint(sde, R0, [0, 1], dt=1, options={"large_step": rule})[-1]


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("n", [2, 3, 4, 50])
class TestLargeSteps:
    def test_no_split_up_to_a_norm_of_four_tenths(self, n):
        planes = [torch.tensor([[0, -0.4], [0.4, 0]], dtype=F64)] * (n // 2)
        Z = torch.block_diag(*planes, torch.zeros(n % 2, n % 2, dtype=F64))  # the loosest bound
        close(one_step(Z[None])[0], UPDATES["stasp"](Z.numpy(), np.eye(n)))

    def test_split_is_sample_by_sample_and_warns_once(self, n):
        norms = [0.1, 0.61, 0.99, 5.0, 300.0]
        Z = skew_of_norm(norms, n)
        with pytest.warns(UserWarning, match="coarse") as caught:
            R = one_step(Z)
        assert len(caught) == 1 and caught[0].filename == __file__
        for norm, A, actual in zip(norms, Z.numpy(), R.numpy(), strict=True):
            allowed = [2**s for s in range(12) if norm / 2**s <= 0.6][: 1 + (norm > 0.4)]
            steps = [np.linalg.matrix_power(UPDATES["stasp"](A / k, np.eye(n)), k) for k in allowed]
            assert min(np.abs(actual - step).max() for step in steps) < 1e-12 * max(1, norm / 10)

    @pytest.mark.parametrize("rule", ["raise", "resample"])
    def test_strict_rules_are_exact_below_one_and_end_above(self, n, rule):
        Z = skew_of_norm([0.2, 0.99], n)
        close(one_step(Z, rule), np.stack([UPDATES["stasp"](A, np.eye(n)) for A in Z.numpy()]))
        with pytest.raises(ValueError, match=r"t = 0 .* sample 1: \|Z\|_2 is 1.98.*`dt`"):
            one_step(2 * Z, rule)


def test_resampling_shrinks_the_variance_and_keeps_the_draws_that_fit():
    sde, bm = son.BrownianMotion(3, 2**-0.5), Recorded.draw(1, 40_000, 3, end=0.5)
    R = son.sdeint(
        sde, identities(40_000), [0, 0.5], bm, dt=0.5, options={"large_step": "resample"}
    )
    z, drawn = son.vee(R[-1]), bm.dW[0] * 2**-0.5
    fits = drawn.norm(dim=-1) < 1
    close(z[fits], drawn[fits])
    assert float(z.var()) / 0.25 == pytest.approx(0.62, abs=0.015)


def test_resampling_gives_up_where_the_paper_would_loop_for_ever():
    with pytest.raises(ValueError, match="after 200 draws"):
        son.sdeint(
            son.BrownianMotion(50, 2**-0.5),
            identities(1, 50),
            [0, 1],
            dt=0.02,
            options={"large_step": "resample"},
        )


@pytest.mark.filterwarnings(COARSE)
def test_rates_of_thousands_of_radians_a_second():
    rate = torch.tensor([3000.0, -4000.0, 1200.0], dtype=F64)
    sde = equation(lambda t, R: rate)
    exact = scipy.linalg.expm(skews(rate, 3).numpy() * 0.1)
    close(son.sdeint(sde, identities(1), [0, 0.1], method="slem")[-1, 0], exact, 1e-11)
    assert defect(son.sdeint(sde, identities(1, dtype=F32), [0, 1.0])) < 1e-5

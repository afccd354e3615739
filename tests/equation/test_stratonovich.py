import contextlib
import math

import pytest
import scipy.integrate
import torch
from support import (
    F64,
    NOISES,
    Recorded,
    Wavy,
    a_third_of,
    all_close,
    close,
    columns,
    equation,
    identities,
    rotations,
    skews,
    with_gradients,
)

import torchsde_son as son


def drift_of_one_step(sde, R0, end=0.01):
    """The Itô drift that SL-EM uses, read off a step with no noise."""
    bm = Recorded(torch.zeros(1, len(R0), sde.noise_dim, dtype=F64), abs(end))
    R = son.sdeint(sde, R0, [0, end], bm, "slem", dt=1)[-1]
    return son.vee(son.log(R @ R0.mT if sde.frame == "world" else R0.mT @ R)) / end


@torch.no_grad()
def correction_by_differences(sde, R):
    t, total = torch.zeros((), dtype=F64), 0
    for j, b in enumerate(columns(sde, t, R).unbind(-1)):
        for sign in 1, -1:
            turn = torch.linalg.matrix_exp(sign * 1e-5 * skews(b, sde.n))
            moved = turn @ R if sde.frame == "world" else R @ turn
            total = total + sign * columns(sde, t, moved)[..., j] / 4e-5
    return total


MODES = [contextlib.nullcontext, torch.no_grad, torch.inference_mode]


@pytest.mark.parametrize(("noise", "n", "mode"), a_third_of(NOISES, [2, 3, 4], MODES))
def test_correction_matches_finite_differences(noise, n, mode):
    frame = "world" if n == 3 else "body"
    with mode():  # Under inference_mode, even the parameters are inference tensors.
        sde, R0 = Wavy(n, noise, "stratonovich", frame=frame), rotations(5, n=n)
        expected = sde.drift(0, R0) + correction_by_differences(sde, R0)
        close(drift_of_one_step(sde, R0), expected, 1e-8)


def test_correction_keeps_its_sign_backwards_in_time():
    sde, R0 = Wavy(3, "diagonal", "stratonovich"), rotations(5)
    expected = sde.drift(0, R0) - correction_by_differences(sde, R0)
    close(drift_of_one_step(sde, R0, end=-0.01), expected, 1e-8)


def test_the_papers_second_experiment_has_half_its_printed_correction():
    """It prints `tau (R - R^T) / 2n`, where its own conversion formula gives 4n."""
    closed, R = son.NoisyGradientFlow(7), rotations(5, n=7)
    automatic = equation(None, closed.diffusion, 7, noise="isotropic", sde_type="stratonovich")
    tau = 1 / 2 - R.diagonal(0, 1, 2).sum(1)[:, None, None] / 14
    close(skews(drift_of_one_step(automatic, R), 7), tau / (4 * 7) * (R - R.mT))
    close(skews(drift_of_one_step(closed, R), 7), tau / (4 * 7) * (R - R.mT) - son.log(R))


def test_isotropic_noise_takes_one_derivative():
    calls = []

    def diffusion(t, R):
        scale = R[:, 0, 0] * 0.1
        calls.append([])
        scale.register_hook(calls[-1].append)
        return scale

    sde = equation(None, diffusion, 7, noise="isotropic", sde_type="stratonovich")
    R = son.sdeint(sde, rotations(1, n=7), [0, 0.01], method="stasp", dt=0.01)
    assert len(calls[0]) == 1  # the later calls check that the hook changes no gradient
    assert not R.requires_grad


def test_a_closed_form_correction_replaces_autograd():
    class Given(Wavy):
        def stratonovich_correction(self, t, R):
            return torch.tensor([1.0, 2.0, 3.0])

    sde, R0 = Given(sde_type="stratonovich"), rotations(5)
    close(drift_of_one_step(sde, R0), sde.drift(0, R0) + torch.tensor([1.0, 2.0, 3.0]))


@pytest.mark.parametrize("by_subclass", [True, False])
def test_a_correction_is_dropped_with_the_diffusion_that_it_was_written_for(by_subclass):
    def diffusion(t, R):
        return 1 + R[:, 0, 1]

    methods = {"diffusion": staticmethod(diffusion)} if by_subclass else {}
    sde, R0 = type("Changed", (son.NoisyGradientFlow,), methods)(3), rotations(4)
    if not by_subclass:
        sde.diffusion = diffusion
    fresh = equation(sde.drift, diffusion, noise="isotropic", sde_type="stratonovich")
    close(drift_of_one_step(sde, R0), drift_of_one_step(fresh, R0))


def test_a_dropped_correction_that_autograd_cannot_replace_is_refused():
    sde = son.NoisyGradientFlow(3)
    sde.diffusion = lambda t, R: R[:, 0, 0].numpy(force=True)
    with pytest.raises(ValueError, match="autograd cannot see"):
        drift_of_one_step(sde, rotations(4))


@pytest.mark.filterwarnings("error")
def test_a_correction_set_to_none_is_left_out():
    sde = equation(lambda t, R: R[:, 0], lambda t, R: torch.ones(3), sde_type="stratonovich")
    sde.stratonovich_correction, R0 = None, rotations(4)
    close(drift_of_one_step(sde, R0), drift_of_one_step(equation(sde.drift, sde.diffusion), R0))


def test_a_diffusion_that_mixes_samples_is_refused():
    norm = torch.nn.BatchNorm1d(3).double()
    roles = [lambda t, R: norm(R[:, 0]), lambda t, R: R[:, 1]]
    harmless, mixing = (equation(*pair, sde_type="stratonovich") for pair in (roles, roles[::-1]))
    harmless.norm = mixing.norm = norm
    assert drift_of_one_step(harmless, rotations(8)).isfinite().all()
    with pytest.raises(ValueError, match="batch normalisation"):
        drift_of_one_step(mixing, rotations(8))


def test_leaving_out_the_correction_gives_a_wrong_law():
    """On the circle, `d angle = s o dW` settles to a density 1/s, and the Itô equation to 1/s^2."""

    def mean_cosine(power):
        def moment(k):
            return scipy.integrate.quad(
                lambda x: math.cos(x) ** k / (1 + 0.6 * math.cos(x)) ** power, 0, math.pi
            )[0]

        return moment(1) / moment(0)

    for sde_type, power in ("stratonovich", 1), ("ito", 2):
        sde = equation(None, lambda t, R: 1 + 0.6 * R[:, :1, 0], 2, sde_type=sde_type)
        R = son.sdeint(sde, identities(4000, 2), [0, 20], method="slem", dt=0.02)[-1]
        assert float(R[:, 0, 0].mean()) == pytest.approx(mean_cosine(power), abs=0.03)
    assert mean_cosine(1) - mean_cosine(2) > 0.25


@pytest.mark.parametrize("noise", NOISES)
def test_correction_under_torch_func(noise):
    sde, R0 = Wavy(3, noise, "stratonovich"), rotations(2).requires_grad_()

    def solve(R0):
        return son.sdeint(sde, R0, [0, 0.03], method="stasp", dt=0.01, seed=0)

    expected = with_gradients(solve(R0), [R0])
    Rs, pull_back = torch.func.vjp(solve, R0)
    weights = torch.arange(Rs.numel(), dtype=F64).cos().view(Rs.shape)
    all_close([Rs, *pull_back(weights)], expected)

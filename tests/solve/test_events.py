import math

import pytest
import scipy.stats
import torch
from support import COARSE, F64, METHODS, Flat, Wavy, close, equation, identities, rotations

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)


def past(radians):
    return lambda t, R: son.vee(son.log(R)).norm(dim=-1) - radians


def test_brownian_motions_mean_first_passage():
    times, Rs = son.sdeint_event(
        son.BrownianMotion(3), identities(60_000), [0, 10], past(1), method="slem", dt=0.01, seed=0
    )
    close(times.mean(), 0.33902, 0.003)
    close(past(1)(0, Rs).abs().max(), 0, 1e-6)


def test_the_whole_law_is_right_on_a_coarse_grid():
    """On the circle the bridge is exact, and the time is inverse Gaussian."""
    sde = equation(lambda t, R: torch.ones(1), lambda t, R: 0.3, n=2, noise="isotropic")
    event = lambda t, R: torch.atan2(R[:, 1, 0], R[:, 0, 0]) - 0.5  # noqa: E731
    times, _ = son.sdeint_event(
        sde, identities(30_000, 2), [0, 9], event, method="slem", dt=0.3, seed=0
    )
    shape = (0.5 / 0.3) ** 2
    assert (
        scipy.stats.kstest(times, scipy.stats.invgauss(0.5 / shape, scale=shape).cdf).pvalue > 0.01
    )


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_times_and_their_gradients_without_noise(sign, mixed):
    """Data for each sample that is mixed with the state keeps the batch whole."""
    rates = torch.tensor([[1.0], [2.5], [0.1], [0.7], [4.0]], dtype=F64, requires_grad=True)
    level, sizes = torch.tensor(0.6, dtype=F64, requires_grad=True), []
    sde = equation(
        lambda t, R: sizes.append(len(R)) or (rates + 0 * R[:, 0, :1] if mixed else rates), n=2
    )
    event = lambda t, R: sign * R[:, 1, 0] - level  # noqa: E731
    times, Rs = son.sdeint_event(sde, identities(5, 2), [0, sign], event, method="slem", dt=0.1)
    exact, stopped = sign * level.asin() / rates[:, 0], [0, 1, 3, 4]
    close(times[stopped], exact[stopped].detach())
    assert times[2] == sign * math.inf and set(sizes) == {5}
    close(sign * Rs[:, 1, 0], [0.6, 0.6, math.sin(0.1), 0.6, 0.6])
    for actual, expected in zip(
        *(torch.autograd.grad(x[stopped].sum(), [rates, level]) for x in (times, exact)),
        strict=True,
    ):
        close(actual, expected, 1e-9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("sde", [Wavy(), Wavy(3, "general", "stratonovich"), Flat(Wavy())])
@torch.no_grad()
def test_samples_that_go_on_keep_the_path_of_sdeint(sde, method):
    R0, arguments = rotations(60), {"method": method, "dt": 0.02, "seed": 3}
    times, Rs = son.sdeint_event(sde, R0, [0, 0.4], lambda t, R: R[:, 0, 0] - t, **arguments)
    going = times.isinf()
    assert 5 < going.sum() < 55
    close(Rs[going], son.sdeint(sde, R0, [0, 0.4], **arguments)[-1, going])
    close(Rs[~going, 0, 0], times[~going], 1e-6)


def test_a_vector_batch_axes_and_times_for_each_sample():
    sde = equation(lambda t, R, x: (None, torch.ones(1)), vector_dim=1)
    starts, x0 = (
        torch.tensor([[0.0, 1], [2, 3]], dtype=F64),
        torch.tensor([[0.2, 0.5], [0.9, -3]], dtype=F64)[..., None],
    )
    y0, ts = (rotations(2, 2), x0), torch.stack([starts, starts + 1])
    times, (Rs, xs) = son.sdeint_event(sde, y0, ts, lambda t, R, x: x[:, 0] - 1, dt=0.07)
    close(times, [[0.8, 1.5], [2.1, math.inf]])
    close(xs[..., 0], [[1, 1], [1, -2]])
    close(Rs, y0[0])


@pytest.mark.parametrize(
    ("ts", "event", "message"),
    [
        ([0, 1, 2], past(1), "first and the last"),
        ([0, 1], lambda t, R: R[:, 0], "one number for each sample"),
        ([0, 1], lambda t, R: R[:, 0, 0] > 0, "changes sign"),
        ([0, 1], lambda t, R: (R[:, 0, 0] - 2).sqrt(), "`event` gave NaN for sample 0"),
    ],
)
def test_bad_events(ts, event, message):
    with pytest.raises((TypeError, ValueError), match=message):
        son.sdeint_event(son.BrownianMotion(3), identities(2), ts, event)


@pytest.mark.parametrize("batch", [2, 3])
def test_an_event_that_needs_one_time_is_interpolated(batch):
    rates = torch.arange(1.0, batch + 1)[:, None] * torch.tensor([0, 0, 1])
    event = lambda t, R: (R[:, 1] * (torch.eye(3)[0] * (1 + t))).sum(-1) - 0.5  # noqa: E731
    times, _ = son.sdeint_event(
        equation(lambda t, R: rates), identities(batch), [0, 1], event, dt=0.01, method="slem"
    )
    close((rates[:, 2] * times).sin() * (1 + times), [0.5] * batch, 1e-4)

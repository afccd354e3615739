import pytest
import torch
import torchsde
from support import F64, METHODS, Recorded, Wavy, close, equation, identities, rotations

import torchsde_son as son


def solve(bm=None, method="stasp", ts=(0, 0.1), R0=None, **options):
    return son.sdeint(Wavy(), rotations(4) if R0 is None else R0, ts, bm, method, 0.01, **options)


def interval(**changes):
    return torchsde.BrownianInterval(**{"t0": 0, "t1": 0.1, "size": (4, 3), "dtype": F64} | changes)


def test_what_decides_the_path():
    state, seeded = torch.get_rng_state(), solve(seed=1)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(solve(seed=1), seeded)
    assert not torch.equal(solve(seed=1 + 2**32), seeded)
    first, second = solve(), solve()
    torch.set_rng_state(state)
    assert torch.equal(solve(), first) and not torch.equal(first, second)


@pytest.mark.parametrize("method", METHODS)
def test_a_brownian_object_alone_decides_the_path(method):
    bm = interval(levy_area_approximation="foster")
    close(solve(bm, method, seed=1), solve(bm, method, seed=2))


def test_a_seed_gives_one_path_whatever_the_outputs_the_batch_and_the_precision():
    whole = solve(seed=1, ts=[0, 0.5, 1])
    close(solve(seed=1, ts=[0, 0.5])[-1], whole[1])
    close(solve(seed=1, ts=[0, 1], R0=rotations(4)[:2])[-1], whole[2, :2])
    single = son.sdeint(Wavy().float(), rotations(4).float(), [0, 0.5, 1], dt=0.01, seed=1)
    close(single, whole, 1e-5)


def test_increments_have_the_variance_of_their_own_steps():
    sde = equation(None, lambda t, R: 1.0, 2, noise="isotropic")
    Rs = son.sdeint(sde, identities(50_000, 2), [0, 1e-4, 0.03], method="slem", dt=0.02)
    angles = torch.atan2(Rs[..., 1, 0], Rs[..., 0, 0]).diff(dim=0)
    close(
        angles.cov()
        / torch.tensor([1e-4, 0.0299]).sqrt().outer(torch.tensor([1e-4, 0.0299]).sqrt()),
        torch.eye(2),
        0.02,
    )


def test_the_other_brownian_classes_and_rounded_ends():
    w0 = torch.zeros(4, 3, dtype=F64)
    for bm in torchsde.BrownianPath(0, w0), torchsde.BrownianTree(0, w0, 0.1), interval():
        ts = torch.tensor([0, 0.1])  # just past 0.1
        Rs, times = solve(bm, ts=ts), torch.linspace(0, float(ts[1]), 11, dtype=F64).clamp(max=0.1)
        dW = torch.stack([bm(*times[i : i + 2]) for i in range(10)])
        close(Rs, solve(Recorded(dW, 0.1), ts=ts), 1e-4)


@pytest.mark.parametrize("method", ["slem", "lie_weak2"])
def test_times_that_a_brownian_tree_rounds(method):
    bm, ts = (
        torchsde.BrownianTree(0, torch.zeros(4, 1, dtype=F64), 1 / 3),
        [0, 0.3, 0.3000002, 1 / 3],
    )
    Rs = son.sdeint(son.BrownianMotion(2), identities(4, 2), ts, bm, method, dt=0.1)
    close(Rs[-1, :, 1, :1], bm(0, 0.333333).sin())


def test_gradients_reach_the_increments():
    dW = Recorded.draw(10, 4, 3, 0.1).dW.requires_grad_()
    assert torch.autograd.gradcheck(lambda dW: solve(Recorded(dW, 0.1)), dW, fast_mode=True)


@pytest.mark.parametrize(
    ("changes", "method", "message"),
    [
        ({"size": (4, 9)}, "stasp", r"size \(4, 9\).*\(4, 3\)"),
        ({"size": (1, 3)}, "stasp", "size"),
        ({"dtype": torch.float32}, "stasp", "float32.*float64"),
        ({"t1": 0.05}, "stasp", "spans the times 0.0 to 0.05"),
        ({"t0": 0.01}, "stasp", "spans"),
        ({}, "lie_milstein", "'foster'"),
    ],
)
def test_bad_bm(changes, method, message):
    with pytest.raises(ValueError, match=message):
        solve(interval(**changes), method)


def test_a_short_bm_is_noticed_among_unix_times():
    with pytest.raises(ValueError, match="spans"):
        solve(interval(t0=1.3e9, t1=1.3e9 + 0.09), ts=[1.3e9, 1.3e9 + 0.1])

import math

import geoopt
import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.spatial.transform import Rotation
from support import F64, Wavy, close, defect, identities, rotations

import torchsde_son as son


def solve(y0, n=3):
    return son.sdeint(Wavy(n), y0, [0, 0.01], dt=0.005, seed=0)


@pytest.mark.parametrize("n", [2, 3, 50])
@pytest.mark.parametrize("spoil", [lambda R: R.round(decimals=3), lambda R: R.float().double()])
def test_rounded_input_moves_to_the_nearest_rotation(n, spoil):
    given = spoil(rotations(4, n=n))
    before, Rs = given.clone(), solve(given, n)
    close(Rs[0], np.stack([scipy.linalg.polar(A)[0] for A in given.numpy()]), 1e-14)
    assert defect(Rs) < 1e-13
    assert torch.equal(given, before)


def test_every_form_of_y0_gives_the_same_path():
    R0 = rotations(6)
    R0 = (3 * R0 - R0 @ R0.mT @ R0) / 2  # as clean as float64 allows, so it is left alone
    expected = solve(R0)
    assert torch.equal(expected[0], R0)
    for form in [
        R0.mT.contiguous().mT,
        R0.numpy(),
        R0.numpy()[::-1].copy()[::-1],
        R0.tolist(),
        geoopt.ManifoldTensor(R0, manifold=son.SpecialOrthogonal()),
        Rotation.from_matrix(R0.numpy()),
    ]:
        Rs = solve(form)
        assert type(Rs) is torch.Tensor
        close(Rs, expected, 1e-14)
    close(solve(R0.view(2, 3, 3, 3)), expected.view(2, 2, 3, 3, 3))
    close(solve(R0.flatten(1)), expected.flatten(2))
    close(solve(R0[0]), expected[:, 0])
    assert solve(R0[:0]).shape == (2, 0, 3, 3)
    for integers in torch.eye(3, dtype=torch.int64), np.eye(3, dtype=int):
        close(solve(integers), solve(identities(1))[:, 0])


def test_an_array_follows_the_dtype_of_the_networks():
    assert son.sdeint(son.NeuralSDE(3), Rotation.identity(2), [0, 0.01]).dtype == torch.float32
    assert son.sdeint(son.BrownianMotion(3), np.eye(3), [0, 0.01]).dtype == F64


def test_a_manifold_parameter_is_learnt_by_riemannian_adam():
    sde, target = Wavy().requires_grad_(False), rotations(1)
    y0 = geoopt.ManifoldParameter(identities(1).clone(), manifold=son.SpecialOrthogonal())
    optimiser = geoopt.optim.RiemannianAdam([y0], lr=0.1)
    goal = son.sdeint(sde, target, [0, 0.1], dt=0.02, seed=0)[-1]
    for _ in range(200):
        optimiser.zero_grad()
        (son.sdeint(sde, y0, [0, 0.1], dt=0.02, seed=0)[-1] - goal).square().sum().backward()
        optimiser.step()
    close(y0.detach(), target, 1e-3)
    assert defect(y0) < 1e-14


def spoilt(change):
    R = rotations(2, 2).clone()
    R[1, 0] = change(R[1, 0])
    return R


@pytest.mark.parametrize(
    ("y0", "message"),
    [
        (spoilt(lambda R: -R), r"`y0`.*reflection.*sample \(1, 0\).*Negate"),
        (spoilt(lambda R: 1.1 * R), r"`y0`.*far from.*sample \(1, 0\).*projx"),
        (spoilt(lambda R: 0 * R), "far from"),
        (spoilt(lambda R: R * math.nan), r"`y0`.*NaN.*sample \(1, 0\)"),
        (spoilt(lambda R: R * math.inf), "`y0`.*infinity"),
        (identities(2).half(), "float16.*float32 or float64"),
        (identities(2).bfloat16(), "bfloat16"),
        (identities(2, 4), r"\(2, 4, 4\).*n=3"),
        (torch.zeros(5, 8), "8 is not a square"),
        (torch.zeros(5, 4), "quaternions"),
    ],
)
def test_bad_y0(y0, message):
    with pytest.raises(ValueError, match=message):
        solve(y0)

"""The turn of SO(3) in plain torch, whose first derivative is written by hand."""

import pytest
import torch
from support import F32, F64, close, rotations, skews
from torch.autograd import gradcheck, gradgradcheck

from torchsde_son._geometry import closed_form

NORMS = [0, 1e-20, 1e-9, 1e-4, 0.3, 0.55, 0.9, 3.0, 6.3, 20.0]


def increments():
    directions = torch.nn.functional.normalize(torch.randn(len(NORMS), 3, dtype=F64), dim=-1)
    return torch.tensor(NORMS, dtype=F64)[:, None] * directions


@pytest.mark.parametrize("world", [False, True])
@pytest.mark.parametrize("dtype", [F32, F64])
def test_value_and_gradients_equal_those_of_the_matrix_exponential(world, dtype):
    R = rotations(len(NORMS)).requires_grad_()
    z = increments().requires_grad_()
    weights = torch.randn_like(R)
    E = torch.linalg.matrix_exp(skews(z, 3))
    expected = E @ R if world else R @ E
    actual = closed_form.turn(R.to(dtype), z.to(dtype), "exp", world)[0].double()
    tolerance = 20 * max(NORMS) * torch.finfo(dtype).eps
    close(actual, expected, tolerance)
    gradients = [torch.autograd.grad(x, [R, z], weights) for x in (actual, expected)]
    for ours, theirs in zip(*gradients, strict=True):
        close(ours, theirs, tolerance)


@pytest.mark.parametrize("world", [False, True])
@pytest.mark.parametrize("kind", ["exp", "split"])
def test_derivatives_equal_finite_differences(kind, world):
    def turned(R, z):
        return closed_form.turn(R, z, kind, world)[0]

    inputs = rotations(len(NORMS)).requires_grad_(), increments().requires_grad_()
    assert gradcheck(turned, inputs, atol=1e-8, rtol=0, check_batched_grad=True)
    assert gradgradcheck(turned, inputs, fast_mode=True)

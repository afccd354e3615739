"""Each kernel against its plain twin, in value and gradient."""

import math

import numpy as np
import pytest
import torch
from support import F32, F64, all_close, rotations, with_gradients

from torchsde_son._compiler.native.signature import Slots
from torchsde_son._geometry.turning import plain_turn, turn
from torchsde_son._kernels import turn as kernel

CASES = [(2, F64, False), (3, F32, False), (3, F64, True), (4, F64, False), (7, F32, True)]
CASES += [(13, F64, True), (16, F32, False), (27, F32, False), (50, F64, False), (70, F64, True)]


def compare(kind, n, dtype, world, steps, axes=(), vector_dim=0):
    batch, leading = 11, [steps] if steps else []
    size = math.prod(axes) * n * (n - 1) // 2 + vector_dim
    sizes = torch.logspace(-3, 0, batch, dtype=dtype)[:, None] / n**0.5  # some of them split
    R = rotations(batch, *axes, n=n, dtype=dtype)
    x = torch.randn(batch, vector_dim, dtype=dtype) if vector_dim else None
    a = torch.randn(size, batch, dtype=dtype).T * sizes
    b, dW = torch.rand(size, dtype=dtype), torch.randn(*leading, batch, size, dtype=dtype) * sizes
    inputs = [y.requires_grad_() for y in (R, x, a, b, dW) if y is not None]
    slots = steps and Slots(np.array([0, 7, steps - 1]), steps)
    arguments = R, x, a, -0.7, b, dW, kind, world, slots

    *fast, fast_split = kernel.turn(None, *arguments)
    with torch.no_grad():
        assert torch.equal(kernel.turn(None, *arguments)[0], fast[0])
    *plain, plain_split = plain_turn(*arguments)
    assert fast_split == bool(plain_split) or kind != "split"
    fast, plain = (with_gradients(y[: 1 + bool(vector_dim)], inputs) for y in (fast, plain))
    all_close(fast, plain, 1e-12 if dtype == F64 else 2e-5)


@pytest.mark.parametrize("kind", ["split", "exp", "cayley"])
@pytest.mark.parametrize(("n", "dtype", "world"), CASES)
@pytest.mark.parametrize("steps", [None, 19])
def test_kernel_equals_plain(kind, n, dtype, world, steps):
    compare(kind, n, dtype, world, steps)


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize(("steps", "axes", "vector_dim"), [(19, (3,), 0), (0, (), 3), (0, (2,), 1)])
def test_several_rotations_and_a_vector(n, steps, axes, vector_dim):
    compare("split", n, F64, False, steps or None, axes, vector_dim)


@pytest.mark.parametrize("n", [3, 16])
def test_threads_do_not_change_the_result(n):
    R, z = rotations(3000, n=n, dtype=F32), 0.1 * torch.randn(3000, n * (n - 1) // 2)
    results, before = [], torch.get_num_threads()
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            results.append(turn(R, None, z, 1.0, None, None, "exp", False)[0])
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)

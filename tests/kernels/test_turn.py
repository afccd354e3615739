"""Each kernel against its plain twin, in value and gradient."""

import numpy as np
import pytest
import torch
from support import F32, F64, all_close, plain_torch, rotations, with_gradients

from torchsde_son._geometry.turning import turn
from torchsde_son._kernels import turn as fused

CASES = [(2, F64, False), (3, F32, False), (3, F64, True), (4, F64, False), (7, F32, True)]
CASES += [(13, F64, True), (16, F32, False), (27, F32, False), (50, F64, False), (70, F64, True)]


@pytest.mark.parametrize("kind", ["split", "exp", "cayley"])
@pytest.mark.parametrize(("n", "dtype", "world"), CASES)
@pytest.mark.parametrize("steps", [None, 19])
def test_kernel_equals_plain(kind, n, dtype, world, steps):
    batch, dim, leading = 11, n * (n - 1) // 2, [steps] if steps else []
    sizes = torch.logspace(-3, 0, batch, dtype=dtype)[:, None] / n**0.5  # some of them split
    R = rotations(batch, n=n, dtype=dtype)
    a = torch.randn(dim, batch, dtype=dtype).T * sizes
    b, dW = torch.rand(dim, dtype=dtype), torch.randn(*leading, batch, dim, dtype=dtype) * sizes
    inputs = [x.requires_grad_() for x in (R, a, b, dW)]
    slots = steps and fused.Slots.keeping(np.array([0, 7, steps - 1]), steps)
    arguments = R, a, -0.7, b, dW, kind, world, slots

    fast, fast_split = fused.turn(*arguments)
    with torch.no_grad():
        assert torch.equal(fused.turn(*arguments)[0], fast)
    with plain_torch():
        plain, plain_split = turn(*arguments)
    assert fast_split == bool(plain_split)
    fast, plain = with_gradients(fast, inputs), with_gradients(plain, inputs)
    all_close(fast, plain, 1e-12 if dtype == F64 else 2e-5)


@pytest.mark.parametrize("n", [3, 16])
def test_threads_do_not_change_the_result(n):
    R, z = rotations(3000, n=n, dtype=F32), 0.1 * torch.randn(3000, n * (n - 1) // 2)
    results, before = [], torch.get_num_threads()
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            results.append(fused.turn(R, z, 1.0, None, None, "exp", False)[0])
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)

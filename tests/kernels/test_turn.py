"""Each kernel against its plain twin, in value and gradient."""

import math

import numpy as np
import pytest
import torch
from support import F32, F64, all_close, rotations, with_gradients

from torchsde_son._compiler.native.signature import Slots
from torchsde_son._geometry.turning import plain_turn, turn
from torchsde_son._kernels import turn as kernel

pytestmark = pytest.mark.sampled

CASES = [  # n, the dtype, and whether the frame is the world's
    (2, F64, False),
    (3, F32, False),
    (3, F64, True),
    (4, F64, False),
    (7, F32, True),
    pytest.param(13, F64, True, marks=pytest.mark.sweep),
    pytest.param(16, F32, False, marks=pytest.mark.sweep),
    (27, F32, False),
    pytest.param(50, F64, False, marks=pytest.mark.sweep),
    (70, F64, True),
]


def compare(kind, n, dtype, world, steps, axes=(), vector_dim=0):
    """A single step if `steps` is None, and otherwise a run."""
    batch = 11
    size = math.prod(axes) * n * (n - 1) // 2 + vector_dim
    scales = torch.logspace(-3, 0, batch, dtype=dtype)[:, None] / n**0.5  # some of them split
    R = rotations(batch, *axes, n=n, dtype=dtype)
    x = None
    if vector_dim:
        x = torch.randn(batch, vector_dim, dtype=dtype)
    a = torch.randn(size, batch, dtype=dtype).T * scales
    b = torch.rand(size, dtype=dtype)
    if steps is None:
        dW = torch.randn(batch, size, dtype=dtype) * scales
        slots = None
    else:
        dW = torch.randn(steps, batch, size, dtype=dtype) * scales
        slots = Slots(np.array([0, 7, steps - 1]), steps)
    inputs = [y.requires_grad_() for y in (R, x, a, b, dW) if y is not None]
    arguments = R, x, a, -0.7, b, dW, kind, world, slots

    *fast, fast_split = kernel.turn(None, *arguments)
    with torch.no_grad():
        assert torch.equal(kernel.turn(None, *arguments)[0], fast[0])
    *plain, plain_split = plain_turn(*arguments)
    if kind == "split":
        assert fast_split == bool(torch.as_tensor(plain_split).any())
    actual = with_gradients([y for y in fast if y is not None], inputs)
    expected = with_gradients([y for y in plain if y is not None], inputs)
    all_close(actual, expected, {F32: 2e-5, F64: 1e-12}[dtype])


@pytest.mark.parametrize("kind", ["split", "exp", "cayley"])
@pytest.mark.parametrize(("n", "dtype", "world"), CASES)
@pytest.mark.parametrize("steps", [None, 19])
def test_kernel_equals_plain(kind, n, dtype, world, steps):
    compare(kind, n, dtype, world, steps)


@pytest.mark.parametrize("n", [2, 3, 5])
@pytest.mark.parametrize(
    ("steps", "axes", "vector_dim"),
    [(19, (3,), 0), (None, (), 3), (None, (2,), 1), (19, (17,), 0), (None, (29,), 1)],
)
def test_several_rotations_and_a_vector(n, steps, axes, vector_dim):
    compare("split", n, F64, False, steps, axes, vector_dim)


@pytest.mark.parametrize("n", [3, 16])
def test_threads_do_not_change_the_result(n):
    R = rotations(3000, n=n, dtype=F32)
    z = 0.1 * torch.randn(3000, n * (n - 1) // 2)
    results = []
    before = torch.get_num_threads()
    try:
        for threads in 1, 3:
            torch.set_num_threads(threads)
            results.append(turn(R, None, z, 1.0, None, None, "exp", False)[0])
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)

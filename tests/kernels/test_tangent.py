import pytest
import torch
from support import F32, F64, all_close, basis, close, rotations, skews, with_gradients

from torchsde_son._geometry import tangent

CASES = [(2, F64), (3, F32), (3, F64), (4, F64), (7, F32), (27, F64)]


@pytest.mark.parametrize(("n", "dtype"), CASES)
def test_kernel_equals_geoopts_projection_on_the_group(n, dtype):
    v = torch.zeros(11, n * (n - 1) // 2, dtype=dtype, requires_grad=True)
    U = torch.randn(11, n, n, dtype=dtype, requires_grad=True)

    def through(function):
        R = rotations(11, n=n, dtype=dtype) @ torch.linalg.matrix_exp(skews(v, n))
        z = function(R, U.mT)
        return type(z.grad_fn).__name__, with_gradients(z, [v, U])

    node, fast = through(tangent.coordinates)
    _, plain = through(tangent.plain_coordinates)
    tolerance = {F32: 2e-5, F64: 1e-12}[dtype]
    assert node == "_AttachedBackward"
    all_close(fast, plain, tolerance)
    directions = rotations(11, n=n)[:, None] @ basis(n)
    close(fast[0], (directions * U.mT[:, None]).sum((-2, -1)) / 2, tolerance)


@pytest.mark.parametrize("n", [3, 4])
def test_second_derivatives(n):
    def function(v, U):
        return tangent.coordinates(torch.linalg.matrix_exp(skews(v, n)), U)

    v = torch.randn(2, n * (n - 1) // 2, dtype=F64)
    U = torch.randn(2, n, n, dtype=F64)
    assert torch.autograd.gradgradcheck(function, (v.requires_grad_(), U.requires_grad_()))

import pytest
import torch
from support import F64, basis, close, skews

import torchsde_son as son
from torchsde_son._geometry import algebra
from torchsde_son._geometry.algebra import contract_products


@pytest.mark.parametrize("n", [2, 3, 4, 7])
@pytest.mark.parametrize("batch", [(), (0,), (2, 3)])
def test_hat_follows_the_convention_and_vee_inverts_it(n, batch):
    v = torch.randn(*batch, n * (n - 1) // 2, dtype=F64)
    assert torch.equal(son.hat(v), skews(v, n))
    assert torch.equal(son.vee(son.hat(v)), v)


def test_hat_and_vee_are_the_same_under_a_transform():
    v = torch.randn(4, 3, dtype=F64)
    A = torch.randn(4, 3, 3, dtype=F64)
    assert torch.equal(torch.vmap(son.hat)(v), skews(v, 3))
    close(torch.vmap(son.vee)(A), torch.einsum("bij,kij->bk", A, basis(3)) / 2)


def test_hat_is_the_cross_product():
    v, x = torch.randn(2, 3, dtype=F64)
    close(son.hat(v) @ x, torch.linalg.cross(v, x))


@pytest.mark.parametrize("n", [2, 3, 5])
def test_products_match_the_dense_basis(n):
    E = basis(n)
    C = torch.randn(2, len(E), len(E), dtype=F64)
    C = C - C.mT
    close(skews(contract_products(C), n), torch.einsum("bpq,pij,qjk->bik", C, E, E))


def test_wrong_shapes_are_named():
    with pytest.raises(ValueError, match=r"1, 3, 6.*\(4,\)"):
        son.hat(torch.zeros(4))
    with pytest.raises(ValueError, match=r"\(5, 3\)"):
        son.vee(torch.zeros(5, 3))


def test_a_first_call_under_inference_mode_does_not_spoil_later_gradients(monkeypatch):
    monkeypatch.setattr(algebra, "_known_positions", {})
    v = torch.randn(2, 6, requires_grad=True)
    with torch.inference_mode():
        son.hat(v.detach())
    son.vee(son.hat(v)).sum().backward()
    assert torch.equal(v.grad, torch.ones(2, 6))

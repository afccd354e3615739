import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from support import F32, F64, close, plain_torch, rotations, skews
from torch._subclasses import FakeTensorMode
from torch.fx.experimental.proxy_tensor import make_fx

import torchsde_son as son
from torchsde_son._compiler.native.loading import compile_kernel
from torchsde_son._geometry import algebra
from torchsde_son._kernels.programs import small
from torchsde_son._kernels.turning import Turning

pytestmark = pytest.mark.sampled

HERE = Path(__file__).parent


def test_odd_tensors_give_the_twins_result_or_an_error():
    command = [sys.executable, HERE / "odd_tensors.py", "400"]
    folders = [HERE.parent, Path(son.__file__).parents[1]]  # of `support`, and of the package
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    result = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr[-2000:]
    assert int(result.stdout) > 80  # cases that went through a kernel, forwards and backwards


def test_what_does_not_fit_the_signature_is_not_launched():
    kernel = compile_kernel(small.turn, F32, Turning(3, 3, "exp", False, (), 0, False))
    R = rotations(4, dtype=F32)
    z = torch.zeros(4, 3)
    close(kernel(R, z, None, None, 1.0)[0][0], R, 0)
    released = z.clone()
    released.untyped_storage().resize_(0)
    shrunk = z.clone()
    shrunk.untyped_storage().resize_(44)
    for a in z.double(), z[:3], z[:, :2], z[None], released, shrunk, z.tolist(), z.long():
        assert kernel(R, a, None, None, 1.0) is None
    for start in R[:, :2], R[None], R.double(), None, R[:0]:
        assert kernel(start, z, None, None, 1.0) is None
    assert kernel(R, z, None, None, 1) is None


def round_trip(v):
    Z = son.hat(v)
    return son.vee(son.log(son.exp(Z) @ son.cayley(Z) @ son.tasp(Z / 20)))


class RoundTrip(torch.nn.Module):
    def forward(self, v):
        return round_trip(v)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("dim", [3, 6])
@pytest.mark.parametrize(
    "trace",
    [
        lambda v: make_fx(round_trip)(v),
        lambda v: make_fx(round_trip, tracing_mode="fake")(v),
        lambda v: torch.jit.trace(round_trip, v),
        lambda v: torch.export.export(RoundTrip(), (v,)).module(),
    ],
)
def test_a_traced_graph_holds_for_other_inputs(trace, dim):
    graph = trace(0.01 * torch.randn(4, dim, dtype=F64))
    v = 2 * torch.randn(4, dim, dtype=F64)
    results = [f(v.requires_grad_()) for f in (graph, round_trip)]
    close(*results, 1e-11)
    close(*(torch.autograd.grad(x.sum(), v)[0] for x in results), 1e-9)


@pytest.mark.filterwarnings("ignore")
def test_a_traced_solve_holds_for_other_inputs():
    def solve(R):
        return son.sdeint(sde, R, [0, 0.1], dt=0.02, seed=1)[-1]

    sde = son.NeuralSDE(3).requires_grad_(False)
    R, other = rotations(2, 5, dtype=F32)
    close(torch.jit.trace(solve, R)(other.round(decimals=3)), solve(other.round(decimals=3)), 1e-5)


def test_nothing_fake_is_written_to_or_kept(monkeypatch):
    monkeypatch.setattr(algebra, "_known_positions", {})
    v = torch.randn(4, 3)
    with FakeTensorMode(allow_non_fake_inputs=True):
        assert son.exp(son.hat(v)).shape == (4, 3, 3)
    close(son.exp(son.hat(v)), torch.linalg.matrix_exp(skews(v, 3)), 1e-6)


@pytest.mark.filterwarnings("ignore:.*is coarse")
def test_a_neural_sde_that_borrows_a_method_or_has_several_rotations():
    borrower, lender, several = (son.NeuralSDE(3, 8) for _ in range(3))
    borrower.diffusion = lender.diffusion
    several.rotations = 2
    for sde, R in (borrower, rotations(5, dtype=F32)), (several, rotations(5, 2, dtype=F32)):
        actual = son.sdeint(sde, R, [0, 0.1], dt=0.01, seed=0)
        with plain_torch():
            close(actual, son.sdeint(sde, R, [0, 0.1], dt=0.01, seed=0), 1e-5)

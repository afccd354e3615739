import subprocess
import sys

import pytest
import torch
import torchsde
from support import METHODS, Recorded, Wavy, close, rotations
from torchsde._core import base_sde, base_solver, methods

import torchsde_son as son

pytestmark = pytest.mark.sampled


def run(script):
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result


def test_importing_is_quiet_and_leaves_torchsdes_own_methods_alone():
    run("""
import warnings, geoopt, torch, torchsde
from torchsde import sdeint, sdeint_adjoint

class Growth(torch.nn.Module):
    noise_type, sde_type = "diagonal", "ito"
    def __init__(self):
        super().__init__()
        self.rate = torch.nn.Parameter(torch.tensor(0.3))
    f = g = lambda self, t, y: self.rate * y
    h = lambda self, t, y: y

def results():
    for solve in sdeint, sdeint_adjoint:
        sde, bm = Growth(), torchsde.BrownianInterval(0, 1, size=(2, 5), entropy=1)
        ys, kl = solve(sde, torch.ones(2, 4), [0, 1], bm, "euler", dt=0.1, logqp=True)
        yield from (ys, kl, *torch.autograd.grad(ys.sum() + kl.sum(), sde.rate))

before = list(results())
with warnings.catch_warnings():
    warnings.simplefilter("error")
    import torchsde_son as son
assert all(map(torch.equal, before, results()))
for solve in sdeint, sdeint_adjoint:  # imported before the plugin
    ys = solve(son.BrownianMotion(2), torch.eye(2).view(1, 4), [0, 1], method="slem")
    assert ys.shape == (2, 1, 4)
""")


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("del torchsde._core.sdeint.check_contract", "check_contract is missing"),
        ("torchsde._core.methods.select = lambda name: None", "select takes (name)"),
        ("del torchsde._core.base_solver.BaseSDESolver", "BaseSDESolver.integrate is missing"),
    ],
)
def test_an_unexpected_torchsde_is_named_and_sdeint_still_works(change, message):
    result = run(f"""
import torch, torchsde
{change}
import torchsde_son as son
R = son.sdeint(son.BrownianMotion(3), torch.eye(3), [0, 1])[-1]
assert torch.allclose(R.T @ R, torch.eye(3), atol=1e-5) and R[0, 1] != 0
""")
    assert message in result.stderr


@pytest.mark.parametrize("method", METHODS)
def test_solver_classes_follow_torchsdes_interface(method):
    sde, y0, bm = Wavy(), rotations(2).flatten(1), Recorded.draw(8, 2, 3, 0.04)
    cls = methods.select(method, "ito")
    assert issubclass(cls, base_solver.BaseSDESolver) and getattr(son, cls.__name__) is cls
    solver = cls(base_sde.ForwardSDE(sde), bm, 0.02, False, 1e-5, 1e-4, 1e-5, {})
    ts = torch.tensor([0, 0.02, 0.04], dtype=torch.float64)
    expected = torchsde.sdeint(sde, y0, ts, bm, method, 0.02)
    close(solver.integrate(y0, ts, ())[0], expected)
    close(solver.step(ts[0], ts[1], y0, ())[0], expected[1])


def test_torchsdes_methods_are_pointed_back_to_torchsde():
    with pytest.raises(ValueError, match=r"one of torchsde's.*'stasp'"):
        son.sdeint(Wavy(), rotations(2), [0, 1], method="euler")

import copy
import io
import pickle

import pytest
import torch
from support import (
    COARSE,
    F32,
    F64,
    NOISES,
    all_close,
    close,
    plain_torch,
    rotations,
    with_gradients,
)

import torchsde_son as son
from torchsde_son._solve.driver import Driver

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]


def solve(sde, R0, function=son.sdeint, **arguments):
    return function(sde, R0, [0, 0.07, 0.4], **{"dt": 0.02, "seed": 0} | arguments)


@pytest.mark.parametrize(
    ("n", "dtype", "method", "dt", "design"),
    [
        (3, F32, "stasp", 0.002, {}),
        (3, F64, "stasp", 0.2, {"hidden": 7, "depth": 2, "time_input": True, "context_dim": 2}),
        (2, F64, "slem", 0.02, {"depth": 0, "context_dim": 1}),
        (3, F64, "cayley_em", 0.02, {"hidden": 5, "noise": "isotropic"}),
    ],
)
def test_the_network_kernel_equals_plain_torch(n, dtype, method, dt, design, monkeypatch):
    sde, R0 = son.NeuralSDE(n, **design).to(dtype), rotations(37, n=n, dtype=dtype)
    with torch.no_grad():
        for parameter in sde.parameters():  # well into both tails of tanh and softplus
            parameter.add_(torch.randn_like(parameter) * 2 / parameter.shape[-1] ** 0.5)
    inputs = [R0.requires_grad_(), *sde.parameters()]
    if sde.context_dim:
        sde.context = torch.randn(37, sde.context_dim, dtype=dtype, requires_grad=True)
        inputs.append(sde.context)
    with plain_torch():
        expected = with_gradients(solve(sde, R0, method=method, dt=dt), inputs)
    assert "Route: compiled" in solve(sde, R0, son.explain, method=method, dt=dt)
    monkeypatch.setattr(Driver, "_fall_back", None)  # leaving the kernel would now fail
    for function in son.sdeint, son.sdeint_adjoint:
        actual = with_gradients(solve(sde, R0, function, method=method, dt=dt), inputs)
        all_close(actual, expected, 1e-12 if dtype == F64 else 1e-4)
    with torch.no_grad():
        assert torch.equal(solve(sde, R0, method=method, dt=dt), actual[0])


@pytest.mark.sweep
def test_second_derivatives_through_the_kernel():
    sde = son.NeuralSDE(3, hidden=7, depth=2, time_input=True, context_dim=2).double()
    sde.context = torch.randn(2, dtype=F64)
    inputs = rotations(2).requires_grad_(), *sde.parameters()
    assert torch.autograd.gradgradcheck(lambda R0, *_: solve(sde, R0), inputs, fast_mode=True)


@pytest.mark.parametrize(
    "change",
    [
        lambda sde: sde.drift_net.register_forward_hook(lambda net, inputs, out: 2 * out),
        lambda sde: sde.drift_net.__setitem__(1, torch.nn.ReLU()),
        lambda sde: setattr(sde, "drift", lambda t, R: R[:, 0]),
        lambda sde: torch.nn.utils.parametrizations.weight_norm(sde.diffusion_net[0]),
        lambda sde: sde.drift_net.requires_grad_(False),
    ],
)
def test_changes_to_the_model_are_honoured(change):
    sde, R0 = son.NeuralSDE(3), rotations(4, dtype=F32)
    change(sde)
    inputs = [parameter for parameter in sde.parameters() if parameter.requires_grad]
    with plain_torch():
        expected = with_gradients(solve(sde, R0), inputs)
    all_close(with_gradients(solve(sde, R0), inputs), expected, 1e-5)


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("n", [2, 3, 7, 16])
@torch.no_grad()
def test_a_new_model_turns_by_about_a_radian(n, noise):
    sde, R0 = son.NeuralSDE(n, noise=noise), rotations(32, n=n, dtype=F32)
    R = son.sdeint(sde, R0, [0, 1], dt=0.02)[-1]
    assert 0.3 < torch.linalg.matrix_norm(son.log(R0.mT @ R), 2).mean() < 1.5
    assert noise == "general" or sde.diffusion(0, R).min() > 0


def test_copies_give_the_same_path():
    sde, R0 = son.NeuralSDE(3, time_input=True, context_dim=2), rotations(4, dtype=F32)
    sde.context = torch.nn.Linear(1, 2)(torch.randn(4, 1))
    file, loaded = io.BytesIO(), son.NeuralSDE(3, time_input=True, context_dim=2)
    torch.save(sde.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    loaded.context, expected = sde.context, solve(sde, R0)
    for other in loaded, copy.deepcopy(sde), pickle.loads(pickle.dumps(sde)):
        assert torch.equal(solve(other, R0), expected)
    assert sde.context.requires_grad
    close(solve(sde.double(), R0.double()), expected, 1e-5)


def test_the_stored_format_keeps_its_meaning():
    """Saved models have these keys, and their inputs in this order: R by rows, t, context."""
    shapes = {"0.weight": (5, 12), "0.bias": (5,), "2.weight": (3, 5), "2.bias": (3,)}
    nets = {
        name: {key: torch.randn(shape) for key, shape in shapes.items()}
        for name in ("drift", "diffusion")
    }
    sde = son.NeuralSDE(3, hidden=5, time_input=True, context_dim=2)
    sde.load_state_dict(
        {f"{name}_net.{k}": v for name, net in nets.items() for k, v in net.items()}
    )
    sde.context, R, t = torch.randn(1, 2), rotations(1, dtype=F32), torch.tensor(0.3)
    x = torch.cat([R.flatten(), t[None], sde.context[0]])
    a, b = (
        w["2.weight"] @ torch.tanh(w["0.weight"] @ x + w["0.bias"]) + w["2.bias"]
        for w in nets.values()
    )
    close(sde.drift(t, R)[0], a, 1e-5)
    close(sde.diffusion(t, R)[0], torch.log1p(b.exp()), 1e-5)


@pytest.mark.parametrize("context", [None, torch.zeros(3, 2), torch.zeros(4, 1)])
def test_a_wrong_context_is_named(context):
    sde = son.NeuralSDE(3, context_dim=2)
    sde.context = context
    with pytest.raises(ValueError, match=r"`sde.context` must be a tensor of shape \(4, 2\)"):
        solve(sde, rotations(4, dtype=F32))

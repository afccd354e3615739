"""Derivatives that autograd cannot see are refused, and no sound equation is."""

import contextlib
import itertools

import numpy as np
import pytest
import torch
from support import COARSE, F32, F64, all_close, close, equation, identities, rotations, skews

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)

UNSEEN = "autograd cannot see"
DRIFT = {"drift": "drift"}


def field(R):
    return R[:, 0].sin()


def under_no_grad(t, R):
    with torch.no_grad():
        return field(R)


def without_create_graph(t, R):
    with torch.enable_grad():
        R = R if R.requires_grad else R.detach().requires_grad_()
        return torch.autograd.grad(R[:, 0].cos().sum(), R)[0][:, 0]


def written_into_a_view(t, R):
    result = field(R).clone()
    result[:, 1] = R.detach()[:, 2, 1]
    return result


def assigned_to_data(t, R):
    result = R[:, 0].clone()
    result.data = 3 * result.data
    return result


def clipped_on_the_way_back(t, R):
    hidden = R[:, 0] * 2
    hidden.register_hook(lambda gradient: gradient.clamp(-5, 5))
    return hidden.sin()


def halved_by_its_node(t, R):
    result = field(R)
    result.grad_fn.register_prehook(lambda gradients: (gradients[0] / 2,))
    return result


class WrongBackward(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return x.sin()

    @staticmethod
    def backward(ctx, gradient):
        return gradient / 2


HIDING = {
    "no_grad": under_no_grad,
    "detach": lambda t, R: field(R.detach()),
    "data": lambda t, R: field(R.data),
    "new leaf": lambda t, R: field(R.detach().requires_grad_()),
    "Parameter": lambda t, R: field(torch.nn.Parameter(R)),
    "a hook": clipped_on_the_way_back,
    "a node's hook": halved_by_its_node,
    "NumPy": lambda t, R: np.sin(R.numpy(force=True)[:, 0]),
    "tolist": lambda t, R: torch.tensor(R[:, 0].tolist()),
    "item": lambda t, R: R[:, 0] + R[0, 1, 2].item(),
    "autograd.grad": without_create_graph,
    "a view": written_into_a_view,
    "assigned to data": assigned_to_data,
    "a Function": lambda t, R: WrongBackward.apply(R[:, 0]),
    "a small term": lambda t, R: field(R) + 0.02 * R.detach()[:, 1],
    "flat at the identity": lambda t, R: son.vee(R.detach()) ** 3,
    "zero at both ends": lambda t, R: field(R) + t * (0.1 - t) * 400 * field(R.detach()),
    "only at the end": lambda t, R: under_no_grad(t, R) if t > 0.085 else field(R),
}


def flow(function, R0, **arguments):
    return son.flow(equation(function), R0, [0, 0.1], dt=0.01, **arguments)


def correction(function, R0, method="slem", **arguments):
    sde = equation(None, function, sde_type="stratonovich")
    return son.sdeint(sde, R0, [0, 0.1], method=method, dt=0.01, seed=0, **arguments)


def milstein(function, R0, **arguments):
    return correction(function, R0, "lie_milstein", **arguments)


@pytest.mark.parametrize("dtype", [F32, pytest.param(F64, marks=pytest.mark.sweep)])
@pytest.mark.parametrize("how", HIDING)
def test_a_hidden_derivative_is_refused(how, dtype):
    for solve in flow, correction, milstein:
        with pytest.raises(ValueError, match=UNSEEN):
            solve(HIDING[how], identities(1, dtype=dtype))


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("how", ["no_grad", "a small term"])
def test_it_is_refused_without_gradients(how, mode):
    with mode(), pytest.raises(ValueError, match=UNSEEN):
        flow(HIDING[how], rotations(5))


@pytest.mark.parametrize(
    "route",
    [{"options": {"compile": True}}, {"adjoint_params": []}, {"adaptive": True}, {"probes": 1}],
)
def test_it_is_refused_on_every_route(route):
    with pytest.raises(ValueError, match=UNSEEN):
        flow(lambda t, R: t * son.vee(R.detach()), rotations(2).requires_grad_(), **route)


def test_it_is_refused_under_torch_func_and_in_16_bits():
    def change(R0, function):
        return flow(function, R0, seed=0)[1].sum()

    with pytest.raises(ValueError, match=UNSEEN):
        torch.func.grad(change)(rotations(2), HIDING["detach"])
    with pytest.raises(ValueError, match=UNSEEN):
        torch.vmap(change, (0, None))(rotations(2, 2), HIDING["detach"])
    layer = torch.nn.Linear(3, 3)
    with torch.autocast("cpu"), pytest.raises(ValueError, match=UNSEEN):
        flow(lambda t, R: layer(R.detach()[:, 0]), rotations(16, dtype=F32))


def test_a_vector_a_sphere_and_one_sample_of_many_are_checked():
    sde = equation(lambda t, R, x: (x, -x.detach() / 100), vector_dim=3)
    with pytest.raises(ValueError, match=UNSEEN):
        son.flow(sde, (rotations(2), torch.full((3,), 100.0)), [0, 0.01])
    sde = equation(lambda t, X: X.detach()[..., 0], columns=1)
    with pytest.raises(ValueError, match=UNSEEN):
        son.flow(sde, torch.eye(3, 1), [0, 0.01])
    only = torch.arange(50)[:, None] == 17
    with pytest.raises(ValueError, match=UNSEEN):
        flow(lambda t, R: torch.where(only, field(R.detach()), field(R)), rotations(50))


def test_the_kinks_of_a_wide_network_do_not_cover_for_a_hidden_part():
    layers = [torch.nn.Linear(9, 256), torch.nn.ReLU(), torch.nn.Linear(256, 256), torch.nn.ReLU()]
    net = torch.nn.Sequential(*layers, torch.nn.Linear(256, 3))
    for R0 in rotations(5, dtype=F32):
        with pytest.raises(ValueError, match=UNSEEN):
            flow(lambda t, R: net(R.detach().flatten(1)) + net(R.mT.flatten(1)), R0)


def test_a_closed_form_correction_needs_no_derivative():
    sde = equation(None, HIDING["NumPy"], sde_type="stratonovich")
    sde.stratonovich_correction = lambda t, R: None
    ito = equation(None, lambda t, R: field(R))
    actual, expected = (
        son.sdeint(x, rotations(2), [0, 0.01], method="slem", seed=0) for x in (sde, ito)
    )
    close(actual, expected)


def network(*layers):
    stack = torch.nn.Sequential(torch.nn.Linear(9, 32), *layers, torch.nn.Linear(32, 3))
    return lambda t, R: stack(R.flatten(1).float())


SOUND = {
    "kinks at the start": lambda: lambda t, R: son.vee(R).relu() - (-son.vee(R)).relu() / 2,
    "many kinks": lambda: network(torch.nn.ReLU(), torch.nn.Linear(32, 32), torch.nn.Hardtanh()),
    "dropout": lambda: network(torch.nn.Tanh(), torch.nn.Dropout(0.5)),
    "jumps": lambda: lambda t, R: (40 * R[:, 0]).floor() / 40 + R[:, 1],
    "cancellation": lambda: lambda t, R: (field(R) + 3000) - 3000,
    "bfloat16": lambda: lambda t, R: field(R.bfloat16()),
    "fast waves": lambda: lambda t, R: (300 * R[:, 0]).sin() / 300,
    "noise of its own": lambda: lambda t, R: field(R) + torch.tensor(np.random.rand(len(R), 3)),
    "logarithm": lambda: lambda t, R: son.vee(son.log(R)),
}


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("name", SOUND)
def test_a_harmless_detach_changes_nothing(name, dtype):
    """The term that is zero forces the finite differences, which must leave no trace."""
    function = SOUND[name]()
    R0 = torch.cat([identities(100, dtype=dtype), rotations(400, dtype=dtype)])
    results = []
    for drift in function, lambda t, R: function(t, R) + 0 * R.detach()[:, 0]:
        torch.manual_seed(1)
        np.random.seed(1)
        with torch.no_grad():
            result = son.flow(equation(drift), R0, [0, 0.02], "slem", 0.01)
        results.append([*result, torch.rand(3)])
    if name != "noise of its own":
        all_close(*results, 0)
    assert results[1][1].isfinite().all()


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch.no_grad, torch.inference_mode])
def test_an_equation_with_a_memory_gets_no_further_call(mode):
    scales = torch.rand(10, 3, 3, dtype=F64)
    stream = iter(scales)
    seen = []

    def diffusion(t, R):
        seen.append((float(t), R.detach().clone()))
        gain = torch.where(R[:, 0] > -2, field(R).tanh(), torch.zeros_like(R.detach()[:, 0]))
        return next(stream) * gain

    with mode():
        actual = correction(diffusion, rotations(3))
    expected = correction(
        lambda t, R: scales[round(float(t) * 100)] * field(R).tanh(), rotations(3)
    )
    close(actual, expected)
    assert len(seen) == 10


@pytest.mark.parametrize(
    "function",
    [
        lambda t, R: R[:, 0] - R[:, 0].mean(0),
        lambda t, R: R[:, 0].cumsum(0),
        lambda t, R: R[:, 0].flip(0).cumsum(0).flip(0),
        lambda t, R: R[:, 0] * R[:, 1].roll(4, 0),
        lambda t, R: R[:, 0] + t * R[-1, 0],
    ],
)
def test_any_mixing_of_samples_is_refused(function):
    for solve in flow, correction:
        with pytest.raises(ValueError, match="depends on the others"):
            solve(function, rotations(8))


@pytest.mark.parametrize("batch", [2, 3, 4, 5, 9])
def test_any_two_samples_that_trade_places_are_refused(batch):
    R0 = rotations(batch)
    for pair in itertools.combinations(range(batch), 2):
        order = torch.arange(batch)
        order[list(pair)] = torch.tensor(pair[::-1])
        with pytest.raises(ValueError, match="depends on the others"):
            flow(lambda t, R, order=order: field(R[order]), R0)


def test_a_hook_is_refused_only_if_it_changes_the_gradient():
    def hooked(hook):
        def drift(t, R):
            result = field(R)
            result.register_hook(hook)
            return result

        return drift

    R0 = rotations(4)
    all_close(flow(hooked(lambda gradient: None), R0), flow(lambda t, R: field(R), R0), 0)
    with pytest.raises(ValueError, match=UNSEEN):
        flow(hooked(lambda gradient: gradient.clamp(-0.1, 0.1)), R0)


def test_a_batchs_maximum_that_cancels_is_no_mixing():
    def shifted(t, R):
        weights = (R[:, 0] - R.max()).exp()
        return weights / weights.sum(-1, keepdim=True)

    R0 = rotations(8, dtype=F32)
    all_close(flow(shifted, R0), flow(lambda t, R: R[:, 0].softmax(-1), R0), 1e-5)


def test_a_gradient_with_create_graph_is_followed():
    def torque(t, R):
        v = R.new_zeros(len(R), 3, requires_grad=True)
        trace = (R @ torch.linalg.matrix_exp(skews(v, 3))).diagonal(dim1=1, dim2=2).sum()
        return torch.autograd.grad(trace, v, create_graph=True)[0]

    with torch.no_grad():
        all_close(flow(torque, rotations(4)), flow(lambda t, R: -2 * son.vee(R), rotations(4)))

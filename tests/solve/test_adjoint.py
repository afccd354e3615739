import contextlib
import functools
import math

import pytest
import torch
import torchsde
from support import (
    COARSE,
    F64,
    METHODS,
    Wavy,
    all_close,
    close,
    equation,
    rotations,
    with_gradients,
)
from torch import nn

import torchsde_son as son

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]

TS = [0, 0.013, 0.32, 0.33, 0.7]  # three segments at dt = 0.01, with outputs inside and between


def compare(sde, inputs=(), before=lambda: {}, adjoint=son.sdeint_adjoint, ts=TS, **options):
    y0, results = rotations(4, n=sde.n).flatten(1).requires_grad_(), []
    for solve in son.sdeint, adjoint:
        torch.manual_seed(1)
        extra = before()
        ys = solve(sde, y0, ts, **{"dt": 0.01} | options, **extra if solve is adjoint else {})
        results.append([*with_gradients(ys, [y0, *sde.parameters(), *inputs]), torch.rand(1)])
    all_close(*results, 1e-10)


class Networks(son.SOnSDE):
    def __init__(self, middle, sde_type="ito"):
        super().__init__(3, sde_type=sde_type)
        self.net = nn.Sequential(nn.Linear(9, 8), middle, nn.Tanh(), nn.Linear(8, 3)).double()
        self.encoder, self.context = nn.Linear(3, 3).double(), 0.0

    def drift(self, t, R):
        return self.net(R.flatten(1)) + self.context

    def diffusion(self, t, R):
        return self.net(R.flatten(1)).sigmoid()


@pytest.mark.parametrize("adjoint", [son.sdeint_adjoint, torchsde.sdeint_adjoint])
@pytest.mark.parametrize("method", METHODS)
def test_equals_backpropagation(method, adjoint):
    compare(Wavy(), adjoint=adjoint, method=method)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
def test_dropout_is_replayed_and_the_generator_left_alone(sde_type):
    compare(Networks(nn.Dropout(0.5), sde_type), method="stasp")


def test_running_statistics_are_updated_once():
    sde = Networks(nn.BatchNorm1d(8))
    son.sdeint_adjoint(sde, rotations(4), [0, 0.1], dt=0.01)[-1, :, 0].sum().backward()
    assert sde.net[1].num_batches_tracked == 20


@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.parametrize("rule", ["split", "resample"])
def test_large_steps(n, rule):
    compare(Wavy(n), ts=[0, 10], dt=0.25, options={"large_step": rule})


def test_adaptive_and_reverse_time():
    compare(Wavy(), method="lie_heun", adaptive=True, atol=3e-3, ts=TS[::-1])


@pytest.mark.parametrize("listed", [True, False])
def test_a_context_from_the_equations_own_encoder_is_counted_once(listed):
    sde, x = Networks(nn.Identity()), torch.randn(4, 3, dtype=F64, requires_grad=True)
    # The encoder's bias then reaches the path both directly and through the context.
    sde.drift = lambda t, R: Networks.drift(sde, t, R) + sde.encoder.bias

    def encode():
        sde.context = sde.encoder(x).tanh()
        return {"adjoint_params": [*sde.parameters(), sde.context if listed else x]}

    compare(sde, [x], encode)


@pytest.mark.parametrize("adjoint", [son.sdeint_adjoint, torchsde.sdeint_adjoint])
@pytest.mark.parametrize("in_sight", [True, False])
@pytest.mark.parametrize("start", [0, 0.5])
def test_a_tensor_out_of_sight_is_an_error(adjoint, in_sight, start):
    hidden = torch.ones(3, requires_grad=True)
    sde = equation(lambda t, R: hidden if t >= start else torch.ones(3))
    y0 = rotations(2).flatten(1).requires_grad_(in_sight)
    with pytest.raises(ValueError, match=r"shape \(3,\).*adjoint_params"):
        adjoint(sde, y0, TS, method="stasp", dt=0.01).sum().backward()


@pytest.mark.parametrize("change", [torch.Tensor.detach, torch.ones_like])
@pytest.mark.parametrize("role", ["drift", "prior_drift"])
def test_changing_what_the_equation_reads_before_backward_is_an_error(role, change):
    w, read = torch.ones(3, dtype=F64, requires_grad=True), [torch.rand(3, dtype=F64)]
    methods = {"drift": lambda t, R: w, "prior_drift": lambda t, R: w, role: lambda t, R: read[0]}
    sde, params = equation(diffusion=lambda t, R: torch.ones(3), **methods), [w, *read]
    read[0].requires_grad_(change is torch.Tensor.detach)
    _, kl = son.sdeint_adjoint(
        sde, rotations(2), [0, 0.3], dt=0.01, logqp=True, adjoint_params=params
    )
    read[0] = change(read[0])
    with pytest.raises(RuntimeError, match="must not change"):
        kl.sum().backward()


@pytest.mark.parametrize("n", [3, 4])
def test_each_solve_keeps_its_own_context_and_mode_until_backward(n):
    sde, results = son.NeuralSDE(n, 8, context_dim=2).double(), []
    sde.drift_net[1] = nn.Tanh() if n == 3 else nn.Dropout()
    contexts = [torch.randn(4, 2, dtype=F64, requires_grad=True) for _ in range(2)]
    for solve in son.sdeint, son.sdeint_adjoint:
        torch.manual_seed(1)
        paths = []
        for sde.context in contexts:
            paths.append(solve(sde.train(), rotations(4, n=n), TS, dt=0.01))
        sde.eval().context = last = contexts[1].detach()
        results.append(with_gradients(paths, [*contexts, *sde.parameters()]))
        assert sde.context is last and not sde.drift_net[1].training
    all_close(*results, 1e-10)


@pytest.mark.parametrize("adaptive", [False, True])
def test_what_the_equation_caches_on_the_way_keeps_its_gradient(adaptive):
    """In a plane the angle is the integral of the rate: u/2 + tanh(u)/2."""

    class Cached(son.SOnSDE):
        @functools.cached_property
        def late(self):
            return self.u.tanh()

        def drift(self, t, R):
            return self.u if t < 0.4999 else self.late

    sde = Cached(2)
    sde.u = nn.Parameter(torch.tensor([0.3], dtype=F64))
    with pytest.warns(match="not guaranteed") if adaptive else contextlib.nullcontext():
        R = son.sdeint_adjoint(
            sde, torch.eye(2).double(), [0, 0.5, 1], None, "slem", dt=0.01, adaptive=adaptive
        )[-1]
    torch.atan2(R[1, 0], R[0, 0]).backward()
    close(sde.u.grad, [1 - math.tanh(0.3) ** 2 / 2])


def test_a_network_may_be_replaced_before_the_backward_pass():
    sde, gradients = Networks(nn.Identity()), []
    sde.context, net = torch.zeros_like(sde.encoder(torch.zeros(4, 3, dtype=F64))), sde.net
    for solve in son.sdeint, son.sdeint_adjoint:
        sde.net = net
        loss = solve(sde, rotations(4), TS, dt=0.01, seed=0)[..., 0, 1].sum()
        sde.net = nn.Identity()
        gradients.append(torch.autograd.grad(loss, list(net.parameters())))
    all_close(*gradients, 1e-10)


def test_a_late_parameter_that_is_detached_before_the_backward_pass_is_noticed():
    u = torch.ones(1, dtype=F64, requires_grad=True)
    held = [u]
    sde = equation(lambda t, R: held[0] if t > 0.5 else None, n=2)
    Rs = son.sdeint_adjoint(sde, rotations(2, n=2), [0, 1], dt=0.01, adjoint_params=held)
    held[0] = u.detach()
    with pytest.raises(RuntimeError, match="did not meet the same equation"):
        Rs.sum().backward()


def test_a_force_from_a_potential_by_autograd():
    sde = Wavy()

    @torch.enable_grad()
    def drift(t, R):
        R = R if R.requires_grad else R.detach().requires_grad_()
        (G,) = torch.autograd.grad((R.flatten(1) @ sde.A).cos().sum(), R, create_graph=True)
        return -son.vee(R.mT @ G)

    sde.drift = drift
    compare(sde)


def test_the_calls_of_the_backward_pass_can_be_counted():
    class Counting(Wavy):
        def drift(self, t, R):
            self.calls += 1
            return super().drift(t, R)

    sde = Counting()
    sde.calls = 0
    loss = son.sdeint_adjoint(sde, rotations(2), [0, 0.7], dt=0.01).sum()
    sde.calls = 0
    loss.backward()
    assert sde.calls == 70


def test_hooks_and_retained_gradients_act_once():
    sde, x, results = Networks(nn.Identity()), torch.randn(4, 3, dtype=F64), []
    sde.net[0].weight.register_hook(lambda grad: grad.clamp(-0.1, 0.1) / 2)
    for solve in son.sdeint, son.sdeint_adjoint:
        sde.zero_grad()
        sde.context = sde.encoder(x)
        sde.context.register_hook(lambda grad: 3 * grad)
        sde.context.retain_grad()
        listed = {} if solve is son.sdeint else {"adjoint_params": [*sde.parameters(), sde.context]}
        solve(sde, rotations(4), TS, dt=0.01, seed=0, **listed)[..., 0, 1].sum().backward()
        results.append([x.grad for x in (sde.context, *sde.parameters())])
    all_close(*results, 1e-10)


def test_our_method_cannot_be_the_adjoint_of_one_of_torchsdes():
    y0, sde = rotations(2).flatten(1), Wavy(sde_type="stratonovich")
    with pytest.raises(ValueError, match="Pass it as `method`"):
        torchsde.sdeint_adjoint(sde, y0, TS, method="midpoint", adjoint_method="lie_heun", dt=0.1)


def test_second_derivatives():
    sde, R0 = Wavy(), rotations(2).requires_grad_()
    inputs, results = [R0, *sde.parameters()], []
    for solve in son.sdeint, son.sdeint_adjoint:
        loss = solve(sde, R0, TS, dt=0.01, seed=0)[..., 0, 1].square().sum()
        results.append(with_gradients(torch.autograd.grad(loss, inputs, create_graph=True), inputs))
    all_close(*results, 1e-10)


def test_it_holds_a_small_part_of_the_saved_tensors():
    def peak(solve):
        live, most = set(), [0]

        class Saved:
            def __init__(self, x):
                self.x = x.detach()
                live.add(id(self))
                most[0] = max(most[0], len(live))

            def __del__(self):
                live.discard(id(self))

        with torch.autograd.graph.saved_tensors_hooks(Saved, lambda saved: saved.x):
            solve(Wavy(), rotations(2), [0, 1], dt=1e-3).sum().backward()
        return most[0]

    assert peak(son.sdeint) > 20 * peak(son.sdeint_adjoint)

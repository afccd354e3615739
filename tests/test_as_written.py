"""Equations and inputs as people really write them."""

import math
import pickle

import geoopt
import numpy as np
import pandas
import pytest
import scipy.special
import torch
import torchsde
from support import (
    F32,
    F64,
    METHODS,
    all_close,
    close,
    equation,
    identities,
    rotations,
    skews,
)

import torchsde_son as son

pytestmark = pytest.mark.sampled


def angle(R):
    return torch.atan2(R[..., 1, 0], R[..., 0, 0])


@pytest.mark.parametrize("options", [{}, {"compile": True}])
@pytest.mark.parametrize("blind", [False, True])
def test_a_fast_spin_is_reported_with_its_excess(blind, options):
    sde = equation(lambda t, R: torch.tensor([0, 0, 100.0]), state_dependent=not blind)
    with pytest.warns(UserWarning, match=r"9\.55 degrees.*'slem'") as caught:
        son.sdeint(sde, identities(1), [0, 1], options=options)
    assert len(caught) == 1  # 1000 (asin 0.1 - 0.1) is 9.59 degrees


def test_the_bias_of_wide_noise_is_reported_and_ordinary_training_is_not():
    with pytest.warns(UserWarning, match="3% to the variance.*'slem'"):
        son.sdeint(son.BrownianMotion(50), identities(1, 50), [0, 0.05])
    for sde, dt in (
        (son.NeuralSDE(3), 0.05),
        (son.BrownianMotion(3), 0.01),
        (son.NeuralSDE(16), 0.01),
    ):
        for batch in 1, 64:
            son.sdeint(sde, identities(batch, sde.n, F32), [0, 1], dt=dt)


@pytest.mark.parametrize("batch", [2, 3, 4])
def test_a_stream_loses_no_item(batch):
    rates = torch.randn(10, batch, 3, dtype=F64)
    stream, expected = iter(rates), identities(batch)
    for rate in rates:
        expected = expected @ torch.linalg.matrix_exp(skews(rate / 10, 3))
    close(
        son.sdeint(
            equation(lambda t, R: next(stream)), identities(batch), [0, 1], dt=0.1, method="slem"
        )[-1],
        expected,
    )


def test_a_shared_drift_from_all_samples_is_no_broadcast_error():
    sde = equation(lambda t, R: R[:, 0].mean(0) * torch.tensor([0, 0, 1]))
    full = equation(lambda t, R: sde.drift(t, R).expand(len(R), 3))
    close(*(son.sdeint(x, rotations(3), [0, 0.01]) for x in (sde, full)))


class Spin(torch.nn.Module):
    noise_type, sde_type, calls = "general", "stratonovich", 0

    def f(self, t, y):
        return 0 * y

    def g(self, t, y):
        self.calls += 1
        return 0 * y[..., None]

    def both(self, t, y, *dW):
        return y[:, [1, 0, 3, 2]] * torch.tensor([1, -1, 1, -1]), 0 * (y if dW else y[..., None])


def test_counting_the_channels_costs_no_call():
    son.sdeint(sde := Spin(), torch.eye(2).view(1, 4), [0, 1], dt=0.1, method="lie_heun")
    assert sde.calls == 20


@pytest.mark.parametrize("key", ["drift_and_diffusion", "drift_and_diffusion_prod"])
@pytest.mark.parametrize("method", METHODS)
def test_every_scheme_obeys_the_name_of_a_combined_method(method, key):
    y = torchsde.sdeint(
        Spin(), torch.eye(2).view(1, 4), [0, 1], dt=0.05, method=method, names={key: "both"}
    )
    close(angle(y[-1].view(2, 2)), 1, 1e-3)


class Rate(torch.nn.Module):
    def __init__(self, value):
        super().__init__()
        self.value = torch.nn.Parameter(torch.tensor([value]))

    def forward(self, t, R):
        return self.value


@pytest.mark.parametrize("replace", ["add_module", "register_module", "set_submodule", "table"])
def test_a_replaced_module_is_the_one_that_runs(replace):
    sde = son.SOnSDE(2)
    sde.drift = Rate(0.0)
    (sde._modules.__setitem__ if replace == "table" else getattr(sde, replace))("drift", Rate(1.0))
    close(angle(son.sdeint(sde, torch.eye(2), [0, 1], dt=0.5, method="slem")[-1]), 1, 1e-6)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("habit", ["own leaf", "script", "compiled module"])
def test_the_adjoint_takes_what_sdeint_takes(habit):
    def torque(t, R):
        with torch.enable_grad():
            v = torch.zeros(len(R), 3, dtype=F64, requires_grad=True)
            energy = sde.drift_net((R @ son.exp(son.hat(v))).flatten(1)).sum()
            return torch.autograd.grad(energy, v, create_graph=True)[0]

    sde = solved = son.NeuralSDE(3, 8).double()
    if habit == "own leaf":
        sde.drift = torque
    elif habit == "script":
        sde.drift_net = torch.jit.script(sde.drift_net)
    else:
        solved = torch.compile(sde, backend="eager")
    weight, names = next(sde.parameters()), {"drift": "drift"}
    paths = (
        f(x, rotations(2), [0, 0.5], dt=0.01, seed=0, names=names)
        for f, x in [(son.sdeint, sde), (son.sdeint_adjoint, solved)]
    )
    all_close(*(torch.autograd.grad(Rs[..., 0, 1].sum(), weight) for Rs in paths))


@pytest.mark.parametrize(
    "form",
    [
        lambda x: x.astype(">f8"),
        lambda x: x[::-1].copy()[::-1],
        lambda x: x.astype(object),
        lambda x: x.astype(np.longdouble),
        np.ma.array,
        pandas.DataFrame,
        lambda x: pandas.DataFrame(x, dtype="Float64"),
    ],
)
def test_any_array_serves_wherever_one_is_taken(form):
    def solve(form):
        a, ts = form(np.arange(6.0).reshape(2, 3)), np.asarray(form(np.array([[0], [0.01]])))[:, 0]
        signal, sde = son.Signal([0, 1], a), equation(lambda t, R, x: (a, signal(t)), vector_dim=3)
        return son.sdeint(sde, (identities(2), a), ts)[1], son.sdeint(
            son.BrownianMotion(3), form(np.eye(3)), ts, seed=0
        )

    all_close(solve(form), solve(np.array), 0)


def test_a_long_solve_on_a_plain_brownian_interval():
    bm = torchsde.BrownianInterval(0, 20, size=(1, 1), dtype=F64, entropy=0)
    R = son.sdeint(son.BrownianMotion(2), identities(1, 2), [0, 0.5], bm, "slem")[-1]
    close(R[0, 1, 0], bm(0, 0.5).sin()[0, 0])


@pytest.mark.parametrize("shape", [(5,), (1, 5), (4, 1)])
def test_data_may_broadcast_over_the_batch_axes(shape):
    a, s = torch.randn(*shape, 3), torch.rand(shape)
    both = [
        equation(lambda t, R, a=x: a, lambda t, R, s=y: s, noise="isotropic")
        for x, y in [(a, s), (a.expand(4, 5, 3).flatten(0, 1), s.expand(4, 5).flatten())]
    ]
    close(*(son.sdeint(sde, rotations(4, 5), [0, 0.01], seed=0) for sde in both))


@pytest.mark.parametrize(
    ("options", "y0", "advice"),
    [
        ({}, torch.eye(4).expand(5, 4, 4), r"y0\[..., :3, :3\]"),
        ({}, torch.eye(3, 4).expand(5, 3, 4), r"y0\[..., :3, :3\]"),
        ({"rotations": 5}, torch.eye(3).expand(2, 7, 3, 3), "rotations=7"),
        ({}, torch.eye(3)[:2], "columns=1"),
        ({}, torch.eye(3, 1).expand(5, 3, 1), "columns=1"),
        ({"vector_dim": 3}, (torch.eye(3), torch.zeros(3, 3)), r"must be \(3,\)"),
    ],
)
def test_advice_fits_the_input(options, y0, advice):
    with pytest.raises(ValueError, match=advice):
        son.sdeint(equation(lambda *_: None, **options), y0, [0, 1])


@pytest.mark.parametrize(
    ("theirs", "ours"), [("euler", "stasp"), ("srk", "lie_milstein"), ("midpoint", "lie_heun")]
)
def test_torchsdes_method_names_get_their_counterparts(theirs, ours):
    with pytest.raises(ValueError, match=f"counterpart on SO.n. is '{ours}'"):
        son.sdeint(son.BrownianMotion(3), torch.eye(3), [0, 1], method=theirs)


@pytest.mark.parametrize(
    "fail",
    [
        lambda: son.tasp(son.hat(torch.ones(3, requires_grad=True))),
        lambda: son.sdeint(equation(lambda t, R: R[:, 0] / 0), torch.eye(3), [0, 1]),
        lambda: son.sdeint(
            son.BrownianMotion(3, 99), torch.eye(3), [0, 1], options={"large_step": "raise"}
        ),
    ],
)
def test_errors_survive_pickling(fail):
    with pytest.raises(ValueError) as caught:
        fail()
    copy = pickle.loads(pickle.dumps(caught.value))
    assert (type(copy), str(copy)) == (caught.type, str(caught.value))


def pulse(centre, width):
    return equation(
        lambda t, R: torch.exp(-(((t[None] - centre) / width) ** 2)) / (width * math.pi**0.5), n=2
    )


@pytest.mark.parametrize(
    ("centre", "width", "options"),
    [(3.3, 0.05, {}), (7.77, 0.05, {}), (6.1, 0.004, {"dt_max": 0.01})],
)
def test_adaptive_steps_do_not_pass_over_a_pulse(centre, width, options):
    R = son.sdeint(
        pulse(centre, width),
        identities(1, 2),
        [0, 10],
        method="lie_heun",
        adaptive=True,
        options=options,
    )
    close(angle(R[-1, 0]), 1, 3e-3)


@pytest.mark.parametrize("dtype", [F32, F64])
@pytest.mark.parametrize("adaptive", [False, True])
def test_steps_land_on_known_jumps_and_keep_to_their_side(adaptive, dtype):
    sde = equation(lambda t, R: 100.0 * ((t > 0.3141) & (t <= 0.3241))[None], n=2)
    R = son.sdeint(
        sde,
        identities(1, 2, dtype),
        [0, 1],
        method="lie_heun",
        dt=0.1,
        adaptive=adaptive,
        options={"jump_ts": [0.3241, 0.3141, 5]},
    )
    close(angle(R[-1, 0]), 1, 1e-12 if dtype == F64 else 1e-6)


@pytest.mark.parametrize(
    ("sampler", "arguments", "rounds"),
    [
        ("RSGLD", {"epsilon": 0.02}, 600),
        ("RHMC", {"epsilon": 0.015, "n_steps": 100}, 10),
        ("SGRHMC", {"epsilon": 0.002, "n_steps": 300, "alpha": 0.05}, 2),
    ],
)
def test_geoopts_samplers_find_the_law(sampler, arguments, rounds):
    """Under exp(tr R), the mean of tr R is a ratio of Bessel functions."""
    R = geoopt.ManifoldParameter(rotations(4000), manifold=son.SpecialOrthogonal())
    np.random.seed(0)
    chain = getattr(geoopt.samplers, sampler)([R], **arguments)
    for _ in range(rounds):
        chain.step(lambda: R.diagonal(dim1=1, dim2=2).sum())
    i0, i1, i2 = scipy.special.iv([0, 1, 2], 2)
    expected = (1 + (2 * i1 - i0 - i2) / (i0 - i1)) / 3
    close(R.detach().diagonal(dim1=1, dim2=2).mean(), expected, 0.02)


def test_a_retraction_with_transport_undoes_itself():
    manifold, x = son.SpecialOrthogonal(), rotations(n=4)
    u, v = x @ skews(torch.randn(2, 6, dtype=F64), 4)
    y, (speed, carried) = manifold.retr(x, u), manifold.retr_transp(x, u, torch.stack([u, v]))[1]
    all_close(manifold.retr_transp(y, -speed, carried), (x, v))
    close(carried.norm(), v.norm())


def test_gradients_reach_the_increments_of_a_driving_path():
    class Path:
        def __init__(self, dW):
            self.dW, self.shape = dW, dW.shape[1:]

        def __call__(self, t0, t1):
            return self.dW[round(t0 * 8) : round(t1 * 8)].sum(0)

    def end(dW, solve=son.sdeint, **arguments):
        return solve(sde, R0, [0, 1], Path(dW), "lie_heun", 1 / 8, **arguments)[-1]

    sde = equation(None, lambda t, R: R[:, 0].cos(), sde_type="stratonovich")
    R0, dW = rotations(2), torch.randn(8, 2, 3, dtype=F64, requires_grad=True)
    for arguments in {}, {"solve": son.sdeint_adjoint}, {"options": {"compile": True}}:
        assert torch.autograd.gradcheck(lambda x, k=arguments: end(x, **k), dW, fast_mode=True)

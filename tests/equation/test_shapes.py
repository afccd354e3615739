import copy
import math

import numpy as np
import pytest
import torch
from support import F64, close, equation, rotations

import torchsde_son as son


def solve(sde, batch, *axes):
    return son.sdeint(sde, rotations(batch, *axes), [0, 0.01], dt=0.005, seed=0)


@pytest.mark.parametrize("batch", [1, 3, 5])
def test_every_spelling_of_a_coefficient_means_the_same(batch):
    quarter, a = torch.tensor(0.25), torch.tensor([1.0, 2.0, 3.0])
    general = 0.25 * torch.eye(3, dtype=F64).expand(batch, 3, 3)
    sde = equation(
        lambda t, R: a.expand(len(R), 3), lambda t, R: general, noise="general", noise_dim=3
    )
    expected = solve(sde, batch)
    spellings = {
        "isotropic": [
            0.25,
            np.float32(0.25),
            quarter,
            quarter.expand(batch),
            quarter.expand(batch, 1),
        ],
        "diagonal": [quarter.expand(3), quarter.expand(1, 3), np.full(3, 0.25)],
        "general": [general[0]],
    }
    for noise, values in spellings.items():
        for value in values:
            sde = equation(lambda t, R: a, lambda t, R, b=value: b, noise=noise, noise_dim=3)
            close(solve(sde, batch), expected)


def test_data_for_each_sample_may_keep_the_batch_axes_of_y0():
    rates = torch.randn(2, 4, 3)
    close(*(solve(equation(lambda t, R, a=a: a), 2, 4) for a in (rates, rates.flatten(0, 1))))


def test_isotropic_scales_belong_to_samples_when_the_batch_equals_dim():
    sde = equation(None, lambda t, R: torch.tensor([0.0, 1.0, 0.0]), noise="isotropic")
    start, end = solve(sde, 3)
    assert [torch.equal(*pair) for pair in zip(start, end, strict=True)] == [True, False, True]


@pytest.mark.parametrize("batch", [3, 5])
@pytest.mark.parametrize(
    ("role", "noise", "function", "message"),
    [
        ("drift", "diagonal", lambda t, R: R[:, 0, 0], "`drift` has shape"),
        ("drift", "diagonal", lambda t, R: R[:, 0, :1], "`drift` has shape"),
        ("drift", "diagonal", lambda t, R: R[:, 0].T, "batch first"),
        ("drift", "diagonal", lambda t, R: R - R.mT, "vee"),
        ("drift", "diagonal", lambda t, R: son.hat(torch.ones(3)), "vee"),
        ("diffusion", "diagonal", lambda t, R: R[:, 0, 0], "noise='isotropic'"),
        ("diffusion", "diagonal", lambda t, R: 0.1, "noise='isotropic'"),
        ("diffusion", "isotropic", lambda t, R: R[:, 0], "noise='diagonal'"),
        ("diffusion", "general", lambda t, R: R[:, 0], "`diffusion` has shape"),
    ],
)
def test_shapes_that_would_broadcast_wrongly_are_refused(batch, role, noise, function, message):
    with pytest.raises(ValueError, match=message):
        solve(equation(**{role: function}, noise=noise, noise_dim=3), batch)


def test_the_axis_of_rotations_is_not_mistaken_for_the_batch():
    with pytest.raises(ValueError, match="samples along axis 0"):
        solve(equation(lambda t, R: R[:, 0, 0], rotations=4), 4, 4)


def test_no_drift_and_no_noise():
    R0 = rotations(2)
    for sde in equation(lambda t, R: None), equation(lambda t, R: 0, lambda t, R: 0.0):
        for method in "stasp", "lie_heun", "lie_milstein", "lie_weak2":
            close(son.sdeint(sde, R0, [0, 0.1], method=method, dt=0.05)[-1], R0, 1e-15)


@pytest.mark.parametrize("name", ["drfit", "f"])
def test_a_drift_under_another_name_is_not_taken_for_zero(name):
    methods = {name: lambda self, t, R: R[:, 0], "diffusion": lambda self, t, R: torch.ones(3)}
    with pytest.raises(NotImplementedError, match=f"defines `{name}` but not `drift`"):
        solve(type("Mine", (son.SOnSDE,), methods)(3), 2)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": 1}, "`n` must be"),
        ({"n": 3, "noise": "diagonl"}, "Did you mean 'diagonal'"),
        ({"n": 3, "noise": "general"}, "needs `noise_dim`"),
        ({"n": 3, "noise_dim": 2}, "has 3 Brownian motions"),
        ({"n": 3, "sde_type": "Ito"}, "Did you mean 'ito'"),
    ],
)
def test_bad_declarations(arguments, message):
    with pytest.raises(ValueError, match=message):
        son.SOnSDE(**arguments)


@pytest.mark.parametrize(("name", "value"), [("sde_type", "stratonovich"), ("frame", "world")])
def test_a_declaration_in_the_class_body_is_not_overruled(name, value):
    cls = type("Habit", (son.SOnSDE,), {name: value})
    with pytest.raises(ValueError, match=f"Pass `{name}='{value}'`"):
        cls(3)
    assert getattr(cls(3, **{name: value}), name) == value


@pytest.mark.parametrize("make", [son.SOnSDE, son.NeuralSDE])
def test_a_module_may_be_assigned_as_a_coefficient(make):
    class Field(torch.nn.Module):
        def __init__(self, value):
            super().__init__()
            self.value = torch.nn.Parameter(torch.tensor([value]))

        def forward(self, t, R):
            return self.value

    sde = make(2)
    sde.drift, sde.diffusion = Field(0.5), Field(0.0)
    R = son.sdeint(copy.deepcopy(sde), torch.eye(2), [0, 1], method="slem", dt=0.1)[-1]
    close(R[1, 0], math.sin(0.5), 1e-6)
    assert "drift.value" in sde.state_dict()

    sde.drift = None
    close(son.sdeint(sde, torch.eye(2), [0, 1], dt=0.1)[-1], torch.eye(2), 0)
    del sde.diffusion
    assert sde.diffusion.__func__ is type(sde).diffusion


def test_telling_the_axes_apart_leaves_running_statistics_alone():
    norm = torch.nn.BatchNorm1d(3).double()
    sde = equation(lambda t, R: norm(R[:, 0]))
    sde.norm = norm
    son.sdeint(sde, rotations(3), [0, 0.02], dt=0.01)
    assert norm.num_batches_tracked == 2


@pytest.mark.filterwarnings("ignore:.*cannot map them")
@pytest.mark.parametrize("state_dependent", [True, False])
@pytest.mark.parametrize(
    ("method", "angle"), [("slem", 0.45), ("lie_heun", 0.5), ("lie_weak2", 0.5)]
)
def test_a_coefficient_may_reuse_its_buffer(method, angle, state_dependent):
    buffer = torch.zeros(1, dtype=F64)
    sde = equation(lambda t, R: buffer.fill_(float(t)), n=2, state_dependent=state_dependent)
    R = son.sdeint(sde, torch.eye(2, dtype=F64), [0, 1], method=method, dt=0.1)[-1]
    close(R[1, 0], math.sin(angle))

"""`drift_and_diffusion`, against the same equation with two methods."""

import pytest
import torch
import torchsde
from support import (
    COARSE,
    F64,
    METHODS,
    TYPES,
    Flat,
    Recorded,
    Wavy,
    all_close,
    close,
    equation,
    rotations,
    with_gradients,
)

import torchsde_son as son

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.filterwarnings(COARSE)]

TS = [0, 0.04]
STAGES = {"lie_heun": 2, "lie_weak2": 8}


class Joint(son.SOnSDE):
    """The equation `apart`, with one method for its two."""

    def __init__(self, apart, calls=None):
        super().__init__(
            apart.n,
            apart.noise,
            apart.sde_type,
            apart.noise_dim,
            vector_dim=apart.vector_dim,
            state_dependent=apart.state_dependent,
        )
        self.apart = apart
        self.count = (lambda t: None) if calls is None else calls.append

    def drift_and_diffusion(self, t, *y):
        self.count(None)
        return self.apart.drift(t, *y), self.apart.diffusion(t, *y)

    def prior_drift(self, t, *y):
        return self.apart.prior_drift(t, *y)


def solved(sde, solve=son.sdeint, **arguments):
    result = solve(sde, rotations(3), TS, dt=0.01, seed=0, **arguments)
    return with_gradients(result, sde.parameters())


@pytest.mark.parametrize("sde_type", TYPES)
@pytest.mark.parametrize("method", METHODS)
def test_one_call_serves_each_stage(method, sde_type):
    noise = ["isotropic", "diagonal", "general"][METHODS.index(method) % 3]
    apart = Wavy(3, noise, sde_type)
    calls = []
    actual = solved(Joint(apart, calls), method=method, logqp=True)
    all_close(actual, solved(apart, method=method, logqp=True))
    assert len(calls) == 4 * STAGES.get(method, 1)


@pytest.mark.parametrize("method", ["stasp", "lie_heun"])
def test_a_block_of_steps_takes_one_call_for_each_stage(method):
    apart = Wavy(blind=True, state_dependent=False)
    calls = []
    actual = solved(Joint(apart, calls), method=method, logqp=True)
    all_close(actual, solved(apart, method=method, logqp=True))
    assert len(calls) == STAGES.get(method, 1)


@pytest.mark.parametrize("route", [{"solve": son.sdeint_adjoint}, {"options": {"compile": True}}])
def test_the_adjoint_and_a_kernel_with_the_correction(route):
    apart = Wavy(3, "isotropic", "stratonovich")
    arguments = {"method": "slem", "logqp": True}
    all_close(solved(Joint(apart), **route, **arguments), solved(apart, **arguments), 1e-11)


def test_the_correction_under_torch_func_and_without_gradients():
    def end(sde, R0):
        return son.sdeint(sde, R0, TS, method="slem", dt=0.02, seed=0)[-1, :, 0, 1].sum()

    apart = Wavy(3, "diagonal", "stratonovich").requires_grad_(False)
    R0 = rotations(2)
    assert not end(Joint(apart), R0).requires_grad
    close(torch.func.grad(end, 1)(Joint(apart), R0), torch.func.grad(end, 1)(apart, R0))


def test_with_a_vector_each_half_is_a_pair():
    apart = equation(
        lambda t, R, x: (x, -son.vee(R)), lambda t, R, x: (None, x.cos()), vector_dim=3
    )
    y0 = rotations(3), torch.randn(3, 3, dtype=F64)
    actual, expected = (
        son.sdeint(sde, y0, TS, method="lie_heun", dt=0.01, seed=0) for sde in (Joint(apart), apart)
    )
    all_close(actual, expected)


def test_a_flow_follows_the_drift_only_if_asked_by_name():
    apart = Wavy()
    with pytest.raises(ValueError, match="has a diffusion"):
        son.flow(Joint(apart), rotations(3), TS)
    calls = []
    names = {"drift": "drift"}
    all_close(
        solved(Joint(apart, calls), son.flow, names=names), solved(apart, son.flow, names=names)
    )
    assert len(calls) == 8


@pytest.mark.parametrize(
    ("method", "sde_type", "stages"),
    [("euler", "ito", 1), ("midpoint", "stratonovich", 2), ("reversible_heun", "stratonovich", 1)],
)
def test_torchsdes_own_methods_take_one_call_for_each_stage(method, sde_type, stages):
    def solve(sde, end, **arguments):
        ts = torch.tensor([0, end], dtype=F64)
        return torchsde.sdeint(sde, rotations(2).flatten(1), ts, bm, method, 1 / 8, **arguments)

    apart = Wavy(3, "diagonal", sde_type)
    bm = Recorded.draw(8, 2, 3)
    short = []
    long = []
    close(solve(Joint(apart, short), 0.5), solve(Flat(apart), 0.5))
    solve(Joint(apart, long), 1)
    assert len(long) - len(short) == 4 * stages
    prior = {"names": {"drift": "h"}}
    close(solve(Joint(apart), 0.5, **prior), solve(Flat(apart), 0.5, **prior))


def test_an_f_of_a_subclass_is_not_overruled():
    class Still(Joint):
        def f(self, t, y):
            return torch.zeros_like(y)

    assert hasattr(Joint(Wavy()), "f_and_g")
    assert not hasattr(Still(Wavy()), "f_and_g")
    assert not hasattr(Wavy(), "f_and_g_prod")


def test_a_flat_f_and_g_runs_once_for_the_correction():
    flat = Flat(Wavy(3, "general", "stratonovich"))
    calls = []

    class Both(torch.nn.Module):
        noise_type = "general"
        sde_type = "stratonovich"

        def f_and_g(self, t, y):
            calls.append(None)
            return flat.f(t, y), flat.g(t, y)

    def solve(sde, end):
        return son.sdeint(sde, rotations(2), [0, end], method="slem", dt=0.01, seed=0)

    close(solve(Both(), 0.04), solve(flat, 0.04))
    assert len(calls) == 1 + 4  # the first counts the channels


def coefficients(sde, **arguments):
    """The drift and the diffusion of an equation on the circle, read off two steps."""
    bm = Recorded(torch.tensor([[[0.0], [1.0]]], dtype=F64))
    R0 = torch.eye(2, dtype=F64).expand(2, 2, 2)
    R = son.sdeint(sde, R0, [0, 1], bm, "slem", 1, **arguments)[-1]
    without, with_noise = torch.atan2(R[:, 1, 0], R[:, 0, 0]).tolist()
    return pytest.approx((without, with_noise - without))


def rate(value):
    return torch.tensor([value], dtype=F64)


class Apart(son.SOnSDE):
    def drift(self, t, R):
        return rate(0.1)

    def diffusion(self, t, R):
        return rate(0.2)

    def other(self, t, R):
        return rate(0.7), rate(0.8)

    def field(self, t, R):
        return rate(0.9)


class Together(Apart):
    def drift_and_diffusion(self, t, R):
        return rate(0.3), rate(0.4)


def test_the_latest_definition_gives_each_coefficient():
    class NewDrift(Together):
        def drift(self, t, R):
            return rate(0.5)

    class Tied(son.SOnSDE):
        drift = Apart.drift
        drift_and_diffusion = Together.drift_and_diffusion

    assigned = Together(2)
    assigned.diffusion = lambda t, R: rate(0.6)
    assert coefficients(Together(2)) == (0.3, 0.4)
    assert coefficients(NewDrift(2)) == (0.5, 0.4)
    assert coefficients(assigned) == (0.3, 0.6)
    assert coefficients(Tied(2)) == (0.3, 0.4)


def test_names_outrank_every_definition():
    both = {"drift_and_diffusion": "other"}
    assert coefficients(Together(2), names={"drift": "field"}) == (0.9, 0.4)
    assert coefficients(Together(2), names={"diffusion": "field"}) == (0.3, 0.9)
    assert coefficients(Apart(2), names=both) == (0.7, 0.8)
    assert coefficients(Apart(2), names={**both, "drift": "field"}) == (0.9, 0.8)


@pytest.mark.parametrize("is_inherited", [False, True])
@pytest.mark.parametrize(("role", "expected"), [("drift", (0.9, 0.4)), ("diffusion", (0.3, 0.9))])
def test_names_must_choose_between_an_assigned_pair_and_a_half(role, expected, is_inherited):
    if is_inherited:
        sde = type("Child", (Together,), {role: Apart.field})(2)
    else:
        sde = son.SOnSDE(2)
        setattr(sde, role, Apart(2).field)
    sde.drift_and_diffusion = Together(2).drift_and_diffusion
    with pytest.raises(ValueError, match=f"has a `{role}`.*names="):
        coefficients(sde)
    assert coefficients(sde, names={role: role}) == expected
    assert coefficients(sde, names={"drift_and_diffusion": "drift_and_diffusion"}) == (0.3, 0.4)


def test_an_assigned_pair_replaces_that_of_the_class():
    sde = Together(2)
    sde.drift_and_diffusion = sde.other
    assert coefficients(sde) == (0.7, 0.8)
    assert coefficients(sde, names={"drift": "field"}) == (0.9, 0.8)


def test_a_named_pair_that_torchsdes_logqp_would_ignore_is_refused():
    y0 = rotations(2, n=2).flatten(1)
    names = {"drift_and_diffusion": "other"}
    with pytest.raises(ValueError, match="own methods ignore"):
        torchsde.sdeint(Together(2), y0, TS, method="euler", logqp=True, names=names)


def test_the_defaults_lead_to_what_a_parent_wrote():
    class Doubled(Apart):
        def drift_and_diffusion(self, t, R):
            a, b = super().drift_and_diffusion(t, R)
            return 2 * a, b

    class Halved(Joint):
        def drift(self, t, R):
            return super().drift(t, R) / 2

    assert coefficients(Doubled(2)) == (0.2, 0.2)
    assert coefficients(Halved(Apart(2))) == (0.05, 0.2)


def test_a_new_pair_drops_what_a_parent_promised():
    def both(self, t, R):
        return None, 1 + R[:, 0, 1]

    for parent in son.BrownianMotion, son.NoisyGradientFlow:
        sde = type("Changed", (parent,), {"drift_and_diffusion": both})(3)
        fresh = equation(
            None, lambda t, R: 1 + R[:, 0, 1], noise="isotropic", sde_type=sde.sde_type
        )
        actual, expected = (
            son.sdeint(x, rotations(2), TS, method="slem", dt=0.01, seed=0) for x in (sde, fresh)
        )
        close(actual, expected)


@pytest.mark.parametrize(
    ("result", "error", "message"),
    [
        (lambda R: R[:2, 0], TypeError, "must return a pair"),
        (lambda R: (R[:, 0], R[:, 0, :2]), ValueError, "diffusion from `drift_and_diffusion`"),
        (lambda R: (R[:, 0].T, None), ValueError, "samples along axis 1"),
    ],
)
def test_faults_are_named(result, error, message):
    sde = son.SOnSDE(3)
    sde.drift_and_diffusion = lambda t, R: result(R)
    with pytest.raises(error, match=message):
        son.sdeint(sde, rotations(3), TS)

"""Every warning and every refusal, down every route."""

import functools
import warnings

import pytest
import torch
from support import F64, close, equation, identities, plain_torch, rotations
from torch.utils._python_dispatch import TorchDispatchMode

import torchsde_son as son

TS = [0.0, 0.2, 0.4]
Z = torch.tensor([0.0, 0.0, 1.0], dtype=F64)


class Device(TorchDispatchMode):
    """Under any mode, a solve defers its checks as it does on a GPU."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        return func(*args, **kwargs or {})


def by_sdeint(sde, R0, solve=son.sdeint, **arguments):
    result = solve(sde, R0, TS, **arguments)
    return (result[0] if arguments.get("logqp") else result)[-1]


def by_event(sde, R0, **arguments):
    return son.sdeint_event(sde, R0, TS[::2], lambda t, R: 2 + R[:, 0, 0], **arguments)[1]


def by_flow(sde, R0, **arguments):
    return son.flow(sde, R0, TS, **arguments)[0][-1]


def by_integrator(sde, R0, **arguments):
    run = son.Integrator(sde, R0, **arguments)
    for t in TS[1:]:
        run.step_to(t)
    return run.y


def adaptive(sde, R0, **arguments):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "With adaptive steps")
        return by_sdeint(sde, R0, adaptive=True, atol=1e3, **arguments)


def within(context, route):
    def run(*args, **arguments):
        with context():
            return route(*args, **arguments)

    return run


def compiled(route, value=True):
    def run(*args, options=None, **arguments):
        return route(*args, options={"compile": value, **(options or {})}, **arguments)

    return run


def by_torch_compile(*args, **arguments):
    """It traces as usual but generates no code, which is the slow part."""
    with plain_torch(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "compile", functools.partial(torch.compile, backend="eager"))
        return compiled(by_sdeint)(*args, **arguments)


by_adjoint = functools.partial(by_sdeint, solve=son.sdeint_adjoint)
ROUTES = {
    "eager": by_sdeint,
    "blockwise": by_sdeint,
    "inference": within(torch.inference_mode, by_sdeint),
    "deferred": within(Device, by_sdeint),
    "kernel": compiled(by_sdeint),
    "inference kernel": within(torch.inference_mode, compiled(by_sdeint)),
    "torch.compile": by_torch_compile,
    "adjoint": by_adjoint,
    "adjoint kernel": compiled(by_adjoint),
    "adaptive": adaptive,
    "adaptive kernel": compiled(adaptive),
    "event": by_event,
    "event kernel": compiled(by_event),
    "flow": by_flow,
    "flow kernel": compiled(by_flow),
    "integrator": by_integrator,
    "integrator kernel": compiled(by_integrator),
    "integrator once": compiled(by_integrator, "once"),
}


def routes(*without):
    """All of them, but for the families in which a fault cannot arise."""
    names = [name for name in ROUTES if name.split()[0] not in without]
    return pytest.mark.parametrize("route", names)


def solve(route, drift, diffusion=None, method="stasp", R0=None, declared=None, **arguments):
    sde = equation(drift, diffusion, state_dependent=route != "blockwise", **declared or {})
    R0 = identities(2) if R0 is None else R0
    return ROUTES[route](sde, R0, method=method, dt=0.01, **arguments)


def later(t, value):
    """Zero for the steps that a compiler looks at."""
    return torch.where(t > 0.295, value, 0.0)


def warns_once(words, run):
    with pytest.warns(UserWarning) as caught:
        run()
    messages = [str(x.message) for x in caught if "cannot compile" not in str(x.message)]
    assert len(messages) == 1 and words in messages[0], messages


@routes("blockwise", "flow")  # whose drifts see only a copy
def test_a_change_of_the_state_in_place_is_refused(route):
    def drift(t, R):
        v = R[:, 0]
        v *= 1.01
        return v

    with pytest.raises(ValueError, match="changed its state in place"):
        solve(route, drift)


@routes()
def test_nan_is_reported_with_its_step(route):
    with pytest.raises(FloatingPointError, match=r"in the step from t = 0\.(3|29)"):
        solve(route, lambda t, R: later(t, torch.nan) * Z)


@routes()
def test_a_wrong_shape_is_refused(route):
    with pytest.raises(ValueError, match=r"`drift` has shape \(4,\)"):
        solve(route, lambda t, R: t * torch.ones(4))


@routes("blockwise")
def test_the_logarithm_of_no_rotation_is_refused(route):
    with pytest.raises(ValueError, match="must hold rotations"):
        solve(route, lambda t, R: son.vee(son.log(R * (1 + later(t, 1.0)))))


@routes("adaptive")
@pytest.mark.filterwarnings("ignore:.*cannot compile")
def test_a_step_beyond_tasp_is_refused(route):
    with pytest.raises(ValueError, match=r"from t = 0\.3 to 0\.31 is too large"):
        solve(route, lambda t, R: later(t, 150.0) * Z, options={"large_step": "raise"})


@routes()
def test_a_split_step_is_warned_of(route):
    warns_once("had to be split", lambda: solve(route, lambda t, R: later(t, 900.0) * Z))


@routes("adaptive")
def test_the_excess_of_a_drift_is_warned_of(route):
    warns_once("degrees in all", lambda: solve(route, lambda t, R: later(t, 50.0) * Z))


@routes("adaptive", "flow")
def test_the_excess_of_noise_is_warned_of(route):
    def run():
        solve(
            route,
            None,
            lambda t, R: 1.0,
            R0=identities(40, 6),
            declared={"n": 6, "noise": "isotropic"},
        )

    with pytest.warns(UserWarning, match="is coarse"):
        run()


@routes("event", "flow")
def test_a_gap_beyond_the_noise_is_warned_of(route):
    declared = {"noise": "general", "noise_dim": 1, "prior_drift": lambda t, R: None}

    def run():
        drift = lambda t, R: later(t, 1.0) * Z.roll(1)  # noqa: E731
        solve(route, drift, lambda t, R: Z[:, None], "slem", declared=declared, logqp=True)

    warns_once("the diffusion cannot produce", run)


@routes("blockwise", "flow")
def test_noise_that_is_not_tangent_is_warned_of(route):
    class Swelling(torch.nn.Module):
        noise_type = "scalar"
        sde_type = "ito"

        def f(self, t, y):
            return 0 * y

        def g(self, t, y):
            return y[..., None]

    warns_once(
        "not tangent", lambda: ROUTES[route](Swelling(), rotations(2), method="slem", dt=0.01)
    )


@routes()
def test_steps_land_on_a_signal_in_a_closure(route):
    rate = son.Signal([0.0, 0.3333], torch.stack([Z, -2 * Z]))
    R = solve(route, lambda t, R: rate(t), method="slem")
    close(torch.atan2(R[:, 1, 0], R[:, 0, 0]), [0.3333 - 2 * 0.0667] * 2)


@routes()
def test_a_sound_equation_gets_no_warning(route):
    R = solve(route, lambda t, R: Z, method="slem")
    close(torch.atan2(R[:, 1, 0], R[:, 0, 0]), [0.4] * 2)

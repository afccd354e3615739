"""Adaptive steps must suit the gradients too, and finding that out must leave no trace."""

import gc
import math
import weakref

import pytest
import torch
import torchsde
from scipy.integrate import quad
from support import F32, F64, Wavy, all_close, close, equation, identities, rotations
from torch.autograd import forward_ad
from torch.utils.checkpoint import checkpoint

import torchsde_son as son

pytestmark = pytest.mark.sampled

DOPRI = {"method": "lie_dopri5", "adaptive": True}
HEUN = {"method": "lie_heun", "adaptive": True}
OFF = {"control_gradients": False}

RATE = 60
OF_GAIN = (1 - math.cos(RATE)) / RATE  # the integral of the fast term from 0 to 1


def zero(*shape, dtype=F64):
    return torch.zeros(shape or (1,), dtype=dtype, requires_grad=True)


def angle(Rs):
    return torch.atan2(Rs[-1, 0, 1, 0], Rs[-1, 0, 0, 0])


def shaken(gain, rate=RATE, diffusion=None):
    """It turns steadily, so that the state needs no short steps while `gain` is zero."""
    return equation(
        lambda t, R: 1 + gain * torch.sin(rate * t),
        diffusion,
        n=2,
        noise="isotropic",
        sde_type="stratonovich",
    )


def shaken_angle(gain, solve=son.sdeint, ts=(0, 1), **arguments):
    return angle(solve(shaken(gain), identities(1, 2, gain.dtype), ts, seed=0, **DOPRI | arguments))


def by_backward(**arguments):
    gain = zero(dtype=arguments.pop("dtype", F64))
    return torch.autograd.grad(shaken_angle(gain, **arguments), gain)[0]


def by_adjoint():
    gain = zero()
    end = shaken_angle(gain, son.sdeint_adjoint, adjoint_params=[gain])
    return torch.autograd.grad(end, gain)[0]


def by_torchsde():
    gain = zero()
    ys = torchsde.sdeint(shaken(gain), identities(1, 2).flatten(1), [0, 1], **DOPRI)
    return torch.autograd.grad(angle(ys.unflatten(-1, (2, 2))), gain)[0]


def by_flow():
    gain = zero()
    Rs, _ = son.flow(shaken(gain), identities(1, 2), [0, 1], **DOPRI)
    return torch.autograd.grad(angle(Rs), gain)[0]


def by_duals():
    with forward_ad.dual_level():
        gain = forward_ad.make_dual(torch.zeros(1, dtype=F64), torch.ones(1, dtype=F64))
        return forward_ad.unpack_dual(shaken_angle(gain)).tangent


def by_jacfwd():
    return torch.func.jacfwd(shaken_angle)(torch.zeros(1, dtype=F64))


def by_checkpoint():
    gain = zero()
    return torch.autograd.grad(checkpoint(shaken_angle, gain, use_reentrant=False), gain)[0]


def by_second_derivative():
    gain = zero()
    (first,) = torch.autograd.grad(shaken_angle(gain) ** 2 / 2, gain, create_graph=True)
    return torch.autograd.grad(first, gain)[0].sqrt()


WAYS = {
    "backward": by_backward,
    "float32": lambda: by_backward(dtype=F32),
    "heun": lambda: by_backward(method="lie_heun", options={"dt_max": 0.2}),
    "compile": lambda: by_backward(options={"compile": True}),
    "reversed": lambda: -by_backward(ts=[1, 0]),
    "outputs": lambda: by_backward(ts=[0, 0.05, 0.05, 0.1, 0.45, 1], options={"jump_ts": [0.7]}),
    "adjoint": by_adjoint,
    "torchsde": by_torchsde,
    "flow": by_flow,
    "checkpoint": by_checkpoint,
    "twice": by_second_derivative,
    "grad": lambda: torch.func.grad(shaken_angle)(torch.zeros(1, dtype=F64)),
    "jacrev": lambda: torch.func.jacrev(shaken_angle)(torch.zeros(1, dtype=F64)),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_parameter_at_zero_that_multiplies_a_fast_term(way):
    assert WAYS[way]().item() == pytest.approx(OF_GAIN, rel=5e-3)


@pytest.mark.sweep
@pytest.mark.parametrize("way", [by_duals, by_jacfwd])
def test_forward_mode(way):
    assert way().item() == pytest.approx(OF_GAIN, rel=5e-3)


@pytest.mark.sweep
def test_a_new_kernel_within_a_checkpoint():
    gain = zero()
    sde = equation(lambda t, R: gain * torch.sin(RATE * t) + 0 * R[:, 0, :1].atan(), n=2)
    settings = {"options": {"compile": True}, "use_reentrant": False, **DOPRI}
    Rs = checkpoint(son.sdeint, sde, identities(1, 2), [0, 1], **settings)
    close(torch.autograd.grad(angle(Rs), gain)[0], [OF_GAIN], 1e-4)


def test_the_control_can_be_switched_off():
    assert by_backward(options=OFF).item() != pytest.approx(OF_GAIN, rel=0.02)
    with pytest.raises(TypeError, match="'control_gradients' must be True or False"):
        by_backward(options={"control_gradients": "no"})


@pytest.mark.parametrize(("method", "periods"), [("lie_heun", 16), ("lie_dopri5", 360)])
def test_a_term_that_is_the_same_at_every_stage_of_every_step(method, periods):
    gain = zero()
    sde = equation(lambda t, R: gain * torch.cos(math.pi * periods * t)[..., None] ** 2, n=2)
    sde.state_dependent = False
    options = {"dt_max": 1 / 4}
    Rs = son.sdeint(sde, identities(1, 2), [0, 1], None, method, 1, True, options=options)
    close(torch.autograd.grad(angle(Rs), gain)[0], [1 / 2], 0.01)


@pytest.mark.parametrize("given", [False, True])
def test_with_noise_the_shorter_steps_keep_the_path(given):
    gain = zero()
    bm = torchsde.BrownianInterval(0, 1, size=(1, 1), dtype=F64, entropy=1) if given else None
    arguments = shaken(gain, diffusion=lambda t, R: 0.3), identities(1, 2), [0, 1], bm
    settings = {"seed": 0, "dt": 1, "options": {"dt_max": 0.2}, **HEUN}
    with torch.no_grad():
        path = son.sdeint(*arguments, **settings)
    Rs = son.sdeint(*arguments, **settings)
    close(Rs, path)
    assert torch.autograd.grad(angle(Rs), gain)[0].item() == pytest.approx(OF_GAIN, rel=0.01)


@pytest.mark.parametrize(
    ("method", "stiffness", "dtype"),
    [
        ("lie_dopri5", 40, F64),
        ("lie_heun", 100, F64),
        pytest.param("lie_dopri5", 400, F32, marks=pytest.mark.sweep),  # which overflows at first
    ],
)
def test_steps_at_rest_that_are_unstable_for_the_gradient(method, stiffness, dtype):
    push = zero(3, dtype=dtype)
    sde = equation(lambda t, R: push - stiffness * son.vee(R))
    R0 = identities(2, dtype=dtype)
    Rs = son.sdeint(sde, R0, [0, 1], method=method, adaptive=True, options={"dt_max": 0.1})
    son.vee(Rs[-1, 0])[0].backward()
    assert push.grad[0].item() == pytest.approx(1 / stiffness, rel=1e-3)


@pytest.mark.sweep
@pytest.mark.parametrize("columns", [None, 1])
def test_the_gradient_in_a_start_at_rest(columns):
    """A small swing of the vector has the angular frequency 30."""
    x0 = zero(1, 2)
    sde = equation(
        lambda t, R, x: (None, 30 * torch.stack([x[:, 1], -x[:, 0]], 1)),
        vector_dim=2,
        columns=columns,
    )
    _, xs = son.sdeint(sde, (identities(1)[..., :columns], x0), [0, 1], **DOPRI)
    close(torch.autograd.grad(xs[-1, 0, 0], x0)[0], [[math.cos(30), math.sin(30)]], 2e-3)


def test_one_of_several_rotations():
    gain = zero()
    shares = torch.tensor([[0.0], [1.0]], dtype=F64)
    sde = equation(lambda t, R: 1 + shares * gain * torch.sin(RATE * t), n=2, rotations=2)
    Rs = son.sdeint(sde, torch.eye(2, dtype=F64).expand(1, 2, 2, 2), [0, 1], **DOPRI)
    close(torch.autograd.grad(angle(Rs[:, :, 1]), gain)[0], [OF_GAIN], 1e-4)


def test_the_kink_of_a_clamp():
    limit = torch.tensor([0.81], dtype=F64, requires_grad=True)
    sde = equation(lambda t, R: 0.01 * t.clamp(max=limit), n=2)
    Rs = son.sdeint(sde, identities(1, 2), [0, 1], dt=1, options={"dt_max": 0.1}, **HEUN)
    assert torch.autograd.grad(angle(Rs), limit)[0].item() == pytest.approx(0.0019, rel=0.03)


@pytest.mark.sweep
def test_the_gradient_of_the_kl():
    gain = zero()
    sde = equation(
        lambda t, R: 1 + gain * torch.sin(RATE * t),
        lambda t, R: 1.0,
        2,
        lambda t, R: gain * torch.sin(2 * RATE * t),
        noise="isotropic",
    )
    options = {"dt_max": 0.2}
    _, kl = son.sdeint(sde, identities(1, 2), [0, 1], logqp=True, seed=0, options=options, **HEUN)
    expected = OF_GAIN - (1 - math.cos(2 * RATE)) / (2 * RATE)
    assert torch.autograd.grad(kl.sum(), gain)[0].item() == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
def test_the_gradient_in_the_values_of_a_signal_and_in_the_times(solve):
    values = zero(2, 1)
    ts = torch.tensor([0, 1], dtype=F64, requires_grad=True)
    sde = son.SOnSDE(2)
    sde.signal = son.Signal(torch.tensor([0, 2], dtype=F64), values, "linear")
    sde.drift = lambda t, R: 1 + sde.signal(t) * torch.sin(RATE * t)
    of_values, of_times = torch.autograd.grad(
        angle(solve(sde, identities(1, 2), ts, **DOPRI)), [values, ts]
    )
    second, _ = quad(lambda t: t / 2, 0, 1, weight="sin", wvar=RATE)
    close(of_values, [[OF_GAIN - second], [second]], 1e-4)
    close(of_times, [-1, 1], 1e-9)


@pytest.mark.parametrize("method", ["lie_heun", "lie_dopri5"])
def test_an_ordinary_solve_keeps_its_steps(method):
    """The gradient in `unused` is zero in theory."""
    weights = torch.linspace(-1, 1, 27).view(9, 3).requires_grad_()
    unused = zero(dtype=F32)
    sde = equation(lambda t, R: (R.flatten(1) @ weights + unused).softmax(1) + t)
    R0 = rotations(4, dtype=F32).requires_grad_()
    arguments = sde, R0, [0, 0.1, 1], None, method, 0.01, True
    Rs = son.sdeint(*arguments, options={"dt_max": 0.04})
    assert torch.equal(Rs, son.sdeint(*arguments, options={"dt_max": 0.04} | OFF))


def test_an_ordinary_solve_with_noise_keeps_its_steps():
    sde = Wavy(3, "diagonal", "stratonovich")
    arguments = sde, rotations(4), [0, 0.2], None, "lie_heun", 0.01, True, 0, 3e-3
    results = [
        torch.autograd.grad(son.sdeint(*arguments, options=options, seed=0)[-1].sum(), sde.A)
        for options in ({"dt_max": 1}, {"dt_max": 1} | OFF)
    ]
    all_close(*results)


@pytest.mark.parametrize(
    ("limit", "way_out"),
    [({"dt_min": 0.04}, "Lower dt_min = 0.04"), ({"options": {"max_steps": 30}}, "max_steps = 30")],
)
def test_at_a_limit_it_warns_once(limit, way_out):
    with pytest.warns(UserWarning, match=f"gradients .* may be inaccurate.*{way_out}") as caught:
        son.sdeint(shaken(zero(), 1000), identities(1, 2), [0, 1], dt=0.1, **DOPRI, **limit)
    assert len(caught) == 1


def test_it_gives_up_on_a_term_that_is_far_too_fast():
    sde = shaken(zero(), 1e7)
    sde.state_dependent = False
    with pytest.warns(UserWarning, match="may be inaccurate.*'dt_max'"):
        son.sdeint(sde, identities(1, 2), [0, 1], options={"dt_max": 0.5}, **HEUN)


def test_a_gradient_that_is_nan_on_any_steps_does_not_shorten_them():
    root = zero()
    sde = equation(lambda t, R: 1 + 0 * root.sqrt(), n=2)
    arguments = sde, identities(1, 2), [0, 1]
    assert son.explain(*arguments, **DOPRI) == son.explain(*arguments, options=OFF, **DOPRI)


def test_a_backward_pass_that_cannot_be_tried_gets_a_warning():
    gain = zero()
    sde = equation(lambda t, R: checkpoint(torch.exp, gain, use_reentrant=True), n=2)
    with pytest.warns(UserWarning, match="no error control"):
        Rs = son.sdeint(sde, identities(1, 2), [0, 1], **DOPRI)
    assert gain.grad is None
    angle(Rs).backward()
    close(gain.grad, [1])


def test_the_graph_before_the_solve_is_left_alone():
    """The equation reads a leaf, and a tensor that was computed from it and that it hides."""
    leaf = zero()
    between = leaf.sin()
    hidden = 2 * between
    calls = []
    for x in leaf, between, hidden:
        x.register_hook(calls.append)
        x.retain_grad()
    sde = equation(lambda t, R: leaf + hidden * torch.sin(RATE * t), n=2)
    Rs = son.sdeint(sde, identities(1, 2), [0, 1], **DOPRI)
    assert not calls and leaf.grad is None and hidden.grad is None

    angle(Rs).backward()
    assert len(calls) == 3
    close(hidden.grad, [OF_GAIN], 1e-4)
    close(leaf.grad, [1 + 2 * OF_GAIN], 2e-4)


def test_no_graph_outlives_its_backward_pass():
    leaf = zero()
    sde = son.SOnSDE(2)
    sde.rate = leaf.cos()
    sde.drift = lambda t, R: sde.rate
    angle(son.sdeint(sde, identities(1, 2), [0, 1], **DOPRI)).backward()
    sde.rate = None
    alive = weakref.ref(leaf)
    del leaf
    gc.collect()
    assert alive() is None


class Remembering(son.SOnSDE):
    """Each call leaves three traces, which have no effect on the drift."""

    def __init__(self):
        super().__init__(2)
        self.gain = torch.nn.Parameter(torch.zeros(1, dtype=F64))
        self.norm = torch.nn.BatchNorm1d(4, dtype=F64)
        self.draws = []

    def drift(self, t, R):
        self.norm(R.flatten(1))
        self.draws.append(torch.rand(()).item())
        return self.gain * torch.sin(RATE * t)


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
def test_only_the_steps_that_count_leave_traces(solve):
    sde = Remembering()
    torch.manual_seed(0)
    Rs = solve(sde, identities(2, 2), [0, 1], seed=0, **DOPRI)
    draws = [*sde.draws, torch.rand(()).item()]
    assert sde.norm.num_batches_tracked == len(sde.draws)
    torch.manual_seed(0)
    assert draws == [torch.rand(()).item() for _ in draws]
    close(torch.autograd.grad(angle(Rs), sde.gain)[0], [OF_GAIN], 1e-4)

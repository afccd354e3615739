"""Random combinations of features, each against its samples solved plainly, one by one."""

import contextlib
import math
import random
import warnings
from types import SimpleNamespace

import pytest
import torch
import torchsde
from support import COARSE, F32, F64, METHODS, column, plain_torch, rotations

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)

FEATURES = {
    "entry": ["sdeint", "adjoint", "torchsde", "integrator", "event", "flow"],
    "method": [*METHODS, "lie_dopri5"],
    "space": [
        {"n": 2},
        {"n": 3},
        {"n": 3, "frame": "world"},
        {"n": 4},
        {"n": 4, "columns": 1},
        {"n": 3, "vector_dim": 2},
        {"n": 3, "rotations": 2},
    ],
    "noise": [None, "isotropic", "diagonal", "general"],
    "sde_type": ["ito", "stratonovich"],
    "batch": [(3,), (2, 3), (5,)],
    "own_times": [False, True],
    "signal": [None, "hold", "linear", "cubic"],
    "signal_is_held": [False, True],
    "own_stamps": [False, True],
    "direction": [1, -1],
    "dtype": [F32, F64],
    "logqp": [False, True],
    "mode": [torch.enable_grad, torch.enable_grad, torch.no_grad, torch.inference_mode],
    "route": ["eager", "plain", "blockwise", "compile"],
}


def combination(seed):
    rng = random.Random(seed)
    case = SimpleNamespace(**{name: rng.choice(values) for name, values in FEATURES.items()})
    if case.method == "lie_dopri5" or case.entry == "flow":
        case.noise = None
    if case.noise in (None, "general") or case.entry in ("event", "flow"):
        case.logqp = False
    if case.entry in ("event", "flow") and case.route == "blockwise":
        case.route = "eager"
    case.own_stamps &= case.own_times  # else a sample lands on the stamps of the others too
    return case


class Equation(son.SOnSDE):
    """`data` has a row for each sample."""

    def __init__(self, case, weight, data, signal):
        noise_dim = 2 if case.noise == "general" else None
        super().__init__(
            noise=case.noise or "isotropic",
            sde_type=case.sde_type,
            noise_dim=noise_dim,
            state_dependent=case.route != "blockwise",
            **case.space,
        )
        self.case = case
        self.weight = weight
        self.data = data
        self.read = lambda t: signal(t) if signal else 0
        if case.signal_is_held:
            self.signal = signal

    def waves(self, t, R, x, first, count):
        """`(batch, count)`."""
        weight = self.weight[:, first : first + count]
        phases = self.data + column(t).to(R) + self.read(t) + weight[0]
        if self.state_dependent:
            state = torch.cat([R.flatten(1), *x], 1)
            phases = phases + state @ weight[: state.shape[1]]
        return phases.sin()

    def coefficient(self, t, R, x, first, *tail):
        axes = (self.rotations,) if self.rotations else ()
        shape = (*axes, *(self.dim if n is None else n for n in tail))
        rotational = self.waves(t, R, x, first, math.prod(shape)).unflatten(1, shape)
        if not x:
            return rotational
        shape = tuple(self.vector_dim if n is None else n for n in tail)
        return rotational, self.waves(t, R, x, first + 1, math.prod(shape)).unflatten(1, shape)

    def drift(self, t, R, *x):
        return self.coefficient(t, R, x, 0, None)

    def prior_drift(self, t, R, *x):
        return self.coefficient(t, R, x, 3, None)

    def noise_scales(self, t, R, *x):
        tail = {"isotropic": (1,), "diagonal": (None,), "general": (None, 2)}[self.noise]
        waves = self.coefficient(t, R, x, 6, *tail)
        return tuple(0.5 + 0.2 * w for w in waves) if x else 0.5 + 0.2 * waves


class NoisyEquation(Equation):
    diffusion = Equation.noise_scales


class Path:
    """A smooth path for each sample, which any steps can follow."""

    def __init__(self, rates):
        self.rates = rates
        self.shape = rates.shape

    def __call__(self, t0, t1, return_A=False):
        dW = (self.rates * t1).sin() - (self.rates * t0).sin()
        return (dW, dW.new_zeros(*dW.shape, dW.shape[1])) if return_A else dW


def inputs_of(case):
    """In float64 with one batch axis, and with values that float32 holds exactly."""
    count = math.prod(case.batch)
    space = case.space
    axes = [space["rotations"]] if "rotations" in space else []
    gaps = torch.randint(1, 20, (3, count if case.own_times else 1)) / 128
    stamps = (torch.randint(1, 40, (5, count if case.own_stamps else 1)) / 256).cumsum(0)
    given = {
        "R0": rotations(count, *axes, n=space["n"])[..., : space.get("columns")],
        "x0": torch.randn(count, 2),
        "weight": torch.randn(20, 20) / 2,
        "data": torch.randn(count, 1),
        "values": torch.randn(5, count, 1),
        "rates": 9 * torch.rand(count, 12),
        "ts": gaps.cumsum(0).flip(0) if case.direction < 0 else gaps.cumsum(0),
        "stamps": torch.cat([0 * stamps[:1], stamps[1:-1], 1 + stamps[-1:]]),
    }
    return {name: x.double() for name, x in given.items()}


def pose(case, given, rows, batch, dtype):
    """The equation, `y0`, `ts` and the keywords, for some of the samples."""
    own = {name: given[name][rows].to(dtype) for name in ("R0", "x0", "data", "rates")}
    signal = None
    if case.signal:
        stamps = given["stamps"][:, rows] if case.own_stamps else given["stamps"][:, 0]
        signal = son.Signal(stamps, given["values"][:, rows].to(dtype), case.signal)
    kind = NoisyEquation if case.noise else Equation
    sde = kind(case, given["weight"].to(dtype), own["data"], signal)
    y0 = [own["R0"], own["x0"]] if sde.vector_dim else [own["R0"]]
    y0 = tuple(part.reshape(*batch, *part.shape[1:]) for part in y0)
    ts = given["ts"][:, rows].reshape(-1, *batch) if case.own_times else given["ts"][:, 0]
    arguments = {"method": case.method, "dt": 1 / 32}
    if case.noise:
        arguments["bm"] = Path(own["rates"][:, : sde.noise_dim])
    if case.logqp:
        arguments["logqp"] = True
    return sde, y0 if sde.vector_dim else y0[0], ts.to(dtype), arguments


def tensors_in(result):
    if isinstance(result, torch.Tensor):
        return [result]
    return [x for item in result for x in tensors_in(item)]


def solve(entry, sde, y0, ts, learnt, **arguments):
    """The tensors of the result, each with an axis of times before the batch."""
    if entry == "integrator":
        run = son.Integrator(sde, y0, ts[0], **arguments)
        steps = [tensors_in(run.step_to(t)) for t in ts[1:]]
        return [torch.stack(parts) for parts in zip(*steps, strict=True)]
    if entry == "event":
        found = son.sdeint_event(
            sde, y0, ts[::2], lambda t, R, *x: 2 + R.flatten(1)[:, 0], **arguments
        )
        return [part[None] for part in tensors_in(found[1])]
    if entry == "adjoint":
        arguments["adjoint_params"] = learnt
    function = {
        "sdeint": son.sdeint,
        "adjoint": son.sdeint_adjoint,
        "torchsde": torchsde.sdeint,
        "flow": son.flow,
    }[entry]
    return [part[-(len(ts) - 1) :] for part in tensors_in(function(sde, y0, ts, **arguments))]


def one_by_one(case, given):
    entry = "flow" if case.entry == "flow" else "sdeint"
    plainest = SimpleNamespace(**{**vars(case), "signal_is_held": True})
    samples = []
    for row in range(math.prod(case.batch)):
        sde, y0, ts, arguments = pose(plainest, given, slice(row, row + 1), (1,), F64)
        ts = ts.flatten()[:: 2 if case.entry == "event" else 1]
        samples.append(solve(entry, sde, y0, ts, [], **arguments))
    return [torch.cat(parts, 1) for parts in zip(*samples, strict=True)]


def with_gradients(parts, learnt):
    parts = [part.flatten().double() for part in parts]
    if not torch.is_grad_enabled():
        return parts
    loss = sum((part * torch.arange(len(part)).cos()).sum() for part in parts)
    return [*parts, *torch.autograd.grad(loss, learnt, materialize_grads=True)]


def check(seed):
    case = combination(seed)
    given = inputs_of(case)
    learnt = [given[name].requires_grad_() for name in ("weight", "data", "values", "R0")]
    expected = with_gradients(one_by_one(case, given), learnt)
    route = plain_torch if case.route == "plain" else contextlib.nullcontext
    with case.mode(), route(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cannot compile")
        sde, y0, ts, arguments = pose(case, given, slice(None), case.batch, case.dtype)
        arguments["options"] = {"compile": case.route == "compile"}
        actual = with_gradients(solve(case.entry, sde, y0, ts, learnt, **arguments), learnt)
        if case.entry == "integrator":  # with the default noise, too
            arguments |= {"bm": None, "seed": seed}
            pair = (
                solve(entry, sde, y0, ts, [], **arguments) for entry in ("integrator", "sdeint")
            )
            torch.testing.assert_close(*pair)
    tolerance = 1e-10 if case.dtype == F64 else 1e-4
    for x, y in zip(actual, expected, strict=False):
        assert (x - y).abs().max() <= tolerance * max(1, y.abs().max()), vars(case)


@pytest.mark.parametrize("seed", range(30))
def test_a_combination_equals_its_samples_solved_alone(seed):
    check(seed)


@pytest.mark.sweep
@pytest.mark.parametrize("seed", range(30, 120))
def test_many_more_combinations(seed):
    check(seed)

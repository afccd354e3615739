"""What keeps a compiled solve equal to an eager one, and what it may cost."""

import functools
import logging
import random
import threading
import types
import warnings

import numpy as np
import pytest
import roma
import torch
from habits import HABITS, Equation
from support import COARSE, F32, F64, all_close, close, rotations, with_gradients
from torch import nn
from torch.utils.checkpoint import checkpoint
from torch.utils.flop_counter import FlopCounterMode

import torchsde_son as son
from torchsde_son._compiler.capture import cache, lowering
from torchsde_son._compiler.native import launch_march
from torchsde_son._solve.executors import waiting

pytestmark = pytest.mark.filterwarnings(COARSE)


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(F64)
    yield
    torch.set_default_dtype(F32)


@pytest.fixture
def lowerings(monkeypatch):
    """Empties the caches in memory, and lists the tapes that are lowered from then on."""
    for name, empty in ("_programs", {}), ("_plans", []), ("_families", {}):
        monkeypatch.setattr(cache, name, empty)
    tapes = []
    original = lowering.Lowering

    def counted(tape, *args):
        tapes.append(tape)
        return original(tape, *args)

    monkeypatch.setattr(lowering, "Lowering", counted)
    return tapes


def solve(sde, R0, compile, end=0.3, entry=son.sdeint, **arguments):
    """The states, and the fallback's warning if there is one."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        options = {"compile": compile}
        Rs = entry(sde, R0, [0, end / 3, end], dt=0.01, seed=0, options=options, **arguments)
    messages = [str(x.message) for x in caught if "cannot compile" in str(x.message)]
    assert len(messages) <= 1
    return Rs, "".join(messages)


def both(sde, R0, **arguments):
    """Compare values and gradients, and return the warning."""
    inputs = [R0.requires_grad_(), *sde.parameters()]
    expected, _ = solve(sde, R0, False, **arguments)
    actual, message = solve(sde, R0, True, **arguments)
    all_close(with_gradients(actual, inputs), with_gradients(expected, inputs), 1e-11)
    return message


def scaled(s, t, R):
    return R[:, 0] * s.w


def test_a_fallback_is_the_eager_solve_to_the_last_bit():
    def drift(s, t, R):
        s.seen.append(float(t))
        own = torch.rand(3, generator=s.generator)
        return s.net(R.flatten(1)) * own

    results = []
    for compile in False, True:
        torch.manual_seed(1)
        net = nn.Sequential(nn.Linear(9, 3), nn.BatchNorm1d(3), nn.Dropout())
        held = {"net": net, "seen": [], "generator": torch.Generator().manual_seed(2)}
        sde = Equation(drift, held=held)
        Rs, message = solve(sde, rotations(5), compile)
        assert bool(message) == compile
        states = torch.get_rng_state(), sde.generator.get_state(), torch.tensor(sde.seen)
        results.append([*with_gradients(Rs, [*net.parameters()]), *net.buffers(), *states])
    assert all(map(torch.equal, *results))


def test_a_state_that_is_changed_in_place_is_refused_as_in_an_eager_solve():
    sde = Equation(lambda s, t, R: R[:, 0].mul_(1.01))
    with pytest.raises(ValueError, match="changed its state in place"):
        solve(sde, rotations(5), True)


def test_the_last_step_shows_what_a_recording_cannot_see():
    def drift(s, t, R):
        with torch._C.DisableTorchFunction():  # as code in C++ would read it
            is_late = t.detach().numpy() > 0.2
        return R[:, 0] * s.w * (2.0 if is_late else 1.0)

    assert "does not agree with the eager step from t = 0.29 to 0.3" in both(
        Equation(drift), rotations(5)
    )


def test_counters_and_kept_tensors_end_as_after_an_eager_solve():
    def drift(s, t, R):
        s.nfe += 1
        s.stats.calls += 3
        s.last = R[:, 0] * s.w
        return s.last

    found = []
    for compile in False, True, True:
        torch.manual_seed(0)
        sde = Equation(drift, held={"nfe": 7, "stats": types.SimpleNamespace(calls=0)})
        assert not solve(sde, rotations(5), compile)[1]
        assert (sde.nfe, sde.stats.calls) == (37, 90)
        found.append(with_gradients(sde.last, [sde.w]))
    all_close(found[0], found[2], 1e-11)


def late_by(count):
    """An equation whose drift sets in once `count(s)` has passed 20."""
    held = {"array": np.zeros(1), "items": iter(range(99)), "listed": [0]}
    held |= {"python": random.Random(0), "numpy": np.random.RandomState(0)}
    return Equation(lambda s, t, R: R[:, 0] * s.w * float(count(s) > 20), held=held)


def in_an_array(s):
    s.array += 1
    return s.array[0]


def in_a_list(s):
    s.listed[0] += 1
    return s.listed[0]


def in_a_closure():
    calls = 0

    def drift(s, t, R):
        nonlocal calls
        calls += 1
        return R[:, 0] * s.w * (calls > 20)

    return Equation(drift)


def on_the_class():
    class Counting(Equation):
        calls = 0

    def drift(s, t, R):
        type(s).calls += 1
        return R[:, 0] * s.w * (s.calls > 20)

    return Counting(drift)


def from_a_generator_in_a_closure():
    generator = random.Random(0)
    return Equation(lambda s, t, R: R[:, 0] * s.w * (generator.random() > 0.9))


@pytest.mark.parametrize(
    "make",
    [
        lambda: late_by(in_an_array),
        lambda: late_by(in_a_list),
        lambda: late_by(lambda s: next(s.items)),
        lambda: late_by(lambda s: 22 * random.random()),
        lambda: late_by(lambda s: 22 * np.random.rand()),
        lambda: late_by(lambda s: 22 * s.python.random()),
        lambda: late_by(lambda s: 22 * s.numpy.rand()),
        in_a_closure,
        on_the_class,
        from_a_generator_in_a_closure,
    ],
    ids=[
        *("array", "list", "iterator", "Python's generator", "NumPy's generator"),
        *("Random", "RandomState", "closure", "class", "generator in a closure"),
    ],
)
def test_a_memory_that_matters_only_later_is_noticed(make):
    results = []
    for compile in False, True:
        torch.manual_seed(0)
        random.seed(0)
        np.random.seed(0)
        Rs, message = solve(make(), rotations(5), compile)
        assert bool(message) == compile
        results.append(Rs)
    close(*results)


@pytest.mark.parametrize("onset", [0.045, 0.145, 0.275])
@pytest.mark.parametrize("source", ["cache", "iterator"])
def test_steps_that_are_recorded_at_a_later_branch_keep_their_place(source, onset):
    def run(compile):
        torch.manual_seed(0)
        items = iter(torch.randn(30, 3).unbind())
        cached = functools.cache(lambda: torch.ones(3))

        def drift(s, t, R):
            s.nfe += 1
            if t < onset:
                return R[:, 0] * s.w
            return R[:, 0] * s.w + (cached() if source == "cache" else next(s.items))

        sde = Equation(drift, held={"items": items, "nfe": 0})
        sde.prior_drift = lambda t, R: R[:, 1]
        results, _ = solve(sde, rotations(5), compile, logqp=True)
        return with_gradients(results, [sde.w]), sde.nfe

    expected, _ = run(False)
    actual, calls = run(True)
    all_close(actual, expected, 1e-11)
    assert calls == 30


def midway(t):
    """Positive only for some steps that are neither the first three nor the last."""
    return 0.05 - (t - 0.155).abs()


@pytest.mark.parametrize(
    ("attempt", "words"),
    [
        (lambda t, R: torch.linalg.cholesky(midway(t) * R @ R.mT), "catches the error"),
        (lambda t, R: torch.linalg.cholesky(-midway(t) * R @ R.mT), "not positive definite"),
        (lambda t, R: torch.linalg.cholesky(-midway(t) * torch.eye(2)), "catches the error"),
        (lambda t, R: torch.ones(1)[(midway(t) > 0).long()], "out of range"),
        (lambda t, R: R[:, 0, :1][:, (midway(t) > 0).long()], "out of range"),
        (lambda t, R: torch.distributions.Normal(0, midway(t) + R, True), "clamp the arguments"),
    ],
    ids=[
        "fails at first",
        "fails later",
        "factor of t",
        "index of t",
        "index into the state",
        "validation",
    ],
)
def test_an_error_that_is_caught_decides_as_in_an_eager_solve(attempt, words):
    def drift(s, t, R):
        try:
            attempt(t, R)
        except (RuntimeError, IndexError, ValueError):
            return -R[:, 0] * s.w
        return R[:, 0] * s.w

    assert words in both(Equation(drift), rotations(5))


def through_a_layer():
    return Equation(lambda s, t, R: s.layer(R[:, 0] * s.w), held={"layer": nn.Tanh()})


@pytest.mark.filterwarnings("ignore:Using a non-full backward hook")
def test_a_backward_hook_that_is_added_later_is_kept():
    sde = through_a_layer()
    assert not both(sde, rotations(5))
    sde.layer.register_backward_hook(lambda module, grads, _: (grads[0] / 2,))
    assert "`Tanh` has a backward hook" in both(sde, rotations(5))


@pytest.mark.parametrize("earlier", [0, 100])
def test_a_forward_hook_collects_the_activations_of_every_step(earlier):
    sde = through_a_layer()
    R0 = rotations(5)
    activations = []
    sde.layer.register_forward_hook(lambda module, args, output: activations.append(output))
    found = []
    for compile in False, True:
        activations[:] = [torch.zeros(5, 3)] * earlier
        assert ("with its graph" in solve(sde, R0, compile)[1]) == compile
        found.append(with_gradients(torch.stack(activations), [sde.w]))
    all_close(*found, 1e-11)


def test_a_parameter_that_is_only_compared_gets_no_gradient():
    held = {"level": nn.Parameter(torch.tensor(0.1))}
    sde = Equation(lambda s, t, R: R[:, 0] * s.w * (R[:, 1] - 2 * s.level > s.level), held=held)
    Rs, message = solve(sde, rotations(5), True)
    Rs.sum().backward()
    assert not message
    assert sde.level.grad is None
    assert sde.w.grad.any()


def test_a_parameter_may_be_unfrozen_after_the_promise_of_once():
    sde = Equation(scaled)
    R0 = rotations(5)
    found = []
    for compile in False, "once":
        sde.w.requires_grad_(False)
        run = son.Integrator(sde, R0, dt=0.01, seed=0, options={"compile": compile})
        run.step_to(0.05)
        sde.w.requires_grad_()
        with warnings.catch_warnings():
            warnings.filterwarnings("error", ".*cannot compile")
            found.append(with_gradients(run.step_to(0.1), [sde.w]))
    all_close(*found, 1e-11)


@pytest.mark.parametrize(
    "drift",
    [
        lambda s, t, R: R[:, 2][:, s.order],
        lambda s, t, R: R[:, 2] if s.order[0] == 0 else -R[:, 2],
        lambda s, t, R: R[:, 2] * float(s.order[0] + 2),
        lambda s, t, R: R[:, 2] * s.w[s.order < 2].sum(),
        lambda s, t, R: R[:, 2] * s.order.tolist()[2],
    ],
)
def test_indices_and_what_python_reads_may_change_in_place_after_the_promise_of_once(drift):
    found = []
    R0 = rotations(5)
    sde = Equation(drift, held={"order": torch.arange(3)})
    for compile in False, "once":
        sde.order.copy_(torch.arange(3))
        run = son.Integrator(sde, R0, dt=0.01, seed=0, options={"compile": compile})
        with torch.no_grad():
            run.step_to(0.05)
            sde.order.copy_(torch.tensor([2, 2, 1]))
            found.append(run.step_to(0.1))
    all_close(*found, 1e-11)


@pytest.mark.parametrize(
    ("drift", "words"),
    [
        (lambda s, t, R: R[:, 0] * np.interp(t, [0, 1], [1, 2]), ["* np.interp(t", "by NumPy"]),
        (lambda s, t, R: roma.special_procrustes(R * s.w)[:, 0], ["test_checks.py", "within"]),
        (lambda s, t, R: s.normed(R[:, 0]), ["`eval()`"]),
        (lambda s, t, R: s.table((t * 5).long()), ["`torch.renorm`"]),
        (lambda s, t, R: torch.sparse.mm(s.sparse, R[:, 0].T).T, ["`to_dense()`"]),
    ],
)
def test_a_fallback_gives_the_way_out(drift, words):
    held = {
        "normed": nn.utils.spectral_norm(nn.Linear(3, 3)),
        "table": nn.Embedding(2, 3, max_norm=1.0),
        "sparse": torch.eye(3).to_sparse(),
    }
    _, message = solve(Equation(drift, held=held), rotations(5), True)
    assert all(word in message for word in words), message


def test_a_fixed_mask_of_samples():
    def drift(s, t, R):
        rate = R[:, 0] * s.w
        rate[s.chosen] = rate[s.chosen].sin()
        return rate

    assert not both(Equation(drift, held={"chosen": torch.arange(5) % 3 == 0}), rotations(5))


def test_a_warm_solve_calls_the_drift_twice():
    calls = []
    sde = Equation(lambda s, t, R: calls.append(t) or R[:, 0] * s.w)
    solve(sde, rotations(5), True)
    assert len(calls) == 6
    calls.clear()
    solve(sde, rotations(5), True)
    assert [float(t) for t in calls] == pytest.approx([0, 0.29])


def test_an_assertion_that_fails_midway_is_raised():
    def drift(s, t, R):
        assert (R[:, 0, 0] > 0.9).all(), "tilted"
        return torch.tensor([0.0, 0, 20]) * torch.where(t < 0.145, 1.0, -1.0) / 4

    with pytest.raises(AssertionError, match="tilted"):
        solve(Equation(drift, lambda s, t, R: 0.0), torch.eye(3).repeat(5, 1, 1), True)


@pytest.mark.parametrize("threshold", [0.9, -0.9], ids=["one starts to", "the last ceases to"])
def test_a_branch_on_the_state_that_changes_midway_is_named(threshold):
    def drift(s, t, R):
        there_and_back = torch.tensor([0.0, 0, 5]) * torch.where(t < 0.145, 1.0, -1.0)
        if (R[:, 0, 0] * threshold < threshold * abs(threshold)).any():
            return there_and_back + s.w / 100
        return there_and_back

    message = both(Equation(drift, lambda s, t, R: 0.0), torch.eye(3).repeat(5, 1, 1))
    assert "`if (R[:, 0, 0] * threshold" in message


@pytest.mark.parametrize("name", ["in_phases", "torque_by_autograd", "with_a_lazy_cache"])
def test_the_adjoint_takes_its_segments_again_alike(name):
    assert not both(HABITS[name](5), rotations(5), end=3, entry=son.sdeint_adjoint)


@pytest.mark.parametrize("upright", [0, 1, 5])
def test_a_mask_may_begin_with_any_number_of_rows(upright):
    angles = torch.where(torch.arange(5) < upright, 1.5, 1.65)
    R0 = son.exp(son.hat(angles[:, None] * torch.tensor([1.0, 0, 0])))
    assert not both(HABITS["network_on_some_samples"](5), R0)


def test_eager_steps_have_the_last_word_on_nan(monkeypatch):
    sde = Equation(scaled)
    assert not both(sde, rotations(5))
    launch = cache.Plan.run

    def spoilt(*args):
        *others, parts, slots = args
        return launch(*others, [*parts[:-1], parts[-1] + torch.inf], slots)

    monkeypatch.setattr(cache.Plan, "run", spoilt)
    assert "NaN or infinity where eager steps do not" in both(sde, rotations(5))


def test_torch_has_the_last_word_on_a_gradient_that_is_not_finite(monkeypatch):
    """The rows that a mask leaves out hold NaN here, which must not reach the network."""
    sde = HABITS["network_on_some_samples"](5)
    assert not both(sde, rotations(5))
    load = launch_march._kernel

    def spoilt(dtype, routine, backward):
        def launch(*args):
            outputs, flags = load(dtype, routine, backward)(*args)
            return [x * torch.inf if backward else x for x in outputs], flags

        return launch

    monkeypatch.setattr(launch_march, "_kernel", spoilt)
    assert not both(sde, rotations(5))


def test_a_condition_that_some_sample_meets_goes_with_logqp():
    sde = HABITS["saturated_in_place"](5)
    sde.prior_drift = lambda t, R: R[:, 1]
    R0 = rotations(5)
    expected, _ = solve(sde, R0, False, logqp=True)
    actual, message = solve(sde, R0, True, logqp=True)
    assert not message
    all_close(with_gradients(actual, [sde.w]), with_gradients(expected, [sde.w]), 1e-11)


def test_under_a_mode_or_autocast_it_falls_back_without_a_wait(monkeypatch):
    monkeypatch.setattr(torch, "compile", None)
    with FlopCounterMode(display=False):
        assert "a mode" in solve(Equation(scaled), rotations(5), True)[1]
    with torch.autocast("cpu"):
        assert "autocast" in solve(Equation(scaled), rotations(5), True)[1]


def test_other_batches_and_numbers_need_no_new_kernel(lowerings):
    def drift(s, t, R):
        return (R[:, 0] * s.w).sigmoid() ** s.power * s.factor / len(R)

    sde = Equation(drift)
    for batch, power, factor in (7, 1.1, 3), (5, 1.2, 4), (4, 1.3, 5), (11, 1.4, 6):
        sde.power = power
        sde.factor = factor
        assert not both(sde, rotations(batch))
    assert len(lowerings) == 1


def test_indices_that_keep_changing_need_one_more_kernel(lowerings):
    sde = Equation(lambda s, t, R: R[:, 0].index_add(1, s.to, R[:, 1, s.origin] * s.w))
    for seed in range(5):
        sde.origin, sde.to = torch.randint(3, (2, 3), generator=torch.manual_seed(seed))
        assert not both(sde, rotations(5))
    assert len(lowerings) == 2


def test_code_that_keeps_recompiling_warns_once_and_runs_eagerly(lowerings, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_VARIANTS", 1)
    monkeypatch.setattr(cache, "_SOLVES_TO_PROVE", 3)
    sde = Equation(lambda s, t, R: R.flatten(1)[:, s.start : s.start + 3] * s.w)
    messages = []
    for sde.start in range(4):
        messages.append(both(sde, rotations(5)))
    assert ["keep changing" in message for message in messages] == [False, True, False, False]
    assert len(lowerings) == 1
    for _ in range(2):
        both(sde, rotations(5))
    assert len(lowerings) == 2


def test_a_refusal_is_remembered(lowerings):
    sde = Equation(lambda s, t, R: R[:, 0] - R[:, 0].mean(0))
    assert both(sde, rotations(5)) == both(sde, rotations(5)) != ""
    assert len(lowerings) == 1


def test_the_caches_in_memory_are_bounded(lowerings, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_PROGRAMS", 2)
    sde = Equation(lambda s, t, R: R[:, 0] * s.w * s.gain)
    for sde.gain in 1.5, 2.5, 3.5, 4.5:
        solve(sde, rotations(5), True)
    assert len(cache._programs) == 2


def test_a_large_network_runs_eagerly_without_any_wait(lowerings, monkeypatch):
    monkeypatch.setattr(torch, "compile", None)
    net = nn.Sequential(nn.Linear(9, 256), nn.Linear(256, 256), nn.Linear(256, 3))
    sde = Equation(lambda s, t, R: s.net(R.flatten(1)), held={"net": net})
    assert "multiplications" in solve(sde, rotations(65), True)[1]
    assert not lowerings


def test_a_long_wait_is_explained(monkeypatch):
    monkeypatch.setattr(waiting, "_PATIENCE", 0)
    logged = threading.Event()
    monkeypatch.setattr(logging.getLogger("torchsde_son"), "warning", lambda _: logged.set())
    with waiting.explaining_wait("compiling"):
        assert logged.wait(60)


@pytest.mark.parametrize(
    ("drift", "compile", "words"),
    [
        (scaled, True, ["Route: compiled"]),
        (scaled, False, ["Route: eager", "{'compile': True}"]),
        (lambda s, t, R: R[:, 0] * float(t), True, ["Route: eager", "* float(t)", "Write `t`"]),
        (lambda s, t, R: R[:, 0] * (s.w if t < 0.2 else -s.w), True, ["compiled", "branch on `t`"]),
    ],
)
def test_explain_names_the_route(drift, compile, words):
    sde = Equation(drift)
    text = son.explain(sde, rotations(5), [0, 0.3], dt=0.01, options={"compile": compile})
    assert all(word in text for word in words)


def test_explain_leaves_no_trace():
    def drift(s, t, R):
        s.calls += 1
        return s.norm(R[:, 0]) * torch.rand(3)

    sde = Equation(drift, held={"calls": 0, "norm": nn.BatchNorm1d(3)})
    R0 = rotations(5)
    before = torch.get_rng_state()
    assert "batch" in son.explain(sde, R0, [0, 0.1], dt=0.01, options={"compile": True})
    assert torch.equal(torch.get_rng_state(), before)
    assert sde.calls == 0
    close(sde.norm.running_mean, torch.zeros(3))


def written_entry_by_entry(s, t, R):
    rate = torch.zeros(len(R), 3)
    rate[:, 0] = s.w[0] * (t > 0.1)
    rate[:, 1] = s.w[1] * (t > 0.1)
    return rate + R[:, 2]


def written_into_a_detached_tensor(s, t, R):
    rate = (s.w * (t > 0.1)).detach()
    rate[0] = s.w[1] * (t > 0.1)
    return rate + R[:, 2]


@pytest.mark.parametrize(
    ("drift", "words"),
    [
        (written_entry_by_entry, None),
        (written_into_a_detached_tensor, "detach().clone()"),
    ],
)
def test_a_write_into_a_new_tensor_keeps_a_gradient_that_is_zero_at_first(drift, words):
    sde = Equation(drift)
    R0 = rotations(5)
    expected, _ = solve(sde, R0, False)
    actual, message = solve(sde, R0, True)
    all_close(with_gradients(actual, [sde.w]), with_gradients(expected, [sde.w]), 1e-11)
    assert words in message if words else not message


@pytest.mark.parametrize("compile", [False, True, "once"])
@pytest.mark.parametrize(
    "drift", [lambda s, t, R: s.w * torch.tanh(s.u - R[:, 0]), lambda s, t, R: s.u]
)
def test_a_control_may_be_overwritten_before_the_backward_pass(drift, compile):
    R0 = rotations(5).requires_grad_()
    controls = torch.randn(3, 5, 3)
    found = []
    sde = Equation(drift, held={"u": torch.zeros(5, 3)})
    for in_place in True, False:
        run = son.Integrator(sde, R0, dt=0.01, seed=0, options={"compile": in_place and compile})
        for call, control in enumerate(controls, 1):
            if in_place:
                sde.u.numpy()[:] = control.numpy()  # which torch does not count as a change
            else:
                sde.u = control
            R = run.step_to(0.2 * call)
        found.append(with_gradients(R, [R0]))
    all_close(*found, 1e-11)


def test_a_recorded_step_keeps_its_derivatives_under_inference_mode():
    sde = son.SOnSDE(2)
    sde.drift = lambda t, R: -son.vee(R)
    angles = torch.tensor([[0.3], [1.0]])
    with torch.inference_mode():
        R0 = son.exp(son.hat(angles))
        _, change = son.flow(sde, R0, [0, 1], method="lie_heun", dt=0.01, options={"compile": True})
    # The flow of `-sin` shrinks the tangent of half the angle by `e`, and so stretches by this.
    ends = 2 * torch.atan(torch.tan(angles / 2) / torch.e)
    close(change[-1], -(ends.sin() / angles.sin()).log()[:, 0], 1e-4)


def test_a_checkpoint_does_not_count_the_steps_that_check_a_new_kernel(lowerings):
    sde = Equation(lambda s, t, R: s.w * torch.tanh(R[:, 0]))
    R0 = rotations(5).requires_grad_()
    expected = with_gradients(solve(sde, R0, False)[0], [R0, sde.w])
    Rs, fallback = checkpoint(solve, sde, R0, True, use_reentrant=False)
    all_close(with_gradients(Rs, [R0, sde.w]), expected, 1e-11)
    assert len(lowerings) == 1 and not fallback


def test_a_promise_of_once_keeps_the_tensor_that_a_step_assigns():
    def drift(s, t, R):
        s.torque = s.w * R[:, 0]
        return s.torque

    sde = Equation(drift)
    R0 = rotations(5)
    found = []
    for compile in False, "once":
        run = son.Integrator(sde, R0, dt=0.01, seed=0, options={"compile": compile})
        cost = 0
        for t in 0.01, 0.2, 0.21:
            sde.torque = torch.zeros(5, 3)
            cost = cost + run.step_to(t).sum() + sde.torque.square().sum()
        found.append(with_gradients(cost, [sde.w]))
    all_close(*found, 1e-11)


@pytest.mark.parametrize("made_by", ["numpy", "torch"])
def test_a_write_that_numpy_can_read_falls_back(made_by):
    def drift(s, t, R):
        array = np.zeros(3) if made_by == "numpy" else torch.zeros(3).numpy()
        torch.from_numpy(array)[0] = (t > 0.095) & (t < 0.195)
        return s.w * torch.tensor(array)

    assert "shares its memory with NumPy" in both(Equation(drift), rotations(5))


def test_a_fallback_takes_back_an_assignment_to_data():
    def drift(s, t, R):
        s.u.data = s.u.data * 0.9
        return s.u

    sde = Equation(drift, held={"u": torch.ones(3)})
    _, fallback = solve(sde, rotations(5), True)
    assert "assigns to the `data`" in fallback
    close(sde.u, [0.9**30] * 3)


def test_a_write_that_returns_nothing_falls_back():
    def drift(s, t, R):
        gain = torch.full((3,), 0.5)
        torch._foreach_add_([gain], [s.u])
        return gain * s.w * R[:, 1]

    assert "list of tensors" in both(Equation(drift, held={"u": torch.ones(3)}), rotations(5))


def test_nan_in_a_first_step_that_fills_a_cache_is_an_error():
    def drift(s, t, R):
        if s.cache is None:
            s.cache = torch.ones(3)
        return s.cache * R[:, 0]

    sde = Equation(drift, held={"cache": None})
    sde.prior_drift = lambda t, R: R[:, 0] * (torch.sin(t) / t)
    ts = torch.linspace(0, 0.1, 11)
    with pytest.raises(FloatingPointError, match=r"from t = 0 to 0\.01"):
        son.sdeint(sde, rotations(2), ts, dt=0.01, logqp=True, options={"compile": True})


def test_a_state_that_overflows_only_outside_a_wider_kernel_is_an_error():
    sde = son.SOnSDE(2, vector_dim=1)
    sde.drift = lambda t, R, x: (None, (torch.where(t < 0.995, 200, -90) * x.double()).float())
    y0 = torch.eye(2, dtype=F32), torch.ones(1, dtype=F32)
    with pytest.raises(FloatingPointError):
        son.sdeint(sde, y0, [0, 1, 1.5], method="slem", dt=0.01, options={"compile": True})


def test_an_assigned_tensor_has_the_graph_of_all_adaptive_steps():
    def drift(s, t, R):
        s.last = s.w * R[:, 1] + 1
        return s.last

    sde = Equation(drift, lambda s, t, R: None)
    arguments = rotations(2), torch.linspace(0, 0.4, 11), None, "lie_dopri5", 0.04, True
    found = []
    for compile in False, True:
        son.sdeint(sde, *arguments, options={"compile": compile})
        found.append(with_gradients(sde.last, [sde.w]))
    all_close(*found, 1e-11)


def test_a_step_whose_code_would_take_minutes_to_compile_falls_back():
    """The Itô correction takes a backward pass for each rotation."""
    sde = Equation(
        lambda s, t, R: R[..., 0] * s.w,
        lambda s, t, R: (R[..., 0, 0] + (R[..., 1] @ s.w).mean(1, keepdim=True)).sigmoid() / 4,
        rotations=40,
    )
    R0 = rotations(80).view(2, 40, 3, 3)
    assert "too long" in solve(sde, R0, True, end=0.03, method="lie_heun")[1]


@pytest.mark.parametrize("compile", [False, True])
def test_the_checks_of_a_derivative_leave_no_trace_in_the_attributes(compile):
    """With the sign detached, the derivative has to be compared with finite differences."""

    def drift(s, t, R):
        s.calls += 1
        s.control = s.w * R[:, 0] * R[:, 0].detach().sign() + t
        return s.control

    sde = Equation(drift, lambda s, t, R: None, held={"calls": 0})
    ts = [0, 0.09, 0.1]
    settings = {"names": {"drift": "drift"}, "options": {"compile": compile}}
    Rs, _ = son.flow(sde, rotations(2), ts, "slem", 0.01, **settings)
    assert sde.calls == 10
    expected = sde.w * Rs[1, :, 0].abs() + 0.09
    close(sde.control, expected)
    close(torch.autograd.grad((sde.control - expected).sum(), sde.w)[0], torch.zeros(3))


def test_an_adaptive_fallback_keeps_no_statistics_of_dropped_attempts():
    found = []
    for compile in False, True:
        norm = nn.BatchNorm1d(3)
        sde = Equation(lambda s, t, R: s.norm(R[:, 0]), lambda s, t, R: None, {"norm": norm})
        torch.manual_seed(0)
        with torch.no_grad():
            solve(sde, rotations(5), compile, method="lie_dopri5", adaptive=True)
        found.append([norm.running_mean, norm.num_batches_tracked])
    all_close(*found, 0)


def test_a_last_step_with_a_branch_of_its_own_passes_its_audit_with_the_kl_so_far():
    sde = Equation(lambda s, t, R: scaled(s, t, R) if t < 0.285 else 2 * scaled(s, t, R))
    sde.prior_drift = lambda t, R: None
    assert not both(sde, rotations(5), logqp=True)

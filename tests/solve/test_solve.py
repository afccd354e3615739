"""A solve in each of torch's modes, and its errors and limits."""

import concurrent.futures
import contextlib
import math
import signal
import subprocess
import sys
import textwrap

import pytest
import torch
import torchsde
from support import F32, F64, METHODS, Wavy, close, defect, equation, identities, rotations
from torch.autograd import forward_ad, gradcheck, gradgradcheck

import torchsde_son as son


def short(sde, R0, solve=son.sdeint, **arguments):
    return solve(sde, R0, [0, 0.02, 0.04], **{"dt": 0.01, "seed": 0} | arguments)


@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.parametrize("method", METHODS)
def test_gradients_match_finite_differences(method, n):
    sde = Wavy(n, "isotropic", "stratonovich")
    inputs = rotations(2, n=n).requires_grad_(), sde.A, sde.B  # perturbed in place

    def solve(R0, A, B):
        return son.sdeint(sde, R0, [0, 0.02], method=method, dt=0.01, seed=0)

    assert gradcheck(solve, inputs, fast_mode=True)
    assert gradgradcheck(solve, inputs, fast_mode=True)


@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("n", [3, 4])
def test_forward_mode_and_torch_func(n, sde_type):
    sde, R0 = Wavy(n, sde_type=sde_type), rotations(2, n=n)

    def solve(R0):
        return short(sde, R0, method="stasp")

    direction = R0 @ son.hat(torch.randn(2, sde.dim, dtype=F64))
    expected = (solve(R0 + 1e-6 * direction) - solve(R0 - 1e-6 * direction)) / 2e-6
    close(torch.func.jvp(solve, (R0,), (direction,))[1], expected, 1e-8)
    close(torch.tensordot(torch.func.jacrev(solve)(R0), direction, 3), expected, 1e-8)
    with forward_ad.dual_level():
        dual = solve(forward_ad.make_dual(R0, direction))
        close(forward_ad.unpack_dual(dual).tangent, expected, 1e-8)
    close(torch.vmap(solve)(torch.stack([R0, R0.mT]))[1], solve(R0.mT))


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("method", METHODS)
def test_without_gradients(method, mode, solve):
    sde, R0 = Wavy(noise="general"), rotations(2)
    with mode():
        Rs = short(sde, R0, solve, method=method)
    assert not Rs.requires_grad
    close(Rs, short(sde, R0, method=method).detach())


def test_a_float64_default_dtype():
    sde, R0 = son.NeuralSDE(3), rotations(2, dtype=F32)
    expected = short(sde, R0)
    torch.set_default_dtype(F64)
    try:
        assert torch.equal(short(sde, R0), expected)
        assert short(son.BrownianMotion(3), torch.eye(3).long()).dtype == F64
    finally:
        torch.set_default_dtype(F32)


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
@pytest.mark.parametrize(("n", "sde_type"), [(3, "ito"), (4, "stratonovich")])
def test_autocast_lowers_the_networks_alone(n, sde_type, solve):
    sde, seen, grads = son.NeuralSDE(n, sde_type=sde_type), [], []
    sde.drift_net.register_forward_hook(lambda net, inputs, out: seen.append(out.dtype))
    for mode in contextlib.nullcontext(), torch.autocast("cpu"):
        seen.clear()
        with mode:
            Rs = solve(sde, rotations(4, n=n, dtype=F32), [0, 0.7], method="stasp", dt=0.01, seed=0)
        grads.append(torch.autograd.grad(Rs[-1, :, 0].sum(), sde.drift_net[0].weight)[0])
    assert set(seen) == {torch.bfloat16}
    assert Rs.dtype == F32 and defect(Rs) < 1e-5
    assert (grads[1] - grads[0]).norm() < 0.05 * grads[0].norm()


def test_autocast_sums_the_gradients_of_the_steps_in_full_precision():
    """The angle at time 1 is the bias, so the derivative of its sine at zero is 1."""
    net = torch.nn.Linear(4, 1)
    torch.nn.init.zeros_(net.weight), torch.nn.init.zeros_(net.bias)
    with torch.autocast("cpu"):
        Rs = son.sdeint(equation(lambda t, R: net(R.flatten(1)), n=2), torch.eye(2), [0, 1])
    close(torch.autograd.grad(Rs[-1, 1, 0], net.bias)[0], [1], 2**-8)


@pytest.mark.parametrize("dtype", [F64, torch.float16])
def test_networks_of_another_dtype_are_named(dtype):
    with pytest.raises(ValueError, match=f"`y0` is torch.float32, .* parameters in {dtype}"):
        son.sdeint(son.NeuralSDE(3).to(dtype), torch.eye(3), [0, 1])


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
def test_an_equation_may_not_change_the_state_in_place(solve):
    with pytest.raises(ValueError, match="in place"):
        solve(equation(lambda t, R: R[:, 0].mul_(1.01)), rotations(2), [0, 0.1])


def test_solves_in_several_threads():
    def job(seed):
        n = 3 + seed % 2
        sde, R0 = Wavy(n), rotations(300, n=n)
        Rs = son.sdeint_adjoint(sde, R0, [0, 0.2], dt=0.005, seed=seed)
        return torch.autograd.grad(Rs[-1, :, 0].sum(), sde.A)[0]

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        for seed, actual in enumerate(pool.map(job, range(8))):
            close(actual, job(seed), 1e-10)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
@pytest.mark.parametrize("state_dependent", [True, False])
@pytest.mark.parametrize("n", [3, 4])
@pytest.mark.usefixtures("path")
def test_a_nan_is_reported_with_its_time_and_sample(n, state_dependent, bad):
    def drift(t, R):
        spoilt = (torch.arange(7) == 5) & (t > 0.415)
        return torch.where(spoilt, bad, 1.0)[:, None].expand(7, n * (n - 1) // 2)

    with pytest.raises(FloatingPointError, match=r"t = 0.42 to 0.43, first in sample 5"):
        son.sdeint(
            equation(drift, n=n, state_dependent=state_dependent), identities(7, n), [0, 1], dt=0.01
        )


@pytest.mark.parametrize("solve", [son.sdeint, torchsde.sdeint])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "satsp"}, "Did you mean 'stasp'"),
        ({"method": "S-TaSP"}, "Did you mean 'stasp'"),
        ({"options": {"large_steps": "raise"}}, "Did you mean 'large_step'"),
        ({"options": {"large_step": "resampel"}}, "Did you mean 'resample'"),
        ({"options": {"retraction": "exp"}}, "takes only 'tasp'"),
        ({"method": "lie_weak2", "options": {"retraction": "cayley"}}, "takes only 'exp'"),
        ({"options": {"max_steps": 10}}, "past the limit of 10"),
        ({"options": {"max_output_bytes": 10}}, "max_output_bytes"),
        ({"names": {"drfit": "h"}}, "Did you mean 'drift'"),
    ],
)
def test_bad_arguments(arguments, message, solve):
    with pytest.raises(ValueError, match=message):
        solve(Wavy(), identities(2).flatten(1), [0, 1], **{"method": "stasp"} | arguments)


def test_default_methods():
    for sde_type, method in ("ito", "stasp"), ("stratonovich", "lie_heun"):
        sde = Wavy(sde_type=sde_type)
        assert torch.equal(short(sde, rotations(2)), short(sde, rotations(2), method=method))


def test_progress_bar(capsys):
    short(Wavy(), rotations(2), progress=True)
    assert "4/4" in capsys.readouterr().err


def python(script):
    prelude = """
        import resource, torch, torchsde, torchsde_son as son
        def peak(): return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    """
    return [sys.executable, "-c", textwrap.dedent(prelude) + textwrap.dedent(script)]


@pytest.mark.skipif(sys.platform != "linux", reason="measures and caps memory the Linux way")
def test_memory_and_limits_under_a_cap():
    script = """
        start = peak()
        pages = int(open("/proc/self/statm").read().split()[0])
        resource.setrlimit(resource.RLIMIT_AS, (pages * 4096 + 2**31,) * 2)

        sde = son.BrownianMotion(3)
        son.sdeint(sde, torch.eye(3).expand(16, 3, 3), [0, 10])
        before = peak()
        son.sdeint(sde, torch.eye(3).expand(16, 3, 3), [0, 1000])  # a million steps
        assert peak() - before < 20

        # torchsde alone would build a `g` of 3 GB a sample.
        y0 = torch.eye(200).flatten().expand(2, -1)
        torchsde.sdeint(son.BrownianMotion(200, 0.1), y0, [0, 0.02], method="stasp")
        assert peak() - start < 300

        for y0, ts in (torch.eye(3), [0, 1e9]), (torch.eye(3).expand(10**9, 3, 3), [0, 1]):
            try:
                son.sdeint(sde, y0, ts)
            except ValueError as error:
                print(error)
    """
    result = subprocess.run(python(script), capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    assert "max_steps" in result.stdout and "max_output_bytes" in result.stdout


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
def test_ctrl_c_stops_a_long_solve():
    script = """
        import signal
        signal.signal(signal.SIGINT, signal.default_int_handler)
        son.sdeint(son.BrownianMotion(3), torch.eye(3).expand(4096, 3, 3), [0, 9e4], progress=True)
    """
    with subprocess.Popen(python(script), stderr=subprocess.PIPE, text=True) as process:
        try:
            while "/90000000" not in process.stderr.readline() and process.poll() is None:
                pass
            process.send_signal(signal.SIGINT)
            assert "KeyboardInterrupt" in process.communicate(timeout=30)[1]
        finally:
            process.kill()

"""Checks that need a process of their own. `test_process.py` runs each: `processes.py NAME ...`.

Importing torch takes seconds, so a check that needs many fresh imports of the package forks.
"""

import multiprocessing
import pkgutil
import sys
import threading
import time
import warnings

import geoopt  # noqa: F401
import torch
import torchsde  # noqa: F401


def in_fork(function, *arguments):
    worker = multiprocessing.get_context("fork").Process(target=function, args=arguments)
    worker.start()
    worker.join(300)
    if worker.is_alive():
        worker.kill()
    assert worker.exitcode == 0, f"{function.__name__}{arguments} ended with {worker.exitcode}"


def brownian_paths():
    """Large enough for several threads in a kernel, and too small for them in torch."""
    import torchsde_son as son

    R = torch.eye(3).expand(64, 3, 3)
    return son.sdeint(son.BrownianMotion(3), R, [0, 1], dt=0.01, seed=0)[-1]


def fork_after_a_solve():
    def child():
        assert torch.equal(brownian_paths(), expected)
        assert torch.ones(10**6).sum() == 10**6  # which torch would share among its threads

    torch.set_num_threads(2)
    expected = brownian_paths()
    in_fork(child)
    assert torch.get_num_threads() == 2
    assert torch.equal(brownian_paths(), expected)


def fork_before_the_import():
    torch.set_num_threads(2)
    torch.ones(10**6).sum()  # starts torch's threads
    in_fork(brownian_paths)


def fork_while_another_thread_compiles():
    from torchsde_son._compiler.native import loading

    def compile_slowly():
        with loading._compiling:
            has_begun.set()
            time.sleep(0.5)

    has_begun = threading.Event()
    threading.Thread(target=compile_slowly).start()
    has_begun.wait()
    in_fork(brownian_paths)


def forks():
    for check in fork_after_a_solve, fork_before_the_import, fork_while_another_thread_compiles:
        in_fork(check)


def hide(name):
    """As if torch had renamed it. Deleting it would often break torch itself."""
    resolve = pkgutil.resolve_name
    pkgutil.resolve_name = lambda asked: resolve({name: name + "_gone"}.get(asked, asked))


def solve_without(name):
    """A turn at the constant rate `w t` has a closed form, and so has its gradient."""
    hide(name)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        import torchsde_son as son
    (message,) = (str(x.message) for x in caught if x.category is UserWarning)
    assert name.replace(":", ".") in message

    class Spin(son.SOnSDE):
        def __init__(self, **settings):
            super().__init__(3, "isotropic", **settings)
            self.w = torch.nn.Parameter(torch.tensor([0.3, -0.2, 0.5]))

        def drift(self, t, R):
            return self.w * (t - 1e6)

    warnings.simplefilter("ignore")
    ts = [1e6, 1e6 + 0.5]  # where float32 cannot tell the steps apart
    routes = [
        (son.sdeint, Spin(), {}),
        (son.sdeint, Spin(), {"compile": True}),
        (son.sdeint, Spin(state_dependent=False), {}),
        (son.sdeint_adjoint, Spin(), {}),
    ]
    for solve, sde, options in routes:
        start = torch.eye(3).expand(3, 3, 3)
        R = solve(sde, start, ts, dt=1 / 32, method="slem", options=options)[-1, 0]
        x, y, z = sde.w * sum(step / 32**2 for step in range(16))
        zero = torch.zeros(())
        Z = torch.stack([zero, -z, y, z, zero, -x, -y, x, zero]).view(3, 3)
        expected = torch.linalg.matrix_exp(Z)
        torch.testing.assert_close(R, expected)
        torch.testing.assert_close(*(torch.autograd.grad(A[0, 1], sde.w) for A in (R, expected)))


def private_names(*names):
    torch.set_num_threads(1)
    torch.compiler.set_stance("force_eager")  # where no kernel serves, spare the C++ compiler
    for name in names:
        in_fork(solve_without, name)


def turn_from(path):
    """Print how many kernels had to be compiled."""
    sys.path.insert(0, path)
    import torchsde_son as son

    assert son.__file__.startswith(path)
    assert not any(name.startswith(("llvmlite", "matplotlib")) for name in sys.modules)
    from torchsde_son._compiler.native import build

    compiled = []
    object_code = build._object_code
    build._object_code = lambda *arguments: compiled.append(1) or object_code(*arguments)
    warnings.simplefilter("error")
    R = son.exp(son.hat(torch.tensor([1.0])))
    torch.testing.assert_close(R[1, 0], torch.tensor(1.0).sin())
    print(len(compiled), flush=True)


def installations(*paths):
    for path in paths:
        in_fork(turn_from, path)


def warnings_of_two_turns():
    import torchsde_son as son

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for dtype in torch.float32, torch.float64:
            angle = torch.ones(1, dtype=dtype)
            torch.testing.assert_close(son.exp(son.hat(angle))[1, :1], angle.sin())
    print(*(x.message for x in caught), sep="\n", flush=True)


def without_llvm():
    sys.modules["llvmlite"] = None
    warnings_of_two_turns()


def without_executable_memory():
    import ctypes

    refuse_gaining_execution = 65  # Linux's PR_SET_MDWE
    if sys.platform != "linux" or ctypes.CDLL(None).prctl(refuse_gaining_execution, 1, 0, 0, 0):
        print("absent")
    else:
        warnings_of_two_turns()


def no_machine_code():
    in_fork(without_llvm)
    in_fork(without_executable_memory)


if __name__ == "__main__":
    globals()[sys.argv[1]](*sys.argv[2:])

"""What a GPU would need, as far as a CPU can show it."""

import math

import pytest
import torch
from support import COARSE, F32, METHODS, Flat, Wavy, close, equation, rotations, skew_of_norm
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)


# On CUDA these bring a number, or the status of a decomposition, to the host.
WAITING = {"_local_scalar_dense", "nonzero", "equal", "_linalg_check_errors"}
WAITING |= {"_linalg_eigh", "_linalg_svd", "linalg_pinv"}
BETWEEN_BLOCKS = 2  # reads: one for the deferred checks, and right after it one for the warnings


class Watch(TorchDispatchMode):
    """Counts launches and waits, and may refuse float64 as Apple's GPUs do."""

    def __init__(self, float64=True):
        super().__init__()
        self.launches = 0
        self.waits = 0
        self.devices = set()
        self.float64 = float64

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        name = func.__name__.split(".")[0]
        if name in WAITING:
            self.waits += 1
        if not func.is_view and name != "_unsafe_view":
            self.launches += 1
        for x in tree_leaves(result):
            if isinstance(x, torch.Tensor):
                self.devices.add(x.device.type)
                if x.dtype == torch.float64 and not self.float64:
                    raise TypeError("This device doesn't support float64.")
        return result


def in_a_block(sde, R, **arguments):
    """The launches and the waits that 32 more steps add to a solve."""
    watches = []
    for steps in 32, 64:
        with Watch() as watch:
            son.sdeint(sde, R, [0, steps / 1024], dt=1 / 1024, seed=0, **arguments)
        watches.append(watch)
    short, long = watches
    return long.launches - short.launches, long.waits - short.waits


def cases():
    gyroscope = son.Signal(torch.linspace(0, 1, 3), torch.randn(3, 3), "cubic")
    return [
        (son.BrownianMotion(5, 0.3), 5, {}),
        (son.NeuralSDE(3, 8, time_input=True), 3, {}),
        (son.NeuralSDE(5, 8, noise="general", noise_dim=2), 5, {"method": "cayley_em"}),
        (son.NoisyGradientFlow(3), 3, {}),
        (son.NoisyGradientFlow(6), 6, {"method": "stasp"}),
        (Flat(Wavy().float()), 3, {}),
        (Wavy(4, "diagonal").float(), 4, {"logqp": True}),
        (equation(lambda t, R: gyroscope(t) + R[:, 0]), 3, {}),
        *((Wavy(4, "isotropic").float(), 4, {"method": method}) for method in METHODS[1:]),
    ]


@pytest.mark.parametrize("case", range(len(cases())))
def test_a_solve_stays_on_its_device_in_its_dtype_and_waits_once_a_block(case):
    sde, n, arguments = cases()[case]
    R = rotations(7, n=n, dtype=F32)
    waits = []
    with torch.no_grad():
        expected = son.sdeint(sde, R, [0, 0.006], seed=0, **arguments)
        for end in 0.002, 0.006:
            ts = torch.tensor([0, end]) if case == 7 else [0, end]
            default = "cpu" if isinstance(sde, Flat) else "meta"  # `Flat` makes its own basis
            with torch.device(default), Watch(float64=isinstance(sde, Flat)) as watch:
                actual = son.sdeint(sde, R, ts, seed=0, **arguments)
            waits.append(watch.waits)
    assert watch.devices == {"cpu"} and waits[1] <= waits[0]
    close(*(x[0] if isinstance(x, tuple) else x for x in (actual, expected)), 1e-5)


@pytest.mark.parametrize("training", [False, True])
@pytest.mark.parametrize("frame", ["body", "world"])
@pytest.mark.parametrize(
    ("method", "sde_type", "most"),
    [
        ("stasp", "ito", 30),
        ("slem", "ito", 30),
        ("cayley_em", "ito", 30),
        ("lie_heun", "stratonovich", 80),
        ("lie_heun", "ito", 80),
    ],
)
def test_a_step_on_so3_takes_few_launches(method, sde_type, most, frame, training):
    """The count includes the two operations of the equation, and the drawing of the noise."""
    sde = equation(
        lambda t, R: -R[:, 0],
        lambda t, R: 0.3 * R[:, 1],
        noise="diagonal",
        sde_type=sde_type,
        frame=frame,
    )
    R = rotations(8, dtype=F32).requires_grad_(training)
    launches, waits = in_a_block(sde, R, method=method)
    assert launches <= 32 * most
    assert waits <= BETWEEN_BLOCKS


def test_heun_takes_few_launches_on_an_ito_equation_with_constant_noise():
    sde = equation(lambda t, R: -R[:, 0], lambda t, R: 0.3, noise="isotropic")
    assert in_a_block(sde, rotations(8, dtype=F32), method="lie_heun")[0] <= 32 * 80


@pytest.mark.parametrize("method", ["stasp", "slem"])
def test_a_step_of_any_size_on_so3_does_not_wait(method):
    sde = equation(lambda t, R: 1e5 * R[:, 0])
    assert in_a_block(sde, rotations(8, dtype=F32), method=method)[1] <= BETWEEN_BLOCKS


def test_the_logarithm_does_not_wait():
    R = rotations(4, n=6, dtype=F32)
    assert in_a_block(son.NoisyGradientFlow(6), R, method="slem")[1] <= BETWEEN_BLOCKS


@pytest.mark.parametrize(
    ("noise", "arguments"),
    [("general", {"logqp": True}), ("diagonal", {"options": {"large_step": "raise"}})],
)
def test_the_exceptions_that_the_manual_names_wait_at_every_step(noise, arguments):
    waits = in_a_block(Wavy(3, noise).float(), rotations(2, dtype=F32), **arguments)[1]
    assert 32 <= waits < 64


def test_a_logarithm_at_a_half_turn_is_taken_again():
    R = torch.diag(torch.tensor([-1.0, -1, 1, 1], dtype=torch.float64))
    sde = equation(lambda t, R: -son.vee(son.log(R)), n=4)
    with Watch():
        end = son.sdeint(sde, R, [0, 0.2], method="slem", dt=0.1)[-1]
    close(end.trace(), 2 + 2 * math.cos(math.pi * 0.9**2))


@pytest.mark.parametrize("method", ["stasp", "slem", "cayley_em"])
@pytest.mark.parametrize("norm", [0.3, 5.0, 300.0])
def test_not_waiting_costs_no_accuracy(method, norm):
    a = son.vee(skew_of_norm([0.1, norm], 6))
    arguments = equation(lambda t, R: a, n=6), rotations(2, n=6), [0, 2], None, method, 1
    with Watch():
        actual = son.sdeint(*arguments)
    close(actual, son.sdeint(*arguments), 1e-12 * max(1, norm))


def test_errors_are_not_lost_by_not_waiting():
    with Watch(), pytest.raises(ValueError, match="must hold rotations"):
        son.sdeint(equation(lambda t, R: son.vee(son.log(2 * R))), rotations(2), [0, 0.01])


def test_times_that_need_float64_are_named():
    R = rotations(2, dtype=F32)
    with Watch(float64=False), pytest.raises(TypeError, match="`ts` asks for a float64 clock"):
        son.sdeint(son.NeuralSDE(3), R, [1.3e9, 1.3e9 + 1], dt=0.25)

"""What a GPU would need, as far as a CPU can show it."""

import pytest
import torch
from support import COARSE, F32, METHODS, Flat, Wavy, close, equation, rotations, skew_of_norm
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)


class Watch(TorchDispatchMode):
    """Counts the reads that would wait for a device, and may refuse float64 as Apple's GPUs do."""

    def __init__(self, float64=True):
        super().__init__()
        self.waits, self.devices, self.float64 = 0, set(), float64

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **kwargs or {})
        self.waits += func.__name__.split(".")[0] in ("_local_scalar_dense", "nonzero", "equal")
        for x in tree_leaves(result):
            if isinstance(x, torch.Tensor):
                self.devices.add(x.device.type)
                if x.dtype == torch.float64 and not self.float64:
                    raise TypeError("This device doesn't support float64.")
        return result


def cases():
    gyroscope = son.Signal(torch.linspace(0, 1, 3), torch.randn(3, 3), "cubic")
    return [
        (son.BrownianMotion(5, 0.3), 5, {}),
        (son.NeuralSDE(3, 8, time_input=True), 3, {}),
        (son.NeuralSDE(5, 8, noise="general", noise_dim=2), 5, {"method": "cayley_em"}),
        (son.NoisyGradientFlow(3), 3, {}),
        (son.NoisyGradientFlow(6), 6, {"method": "stasp"}),
        (Flat(Wavy().float()), 3, {}),
        (Wavy(4, "general").float(), 4, {"logqp": True}),
        (equation(lambda t, R: gyroscope(t) + R[:, 0]), 3, {}),
        *((Wavy(4, "isotropic").float(), 4, {"method": method}) for method in METHODS[1:]),
    ]


@pytest.mark.parametrize("case", range(len(cases())))
def test_a_solve_stays_on_its_device_in_its_dtype_and_waits_once_a_block(case):
    sde, n, arguments = cases()[case]
    R, waits = rotations(7, n=n, dtype=F32), []
    with torch.no_grad():
        expected = son.sdeint(sde, R, [0, 0.03], seed=0, **arguments)
        for end in 0.002, 0.03:
            ts = torch.tensor([0, end]) if case == 7 else [0, end]
            default = "cpu" if isinstance(sde, Flat) else "meta"  # `Flat` makes its own basis
            with torch.device(default), Watch(float64=isinstance(sde, Flat)) as watch:
                actual = son.sdeint(sde, R, ts, seed=0, **arguments)
            waits.append(watch.waits)
    assert watch.devices == {"cpu"} and waits[1] <= waits[0]
    close(*(x[0] if isinstance(x, tuple) else x for x in (actual, expected)), 1e-5)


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

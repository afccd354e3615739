"""`state_dependent=False` changes the speed and nothing else."""

import pytest
import torch
from support import (
    COARSE,
    F64,
    METHODS,
    NOISES,
    Wavy,
    all_close,
    close,
    equation,
    rotations,
    with_gradients,
)

import torchsde_son as son

pytestmark = pytest.mark.filterwarnings(COARSE)


@pytest.mark.usefixtures("path")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("noise", "n", "frame"), list(zip(NOISES, [2, 3, 4], ["body", "world", "body"], strict=True))
)
def test_blocks_equal_single_steps(method, noise, n, frame):
    R0, results = rotations(5, n=n).requires_grad_(), []
    for dependent, solve in (True, son.sdeint), (False, son.sdeint), (False, son.sdeint_adjoint):
        sde = Wavy(n, noise, "stratonovich", blind=True, frame=frame, state_dependent=dependent)
        solved = solve(sde, R0, [1, 0.97, 0.96, 0.6], method=method, dt=0.02, seed=0, logqp=True)
        results.append(with_gradients(solved, [R0, *sde.parameters()]))
    all_close(results[1], results[0])
    all_close(results[2], results[0])


@pytest.mark.parametrize("method", ["slem", "lie_weak2"])
def test_across_blocks_with_a_signal_a_vector_and_several_rotations(method):
    signal = torch.randn(151, 700, 2, 3, dtype=F64, requires_grad=True)
    y0, results = (rotations(700, 2), torch.zeros(2)), []
    for dependent in True, False:
        sde = equation(
            lambda t, R, x: (signal[(t[None] * 100).round().long()][0], torch.stack([t, t.cos()])),
            lambda t, R, x: (0.1, 0.2),
            prior_drift=lambda t, R, x: None,
            noise="isotropic",
            rotations=2,
            vector_dim=2,
            state_dependent=dependent,
        )
        solved = son.sdeint(
            sde, y0, [0, 0.64, 0.7, 1.5], method=method, dt=0.01, seed=0, logqp=True
        )
        results.append(with_gradients(solved, [signal]))
    all_close(*results)


def test_second_derivatives():
    def solve(a):
        sde = equation(lambda t, R: a * t, lambda t, R: a, state_dependent=False)
        return son.sdeint(sde, rotations(2), [0, 0.05, 0.2], dt=0.01, seed=0)

    a = torch.rand(3, dtype=F64, requires_grad=True)
    assert torch.autograd.gradgradcheck(solve, a, fast_mode=True)


def test_coefficients_that_cannot_be_mapped_still_work():
    def drift(t, R):
        return torch.tensor([float(t), 1, 0]) if t < 0.5 else torch.ones(3)

    with pytest.warns(UserWarning, match="cannot map them over time"):
        Rs = son.sdeint(equation(drift, state_dependent=False), rotations(2), [0, 1], dt=0.1)
    close(Rs, son.sdeint(equation(drift), rotations(2), [0, 1], dt=0.1))


def test_a_false_promise_is_caught():
    with pytest.raises(FloatingPointError, match="state_dependent=False"):
        son.sdeint(Wavy(state_dependent=False), rotations(2), [0, 1])

"""A gradient in any time at which steps land equals finite differences, or is refused."""

import pytest
import torch
import torchsde
from support import F64, close, equation, identities

import torchsde_son as son

RATES = torch.tensor([[1.0], [-1.0], [2.0], [0.5]], dtype=F64)
STAMPS = torch.tensor([0, 0.31, 0.57, 1.0], dtype=F64)


def angles(sde, ts, batch=1, solve=son.sdeint, **arguments):
    R = solve(sde, identities(batch, 2), ts, **{"method": "slem", "dt": 0.2, "seed": 0} | arguments)
    return torch.atan2(R[..., 1, 0], R[..., 0, 0])


def driven(stamps, kind="hold", rates=RATES, diffusion=None, **options):
    sde = equation(lambda t, R: sde.rate(t), diffusion, n=2, noise="isotropic", **options)
    sde.rate = son.Signal(stamps, rates, kind)
    return sde


def check_against_differences(function, *times):
    inputs = [x.clone().requires_grad_() for x in times]
    assert torch.autograd.gradcheck(function, inputs, fast_mode=True, atol=1e-7, rtol=1e-6)


@pytest.mark.parametrize("route", ["eager", "adjoint", "blockwise", "compiled"])
@pytest.mark.parametrize(
    ("kind", "sign"), [("hold", 1), ("hold", -1), ("linear", 1), ("cubic", -1)]
)
def test_stamps_and_output_times(kind, sign, route):
    def solve(stamps, ts):
        sde = driven(stamps, kind, RATES, lambda t, R: 0.3, state_dependent=route != "blockwise")
        entry = son.sdeint_adjoint if route == "adjoint" else son.sdeint
        return angles(sde, ts, solve=entry, options={"compile": route == "compiled"})

    ts = torch.tensor([0.1, 0.45, 0.9][::sign], dtype=F64)
    check_against_differences(solve, STAMPS, ts)


@pytest.mark.parametrize("own_times", [False, True])
@pytest.mark.parametrize("own_stamps", [False, True])
def test_times_for_each_sample(own_stamps, own_times):
    def solve(stamps, ts):
        rates = torch.stack([RATES, RATES.flip(0)], 1)
        return angles(driven(stamps, rates=rates), ts, batch=2, method="lie_heun")

    stamps = torch.stack([STAMPS, 0.93 * STAMPS], 1) if own_stamps else STAMPS
    ts = torch.tensor([[0.1, 0.33], [0.45, 0.41], [0.9, 0.95]], dtype=F64)
    check_against_differences(solve, stamps, ts if own_times else ts[:, 0])


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
@pytest.mark.parametrize("adaptive", [False, True])
def test_a_held_stamp_and_a_named_jump_have_their_closed_forms(adaptive, solve):
    """The angle is the area under the rate, so moving a jump gains the height of its step."""
    stamps = STAMPS.clone().requires_grad_()
    jump = torch.tensor(0.7, dtype=F64, requires_grad=True)
    sde = equation(lambda t, R: sde.rate(t) + 3.0 * (t > jump), n=2)
    sde.rate = son.Signal(stamps, RATES)
    options = {"jump_ts": [jump, 7.0], "dt_max": 0.2}
    end = angles(sde, [0.1, 0.9], 1, solve, method="lie_heun", adaptive=adaptive, options=options)
    of_stamps, of_jump = torch.autograd.grad(end[-1], [stamps, jump])
    close(of_stamps, [0, 2, -3, 0])
    close(of_jump, -3)


def test_stamps_that_no_step_lands_on_have_a_gradient_of_zero():
    stamps = STAMPS.clone().requires_grad_()
    angles(driven(stamps), [0.1, 0.2])[-1].backward()
    close(stamps.grad, [0, 0, 0, 0])


@pytest.mark.parametrize("jacobian", [torch.func.jacfwd, torch.func.jacrev])
def test_stamps_under_transforms(jacobian):
    found = jacobian(lambda stamps: angles(driven(stamps), [0.1, 0.9])[-1, 0])(STAMPS)
    close(found, [0, 2, -3, 0])


def backward(function):
    return lambda x: torch.autograd.functional.jacobian(function, x)


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
def test_stamps_that_are_also_the_output_times(solve):
    check_against_differences(lambda x: angles(driven(x), x * 1, solve=solve), STAMPS)


@pytest.mark.parametrize("jacobian", [backward, torch.func.jacfwd, torch.func.jacrev])
def test_a_jump_on_an_output_time_must_move_with_it(jacobian):
    close(jacobian(lambda x: angles(driven(x), x)[-1, 0])(STAMPS), [-1, 2, -3, 2])
    for function in (
        lambda x: angles(driven(x), STAMPS)[-1, 0],
        lambda x: angles(driven(STAMPS), x)[-1, 0],
        lambda x: angles(driven(2 * x - STAMPS), x)[-1, 0],
    ):
        with pytest.raises(ValueError, match="no derivative"):
            jacobian(function)(STAMPS)


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
def test_samples_whose_stamps_are_equal_by_chance_do_not_share_a_gradient(solve):
    offsets = torch.zeros(2, dtype=F64, requires_grad=True)
    sde = driven(STAMPS[:, None] + offsets, rates=RATES[:, None].expand(4, 2, 1))
    end = angles(sde, [0.1, 0.9], 2, solve)[-1]
    close(end, [0.61, 0.61])
    with pytest.raises(ValueError, match="no derivative"):
        end.sum().backward()


def test_stamps_have_no_gradient_along_a_given_path():
    sde = driven(STAMPS.clone().requires_grad_(), diffusion=lambda t, R: 0.3)
    bm = torchsde.BrownianInterval(0, 1, (1, 1), F64)
    with pytest.raises(ValueError, match="no derivative in time"):
        son.sdeint(sde, identities(1, 2), [0, 1], bm, "slem", 0.2)


@pytest.mark.parametrize("solve", [son.sdeint, son.sdeint_adjoint])
def test_adaptive_steps_stretch_with_their_gap_as_the_seeded_path_does(solve):
    """The angle gains `0.1 sqrt(gap) Z` over each gap, for a normal `Z` that the seed fixes."""
    sde = equation(None, lambda t, R: 0.1, n=2, noise="isotropic", sde_type="stratonovich")
    ts = torch.tensor([0.1, 0.5, 0.5, 1.2], dtype=F64, requires_grad=True)
    Rs = solve(sde, torch.eye(2, dtype=F64), ts, adaptive=True, seed=0, options={"dt_max": 0.03})
    _, middle, _, end = torch.atan2(Rs[:, 1, 0], Rs[:, 0, 0])
    first = middle.item() / (2 * 0.4)
    second = (end - middle).item() / (2 * 0.7)
    close(torch.autograd.grad(end, ts)[0], [-first, first - second, 0, second])


def test_an_adaptive_end_time_without_noise_needs_no_jump_to_be_named():
    sde = equation(lambda t, R: 1 + 0.3 * (t > 0.37).to(F64)[None], n=2)
    ts = torch.tensor([0, 0.95], dtype=F64, requires_grad=True)
    end = angles(sde, ts, method="lie_heun", adaptive=True)[-1]
    close(torch.autograd.grad(end, ts)[0], [-1, 1.3])

import copy
import io
import pickle

import pytest
import torch
from support import (
    COARSE,
    F32,
    F64,
    METHODS,
    Recorded,
    Wavy,
    all_close,
    close,
    equation,
    identities,
    rotations,
    with_gradients,
)

import torchsde_son as son

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]

TS = [0.0, 0.01, 0.02, 0.02, 0.055, 0.5, 0.505]


@pytest.mark.parametrize(
    "ts", [TS, TS[::-1], torch.tensor(TS, dtype=F64)[:, None] * torch.tensor([1, 2])]
)
@pytest.mark.parametrize("method", METHODS)
def test_left_alone_it_gives_the_path_of_sdeint(method, ts):
    sde, R0, arguments = (
        Wavy(3, "isotropic"),
        rotations(2),
        {"method": method, "dt": 0.012, "seed": 4, "logqp": True},
    )
    ts = ts[[0, 1, 2, 4, 5]] if isinstance(ts, torch.Tensor) else ts
    run = son.Integrator(sde, R0, ts[0], **arguments)
    Rs, kl = map(torch.stack, zip(*map(run.step_to, ts[1:]), strict=True))
    expected, divergence = son.sdeint(sde, R0, ts, **arguments)
    all_close(
        *(with_gradients(x, sde.parameters()) for x in ((Rs, kl), (expected[1:], divergence)))
    )


def test_a_given_path_and_a_kernel():
    sde, R0, bm = son.NeuralSDE(3, 8), rotations(5, dtype=F32), Recorded.draw(100, 5, 3, dtype=F32)
    run = son.Integrator(sde, R0, dt=0.01, bm=bm)
    close(
        torch.stack([run.step_to(t) for t in (0.01, 0.5, 1)]),
        son.sdeint(sde, R0, [0, 0.01, 0.5, 1], bm, dt=0.01)[1:],
        1e-5,
    )


def test_the_noise_goes_on_while_the_state_is_replaced():
    run = son.Integrator(
        son.BrownianMotion(2), identities(9000, 2), dt=0.001, method="slem", seed=0
    )
    for step in range(1, 51):
        R = run.step_to(step / 1000)
        run.y = R[: 9000 - 10 * (step // 10)]
    assert run.t == 0.05
    close(torch.atan2(R[:, 1, 0], R[:, 0, 0]).var(), 0.05, 0.003)


def test_a_generator_gives_new_noise_and_a_reused_seed_is_reported():
    def solve(ts, seed):
        return son.sdeint(sde, identities(2), ts, seed=seed)

    sde, generator = son.BrownianMotion(3), torch.Generator().manual_seed(1)
    first, second = solve([0, 0.01], generator), solve([0, 0.01], generator)
    assert torch.equal(solve([0, 0.01], generator.manual_seed(1)), first) and not torch.equal(
        first, second
    )
    solve([0, 0.01], 7)
    with pytest.warns(UserWarning, match="repeats its noise"):
        solve([0.01, 0.02], 7)


def test_it_resumes_on_the_same_path():
    run, other = (son.Integrator(Wavy(), rotations(2), dt=0.01) for _ in range(2))
    run.step_to(0.25)
    torch.save(run.state_dict(), file := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    copies = [other, copy.deepcopy(run), pickle.loads(pickle.dumps(run))]
    expected = run.step_to(0.5).detach()
    for resumed in copies:
        close(resumed.step_to(0.5), expected, 1e-15)


def test_a_new_state_is_checked_and_a_failure_changes_nothing():
    sde = equation(lambda t, R, x: (x, (0.5 - t).sqrt() * x), vector_dim=3)
    R0, x0 = rotations(2), torch.ones(2, 3, dtype=F64)
    run = son.Integrator(sde, (R0, x0), dt=0.1, method="slem")
    with pytest.raises(ValueError, match="must hold rotations"):
        run.y = 2 * R0, x0
    with pytest.raises(FloatingPointError):
        run.step_to(1.0)
    run.y[1].zero_()
    close(run.step_to(0.1)[0], R0)
    assert x0.all()

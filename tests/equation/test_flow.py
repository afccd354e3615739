"""What `flow` asks of a drift. The densities that it carries are tested with the laws."""

import pytest
import torch
from support import F64, METHODS, close, equation, identities, rotations

import torchsde_son as son


def pull(t, R):
    """Its divergence at the identity, where it rests, is `-dim`."""
    return -son.vee(R)


@pytest.mark.parametrize("method", [*METHODS, "lie_dopri5"])
def test_every_method_follows_a_field_that_only_has_a_name(method):
    sde = son.SOnSDE(4)
    sde.velocity = pull
    _, change = son.flow(sde, identities(2, 4), [0, 0.5], method, 0.25, names={"drift": "velocity"})
    close(change, [[0, 0], [3, 3]])


def test_probes_need_no_more_memory_than_the_state():
    R0 = identities(100).expand(2, -1, -1, -1)
    with torch.profiler.profile(profile_memory=True) as run:
        _, change = son.flow(equation(pull, rotations=-1), R0, [0, 0.01], dt=0.01, probes=1)
    assert max(event.self_cpu_memory_usage for event in run.events()) <= 2 * 8 * R0.numel()
    close(change[-1], [3, 3])


@pytest.mark.parametrize("role", ["drift", "diffusion"])
def test_gradients_pass_through_attention(role):
    def attend(t, R):
        queries = (gain * R)[:, None]
        return torch.nn.functional.scaled_dot_product_attention(queries, queries, queries)[:, 0, 0]

    def result(value):
        nonlocal gain
        gain = value
        sde = equation(**{role: attend}, sde_type="stratonovich")
        if role == "drift":
            return son.flow(sde, rotations(2), [0, 0.2], dt=0.1)[1]
        return son.sdeint(sde, rotations(2), [0, 0.2], method="slem", dt=0.1, seed=0)

    gain = torch.tensor(1.3, dtype=F64, requires_grad=True)
    assert torch.autograd.gradcheck(result, gain, fast_mode=True)


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"logqp": True}, TypeError, "logqp"),
        ({"probes": 0}, ValueError, "`probes` must be"),
        ({"names": {"drfit": "drift"}}, ValueError, "Did you mean 'drift'"),
    ],
)
def test_faults_are_named(arguments, error, message):
    with pytest.raises(error, match=message):
        son.flow(equation(pull), identities(1), [0, 1], **arguments)

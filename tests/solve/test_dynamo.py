"""`"compile"` where no kernel can serve, as on other devices."""

import functools

import pytest
import torch
from support import (
    COARSE,
    Flat,
    Wavy,
    all_close,
    close,
    equation,
    plain_torch,
    rotations,
    with_gradients,
)

import torchsde_son as son
from torchsde_son._solve.executors import dynamo

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]

COMPILE = {"compile": True}


@pytest.fixture(autouse=True)
def no_kernels():
    with plain_torch():
        yield


@pytest.fixture
def graphs(monkeypatch):
    """Traces as usual but generates no code, which is the slow part. Lists the graphs."""
    found = []

    def backend(graph, inputs):
        found.append(graph)
        return graph

    monkeypatch.setattr(torch, "compile", functools.partial(torch.compile, backend=backend))
    monkeypatch.setattr(dynamo, "_compiled", {})
    return found


def compare(sde, R0, ts=(0, 0.11, 0.3), solve=son.sdeint, **arguments):
    inputs, arguments = (
        [R0.requires_grad_(), *sde.parameters()],
        {"dt": 0.01, "seed": 0} | arguments,
    )
    expected = with_gradients(son.sdeint(sde, R0, ts, **arguments), inputs)
    all_close(with_gradients(solve(sde, R0, ts, options=COMPILE, **arguments), inputs), expected)


@pytest.mark.sweep
def test_generated_code_equals_eager():
    sde = Wavy()
    compare(sde, rotations(5))
    compare(sde, rotations(5), solve=son.sdeint_adjoint)  # which retains the graph


def test_one_graph_serves_all_times_steps_and_solves(graphs):
    sde = Wavy()
    compare(sde, rotations(5))
    compare(sde, rotations(5), ts=[3, 3.5, 7], dt=0.05)
    compare(sde, rotations(5), ts=[0, 40], dt=0.5)  # with split steps
    assert len(graphs) == 1


@pytest.mark.parametrize(
    ("sde", "arguments"),
    [
        (Wavy(4), {"logqp": True, "solve": son.sdeint_adjoint}),
        (Wavy(3, "isotropic", "stratonovich"), {"method": "stasp"}),
        (Wavy(2, "general", "stratonovich"), {"method": "lie_heun"}),
        (Wavy(3, "isotropic"), {"method": "lie_milstein"}),
        (Flat(Wavy()), {}),
    ],
)
def test_other_equations_and_methods(graphs, sde, arguments):
    compare(sde, rotations(5, n=sde.n), **arguments)
    assert graphs


def test_it_falls_back_with_one_warning(graphs):
    sde = equation(lambda t, R: R[:, 0] if t < 0.2 else R[:, 1])
    with pytest.warns(UserWarning, match="cannot compile") as caught:
        compare(sde, rotations(5))
    assert len(caught) == 1


def test_a_caller_may_compile_around_a_solve():
    def loss(R0):
        return son.sdeint(sde, R0, [0, 0.05], dt=0.01, seed=0)[-1, :, 0].sum()

    sde, R0 = Wavy(), rotations(5).requires_grad_()
    actual = torch.compile(loss, backend="aot_eager")(R0)
    close(*(torch.autograd.grad(x, R0)[0] for x in (actual, loss(R0))))

"""Compiled equals eager, or falls back with one warning."""

import itertools
import math
import random

import numpy as np
import pytest
import roma
import torch
from habits import HABITS, Equation
from support import (
    COARSE,
    F32,
    F64,
    METHODS,
    Flat,
    Wavy,
    all_close,
    close,
    equation,
    rotations,
    with_gradients,
)

import torchsde_son as son
from torchsde_son._solve.driver import Driver

pytestmark = [pytest.mark.sampled, pytest.mark.filterwarnings(COARSE)]

COMPILE = {"compile": True}


@pytest.fixture(autouse=True)
def float64():
    torch.set_default_dtype(F64)
    yield
    torch.set_default_dtype(F32)


def start(sde, batch, dtype=F64):
    axes = [sde.rotations] if getattr(sde, "rotations", None) else []
    R = rotations(batch, *axes, n=sde.n, dtype=dtype)[..., : getattr(sde, "columns", None)]
    width = getattr(sde, "vector_dim", 0)
    return (R, torch.randn(batch, width, dtype=dtype)) if width else (R,)


def compare(
    make, batch=5, solve=son.sdeint, dtype=F64, kernel=True, ts=(0, 0.11, 0.3), **arguments
):
    """With `kernel`, the compiled solve must not fall back."""
    results = []
    for options in {}, COMPILE:
        torch.manual_seed(0)
        sde = make(batch)
        y0 = tuple(x.requires_grad_() for x in start(sde, batch, dtype))
        with pytest.MonkeyPatch.context() as patch:
            if options and kernel:
                patch.setattr(Driver, "_fall_back", lambda _, why: pytest.fail(str(why.reason)))
                patch.setattr(torch, "compile", None)
            given = {"dt": 0.01, "seed": 0, "options": options} | arguments
            ys = (solve if options else son.sdeint)(sde, y0 if y0[1:] else y0[0], ts, **given)
            results.append(with_gradients(ys, [*y0, *sde.parameters()]))
    all_close(*results, 1e-11 if dtype == F64 else 5e-5)


SLOW = {
    *("long_chain", "five_dimensions", "transformer_layer", "recurrent_along_the_chain"),
    *("graph_of_joints", "rarer_layers", "roma_quaternions", "six_dimensional_features"),
    *("gradient_of_a_potential", "exponential_of_a_matrix", "with_checkpointing", "euler_angles"),
}


def swept_if(is_slow, value):
    return pytest.param(value, marks=[pytest.mark.sweep] if is_slow else [])


@pytest.mark.parametrize("name", [swept_if(name in SLOW, name) for name in HABITS])
def test_habits(name):
    compare(HABITS[name], method="stasp")


@pytest.mark.parametrize(
    ("sde", "arguments"),
    [
        (lambda: Wavy(2, "isotropic"), {"method": METHODS[-1]}),
        (
            lambda: Wavy(3, "general"),
            {"method": "slem", "logqp": True, "solve": son.sdeint_adjoint},
        ),
        (lambda: Wavy(4, "isotropic"), {"method": "cayley_em", "batch": 1}),
        (
            lambda: Wavy(3, "diagonal", "stratonovich"),
            {"logqp": True, "batch": 37, "ts": [2, 1.9, 0]},
        ),
        (lambda: Wavy(3, "isotropic", frame="world"), {"method": "lie_milstein", "batch": 3}),
        (lambda: Flat(Wavy()), {"batch": 9}),
        (lambda: Wavy(), {"ts": [0, 4], "dt": 0.7}),
        (lambda: Wavy(), {"ts": torch.rand(4, 5, dtype=F64).cumsum(0) / 9, "logqp": True}),
    ],
)
def test_methods_noises_and_times(sde, arguments):
    compare(lambda batch: sde(), **arguments)


@pytest.mark.parametrize("batch", [3, 9, 20])
def test_a_batch_as_long_as_another_axis(batch):
    compare(HABITS["context_for_each_sample"], batch)


def test_float32():
    torch.set_default_dtype(F32)
    compare(HABITS["time_as_an_input"], 40, dtype=F32)


def test_second_derivatives_and_no_gradients():
    sde, R0, results = HABITS["filled_in_place"](5), rotations(5), []
    for options in {}, COMPILE:
        R = son.sdeint(sde, R0, [0, 0.05], dt=0.01, seed=0, options=options)[-1]
        (first,) = torch.autograd.grad(R[:, 0].sum(), sde.w, create_graph=True)
        results.append([first, *torch.autograd.grad(first.square().sum(), sde.w)])
        for mode in torch.no_grad, torch.inference_mode:
            with mode():
                close(
                    son.sdeint(sde, R0, [0, 0.05], dt=0.01, seed=0, options=options)[-1], R.detach()
                )
    all_close(*results)


def test_nothing_is_stale_in_a_later_solve():
    def drift(s, t, R):
        return s.gain * R[:, 0, s.order] + s.data + torch.tensor(s.listed) + float(s.w.detach()[0])

    held = {
        "gain": 1.5,
        "order": torch.tensor([0, 1, 2]),
        "data": torch.randn(3),
        "listed": [1.0, 2, 3],
    }
    sde = Equation(drift, held=held)
    edits = [
        lambda: None,
        lambda: setattr(sde, "gain", -0.7),
        lambda: sde.order.copy_(torch.tensor([2, 2, 0])),
        lambda: sde.data.mul_(3),
        lambda: setattr(sde, "data", torch.randn(5, 3)),
        lambda: sde.listed.reverse(),
        lambda: sde.w.data.add_(1),
    ]
    for edit in edits:
        edit()
        with torch.no_grad():
            both = (
                son.sdeint(sde, rotations(5), [0, 0.1], dt=0.01, seed=0, options=x)
                for x in ({}, COMPILE)
            )
            close(*both)


def test_a_mask_may_select_more_rows_in_a_later_solve():
    rows, R0 = torch.randn(6, 3), rotations(5)
    sde = Equation(lambda s, t, R: (R[:, 0, None] * s.rows[s.visible]).mean(1), held={"rows": rows})
    for count in 2, 4, 1:
        sde.visible = torch.arange(6) < count
        with torch.no_grad():
            close(
                *(son.sdeint(sde, R0, [0, 0.1], dt=0.01, seed=0, options=x) for x in ({}, COMPILE))
            )


class Reversed(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.clone())
    backward = staticmethod(lambda ctx, grad: -grad)


class ReversedView(torch.autograd.Function):
    forward = staticmethod(lambda ctx, x: x.view_as(x))
    backward = staticmethod(lambda ctx, grad: -grad)


def hooked_at_a_node(s, t, R):
    a = R[:, 0] * s.w
    a.grad_fn.register_prehook(lambda grads: (grads[0] / 2,))
    return a


def counting(s, t, R):
    s.calls += 1
    return R[:, 0] * (s.calls > 9)


def hooked(s, t, R):
    a = R[:, 0] * s.w
    a.register_hook(lambda grad: grad / 2)
    return a


@pytest.mark.parametrize(
    ("drift", "reason"),
    [
        (lambda s, t, R: R[:, 0] if t * 50 % 2 < 1 else R[:, 1], "`t` out of torch"),
        (lambda s, t, R: R[:, 0] * math.sin(t), "`t` out of torch"),
        (lambda s, t, R: R[:, 0] * R[0, 0, 0].item(), "the state out of torch"),
        (lambda s, t, R: torch.from_numpy(np.tanh(R.detach().numpy()[:, 0])), "NumPy"),
        (lambda s, t, R: R[:, 0] * torch.eye(3)[[(t * 9).long()], :], "in a list"),
        (lambda s, t, R: R[:, 0] * torch.Tensor([t, 0, 1]), "`t` out of torch"),
        (counting, "reads or sets `calls`"),
        (lambda s, t, R: s.log.append(t) or R[:, 0], "changes the attribute `log`"),
        (lambda s, t, R: R[:, 0] * len(R[R[:, 0, 0] > 0]), "length or the order"),
        (lambda s, t, R: R[:, 0] * R[R[:, 0, 0] > -2].shape[0], "length or the order"),
        (lambda s, t, R: R[:, 0] * s.w[s.w < 9 * t + s.w.min() + 0.1][-1], "length or the order"),
        (lambda s, t, R: R[:, 0] * (R > 0).nonzero().sum(), "shape of what `nonzero`"),
        (lambda s, t, R: ReversedView.apply(R[:, 0] * s.w), "`ReversedView`"),
        (lambda s, t, R: Reversed.apply(R[:, 0] * s.w).mul_(2), "`Reversed`"),
        (lambda s, t, R: R[:, 0] * Reversed.apply(s.w), "`Reversed`"),
        (lambda s, t, R: roma.special_procrustes(R * s.w.exp())[:, 0], "backward pass of its own"),
        (hooked_at_a_node, "does not agree with eager steps in the gradient"),
        (lambda s, t, R: R[:, 0] + s.buffer.add_(0.1), "outlives the call"),
        (lambda s, t, R: R[:, 0] * next(s.floats), "draws from `floats`"),
        (lambda s, t, R: R[:, 0] * next(s.tensors), "different"),
        (lambda s, t, R: torch.nn.functional.dropout(R[:, 0]), "random"),
        (lambda s, t, R: R[:, 0] - R[:, 0].mean(0), "mixes samples"),
        (lambda s, t, R: R[:, 0].roll(1, 0), "mixes samples"),
        (lambda s, t, R: R[:, 0] * R[0, 1], "mixes samples"),
        (lambda s, t, R: R[:, 0] @ R[:, 1].T @ R[:, 2], "mixes samples"),
        (lambda s, t, R: Reversed.apply(R[:, 0]), "backward pass of its own"),
        (hooked, "backward pass of its own"),
        (lambda s, t, R: torch.special.airy_ai(R[:, 0].detach()) * s.w, "cannot apply"),
    ],
)
def test_what_cannot_compile_falls_back_with_one_warning(drift, reason):
    def make(batch):
        streams = {"floats": itertools.count(0.1, 0.1), "tensors": iter(torch.randn(30, 3))}
        return Equation(drift, held={"calls": 0, "log": [], "buffer": torch.zeros(3), **streams})

    with pytest.warns(UserWarning, match=f"cannot compile.*{reason}") as caught:
        compare(make, kernel=False)
    (message,) = (str(x.message) for x in caught if "compile" in str(x.message))
    assert any(file in message for file in ("test_compiled.py", "habits.py", "roma"))


def test_errors_are_those_of_an_eager_solve():
    R = rotations(5)
    with pytest.raises(FloatingPointError, match=r"t = 0\.11 to 0\.12"):
        son.sdeint(
            equation(lambda t, R: R[:, 0] * (0.105 - t).sqrt()), R, [0, 1], dt=0.01, options=COMPILE
        )
    with pytest.raises(IndexError):
        son.sdeint(
            equation(lambda t, R: R[:, 0] * torch.ones(9)[(t * 100).long()]),
            R,
            [0, 1],
            dt=0.01,
            options=COMPILE,
        )
    with pytest.raises(ValueError, match="samples along axis 1"):
        son.sdeint(equation(lambda t, R: R[:, 0].T), R[:3], [0, 1], dt=0.01, options=COMPILE)


UNARY = [
    *(
        getattr(torch, name)
        for name in [
            "sin",
            "cos",
            "tanh",
            "sigmoid",
            "erf",
            "atan",
            "abs",
            "relu",
            "sinh",
            "asinh",
            "neg",
            "square",
        ]
    ),
    *(
        getattr(torch.nn.functional, name)
        for name in ["softplus", "silu", "gelu", "elu", "hardtanh", "softsign"]
    ),
    lambda x: (x.square() + 1).log(),
    lambda x: (x.abs() + 1) ** 1.3,
    lambda x: (-x.square()).exp(),
    lambda x: x.clamp(-0.5, 0.7),
    lambda x: x.detach(),
    lambda x: x.softmax(-1),
    lambda x: x.log_softmax(1),
    lambda x: x.cumsum(-1),
    lambda x: x.flip(1),
    lambda x: x.roll(1, -1),
    lambda x: x.mT,
    lambda x: x.triu(),
    lambda x: x - x.mean(1, keepdim=True),
    lambda x: x * x.norm(dim=-1, keepdim=True),
    lambda x: x.amax(1, keepdim=True) - x,
    lambda x: x.permute(1, 2, 0).contiguous().sin().permute(2, 0, 1),
    lambda x: x.reshape(-1, x.shape[-1]).tanh().view(x.shape),
    lambda x: torch.cat([x[:, 1:], x[:, :1] * 2], 1),
    lambda x: x.diagonal(dim1=1, dim2=2).diag_embed(),
    lambda x: torch.nn.functional.layer_norm(x, x.shape[1:]),
    lambda x: x.clone().mul_(0.5).add_(1),
]
BINARY = [
    torch.add, torch.sub, torch.mul, torch.matmul, torch.maximum,
    lambda x, y: x / (y.square() + 1),
    lambda x, y: torch.where(x > 0.123, x, y),
    lambda x, y: torch.einsum("bij,bkj->bki", x, y),
    lambda x, y: torch.stack([x, y], 2).sum(2),
]  # fmt: skip


@pytest.mark.parametrize("seed", [swept_if(seed not in (0, 4), seed) for seed in range(10)])
def test_random_graphs(seed):
    choose = random.Random(seed)
    size, batch = choose.choice([3, 4, 6, 9]), choose.choice([2, 3, 4, 9, 19])
    program = [
        (choose.choice(choose.choice([UNARY, UNARY, BINARY])), choose.randrange(4 + i))
        for i in range(12)
    ]

    def drift(s, t, R):
        values = [s.shared.expand(len(R), -1, -1), s.own * t.cos(), s.own, s.lift @ R @ s.lift.T]
        for function, other in program:
            values.append(
                function(values[-1], values[other]) if function in BINARY else function(values[-1])
            )
        return sum(x.tanh() for x in values[3:])[:, :3].mean(-1) / 4

    def make(batch):
        shapes = {"shared": (size, size), "own": (batch, size, size), "lift": (size, 3)}
        return Equation(
            drift, held={k: torch.nn.Parameter(torch.randn(x) / 2) for k, x in shapes.items()}
        )

    compare(make, batch)

"""The elementary functions of the kernels, against torch's in float64."""

import math

import numpy as np
import pytest
import torch
from support import F32, F64

from torchsde_son._compiler.graph.functions import FUNCTIONS
from torchsde_son._compiler.native.language import loop
from torchsde_son._compiler.native.loading import compile_kernel
from torchsde_son._compiler.native.signature import Reads, Signature, Writes, declares

NAMES = [
    "exp",
    "expm1",
    "log",
    "log1p",
    "tanh",
    "sigmoid",
    "softplus",
    "sin",
    "cos",
    "erf",
    "atan2",
    "pow",
]
REFERENCES = {"softplus": lambda x: torch.logaddexp(x, torch.zeros_like(x))}


@declares(
    lambda: Signature({"x": Reads(("batch", 2, 8)), "y": Writes(("batch", len(NAMES), 8))}, 0)
)
def every_function(args):
    for row in loop(0, args.batch):
        x = [args.x.vector(row * 16 + i * 8, 8) for i in range(2)]
        for i, name in enumerate(NAMES):
            args.y[(row * len(NAMES) + i) * 8] = FUNCTIONS[name].emit(*x[: 1 + (i >= 10)])


@pytest.mark.parametrize("dtype", [F32, F64])
def test_they_are_right_to_a_few_roundings(dtype):
    special = [
        0.0,
        -0.0,
        1,
        -1,
        math.inf,
        -math.inf,
        math.nan,
        1e-42,
        3e38,
        88.7,
        -100,
        709.7,
        -740,
        1e9,
    ]
    wide = np.geomspace(1e-20, 1e6, 3000)
    x = torch.tensor([*special, *wide, *-wide, *np.linspace(-12, 12, 9986)], dtype=dtype)
    x = torch.stack([x, x[torch.randperm(len(x))]]).view(2, -1, 8).transpose(0, 1)
    results = compile_kernel(every_function, dtype)(x)[0][0]
    for i, name in enumerate(NAMES):
        exact = REFERENCES.get(name) or getattr(torch, name)
        expected, info = exact(*x.double().unbind(1)[: 1 + (i >= 10)]).to(dtype), torch.finfo(dtype)
        torch.testing.assert_close(
            results[:, i],
            expected,
            rtol=5 * info.eps,
            atol=info.tiny,
            equal_nan=True,
            msg=lambda m, name=name: f"{name}: {m}",
        )

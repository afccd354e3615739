"""The machine code of a graph's elementwise functions, against their meanings in float64."""

import math

import numpy as np
import pytest
import torch
from graphs import MEANINGS
from support import F32, F64

from torchsde_son._compiler.graph.functions import FUNCTIONS
from torchsde_son._compiler.native.language import loop
from torchsde_son._compiler.native.loading import compile_kernel
from torchsde_son._compiler.native.signature import Reads, Signature, Writes, declares

LANES = 8
BINARY = {"add", "sub", "mul", "div", "graft", "lt", "le", "eq", "max", "copysign", "fmod", "pow"}
ARITY = (
    dict.fromkeys(MEANINGS, 1) | dict.fromkeys([*BINARY, "atan2", "either_sign"], 2) | {"where": 3}
)
SPECIAL = [0, -0.0, 1, -1, 0.1, 2.5, 1e-42, 3e38, 88.7, -100, 709.7, -740, 1e9]
SPECIAL += [math.inf, -math.inf, math.nan]
ROUNDINGS = {"fmod": 0, "lgamma": 32}  # the second is the C library's, as is its reference


def signature():
    axes = {"x": Reads(("batch", 3, LANES)), "y": Writes(("batch", len(ARITY), LANES))}
    return Signature(axes, 0)


@declares(signature)
def every_function(args):
    for row in loop(0, args.batch):
        operands = [args.x.vector((row * 3 + i) * LANES, LANES) for i in range(3)]
        for i, (name, arity) in enumerate(ARITY.items()):
            args.y[(row * len(ARITY) + i) * LANES] = FUNCTIONS[name].emit(*operands[:arity])


def operands(dtype):
    """Three rows: every pair of special numbers, multiples of a tenth, and numbers of all sizes."""
    wide = np.geomspace(1e-20, 1e6, 3000)
    usual = np.concatenate([wide, -wide, np.linspace(-12, 12, 10000)])
    first = [*np.repeat(SPECIAL, len(SPECIAL)), *np.arange(-64, 64) / 10, *usual]
    shuffled = np.random.default_rng(0).permutation(usual)
    second = [*np.tile(SPECIAL, len(SPECIAL)), *[0.1] * 128, *shuffled]
    return torch.tensor(np.array([first, second, first[::-1]])).to(dtype)


def test_every_function_has_a_meaning():
    """The factors of the retractions are tested with the retractions."""
    others = {name for name in FUNCTIONS if "_alpha" not in name and "_beta" not in name}
    assert others == set(MEANINGS)


@pytest.mark.parametrize("dtype", [F32, F64])
def test_they_are_right_to_a_few_roundings(dtype):
    x = operands(dtype)
    results = compile_kernel(every_function, dtype)(x.view(3, -1, LANES).transpose(0, 1))[0][0]
    limits = torch.finfo(dtype)
    for i, (name, arity) in enumerate(ARITY.items()):
        with np.errstate(all="ignore"):
            expected = MEANINGS[name](*x.double().numpy()[:arity])
        torch.testing.assert_close(
            results[:, i].flatten(),
            torch.tensor(expected).to(dtype),
            rtol=ROUNDINGS.get(name, 5) * limits.eps,
            atol=limits.tiny,
            equal_nan=True,
            msg=lambda message, name=name: f"{name}: {message}",
        )

"""Lowers a function of tensors to a graph, and evaluates that in NumPy, so that no kernel is built.

`tests/compiler/test_functions.py` holds the machine code to the same meanings.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy import special

from torchsde_son._compiler.capture.lowering import Lowering
from torchsde_son._compiler.capture.operators import name_of
from torchsde_son._compiler.capture.recorder import Recorder
from torchsde_son._compiler.capture.replay import write_tape
from torchsde_son._compiler.graph.derivative import Gradients
from torchsde_son._compiler.graph.graph import Graph

MEANINGS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "stop": lambda x: x,
    "graft": lambda x, other: x,
    "either_sign": lambda x, label: x,
    "where": lambda condition, x, y: np.where(condition != 0, x, y),
    "lt": np.less,
    "le": np.less_equal,
    "eq": np.equal,
    "max": np.maximum,
    "floor": np.floor,
    "trunc": np.trunc,
    "round": np.rint,
    "copysign": np.copysign,
    "fmod": np.fmod,
    "abs": np.abs,
    "sqrt": np.sqrt,
    "root": np.sqrt,
    "pow": np.power,
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "log1p": np.log1p,
    "tanh": np.tanh,
    "sigmoid": lambda x: 1 / (1 + np.exp(-x)),
    "softplus": lambda x: np.logaddexp(x, 0),
    "sin": np.sin,
    "cos": np.cos,
    "atan2": np.arctan2,
    "erf": special.erf,
    "erfc": np.vectorize(math.erfc, [float]),
    "lgamma": lambda x: torch.from_numpy(x).lgamma().numpy(),
}


def evaluate(graph, operations, inputs, batch, dtype):
    """The `(batch, ids)` values given those of the `inputs`, and the flags that are raised."""
    values = np.zeros((batch, graph.count), dtype)
    flags = 0
    with np.errstate(all="ignore"):
        values[:, list(graph.constants)] = list(graph.constants.values())
        for x, given in inputs.items():
            values[:, x.ids()] = given
        for op in operations:
            # The samples join the first axis of each operand.
            operands = [values[:, ids].reshape(-1, *ids.shape[1:]) for ids in op.operands]
            if op.name != "flag":
                values[:, op.ids()] = _result(op, *operands).reshape(batch, op.size)
            elif operands[0].any():
                flags |= int(operands[1][0])
    return values, flags


def _result(op, *operands):
    if op.name == "product":
        return np.einsum("gmk,gkn->gmn", *operands[:2])
    if op.name == "gather":
        tables, indices = operands
        return np.take_along_axis(tables, _in_range(indices, tables.shape[1]), 1)
    if op.name.startswith("running_"):
        return MEANINGS[op.name.removeprefix("running_")].accumulate(operands[0], axis=1)
    if op.name == "scatter":
        terms, indices = operands
        sums = np.zeros((len(terms), op.size // len(op.operands[0])), terms.dtype)
        np.add.at(sums, (np.arange(len(terms))[:, None], _in_range(indices, sums.shape[1])), terms)
        return sums
    return MEANINGS[op.name](*operands)


def _in_range(indices, length):
    return np.nan_to_num(indices).clip(0, length - 1).astype(int)


class Lowered(NamedTuple):
    """The graph of a function, and what it gives."""

    graph: Graph
    operators: set[str]  # whose rules made it
    results: list[torch.Tensor]
    gradients: list[torch.Tensor]
    is_flagged: bool


def lower(function, tensors, seeds, builds_in_indices=True):
    """Record `function(*tensors)` as a step. The `seeds` are the gradients of its results.

    Every tensor leads with the batch.
    """
    batch = len(seeds[0])

    def step(t, *arguments):
        results = function(*arguments[len(seeds) :])
        return [
            x.to(seed.dtype).reshape(seed.shape) for x, seed in zip(results, seeds, strict=True)
        ]

    # The results take the place of the state, and the tensors that of the noise.
    arguments = [x.clone(memory_format=torch.contiguous_format) for x in (*seeds, *tensors)]
    recording = Recorder()
    recording(step, torch.zeros(()), *arguments)
    tape = write_tape(recording, 1, builds_in_indices)
    externals = {value: recording.externals[i].tensor for value, i in tape.externals.items()}
    leaves = tape.run_outer(externals, [torch.zeros(1)])
    lowering = Lowering(tape, len(tape.inner.outputs))

    graph = lowering.graph
    own_inputs = lowering.inputs[-len(tensors) :]
    inputs = {x: _rows(tensor, batch) for x, tensor in zip(own_inputs, tensors, strict=True)}
    inputs[lowering.numbers] = [[*tape.numbers, 0]] * batch
    for (number, stride), x in lowering.samples.inputs.items():
        if stride:
            inputs[x] = _rows(leaves[number].reshape(-1, batch, stride).transpose(0, 1), batch)
        else:
            inputs[x] = _rows(leaves[number].expand(batch, *leaves[number].shape), batch)

    outputs = lowering.outputs[: len(seeds)]
    seed_input = graph.input(sum(map(len, outputs)), active=False)
    inputs[seed_input] = np.concatenate([_rows(seed, batch) for seed in seeds], axis=1)
    backward = Gradients(graph, np.concatenate(outputs), graph.symbols(seed_input))
    gradients = [backward.of(x.ids()).ids for x in own_inputs]

    operations = graph.needed(np.concatenate([*outputs, *gradients]), ["flag"])
    dtype = np.float64 if lowering.dtype == torch.float64 else np.float32
    values, flags = evaluate(graph, operations, inputs, batch, dtype)
    return Lowered(
        graph,
        {name_of(entry.function) for entry in tape.inner.entries},
        [_like(x, values[:, ids]) for x, ids in zip(seeds, outputs, strict=True)],
        [_like(x, values[:, ids]) for x, ids in zip(tensors, gradients, strict=True)],
        flags != 0,
    )


def _rows(x, batch):
    return x.detach().double().reshape(batch, x.numel() // batch).numpy()


def _like(x, values):
    return torch.from_numpy(values).reshape(x.shape)

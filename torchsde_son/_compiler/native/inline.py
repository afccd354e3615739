"""Lets a hand-written program apply a function of a graph's symbols to its own lanes.

So the geometry in `graph.geometry`, and its derivative, serve such programs and recorded steps
alike. Every array here is a flat list, with one vector of lanes for each entry.
"""

from collections.abc import Callable, Sequence

import numpy as np

from ..graph.derivative import Gradients
from ..graph.graph import Graph, Input, Symbols
from .arguments import Arguments
from .emitter import Emitter
from .language import Value
from .memory import Sizes
from .outline import outline
from .table import TableWriter
from .tiles import Vectors

Entries = Sequence[Value]


def evaluate(args: Arguments, function: Callable[..., Symbols], *arrays: Entries) -> list[Value]:
    """`function(*arrays)`, which also raises whatever flags the function does."""
    graph = Graph()
    inputs = [graph.input(len(entries), active=False) for entries in arrays]
    result = function(*map(graph.symbols, inputs))
    given = dict(zip(inputs, arrays, strict=True))
    return _emit(args, graph, given, [result.ids.ravel()])[0]


def pull_back(
    args: Arguments, function: Callable[..., Symbols], grad: Entries, *arrays: Entries
) -> list[list[Value]]:
    """The gradient of each of the `arrays`, given the gradient of `function(*arrays)`."""
    graph = Graph()
    inputs = [graph.input(len(entries), active=True) for entries in arrays]
    seeds = graph.input(len(grad), active=False)
    result = function(*map(graph.symbols, inputs))
    gradients = Gradients(graph, result.ids.ravel(), graph.symbols(seeds))
    given = dict(zip([*inputs, seeds], [*arrays, grad], strict=True))
    return _emit(args, graph, given, [gradients.of(x.ids()).ids for x in inputs])


def _emit(
    args: Arguments, graph: Graph, given: dict[Input, Entries], outputs: list[np.ndarray]
) -> list[list[Value]]:
    width = next(iter(given.values()))[0].type.count
    fixed = outline(graph, outputs, ["flag"], TableWriter(is_flexible=False))
    emitter = Emitter(args, fixed, Sizes(), width)
    for x, entries in given.items():
        emitter.vectors(graph.inputs.index(x)).copy(Vectors.of(entries))
    return [vectors.values() for vectors in emitter.run()]

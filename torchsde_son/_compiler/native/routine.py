"""A step as a graph, divided into what its machine code depends on and the tables of the rest."""

import functools
import hashlib
from typing import NamedTuple, TypeVar

import numpy as np

from ..graph import geometry
from ..graph.derivative import Gradients
from ..graph.graph import Graph, Input
from .language import VECTOR_BYTES
from .outline import Outline, outline
from .table import Size, Table, TableWriter

Axis = TypeVar("Axis")

_GAIN_OF_FUSION = 8  # how much less an elementwise function counts than a multiplication
_LARGE_STATE = 128  # numbers in a sample, from which a step's own loops can fill the registers
_MOST_SHARED_CODES = 128


def choose_width(batch: int, state_size: int, itemsize: int) -> int:
    """How many samples a thread should take at once, if each has `state_size` numbers."""
    width = VECTOR_BYTES // itemsize
    if batch >= 4 * width:
        return 2 * width  # which hides more latency
    if is_large(state_size):
        while width // 2 >= batch:
            width //= 2
    return width


def is_large(state_size: int) -> bool:
    """Whether a step is mostly long loops."""
    return state_size >= _LARGE_STATE


class Part(NamedTuple):
    """A part of the state. The first part holds the rotations."""

    input: Input
    shape: tuple[int, ...]  # for one sample
    following: np.ndarray  # the ids of its value after the step
    restarts: bool  # from zero, after each state that is kept


class Source(NamedTuple):
    """Any other input. One that is not shared is `(pieces, batch, count / pieces)` at each step.

    A single piece has no axis.
    """

    input: Input
    timed: bool  # whether it has a leading axis of steps
    pieces: int = 1

    def shape(self, steps: int, batch: int) -> tuple[int, ...]:
        """That of its tensor."""
        length = self.input.count // self.pieces
        return source_axes(self.input.shared, self.timed, steps, self.pieces, batch, length)


def source_axes(
    shared: bool, timed: bool, steps: Axis, pieces: Axis, batch: Axis, length: Axis
) -> tuple[Axis, ...]:
    """Those of these axes that a source's tensor has. Each is a length, or stands for one."""
    axes = [batch, length]
    if shared:
        axes = [length]
    elif pieces != 1:
        axes.insert(0, pieces)
    if timed:
        axes.insert(0, steps)
    return tuple(axes)


class PartOutline(NamedTuple):
    """What the code knows of a `Part`."""

    start: Size  # within the state
    length: Size
    shape: tuple[Size, ...]
    restarts: bool


class SourceOutline(NamedTuple):
    """What the code knows of a `Source`."""

    input: int  # its index among the graph's
    pieces: Size
    length: Size  # of a piece
    shared: bool
    timed: bool
    active: bool  # whether it has a gradient


class Code:
    """All that the machine code of one pass depends on. Equal ones are the same kernel.

    Attributes:
        step: The forward pass gives the next state. The backward pass has the gradient of that as
            its last input, and gives those of the state and of each active source that is not
            shared.
        polish: For the forward pass, the correction of the rotations' rounding.
        size: How many numbers a sample's state has.
        width: How many samples a thread takes at once. It is a power of two.
    """

    def __init__(
        self,
        step: Outline,
        polish: Outline | None,
        parts: list[PartOutline],
        sources: list[SourceOutline],
        size: Size,
        width: int,
    ) -> None:
        self.step = step
        self.polish = polish
        self.parts = parts
        self.sources = sources
        self.size = size
        self.width = width
        self._name = hashlib.sha256(repr(vars(self)).encode()).hexdigest()

    def __repr__(self) -> str:
        return self._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return repr(other) == self._name


class Pass(NamedTuple):
    code: Code
    table: Table


class Routine:
    """The forward pass of a step, and its backward pass if the state has a gradient.

    Args:
        graph: The step. Its first inputs must be the `parts`, in order. It is not kept.
        parts: The state.
        sources: All its other inputs.
        width: How many samples a thread takes at once. It is a power of two.
        is_flexible: Whether the tables hold long lengths and strides, and each array's place.

    Attributes:
        work: The arithmetic for one sample and step that torch could do as fast. Most of that is
            the multiplications in matrix products.
        active: The indices of the sources that have a gradient.
    """

    def __init__(
        self, graph: Graph, parts: list[Part], sources: list[Source], width: int, is_flexible: bool
    ) -> None:
        self.sources = sources
        self.width = width
        self.active = [i for i, x in enumerate(sources) if graph.active[x.input.first]]
        following = np.concatenate([part.following for part in parts])

        operations = graph.needed(following, ["flag"])
        results = sum(op.size for op in operations)
        products = [op for op in operations if op.name == "product"]
        multiplications = sum(op.size * op.operands[0].shape[2] for op in products)
        self.work = multiplications + results // _GAIN_OF_FUSION
        self._operations = multiplications + results

        table = TableWriter(is_flexible)
        step = outline(graph, [following], ["flag"], table)
        self.forward = self._pass(graph, parts, table, step, _polish(parts[0], table))
        self.backward = None
        if graph.active[parts[0].input.first]:
            table = TableWriter(is_flexible)
            gradients = self._add_gradients(graph, parts, following)
            step = outline(graph, gradients, ["accumulate"], table)
            self.backward = self._pass(graph, parts, table, step, None)

    def passes(self) -> list[Pass]:
        return [x for x in (self.forward, self.backward) if x is not None]

    def _add_gradients(
        self, graph: Graph, parts: list[Part], following: np.ndarray
    ) -> list[np.ndarray]:
        """Extend the graph by its backward pass, and return the outputs of that."""
        seeds = graph.input(len(following), active=False)
        gradients = Gradients(graph, following, graph.symbols(seeds))
        inputs = [self.sources[i].input for i in self.active]
        wanted = [np.concatenate([part.input.ids() for part in parts])]
        wanted += [x.ids() for x in inputs if not x.shared]
        return [gradients.of(ids).ids for ids in wanted]

    def _pass(
        self,
        graph: Graph,
        parts: list[Part],
        table: TableWriter,
        step: Outline,
        polish: Outline | None,
    ) -> Pass:
        part_outlines = []
        size = 0
        for part in parts:
            shape = tuple(map(table.size, part.shape))
            length = table.size(part.input.count)
            part_outlines.append(PartOutline(table.size(size), length, shape, part.restarts))
            size += part.input.count
        source_outlines = []
        for i, (x, timed, pieces) in enumerate(self.sources):
            sizes = table.size(pieces), table.size(x.count // pieces)
            index = graph.inputs.index(x)
            source_outlines.append(SourceOutline(index, *sizes, x.shared, timed, i in self.active))
        code = Code(step, polish, part_outlines, source_outlines, table.size(size), self.width)
        return Pass(_first_equal(code), table.finish(repr(code), self._operations))


def _polish(rotations: Part, table: TableWriter) -> Outline:
    graph = Graph()
    rough = graph.symbols(graph.input(rotations.input.count, active=False))
    polished = geometry.polish(rough.reshape(*rotations.shape))
    return outline(graph, [polished.ids.ravel()], (), table)


@functools.lru_cache(maxsize=_MOST_SHARED_CODES)
def _first_equal(code: Code) -> Code:
    """So that the routines for many lengths hold one copy of their code between them."""
    return code

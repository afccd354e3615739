"""Takes a run of steps of any graph, with one sample in each lane and the state in the cache."""

from typing import NamedTuple, TypeVar

import numpy as np

from ..._common.series import POLISH_EVERY
from ..graph import geometry
from ..graph.derivative import Gradients
from ..graph.graph import Graph, Input
from .arguments import Arguments
from .emitter import Emitter
from .language import VECTOR_BYTES, Index, Pointer, Value, loop, when, where
from .signature import Axes, Declaration, Keeps, Reads, Signature, Strided, Writes, declares
from .tiles import Tile, Vectors

Axis = TypeVar("Axis", int, str)

_OPERATIONS_IN_A_NANOSECOND = 15  # roughly, for choosing the number of threads
_GAIN_OF_FUSION = 8  # how much less an elementwise function counts than a multiplication
_LARGE_STATE = 128  # numbers in a sample, from which a step's own loops can fill the registers


def choose_width(batch: int, state_size: int, itemsize: int) -> int:
    """How many samples a thread should take at once, if each has `state_size` numbers."""
    width = VECTOR_BYTES // itemsize
    if batch >= 4 * width:
        return 2 * width  # which hides more latency
    if state_size >= _LARGE_STATE:
        while width // 2 >= batch:
            width //= 2
    return width


class Part(NamedTuple):
    """A part of the state. The first part holds the rotations."""

    input: Input
    shape: tuple[int, ...]  # for one sample
    following: np.ndarray  # the ids of its value after the step
    restarts: bool  # from zero, after each state that is kept


class Source(NamedTuple):
    """Any other input. One that is not shared is `(pieces, batch, count / pieces)` at each step."""

    input: Input
    timed: bool  # whether it has a leading axis of steps
    pieces: int = 1

    def shape(self, steps: Axis, batch: Axis) -> tuple[int | Axis, ...]:
        """That of its tensor, given the lengths or the names of these two axes."""
        shape: list[int | Axis] = [self.pieces, batch, self.input.count // self.pieces]
        if self.input.shared:
            shape = [self.input.count]
        if self.timed:
            shape.insert(0, steps)
        return tuple(shape)

    def axes(self) -> Axes:
        return self.shape("steps", "batch")


class Routine:
    """A step as a graph, and its backward pass if the state has a gradient.

    Routines are equal if they give the same machine code.

    Args:
        graph: The step. Its first inputs must be the `parts`, in order.
        parts: The state.
        sources: All its other inputs.
        width: How many samples a thread takes at once. It is a power of two.

    Attributes:
        size: How many numbers a sample's state has.
        cost: The nanoseconds for one sample and step, roughly.
        work: The arithmetic for one sample and step that torch could do as fast. Most of that is
            the multiplications in matrix products.
        active: The sources that have a gradient, by their index.
    """

    def __init__(self, graph: Graph, parts: list[Part], sources: list[Source], width: int) -> None:
        self.graph = graph
        self.parts = parts
        self.sources = sources
        self.width = width
        self.following = np.concatenate([part.following for part in parts])
        self.size = len(self.following)

        operations = graph.needed(self.following, ["flag"])
        results = sum(op.size for op in operations)
        products = [op for op in operations if op.name == "product"]
        multiplications = sum(op.size * op.operands[0].shape[2] for op in products)
        self.cost = (multiplications + results) / _OPERATIONS_IN_A_NANOSECOND
        self.work = multiplications + results // _GAIN_OF_FUSION

        self.active = {i: x for i, x in enumerate(sources) if graph.active[x.input.first]}
        if graph.active[parts[0].input.first]:
            self.seeds = graph.input(self.size, active=False)
            self.gradients = Gradients(graph, self.following, graph.symbols(self.seeds))

        layout = [(x.input, x.shape, x.following.tolist(), x.restarts) for x in parts]
        self._name = repr((graph.digest(), layout, sources, width))

    def __repr__(self) -> str:
        return self._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return repr(other) == self._name

    def split(self, state: Vectors) -> list[Vectors]:
        """The parts of a state, or of its gradient."""
        first = self.parts[0].input.first
        return [state.part(part.input.first - first, part.input.count) for part in self.parts]


# Signatures


def _shared_arguments(routine: Routine) -> dict[str, Declaration]:
    """The inputs with which both passes begin."""
    arguments: dict[str, Declaration] = {"slots": Keeps()}
    for i, source in enumerate(routine.sources):
        if source.input.shared:
            arguments[f"source{i}"] = Reads(source.axes())
        else:
            arguments[f"source{i}"] = Strided(source.axes())
    return arguments


def _trail_axes(routine: Routine) -> Axes:
    """The trail holds the state before every step, as it lies in the lanes."""
    return "tiles", "steps", routine.size, routine.width


def _forward_signature(routine: Routine) -> Signature:
    arguments = _shared_arguments(routine)
    for i, part in enumerate(routine.parts):
        arguments[f"start{i}"] = Reads(("batch", *part.shape))
        arguments[f"path{i}"] = Writes(("kept", "batch", *part.shape))
    arguments["trail"] = Writes(_trail_axes(routine), optional=True)
    return Signature(arguments, routine.cost, routine.width)


def _backward_signature(routine: Routine) -> Signature:
    arguments = _shared_arguments(routine)
    arguments["trail"] = Reads(_trail_axes(routine))
    for i, part in enumerate(routine.parts):
        arguments[f"grad_path{i}"] = Reads(("kept", "batch", *part.shape))
        arguments[f"grad_start{i}"] = Writes(("batch", *part.shape))
    for i, source in routine.active.items():
        axes = source.axes()
        if source.input.shared:  # a sum for each share, so that the total is repeatable
            axes = ("shares", *axes)
        arguments[f"grad_source{i}"] = Writes(axes)
    return Signature(arguments, 3 * routine.cost, routine.width)


# Programs


class _Pass:
    """What the two passes share: the step's code, its state, and the reading of its sources."""

    def __init__(
        self, args: Arguments, routine: Routine, outputs: list[np.ndarray], effect: str
    ) -> None:
        self.args = args
        self.routine = routine
        self.emitter = Emitter(args, routine.graph, outputs, routine.width, [effect])
        first_part = self.emitter.vectors(routine.parts[0].input)
        self.state = Vectors(routine.size, routine.width, first_part.data)

    def fetch_sources(self, tile: Tile, step: Value | None) -> None:
        """Bring in the sources of one step, or for None those that all steps share."""
        indices = []
        if step is not None:
            indices = [step]
        for i, source in enumerate(self.routine.sources):
            if source.timed != (step is not None):
                continue
            given = getattr(self.args, f"source{i}")
            if source.input.shared:
                self.emitter.shared[source.input] = given + sum(indices) * source.input.count
                continue
            for piece, into in enumerate(_pieces(self.emitter.vectors(source.input), source)):
                tile.fetch(into, given.at(*indices, piece), *given.strides[-2:])

    def trail(self, tile: Tile, step: Value) -> Vectors:
        size = self.routine.size
        offset = (tile.index * self.args.steps + step) * (size * tile.width)
        return Vectors(size, tile.width, self.args.trail + offset)

    def _rows(self, name: str, slot: Index, count: int) -> Pointer:
        return getattr(self.args, name) + self.args.batch * slot * count

    def fetch(self, tile: Tile, into: Vectors, name: str, slot: Index = 0) -> None:
        """Read `[slot]` of the contiguous `(slots, batch, count)` argument of this name."""
        tile.fetch(into, self._rows(name, slot, into.count), into.count)

    def put(self, tile: Tile, source: Vectors, name: str, slot: Index = 0) -> None:
        """The reverse of `fetch`."""
        tile.put(source, self._rows(name, slot, source.count), source.count)


def _pieces(vectors: Vectors, source: Source) -> list[Vectors]:
    length = vectors.count // source.pieces
    return [vectors.part(piece * length, length) for piece in range(source.pieces)]


def _polish(args: Arguments, rotations: Vectors, shape: tuple[int, ...]) -> None:
    graph = Graph()
    rough = graph.input(rotations.count, active=False)
    polished = geometry.polish(graph.symbols(rough).reshape(*shape))
    emitter = Emitter(args, graph, [polished.ids.ravel()], rotations.width)
    emitter.vectors(rough).copy(rotations)
    rotations.copy(emitter.run()[0])


@declares(_forward_signature)
def forward(args: Arguments, routine: Routine) -> None:
    """Take the steps, write the states that are kept, and leave a trail if it is wanted."""
    march = _Pass(args, routine, [routine.following], "flag")
    parts = routine.split(march.state)
    for index in args.items(args.tiles):
        tile = Tile(index, args.batch, routine.width)
        for i, part in enumerate(parts):
            march.fetch(tile, part, f"start{i}")
        march.fetch_sources(tile, None)
        for step in loop(0, args.steps):
            with when(args.trail.given()):
                march.trail(tile, step).copy(march.state)
            march.fetch_sources(tile, step)
            march.state.copy(march.emitter.run()[0])
            with when((step % POLISH_EVERY).equals(POLISH_EVERY - 1)):
                _polish(args, parts[0], routine.parts[0].shape)
            with when(args.slots[step] >= 0):
                for i, part in enumerate(parts):
                    march.put(tile, part, f"path{i}", args.slots[step])
                    if routine.parts[i].restarts:
                        part.clear()


@declares(_backward_signature)
def backward(args: Arguments, routine: Routine) -> None:
    """From the last step to the first, compute each again from the trail, and then backwards."""
    march = _BackwardPass(args, routine)
    for share, start, stop in args.split(args.tiles):
        sums = _SharedSums(args, routine, march.emitter, share)
        for index in loop(start, stop):
            tile = Tile(index, args.batch, routine.width)
            march.begin(tile)
            for done in loop(0, args.steps):
                step = args.steps - 1 - done
                with when(args.slots[step] >= 0):
                    march.add_kept_gradient(tile, args.slots[step])
                march.step_back(tile, step)
                sums.flush(step)
            march.finish(tile)
        sums.flush(None)


class _BackwardPass(_Pass):
    """The gradients of a tile's state, and of the sources that its samples do not share."""

    def __init__(self, args: Arguments, routine: Routine) -> None:
        self._own = {i: x for i, x in routine.active.items() if not x.input.shared}
        wanted = [np.concatenate([part.input.ids() for part in routine.parts])]
        wanted += [source.input.ids() for source in self._own.values()]
        outputs = [routine.gradients.of(ids).ids for ids in wanted]
        super().__init__(args, routine, outputs, "accumulate")
        self._seeds = self.emitter.vectors(routine.seeds)  # the gradient of the state
        self._totals = {  # over the steps
            i: Vectors(source.input.count, routine.width)
            for i, source in self._own.items()
            if not source.timed
        }

    def begin(self, tile: Tile) -> None:
        self.fetch_sources(tile, None)
        self._seeds.clear()
        for total in self._totals.values():
            total.clear()

    def add_kept_gradient(self, tile: Tile, slot: Value) -> None:
        for i, seeds in enumerate(self.routine.split(self._seeds)):
            arrived = Vectors(seeds.count, seeds.width)
            self.fetch(tile, arrived, f"grad_path{i}", slot)
            for j in seeds.indices():
                gradient = arrived[j]
                if not self.routine.parts[i].restarts:
                    gradient = gradient + seeds[j]
                seeds[j] = where(tile.own(), gradient, 0.0)  # spare lanes must add to no sum

    def step_back(self, tile: Tile, step: Value) -> None:
        self.state.copy(self.trail(tile, step))
        self.fetch_sources(tile, step)
        of_state, *of_sources = self.emitter.run()
        self._seeds.copy(of_state)
        for i, gradient in zip(self._own, of_sources, strict=True):
            if self._own[i].timed:
                self._put_gradient(tile, i, gradient, step)
            else:
                for j in gradient.indices():
                    self._totals[i][j] += gradient[j]

    def finish(self, tile: Tile) -> None:
        for i, seeds in enumerate(self.routine.split(self._seeds)):
            self.put(tile, seeds, f"grad_start{i}")
        for i, total in self._totals.items():
            self._put_gradient(tile, i, total, 0)

    def _put_gradient(self, tile: Tile, i: int, gradient: Vectors, step: Index) -> None:
        source = self._own[i]
        for piece, vectors in enumerate(_pieces(gradient, source)):
            self.put(tile, vectors, f"grad_source{i}", step * source.pieces + piece)


class _SharedSums:
    """One share's gradients of the sources that all samples share."""

    def __init__(self, args: Arguments, routine: Routine, emitter: Emitter, share: Value) -> None:
        self._rows: list[tuple[bool, Pointer, Vectors]] = []
        for i, source in routine.active.items():
            if not source.input.shared:
                continue
            length = source.input.count
            if source.timed:
                length = args.steps * length
            out = getattr(args, f"grad_source{i}") + share * length
            for j in loop(0, length):  # a share may have no samples
                out[j] = 0.0
            sums = emitter.sums[source.input]
            sums.clear()
            self._rows.append((source.timed, out, sums))

    def flush(self, step: Value | None) -> None:
        """Write out those of one step, or for None those that all steps share."""
        for timed, out, sums in self._rows:
            if timed != (step is not None):
                continue
            if step is not None:
                out = out + step * sums.count
            for j in sums.indices():
                out[j] += sums[j].fold()
            sums.clear()

"""Takes a run of steps of any graph, with one sample in each lane and the state in the cache."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._common.series import POLISH_EVERY
from ..graph import geometry as symbolic
from ..graph.derivative import Gradients
from ..graph.graph import Graph, Input
from .arguments import Arguments
from .emitter import Emitter
from .language import Operand, Pointer, Value, loop, when, where
from .signature import Keeps, Reads, Signature, Strided, Writes, declares
from .tiles import Tile, Vectors


class Part(NamedTuple):
    """A part of the state, and its value after the step. The first part holds the rotations."""

    input: Input
    shape: tuple[int, ...]
    following: np.ndarray
    restarts: bool  # from zero, after each state that is kept


class Source(NamedTuple):
    """Any other input. One that is not shared is `(pieces, batch, count / pieces)` at each step."""

    input: Input
    timed: bool  # whether it has a leading axis of steps
    pieces: int = 1

    def axes(self) -> tuple[Any, ...]:
        count = self.input.count
        rows = (self.pieces, "batch", count // self.pieces)
        return (*["steps"] * self.timed, *([count] if self.input.shared else rows))


class Routine:
    """A step as a graph, and its backward pass if any input is active."""

    def __init__(self, graph: Graph, parts: list[Part], sources: list[Source], width: int) -> None:
        self.graph, self.parts, self.sources, self.width = graph, parts, sources, width
        outputs = np.concatenate([part.following for part in parts])
        needed = graph.needed(outputs, ["flag"])
        products = [op for op in needed if op.name == "product"]
        self.work = sum(op.size for op in needed) + sum(
            op.size * op.operands[0].shape[2] for op in products
        )
        self.length = len(needed)
        self.size, self.differentiable = len(outputs), bool(graph.active[parts[0].input.first])
        if self.differentiable:
            self.seeds = graph.input(self.size, active=False)
            self.gradients = Gradients(graph, outputs, graph.symbols(self.seeds))
        self.active = {i: x for i, x in enumerate(sources) if graph.active[x.input.first]}
        layout = [(*part[:2], part.following.tolist(), part.restarts) for part in parts]
        self._name = repr((graph.digest(), layout, sources, width))

    def __repr__(self) -> str:
        return self._name

    def __hash__(self) -> int:
        return hash(self._name)

    def __eq__(self, other: object) -> bool:
        return repr(other) == self._name

    def state(self, emitter: Emitter) -> Vectors:
        """The parts lie side by side."""
        return Vectors(self.size, self.width, emitter.vectors(self.parts[0].input).data)

    def split(self, state: Vectors) -> Iterator[tuple[int, Part, Vectors]]:
        for i, part in enumerate(self.parts):
            yield (
                i,
                part,
                state.part(part.input.first - self.parts[0].input.first, part.input.count),
            )


def _common(routine: Routine) -> tuple[dict[str, Any], tuple[Any, ...], float]:
    """The inputs of both passes, the axes of the trail of states between them, and the cost."""
    sources = {
        f"source{i}": (Reads if x.input.shared else Strided)(x.axes())
        for i, x in enumerate(routine.sources)
    }
    trail = "tiles", "steps", routine.size, routine.width
    return {"slots": Keeps(), **sources}, trail, routine.work / 15


def _forward_signature(routine: Routine) -> Signature:
    arguments, trail, cost = _common(routine)
    for i, part in enumerate(routine.parts):
        arguments[f"start{i}"] = Reads(("batch", *part.shape))
        arguments[f"path{i}"] = Writes(("kept", "batch", *part.shape))
    return Signature({**arguments, "trail": Writes(trail, optional=True)}, cost, routine.width)


def _backward_signature(routine: Routine) -> Signature:
    arguments, trail, cost = _common(routine)
    arguments["trail"] = Reads(trail)
    for i, part in enumerate(routine.parts):
        arguments[f"grad_path{i}"] = Reads(("kept", "batch", *part.shape))
        arguments[f"grad_start{i}"] = Writes(("batch", *part.shape))
    for i, x in routine.active.items():  # a sum for each share, so that the total is repeatable
        arguments[f"grad_source{i}"] = Writes((*["shares"] * x.input.shared, *x.axes()))
    return Signature(arguments, 3 * cost, routine.width)


def _fetch(
    args: Arguments, routine: Routine, emitter: Emitter, tile: Tile, step: Value | None
) -> None:
    """Bring in the sources of one step, or for None those that all steps share."""
    for i, x in enumerate(routine.sources):
        if x.timed != (step is not None):
            continue
        given, count = getattr(args, f"source{i}"), x.input.count
        if x.input.shared:
            emitter.shared[x.input] = given if step is None else given + step * count
            continue
        for piece in range(x.pieces):
            rows = given.at(piece) if step is None else given.at(step, piece)
            into = emitter.vectors(x.input).part(piece * count // x.pieces, count // x.pieces)
            tile.fetch(into, rows, *given.strides[-2:])


def _trail(args: Arguments, routine: Routine, tile: Tile, step: Value) -> Vectors:
    offset = (tile.index * args.steps + step) * (routine.size * routine.width)
    return Vectors(routine.size, routine.width, args.trail + offset)


@declares(_forward_signature)
def forward(args: Arguments, routine: Routine) -> None:
    following = np.concatenate([part.following for part in routine.parts])
    emitter = Emitter(args, routine.graph, [following], routine.width, ["flag"])
    state, rotations, graph = routine.state(emitter), routine.parts[0], Graph()
    rough = graph.input(rotations.input.count, active=False)
    polished = symbolic.polish(graph.symbols(rough).reshape(*rotations.shape))
    polisher = Emitter(args, graph, [polished.ids.ravel()], routine.width)

    for _, start, stop in args.split(args.tiles):
        for index in loop(start, stop):
            tile = Tile(index, args.batch, routine.width)
            for i, _, units in routine.split(state):
                tile.fetch(units, getattr(args, f"start{i}"), units.count)
            _fetch(args, routine, emitter, tile, None)
            for step in loop(0, args.steps):
                with when(args.trail.given()):
                    _trail(args, routine, tile, step).copy(state)
                _fetch(args, routine, emitter, tile, step)
                state.copy(emitter.run()[0])
                with when((step % POLISH_EVERY).equals(POLISH_EVERY - 1)):
                    polisher.vectors(rough).copy(state)
                    state.part(0, rough.count).copy(polisher.run()[0])
                with when(args.slots[step] >= 0):
                    for i, part, units in routine.split(state):
                        tile.put(
                            units, _slot(args, f"path{i}", args.slots[step], units), units.count
                        )
                        if part.restarts:
                            units.clear()


def _slot(args: Arguments, name: str, slot: Operand, units: Vectors) -> Pointer:
    return getattr(args, name) + args.batch * slot * units.count


@declares(_backward_signature)
def backward(args: Arguments, routine: Routine) -> None:
    """Each step is computed again from the trail, and then backwards."""
    own = {i: x for i, x in routine.active.items() if not x.input.shared}
    wanted = [np.concatenate([part.input.ids() for part in routine.parts])]
    wanted += [x.input.ids() for x in own.values()]
    outputs = [routine.gradients.of(ids).ids for ids in wanted]
    emitter = Emitter(args, routine.graph, outputs, routine.width, ["accumulate"])
    seeds, arrived = emitter.vectors(routine.seeds), Vectors(routine.size, routine.width)
    totals = {i: Vectors(x.input.count, routine.width) for i, x in own.items() if not x.timed}

    def put(i: int, units: Vectors, step: Operand) -> None:
        pieces = own[i].pieces
        for piece in range(pieces):
            part = units.part(piece * units.count // pieces, units.count // pieces)
            tile.put(part, _slot(args, f"grad_source{i}", step * pieces + piece, part), part.count)

    for share, start, stop in args.split(args.tiles):
        sums = _SharedSums(args, routine, emitter, share)
        for index in loop(start, stop):
            tile = Tile(index, args.batch, routine.width)
            _fetch(args, routine, emitter, tile, None)
            for units in seeds, *totals.values():
                units.clear()
            for done in loop(0, args.steps):
                step = args.steps - 1 - done
                with when(args.slots[step] >= 0):
                    for (i, part, units), (*_, seed) in zip(
                        routine.split(arrived), routine.split(seeds), strict=True
                    ):
                        tile.fetch(
                            units,
                            _slot(args, f"grad_path{i}", args.slots[step], units),
                            units.count,
                        )
                        for j in units.indices():  # spare lanes must not count towards any sum
                            seed[j] = where(
                                tile.own(), units[j] if part.restarts else units[j] + seed[j], 0.0
                            )
                routine.state(emitter).copy(_trail(args, routine, tile, step))
                _fetch(args, routine, emitter, tile, step)
                earlier, *others = emitter.run()
                seeds.copy(earlier)
                for i, units in zip(own, others, strict=True):
                    if i not in totals:
                        put(i, units, step)
                        continue
                    for j in units.indices():
                        totals[i][j] += units[j]
                sums.flush(step)
            for i, _, units in routine.split(seeds):
                tile.put(units, getattr(args, f"grad_start{i}"), units.count)
            for i, units in totals.items():
                put(i, units, 0)
        sums.flush(None)


class _SharedSums:
    """One share's gradients of the inputs that all samples share."""

    def __init__(self, args: Arguments, routine: Routine, emitter: Emitter, share: Value) -> None:
        self._rows = []
        for i, x in routine.active.items():
            if x.input.shared:
                length = math.prod([args.steps] * x.timed, start=x.input.count)
                out, sums = getattr(args, f"grad_source{i}") + share * length, emitter.sums[x.input]
                for j in loop(0, length):
                    out[j] = 0.0
                sums.clear()
                self._rows.append((x.timed, out, sums))

    def flush(self, step: Value | None) -> None:
        """Write out those of one step, or for None those that all steps share."""
        for timed, out, sums in self._rows:
            if timed == (step is not None):
                row = out if step is None else out + step * sums.count
                for j in sums.indices():
                    row[j] += sums[j].fold()
                sums.clear()

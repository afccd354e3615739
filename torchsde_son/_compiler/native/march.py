"""Takes a run of steps of any graph, with one sample in each lane and the state in the cache."""

from collections.abc import Iterator

from ..._common.series import POLISH_EVERY
from .arguments import Arguments
from .emitter import Emitter
from .flags import NOT_FINITE
from .language import Index, Pointer, Value, Variable, lanes, loop, when, where
from .memory import Sizes
from .routine import Code, SourceOutline, source_axes
from .signature import (
    Axes,
    Declaration,
    Keeps,
    Reads,
    Signature,
    Strided,
    Tabled,
    Writes,
    declares,
)
from .tiles import Tile, Vectors, indices

_NANOSECONDS_OF_AN_OPERATION = 1 / 15  # roughly, for choosing the number of threads


# Signatures


def _source_axes(source: SourceOutline) -> Axes:
    return source_axes(source.shared, source.timed, "steps", source.pieces, "batch", source.length)


def _shared_arguments(code: Code) -> dict[str, Declaration]:
    """The inputs with which both passes begin."""
    arguments: dict[str, Declaration] = {"table": Tabled(repr(code)), "slots": Keeps()}
    for i, source in enumerate(code.sources):
        if source.shared:
            arguments[f"source{i}"] = Reads(_source_axes(source))
        else:
            arguments[f"source{i}"] = Strided(_source_axes(source))
    return arguments


def _trail_axes(code: Code) -> Axes:
    """The trail holds the state before every step, as it lies in the lanes."""
    return "tiles", "steps", code.size, code.width


def _forward_signature(code: Code) -> Signature:
    arguments = _shared_arguments(code)
    for i, part in enumerate(code.parts):
        arguments[f"start{i}"] = Reads(("batch", *part.shape))
        arguments[f"path{i}"] = Writes(("kept", "batch", *part.shape))
    arguments["trail"] = Writes(_trail_axes(code), optional=True)
    return Signature(arguments, _NANOSECONDS_OF_AN_OPERATION, code.width)


def _backward_signature(code: Code) -> Signature:
    arguments = _shared_arguments(code)
    arguments["trail"] = Reads(_trail_axes(code))
    for i, part in enumerate(code.parts):
        arguments[f"grad_path{i}"] = Reads(("kept", "batch", *part.shape))
        arguments[f"grad_start{i}"] = Writes(("batch", *part.shape))
    for i, source in enumerate(code.sources):
        if source.active:
            axes = _source_axes(source)
            if source.shared:  # a sum for each share, so that the total is repeatable
                axes = ("shares", *axes)
            arguments[f"grad_source{i}"] = Writes(axes)
    return Signature(arguments, 3 * _NANOSECONDS_OF_AN_OPERATION, code.width)


# Programs


class _Pass:
    """What the two passes share: the step's code, its state, and the reading of its sources."""

    def __init__(self, args: Arguments, code: Code) -> None:
        self.args = args
        self.code = code
        self.sizes = Sizes(args.table)
        self.emitter = Emitter(args, code.step, self.sizes, code.width)
        self.state = Vectors(self.sizes(code.size), code.width, self.emitter.vectors(0).data)

    def split(self, state: Vectors) -> list[Vectors]:
        """The parts of a state, or of its gradient."""
        return [state.part(self.sizes(x.start), self.sizes(x.length)) for x in self.code.parts]

    def pieces(self, vectors: Vectors, source: SourceOutline) -> Iterator[tuple[Index, Vectors]]:
        """Loop over the pieces of a source, or of its gradient, each with its number."""
        length = self.sizes(source.length)
        for piece in indices(self.sizes(source.pieces)):
            yield piece, vectors.part(piece * length, length)

    def fetch_sources(self, tile: Tile, step: Value | None) -> None:
        """Bring in the sources of one step, or for None those that all steps share."""
        leading = []
        if step is not None:
            leading = [step]
        for i, source in enumerate(self.code.sources):
            if source.timed != (step is not None):
                continue
            given = getattr(self.args, f"source{i}")
            if source.shared:
                self.emitter.shared[source.input] = given + sum(leading) * self.sizes(source.length)
                continue
            for piece, into in self.pieces(self.emitter.vectors(source.input), source):
                start = given.at(*leading) if source.pieces == 1 else given.at(*leading, piece)
                tile.fetch(into, start, *given.strides[-2:])

    def trail(self, tile: Tile, step: Value) -> Vectors:
        size = self.state.count
        offset = (tile.index * self.args.steps + step) * (size * tile.width)
        return Vectors(size, tile.width, self.args.trail + offset)

    def _rows(self, name: str, slot: Index, count: Index) -> Pointer:
        return getattr(self.args, name) + self.args.batch * slot * count

    def fetch(self, tile: Tile, into: Vectors, name: str, slot: Index = 0) -> None:
        """Read `[slot]` of the contiguous `(slots, batch, count)` argument of this name."""
        tile.fetch(into, self._rows(name, slot, into.count), into.count)

    def put(self, tile: Tile, source: Vectors, name: str, slot: Index = 0) -> None:
        """The reverse of `fetch`."""
        tile.put(source, self._rows(name, slot, source.count))

    def polish(self, rotations: Vectors) -> None:
        assert self.code.polish is not None, "this is the forward pass"
        emitter = Emitter(self.args, self.code.polish, self.sizes, rotations.width)
        emitter.vectors(0).copy(rotations)
        rotations.copy(emitter.run()[0])


@declares(_forward_signature)
def forward(args: Arguments, code: Code) -> None:
    """Take the steps, write the states that are kept, and leave a trail if it is wanted."""
    march = _Pass(args, code)
    parts = march.split(march.state)
    for index in args.items(args.tiles):
        tile = Tile(index, args.batch, code.width)
        for i, part in enumerate(parts):
            march.fetch(tile, part, f"start{i}")
        march.fetch_sources(tile, None)
        for step in loop(0, args.steps):
            with when(args.trail.given()):
                march.trail(tile, step).copy(march.state)
            march.fetch_sources(tile, step)
            march.state.copy(march.emitter.run()[0])
            with when((step % POLISH_EVERY).equals(POLISH_EVERY - 1)):
                march.polish(parts[0])
            with when(args.slots[step] >= 0):
                for i, part in enumerate(parts):
                    march.put(tile, part, f"path{i}", args.slots[step])
                    if code.parts[i].restarts:
                        _flag_unless_finite(args, part)
                        part.clear()
        _flag_unless_finite(args, march.state)  # NaN persists, so the end shows it


def _flag_unless_finite(args: Arguments, state: Vectors) -> None:
    zeros = Variable(0.0, lanes(state.width))
    for j in loop(0, state.count):
        zeros.value += 0 * state[j]
    args.flag(NOT_FINITE, (~zeros.value.equals(0)).any())


@declares(_backward_signature)
def backward(args: Arguments, code: Code) -> None:
    """From the last step to the first, compute each again from the trail, and then backwards."""
    march = _BackwardPass(args, code)
    for share, start, stop in args.split(args.tiles):
        sums = _SharedSums(args, code, march.emitter, march.sizes, share)
        for index in loop(start, stop):
            tile = Tile(index, args.batch, code.width)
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

    def __init__(self, args: Arguments, code: Code) -> None:
        super().__init__(args, code)
        self._own = {i: x for i, x in enumerate(code.sources) if x.active and not x.shared}
        self._seeds = self.emitter.vectors(-1)  # the gradient of the state
        self._totals = {  # over the steps
            i: Vectors(self.emitter.vectors(source.input).count, code.width)
            for i, source in self._own.items()
            if not source.timed
        }

    def begin(self, tile: Tile) -> None:
        self.fetch_sources(tile, None)
        self._seeds.clear()
        for total in self._totals.values():
            total.clear()

    def add_kept_gradient(self, tile: Tile, slot: Value) -> None:
        for i, seeds in enumerate(self.split(self._seeds)):
            arrived = Vectors(seeds.count, seeds.width)
            self.fetch(tile, arrived, f"grad_path{i}", slot)
            for j in seeds.indices():
                gradient = arrived[j]
                if not self.code.parts[i].restarts:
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
        for i, seeds in enumerate(self.split(self._seeds)):
            self.put(tile, seeds, f"grad_start{i}")
        for i, total in self._totals.items():
            self._put_gradient(tile, i, total, 0)

    def _put_gradient(self, tile: Tile, i: int, gradient: Vectors, step: Index) -> None:
        source = self._own[i]
        for piece, vectors in self.pieces(gradient, source):
            self.put(tile, vectors, f"grad_source{i}", step * self.sizes(source.pieces) + piece)


class _SharedSums:
    """One share's gradients of the sources that all samples share."""

    def __init__(
        self, args: Arguments, code: Code, emitter: Emitter, sizes: Sizes, share: Value
    ) -> None:
        self._emitter = emitter
        self._rows: list[tuple[SourceOutline, Pointer, Index]] = []
        for i, source in enumerate(code.sources):
            if not (source.active and source.shared):
                continue
            count = sizes(code.step.inputs[source.input].length)
            length = count
            if source.timed:
                length = args.steps * count
            out = getattr(args, f"grad_source{i}") + share * length
            for j in loop(0, length):  # a share may have no samples
                out[j] = 0.0
            for sums in emitter.sums(source.input):
                sums.clear()
            self._rows.append((source, out, count))

    def flush(self, step: Value | None) -> None:
        """Write out those of one step, or for None those that all steps share."""
        for source, out, count in self._rows:
            if source.timed != (step is not None):
                continue
            if step is not None:
                out = out + step * count
            for sums in self._emitter.sums(source.input):
                sums.add_to(out)
                sums.clear()

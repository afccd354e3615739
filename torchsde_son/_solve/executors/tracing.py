"""Records steps of an equation, until it is known which program they follow or why they cannot.

A recorded step is a trial. Its result is dropped and its effects are undone, so that a fallback
is the very solve that it would have been without the option.
"""

import dataclasses
import linecache
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.graph import probe
from ..._common.messages import user_line
from ..._compiler.capture import cache
from ..._compiler.capture.recorder import Recorder
from ..._compiler.capture.tape import Line, Refusal
from ..._equation.derivatives import drop_probe_graph
from ..._equation.inventory import Inventory
from ..._equation.report import Report
from ..._equation.space import State
from ..._geometry.plain import OutsideDomain
from ..._time.clock import as_clock, plain
from .. import excess
from ..step import Context, StepFunction, Stretch, polished
from .attributes import Attributes, Table, Tally
from .base import Taken
from .waiting import COMPILING, explaining_wait


class Inputs(NamedTuple):
    """What a kernel is given for each step of a stretch, along a leading axis of steps.

    Attributes:
        clocks: The starts and the ends, and for a `Clock` their exact values too.
        drawn: The length of the step and the noise, for each sample.
    """

    clocks: list[Tensor]
    drawn: list[Tensor]

    @staticmethod
    def of(stretch: Stretch) -> "Inputs":
        clocks = [plain(t) for t in stretch.times()]
        if stretch.clock.keeps_exact:
            block = stretch.block
            for values, shift in zip((block.starts, block.ends), block.shifts(), strict=True):
                clocks.append(dataclasses.replace(stretch.clock).exact(values, shift))
        batch = stretch.noise.dW.shape[1]
        return Inputs(clocks, [stretch.lengths().expand(-1, batch, 1), *stretch.noise.parts()])


class Counter(NamedTuple):
    """An integer that each step increases by the same amount, and never reads."""

    table: Table
    name: Hashable
    increase: int


class Trace(NamedTuple):
    """A program, with what it needs of this solve.

    Attributes:
        externals: The tensors that the tape reads, by the numbers of its values.
        read: All the tensors from outside that the step read.
        keeps_tensors: Whether each step assigns a tensor to an attribute.
        report: That of a recorded step.
    """

    program: cache.Program
    externals: dict[int, Tensor]
    read: list[Tensor]
    counters: list[Counter]
    keeps_tensors: bool
    report: Report


class Unrepeatable(Refusal):
    """Two steps did different things.

    Attributes:
        taken: The steps, if the cause could not be found and undone. They have used up something
            such as the items of a stream, and so have to count.
    """

    taken: Sequence[Taken] = ()


class _Recorded(NamedTuple):
    recorder: Recorder
    taken: Taken


class Tracer:
    """Traces the steps of one solve.

    Args:
        inventory: That of an equation with code of the user's, or None if it has none.
        follows_excess: Whether the kernel is to carry a tally of the excess of `tasp`.
    """

    def __init__(
        self, step: StepFunction, inventory: Inventory | None, follows_excess: bool
    ) -> None:
        self._step = step
        self._inventory = inventory
        self._follows_excess = follows_excess

    def restarts(self, y: State) -> list[bool]:
        """For each of the `parts`, whether it is zero again after each state that is kept."""
        restarts = [part is y.kl for part in y.parts()]
        if self._follows_excess:
            restarts.append(False)
        return restarts

    def parts(self, y: State) -> list[Tensor]:
        """The state as the kernel carries it."""
        if not self._follows_excess:
            return y.parts()
        return [*y.parts(), y.R.new_zeros(len(y.R), self._step.equation.space.count)]

    def trace(self, stretch: Stretch, inputs: Inputs, y: State) -> Trace:
        """Of the first step of the stretch.

        Raises:
            Refusal: If the equation does not do the same at every step.
        """
        attributes = None if self._inventory is None else Attributes(self._inventory)
        recorders: list[Recorder] = []
        is_undone = True
        try:
            return self._trace(stretch, inputs, y, attributes, recorders)
        except Unrepeatable as refusal:
            is_undone = not refusal.taken
            raise
        finally:
            if is_undone:
                for recorder in reversed(recorders):
                    recorder.undo()
                if attributes:
                    attributes.restore()

    def _trace(
        self,
        stretch: Stretch,
        inputs: Inputs,
        y: State,
        attributes: Attributes | None,
        recorders: list[Recorder],
    ) -> Trace:
        recorders.append(Recorder())
        first = self._record(recorders[0], stretch, inputs, 0, y)
        recording = first.recorder
        program = cache.recall(recording, self.restarts(y))
        counters: list[Counter] = []
        keeps_tensors = False
        if attributes and not self._is_known_to_repeat(program, recording, attributes, stretch):
            recorders.append(Recorder())
            counters = self._check_repetition(first, recorders[1], stretch, inputs, y, attributes)
            keeps_tensors = len(attributes.changes()) > len(counters)
        if program is None:
            with explaining_wait(COMPILING):
                program = cache.add_program(recording, len(inputs.clocks), self.restarts(y))
        program.repeats |= attributes is not None
        program.check()
        numbers = program.tape.externals
        externals = {value: recording.externals[number].tensor for value, number in numbers.items()}
        read = [external.tensor for external in recording.externals.values()]
        return Trace(program, externals, read, counters, keeps_tensors, first.taken[1])

    def _is_known_to_repeat(
        self,
        program: cache.Program | None,
        recording: Recorder,
        attributes: Attributes,
        stretch: Stretch,
    ) -> bool:
        """Whether an earlier solve has seen it do so, and nothing that it reads can be a stream."""
        if program is None or not program.repeats or self._inventory is None:
            return False
        if attributes.changes() or attributes.changed_containers():
            return False
        held = set(map(id, self._inventory.tensors))
        held.update(id(x) for entry in stretch.stage.kept.values() for x in entry.tensors())
        numbers = recording.externals if program.refusal else program.tape.externals.values()
        return all(id(recording.externals[number].tensor) in held for number in numbers)

    def _check_repetition(
        self,
        first: _Recorded,
        recorder: Recorder,
        stretch: Stretch,
        inputs: Inputs,
        y: State,
        attributes: Attributes,
    ) -> list[Counter]:
        """Record a second step, which must repeat the first. It may count, and keep tensors."""
        for container in attributes.changed_containers():
            raise self._changes(container, first.recorder)
        changes = attributes.changes()
        counts = [change for change in changes if change.is_count()]
        for change in counts:
            change.table[change.name] = Tally(change.name)
        index = min(1, stretch.steps - 1)
        try:
            second = self._record(recorder, stretch, inputs, index, first.taken[0])
        except Refusal as refusal:
            if counts:
                raise _reads_count(counts[0].name, refusal.line) from None
            raise

        counters = []
        for table, name, old, new in counts:
            assert isinstance(old, int) and isinstance(new, int)
            if type(table.get(name)) is not Tally or table[name].added != new - old:
                raise self._changes(name, first.recorder)
            counters.append(Counter(table, name, new - old))
        for change in attributes.changes():
            is_counter = any(change.table is x.table and change.name == x.name for x in counters)
            if not is_counter and not isinstance(change.new, Tensor):
                raise self._changes(change.name, first.recorder)

        event = recorder.first_difference(first.recorder)
        if event is None:
            return counters
        if len(changes) > len(counts):
            name = next(change.name for change in changes if not change.is_count())
            raise self._changes(name, first.recorder)
        unrepeatable = Unrepeatable(
            "two steps ran different operations or read different data, as with a stream, a global "
            "counter or NumPy's random numbers. Look data up by `t`.",
            recorder.calls[event].line,
        )
        taken = [first.taken, second.taken][: index + 1]
        unrepeatable.taken = _without_probes(taken, y)
        for change, counter in zip(counts, counters, strict=True):
            change.table[change.name] = change.new + index * counter.increase  # type: ignore[operator]
        raise unrepeatable

    def _changes(self, name: Hashable, recording: Recorder) -> Unrepeatable:
        return Unrepeatable(
            f"a call changes the attribute `{name}`, which a kernel would not. Keep that out of "
            "the equation, and look data up by `t`.",
            self._line_that_mentions(str(name), recording),
        )

    def _line_that_mentions(self, name: str, recording: Recorder) -> Line | None:
        """An assignment is no operation of torch's, so its line is sought near those that are."""
        lines = [self.first_line(), *(call.line for call in recording.calls if call.line)]
        spellings = f".{name}", f'"{name}"', f"'{name}'"
        for file, number in dict.fromkeys(lines):
            for nearby in _numbers_of_function(file, number):
                if any(spelling in linecache.getline(file, nearby) for spelling in spellings):
                    return Line(file, nearby)
        return None

    def first_line(self) -> Line:
        """Where the equation's first method begins."""
        equation = self._step.equation
        method = getattr(equation.sde, next(iter(equation.methods.values())))
        code = getattr(getattr(method, "forward", method), "__code__", None)
        if code is None:
            return Line(repr(method), 0)
        return Line(code.co_filename, code.co_firstlineno)

    def _record(
        self, recorder: Recorder, stretch: Stretch, inputs: Inputs, index: int, y: State
    ) -> _Recorded:
        """Take the step of that index from `y`, on tensors of its own."""
        equation = self._step.equation
        clocks = len(inputs.clocks)
        y = polished(y, stretch.block.first + index)
        y = y._replace(kl=y.R.new_zeros(len(y.R)) if equation.logqp else None)
        reports = []

        def step(*args: Tensor) -> Sequence[Tensor]:
            t0, t1, *exact = args[:clocks]
            carried = args[clocks : -len(inputs.drawn)]
            h, *noise = args[-len(inputs.drawn) :]
            for t, value in zip((t0, t1), exact, strict=False):
                as_clock(t, value.clone)
            start = y.with_parts(carried)
            context = Context(t0, t1, h, stretch.noise.with_parts(noise), stretch.stage)
            end, report = self._step(context, start)
            reports.append(report)
            if start.kl is not None and end.kl is not None:
                end = end._replace(kl=start.kl + end.kl)
            if not self._follows_excess:
                return end.parts()
            return [*end.parts(), excess.added_to(carried[-1], report, equation.space)]

        state = y
        if torch.is_grad_enabled():  # as the state of any later step may
            state = y.map(lambda part: part if part.requires_grad else probe(part))
        given = [
            *(x[index] for x in inputs.clocks),
            *self.parts(state),
            *(x[index] for x in inputs.drawn),
        ]
        copies = [x.clone(memory_format=torch.contiguous_format) for x in given]
        try:
            results = recorder(step, *copies)
        except OutsideDomain:
            raise Refusal("`large_step` must decide step by step. Leave it at 'split'.") from None
        except Exception as error:  # an eager step raises it again, unless recording caused it
            raise Refusal(
                f"it fails while it is recorded: {error!s:.200}", line_of(error)
            ) from None
        return _Recorded(recorder, (y.with_parts(results), reports[0]))


def line_of(error: Exception) -> Line | None:
    """The last of the user's through which it came."""
    place = user_line(error)
    return None if place is None else Line(*place)


def _reads_count(name: Hashable, line: Line | None) -> Refusal:
    return Refusal(
        f"it reads the attribute `{name}`, which each call changes. A count may be kept, but data "
        "must be looked up by `t`.",
        line,
    )


def _numbers_of_function(file: str, number: int) -> range:
    """Those of the lines from the `def` above a line to the next one."""
    source = linecache.getlines(file)
    starts = [i for i, text in enumerate(source, 1) if text.lstrip().startswith(("def ", "class "))]
    first = max((i for i in starts if i <= number), default=number)
    return range(first, min((i for i in starts if i > number), default=len(source) + 1))


def _without_probes(taken: Sequence[Taken], y: State) -> list[Taken]:
    """Recorded steps as eager ones would be, without the graph that only recording gave them."""
    connected = any(part.requires_grad for part in y.parts())
    return [
        (state.map(lambda part: drop_probe_graph(part, connected)), report)
        for state, report in taken
    ]

"""Records steps of an equation, until it is known which program they follow or why they cannot.

A recorded step is a trial. Its result is dropped and its effects are undone, so that a fallback
is the very solve that it would have been without the option.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._common.graph import probe
from ..._common.messages import user_lines
from ..._compat.torch_private import has_backward_hooks
from ..._compiler.capture import cache
from ..._compiler.capture.recorder import Recorder
from ..._compiler.capture.tape import Line, Refusal
from ..._equation.derivatives import drop_probe_graph
from ..._equation.inventory import Inventory
from ..._equation.report import Report
from ..._equation.space import State
from ..._geometry.plain import OutsideDomain
from ..._time.clock import as_clock
from .. import excess
from ..step import Context, StepFunction, Stretch, polished
from .base import Taken
from .trial import Counter, Repetition, Trial, Unrepeatable
from .waiting import COMPILING, explaining_wait


class Inputs:
    """What a kernel is given for each step of a stretch, along a leading axis of steps.

    Attributes:
        drawn: The length of the step and the noise, for each sample.
    """

    def __init__(self, stretch: Stretch) -> None:
        self._stretch = stretch
        self.steps, batch, *_ = stretch.noise.dW.shape
        self.drawn = [stretch.lengths().expand(-1, batch, 1), *stretch.noise.parts()]

    @functools.cached_property
    def clocks(self) -> list[Tensor]:
        """The starts and the ends, and for a `Clock` their exact values too."""
        block = self._stretch.block
        clock = self._stretch.clock
        dtypes = [clock.dtype, torch.float64] if clock.keeps_exact else [clock.dtype]
        times = list(zip((block.starts, block.ends), block.shifts(), strict=True))
        return [clock.plain(values, shift, dtype) for dtype in dtypes for values, shift in times]


class Trace(NamedTuple):
    """A program, with what it needs of this solve.

    Attributes:
        externals: The tensors that the tape reads, by the numbers of its values.
        read: All the tensors from outside that the step read.
        required_grad: Whether each of those did then.
        decisive: Those whose values have shaped the tape, each with a copy of that value.
        keeps_tensors: Whether each step assigns a tensor to an attribute.
        report: That of a recorded step, which stands for any.
    """

    program: cache.Program
    externals: dict[int, Tensor]
    read: list[Tensor]
    required_grad: list[bool]
    decisive: list[tuple[Tensor, Tensor]]
    counters: list[Counter]
    keeps_tensors: bool
    report: Report

    def still_holds(self) -> bool:
        """Whether no tensor has been frozen or unfrozen since, and no decisive one has changed."""
        if [x.requires_grad for x in self.read] != self.required_grad:
            return False
        return all(torch.equal(x, value) for x, value in self.decisive)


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
        return [*y.parts(), self._no_excess]

    @functools.cached_property
    def _no_excess(self) -> Tensor:
        equation = self._step.equation
        shape = equation.batch, equation.space.count
        with torch.inference_mode(False):  # a later launch may have to save it for autograd
            return torch.zeros(shape, dtype=equation.dtype, device=equation.device)

    def trace(self, stretch: Stretch, inputs: Inputs, y: State) -> Trace:
        """Of the first step of the stretch.

        Raises:
            Refusal: If that step has no tape, or the next one would need another.
        """
        if self._inventory is None:
            first = self._record(Recorder(), stretch, inputs, 0, y)
            program = cache.recall(first.recorder, self.restarts(y))
            return self._bound(program, first, inputs, Repetition([], False))

        if torch.is_grad_enabled():
            _refuse_backward_hooks(self._inventory)
        trial = Trial(self._inventory, self._methods())
        try:
            trace = self._trace_users_code(trial, stretch, inputs, y)
        except Refusal as refusal:
            if not (isinstance(refusal, Unrepeatable) and refusal.taken):
                trial.undo()
            raise
        except BaseException:
            trial.undo()
            raise
        trial.attributes.restore()
        return trace

    def _trace_users_code(self, trial: Trial, stretch: Stretch, inputs: Inputs, y: State) -> Trace:
        first = self._record(trial.recorder(), stretch, inputs, 0, y)
        program = cache.recall(first.recorder, self.restarts(y))
        trial.refuse_streams(lambda: _without_probes([first.taken], y))
        trial.refuse_collecting()
        if _is_known_to_repeat(program, first.recorder, trial, stretch):
            return self._bound(program, first, inputs, Repetition([], False))

        index = min(1, stretch.steps - 1)
        with trial.watching_second_step():
            second = self._record(trial.recorder(), stretch, inputs, index, first.taken[0])
        taken = [first.taken, second.taken][: index + 1]
        repetition = trial.repetition(lambda: _without_probes(taken, y))
        return self._bound(program, first, inputs, repetition)

    def _bound(
        self,
        program: cache.Program | None,
        recorded: _Recorded,
        inputs: Inputs,
        repetition: Repetition,
    ) -> Trace:
        """The trace of a step that repeats. Its program is made if none is known."""
        recording = recorded.recorder
        if program is None:
            with explaining_wait(COMPILING):
                restarts = self.restarts(recorded.taken[0])
                program = cache.add_program(recording, len(inputs.clocks), restarts)
        program.repeats |= self._inventory is not None
        program.check()
        numbers = program.tape.externals
        externals = {value: recording.externals[number].tensor for value, number in numbers.items()}
        read = [external.tensor for external in recording.externals.values()]
        required_grad = [x.requires_grad for x in read]
        decisive = [recording.externals[number].tensor for number in program.tape.decisive]
        copies = [(x, x.detach().clone()) for x in decisive]
        report = excess.as_examples(recorded.taken[1])
        return Trace(program, externals, read, required_grad, copies, *repetition, report)

    def _methods(self) -> list[object]:
        equation = self._step.equation
        methods = (getattr(equation.sde, name) for name in equation.methods.values())
        return [getattr(method, "forward", method) for method in methods]

    def first_line(self) -> Line:
        """Where the equation's first method begins."""
        method = self._methods()[0]
        code = getattr(method, "__code__", None)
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
            stage = stretch.stage._replace(checks_times=True)
            context = Context(t0, t1, h, stretch.noise.with_parts(noise), stage)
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
            raise Unrepeatable(
                f"it fails while it is recorded: {error!s:.200}", line_of(error)
            ) from None
        return _Recorded(recorder, (y.with_parts(results), reports[0]))


def line_of(error: Exception) -> Line | None:
    """The last of the user's through which it came."""
    lines = [Line(*place) for place in user_lines(error)]
    own = [line for line in lines if not line.is_installed()]
    if own and lines[-1].is_installed():
        return lines[-1]._replace(caller=own[-1])
    return lines[-1] if lines else None


def _refuse_backward_hooks(inventory: Inventory) -> None:
    """Those of `register_backward_hook` leave no mark on a recording."""
    for module in filter(has_backward_hooks, inventory.modules):
        raise Refusal(
            f"its module `{type(module).__name__}` has a backward hook, which a kernel would lose. "
            "Remove the hook, and write `detach` where the gradient is to differ."
        )


def _is_known_to_repeat(
    program: cache.Program | None, recording: Recorder, trial: Trial, stretch: Stretch
) -> bool:
    """Whether an earlier solve has seen it do so, and nothing that it reads can be a stream."""
    if program is None or not program.repeats or trial.has_changed_anything():
        return False
    held = set(map(id, trial.inventory.tensors))
    held.update(id(x) for entry in stretch.stage.kept.values() for x in entry.tensors())
    numbers = recording.externals if program.refusal else program.tape.externals.values()
    return all(id(recording.externals[number].tensor) in held for number in numbers)


def _without_probes(taken: Sequence[Taken], y: State) -> list[Taken]:
    """Recorded steps as eager ones would be, without the graph that only recording gave them."""
    connected = any(part.requires_grad for part in y.parts())
    return [
        (state.map(lambda part: drop_probe_graph(part, connected)), report)
        for state, report in taken
    ]

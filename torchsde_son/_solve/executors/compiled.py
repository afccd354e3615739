"""Takes whole blocks of steps in one kernel, the user's code included, and checks that it may.

Eager steps define the result. A kernel must agree with them in value and gradient before its first
solve, and again at the last step of every launch. What is not finite is left to them.
"""

import contextlib
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._common.graph import probe
from ..._common.modes import without_saved_tensor_hooks
from ..._compiler.capture.cache import Recompiling
from ..._compiler.capture.plan import keep_fewer, unmappable
from ..._compiler.capture.tape import Refusal
from ..._compiler.native.flags import HALVED, NOT_FINITE
from ..._compiler.native.signature import Slots
from ..._equation.attributes import Attributes
from ..._equation.space import State
from .. import finite
from ..problem import Problem
from ..step import POLISH_EVERY, StepFunction, Stretch
from . import agreement
from .base import Declined, Executor, Head, Outcome, joined
from .eager import Eager, TooLarge, gather
from .tracing import Inputs, Trace, Tracer, line_of
from .trial import Counter, Unrepeatable
from .waiting import COMPILING, explaining_wait

_LAUNCH_NUMBERS = 2**24  # that one launch may hold for its steps
_PROOF_STEPS = 3  # by which a vector has moved the rotations, and they have moved it back
_STEPS_PER_BRANCH = 32  # the least for which tracing anew, as `t` takes another branch, pays
_MOST_TRACES = 16

_UNSEEN = (
    "It does something that a recording cannot see, such as reading `t` from C++ or a counter in "
    "another object, or else it is ill-conditioned there."
)
# The user sees it only if eager steps do not meet the same.
_NOT_FINITE = (
    "its kernel meets NaN or infinity where eager steps do not. A kernel rounds otherwise, so "
    "that `a * a - b * b` may fall below zero. Clamp what goes into `sqrt`, `log` or `acos`."
)


class _Undecided(Exception):
    """Only eager steps can say what happens in this block. The kernel may serve the next."""


class _Progress:
    """How far a block has come. A fallback takes all steps again but those of the `head`."""

    def __init__(self, stretch: Stretch, y: State) -> None:
        self.rest = stretch
        self.y = y
        self.head: Head | None = None
        self.is_finished = False
        self._steps = 0
        self._outcomes: list[Outcome] = []
        self._counted: list[tuple[Sequence[Counter], int]] = []

    def add(self, outcome: Outcome, steps: int, counters: Sequence[Counter] = ()) -> None:
        self._outcomes.append(outcome)
        self._counted.append((counters, steps))
        self._steps += steps
        self.y = outcome.end
        self.is_finished = steps == self.rest.steps
        if not self.is_finished:
            self.rest = self.rest.part(steps, self.rest.steps)

    def settle(self) -> Outcome:
        """Let all the steps so far count, whatever becomes of the rest."""
        for counters, steps in self._counted:
            for table, name, increase in counters:
                table[name] += increase * steps
        self._counted.clear()
        self.head = Head(self._steps, joined(self._outcomes))
        return self.head.outcome


class Kernel(Executor):
    """Serves one solve.

    Attributes:
        why_declined: Why it last left a block to eager steps, if it did.
    """

    longest_block = 4096
    gains_from_long_blocks = True
    keeps_states = False
    checks_finite = True

    def __init__(self, step: StepFunction, problem: Problem) -> None:
        super().__init__(step)
        self._problem = problem
        is_foreign = problem.options.compile and not problem.inventory.is_all_ours()
        self._inventory = problem.inventory if is_foreign else None
        self._tracer = Tracer(step, self._inventory, problem.follows_excess)
        self._traces: list[Trace] = []  # one for each branch that `t` has taken
        self._prepared: list[object] = []  # what the signals had made when those were traced
        self._audits = is_foreign and problem.options.compile != "once"
        self._has_begun = False
        self.why_declined: str | None = None

    def run(self, stretch: Stretch, y: State) -> Outcome:
        if list(map(id, stretch.stage.kept.values())) != list(map(id, self._prepared)):
            self._traces.clear()
        self._traces = list(filter(Trace.still_holds, self._traces))
        progress = _Progress(stretch, y)
        try:
            while not progress.is_finished:
                try:
                    self._advance(progress)
                except Unrepeatable as refusal:
                    self._try_again(progress, refusal)
            return progress.settle()
        except _Undecided:
            self.why_declined = (
                "some steps are too large for `tasp`, or lie on the edge of a branch."
            )
            raise Declined(None, progress.head) from None
        except Refusal as refusal:
            raise self._declined(refusal, progress.head) from None
        finally:
            self._has_begun = True
            self._prepared = list(stretch.stage.kept.values())

    def _declined(self, refusal: Refusal, head: Head | None) -> Declined:
        line = refusal.line or self._tracer.first_line()
        self.why_declined = f"at {line}, {refusal.reason}"
        if isinstance(refusal, Recompiling) and not refusal.is_first_report():
            return Declined(None, head, Eager(self.step, self._problem.redraw()))
        return Declined(self.why_declined, head)

    def notes(self) -> list[str]:
        """Sentences on the kernels that it has run."""
        notes = []
        for trace in self._traces:
            tape = trace.program.tape
            work = trace.program.plan().work
            notes.append(f"A step is about {work:,} operations for each sample.")
            for guard in tape.time_guards:
                if guard.line:
                    notes.append(f"The branch on `t` at {guard.line} is checked for every step.")
            for line in filter(None, tape.flagged + tape.witnessed):
                notes.append(f"The condition on the state at {line} is checked at every step.")
            for counter in trace.counters:
                notes.append(f"The counter `{counter.name}` is advanced as by eager steps.")
        return list(dict.fromkeys(notes))

    def _advance(self, progress: _Progress) -> None:
        """One launch, for the next steps at which `t` takes the same branches."""
        stretch = progress.rest
        y = progress.y
        inputs = Inputs(stretch)
        trace, steps = self._trace_for(stretch, inputs, y)
        if steps < stretch.steps:
            stretch = stretch.part(0, steps)
            inputs = Inputs(stretch)
        self._prove(trace, stretch, y)
        progress.add(self._take(trace, stretch, inputs, y), steps, trace.counters)

    def _try_again(self, progress: _Progress, refusal: Unrepeatable) -> None:
        """The first call on a branch may differ from the others, as when it fills a cache."""
        if self._has_begun or progress.rest.steps < 4:
            _keep_recorded(progress, refusal)
            raise refusal
        if refusal.taken:
            _keep_recorded(progress, refusal)
        else:
            eager = Eager(self.step, self._problem.redraw())
            progress.add(eager.run(progress.rest.part(0, 1), progress.y), 1)
        if not finite.is_finite(progress.settle()):
            raise _Undecided
        self._traces.clear()  # that call may have changed what the other branches do
        try:
            self._advance(progress)
        except Unrepeatable as again:
            _keep_recorded(progress, again)
            raise

    # Choosing a program

    def _trace_for(self, stretch: Stretch, inputs: Inputs, y: State) -> tuple[Trace, int]:
        """A trace that holds at the first step, and how many steps one launch can take with it."""
        steps = 0
        for trace in reversed(self._traces):
            steps = _steps_that_hold(trace, inputs)
            if steps:
                break
        if not steps:
            with without_saved_tensor_hooks():
                trace = self._tracer.trace(stretch, inputs, y)
            self._traces = [*self._traces[-_MOST_TRACES:], trace]
            steps = _steps_that_hold(trace, inputs)
        if not steps:  # a value on the edge of a branch has been rounded otherwise
            raise _Undecided
        program = trace.program
        if not program.proven:
            with explaining_wait(COMPILING):
                program.plan()
        if steps <= POLISH_EVERY:
            return trace, steps
        fitting = _LAUNCH_NUMBERS // program.plan().numbers_per_step(program.tape)
        return trace, min(steps, max(POLISH_EVERY, fitting - fitting % POLISH_EVERY))

    # Checking it

    def _prove(self, trace: Trace, stretch: Stretch, y: State) -> None:
        """Compare a program that is new with eager steps, in value and in every gradient."""
        program = trace.program
        is_differentiated = torch.is_grad_enabled() and (
            stretch.block.shift is not None
            or any(x.requires_grad for x in (*y.parts(), *trace.read, *stretch.noise.parts()))
        )
        needed = {"values", "gradients"} if is_differentiated else {"values"}
        if needed <= program.proven:
            return
        with explaining_wait(COMPILING), without_saved_tensor_hooks():
            fault = self._compare(trace, stretch, y, is_differentiated)
        if fault:
            program.refuse(
                Refusal(f"its kernel does not agree with eager steps {fault}. {_UNSEEN}")
            )
            program.check()
        program.proven |= needed

    def _compare(
        self, trace: Trace, stretch: Stretch, y: State, is_differentiated: bool
    ) -> str | None:
        stretch = stretch.part(0, min(_PROOF_STEPS, stretch.steps))
        block = stretch.block._replace(outputs=np.zeros(0, np.int64))
        y = y.map(Tensor.detach)
        inputs = [x for x in trace.read if x.requires_grad]
        if is_differentiated:
            y = y.map(probe)
            inputs += y.parts()
            if block.shift is not None:
                block = block._replace(shift=probe(block.shift.detach()))
                inputs += [block.shift]  # type: ignore[list-item]
        stretch = stretch._replace(block=block, noise=stretch.noise.map(Tensor.detach))

        with Attributes(self._problem.inventory).restored():
            expected = self._eager_end(stretch, y)
        paths, _ = self._launch(trace, Inputs(stretch), y, block.slots())
        found = y.with_parts(path[-1] for path in paths)
        eps = agreement.precision(trace.program.tape, trace.read)
        y, found, expected = map(self.step.comparable, (y, found, expected))
        if not agreement.same_values(y, found, expected, eps):
            return "in value"
        if is_differentiated:
            culprit = agreement.first_different_gradient(found, expected, inputs, eps)
            if culprit is not None:
                return f"in the gradient of a tensor of shape {tuple(culprit.shape)}"
        return None

    def _audit(self, trace: Trace, last: Stretch, before: State, after: State) -> None:
        """Take the `last` step of a launch again, eagerly.

        An attribute to which each step assigns a tensor is left with that step's.
        """
        # Without a graph the step is cheaper. Code that needs one gets a second chance.
        if torch.is_grad_enabled() and not trace.keeps_tensors:
            with torch.no_grad(), contextlib.suppress(Refusal):
                if self._agrees(trace, last, before, after):
                    return
        if not self._agrees(trace, last, before, after):
            span = last.block.span(0, 1)
            raise Refusal(f"its kernel does not agree with the eager step from {span}. {_UNSEEN}")

    def _agrees(self, trace: Trace, last: Stretch, before: State, after: State) -> bool:
        counts = [table[name] for table, name, _ in trace.counters]
        try:
            expected = self._eager_end(last, before)
        finally:
            for (table, name, _), count in zip(trace.counters, counts, strict=True):
                table[name] = count
        before, after, expected = map(self.step.comparable, (before, after, expected))
        if agreement.same_values(before, after, expected, torch.finfo(after.R.dtype).eps):
            return True
        eps = agreement.precision(trace.program.tape, trace.read)
        return agreement.same_values(before, after, expected, eps)

    def _eager_end(self, stretch: Stretch, y: State) -> State:
        """The state after plain eager steps, with the KL divergence of them all."""
        block = stretch.block._replace(outputs=np.zeros(0, np.int64))
        try:
            return Eager(self.step).run(stretch._replace(block=block), y).end
        except TooLarge:
            raise _Undecided from None
        except Exception as error:  # the eager solve raises it again, at its first occurrence
            reason = f"an eager step fails where its kernel does not: {error!s:.200}"
            raise Refusal(reason, line_of(error)) from None

    # Running it

    def _launch(
        self, trace: Trace, inputs: Inputs, y: State, slots: Slots
    ) -> tuple[list[Tensor], int]:
        program = trace.program
        parts = self._tracer.parts(y)
        tape = program.tape
        clocks = inputs.clocks if tape.timed else []
        found = program.plan().run(tape, trace.externals, clocks, inputs.drawn, parts, slots)
        if found is not None:
            _, flags = found
            if flags & NOT_FINITE:
                raise Refusal(_NOT_FINITE)
            return found
        if self._problem.retraction.kind == "tasp":  # its rules decide step by step
            raise _Undecided
        raise Refusal(
            "some steps are beyond the kernel's range, as with a huge increment, or `logqp` with "
            "noise of low rank, of very unequal scales, or with more channels than a frame has "
            "directions to move in."
        )

    def _take(self, trace: Trace, stretch: Stretch, inputs: Inputs, y: State) -> Outcome:
        block = stretch.block
        steps = stretch.steps
        needs_audit = self._audits or trace.keeps_tensors  # the eager step assigns those
        is_audited = needs_audit and stretch.checks_kernel
        wanted = block.slots()
        kept = wanted
        if is_audited and steps > 1:
            kept = Slots(np.append(wanted.kept, steps - 2), steps)
        all_paths, flags = self._launch(trace, inputs, stretch.polished_start(y), kept)
        paths = keep_fewer(all_paths, self._tracer.restarts(y), kept, wanted)

        report = trace.report
        if flags & HALVED and self._problem.retraction.kind == "split":
            report = report._replace(splits=[True])
        if self._problem.follows_excess:
            report = report._replace(excess=[paths[-1].detach()[-1]])
        end = y.with_parts(path[-1] for path in paths)
        outputs = len(block.outputs)
        if end.kl is not None and outputs == len(wanted.kept):
            end = end._replace(kl=torch.zeros_like(end.kl))
        at_outputs = y.with_parts(path[:outputs] for path in paths) if outputs else None

        if is_audited:
            before = _before_last_step(y, all_paths) if steps > 1 else y
            after = y.with_parts(path.detach()[-1] for path in all_paths)
            self._audit(trace, stretch.part(steps - 1, steps), before, after)
        return Outcome(end, at_outputs, report)


def _before_last_step(like: State, paths: Sequence[Tensor]) -> State:
    """The KL divergence starts again after each state that is kept."""
    y = like.with_parts(path[-2] for path in paths)
    if y.kl is None:
        return y
    return y._replace(kl=torch.zeros_like(y.kl))


def _keep_recorded(progress: _Progress, refusal: Unrepeatable) -> None:
    """Steps that cannot be undone have to count, and so have all those before them."""
    steps = len(refusal.taken)
    if steps:
        progress.add(gather(progress.rest.block.part(0, steps), progress.y, refusal.taken), steps)
        progress.settle()


def _steps_that_hold(trace: Trace, inputs: Inputs) -> int:
    """For how many steps from the first `t` takes the branches that it took in the trace.

    Raises:
        Refusal: If a value that Python reads of `t` changes too often.
    """
    tape = trace.program.tape
    steps = inputs.steps
    if not tape.time_guards:
        return steps
    try:
        values = tape.run_guards(trace.externals, inputs.clocks)
    except (RuntimeError, IndexError, ValueError) as error:
        raise unmappable(error, tape.time_guards[0].line) from None
    holds = torch.ones(steps, dtype=torch.bool, device="cpu")
    for guard, value in zip(tape.time_guards, values, strict=True):
        rows = value.reshape(steps, -1)
        holds &= (rows == guard.expected.flatten()).all(1)
        changes = int((rows[1:] != rows[:-1]).any(1).sum())
        if changes > 2 + steps // _STEPS_PER_BRANCH:
            raise Refusal(_advice_on_reading(value.dtype, changes, steps), guard.line)
    return int(holds.cumprod(0).sum())


def _advice_on_reading(dtype: torch.dtype, changes: int, steps: int) -> str:
    if dtype is torch.bool:
        rewrite = "Write `torch.where(condition, a, b)` for `a if condition else b`."
    elif dtype.is_floating_point:
        rewrite = (
            "Write `t` for `float(t)` or `t.item()`, `torch.sin(t)` for `math.sin(t)`, and "
            "`x.long()` for `int(x)`."
        )
    else:
        rewrite = "Keep the index `k` a tensor: write `data[k]`, with `data` a tensor and no list."
    reading = f"it takes a value of `t` out of torch that changes {changes} times in {steps} steps."
    return f"{reading} {rewrite}"

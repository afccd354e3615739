"""Records a real step, the user's code included, and takes whole blocks of them in one kernel."""

import dataclasses
import linecache
from collections.abc import Sequence

import torch
from torch import Tensor

from ..._common.graph import probe
from ..._common.messages import user_line
from ..._compiler.capture.outline import Outline
from ..._compiler.capture.plan import Compiled, Kind, compile_recording, recall
from ..._compiler.capture.recorder import Recorder
from ..._compiler.capture.tape import Refusal, TooHeavy
from ..._compiler.native.flags import HALVED
from ..._equation.derivatives import drop_probe_graph
from ..._equation.report import Report
from ..._equation.space import State, join
from ..._geometry.plain import OutsideDomain
from ..._time.clock import as_clock, plain
from .. import excess
from ..problem import Problem
from ..replay import Bindings
from ..step import Context, StepFunction, Stretch, polished
from .base import Declined, Executor, Outcome, Taken
from .dynamo import Dynamo

_BLOCK_NUMBERS = 2**24  # that the outer operations make for one launch


class Kernel(Executor):
    """What cannot be a kernel goes on from the recorded steps, so that no call is wasted."""

    longest_block = 4096
    keeps_states = False

    def __init__(self, step: StepFunction, problem: Problem, retained: bool) -> None:
        super().__init__(step)
        self._problem = problem
        self._retained = retained
        self._follows_excess = problem.follows_excess
        self._compiled: Compiled | None = None
        # Code of the user's is traced twice, to see that it is the same at every step.
        is_foreign = problem.options.compile and not problem.inventory.is_all_ours()
        self._steps_to_trace = 2 if is_foreign else 1
        self._bindings = Bindings(problem.inventory) if is_foreign else None
        self._outlines: list[Outline] = []

        y = problem.y0
        restarts = [part is y.kl for part in y.parts()]
        if self._follows_excess:
            restarts.append(False)
        methods = (getattr(step.equation.sde, name) for name in step.equation.methods.values())
        code = (getattr(method, "__code__", type(method)) for method in methods)
        self._kind = Kind(tuple(restarts), (*code, self._steps_to_trace))

    def run(self, stretch: Stretch, y: State) -> Outcome:
        taken = [] if self._compiled else self._trace(stretch, y)
        if self._compiled is None:  # the block ended first
            raise Declined(None, _without_probes(taken, y))
        try:
            outcome = self._launch(self._compiled, stretch, stretch.polished_start(y))
        except (RuntimeError, IndexError) as error:
            refusal = Refusal(f"`torch.vmap` cannot map it over `t`: {error!s:.200}")
            raise self._declined(refusal) from None
        if outcome is None:
            if self._problem.retraction.kind == "tasp":  # its rules decide step by step
                raise Declined(None)
            reason = "some steps are beyond the kernel's range, or `logqp` meets noise of low rank."
            raise self._declined(Refusal(reason))
        traced = excess.as_examples(Report.of(report for _, report in taken))
        return outcome._replace(report=Report.of([traced, outcome.report]))

    def _declined(self, refusal: Refusal, taken: Sequence[Taken] = ()) -> Declined:
        kind = self._problem.retraction.kind
        successor = None
        if isinstance(refusal, TooHeavy) and self._problem.options.compile and kind != "tasp":
            successor = Dynamo(self.step, kind, self._retained)
        file, number = refusal.line or self._first_line()
        where = f"{file}, line {number}"
        code = linecache.getline(file, number).strip()
        if code:
            where += f" (`{code}`)"
        return Declined(f"at {where}, {refusal.reason}", taken, successor)

    def _first_line(self) -> tuple[str, int]:
        equation = self.step.equation
        method = getattr(equation.sde, next(iter(equation.methods.values())))
        code = getattr(getattr(method, "forward", method), "__code__", None)
        if code is None:
            return repr(method), 0
        return code.co_filename, code.co_firstlineno

    def _trace(self, stretch: Stretch, y: State) -> list[Taken]:
        """Take real steps until it is known whether they compile, or the block ends."""
        clocks = _clocks(stretch)
        drawn = _drawn(stretch)
        taken: list[Taken] = []
        state = y
        try:
            while not self._compiled and len(taken) < stretch.steps:
                index = len(taken)
                in_full = len(self._outlines) >= self._steps_to_trace
                outline = Recorder(len(clocks)) if in_full else Outline()
                self._outlines.append(outline)
                state = polished(state, stretch.block.first + index)
                now = [x[index] for x in clocks]
                state, report = self._record(
                    outline, stretch, state, now, [x[index] for x in drawn]
                )
                taken.append((state, report))
                self._decide(outline, stretch)
        except OutsideDomain:
            rule = self._problem.options.large_step
            refusal = Refusal(f"large_step={rule!r} must decide step by step. Use 'split'.")
        except Refusal as error:
            refusal = error
        except RuntimeError as error:  # the eager step raises it again, unless recording caused it
            refusal = Refusal(f"it fails while it is recorded: {error!s:.200}", user_line(error))
        else:
            if self._compiled:
                self._outlines = []
            return taken
        raise self._declined(refusal, _without_probes(taken, y))

    def _decide(self, outline: Outline, stretch: Stretch) -> None:
        """Only a new outline, or a doubt that needs a line to be named, costs a full recording."""
        if isinstance(outline, Recorder) and outline.refusal:
            raise outline.refusal
        name = self._bindings.first_changed() if self._bindings else None
        if name:
            raise Refusal(f"a call changes the attribute `{name}`. Keep that out of the equation.")
        differences = (outline.differs(other) for other in self._outlines[:-1])
        events = [event for event in differences if event is not None]
        if not isinstance(outline, Recorder):
            known = None if events else recall(outline, self._kind)
            is_last = len(self._outlines) == self._steps_to_trace
            if known and (is_last or self._reads_only_attributes(known, stretch)):
                self._compiled = known
        elif events:
            raise Refusal(
                "two steps ran different operations or read different data, as with a counter, a "
                "stream or NumPy's random numbers. Look data up by `t`.",
                outline.lines.get(events[0]),
            )
        else:
            self._compiled = compile_recording(outline, self._kind)

    def _reads_only_attributes(self, known: Compiled, stretch: Stretch) -> bool:
        """Whether a known trace can be reused without tracing a second step."""
        held = set(map(id, self._problem.inventory.tensors))
        held |= {id(x) for entry in stretch.stage.kept.values() for x in entry.tensors()}
        return all(id(x) in held for x in known.externals.values())

    def _parts(self, y: State) -> list[Tensor]:
        """The state as the kernel carries it, with a tally of the excess of `tasp`."""
        if not self._follows_excess:
            return y.parts()
        return [*y.parts(), y.R.new_zeros(len(y.R), self.step.equation.space.count)]

    def _record(
        self,
        outline: Outline,
        stretch: Stretch,
        y: State,
        clocks: list[Tensor],
        drawn: list[Tensor],
    ) -> Taken:
        """One real step."""
        equation = self.step.equation
        y = y._replace(kl=y.R.new_zeros(len(y.R)) if equation.logqp else None)
        parts = self._parts(y)
        reports = []

        def step(*args: Tensor) -> Sequence[Tensor]:
            t0, t1, *exact = args[: len(clocks)]
            carried = args[len(clocks) : -len(drawn)]
            h, *noise = args[-len(drawn) :]
            for t, value in zip((t0, t1), exact, strict=False):
                as_clock(t, value.clone)
            start = y.with_parts(carried)
            context = Context(t0, t1, h, stretch.noise.with_parts(noise), stretch.stage)
            end, report = self.step(context, start)
            reports.append(report)
            if start.kl is not None and end.kl is not None:
                end = end._replace(kl=start.kl + end.kl)
            if not self._follows_excess:
                return end.parts()
            return [*end.parts(), excess.added_to(carried[-1], report, equation.space)]

        if torch.is_grad_enabled():  # as the state of any later step may
            count = len(y.parts())
            parts[:count] = (x if x.requires_grad else probe(x) for x in parts[:count])
        args = (x.clone(memory_format=torch.contiguous_format) for x in (*clocks, *parts, *drawn))
        end = y.with_parts(outline(step, *args))
        return end, reports[0]

    def _launch(self, compiled: Compiled, stretch: Stretch, y: State) -> Outcome | None:
        plan = compiled.plan
        width = plan.width * len(y.R) + plan.shared_width
        if stretch.steps > 32 and stretch.steps * width > _BLOCK_NUMBERS:
            return self._in_halves(compiled, stretch, y)
        block = stretch.block
        inputs = _clocks(stretch), _drawn(stretch), self._parts(y)
        found = plan.run(*compiled[1:], *inputs, block.slots())
        if found is None:
            return None
        paths, flags = found
        report = Report.empty()
        if self._problem.retraction.kind == "split" and flags & HALVED:
            report.splits.append(True)
        if self._follows_excess:
            report.excess.append(paths[-1].detach()[-1])

        outputs = len(block.outputs)
        path = y.with_parts(paths)
        end = path.map(lambda part: part[-1])
        if end.kl is not None and outputs == len(path.R):
            end = end._replace(kl=torch.zeros_like(end.kl))
        kept = path.map(lambda part: part[:outputs]) if outputs else None
        return Outcome(end, kept, report)

    def _in_halves(self, compiled: Compiled, stretch: Stretch, y: State) -> Outcome | None:
        middle = 32 * max(1, stretch.steps // 64)
        first = self._launch(compiled, stretch.part(0, middle), y)
        if first is None:
            return None
        second = self._launch(compiled, stretch.part(middle, stretch.steps), first.end)
        if second is None:
            return None
        outputs = [half.kept for half in (first, second) if half.kept is not None]
        kept = join(outputs, torch.cat) if outputs else None
        return Outcome(second.end, kept, Report.of([first.report, second.report]))


def _clocks(stretch: Stretch) -> list[Tensor]:
    """The starts and the ends of the steps, and for a `Clock` their exact values too."""
    clocks = [plain(t) for t in stretch.times()]
    if stretch.clock.keeps_exact:
        block = stretch.block
        for values, shift in zip((block.starts, block.ends), block.shifts(), strict=True):
            clocks.append(dataclasses.replace(stretch.clock).exact(values, shift))
    return clocks


def _drawn(stretch: Stretch) -> list[Tensor]:
    """What each sample is given at each step."""
    batch = stretch.noise.dW.shape[1]
    return [stretch.lengths().expand(-1, batch, 1), *stretch.noise.parts()]


def _without_probes(taken: Sequence[Taken], y: State) -> list[Taken]:
    """Recorded steps as eager ones would be, without the graph that only recording gave them."""
    connected = any(part.requires_grad for part in y.parts())
    return [
        (state.map(lambda part: drop_probe_graph(part, connected)), report)
        for state, report in taken
    ]

"""Takes the steps of a block one after another. The other executors are faster in special cases."""

from collections.abc import Callable, Iterable, Iterator

import torch

from ..._common.messages import describe_sample, first_marked
from ..._common.modes import largest
from ..._equation.report import Report
from ..._equation.space import State, join
from ..._geometry.plain import OutsideDomain
from ..._noise.sources import Draw, replaced
from ..._time.grid import Block
from ..step import Context, StepFunction, Stretch, polished
from .base import Executor, Head, Outcome, Taken, joined

_MOST_DRAWS = 200

Redraw = Callable[[Block, int], Draw]  # new noise for a block, given the number of the attempt


class TooLarge(ValueError):
    """A step that `tasp` cannot take, under a rule that does not split it."""


class Eager(Executor):
    """With `redraw`, a sample whose step is too large for `tasp` gets new noise."""

    def __init__(self, step: StepFunction, redraw: Redraw | None = None) -> None:
        super().__init__(step)
        self._redraw = redraw

    def run(self, stretch: Stretch, y: State) -> Outcome:
        return gather(stretch.block, y, self.steps(stretch, y))

    def finish(self, stretch: Stretch, y: State, head: Head | None) -> Outcome:
        """The whole block, of which another executor may have taken the `head`."""
        if head is None:
            return self.run(stretch, y)
        if head.steps == stretch.steps:
            return head.outcome
        rest = self.run(stretch.part(head.steps, stretch.steps), head.outcome.end)
        return joined([head.outcome, rest])

    def steps(self, stretch: Stretch, y: State) -> Iterator[Taken]:
        """The result of each step in turn."""
        for index, context in enumerate(stretch.contexts(self.step.reads_end)):
            y = polished(y, stretch.block.first + index)
            y, report = self._take(stretch.block, index, context, y)
            yield y, report

    def _take(self, block: Block, index: int, context: Context, y: State) -> Taken:
        """One step, under the rule for increments that `tasp` cannot take."""
        for attempt in range(1, _MOST_DRAWS + 1):
            try:
                return self.step(context, y)
            except OutsideDomain as error:
                norms = error.norms.reshape(len(y.R), -1)
            if self._redraw is None:
                break
            (fresh,) = self._redraw(block.part(index, index + 1), attempt).unbind()
            context = context._replace(noise=replaced(context.noise, fresh, (norms >= 1).any(-1)))

        span = block.span(index, index + 1, first_marked(norms >= 1))
        sample = describe_sample(norms >= 1, context.stage.batch_shape or (), " in ")
        after = f" after {_MOST_DRAWS} draws of the noise" if self._redraw else ""
        raise TooLarge(
            f"The step from {span} is too large for `tasp`{sample}: |Z|_2 is "
            f"{largest(norms.nan_to_num()):.3g}{after}, and must be below 1. Use a smaller `dt`, "
            "or options={'large_step': 'split'}."
        )


def gather(block: Block, y: State, steps: Iterable[Taken]) -> Outcome:
    """Keep the states at the output times, and add up the KL divergence between them."""
    wanted = set(block.outputs.tolist())
    outputs = []
    reports = []
    kl = y.kl
    for index, (y, report) in enumerate(steps):
        reports.append(report)
        if kl is not None and y.kl is not None:
            kl = kl + y.kl
        if index in wanted:
            outputs.append(y._replace(kl=kl))
            if kl is not None:
                kl = torch.zeros_like(kl)
    kept = join(outputs, torch.stack) if outputs else None
    return Outcome(y._replace(kl=kl), kept, Report.of(reports))

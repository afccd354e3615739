"""Turns the reports of the steps that count into warnings, each given once."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._common.messages import warn
from .._common.modes import largest
from .._equation.report import Report
from .._geometry import tangent
from .excess import Excess
from .problem import Problem


class Monitor:
    """Its methods wait for the device, so the driver calls them once in a block."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._excess = Excess(problem.form.space) if problem.follows_excess else None
        self._topics: set[str] = set()

    def warn_once(self, message: str, topic: str | None = None) -> None:
        topic = topic or message
        if topic not in self._topics:
            self._topics.add(topic)
            warn(message)

    def has_news(self, report: Report) -> bool:
        """Whether accepting it might give a warning about one of its steps."""
        conditions = [x for message, x in report.warnings if message not in self._topics]
        if "coarse" not in self._topics:
            conditions += report.splits
        return _any(conditions)

    def accept(self, report: Report) -> None:
        conditions: dict[str, list[Tensor | bool]] = {}
        for message, condition in report.warnings:
            conditions.setdefault(message, []).append(condition)
        for message, each in conditions.items():
            if message not in self._topics and _any(each):
                self.warn_once(message)
        if report.flat_noises and _leaves_the_group(*report.flat_noises[-1]):
            self.warn_once(
                "The diffusion of this SDE is not tangent to SO(n), so the equation as written "
                "leaves the group. Only its tangent part is solved. Each column of `g` should "
                "be `R @ Z`, flattened, for a skew `Z`."
            )
        if "coarse" in self._topics:
            return
        if _any(report.splits):
            self._warn_coarse("and some increments were so large that they had to be split")
        elif self._excess:
            self._excess.add(report)

    def review(self, steps: int) -> None:
        """Judge what has added up over so many steps."""
        if self._excess and "coarse" not in self._topics:
            fault = self._excess.fault(steps)
            if fault:
                self._warn_coarse(fault)

    def _warn_coarse(self, fault: str) -> None:
        way = "method='slem'" if self._problem.scheme.is_euler else "the retraction 'exp'"
        self.warn_once(
            f"dt = {self._problem.dt:g} is coarse for this equation: each `tasp` step turns too "
            f"far, {fault}. Use {way}, which has no such excess, or a smaller `dt`.",
            topic="coarse",
        )


def _any(conditions: Sequence[Tensor | bool]) -> bool:
    if not conditions:
        return False
    if any(condition is True for condition in conditions):
        return True
    tensors = [x.flatten() for x in conditions if isinstance(x, Tensor)]
    return bool(tensors) and bool(largest(torch.cat(tensors)))


@torch.no_grad()
def _leaves_the_group(R: Tensor, flat_noise: Tensor) -> bool:
    noise = flat_noise.unflatten(-1, R.shape[1:])
    # The share allows for rounding, even that of a network in bfloat16.
    rounding = 0.05 * noise.norm() + 100 * torch.finfo(noise.dtype).eps
    return bool(largest((noise - tangent.project(R, noise)).norm() > rounding))

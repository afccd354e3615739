"""What a step notices, for the driver to act on. To undo a step is to drop its report."""

from collections.abc import Iterable
from typing import Literal, NamedTuple

from torch import Tensor
from torch.nn import Module

from .._common import stage
from .._common.stage import Stage
from .increment import Increment


class Report(NamedTuple):
    """The findings of one step or of several. Making one never waits for the device.

    Attributes:
        doubts: Deferred checks. If any of these booleans is set, the steps must be taken again.
        warnings: Messages, each with booleans of which any means that it is due.
        signals: Each `Signal` that was called.
        drifts: The drift at each stage, the first at the start of the step.
        diffusions: The diffusion at each stage, likewise.
        flat_noises: Of a flat SDE, rotations with the noise at them before it is projected.
        splits: Whether `tasp` had to take an increment in pieces.
        increments: Those given to `tasp`, which turns too far.
        excess: By how far it did, `(batch, rotations)`, where an executor has added that up.
        derivatives: For each derivative of the user's code, what is known of it: nothing; that
            autograd followed all of the call; or that it was compared with finite differences.
    """

    doubts: list[Tensor]
    warnings: list[tuple[str, Tensor | bool]]
    signals: list[Module]
    drifts: list[Tensor | None]
    diffusions: list[Tensor | None]
    flat_noises: list[tuple[Tensor, Tensor]]
    splits: list[Tensor | bool]
    increments: list[Increment]
    excess: list[Tensor]
    derivatives: list[Literal["unchecked", "followed", "compared"]]

    @staticmethod
    def empty() -> "Report":
        return Report([], [], [], [], [], [], [], [], [], [])

    @staticmethod
    def of(reports: Iterable["Report"]) -> "Report":
        """One report for consecutive steps."""
        whole = Report.empty()
        for findings, each in zip(whole, zip(*reports, strict=True), strict=False):
            assert isinstance(findings, list)
            for part in each:
                findings.extend(part)
        return whole

    def warn(self, message: str, condition: Tensor | bool = True) -> None:
        self.warnings.append((message, condition))


class Moment(NamedTuple):
    """A time at which an equation is evaluated, and the report of the step that asks."""

    t: Tensor
    stage: Stage
    report: Report
    is_audited: bool = False  # whether derivatives of the user's code are checked here
    allows_autocast: bool = True

    def moved_to(self, t: Tensor) -> "Moment":
        """Another time within the same step."""
        return self._replace(t=t, stage=self.stage._replace(t=t))

    @staticmethod
    def apart(t: Tensor, within: Stage | None = None) -> "Moment":
        """For an evaluation that belongs to no step, and whose report nobody reads."""
        return Moment(t, within or stage.current(), Report.empty())

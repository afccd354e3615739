"""What has been found out about recordings: their tapes, their kernels, or why they have none."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import torch

from ..._common.locks import fork_safe_lock
from .plan import Plan, refuse_if_heavy
from .recorder import Recorder
from .replay import write_tape
from .tape import Line, Refusal, Tape

_MOST_PROGRAMS = 128
_MOST_PLANS = 64
_MOST_VARIANTS = 6  # kernels for the same code, before a new one must prove that it will be used
_SOLVES_TO_PROVE = 8

_programs: dict[Hashable, "Program"] = {}
_plans: list[Plan] = []  # many programs share one, as they also differ in numbers and outer steps
_families: dict[Hashable, "_Family"] = {}
_lowering = fork_safe_lock()


@dataclasses.dataclass
class _Family:
    """The recordings that ran the same operators from the same lines."""

    variants: int = 0
    is_reported: bool = False
    requests: Counter[int] = dataclasses.field(default_factory=Counter)  # by the tape's hash


class Recompiling(Refusal):
    """The same code keeps needing new kernels."""

    family: _Family

    def is_first_report(self) -> bool:
        """True once for each piece of code."""
        is_first = not self.family.is_reported
        self.family.is_reported = True
        return is_first


class Program:
    """All that is known of the recordings with one key.

    Attributes:
        tape: It is empty if no tape could be written.
        refusal: Why they cannot be a kernel, if that is known.
        repeats: Whether the code has been seen to do the same in two steps.
        proven: Those of "values" and "gradients" in which the kernel has agreed with eager steps.
    """

    def __init__(
        self, recording: Recorder, clocks: int, restarts: Sequence[bool], builds_in_indices: bool
    ) -> None:
        self.tape = Tape()
        self.refusal: Refusal | None = None
        self.repeats = False
        self.proven: set[str] = set()
        self._restarts = restarts
        self._plan: Plan | None = None
        pairs = zip(recording.events, recording.calls, strict=True)
        operations = tuple((event.function, call.line) for event, call in pairs)
        self._family = hash((operations, recording.grad_enabled, recording.inputs[-1].dtype))
        try:
            self.tape = write_tape(recording, clocks, builds_in_indices)
            refuse_if_heavy(self.tape)
        except Refusal as refusal:
            self.refuse(refusal)

    def refuse(self, refusal: Refusal) -> None:
        """For good. The copy has no traceback, which would keep a solve's tensors alive."""
        self.refusal = type(refusal)(refusal.reason, refusal.line)

    def check(self) -> None:
        """Raise the refusal, if there is one."""
        if self.refusal:
            raise type(self.refusal)(self.refusal.reason, self.refusal.line)

    def plan(self) -> Plan:
        """The kernel, which is lowered if none will serve.

        Raises:
            Refusal: If there is none.
        """
        self.check()
        if self._plan is not None:
            return self._plan
        with _lowering, torch.device("cpu"), torch.inference_mode(False):
            try:
                plan = self._known_plan() or self._new_plan()
                refuse_if_heavy(self.tape, plan.work)
            except Recompiling:
                raise
            except Refusal as refusal:
                self.refuse(refusal)
                raise
        self._plan = plan
        return plan

    def has_plan(self) -> bool:
        try:
            self.plan()
        except Refusal:
            return False
        return True

    def _known_plan(self) -> Plan | None:
        for plan in reversed(_plans):
            if plan.serves(self.tape, self._restarts):
                _plans.remove(plan)
                _plans.append(plan)
                return plan
        return None

    def _new_plan(self) -> Plan:
        family = _families.get(self._family) or _Family()
        _remember(_families, self._family, family)
        if family.variants >= _MOST_VARIANTS:
            self._refuse_unless_lasting(family)
        family.variants += 1
        plan = Plan(self.tape, self._restarts)
        _plans.append(plan)
        del _plans[:-_MOST_PLANS]
        return plan

    def _refuse_unless_lasting(self, family: _Family) -> None:
        if len(family.requests) > _MOST_PROGRAMS:
            family.requests.clear()
        variant = hash(self.tape.inner)
        family.requests[variant] += 1
        if family.requests[variant] >= _SOLVES_TO_PROVE:
            return
        refusal = Recompiling(
            f"it has needed {family.variants} kernels already, as its shapes, indices or constants "
            f"keep changing. From now on a variant runs eagerly until its {_SOLVES_TO_PROVE}th "
            "solve, without this warning. Pad to a few fixed shapes, and keep what changes in "
            "tensors of floats.",
            self._first_changed_line(),
        )
        refusal.family = family
        raise refusal

    def _first_changed_line(self) -> Line | None:
        for other in reversed(_programs.values()):
            if other._family == self._family and other._plan is not None:
                entries = self.tape.inner.entries, other.tape.inner.entries, self.tape.lines
                changed = (line for x, y, line in zip(*entries, strict=False) if x != y and line)
                return next(changed, None)
        return None


def recall(recording: Recorder, restarts: Sequence[bool]) -> Program | None:
    """The program of an earlier recording that did the same."""
    program = _programs.get((recording.key(), tuple(restarts)))
    if program is None:
        return None
    for number, value in program.tape.assumed.items():
        external = recording.externals.get(number)
        if not torch.equal(external.tensor if external else recording.tensors[number], value):
            return None
    return program


def add_program(recording: Recorder, clocks: int, restarts: Sequence[bool]) -> Program:
    """See `write_tape` for the `clocks`, and `Plan` for the `restarts`."""
    key = recording.key(), tuple(restarts)
    # Indices are built in until they are seen to change, or if only the other way has a kernel.
    have_changed = key in _programs
    program = Program(recording, clocks, restarts, builds_in_indices=not have_changed)
    if (have_changed or program.tape.assumed) and not program.has_plan():
        other = Program(recording, clocks, restarts, builds_in_indices=have_changed)
        if other.tape.inner != program.tape.inner and (have_changed or other.has_plan()):
            program = other
    with _lowering:
        _remember(_programs, key, program)
    return program


def _remember(table: dict[Hashable, Any], key: Hashable, value: object) -> None:
    table[key] = value
    if len(table) > _MOST_PROGRAMS:
        del table[next(iter(table))]

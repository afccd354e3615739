"""What has been found out about recordings: their tapes, their kernels, or why they have none."""

import dataclasses
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import torch

from ..._common.locks import fork_safe_lock
from .plan import Plan, is_flexible, lanes_of, refuse_if_heavy
from .recorder import Recorder
from .replay import write_tape
from .tape import Line, Refusal, Tape

_MOST_PROGRAMS = 128
_MOST_PLANS = 64
# Those that share their machine code between lengths are kept apart, since they come in hundreds.
_MOST_FLEXIBLE = 1024  # programs, and also plans
_MOST_TABLE_BYTES = 2**28
_MOST_VARIANTS = 6  # kernels for the same code, before a new one must prove that it will be used
_MOST_LOWERINGS = 4096  # the same for plans that share a kernel, as each takes a while to make
_SOLVES_TO_PROVE = 8

_programs: dict[Hashable, "Program"] = {}
_plans: list[Plan] = []  # many programs share one, as they also differ in numbers and outer steps
_families: dict[Hashable, "_Family"] = {}
_lowering = fork_safe_lock()


@dataclasses.dataclass
class _Family:
    """The recordings that ran the same operators from the same lines."""

    # The names of its plans, by their lanes, so that other batches do not use up the limit.
    kernels: dict[int, set[Hashable]] = dataclasses.field(default_factory=dict)
    lowerings: int = 0
    is_reported: bool = False
    requests: Counter[Hashable] = dataclasses.field(default_factory=Counter)  # by the variant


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
        is_flexible: Whether recordings of other lengths may have the same machine code.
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
        self.is_flexible = False
        self._plan: Plan | None = None
        self._refused_name: Hashable = None  # that of its plan, if the limit has refused that
        pairs = zip(recording.events, recording.calls, strict=True)
        operations = tuple((event.function, call.line) for event, call in pairs)
        self._family = hash((operations, recording.grad_enabled, recording.inputs[-1].dtype))
        try:
            self.tape = write_tape(recording, clocks, builds_in_indices)
            self.is_flexible = is_flexible(self.tape, len(restarts))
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
        _families[self._family] = family
        _forget_oldest(_families, list(_families), _MOST_PROGRAMS)
        lanes = lanes_of(self.tape, len(self._restarts), self.tape.inner.inputs[0].dtype)
        kernels = family.kernels.setdefault(lanes, set())
        self._check_limits_before_lowering(family, kernels)
        plan = self._lower(family, kernels)
        self._check_limit_after_lowering(family, kernels, plan)
        kernels.add(plan.name)
        _keep_plan(plan)
        return plan

    def _check_limits_before_lowering(self, family: _Family, kernels: set[Hashable]) -> None:
        needed = f"{len(kernels)} kernels"
        if self._refused_name is not None:
            if self._refused_name not in kernels:
                self._refuse_unless_lasting(family, self._refused_name, needed)
        elif len(kernels) >= _MOST_VARIANTS and not self.is_flexible:
            self._refuse_unless_lasting(family, hash(self.tape.inner), needed)
        elif family.lowerings >= _MOST_LOWERINGS:
            self._refuse_unless_lasting(family, hash(self.tape.inner), f"{family.lowerings} graphs")

    def _check_limit_after_lowering(
        self, family: _Family, kernels: set[Hashable], plan: Plan
    ) -> None:
        """Only the lowering shows whether a flexible program needs any new machine code."""
        is_new = self.is_flexible and self._refused_name is None and plan.name not in kernels
        if is_new and len(kernels) >= _MOST_VARIANTS:
            self._refused_name = plan.name
            self._refuse_unless_lasting(family, plan.name, f"{len(kernels)} kernels")

    def _lower(self, family: _Family, kernels: set[Hashable]) -> Plan:
        family.lowerings += 1
        try:
            return Plan(self.tape, self._restarts)
        except Refusal:
            kernels.add(hash(self.tape.inner))  # so that code which keeps failing meets the limit
            raise

    def _refuse_unless_lasting(self, family: _Family, variant: Hashable, needed: str) -> None:
        if len(family.requests) > _MOST_FLEXIBLE:
            family.requests.clear()
        family.requests[variant] += 1
        if family.requests[variant] >= _SOLVES_TO_PROVE:
            return
        refusal = Recompiling(
            f"it has needed {needed} already, as its shapes, indices or constants "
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
        _programs[key] = program
        alike = [key for key, x in _programs.items() if x.is_flexible == program.is_flexible]
        _forget_oldest(_programs, alike, _MOST_FLEXIBLE if program.is_flexible else _MOST_PROGRAMS)
    return program


def _keep_plan(plan: Plan) -> None:
    """Drop the least recently used plans beyond the bounds, with the programs that hold them."""
    _plans.append(plan)
    fixed = [x for x in _plans if not x.is_flexible]
    flexible = [x for x in _plans if x.is_flexible]
    dropped = set(fixed[:-_MOST_PLANS] + flexible[:-_MOST_FLEXIBLE])
    total = plan.table_bytes
    for other in reversed(_plans[:-1]):
        total += other.table_bytes
        if other.is_flexible and total > _MOST_TABLE_BYTES:
            dropped.add(other)
    for other in dropped:
        _plans.remove(other)
    for key in [key for key, program in _programs.items() if program._plan in dropped]:
        del _programs[key]


def _forget_oldest(table: dict[Hashable, Any], keys: list[Hashable], most: int) -> None:
    for key in keys[:-most]:
        del table[key]

"""A tape's inner operations as a kernel that takes many steps."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..native.flags import FIRST_GUARD, NOT_FINITE
from ..native.launch_march import March
from ..native.signature import Slots
from ..native.table import LONGEST_FIXED
from .operators import name_of
from .tape import Entry, Filled, Leaf, Line, Refusal, Tape, TooHeavy, View

# Arithmetic for one sample and step, beyond which torch's matrix products are faster. A small
# batch leaves them mostly idle, and so allows more.
_MOST_WORK = 40_000
_MOST_WORK_OF_A_SMALL_BATCH = 150_000
_SMALL_BATCH = 64
_MOST_WORK_OF_A_ROTATION = 6_000  # since eager steps also slow down with the number of rotations

# Beyond these, lowering or LLVM would take minutes.
_MOST_ENTRIES = 3_000  # on a tape
_MOST_CODE = 60_000  # in the units of `Outline.code_size`

_PRODUCTS = {"mm": 0, "bmm": 0, "addmm": 1, "baddbmm": 1}  # with the place of the left factor

_GUARD_FAILED = (
    "it branches on the state, and not every step takes the same branch. Use `torch.where`, or "
    "assign through the mask without asking whether it is empty. If the branch is a validation "
    "whose error you catch, clamp the arguments instead."
)


def batch_of(tape: Tape) -> int:
    return tape.inner.inputs[0].shape[0]


def _count_rotations(tape: Tape) -> int:
    return math.prod(tape.inner.inputs[0].shape[1:-2])


def refuse_if_heavy(tape: Tape, work: int | None = None) -> None:
    """Without the `work` of a lowered graph, it is estimated from the matrix products."""
    batch = batch_of(tape)
    products = [_multiplications(entry) for entry in tape.inner.entries]
    if work is None:
        work = sum(products) // batch
    limit = _MOST_WORK_OF_A_SMALL_BATCH if batch <= _SMALL_BATCH else _MOST_WORK
    limit = max(limit, _count_rotations(tape) * _MOST_WORK_OF_A_ROTATION)
    if work > limit:
        raise TooHeavy(
            f"a step takes some {work:,} multiplications for each sample. Beyond {limit:,}, "
            "torch's own matrix products are as fast as a kernel. Leave the option out.",
            tape.lines[products.index(max(products))],
        )


def _refuse_long_code(size: int, limit: int) -> None:
    if size > limit:
        raise TooHeavy(
            "its code is too long, and would take minutes to compile. A Python loop over many "
            "rotations can cause that. So can the derivative of a diffusion with many channels: "
            "define `stratonovich_correction`, or choose a method that needs none."
        )


def _multiplications(entry: Entry) -> int:
    left = _PRODUCTS.get(name_of(entry.function))
    if left is None:
        return 0
    return math.prod(entry.results[0].shape) * entry.args[left].shape[-1]


def _state_size(tape: Tape, parts: int) -> int:
    """How many numbers a sample has, if the state has this many `parts`."""
    return sum(math.prod(view.shape[1:]) for view in tape.inner.inputs[:parts])


def is_flexible(tape: Tape, parts: int) -> bool:
    """Whether its machine code leaves the long lengths open, so that other shapes may share it.

    Such code takes twice as long to compile, which pays only for many rotations.
    """
    from ..native.routine import is_large  # LLVM loads only when it is first needed

    return _count_rotations(tape) > LONGEST_FIXED and is_large(_state_size(tape, parts))


def lanes_of(tape: Tape, parts: int, dtype: torch.dtype) -> int:
    """How many samples the kernel takes at once."""
    from ..native.routine import choose_width

    return choose_width(batch_of(tape), _state_size(tape, parts), dtype.itemsize)


class Plan:
    """The kernel for all tapes that it `serves`.

    Args:
        restarts: For each part of the state, whether it is zero again after each state that is
            kept, as the KL divergence is.

    Attributes:
        work: The arithmetic for one sample and step.
        is_flexible: See the function of that name.
        name: Equal for plans with the same machine code.
        table_bytes: The memory that it takes beside that code.
    """

    def __init__(self, tape: Tape, restarts: Sequence[bool]) -> None:
        from ..native.routine import Part, Routine, Source
        from .lowering import Lowering

        _refuse_long_code(len(tape.inner.entries), _MOST_ENTRIES)
        self._inner = tape.inner
        self._batch = batch_of(tape)
        self._restarts = tuple(restarts)
        carried = [*restarts, False] if tape.witnessed else restarts
        self.is_flexible = is_flexible(tape, len(restarts))
        lowered = Lowering(tape, len(carried), self.is_flexible)
        self._dtype = lowered.dtype
        self._doubts = lowered.doubts

        shapes = (view.shape[1:] for view in tape.inner.inputs)
        parts = list(map(Part, lowered.inputs, shapes, lowered.outputs, carried))
        sources = [Source(x, timed=True) for x in lowered.inputs[len(carried) :]]
        sources.append(Source(lowered.numbers, timed=False))
        self._leaves = []  # the numbers of those that the remaining sources hold
        for (number, stride), x in lowered.samples.inputs.items():
            pieces = x.count // stride if stride else 1
            sources.append(Source(x, tape.leaves[number][1].timed, pieces))
            self._leaves.append(number)
        self._sources = sources
        self._lanes = lanes_of(tape, len(restarts), self._dtype)
        routine = Routine(lowered.graph, parts, sources, self._lanes, self.is_flexible)
        _refuse_long_code(sum(x.code.step.code_size() for x in routine.passes()), _MOST_CODE)
        self.work = routine.work
        self.name = (self._dtype, *(repr(x.code) for x in routine.passes()))
        self.table_bytes = sum(x.table.words.nbytes for x in routine.passes())
        self._march = March(routine, self._dtype)

    def serves(self, tape: Tape, restarts: Sequence[bool]) -> bool:
        """Whether the tape does for each sample what the first one did, whatever its batch."""
        batch = batch_of(tape)
        if tuple(restarts) != self._restarts:
            return False
        if tape.inner.inputs[0].shape[1:] != self._inner.inputs[0].shape[1:]:
            return False  # even if the rotations have changed in number just as the batch has
        if batch == self._batch:
            return tape.inner == self._inner
        # One sample alone does not show where the samples lie.
        if self._batch == 1:
            return False
        lanes = lanes_of(tape, len(restarts), self._dtype)
        if not lanes <= self._lanes <= 2 * lanes:  # it would be too narrow, or mostly idle
            return False
        if not _differs_only_in_batch(self._inner, tape.inner, self._batch, batch):
            return False
        for number, source in zip(self._leaves[::-1], self._sources[::-1], strict=False):
            copies = 1 if source.input.shared else batch
            if math.prod(tape.leaves[number][1].stored) != copies * source.input.count:
                return False
        return True

    def numbers_per_step(self, tape: Tape) -> int:
        """How many a launch holds in memory for each of its steps, besides its results."""
        batch = batch_of(tape)
        timed = [x.input for x in self._sources if x.timed]
        count = sum(x.count if x.shared else x.count * batch for x in timed)
        if tape.witnessed:
            count += sum(math.prod(x.shape) for x in tape.inner.outputs)
        return count

    def run(
        self,
        tape: Tape,
        externals: Mapping[int, Tensor],
        clocks: Sequence[Tensor],
        drawn: Sequence[Tensor],
        parts: Sequence[Tensor],
        slots: Slots,
    ) -> tuple[list[Tensor], int] | None:
        """The kept states part by part and the kernel's flags, or None if it cannot run.

        Raises:
            Refusal: If a guard on the state fails, or the outer operations do.
        """
        try:
            leaves = tape.run_outer(externals, clocks)
        except (RuntimeError, IndexError, ValueError) as error:
            raise unmappable(error) from None
        if not tape.witnessed:
            return self._launch(tape, leaves, drawn, parts, slots, self._restarts)

        # Each step needs a witness of its own, so each is kept.
        every = Slots(np.arange(slots.steps), slots.steps)
        parts = [*parts, parts[0].new_zeros(len(parts[0]), len(tape.witnessed))]
        found = self._launch(tape, leaves, drawn, parts, every, [*self._restarts, False])
        if found is None:
            return None
        (*paths, witnesses), flags = found
        always = witnesses.detach().amax(1).amin(0).tolist()
        for held, line in zip(always, tape.witnessed, strict=True):
            if not held:
                raise Refusal(_GUARD_FAILED, line)
        return keep_fewer(paths, self._restarts, every, slots), flags

    def _launch(
        self,
        tape: Tape,
        leaves: Sequence[Tensor],
        drawn: Sequence[Tensor],
        parts: Sequence[Tensor],
        slots: Slots,
        restarts: Sequence[bool],
    ) -> tuple[list[Tensor], int] | None:
        batch = parts[0].shape[0]
        given = [*drawn, tape.numbers_in(self._dtype), *map(leaves.__getitem__, self._leaves)]
        sources = []
        for x, source in zip(_cast(given, self._dtype), self._sources, strict=True):
            shape = source.shape(slots.steps, batch)
            sources.append(x if x.shape == shape else x.reshape(shape))
        unused = {i: x.detach() for i, x in enumerate(leaves) if i not in self._leaves}
        count = len(drawn)

        def twin(*tensors: Tensor) -> list[Tensor]:
            known = unused | dict(zip(self._leaves, tensors[count + 1 :], strict=False))
            start = tensors[len(self._sources) :]
            paths = _march_in_torch(tape, known, tensors[:count], start, slots, restarts)
            return _cast(paths, self._dtype)

        found = self._march(slots, sources, _cast(parts, self._dtype), twin)
        if found is None:
            return None
        paths, flags = found
        for place, line in enumerate(tape.flagged):
            if flags & (FIRST_GUARD << place):
                raise Refusal(_GUARD_FAILED, line)
        for (reason, position), flag in self._doubts.items():
            if flags & flag:
                raise Refusal(reason, tape.lines[position])
        if parts[0].dtype is self._dtype:
            return list(paths), flags
        rounded = _cast(paths, parts[0].dtype)
        if not all(path.isfinite().all() for path in rounded):
            flags |= NOT_FINITE
        return rounded, flags


def unmappable(error: Exception, line: Line | None = None) -> Refusal:
    cause = str(error).partition("\n")[0]
    if isinstance(error, IndexError) or "out of" in cause:
        advice = "Clamp it, and choose with `torch.where` in place of catching the error."
        return Refusal(f"an index is out of range at some time: {cause:.200}. {advice}", line)
    return Refusal(f"`torch.vmap` cannot run it for all the times at once: {cause:.200}", line)


def keep_fewer(
    paths: Sequence[Tensor], restarts: Sequence[bool], kept: Slots, wanted: Slots
) -> list[Tensor]:
    """The paths for the `wanted` slots, from those for more. Both must keep the last step."""
    if len(kept.kept) == len(wanted.kept):
        return list(paths)
    rows = torch.from_numpy(kept.of_step[wanted.kept])
    fewer = []
    for path, restarted in zip(paths, restarts, strict=True):
        if not restarted and len(rows) == 1:
            fewer.append(path[-1:])
        elif restarted:
            places = torch.from_numpy(wanted.kept.searchsorted(kept.kept))
            fewer.append(path.new_zeros(len(rows), *path.shape[1:]).index_add(0, places, path))
        else:
            fewer.append(path.index_select(0, rows))
    return fewer


def _march_in_torch(
    tape: Tape,
    leaves: Mapping[int, Tensor],
    drawn: Sequence[Tensor],
    state: Sequence[Tensor],
    slots: Slots,
    restarts: Sequence[bool],
) -> list[Tensor]:
    """What the kernel computes, step by step."""
    views = tape.inner.inputs[len(state) :]
    path = []
    for step in range(slots.steps):
        now = [
            leaves[i][step] if leaf.timed else leaves[i] for i, (_, leaf) in enumerate(tape.leaves)
        ]
        noise = [x[step].reshape(view.shape) for x, view in zip(drawn, views, strict=True)]
        state = tape.run_inner(now, [*state, *noise])
        if slots.of_step[step] >= 0:
            path.append(state)
            state = [x * 0 if zero else x for x, zero in zip(state, restarts, strict=True)]
    return [torch.stack(part) for part in zip(*path, strict=True)]


def _cast(tensors: Sequence[Tensor], dtype: torch.dtype) -> list[Tensor]:
    return [x if x.dtype is dtype else x.to(dtype) for x in tensors]


def _differs_only_in_batch(first: object, second: object, before: int, now: int) -> bool:
    """Whether two records are equal, but for sizes that have changed as the batch has."""

    def sizes_match(old: Sequence[int], new: Sequence[int]) -> bool:
        if len(old) != len(new):
            return False
        return all(m == n or m * now == n * before for m, n in zip(old, new, strict=True))

    if type(first) is not type(second):
        return False
    if type(first) is View and type(second) is View:
        old = (*first.shape, *first.stride, first.offset)
        new = (*second.shape, *second.stride, second.offset)
        same = first._replace(shape=second.shape, stride=second.stride, offset=second.offset)
        return same == second and sizes_match(old, new)
    if type(first) is Leaf and type(second) is Leaf:
        same_leaf = first._replace(shape=second.shape, stored=second.stored) == second
        return same_leaf and sizes_match(first.shape + first.stored, second.shape + second.stored)
    if type(first) is Filled and type(second) is Filled:
        same_fill = first._replace(shape=second.shape) == second
        return same_fill and sizes_match(first.shape, second.shape)
    if not isinstance(first, tuple) or not isinstance(second, tuple):
        return first == second
    if len(first) != len(second):
        return False
    if type(first) is tuple and all(type(n) is int for n in first + second):  # a shape, perhaps
        return sizes_match(first, second)
    pairs = zip(first, second, strict=True)
    return all(_differs_only_in_batch(x, y, before, now) for x, y in pairs)

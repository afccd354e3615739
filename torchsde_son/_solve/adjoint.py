"""The exact gradient of a solve in little memory, by recomputing it from checkpoints.

The grid is cut into about sqrt(steps) segments. The forward pass keeps the state at the start of
each. The backward pass takes them last to first, and backpropagates through one at a time.
"""

import contextlib
import gc
import math
import weakref
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.graph import sources, stopping_at
from .._equation.inventory import Inventory
from .._equation.space import State, join
from .._time.grid import Grid
from .driver import Driver, Tick
from .replay import Bindings, RandomState, preserving_statistics

_LONGEST_UNIT = 128  # steps, of which a segment is a multiple


class _Segment(NamedTuple):
    """The steps `start:stop`, as the forward pass took them.

    Attributes:
        y: The checkpoint from which they began.
        end: Their last state, with the KL divergence of the whole segment.
        random: torch's generators at the start, if the user's code draws from them as dropout does.
        outputs: Their place among the outputs.
        needed: The positions of the parameters that they depend on.
        needs_more: Whether that includes one which no earlier segment needs.
    """

    start: int
    stop: int
    y: State
    end: State
    random: RandomState | None
    outputs: slice
    needed: set[int]
    needs_more: bool


def march_with_checkpoints(
    driver: Driver, grid: Grid, listed: Sequence[Tensor], tick: Tick | None
) -> State:
    """The states at the output times after the first.

    They are differentiable in `y0`, the `listed` tensors, and those that the equation holds.
    """
    for param in listed:
        if not isinstance(param, Tensor):
            raise TypeError(f"`adjoint_params` must hold tensors, not a {type(param).__name__}.")
    if driver.problem.inventory.is_sharded():
        raise ValueError(
            "The adjoint cannot take an equation with FSDP inside it, whose hooks expect one "
            "backward pass for each forward pass. Shard a module around the solve, or use `sdeint`."
        )
    run = _Run(driver, grid, listed)
    ys = run.forward(tick)
    return ys.with_parts(_Checkpointed.apply(run, ys.parts(), *run.inputs()))


class _Run:
    """Both passes of one solve."""

    def __init__(self, driver: Driver, grid: Grid, listed: Sequence[Tensor]) -> None:
        problem = driver.problem
        self._driver = driver
        self._grid = grid
        self._y0 = problem.y0
        self._inventory = problem.inventory
        self._bindings = Bindings(problem.inventory)
        self._segments: list[_Segment] = []
        self._listed = {id(x) for x in listed}

        held = [x for x in problem.inventory.tensors if not isinstance(x, torch.nn.Parameter)]
        held += Inventory(problem.bm).tensors
        if grid.shifts is not None:
            held.append(grid.shifts)
        distinct = {id(x): x for x in (*listed, *held) if x.requires_grad}
        self._params = list(distinct.values())

    def _needed(self) -> set[int]:
        return set().union(*(segment.needed for segment in self._segments))

    def inputs(self) -> list[Tensor | None]:
        """An attribute that no step read is left out, since its own graph may be long gone."""
        needed = self._needed()
        inputs: list[Tensor | None] = [*self._y0.parts()]
        for position, param in enumerate(self._params):
            is_wanted = position in needed or id(param) in self._listed
            inputs.append(param if is_wanted else None)
        return inputs

    def forward(self, tick: Tick | None) -> State:
        steps = self._grid.steps
        unit = min(self._driver.block_length(), _LONGEST_UNIT)
        length = unit * max(1, round(math.sqrt(steps) / unit))
        y = self._y0.map(Tensor.detach)
        outputs = []
        count = 0
        for start in range(0, steps, length):
            stop = min(start + length, steps)
            before = RandomState(y.R.device)
            end, kept, needed = self._survey(y, start, stop, tick)
            random = None if before.is_current() else before
            first_output = count
            if kept:
                outputs.append(kept)
                count += len(kept.R)
            own = slice(first_output, count)
            needs_more = not needed <= self._needed()
            summary = _summary(end, kept)
            self._segments.append(
                _Segment(start, stop, y, summary, random, own, needed, needs_more)
            )
            y = end
        ys = join(outputs, torch.cat)
        self._last = _summary(y, ys)
        self._bindings.drop_changed()
        return ys

    def _survey(
        self, y: State, start: int, stop: int, tick: Tick | None
    ) -> tuple[State, State | None, set[int]]:
        """Take a segment, and find the parameters that it depends on.

        It records a graph, and drops it. Under `no_grad`, whatever the equation cached on the way
        would have no gradient later.
        """
        with torch.enable_grad():
            y = y.map(lambda x: _leaf(x).clone())
            end, kept = self._driver.march(self._grid, y, start, stop, tick)
            reached, unseen = sources(_tensors(end, kept), [*self._params, *y.parts()])
        end = end.map(Tensor.detach)
        if kept:
            kept = kept.map(Tensor.detach)
        # A leaf that the equation made for its own use goes with the graph, and nobody can want its
        # gradient. What outlives the graph is the user's.
        suspects = [weakref.ref(leaf) for leaf in unseen]
        del unseen
        _refuse_survivors(suspects)
        return end, kept, {position for position in reached if position < len(self._params)}

    def _as_one_segment(self) -> _Segment:
        """A second derivative needs the whole graph, from the true `y0`."""
        random = next((segment.random for segment in self._segments if segment.random), None)
        steps = self._grid.steps
        return _Segment(0, steps, self._y0, self._last, random, slice(None), self._needed(), True)

    def backward(self, grads: Sequence[Tensor]) -> list[Tensor | None]:
        create_graph = torch.is_grad_enabled()
        segments = [self._as_one_segment()] if create_graph else self._segments
        carried: Sequence[Tensor | None] = [None] * len(grads)
        totals: list[Tensor | None] = [None] * len(self._params)
        with self._bindings.replayed():
            for segment in reversed(segments):
                found = self._through(segment, carried, grads, create_graph)
                carried = found[: len(grads)]
                for position, gradient in zip(segment.needed, found[len(grads) :], strict=True):
                    totals[position] = _add(totals[position], gradient)
        return [*carried, *totals]

    def _through(
        self,
        segment: _Segment,
        carried: Sequence[Tensor | None],
        grads: Sequence[Tensor],
        create_graph: bool,
    ) -> Sequence[Tensor | None]:
        """The gradients of a segment's first state and of the parameters that it needs."""
        params = [self._params[position] for position in segment.needed]
        replay = segment.random.replayed() if segment.random else contextlib.nullcontext()
        with torch.enable_grad(), preserving_statistics(self._inventory):
            y = segment.y.map(lambda x: x.view_as(x) if x.requires_grad else _leaf(x))
            with replay:
                end, kept = self._driver.march(self._grid, y, segment.start, segment.stop, None)
            _check_repeated(segment, end, kept, params)
            incoming = list(carried)
            if kept:
                incoming += [grad[segment.outputs] for grad in grads]
            pairs = zip(_tensors(end, kept), incoming, strict=True)
            live = [(x, grad) for x, grad in pairs if grad is not None and x.requires_grad]
            inputs = [*y.parts(), *params]
            with stopping_at(inputs):
                return torch.autograd.grad(
                    [x for x, _ in live],
                    inputs,
                    [grad for _, grad in live],
                    retain_graph=True,  # that behind a context may be shared with other segments
                    create_graph=create_graph,
                    allow_unused=True,
                )


class _Checkpointed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, run: _Run, results: list[Tensor], *inputs: Tensor | None
    ) -> tuple[Tensor, ...]:
        ctx.run = run
        ctx.save_for_backward(*inputs)
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # raises if a parameter has been changed in place since
        return None, None, *ctx.run.backward(grads)


def _leaf(x: Tensor) -> Tensor:
    return x.detach().requires_grad_()


def _add(x: Tensor | None, y: Tensor | None) -> Tensor | None:
    if x is None:
        return y
    if y is None:
        return x
    return x + y


def _tensors(end: State, kept: State | None) -> list[Tensor]:
    if kept is None:
        return end.parts()
    return end.parts() + kept.parts()


def _summary(end: State, kept: State | None) -> State:
    """The last state, with the KL that was handed out on the way added back."""
    if end.kl is not None and kept is not None and kept.kl is not None:
        end = end._replace(kl=end.kl + kept.kl.sum(0))
    return end.map(Tensor.detach)


def _check_repeated(
    segment: _Segment, end: State, kept: State | None, params: Sequence[Tensor]
) -> None:
    """Refuse a second pass over a segment that did not do what the first did."""
    tolerance = torch.finfo(end.R.dtype).eps ** 0.5
    pairs = zip(_summary(end, kept).parts(), segment.end.parts(), strict=True)
    is_same = all(torch.allclose(x, y, rtol=tolerance, atol=tolerance) for x, y in pairs)
    if is_same and segment.needs_more:  # a parameter that is no longer reached loses its gradient
        reached, _ = sources(_tensors(end, kept), params)
        is_same = len(reached) == len(params)
    if not is_same:
        raise RuntimeError(
            "The adjoint did not meet the same equation when it solved again, so its gradient "
            "would be wrong. What the equation reads must not change between the solve and "
            "`backward`, unless it is an attribute that is assigned anew. And it may draw only "
            "from torch's own generator."
        )


def _refuse_survivors(suspects: list[weakref.ref[Tensor]]) -> None:
    if any(suspect() is not None for suspect in suspects):
        gc.collect()
    for suspect in suspects:
        leaf = suspect()
        if leaf is not None:
            raise ValueError(
                f"The equation depends on a tensor of shape {tuple(leaf.shape)} that requires a "
                "gradient, but which the adjoint cannot see. List it, or the context computed "
                "from it, in `adjoint_params` along with `sde.parameters()`; or detach it."
            )

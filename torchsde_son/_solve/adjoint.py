"""The exact gradient of a solve in little memory, by recomputing it from checkpoints.

The grid is cut into about sqrt(steps) segments. The forward pass keeps the state at the start of
each. The backward pass takes them last to first, and backpropagates through one at a time.
"""

import contextlib
import gc
import math
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.graph import sources, stopping_at
from .._equation.space import State, join
from .._time.grid import Grid
from .loop import Loop
from .replay import Attributes, RandomState, preserving_statistics

_LONGEST_UNIT = 128  # steps, of which a segment is a multiple


class _Segment(NamedTuple):
    start: int
    stop: int
    y: State
    end: State  # with the KL of the whole segment
    random: RandomState | None  # where the user's code draws numbers, as dropout does
    outputs: slice
    needed: set[int]  # the positions of the parameters that it depends on
    needs_more: bool  # than all the segments before it


def is_sharded(sde: Any) -> bool:
    modules = sde.modules() if isinstance(sde, torch.nn.Module) else ()
    names = {base.__name__ for module in modules for base in type(module).__mro__}
    return not names.isdisjoint(("FSDPModule", "FullyShardedDataParallel"))


def march_with_checkpoints(
    loop: Loop, grid: Grid, listed: Sequence[Tensor], tick: Callable[[int], object]
) -> State:
    """The states at the output times after the first.

    They are differentiable in `y0`, the `listed` tensors, and the attributes of the equation.
    """
    for param in listed:
        if not isinstance(param, Tensor):
            raise TypeError(f"`adjoint_params` must hold tensors, not a {type(param).__name__}.")
    if is_sharded(loop.stepper.problem.sde):
        raise ValueError(
            "The adjoint cannot take an equation with FSDP inside it, whose hooks expect one "
            "backward pass for each forward pass. Shard a module around the solve, or use `sdeint`."
        )
    run = _Run(loop, grid, listed, tick)
    ys = run.forward()
    return ys.with_parts(_Checkpointed.apply(run, ys.parts(), *run.inputs()))


class _Run:
    def __init__(
        self, loop: Loop, grid: Grid, listed: Sequence[Tensor], tick: Callable[[int], object]
    ) -> None:
        self._loop, self._grid, self._tick = loop, grid, tick
        problem = loop.stepper.problem
        self._y, self._sde = problem.y0, problem.sde
        self._segments: list[_Segment] = []
        self._attributes = Attributes(self._sde)
        held = [x for x in self._attributes.tensors() if not isinstance(x, torch.nn.Parameter)]
        held += [
            x for x in (problem.times.followed, *Attributes(problem.bm).tensors()) if x is not None
        ]
        self._params = list({id(x): x for x in (*listed, *held) if x.requires_grad}.values())
        self._listed = {id(x) for x in listed}

    def inputs(self) -> list[Tensor | None]:
        """An attribute that no step read is left out, since its own graph may be long gone."""
        needed = set().union(*(segment.needed for segment in self._segments))
        wanted = (
            x if i in needed or id(x) in self._listed else None for i, x in enumerate(self._params)
        )
        return [*self._y.parts(), *wanted]

    def forward(self) -> State:
        y, steps, block = (
            self._y.map(Tensor.detach),
            self._grid.steps,
            min(self._loop.block_length, _LONGEST_UNIT),
        )
        length = block * max(1, round(math.sqrt(steps) / block))
        outputs, count, so_far = [], 0, set[int]()
        for start in range(0, steps, length):
            stop, before = min(start + length, steps), RandomState(y.R.device)
            end, kept, needed = self._survey(y, start, stop)
            random = None if before.is_current() else before
            own = slice(count, count + (len(kept.R) if kept else 0))
            more, so_far = not needed <= so_far, so_far | needed
            self._segments.append(
                _Segment(start, stop, y, _summary(end, kept), random, own, needed, more)
            )
            if kept:
                outputs.append(kept)
            y, count = end, own.stop
        ys = join(outputs, torch.cat)
        self._whole = _summary(y, ys)
        self._attributes.drop_changed()
        return ys

    def _survey(self, y: State, start: int, stop: int) -> tuple[State, State | None, set[int]]:
        """Take a segment, and find the parameters that it depends on.

        It records a graph, and drops it. Under `no_grad`, whatever the equation cached on the way
        would have no gradient later.
        """
        with torch.enable_grad():
            y = y.map(lambda x: _leaf(x).clone())
            end, kept = self._loop.march(self._grid, y, start, stop, self._tick)
            reached, unseen = sources(_tensors(end, kept), [*self._params, *y.parts()])
        end, kept = end.map(Tensor.detach), kept and kept.map(Tensor.detach)
        # A leaf that the equation made for its own use goes with the graph, and nobody can want its
        # gradient. What outlives the graph is the user's.
        suspects = [*map(weakref.ref, unseen)]
        del unseen
        _refuse_survivors(suspects)
        needed = {position for position in reached if position < len(self._params)}
        return end, kept, needed

    def backward(self, grads: Sequence[Tensor]) -> list[Tensor | None]:
        segments, again = self._segments, torch.is_grad_enabled()
        if again:  # a second derivative needs the whole graph, from the true `y0`
            random = next((segment.random for segment in segments if segment.random), None)
            stop, needed = segments[-1].stop, set().union(*(x.needed for x in segments))
            segments = [_Segment(0, stop, self._y, self._whole, random, slice(None), needed, True)]
        carried: Sequence[Tensor | None] = [None] * len(grads)
        totals: list[Tensor | None] = [None] * len(self._params)
        with self._attributes.replayed():
            for segment in reversed(segments):
                found = self._through(segment, carried, grads, again)
                carried = found[: len(grads)]
                for position, gradient in zip(segment.needed, found[len(grads) :], strict=True):
                    totals[position] = _add(totals[position], gradient)
        return [*carried, *totals]

    def _through(
        self,
        segment: _Segment,
        carried: Sequence[Tensor | None],
        grads: Sequence[Tensor],
        again: bool,
    ) -> Sequence[Tensor | None]:
        """The gradients of a segment's first state and of the parameters that it needs."""
        params = [self._params[position] for position in segment.needed]
        replay = segment.random.replayed() if segment.random else contextlib.nullcontext()
        with torch.enable_grad(), preserving_statistics(self._sde):
            y = segment.y.map(lambda x: x.view_as(x) if x.requires_grad else _leaf(x))
            with replay:
                end, kept = self._loop.march(
                    self._grid, y, segment.start, segment.stop, lambda _: None
                )
            # A parameter that the steps no longer reach would lose its gradient.
            lost = segment.needs_more and len(sources(_tensors(end, kept), params)[0]) < len(params)
            if lost or not _is_same(_summary(end, kept), segment.end):
                raise RuntimeError(
                    "The adjoint did not meet the same equation when it solved again, so its "
                    "gradient would be wrong. What the equation reads must not change between the "
                    "solve and `backward`, unless it is an attribute that is assigned anew. And it "
                    "may draw only from torch's own generator."
                )
            incoming = [*carried, *(grad[segment.outputs] for grad in grads if kept)]
            pairs = zip(_tensors(end, kept), incoming, strict=True)
            live = [(x, grad) for x, grad in pairs if grad is not None and x.requires_grad]
            with stopping_at(inputs := [*y.parts(), *params]):
                # The graph behind a context may be shared with the other segments.
                return torch.autograd.grad(
                    [x for x, _ in live],
                    inputs,
                    [grad for _, grad in live],
                    retain_graph=True,
                    create_graph=again,
                    allow_unused=True,
                )


class _Checkpointed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, run: _Run, results: list[Tensor], *inputs: Any) -> tuple[Tensor, ...]:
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
    return y if x is None else x if y is None else x + y


def _tensors(end: State, kept: State | None) -> list[Tensor]:
    return end.parts() + (kept.parts() if kept else [])


def _summary(end: State, kept: State | None) -> State:
    """The last state, with the KL that was handed out on the way added back."""
    if end.kl is not None and kept is not None and kept.kl is not None:
        end = end._replace(kl=end.kl + kept.kl.sum(0))
    return end.map(Tensor.detach)


def _is_same(again: State, before: State) -> bool:
    tolerance = torch.finfo(again.R.dtype).eps ** 0.5
    pairs = zip(again.parts(), before.parts(), strict=True)
    return all(torch.allclose(x, y, rtol=tolerance, atol=tolerance) for x, y in pairs)


def _refuse_survivors(suspects: list[Any]) -> None:
    if any(leaf() is not None for leaf in suspects):
        gc.collect()
    for leaf in suspects:
        if (x := leaf()) is not None:
            raise ValueError(
                f"The equation depends on a tensor of shape {tuple(x.shape)} that requires a "
                "gradient, but which the adjoint cannot see. List it, or the context computed "
                "from it, in `adjoint_params` along with `sde.parameters()`; or detach it."
            )

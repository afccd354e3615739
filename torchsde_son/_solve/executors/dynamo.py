"""Takes steps in groups that `torch.compile` turns into one graph, the user's code included."""

import contextlib
import types
import weakref
from collections.abc import Callable, Hashable

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import to_device
from ..._common.stage import Stage
from ..._compat.torch_private import keeping_saved_tensors
from ..._equation.space import State
from ..._noise.sources import Draw
from ..step import Context, StepFunction, Stretch, polished
from .base import Declined, Executor, Head, Outcome, Taken
from .eager import Eager, gather
from .waiting import explaining_wait

_GROUP = 8  # more steps in a graph run a little faster, and take as much longer to compile

Group = Callable[[StepFunction, Tensor, Tensor, Draw, Stage, State], list[Taken]]

_compiled: weakref.WeakKeyDictionary[type, dict[Hashable, Group]] = weakref.WeakKeyDictionary()


def _group(
    step: StepFunction, times: Tensor, lengths: Tensor, noise: Draw, stage: Stage, y: State
) -> list[Taken]:
    """Times and step sizes come as tensors, so that the graph holds for all of them."""
    taken = []
    for index, draw in enumerate(noise.unbind()):
        context = Context(times[0, index], times[1, index], lengths[index], draw, stage, True)
        y, report = step(context, y)
        taken.append((y, report))
    return taken


def _compile(step: StepFunction, key: Hashable) -> Group:
    """torch limits the graphs of each code object, so each kind of solve gets its own copy."""
    known = _compiled.setdefault(type(step.equation.sde), {})
    if key not in known:
        copy = types.FunctionType(_group.__code__.replace(), _group.__globals__)
        known[key] = torch.compile(copy, fullgraph=True, dynamic=False)
    return known[key]


class Dynamo(Executor):
    """Steps that do not fill a group are taken eagerly.

    A backward pass normally overwrites its saved tensors. One whose graph is `retained` must not.
    """

    needs_deferred_checks = True

    def __init__(self, step: StepFunction, kind: str, retained: bool) -> None:
        super().__init__(step)
        equation = step.equation
        key = step.scheme, kind, equation.space.n, equation.dtype, equation.logqp, retained
        self._function = _compile(step, key)
        self._retained = retained
        self._has_run = False

    def run(self, stretch: Stretch, y: State) -> Outcome:
        if not stretch.defers_checks:
            raise Declined(
                "a step needs a rare case that no graph holds, as with a huge increment, or "
                "`logqp` with noise of low rank or of very unequal scales."
            )
        taken: list[Taken] = []
        state = y
        for start in range(0, stretch.steps, _GROUP):
            group = stretch.part(start, start + _GROUP)
            # The first group is eager: it reports the user's errors plainly, and its state would
            # need a graph of its own, since it rarely requires a gradient as later ones do.
            if group.steps < _GROUP or group.block.first == 0:
                taken += Eager(self.step).steps(group, state)
            else:
                try:
                    with self._explaining_first_wait():
                        taken += self._through_graph(group, state)
                except Exception as error:
                    cause = str(error).strip().partition("\n")[0]
                    head = None
                    if taken:
                        head = Head(start, gather(stretch.block.part(0, start), y, taken))
                    raise Declined(f"{type(error).__name__}: {cause}", head) from None
            state = taken[-1][0]
        return gather(stretch.block, y, taken)

    def _explaining_first_wait(self) -> contextlib.AbstractContextManager[None]:
        if self._has_run:
            return contextlib.nullcontext()
        self._has_run = True
        return explaining_wait(
            "torchsde_son is waiting for `torch.compile`, which can take minutes the first time."
        )

    def _through_graph(self, group: Stretch, y: State) -> list[Taken]:
        # Dynamo cannot follow a `Clock`, so it gets whichever of the two values the equation needs.
        block = group.block
        dtype = torch.float64 if group.clock.asked else group.clock.dtype
        times = to_device(np.stack([block.starts, block.ends]), dtype, group.clock.device)
        if block.shift is not None:
            times = times + torch.stack([block.shift[:-1], block.shift[1:]]).to(times)
        noise = group.noise.map(Tensor.contiguous)
        y = polished(y._replace(kl=None), block.first)
        stage = group.stage._replace(longest_step=0.0)  # or each length might get its own graph
        if not self._retained:
            return self._function(self.step, times, group.lengths(), noise, stage, y)
        with keeping_saved_tensors():
            return self._function(self.step, times, group.lengths(), noise, stage, y)

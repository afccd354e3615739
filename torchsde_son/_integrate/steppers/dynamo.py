"""Takes steps in groups that `torch.compile` turns into one graph, the user's code included."""

import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..._noise.sources import Draw
from ..._problem.times import Block
from ..._schemes.scheme import Advance, Retraction, Step
from ..._sde.equation import Equation
from ..._sde.space import State
from .eager import Stepper, Task

_GROUP = 8  # more steps in a graph run a little faster, and take as much longer to compile

_compiled: weakref.WeakKeyDictionary[type, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _group(
    advance: Advance, equation: Equation, kind: str, ts: Tensor, hs: Tensor, noise: Draw, y: State
) -> tuple[list[State], bool | Tensor]:
    """Times and step sizes come as tensors, so that the graph holds for all of them."""
    retraction, states, (dWs, extras) = Retraction(equation.space, kind), [], noise
    for i in range(_GROUP):
        step = Step(ts[i], ts[i + 1], hs[i], dWs[i], None if extras is None else extras[i])
        y = advance(equation, retraction, step, State(y.R, y.x))
        states.append(y)
    return states, retraction.halved


def _compile(task: Task, retained: bool) -> Callable[..., Any]:
    """torch limits the graphs of each code object, so each kind of solve gets its own copy.

    A backward pass normally overwrites its saved tensors. One whose graph is `retained` must not.
    """
    equation, kind = task.equation, task.retraction.kind
    key = task.advance, kind, equation.space.n, equation.dtype, equation.logqp, retained
    known = _compiled.setdefault(type(equation.sde), {})
    if key not in known:
        copy = types.FunctionType(_group.__code__.replace(), _group.__globals__)
        known[key] = torch.compile(copy, fullgraph=True, dynamic=False)

    def keeping_buffers(*args: Any) -> Any:
        with torch._functorch.config.patch(donated_buffer=False):
            return known[key](*args)

    return keeping_buffers if retained else known[key]


class CompiledStepper(Stepper):
    """Steps that do not fill a group are taken eagerly, and so is all that follows a failure."""

    def __init__(self, task: Task, retained: bool) -> None:
        super().__init__(task)
        self._function: Callable[..., Any] | None = _compile(task, retained)

    def states(self, block: Block, noise: Draw, y: State) -> Iterator[State]:
        for start in range(0, len(block.h), _GROUP):
            own = slice(start, start + _GROUP)
            times = block.times[start : own.stop + 1]
            group = Block(block.first + start, times, block.h[own], block.outputs[:0])
            draw = noise[0][own], None if noise[1] is None else noise[1][own]
            states = self._through_graph(group, draw, y) or list(super().states(group, draw, y))
            yield from states
            y = states[-1]

    def _through_graph(self, group: Block, noise: Draw, y: State) -> list[State] | None:
        task = self.task
        # The first group is eager: it reports the user's errors plainly, and its state would
        # need a graph of its own, since it rarely requires a gradient as later ones do.
        if self._function is None or len(group.h) < _GROUP or group.first == 0:
            return None
        ts, hs = self.tensor(group.times, task.time_dtype), self.tensor(group.h, y.R.dtype)
        noise = noise[0].contiguous(), noise[1]
        scheme = task.advance, task.equation, task.retraction.kind
        try:
            states, split = self._function(*scheme, ts, hs, noise, State(y.R, y.x))
        except Exception as error:
            self._function = None
            give_up(task, f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}")
            return None
        task.retraction.note(split)
        return states


def give_up(task: Task, reason: str) -> None:
    task.equation.warn_once(
        f"options={{'compile': True}} cannot compile this solve, which runs eagerly: {reason}"
    )

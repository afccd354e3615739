"""Takes steps in groups that `torch.compile` turns into one graph, the user's code included."""

import types
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._common.arrays import to_device
from ..._compat.torch_private import keeping_saved_tensors
from ..._equation.equation import Equation
from ..._equation.retraction import Retraction
from ..._equation.space import State
from ..._noise.sources import Draw
from ..._schemes.scheme import Step
from ..._time.grid import Block
from ..problem import Problem
from .eager import Stepper, polished

_GROUP = 8  # more steps in a graph run a little faster, and take as much longer to compile

_compiled: weakref.WeakKeyDictionary[type, dict[Any, Any]] = weakref.WeakKeyDictionary()


def _group(
    advance: Any, equation: Equation, kind: str, ts: Tensor, hs: Tensor, noise: Draw, y: State
) -> tuple[list[State], bool | Tensor]:
    """Times and step sizes come as tensors, so that the graph holds for all of them."""
    retraction, states, (dWs, extras) = Retraction(equation.space, kind), [], noise
    for i in range(_GROUP):
        step = Step(ts[0, i], ts[1, i], hs[i], dWs[i], None if extras is None else extras[i])
        equation.step_end = step.t1
        y = advance(equation, retraction, step, State(y.R, y.x))
        states.append(y)
    return states, retraction.halved


def _compile(problem: Problem, retained: bool) -> Callable[..., Any]:
    """torch limits the graphs of each code object, so each kind of solve gets its own copy.

    A backward pass normally overwrites its saved tensors. One whose graph is `retained` must not.
    """
    equation, kind = problem.equation, problem.retraction.kind
    key = problem.scheme, kind, equation.space.n, equation.dtype, equation.logqp, retained
    known = _compiled.setdefault(type(equation.sde), {})
    if key not in known:
        copy = types.FunctionType(_group.__code__.replace(), _group.__globals__)
        known[key] = torch.compile(copy, fullgraph=True, dynamic=False)

    def keeping_buffers(*args: Any) -> Any:
        with keeping_saved_tensors():
            return known[key](*args)

    return keeping_buffers if retained else known[key]


class DynamoStepper(Stepper):
    """Steps that do not fill a group are taken eagerly, and so is all that follows a failure."""

    def __init__(self, problem: Problem, retained: bool) -> None:
        super().__init__(problem)
        self._function: Callable[..., Any] | None = _compile(problem, retained)

    def states(self, block: Block, noise: Draw, y: State) -> Iterator[State]:
        for start in range(0, len(block.h), _GROUP):
            own = slice(start, start + _GROUP)
            group = block.part(start, own.stop)
            draw = noise[0][own], None if noise[1] is None else noise[1][own]
            states = self._through_graph(group, draw, y) or list(super().states(group, draw, y))
            yield from states
            y = states[-1]

    def _through_graph(self, group: Block, noise: Draw, y: State) -> list[State] | None:
        # The first group is eager: it reports the user's errors plainly, and its state would
        # need a graph of its own, since it rarely requires a gradient as later ones do.
        if self._function is None or len(group.h) < _GROUP or group.first == 0:
            return None
        # Dynamo cannot follow a `Clock`, so it gets whichever of the two values the equation needs.
        clock = self.problem.clock
        dtype = torch.float64 if clock.asked else clock.dtype
        ts, hs = (
            to_device(np.stack([group.starts, group.ends]), dtype, clock.device),
            self.lengths(group),
        )
        ts = ts if group.shift is None else ts + torch.stack(group.shifts()).to(ts)  # type: ignore[arg-type]
        noise = noise[0].contiguous(), noise[1]
        scheme = self.problem.scheme.advance, self.equation, self.retraction.kind
        try:
            states, split = self._function(
                *scheme, ts, hs, noise, polished(State(y.R, y.x), group.first)
            )
        except Exception as error:
            self._function = None
            give_up(
                self.equation, f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]}"
            )
            return None
        self.retraction.note(split)
        return states


def give_up(equation: Equation, reason: str) -> None:
    equation.warn_once(
        f"options={{'compile': True}} cannot compile this solve, which runs eagerly: {reason}"
    )

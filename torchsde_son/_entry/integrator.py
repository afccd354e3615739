"""A solve that is taken a piece at a time."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._compat.torch_private import submodules, version
from .._equation.space import State
from .._noise.sources import GivenNoise
from .._solve.executors.eager import Stepper
from .._solve.initial import Initial
from .._solve.loop import Loop
from .._solve.problem import Problem, noise_of
from .._solve.solve import choose_stepper, warn_if_coarse
from .._time.grid import Block, step_counts
from .._time.signal import signals_of
from .._time.times import ClockFormat, Times
from .sdeint import select

_FEWEST_FOR_A_KERNEL = 16  # steps in one call, below which single steps are faster
_NO_OUTPUTS = np.zeros(0, np.int64)


class Integrator:
    """Solves an SDE a piece at a time, so that you can act between the pieces.

    The request is checked once, and the noise goes on from call to call. Left alone, it gives the
    path that one `sdeint` over the same times gives. The arguments are those of `sdeint`, and `t0`
    may be a time for each sample.

    Attributes:
        y: The state, in the form of `y0`. Assign to it to resample, re-centre or project; the batch
            may change its size.
        t: The time that has been reached.

    Example:
        >>> run = Integrator(BrownianMotion(3), torch.eye(3).expand(300, 3, 3), dt=0.01, seed=0)
        >>> R = run.step_to(0.01)
        >>> run.y = R[torch.randint(300, (300,))]
    """

    def __init__(
        self,
        sde: Any,
        y0: Any,
        t0: Any = 0.0,
        method: str | None = None,
        dt: float | Tensor = 1e-3,
        *,
        bm: Any = None,
        options: Mapping[str, Any] | None = None,
        names: Mapping[str, str] | None = None,
        logqp: bool = False,
        seed: int | torch.Generator | None = None,
    ) -> None:
        self._scheme, self._sde, self._t, self._steps = select(method, sde), sde, t0, 0
        self._arguments = {
            "bm": bm,
            "dt": dt,
            "options": options,
            "names": names,
            "logqp": logqp,
            "seed": seed,
        }
        self._start(y0)

    def _start(self, y: Any, direction: int = 1) -> None:
        problem = Problem(self._scheme, self._sde, y, [self._t], **self._arguments)
        problem.times.direction, self._arguments["seed"] = direction, problem.seed
        self._problem, self._loop = problem, None
        self._breaks = -1, False
        self._hold(problem.y0)

    def _hold(self, state: State) -> None:
        self._state, self._y = state, self._problem.form.restore(state, lead=0)
        self._versions = [*map(version, self._parts())]

    def _parts(self) -> tuple[Tensor, ...]:
        return self._y if isinstance(self._y, tuple) else (self._y,)

    @property
    def t(self) -> Any:
        return self._t

    @property
    def y(self) -> Any:
        return self._y

    @y.setter
    def y(self, y: Any) -> None:
        problem = self._problem
        form, known = Initial.read(y, problem.sde, problem.bm), problem.form
        R, before = form.given.R, known.given.R
        same = (R.shape, R.dtype, R.device, form.flat, form.space.size) == (
            before.shape,
            before.dtype,
            before.device,
            known.flat,
            known.space.size,
        )
        if same:
            self._hold(form.state(problem.logqp))
        else:
            self._start(y, problem.times.direction)

    def step_to(self, t: Any) -> Any:
        """Go on to the time `t`, by the fewest equal steps no longer than `dt`.

        Returns:
            The state there. With `logqp`, also the KL divergence since the last call.
        """
        if [*map(version, self._parts())] != self._versions:  # it was changed in place
            self.y = self._y
        blocks, steps, direction = self._plan(t)
        if steps and direction != self._problem.times.direction:
            self._start(self._y, direction)
            blocks, steps, direction = self._plan(t)
        problem, y = self._problem, self._state
        y = y._replace(kl=y.R.new_zeros(len(y.R))) if problem.logqp else y
        if steps and len(y.R):
            with problem.explaining_dtypes(), (loop := self._loop_for(steps)).running():
                for block in blocks(loop.block_length):
                    y = loop.run(
                        block._replace(first=self._steps + block.first, outputs=_NO_OUTPUTS), y
                    )[0]
            if (self._steps ^ (self._steps + steps)) >= 32 or problem.retraction.halved is True:
                warn_if_coarse(problem, self._steps + steps)
        self._t, self._steps = (
            t.clone() if isinstance(t, Tensor) else copy.copy(t),
            self._steps + steps,
        )
        self._hold(y)
        return self._y if y.kl is None else (self._y, y.kl.reshape(problem.form.batch_shape))

    def _plan(self, t: Any) -> tuple[Any, int, int]:
        """A function from a length to the blocks up to `t`, the number of steps, and their sign."""
        problem, t0 = self._problem, self._t
        if (
            isinstance(t, float)
            and isinstance(t0, float)
            and not self._has_breaks()
            and problem.bm is None
        ):
            gap, size = abs(t - t0), max(abs(t), abs(t0))
            if 0 < gap < math.inf and (
                gap <= problem.dt
                or step_counts(gap, size, 2.0**-52, problem.dt, problem.planner.dt_eps) == 1
            ):
                problem.clock = ClockFormat.choose(None, size, gap, self._state.R)
                times = np.array([t0, t, t - t0])
                block = Block(0, times[:2], times[2:], _NO_OUTPUTS, times[:1], times[1:2])
                return lambda _: [block], 1, 1 if t > t0 else -1
        pair = (
            [t0, t]
            if isinstance(t0, Tensor) or isinstance(t, Tensor)
            else np.stack(np.broadcast_arrays(t0, t)).tolist()
        )
        times_ = Times(pair, problem.form.batch_shape, problem.dt)
        if times_.shortest == math.inf:
            return None, 0, 1
        problem.clock = times_.clock(self._state.R, problem.dt)
        if isinstance(noise := self._loop_for(0).noise, GivenNoise):
            noise.check_span(times_.values.min(), times_.values.max(), times_.eps)
        grid = problem.grid(times_)
        return lambda length: grid.blocks(0, grid.steps, length), grid.steps, times_.direction

    def _has_breaks(self) -> bool:
        """Whether a step may have to be cut short. A signal that is added later is a submodule."""
        problem = self._problem
        if (count := len(submodules(problem.sde))) != self._breaks[0]:
            self._breaks = count, bool(len(problem.planner.jumps) or signals_of(problem.sde))
        return self._breaks[1]

    def _loop_for(self, steps: int) -> Loop:
        """Anything that a faster stepper learns of the equation may be stale by the next call."""
        problem = self._problem
        if self._loop is None:
            self._loop = Loop(Stepper(problem), noise_of(problem))  # type: ignore[assignment]
        assert self._loop is not None
        if (kept := problem.equation.stage.kept) and torch.is_grad_enabled():
            for key in [key for key, entry in kept.items() if entry[1][2].requires_grad]:
                del kept[key]  # its graph may have been freed
        if steps < _FEWEST_FOR_A_KERNEL:
            return self._loop
        return Loop(choose_stepper(problem, steps), self._loop.noise)

    def state_dict(self) -> dict[str, Any]:
        """What `load_state_dict` needs to go on along the same path. It holds no parameters."""
        parts = tuple(x.detach().clone() for x in self._parts())
        t = (
            self._t.detach().clone()
            if isinstance(self._t, Tensor)
            else np.asarray(self._t).tolist()
        )
        return {
            "y": parts if parts[1:] else parts[0],
            "t": t,
            "steps": self._steps,
            "seed": self._problem.seed,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of an integrator with the same equation and arguments."""
        if missing := {"y", "t", "steps", "seed"} - state.keys():
            raise ValueError(
                f"This is not an Integrator's `state_dict`: it lacks {sorted(missing)}."
            )
        loaded = copy.copy(self)
        loaded._t, loaded._steps = state["t"], state["steps"]
        loaded._arguments = self._arguments | {"seed": state["seed"]}
        loaded._start(state["y"])
        vars(self).update(vars(loaded))

    def __getstate__(self) -> dict[str, Any]:
        return {
            "scheme": self._scheme,
            "sde": self._sde,
            "arguments": self._arguments,
            **self.state_dict(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._scheme, self._sde, self._arguments = (
            state["scheme"],
            state["sde"],
            dict(state["arguments"]),
        )
        self._t, self._steps = state["t"], state["steps"]
        self._start(state["y"])

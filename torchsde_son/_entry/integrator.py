"""A solve that is taken a piece at a time."""

import copy
import math
from collections.abc import Mapping
from typing import Any, Generic, Literal, TypeVar, cast, overload

import numpy as np
import torch
from torch import Tensor
from typing_extensions import Unpack

from .._compat.torch_private import submodules, version
from .._equation.inventory import Inventory
from .._equation.space import State
from .._noise.sources import Brownian, GivenNoise
from .._solve.driver import Driver
from .._solve.problem import Problem
from .._time.times import Times
from .solvers import select
from .types import SDE, GivenPair, Keywords, Method, Number, Pair, Rotations, Seed, Time

_FEWEST_FOR_A_KERNEL = 16  # steps in one call, below which eager steps beat a new recording
_REVIEW_EVERY = 32  # steps
_NO_OUTPUTS = np.zeros(0, np.int64)

Y = TypeVar("Y")  # the type of the state
Result = TypeVar("Result")  # that of a step's result


class Integrator(Generic[Y, Result]):
    """Solves an SDE a piece at a time, so that you can act between the pieces.

    The request is checked once, and the noise goes on from call to call. Left alone, it gives the
    path that one `sdeint` over the same times gives. The arguments are those of `sdeint`, and `t0`
    may be a time for each sample.

    `options={"compile": "once"}` is your promise that the equation will run the same operations on
    the same tensors from now on, as under `jax.jit`. Their values may change in place. Even a
    single step then runs as a kernel.

    Attributes:
        y: The state, in the form of `y0`. Assign to it to resample, re-centre or project; the batch
            may change its size.
        t: The time that has been reached.

    Example:
        >>> run = Integrator(BrownianMotion(3), torch.eye(3).expand(300, 3, 3), dt=0.01, seed=0)
        >>> R = run.step_to(0.01)
        >>> run.y = R[torch.randint(300, (300,))]
    """

    @overload
    def __init__(
        self: "Integrator[Tensor, Tensor]",
        sde: SDE,
        y0: Rotations,
        t0: Time = ...,
        method: Method | None = ...,
        dt: Number = ...,
        *,
        bm: Brownian | None = ...,
        logqp: Literal[False] = ...,
        **keywords: Unpack[Keywords],
    ) -> None: ...
    @overload
    def __init__(
        self: "Integrator[Tensor, tuple[Tensor, Tensor]]",
        sde: SDE,
        y0: Rotations,
        t0: Time = ...,
        method: Method | None = ...,
        dt: Number = ...,
        *,
        bm: Brownian | None = ...,
        logqp: Literal[True],
        **keywords: Unpack[Keywords],
    ) -> None: ...
    @overload
    def __init__(
        self: "Integrator[Pair, Pair]",
        sde: SDE,
        y0: GivenPair,
        t0: Time = ...,
        method: Method | None = ...,
        dt: Number = ...,
        *,
        bm: Brownian | None = ...,
        logqp: Literal[False] = ...,
        **keywords: Unpack[Keywords],
    ) -> None: ...
    @overload
    def __init__(
        self: "Integrator[Pair, tuple[Pair, Tensor]]",
        sde: SDE,
        y0: GivenPair,
        t0: Time = ...,
        method: Method | None = ...,
        dt: Number = ...,
        *,
        bm: Brownian | None = ...,
        logqp: Literal[True],
        **keywords: Unpack[Keywords],
    ) -> None: ...
    @overload
    def __init__(
        self: "Integrator[Any, Any]",
        sde: SDE,
        y0: Rotations | GivenPair,
        t0: Time = ...,
        method: Method | None = ...,
        dt: Number = ...,
        *,
        bm: Brownian | None = ...,
        logqp: bool,
        **keywords: Unpack[Keywords],
    ) -> None: ...
    def __init__(
        self,
        sde: SDE,
        y0: Rotations | GivenPair,
        t0: Time = 0.0,
        method: Method | None = None,
        dt: Number = 1e-3,
        *,
        bm: Brownian | None = None,
        options: Mapping[str, object] | None = None,
        names: Mapping[str, str] | None = None,
        logqp: bool = False,
        seed: Seed = None,
    ) -> None:
        self._scheme = select(method, sde)
        self._sde = sde
        self._t = _copied(t0)
        self._steps = 0
        self._arguments: dict[str, Any] = {
            "bm": bm,
            "dt": dt,
            "options": options,
            "names": names,
            "logqp": logqp,
            "seed": seed,
        }
        self._start(y0)

    def _start(self, y: object) -> None:
        """Check a state of any shape, and forget all that was prepared for the last one."""
        self._problem = Problem(self._scheme, self._sde, y, [self._t], **self._arguments)
        self._arguments["seed"] = self._problem.seed
        self._driver: Driver | None = None
        self._mode = _grad_mode()
        self._children = list(submodules(self._problem.sde).values())
        self._hold(self._problem.y0)

    def _hold(self, state: State) -> None:
        self._state = state
        self._y = self._problem.form.restore(state, lead=0)
        self._versions = self._read_versions()

    def _parts(self) -> tuple[Tensor, ...]:
        return self._y if isinstance(self._y, tuple) else (self._y,)

    def _read_versions(self) -> list[int]:
        return [version(part) for part in self._parts()]

    @property
    def t(self) -> Time:
        return self._t

    @property
    def y(self) -> Y:
        return cast(Y, self._y)

    @y.setter
    def y(self, y: Rotations | GivenPair) -> None:
        problem = self._problem
        form = problem.form.read_next(y, problem.sde, problem.bm)
        if form.is_like(problem.form):
            self._hold(form.state(problem.logqp))
        else:
            self._start(y)

    def step_to(self, t: Time) -> Result:
        """Go on to the time `t`, by the fewest equal steps no longer than `dt`.

        Returns:
            The state there. With `logqp`, also the KL divergence since the last call.
        """
        # torch does not count changes in place of a tensor that `inference_mode` made.
        if self._state.R.is_inference() or self._read_versions() != self._versions:
            self.y = self._y
        times = Times(_pair(self._t, t), self._problem.form.batch_shape, self._problem.dt)
        y = self._state
        if times.shortest < math.inf and y.R.shape[0]:
            self._prepare(times)
            y = self._problem.run(self._advance)
        elif y.kl is not None:
            y = y._replace(kl=torch.zeros_like(y.kl))
        self._t = _copied(t)
        self._hold(y)
        if y.kl is None:
            return cast(Result, self._y)
        return cast(Result, (self._y, y.kl.reshape(self._problem.form.batch_shape)))

    def _prepare(self, times: Times) -> None:
        """Pose the problem of going on over `times`."""
        turns_round = self._driver and times.direction != self._problem.times.direction
        if turns_round or self._mode != _grad_mode():  # what is kept belongs to one mode
            self._start(self._y)
        problem = self._problem
        children = list(submodules(problem.sde).values())
        if problem.has_signals() or children != self._children:
            self._children = children
            problem.take_inventory()
        y = self._state
        if y.kl is not None:
            y = y._replace(kl=torch.zeros_like(y.kl))
        problem.go_on(y, times)
        if problem.drop_stale_tables() and self._driver and problem.options.compile == "once":
            self._driver.choose_route(math.inf)  # its kernel would read the old tables

    def _advance(self) -> State:
        problem = self._problem
        grid = problem.grid()
        driver = self._driver_for(grid.steps)
        y = problem.y0
        for block in grid.blocks(0, grid.steps, driver.block_length()):
            block = block._replace(first=self._steps + block.first, outputs=_NO_OUTPUTS)
            y, _, report = driver.attempt(block, y)
            driver.accept(report)
        total = self._steps + grid.steps
        if total // _REVIEW_EVERY > self._steps // _REVIEW_EVERY:
            driver.monitor.review(total)
        self._steps = total
        return y

    def _driver_for(self, steps: int) -> Driver:
        """Without the promise of "once", all that is learnt of the equation may go stale."""
        problem = self._problem
        is_promised = problem.options.compile == "once"
        if self._driver is None:
            self._driver = Driver(problem)
            if is_promised:
                self._driver.choose_route(math.inf)
        driver = self._driver
        if isinstance(driver.noise, GivenNoise):
            driver.noise.check_span(problem.times)
        if is_promised:
            return driver
        if steps < _FEWEST_FOR_A_KERNEL:
            driver.step_eagerly()
        else:
            problem.inventory = Inventory(problem.sde)
            driver.choose_route(steps)
        return driver

    def state_dict(self) -> dict[str, Any]:
        """What `load_state_dict` needs to go on along the same path. It holds no parameters."""
        parts = tuple(part.detach().clone() for part in self._parts())
        t = self._t
        return {
            "y": parts if len(parts) > 1 else parts[0],
            "t": t.detach().clone() if isinstance(t, Tensor) else np.asarray(t).tolist(),
            "steps": self._steps,
            "seed": self._problem.seed,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from a `state_dict` of an integrator with the same equation and arguments."""
        missing = {"y", "t", "steps", "seed"} - state.keys()
        if missing:
            raise ValueError(
                f"This is not an Integrator's `state_dict`: it lacks {sorted(missing)}."
            )
        # A state that is refused must leave this integrator as it was.
        loaded = object.__new__(Integrator)
        arguments = self._arguments | {"seed": state["seed"]}
        loaded.__setstate__({**self.__getstate__(), **state, "arguments": arguments})
        vars(self).update(vars(loaded))

    def __getstate__(self) -> dict[str, Any]:
        made_with = {"scheme": self._scheme, "sde": self._sde, "arguments": self._arguments}
        return made_with | self.state_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._scheme = state["scheme"]
        self._sde = state["sde"]
        self._arguments = dict(state["arguments"])
        self._t = state["t"]
        self._steps = state["steps"]
        self._start(state["y"])


def _grad_mode() -> tuple[bool, bool]:
    return torch.is_grad_enabled(), torch.is_inference_mode_enabled()


def _copied(t: Time) -> Time:
    """The caller may go on to change its time in place, as `t += dt` does."""
    return t.clone() if isinstance(t, Tensor) else copy.copy(t)


def _pair(t0: Time, t1: Time) -> list[Time]:
    """The `ts` of one call. Either time may be one for each sample."""
    if type(t0) is type(t1) is float or isinstance(t0, Tensor) or isinstance(t1, Tensor):
        return [t0, t1]
    return np.stack(np.broadcast_arrays(t0, t1)).tolist()

"""Finds the grid of an adaptive solve, by attempts that are accepted or rejected."""

import math
import operator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._equation.space import State, join
from ..._noise.bridges import BridgedNoise
from ..._time.grid import Block, Grid
from ..._time.knots import Knots
from ..driver import Driver, Tick
from ..executors.base import Outcome
from ..executors.eager import TooLarge
from ..finite import NotFinite
from ..replay import Snapshot
from ..step import POLISH_EVERY, polished
from .attempt import Attempt, InHalves
from .control import Controller, Point, Ruler

_USUAL_STEPS = 100  # by which the route is chosen, before their number is known
_FEWEST_AT_ONCE = 4
_MOST_AT_ONCE = 64
_CHEAP_ATTEMPTS = 2048  # attempts times samples, below which most of a launch is its overhead


class Found(NamedTuple):
    """The result of a search.

    Attributes:
        grid: The accepted steps of the scheme.
        states: What they gave at the output times after the first, without a graph.
        needs_graph: Whether they depend on a tensor, besides `y0`, that requires a gradient.
        meets_tolerance: Whether all the steps do. If not, that has had its warning.
    """

    grid: Grid
    states: State
    needs_graph: bool
    meets_tolerance: bool


class Search:
    """A kernel takes several attempts at once, on the guess that the size will stay as it is.

    Those after the first wrong guess are dropped, so every route accepts the same steps.
    """

    def __init__(self, driver: Driver) -> None:
        problem = driver.problem
        tolerance = problem.tolerance
        assert tolerance is not None
        plain = driver.step
        self._attempt = Attempt(plain.scheme, plain.equation, plain.move, tolerance)
        noise = driver.noise if self._attempt.substeps == 1 else InHalves(driver.noise)
        self.driver = Driver(problem, self._attempt, noise)
        self.driver.monitor = driver.monitor
        self.driver.choose_route(_USUAL_STEPS)

        self._knots = problem.knots()
        self._wanted = set(self._knots.outputs.tolist())
        self._is_dyadic = isinstance(driver.noise, BridgedNoise)
        self._ruler = Ruler(self._knots.values, self._is_dyadic)
        self._tolerance = tolerance
        self._begin()

    def _begin(self) -> None:
        """Forget all attempts."""
        problem = self.driver.problem
        equation = self._attempt.equation
        least = self._tolerance.dt_min
        longest = max(self._tolerance.dt_max, least)
        # Without noise, a scheme that has no estimate of its own is taken to be Heun's.
        order = problem.scheme.error_order or (1 if equation.is_noisy() else 3)
        self._controller = Controller(problem.dt, least, longest, order)
        self._points = [self._ruler.knot(0)]
        # Not under `no_grad`, or whatever the equation cached here would have no gradient later.
        self._y = self._attempt.start(problem.y0.map(Tensor.detach))
        self._kl = self._y.kl  # since the last output
        self._outputs: list[State] = []
        self._needs_graph = False
        self._meets_tolerance = True

    def run(self, tick: Tick) -> Found:
        count = _FEWEST_AT_ONCE
        start = Snapshot(self.driver.problem)
        while not self._ruler.is_end(self._points[-1]):
            executor = self.driver.executor
            if not executor.gains_from_long_blocks:
                count = 1
            before = self._points[-1].t
            count = self._try(min(count, _MOST_AT_ONCE, self.driver.block_length()))
            # Only the end is audited, so a kernel that falls back may have been wrong before.
            if self.driver.executor is not executor:
                start.restore()
                self._begin()
            tick(max(0.0, (self._points[-1].t - before) * self._attempt.equation.direction))
        states = join(self._outputs, torch.stack)
        return Found(self._grid(), states, self._needs_graph, self._meets_tolerance)

    def _try(self, count: int) -> int:
        """Make up to so many attempts, and return how many to make next."""
        points = self._guess(count)
        ends = points[1:]
        try:
            outcome = self.driver.attempt(
                self._block(points), self._y, self._ruler.is_end(ends[-1])
            )
        except (NotFinite, TooLarge):
            if len(ends) == 1:
                if not self._controller.may_shrink(ends[0].step):
                    raise
                self._controller.reject(ends[0].step, math.inf)
            return 1
        # It cannot be told which attempt a warning is about, and a dropped one must give none.
        if len(ends) > 1 and self.driver.monitor.has_news(outcome.report):
            return 1
        accepted = self._judge(ends, outcome)
        if not accepted:  # the size may be far too large, and a run of such steps would overflow
            return _FEWEST_AT_ONCE
        self.driver.accept(outcome.report)
        self._keep(ends[:accepted], outcome)
        cheap = min(_CHEAP_ATTEMPTS // self._attempt.equation.batch, 8 * accepted)
        return max(_FEWEST_AT_ONCE, 2 * accepted, cheap)

    def _guess(self, count: int) -> list[Point]:
        """The present point, and up to so many more. The last step is audited, and goes alone."""
        points = [self._points[-1]]
        while len(points) <= count and not self._ruler.is_end(points[-1]):
            points.append(self._ruler.after(points[-1], self._controller.size))
        if len(points) > 2 and self._ruler.is_end(points[-1]):
            return points[:-1]
        return points

    def _block(self, points: list[Point]) -> Block:
        """The steps between the points, each of which is an output."""
        steps = len(points) - 1
        margins = self._margins(points)
        knots = Knots(np.array([point.t for point in points]), np.arange(steps + 1), margins)
        counts = None if margins is None else np.ones(steps)
        return Grid(knots, counts).block(0, steps)._replace(first=len(self._points) - 1)

    def _margins(self, points: list[Point]) -> np.ndarray | None:
        margins = self._knots.margins
        if margins is None:
            return None
        return np.array([0.0 if point.share else margins[point.gap] for point in points])

    def _judge(self, ends: list[Point], outcome: Outcome) -> int:
        """Tell the controller of each attempt in turn, and count those that stand."""
        assert outcome.kept is not None and outcome.kept.notes is not None
        errors = [math.sqrt(square) for square, _ in outcome.kept.notes.mean(1).tolist()]
        controller = self._controller
        for index, (end, error) in enumerate(zip(ends, errors, strict=True)):
            if index and self._ruler.after(ends[index - 1], controller.size) != end:
                return index
            if error > 1 and controller.may_shrink(end.step):
                controller.reject(end.step, error)
                return index
            if error > 1:
                self._meets_tolerance = False
                self.driver.monitor.warn_once(
                    f"Hitting the minimum step size, dt_min = {controller.least:.3g}, so the "
                    "tolerance is not met. Raise `rtol` and `atol`, or lower `dt_min`."
                )
            controller.accept(end.step, error)
        return len(ends)

    def _keep(self, ends: list[Point], outcome: Outcome) -> None:
        """Go on from the last of these accepted attempts."""
        assert outcome.kept is not None
        self._needs_graph |= any(part.requires_grad for part in outcome.kept.parts())
        states = outcome.kept.map(Tensor.detach)
        for index, end in enumerate(ends):
            if self._kl is not None and states.kl is not None:
                self._kl = self._kl + states.kl[index]
            if end.share == 0 and end.gap in self._wanted:
                self._output(states.map(operator.itemgetter(index)))

        before = len(self._points)
        self._points += ends
        y = states.map(lambda part: part[len(ends) - 1])
        if y.kl is not None:
            y = y._replace(kl=torch.zeros_like(y.kl))
        if len(self._points) // POLISH_EVERY > before // POLISH_EVERY:
            y = polished(y, POLISH_EVERY)
        self._y = y

        most = self.driver.problem.options.max_steps
        if self._attempt.substeps * (len(self._points) - 1) > most:
            raise ValueError(
                f"The adaptive solve passed max_steps = {most:g} at t = {ends[-1].t}. Raise `rtol` "
                "and `atol`, or options={'max_steps': ...}."
            )

    def _output(self, y: State) -> None:
        self._outputs.append(State(y.R, y.x, self._kl).map(torch.clone))
        if self._kl is not None:
            self._kl = torch.zeros_like(self._kl)

    def _grid(self) -> Grid:
        points = self._points
        on_knots = np.array([index for index, point in enumerate(points) if point.share == 0])
        gaps = np.array([points[index].gap for index in on_knots])
        places = on_knots[gaps.searchsorted(np.arange(len(self._knots.values)))]
        margins = self._margins(points)
        if margins is None:
            margins = np.zeros(len(points))
        times = np.array([point.t for point in points])
        knots = self._knots.refined(times, places, margins, stretches=self._is_dyadic)
        return Grid(knots, np.full(len(points) - 1, self._attempt.substeps))

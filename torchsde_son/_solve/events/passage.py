"""A solve up to each sample's first event, from start to end."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np
import torch
import torchsde
from torch import Tensor

from ..._common.messages import warn
from ..._common.modes import full_precision, is_differentiated, largest
from ..._equation.differences import hides_derivative
from ..._equation.report import Moment
from ..._equation.space import State
from ..._noise.sources import Brownian, SeededNoise
from ..._time.clock import plain
from ..._time.times import on_host
from ..driver import Driver
from ..problem import Problem
from ..solve import conclude
from . import gradient
from .function import Direction, Event
from .last_steps import LastSteps, Spans, time_rounding
from .locate import Search, Stop, departure
from .notes import Notes, point, select
from .step import EventStep, is_diffusive

_MOST_DIFFERENCES = 10  # calls of the event in a step, beyond which autograd is faster
_FIRST_BLOCK = 2**18  # samples times steps, which a kernel takes about as fast as it starts


def first_passage(
    problem: Problem, function: Callable[..., Tensor], direction: Direction
) -> tuple[Tensor, State]:
    """The time at which each sample meets its first event, `(batch,)`, and its state there."""
    y0 = problem.y0
    if not len(y0.R):
        return y0.R.new_zeros(0, dtype=problem.clock.dtype), y0
    with full_precision(y0.R.device):
        t0 = problem.start_time()
        event = Event(function, direction, problem.form.space, problem.stage(), t0, y0)
    if problem.times.shortest == math.inf:
        return y0.R.new_full((len(y0.R),), math.inf, dtype=problem.clock.dtype), y0
    return problem.run(lambda: _Passage(problem, event, y0).run())


def _is_brownian(bm: Brownian | None) -> bool:
    """Any other path is taken to be smooth between the steps."""
    if isinstance(bm, torchsde.ReverseBrownian):
        return _is_brownian(bm.base_brownian)
    kinds = torchsde.BrownianInterval, torchsde.BrownianPath, torchsde.BrownianTree
    return bm is None or isinstance(bm, kinds)


class _Passage:
    def __init__(self, problem: Problem, event: Event, y0: State) -> None:
        self._problem = problem
        self._event = event
        self._y0 = y0
        self._grid = problem.grid()
        self._first_step = self._grid.block(0, 1)
        self._bridges = problem.equation.is_noisy() and _is_brownian(problem.bm)
        # Two make the budget of each event, and two its time within the step.
        self._normals = y0.R.new_zeros(len(y0.R), event.count, 4)
        if self._bridges:
            chance = SeededNoise(problem.equation, None, problem.seed)
            self._normals = chance.spare(0, event.count, 4)

    def run(self) -> tuple[Tensor, State]:
        problem = self._problem
        device = self._y0.R.device
        with full_precision(device):
            notes = self._first_notes()
            units = self._units()
        # The event is the user's code too: it is compiled only on request, and watched likewise.
        # Tensors that are known to be constant spare the compiler a second trace.
        constants = self._event.direction, units, problem.equation.stand_in
        problem.add_to_inventory(event=self._event.function, ours=constants)
        step = EventStep(
            problem.scheme,
            problem.equation,
            problem.retraction.move,
            event=self._event,
            widths=notes.widths(),
            bridges=self._bridges,
            steers=True,
            units=units,
        )
        y0 = self._y0._replace(notes=self._with_sides(step, notes).pack())
        driver = Driver(problem, step)
        y, notes, spans, steps = self._march(driver, y0)
        is_scored = is_differentiated(notes.score) and largest(notes.scored)
        if is_scored and not largest(notes.fired):
            # Nothing was in the way, so the paths' own gradients serve, and for any loss.
            again = Driver(problem, dataclasses.replace(step, steers=False))
            again.monitor = driver.monitor
            y, notes, spans, steps = self._march(again, y0)
        conclude(driver, steps)
        with full_precision(device):
            return self._results(point(y), notes, spans)

    def _first_notes(self) -> Notes:
        event = self._event
        space = event.space
        y = self._y0
        t = self._problem.clock.tensor(self._first_step.starts[0])
        values = event(self._problem.stage(), t, y)
        zeros = y.R.new_zeros(values.shape)
        return Notes(
            running=y.R.new_ones(len(y.R), 1),
            steps=zeros[:, :1],
            score=zeros[:, :1],
            scored=zeros[:, :1],
            side=values.detach().sign(),
            tolerance=zeros,
            budget=self._normals[..., :2].square().sum(-1) / 2,
            fired=zeros,
            before=zeros,
            after=values,
            trend=zeros + event.far,
            variance=zeros,
            push=y.R.new_zeros(len(y.R), event.count * space.size),
            end=space.flatten(y).detach(),
            tangents=y.R.new_zeros(len(y.R), 2 * space.size),
        )

    def _units(self) -> tuple[Tensor, ...] | None:
        """See `EventStep`. Differences serve any event, but each channel costs a call."""
        if not self._bridges:
            return None
        problem = self._problem
        equation = problem.equation
        if equation.channels > _MOST_DIFFERENCES:
            event = functools.partial(self._event, problem.stage(), problem.start_time().detach())
            if not hides_derivative(event, equation.space, self._y0):
                return None
        return torch.eye(equation.channels, dtype=equation.dtype, device=equation.device).unbind()

    @torch.no_grad()
    def _rounding(self, values: Tensor, floor: Tensor | float) -> Tensor:
        """That of the events' `values` at the start. It is never zero."""
        problem = self._problem
        stage = problem.stage()
        times = self._first_step.starts[0]
        rounding = self._event.rounding(stage, problem.clock.tensor(times), self._y0, floor)
        if self._event.reads_time:
            nudge = time_rounding(problem, times, self._first_step.h[0])
            later = problem.clock.tensor(times + problem.times.direction * nudge)
            rounding = rounding + (self._event(stage, later, self._y0) - values).abs().nan_to_num(0)
        return rounding + torch.finfo(values.dtype).tiny

    def _with_sides(self, step: EventStep, notes: Notes) -> Notes:
        """An event that starts at zero, to rounding, has the side to which it first moves.

        A trial of the first step shows that, also if the sample is back before the step ends.
        """
        values = notes.after.detach()
        with torch.no_grad(), full_precision(values.device):
            if not largest(values.abs() < self._rounding(values, 1.0)):
                return notes
            unarmed = notes._replace(
                side=torch.zeros_like(values), tolerance=values.abs() + step.event.far
            )
            block = self._first_step
            y0 = self._y0._replace(notes=unarmed.pack())
            trial = Notes.of(Driver(self._problem, step).attempt(block, y0).end, step.widths)
            spans = Spans.of(block, np.ones(len(values), int), self._never())
            steps = LastSteps(self._problem, self._event, spans, self._y0, trial)
            # A vector whose steps are tiny is in tiny units, and so is its rounding.
            floor = (1000 * self._event.space.split(steps.chord)[1].abs()).clamp(max=1)
            rounding = self._rounding(values, floor)
            is_zero = values.abs() < rounding
            is_smooth = ~is_diffusive(trial.trend, trial.variance)
            first = departure(steps, rounding, is_zero & is_smooth).value
        return notes._replace(
            side=torch.where(is_zero, first.sign(), notes.side),
            tolerance=torch.where(is_zero, rounding, 0),
        )

    def _march(self, driver: Driver, y: State) -> tuple[State, Notes, Spans, int]:
        """Take blocks until all samples have stopped. It also gives the number of steps taken."""
        assert isinstance(driver.step, EventStep)
        widths = driver.step.widths
        grid = self._grid
        driver.choose_route(grid.steps)
        first = 32 * max(1, _FIRST_BLOCK // (32 * len(y.R)))
        spans = None
        done = 0
        while True:
            # Blocks grow, so that the steps after the last stop are at most half of all.
            length = min(driver.block_length(), max(first, done))
            block = grid.block(done, min(done + length, grid.steps))
            y, _, report = driver.attempt(block, y)
            driver.accept(report)
            done += len(block.h)
            notes = Notes.of(y, widths)
            taken = on_host(notes.steps[:, 0].detach()).astype(int)
            latest = Spans.of(block, taken, self._never())
            spans = latest if spans is None else latest.where(taken > 0, spans)
            if done == grid.steps or not largest(notes.running):
                return y, notes, spans, done
            y = y._replace(notes=notes._replace(steps=torch.zeros_like(notes.steps)).pack())

    def _never(self) -> Tensor:
        """The time of a sample that meets no event."""
        value = math.inf * self._problem.times.direction
        return self._y0.R.new_full((), value, dtype=self._problem.clock.dtype)

    def _results(self, y: State, notes: Notes, spans: Spans) -> tuple[Tensor, State]:
        stopped = notes.running[:, 0] == 0
        if not largest(stopped):  # the gradient of the times is zero, and not missing
            times = self._never()
            return torch.where(stopped, notes.after[:, 0].to(times), times), y

        steps = LastSteps(self._problem, self._event, spans, y, notes)
        stops = [
            Search(steps, notes, index, self._normals[:, index, 2:]).run()
            for index in range(self._event.count)
            if largest(notes.fired[:, index])
        ]
        stop = functools.reduce(Stop.or_earlier, stops)
        times = spans.time(torch.where(stopped, stop.fraction, 1))
        y = select(stopped, stop.y, y)
        has_noise = self._has_noise(y)
        if has_noise and largest(stopped & stop.jumps):
            warn(
                "`event` jumps over zero, so it does not tell how near the boundary is, and "
                "crossings that the noise undoes within a step are missed. Times are late by about "
                "`sqrt(dt)`. Use a continuous event, such as `angle - 1`."
            )

        is_scored = is_differentiated(notes.score) and largest(notes.scored)
        if is_scored:
            times, y = self._with_score(times, y, notes.score[:, 0], stopped)
        times = torch.where(stopped, times, self._never())
        is_unfelt = (notes.fired * notes.variance).sum(1) == 0
        grazes = stop.is_smooth & is_unfelt & self._moves_with_state(steps, notes, stopped)
        for result in (times, *y.parts()):
            gradient.warn_in_backward(result, gradient.NO_SLOPE, stopped & ~stop.has_slope)
            if has_noise:
                gradient.warn_in_backward(result, gradient.GRAZING, stopped & grazes)
            if is_scored or steps.is_timed:
                gradient.warn_of_second_derivatives(result)
        return times, y

    def _with_score(
        self, times: Tensor, y: State, score: Tensor, stopped: Tensor
    ) -> tuple[Tensor, State]:
        """The `times` of the samples that have not stopped are their last."""
        shape = self._problem.form.batch_shape
        durations = times - plain(self._problem.start_time()).detach()
        times = gradient.with_score(times, durations, score, stopped, shape)
        if largest(~stopped):
            gradient.warn_in_backward(times, gradient.CENSORED, stopped)
        everyone = torch.ones_like(stopped)
        return times, y.map(lambda part: gradient.with_score(part, part, score, everyone, shape))

    @torch.no_grad()
    def _has_noise(self, y: State) -> bool:
        """Whether Brownian noise drives the equation, judged where the samples have ended."""
        if not self._bridges:
            return False
        problem = self._problem
        b = problem.equation.diffusion(Moment.apart(problem.start_time(), problem.stage()), y)
        return b is not None and bool(largest(b.nan_to_num(1).abs()))

    def _moves_with_state(self, steps: LastSteps, notes: Notes, stopped: Tensor) -> Tensor:
        """Whether the last step's move changed the event that fired. A deadline ignores it."""
        if not (steps.is_timed and self._bridges and is_differentiated(notes.after)):
            return stopped
        with torch.no_grad():
            end = torch.ones_like(notes.score[:, 0])
            held = steps.values(end, steps.start, stopped)
            moved = steps.values(end, steps.state(end), stopped)
        return ((held != moved) & (notes.fired > 0)).any(1)

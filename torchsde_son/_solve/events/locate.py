"""Finds where within its last step each sample met its event, for all samples at once."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._common.modes import is_differentiated
from ..._equation.derivatives import Independent, drop_probe_graph, pullback
from ..._equation.space import State
from .last_steps import LastSteps, time_rounding
from .notes import Notes, select
from .roots import Bracket, Sample, narrow
from .step import is_diffusive

_FARTHEST_PUSH = 6.0  # standard deviations of a step's noise
_FIRST_PROBE = 4.0**-12  # of a step


class Stop(NamedTuple):
    """Where samples have met an event. The tensors are `(batch,)`.

    Attributes:
        fraction: Of the last step. It is infinite for a sample that has not.
        y: The state there.
        has_slope: Whether the event has a derivative there, and autograd gives it.
        is_smooth: Whether the path crossed with a slope of its own, on which noise has no say.
        jumps: Whether the event jumps over zero as the state moves.
    """

    fraction: Tensor
    y: State
    has_slope: Tensor
    is_smooth: Tensor
    jumps: Tensor

    def or_earlier(self, other: "Stop") -> "Stop":
        own = self.fraction <= other.fraction
        return Stop(
            torch.where(own, self.fraction, other.fraction),
            select(own, self.y, other.y),
            torch.where(own, self.has_slope, other.has_slope),
            torch.where(own, self.is_smooth, other.is_smooth),
            torch.where(own, self.jumps, other.jumps),
        )


@torch.no_grad()
def departure(steps: LastSteps, tolerance: Tensor, wanted: Tensor) -> Sample:
    """The first fraction of the step at which each event is beyond its tolerance, and its value.

    All are `(batch, count)`. Both results are zero where it is not `wanted`, or none is found.
    """
    found = Sample(torch.zeros_like(tolerance), torch.zeros_like(tolerance))
    probe = _FIRST_PROBE
    while probe < 1 and wanted.any():
        fraction = tolerance.new_full((len(tolerance),), probe)
        values = steps.values(fraction, steps.state(fraction), wanted.any(1))
        has_left = wanted & (values.abs() > tolerance)
        found = Sample(fraction[:, None], values).where(has_left, found)
        wanted = wanted & ~has_left
        probe *= 4
    return found


class Search:
    """Looks for the zero of one of the events, along a curve `x` for each sample that it stopped.

    Where the path is smooth, the curve is the path, and `x` the fraction of the step. Where noise
    rules, the fraction is drawn from the law of the bridge. The curve then leads from there the way
    that noise would move the event, and `x` counts standard deviations.

    Args:
        normals: Two standard normals for each sample, `(batch, 2)`.
    """

    def __init__(self, steps: LastSteps, notes: Notes, index: int, normals: Tensor) -> None:
        self._steps = steps
        self._notes = notes
        self._index = index
        self._side = notes.side[:, index].detach()
        self._fired = notes.fired[:, index] > 0
        self._before = self._side * notes.before[:, index].detach()
        self._after = self._side * notes.after[:, index].detach()
        tolerance = notes.tolerance[:, index]
        self._jumped = self._before <= -tolerance
        self._departs = self._before.abs() < tolerance

        variance = notes.variance[:, index].detach()
        is_rough = is_diffusive(notes.trend[:, index], variance) | (self._after > 0)
        self._is_drawn = self._fired & is_rough & ~self._jumped & ~self._departs
        self._deviation = torch.where(self._is_drawn, variance, 1).sqrt()
        self._drawn = _first_touch(self._before.abs(), self._after.abs(), variance, normals)
        push = notes.push.detach().unflatten(1, (steps.event.count, -1))[:, index]
        self._push = push * (-self._side / self._deviation)[:, None]

    def run(self) -> Stop:
        with torch.no_grad():
            bracket = self._bracket()
            resolution = self._resolution()
            bracket = narrow(self._value, bracket, resolution)
            jumps = self._jumps(bracket)
        x = bracket.after.x
        has_slope = torch.ones_like(self._fired)
        if is_differentiated(self._notes.after):
            x, has_slope = self._with_gradient(x, resolution)
        y = self._state(x)
        if y.x is not None:
            y = y._replace(x=y.x + self._last_digits(bracket))
        fraction = torch.where(self._fired, self._fraction(x), torch.inf)
        return Stop(fraction, y, has_slope, ~self._is_drawn & ~self._jumped, jumps)

    def _fraction(self, x: Tensor) -> Tensor:
        return torch.where(self._is_drawn, self._drawn, x)

    def _state(self, x: Tensor) -> State:
        z = self._steps.coordinates(self._fraction(x))
        z = z + torch.where(self._is_drawn, x, 0)[:, None] * self._push
        return self._steps.event.moved(self._steps.start, z)

    def _value(self, x: Tensor, wanted: Tensor, when: Tensor | None = None) -> Tensor:
        """The event, made positive before its crossing. The time is that of `when`, if given."""
        fraction = self._fraction(x if when is None else when)
        y = self._state(x)
        if is_differentiated(y.R):  # the event may have no derivative at the other samples
            y = select(wanted, y, y.map(Tensor.detach))
        values = self._steps.values(fraction, y, wanted)
        return self._side * values[:, self._index]

    def _bracket(self) -> Bracket:
        """It has no width where there is nothing to look for."""
        zero = torch.zeros_like(self._before)
        first = Sample(zero, self._before)
        departs = self._fired & self._departs
        if departs.any():
            tolerance = self._notes.tolerance
            is_own = torch.arange(tolerance.shape[1], device=zero.device) == self._index
            left = departure(self._steps, tolerance, departs[:, None] & is_own)
            value = self._side * left.value[:, self._index]
            first = Sample(left.x[:, self._index], value).where(value > 0, first)
        last = Sample(zero + 1, self._after).where(self._fired & ~self._jumped, first)
        bracket = Bracket(first, last)
        if not self._is_drawn.any():
            return bracket
        pushed, failed = self._bracket_by_noise()
        # No push need reach a boundary that curves away. A change of sign is still on the path.
        self._is_drawn = self._is_drawn & ~(failed & (self._after <= 0))
        return pushed.where(self._is_drawn, bracket)

    def _bracket_by_noise(self) -> tuple[Bracket, Tensor]:
        """By ever longer pushes, and the samples for which none changed the sign."""
        zero = torch.zeros_like(self._before)
        near = Sample(zero, self._value(zero, self._is_drawn))
        is_before = near.value > 0
        estimate = (near.value.abs() / self._deviation).maximum(self._resolution())
        far = near
        wanted = self._is_drawn
        for factor in (2, 16, torch.inf):
            length = (factor * estimate).clamp(max=_FARTHEST_PUSH)
            x = torch.where(wanted, torch.where(is_before, length, -length), 0)
            value = self._value(x, wanted)
            found = wanted & ((value > 0) != is_before)
            far = Sample(x, value).where(found, far)
            wanted = wanted & ~found
            if not wanted.any():
                break
        return Bracket(near, far).where(is_before, Bracket(far, near)), wanted

    def _resolution(self) -> Tensor:
        """The least change of `x` that the rounding of the state or of the time lets through."""
        steps = self._steps
        eps = torch.finfo(self._before.dtype).eps
        path = steps.chord.abs() + steps.coordinates(torch.full_like(self._before, 0.5)).abs()
        speeds = torch.where(self._is_drawn[:, None], self._push.abs(), path)
        floor = steps.event.space.split(speeds)[1]
        shares = (speeds / steps.event.scales(steps.start, floor)).nan_to_num(0)
        resolution = eps / shares.amax(1)
        if steps.is_timed:
            h = np.abs(steps.spans.h)
            ratios = (np.abs(steps.spans.first) + h) / np.where(h == 0, 1, h)
            in_time = resolution.new_tensor(ratios * steps.problem.clock.eps)
            resolution = torch.where(self._is_drawn, resolution, resolution.minimum(in_time))
        return resolution.clamp(eps, 1 / 8)

    def _jumps(self, bracket: Bracket) -> Tensor:
        """Whether much of the step's change lies within the narrowed bracket, at one time."""
        before, after = bracket
        is_narrow = self._fired & ~self._jumped & ((after.x - before.x).abs() < 1 / 256)
        large = (self._before.abs() + self._after.abs() + self._deviation * self._is_drawn) / 4
        jumps = is_narrow & (before.value - after.value > large)
        if self._steps.is_timed and jumps.any():
            return jumps & (self._value(before.x, jumps, after.x) - after.value > large)
        return jumps

    @torch.no_grad()
    def _last_digits(self, bracket: Bracket) -> Tensor:
        """A vector's entry near zero has more digits than `x` can resolve. A line supplies them."""
        before = self._state(bracket.before.x).x
        after = self._state(bracket.after.x).x
        assert before is not None and after is not None
        return bracket.secant()[:, None] * (before - after)

    def _with_gradient(self, x: Tensor, resolution: Tensor) -> tuple[Tensor, Tensor]:
        """The root, with its gradient by the implicit function theorem, and `has_slope`."""
        steps = self._steps
        wanted = self._fired & ~self._jumped
        value, product = pullback(lambda moved: self._value(moved, wanted, x), x, [])
        with torch.no_grad():
            try:
                slope = product(torch.ones_like(value))
            except Independent:
                slope = torch.zeros_like(x)
            step = (256 * resolution).clamp(torch.finfo(x.dtype).eps ** (1 / 4), 1 / 4)
            change = self._value(x + step, wanted, x) - self._value(x - step, wanted, x)
            rate, doubt = self._rate(x, wanted, step)
            in_time = torch.where(self._is_drawn, 0, rate * x.new_tensor(steps.spans.h))
            error = (change / (2 * step) - slope).abs()
            slope = slope + in_time
            has_slope = ~wanted | ~(error > 16 * step.clamp(1e-3, 1 / 64) * slope.abs())
            has_slope &= ~(doubt * x.new_tensor(steps.spans.h).abs() > slope.abs() / 16)
            usable = wanted & (slope != 0) & slope.isfinite()
        value = drop_probe_graph(value, is_differentiated(steps.chord))
        value = value + rate * steps.spans.shift(self._fraction(x)).to(x)
        slope = torch.where(usable, slope, torch.inf)
        change = torch.where(usable, value - value.detach(), 0)
        # Even if the event has no graph, the root gets one, in which the backward pass can warn.
        change = change + steps.chord[:, :0].sum(1)
        x = x - change / slope
        if not steps.is_timed:  # each step of Newton's method gets one more derivative right
            value = self._value(x, wanted)
            x = x - torch.where(usable, value - value.detach(), 0) / slope
        return x, has_slope

    def _rate(self, x: Tensor, wanted: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The event's derivative in time, and how far rounding may have put it off.

        It is autograd's, unless a difference over this `step` shows that to miss a part.
        """
        steps = self._steps
        if not steps.is_timed:
            return torch.zeros_like(x), torch.zeros_like(x)
        y = self._state(x)
        fraction = self._fraction(x)
        spans = steps.spans
        duration = step * x.new_tensor(spans.h).abs()
        rate = self._difference_in_time(fraction, y, wanted, step)
        doubt = rate.abs() * x.new_tensor(time_rounding(steps.problem, spans.first, spans.h))
        doubt = doubt / duration

        rates = steps.rates(fraction, y, wanted)
        if rates is not None:
            exact = self._side * rates[:, self._index]
            # The event may also round `t` to the dtype of the state.
            in_time = x.new_tensor(np.abs(spans.first)) * (4 * torch.finfo(x.dtype).eps)
            rounding = steps.state_rounding[:, self._index] + exact.abs() * in_time
            agrees = (exact - rate).abs() <= rounding / duration + doubt + rate.abs() / 64
            rate = torch.where(agrees, exact, rate)
            doubt = torch.where(agrees, 0, doubt)
        return torch.where(wanted, rate, 0), torch.where(wanted & ~self._is_drawn, doubt, 0)

    def _difference_in_time(
        self, fraction: Tensor, y: State, wanted: Tensor, step: Tensor
    ) -> Tensor:
        steps = self._steps
        # A parabola through three times, since the step's ends may leave no room on one side.
        first, last = map(step.new_tensor, steps.spans.seen_fractions())
        middle = fraction.clamp(first + step, last - step)
        early, centre, late = (
            steps.values(middle + offset * step, y, wanted)[:, self._index] for offset in (-1, 0, 1)
        )
        curvature = (late - 2 * centre + early) * (fraction - middle) / step
        duration = step * step.new_tensor(steps.spans.h)
        return self._side * ((late - early) / 2 + curvature) / duration


def _first_touch(before: Tensor, after: Tensor, variance: Tensor, normals: Tensor) -> Tensor:
    """Draw when a Brownian bridge first touches zero, given that it does, as a share of the step.

    The ratio of the times before and after is inverse Gaussian, drawn as Michael, Schucany and Haas
    do. The bridge begins at the distance `before` from zero, and ends at the distance `after`.
    """
    normal, other = normals.unbind(-1)
    tiny = torch.finfo(before.dtype).eps * (variance.sqrt() + before + after)
    before = before + tiny
    after = after + tiny
    half = variance * normal**2 / (2 * before * after)
    root = 1 / (1 + half + (half * (half + 2)).sqrt())
    is_smaller = torch.special.ndtr(other) * (1 + root) <= 1
    ratio = before * torch.where(is_smaller, root, 1 / root)
    return (ratio / (ratio + after)).nan_to_num(0.5)

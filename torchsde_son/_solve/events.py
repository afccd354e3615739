"""Steps until each sample's event function first changes sign."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.arrays import to_device
from .._common.messages import describe_sample
from .._common.modes import full_precision, largest
from .._equation.derivatives import Independent, drop_probe_graph, pullback
from .._equation.increment import Increment
from .._equation.report import Moment, Report
from .._equation.retraction import Retraction
from .._equation.space import State, join
from .._noise.sources import SeededNoise
from .._time.clock import plain
from .._time.grid import Block
from .driver import Driver
from .finite import NotFinite
from .problem import Problem
from .step import Stretch

_NEWTON_STEPS = 6
_MISFITS = (
    RuntimeError,
    ValueError,
    IndexError,
)  # what data for each sample does to a smaller batch


class _Crossings(NamedTuple):
    """For each of some samples, the step in which it stopped."""

    samples: Tensor
    t0: Tensor
    h: Tensor
    g0: Tensor  # the event at the step's start
    fraction: Tensor  # of the step, at which it crossed
    chord: Tensor  # the coordinates of the whole step
    push: Tensor  # those by which noise moves the event one standard deviation, if that counts
    y: State  # at the step's start


class Passage:
    """`run` gives the times `(batch,)` and the states."""

    def __init__(self, problem: Problem, event: Callable[..., Any]) -> None:
        self._problem, self._event, self._equation = problem, event, problem.equation
        self._space, self._move = problem.form.space, Retraction("exp", problem.form.space.world)
        self._driver = Driver(problem)
        self._chance = SeededNoise(self._equation, None, problem.seed)

    def run(self) -> tuple[Tensor, State]:
        problem = self._problem
        whole = problem.y0
        grid, device = problem.grid(), whole.R.device
        rows, y, found = torch.arange(len(whole.R), device=device), whole, list[_Crossings]()
        with full_precision(device):
            g = self._value(problem.start_time(), y)
            running = torch.ones_like(g, dtype=torch.bool)
            for block in grid.blocks(0, grid.steps, 1):
                end, g1, crossed, new = self._step(block, y, g, running, rows)
                found += [new] if len(new.samples) else []
                running = running & ~crossed
                y = _where(running, end, y)
                g = torch.where(running, g1, g)
                if not running.any():
                    break
            self._driver.monitor.review(grid.steps)
            return self._locate(found, _placed(whole, rows, y))

    def _value(self, t: Tensor, y: State) -> Tensor:
        g, batch = self._problem.stage().run(self._event, t, *self._space.arguments(y)), len(y.R)
        if not isinstance(g, Tensor) or not g.is_floating_point():
            kind = g.dtype if isinstance(g, Tensor) else type(g).__name__
            raise TypeError(
                "`event` must return a real tensor that changes sign, such as `angle - 1`, not "
                f"{kind}."
            )
        if g.shape not in ((), (batch,), (batch, 1)):
            raise ValueError(
                f"`event` must return one number for each sample, ({batch},), but gave "
                f"{tuple(g.shape)}."
            )
        return plain(g).to(y.R).reshape(-1).expand(batch)

    def _with_gradient(self, t: Tensor, y: State) -> tuple[Tensor, Tensor | None]:
        """The event, and its gradient in the coordinates if it has one."""
        zero = y.R.new_zeros(len(y.R), self._space.size)
        g, product = pullback(lambda v: self._value(t, self._space.displace(y, v)), zero, y.parts())
        try:
            with torch.no_grad():
                gradient = product(torch.ones_like(g)).nan_to_num(0, 0, 0)
        except Independent:
            gradient = None
        return drop_probe_graph(g, any(part.requires_grad for part in y.parts())), gradient

    def _step(
        self, block: Block, y: State, g0: Tensor, running: Tensor, rows: Tensor
    ) -> tuple[State, Tensor, Tensor, _Crossings]:
        equation = self._equation
        clock = self._problem.clock
        t0, t1 = (
            clock.each(*pair)[0]
            for pair in zip((block.starts, block.ends), block.shifts(), strict=True)
        )
        end, _, report = self._driver.attempt(block, y)
        self._driver.accept(report)
        b = (
            report.diffusions[0]
            if report.diffusions
            else equation.diffusion(Moment.apart(t0, self._problem.stage()), y)
        )
        stretch = Stretch(block, self._driver.noise.draw(block), clock, self._problem.stage())
        h = stretch.lengths().view(-1).expand(len(g0))
        g1, gradient = (self._value(t1, end), None) if b is None else self._with_gradient(t1, end)
        if largest(bad := running & (g0.isnan() | g1.isnan())):
            where = describe_sample(bad, self._problem.form.batch_shape, " for ")
            raise NotFinite(f"`event` gave NaN{where} in the step from {block.span(0, 1)}.")

        push = y.R.new_zeros(len(g0), self._space.size)
        if b is not None and gradient is not None:
            b = b.detach()
            general = equation.noise == "general"
            push = (
                (b @ (b.mT @ gradient[..., None]))[..., 0]
                if general
                else equation.scales(b) ** 2 * gradient
            )
        variance = (push * (0 if gradient is None else gradient)).sum(-1) * h.detach().abs()
        normal, *others = self._chance.spare(block.first, 4).unbind(-1)
        # A Brownian bridge between values of one sign hits zero with chance exp(-2 g0 g1 / v).
        exponential = (others[0] ** 2 + others[1] ** 2) / 2
        same_sign = g0.sign() * g1.sign() > 0
        crossed = running & (h != 0) & (~same_sign | (2 * g0 * g1 < variance * exponential))
        at = crossed.nonzero()[:, 0]
        fraction = _fraction(g0[at].abs(), g1[at].abs(), variance[at], normal[at], others[2][at])
        start, stop = (state.map(lambda x: x[at]) for state in (y, end))
        shift = block.shifts()[0]
        begin = to_device(block.times[0], self._problem.clock.dtype, g0.device) + (
            0 if shift is None else shift[0]
        )
        spread = variance[at].sqrt()
        noisy = 10 * spread > (g1 - g0)[at].abs()
        push = torch.where(noisy[:, None], push[at] * (h[at].detach().abs() / spread)[:, None], 0)
        chord = self._space.chord(start, stop) if len(at) else push
        return (
            end,
            g1,
            crossed,
            _Crossings(
                rows[at], begin.expand(len(g0))[at], h[at], g0[at], fraction, chord, push, start
            ),
        )

    def _locate(self, found: list[_Crossings], last: State) -> tuple[Tensor, State]:
        """Bring each crossing to where the event is zero, by Newton's method for all at once.

        Without noise the point moves along the step's chord, and its time with it. With noise the
        time has been drawn, and the point moves as the noise would have moved it.
        """
        never = last.R.new_full(
            (len(last.R),),
            math.inf * self._problem.times.direction,
            dtype=self._problem.clock.dtype,
        )
        if not found:
            return never, last
        samples, t0, h, g0, fraction, chord, push = (
            torch.cat(parts) for parts in zip(*(x[:-1] for x in found), strict=True)
        )
        start = join([x.y for x in found], torch.cat)
        smooth = ~push.any(-1)
        direction = torch.where(smooth[:, None], chord, push)
        resting = (
            self._problem.clock.tensor(self._problem.times.values[-1]).detach().expand(len(never))
        )

        def point(s: Tensor) -> tuple[Tensor, State]:
            z = fraction[:, None] * chord + s[:, None] * direction
            return t0 + h * (fraction + smooth * s), self._move.move(
                Report.empty(), start, Increment(None, 1.0, None, z)
            )

        def event(t: Tensor, y: State) -> Tensor:
            times = plain(resting).index_copy(0, samples, t.to(resting.dtype))
            return self._value(times, _placed(last, samples, y))[samples]

        try:
            with torch.no_grad():
                rounding = torch.finfo(g0.dtype).eps ** 0.5
                refine = torch.allclose(event(t0, start), g0, rounding, rounding)
        except _MISFITS:
            refine = False  # it cannot take a time for each sample, so interpolation must do
        if refine:
            fraction = torch.where(smooth, fraction.detach(), fraction)
        s, low, high = (
            torch.zeros_like(fraction),
            torch.where(smooth, -fraction.detach(), -6),
            torch.where(smooth, 1 - fraction.detach(), 6),
        )
        for done in range(1, refine * _NEWTON_STEPS + 1):
            g, product = pullback(lambda s: event(*point(s)), s, [])
            try:
                with torch.no_grad():
                    slope = product(torch.ones_like(g))
            except Independent:
                break
            usable = (slope != 0) & slope.isfinite() & g.isfinite()
            g = drop_probe_graph(g, False) if done == _NEWTON_STEPS else g.detach()
            s = (s - torch.where(usable, g, 0) / torch.where(usable, slope, 1)).clamp(low, high)
        t, y = point(s)
        return never.index_copy(0, samples, t.to(never.dtype)), _placed(last, samples, y)


def _fraction(
    before: Tensor, after: Tensor, variance: Tensor, normal: Tensor, other: Tensor
) -> Tensor:
    """Draw when a Brownian bridge first touches zero, given that it does, as a share of the step.

    The ratio of the times before and after is inverse Gaussian, drawn as Michael, Schucany and Haas
    do. Without noise this is linear interpolation.
    """
    tiny = torch.finfo(before.dtype).eps ** 2
    before, after = before + tiny, after + tiny
    half = variance * normal**2 / (2 * before * after)
    root = 1 / (1 + half + (half * (half + 2) + tiny).sqrt())
    ratio = before * torch.where(torch.special.ndtr(other) * (1 + root) <= 1, root, 1 / root)
    return ratio / (ratio + after)


def _placed(whole: State, rows: Tensor, part: State) -> State:
    return whole.with_parts(
        x.index_copy(0, rows, y) for x, y in zip(whole.parts(), part.parts(), strict=True)
    )


def _where(mask: Tensor, x: State, y: State) -> State:
    pairs = zip(x.parts(), y.parts(), strict=True)
    return x.with_parts(torch.where(mask.view(-1, *[1] * (a.ndim - 1)), a, b) for a, b in pairs)

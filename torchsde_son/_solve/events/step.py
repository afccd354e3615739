"""A step that also watches for events. It neither branches on values nor waits for the device."""

import dataclasses
import math

import torch
from torch import Tensor

from ..._common.modes import is_differentiated
from ..._equation.increment import Increment
from ..._equation.report import Moment, Report
from ..._equation.space import State
from ..._schemes.scheme import Step
from ..step import StepFunction
from .function import Event
from .notes import Notes, detached_unless, point, select

_LARGEST_EXPONENT = 40  # a bridge that touches with a chance below exp(-40) does not
_DEVIATIONS = 4  # a trend of more standard deviations in one step outweighs the noise
_ALIKE = 0.1  # events that share all but this much of their noise are crossed in one order
_URGENCY = 4  # how many times over steering would cancel a tangent in the time that is left


def is_diffusive(trend: Tensor, variance: Tensor) -> Tensor:
    """Whether noise moves an event enough in one step that its path may well turn back."""
    return trend.square() < _DEVIATIONS**2 * variance


@dataclasses.dataclass(frozen=True)
class EventStep(StepFunction):
    """The scheme's step for the samples that are running, and none for those that have stopped.

    Attributes:
        widths: Those of the `Notes`.
        bridges: Whether the noise is Brownian, so that it may touch the boundary within a step.
        steers: Whether gradients pass through the likelihood of the path. See `_steer`.
        units: The rows of an identity matrix, one for each channel, if the effect of noise on the
            event is found by differences. With None it is found by autograd.
    """

    event: Event
    widths: tuple[int, ...]
    bridges: bool
    steers: bool
    units: tuple[Tensor, ...] | None

    @property
    def reads_end(self) -> bool:
        return True

    def advance(self, step: Step, y: State) -> State:
        old = Notes.of(y, self.widths)
        active = old.running > 0
        if isinstance(step.h, Tensor):  # a sample with times of its own may have to wait
            active = active & (step.h != 0)
        start = detached_unless(active, point(y))
        notes, fired = self._at_start(step.start, start, active, old)
        armed = self._is_armed(notes.side)

        b = self.equation.diffusion(step.start, start) if self.bridges else None
        if b is None:
            end, notes = self._take(step, start, active, notes)
        else:
            # A start on the boundary is no crossing, so there is no bridge from it either.
            inside = armed & (notes.side * notes.before > notes.tolerance)
            deviations, notes = self._with_deviations(step, start, b, active, notes)
            end, notes = self._take_with_noise(step, start, deviations, active, inside, notes)
            touched, is_behind, notes = self._bridge(notes, inside, deviations)
            fired = fired | touched
            armed = armed & ~is_behind
        fired = fired | (armed & (notes.side * notes.after <= 0))

        stops = fired.any(1, keepdim=True)
        has_side = ~stops & (notes.after.abs() > notes.tolerance)
        is_nan = (notes.before + notes.after).isnan().any(1, keepdim=True)
        notes = notes._replace(
            running=torch.where(stops, 0, notes.running),
            steps=torch.where(is_nan, math.nan, notes.steps + 1),  # for the driver to find
            side=torch.where(has_side, notes.after.sign(), notes.side),
            fired=fired.to(y.R.dtype),
        )
        assert y.notes is not None
        packed = torch.where(active, notes.pack(), y.notes)
        return select(active & ~stops, end, point(y))._replace(notes=packed)

    def _is_armed(self, side: Tensor) -> Tensor:
        """Whether a crossing from this side would count."""
        return (side != 0) & (side != self.event.direction)

    def _as_seen(self, y: State) -> State:
        """Only noise needs the event's derivative before it is met, where it may have none."""
        return y if self.bridges else y.map(Tensor.detach)

    def _at_start(self, at: Moment, y: State, active: Tensor, notes: Notes) -> tuple[Notes, Tensor]:
        """The notes with `before`, and whether each event has fired by a jump in time."""
        if not self.event.reads_time:
            return notes._replace(before=notes.after), notes.fired > 0
        before = torch.where(active, self.event(at.stage, at.t, self._as_seen(y)), 1)
        jumped = self._is_armed(notes.side) & (notes.side * before <= -notes.tolerance)
        has_side = ~jumped & (before.abs() > notes.tolerance)
        side = torch.where(has_side, before.sign(), notes.side)
        return notes._replace(before=before, side=side), jumped

    def _with_deviations(
        self, step: Step, y: State, b: Tensor, active: Tensor, notes: Notes
    ) -> tuple[Tensor, Notes]:
        """The `_deviations` for the diffusion `b`, and the notes with `variance` and `push`."""
        root = _root_of_length(step.h)
        if self.equation.noise == "general":
            spread = torch.where(active[..., None], b, 0) * _for_matrices(root)
        else:
            spread = torch.where(active, b, 0) * root
        deviations = self._deviations(step.start, y, notes.before, spread, notes)
        variance = deviations.square().sum(-1)
        deviations = deviations.detach()
        push = _push(spread.detach(), deviations)
        return deviations, notes._replace(variance=variance, push=push)

    def _take_with_noise(
        self, step: Step, y: State, deviations: Tensor, active: Tensor, inside: Tensor, notes: Notes
    ) -> tuple[State, Notes]:
        """As `_take`, and it notes the `trend`."""
        root = _root_of_length(step.h)
        normals = (step.dW / root).detach()
        if self.steers and is_differentiated(notes.before):
            shift, notes = _steer(notes, inside, deviations, normals)
            step = step._replace(dW=step.dW - root * shift)
        end, notes = self._take(step, y, active, notes)
        change = (notes.after - notes.before).detach()
        trend = change - (deviations * normals[:, None]).sum(-1)
        return end, notes._replace(trend=trend)

    def _take(self, step: Step, y: State, active: Tensor, notes: Notes) -> tuple[State, Notes]:
        """The scheme's step. No stage leaves `y` for a sample that is not active."""

        def move(report: Report, state: State, z: Increment) -> State:
            return self.move(report, state, _masked(z, active))

        end = StepFunction(self.scheme, self.equation, move).checked_advance(step, y)
        values = self.event(step.end.stage, step.end.t, self._as_seen(end))
        after = torch.where(active, values, 1)
        notes = notes._replace(after=after, end=self.equation.space.flatten(end))
        if self.scheme.is_euler:
            return end, notes
        tangents = self._tangents(step.start.report, step.h, notes.tangents)
        return end, notes._replace(tangents=tangents)

    def _tangents(self, report: Report, h: float | Tensor, zeros: Tensor) -> Tensor:
        if len(report.drifts) < 2 or report.drifts[0] is None or report.drifts[-1] is None:
            return zeros
        shape = len(zeros), self.equation.space.size
        return torch.cat([report.drifts[0].expand(shape), report.drifts[-1].expand(shape)], 1) * h

    def _deviations(
        self, at: Moment, y: State, values: Tensor, spread: Tensor, notes: Notes
    ) -> Tensor:
        """How far one standard deviation of each channel moves each event in this step.

        Args:
            values: The events at `y`.
            spread: The coordinates of those standard deviations, `(batch, size, channels)`, or
                the diagonal of that.

        Returns:
            `(batch, count, channels)`.
        """
        is_diagonal = spread.ndim == 2
        if self.units is None:
            gradients = self.event.gradients(at.stage, at.t, y).nan_to_num(0, 0, 0)
            return gradients * spread[:, None] if is_diagonal else gradients @ spread

        columns = [spread * unit for unit in self.units] if is_diagonal else spread.unbind(-1)
        # Only near the boundary does the result count. Elsewhere the event may have a point with
        # no derivative, such as `acos` at 1, and its NaN must not reach the gradients.
        reach = 4 * _LARGEST_EXPONENT * notes.variance
        is_near = (values.square() < reach).any(1, keepdim=True)
        share = torch.finfo(values.dtype).eps ** (1 / 4)
        shifted = []
        for column in columns:
            aside = detached_unless(is_near, self.event.moved(y, share * column))
            shifted.append(self.event(at.stage, at.t, aside))
        deviations = ((torch.stack(shifted, -1) - values[..., None]) / share).nan_to_num(0, 0, 0)
        if deviations.requires_grad:
            return torch.where(is_near[..., None], deviations, deviations.detach())
        return deviations

    def _bridge(
        self, notes: Notes, inside: Tensor, deviations: Tensor
    ) -> tuple[Tensor, Tensor, Notes]:
        """Whether each event has touched zero between two values of one sign.

        A Brownian bridge does so with the chance `p = exp(-2 before after / variance)`. To spend
        `-log(1 - p)` of an exponential budget is the same as to toss a coin at each step. Of
        several events, each keeps only the share of `p` that no likelier one accounts for.

        Returns:
            That; whether each has changed sign only behind a nearer one that noise moves alike;
            and the notes.
        """
        same_side = inside & (notes.side * notes.after > 0)
        is_rough = is_diffusive(notes.trend, notes.variance)
        crossed = inside & ~same_side & is_rough
        product = 2 * notes.before * notes.after
        may_touch = same_side & (product < _LARGEST_EXPONENT * notes.variance)
        exponent = torch.where(may_touch, product, 1) / torch.where(may_touch, notes.variance, 1)
        exponent = exponent.clamp(min=torch.finfo(product.dtype).eps)
        # Those that have crossed come first, and among them the one that was nearest.
        rank = torch.where(crossed, -notes.variance / notes.before.square(), exponent)
        own = _own_share(notes, deviations, may_touch | crossed, rank.detach())
        is_behind = crossed & (own < _ALIKE)
        miss = (1 - own) - own * (-exponent).expm1()
        hazard = torch.where(may_touch, -miss.log(), 0)
        budget = notes.budget - hazard.detach()
        touched = may_touch & (budget <= 0)
        notes = notes._replace(budget=budget.clamp(min=0))
        if not (self.steers and is_differentiated(hazard)):
            return touched, is_behind, notes
        counts = may_touch & is_rough
        log_chance = torch.where(touched, -exponent, -hazard)
        return touched, is_behind, _scored(notes, counts, log_chance - log_chance.detach())


def _own_share(notes: Notes, deviations: Tensor, counts: Tensor, rank: Tensor) -> Tensor:
    """The share of each event's variance that is left by the most similar one of a lower rank.

    It is 0 behind a parallel boundary, and 1 if noise never moves both towards zero together. Only
    events that count are compared. All are `(batch, count)`, but for the `deviations`.
    """
    count = rank.shape[1]
    if count == 1:
        return torch.ones_like(rank)
    # Equal events are taken in their order, whatever rounding does to their ranks.
    order = torch.arange(count, dtype=rank.dtype, device=rank.device)
    rank = rank + rank.abs() * (order * torch.finfo(rank.dtype).eps ** 0.5)
    scale = notes.side.detach() / torch.where(counts, notes.variance.detach(), 1).sqrt()
    directions = torch.where(counts, scale, 0)[..., None] * deviations
    correlations = (directions @ directions.mT).clamp(0, 1)
    is_ahead = rank[:, None] < rank[..., None]
    return 1 - torch.where(is_ahead, correlations, 0).amax(-1).square()


def _push(spread: Tensor, deviations: Tensor) -> Tensor:
    """That of the `Notes`."""
    if spread.ndim == 2:
        return (spread[:, None] * deviations).flatten(1)
    return (spread[:, None] * deviations[:, :, None]).sum(-1).flatten(1)


def _steer(
    notes: Notes, inside: Tensor, deviations: Tensor, normals: Tensor
) -> tuple[Tensor, Notes]:
    """A shift of the step's standard normals, `(batch, channels)`: zero, but with a gradient.

    A Brownian path hits a boundary at a time that has no derivative. So the noise is shifted to
    cancel the event's own derivative, the faster the nearer the boundary is, and Girsanov's weight
    for that shift goes into the score. The shift depends only on the past, so no mean changes.
    """
    values = notes.before.detach()
    variance = notes.variance.detach()
    counts = inside & is_diffusive(notes.trend, variance)
    distance = torch.where(counts, values.abs(), 1)
    # The inverse of the number of steps that noise or trend would need to get there.
    nearness = variance / distance.square() + notes.trend.abs() / distance
    share = torch.where(counts, (_URGENCY * nearness).clamp(max=1), 0)
    # One shift cannot serve two parallel boundaries, and only the nearer will be met.
    share = share * _own_share(notes, deviations, counts, -variance / distance.square())
    share = share / share.sum(1, keepdim=True).clamp(min=1)
    amount = (notes.before - values) * (share / torch.where(counts, variance, 1))
    shifts = amount[..., None] * deviations
    return shifts.sum(1), _scored(notes, counts, (shifts * normals[:, None]).sum(-1))


def _scored(notes: Notes, counts: Tensor, terms: Tensor) -> Notes:
    """With those `terms`, one for each event, that count."""
    return notes._replace(
        score=notes.score + torch.where(counts, terms, 0).sum(1, keepdim=True),
        scored=torch.where(counts.any(1, keepdim=True), 1, notes.scored),
    )


def _masked(z: Increment, active: Tensor) -> Increment:
    """`z` for the active samples. For the others it is zero, even if their coefficients are NaN."""

    def mask(x: Tensor | None) -> Tensor | None:
        return None if x is None else torch.where(active, x, 0)

    # The check of `dt` samples the noise now and then, and must not find only zeros.
    judged = z.unprojected or z
    judged = judged._replace(a=mask(judged.a))
    a = judged.a if z.unprojected is None else mask(z.a)
    noise = None if z.dW is None else mask(z.noise())
    return Increment(a, z.h, None, noise, None, judged)


def _root_of_length(h: float | Tensor) -> float | Tensor:
    if isinstance(h, Tensor):
        return torch.where(h == 0, 1, h.abs()).sqrt()
    return math.sqrt(abs(h))


def _for_matrices(root: float | Tensor) -> float | Tensor:
    return root[..., None] if isinstance(root, Tensor) else root

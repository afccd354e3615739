"""A step's share of the KL divergence: Girsanov's `|u|^2 |h| / 2`, where `b u = a - prior`."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import matrix_rank, vector_norm

from .._common.arrays import widen
from .._common.modes import any_or_defer, is_differentiated
from .._common.recording import recorder, sealed
from . import frames
from .report import Report
from .space import Space, State

_OUT_OF_REACH = (
    "`drift - prior_drift` has a part that the diffusion cannot produce, so the true KL "
    "divergence is infinite. `logqp` leaves that part out, as torchsde does."
)


class Girsanov(NamedTuple):
    """The divergence for one space and kind of noise. The attributes are an `Equation`'s."""

    space: Space
    noise: str
    direction: int
    autocast: torch.dtype | None

    def share(
        self,
        report: Report,
        y: State,
        h: float | Tensor,
        a: Tensor | None,
        prior: Tensor | None,
        b: Tensor | None,
    ) -> Tensor:
        """That of a step of length `h`, `(batch, 1)`. Any leading axes of steps are kept."""
        noise = self.noise
        if b is None:  # zero noise is a scale of zero, whatever its kind
            noise = "isotropic"
        a = self._or_zero(a, y)
        prior = self._or_zero(prior, y)
        b = self._or_zero(b, y)
        if self.space.columns:
            return self._on_frames(report, y, h, a - prior, b, noise)
        if noise == "general":
            return self._general(report, h, a, prior, b, b.dtype)
        return sealed(diagonal, a, prior, b, h, self.direction)

    def _or_zero(self, coefficient: Tensor | None, y: State) -> Tensor:
        if coefficient is None:
            return y.R.new_zeros(1, self.space.size)
        return coefficient

    def _general(
        self,
        report: Report,
        h: float | Tensor,
        a: Tensor,
        prior: Tensor,
        b: Tensor,
        precision: torch.dtype,
    ) -> Tensor:
        kl, missed = sealed(general, a, prior, b, h, self.direction, precision, self.autocast)
        report.warn(_OUT_OF_REACH, missed)
        return kl

    def _on_frames(
        self, report: Report, y: State, h: float | Tensor, gap: Tensor, b: Tensor, noise: str
    ) -> Tensor:
        """Only what moves the frames counts, so the gap and the noise are compared as motions."""
        space = self.space
        lead = y.R.shape[: -len(space.shape)]
        gap = gap.expand(*lead, space.size)
        zero = gap.new_zeros(1, 1)
        if noise == "diagonal":
            return self._diagonal_on_frames(report, y, h, gap, b.expand_as(gap))
        if noise == "isotropic":
            scales = frames.scales_of_entries(space, b)
            return diagonal(frames.motion(space, y, gap), zero, scales, h, self.direction)
        y = y._replace(R=_widened(y.R))
        columns = _widened(b).expand(*lead, -1, -1).movedim(-1, 0)
        reach = frames.motion(space, y, columns).movedim(0, -1)
        if space.columns == 1 and recorder():  # a kernel needs full rank
            reach = frames.with_radial_channels(space, y.R, reach)
        motion = frames.motion(space, y, _widened(gap))
        return self._general(report, h, motion, zero, reach, b.dtype).to(b.dtype)

    def _diagonal_on_frames(
        self, report: Report, y: State, h: float | Tensor, gap: Tensor, b: Tensor
    ) -> Tensor:
        """Each frame, and each entry of the vector, has noise of its own and is taken by itself."""
        space = self.space
        gap, vector_gap = space.split(gap)
        b, vector_b = space.split(b)
        squares, is_singular = sealed(frames.least_squared_norm, y.R, b, gap)
        if _any(report, is_singular):
            squares = self._for_weak_noise(report, y.R, b, gap)
        squares = reported(squares, is_singular)
        if space.axes:
            squares = squares.sum(-2)
        kl = squares * (h * (self.direction / 2))
        if not space.vector_dim:
            return kl
        is_silent = vector_b == 0
        missed = (is_silent & (vector_gap != 0)).any(-1)
        report.warn(_OUT_OF_REACH, missed)
        u = torch.where(is_silent, 0, vector_gap) / torch.where(is_silent, 1, vector_b)
        return reported(kl + _energy(u, h, self.direction), missed)

    def _for_weak_noise(self, report: Report, X: Tensor, b: Tensor, gap: Tensor) -> Tensor:
        """`frames.least_squared_norm` where that is of no use in the precision of the state."""
        dtype = X.dtype
        X = widen(X)
        b = widen(b)
        gap = widen(gap)
        if X.dtype != dtype:
            squares, is_singular = frames.least_squared_norm(X, b, gap)
            if not _any(report, is_singular):
                return squares.to(dtype)
        motion = frames.motion_of_frames(X, gap)
        u, missed = _explained(
            motion, motion.new_zeros(1, 1), frames.reach(X, b), dtype, self.autocast
        )
        report.warn(_OUT_OF_REACH, missed)
        return u.square().sum(-1, keepdim=True).to(dtype)


def _widened(x: Tensor) -> Tensor:
    """For motions, which mix strong channels with weak ones. A kernel has only one precision."""
    if recorder():
        return x
    return widen(x)


def _any(report: Report, condition: Tensor) -> bool:
    """For a rare branch that compiled steps do without: they are handed back if it was needed."""
    if torch.compiler.is_dynamo_compiling():
        report.doubts.append(condition.any())
        return False
    if recorder():  # a kernel has the condition `reported`
        return False
    return any_or_defer(condition)


def diagonal(a: Tensor, prior: Tensor, b: Tensor, h: float | Tensor, direction: int) -> Tensor:
    """The share for noise that is a scale for each coordinate. All three are `(..., size)`."""
    gap = a - prior
    is_idle = (gap == 0) & (b == 0)
    return _energy(gap / torch.where(is_idle, 1, b), h, direction)


def general(
    a: Tensor,
    prior: Tensor,
    b: Tensor,
    h: float | Tensor,
    direction: int,
    precision: torch.dtype,
    autocast: torch.dtype | None,
) -> tuple[Tensor, Tensor]:
    """The share for a matrix `b`, and whether a part of the gap is out of the noise's reach."""
    u, missed = _explained(a, prior, b, precision, autocast)
    return reported(_energy(u, h, direction), missed), missed


def _explained(
    a: Tensor, prior: Tensor, b: Tensor, precision: torch.dtype, autocast: torch.dtype | None
) -> tuple[Tensor, Tensor]:
    """`least_norm` for coefficients that the user's code has rounded to that `precision`."""
    # Rounding is relative to the drifts, and to the normal drift that a flat SDE has lost.
    size = (a.detach().abs() + prior.detach().abs()).sum(-1) + b.detach().square().sum((-2, -1))
    eps = torch.finfo(precision).eps
    coarse = 0.0
    if autocast:
        coarse = 4 * torch.finfo(autocast).eps
    return least_norm(b, a - prior, (16 * eps + coarse) * size, 1000 * eps + coarse, eps)


def reported(kl: Tensor, missed: Tensor) -> Tensor:
    """`kl` itself. A kernel cannot warn, so it hands back the steps with anything `missed`."""
    recording = recorder()
    if recording:
        return recording.whole(_reported, kl, missed)
    return kl


def _reported(kl: Tensor, missed: Tensor) -> Tensor:
    return kl.clone()


def _energy(u: Tensor, h: float | Tensor, direction: int) -> Tensor:
    return u.square().sum(-1, keepdim=True) * (h * (direction / 2))


def least_norm(
    b: Tensor, gap: Tensor, slack: Tensor, share: float, eps: float
) -> tuple[Tensor, Tensor]:
    """The least `u` that brings `b u` nearest to `gap`, and whether it is then still off.

    It may be off by the `slack`, and by that `share` of the gap. The shapes are `(..., size, m)`,
    `(..., size)` and `(...)`. `eps` is the relative rounding of `b`.
    """
    recording = recorder()
    if recording:
        return recording.whole(least_norm, b, gap, slack, share, eps)
    # A singular value that is only rounding would swamp the gradient, so the cut is well above it.
    cut = 32 * max(b.shape[-2:]) * eps
    rows, columns = _equilibration(b.detach(), cut)
    A = b / (rows * columns)
    target = gap.unsqueeze(-1) / rows
    U, values, Vh = torch.linalg.svd(A.detach(), full_matrices=False)
    is_kept = values > cut * values[..., :1]
    weights = torch.where(is_kept, 1 / values, 0).unsqueeze(-1)
    estimate = Vh.mT @ (weights * (U.mT @ target))  # right also in its derivative in the gap

    gap = gap.detach()
    terms = b.detach() * (estimate.detach().mT / columns)
    residual = vector_norm(gap - terms.sum(-1), dim=-1)
    size = torch.maximum(vector_norm(terms.abs().sum(-1), dim=-1), vector_norm(gap, dim=-1))
    missed = residual > slack + share * size
    if not is_differentiated(A):
        return (estimate.mT / columns).squeeze(-2), missed

    # The derivative of `pinv` multiplies the residual by the square of the condition number, even
    # a residual that is only rounding. So the range of `A` moves only where the gap is outside it.
    motion_of_range = (weights * Vh) @ (A - A.detach()).mT
    left = weights * (U.mT + torch.where(missed[..., None, None], motion_of_range, 0))
    # These equations have the same least solution, also nearby, and their rows are orthonormal.
    system = left @ A
    gram = system @ system.mT + torch.diag_embed((~is_kept).to(A.dtype))
    inverse, _ = torch.linalg.inv_ex(gram)
    u = system.mT @ (inverse @ (left @ target))
    return (u.mT / columns).squeeze(-2), missed


def _equilibration(b: Tensor, cut: float) -> tuple[Tensor, Tensor]:
    """Divisors for the rows and for the columns, where small ones are real and not rounding.

    They are real if the matrix, with them scaled up, clearly has a higher rank.
    """
    rows = b.abs().amax(-1, keepdim=True)
    columns = b.abs().amax(-2, keepdim=True)
    peak = rows.amax(-2, keepdim=True)
    rows = torch.where(rows > 0, rows / peak, 1)
    columns = torch.where(columns > 0, columns / peak, 1)
    if not any_or_defer(torch.minimum(rows, columns) < 1e-3):
        return torch.ones_like(rows), torch.ones_like(columns)
    as_given = _rank(b, cut)
    by_rows = _rank(b / rows, 1e-2)
    by_columns = _rank(b / columns, 1e-2)
    use_rows = (by_rows > as_given) & (by_rows >= by_columns)
    use_columns = (by_columns > as_given) & ~use_rows
    return torch.where(use_rows, rows, 1), torch.where(use_columns, columns, 1)


def _rank(A: Tensor, cut: float) -> Tensor:
    return matrix_rank(A.nan_to_num(), rtol=A.new_full((), cut))[..., None, None]

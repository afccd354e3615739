"""The polynomial pieces that pass through samples, some of which may be missing."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def pieces(stamps: Tensor, values: Tensor, degree: int) -> Tensor:
    """Entry `[i, k]` is the coefficient of `(t - stamps[i])^k` from that stamp to the next.

    Time runs along the first axis, and `stamps` broadcasts to `values`. Each series is fitted to
    its own samples that are not NaN, and is constant before the first and after the last.
    """
    x, y = (part.movedim(0, -1) for part in torch.broadcast_tensors(stamps, values))
    valid = ~y.isnan()
    if degree == 3:  # a spline cannot jump, so of samples at one time it takes the first
        before = pad(
            torch.where(valid, x, -torch.inf).cummax(-1).values[..., :-1], (1, 0), value=-torch.inf
        )
        valid &= x > before
    order, count = (~valid).byte().argsort(stable=True), valid.sum(-1, keepdim=True)
    knots, heights = x.gather(-1, order), y.nan_to_num(0, torch.inf, -torch.inf).gather(-1, order)
    own = (valid.cumsum(-1) - 1).clamp(min=0)  # the last valid sample at or before each stamp
    terms = [heights.gather(-1, own)]
    if degree:
        real = torch.arange(1, x.shape[-1] + 1, device=x.device) < count
        gaps = pad(knots.diff(), (0, 1)).to(y.dtype)
        gaps = torch.where(real := real & (gaps > 0), gaps, 1)
        slopes = torch.where(real, pad(heights.diff(), (0, 1)) / gaps, 0)
        higher = [slopes] if degree == 1 else _cubic(gaps, slopes, count)
        inside = real.gather(-1, own) & (valid.cumsum(-1) > 0)
        terms += [torch.where(inside, term.gather(-1, own), 0) for term in higher]
        offset = (x - knots.gather(-1, own)).to(y.dtype)
        for low in range(degree):  # move each piece's origin to its stamp
            for k in reversed(range(low, degree)):
                terms[k] = terms[k] + offset * terms[k + 1]
    return torch.stack(terms).movedim(-1, 0)


def _cubic(h: Tensor, slopes: Tensor, count: Tensor) -> list[Tensor]:
    """The not-a-knot spline, which is exact for a cubic. It is found by its second derivatives.

    Those at the two ends follow from their neighbours, so the system has only the inner ones.
    """
    i, before = torch.arange(h.shape[-1], device=h.device), h.roll(1, -1)
    inner, first, last = (
        (i > 0) & (i < count - 1),
        (i == 1) & (count > 3),
        (i == count - 2) & (count > 3),
    )
    left, right = before * before / h, h * h / before
    diagonal = (
        2 * (before + h)
        + first * (before + left)
        + last * (h + right)
        + (count == 3) * (before + h)
    )
    lower = torch.where(inner & (i > 1), before - last * right, 0)
    upper = torch.where(inner & (i < count - 2), h - first * left, 0)
    bends = torch.where(inner, 6 * (slopes - slopes.roll(1, -1)), 0)
    M = _solve_tridiagonal(lower, torch.where(inner, diagonal, 1), upper, bends)
    ahead, behind, long = M.roll(-1, -1), M.roll(1, -1), count > 3
    start = ahead + long * (ahead - M.roll(-2, -1)) * h / h.roll(-1, -1)
    end = behind + long * (behind - M.roll(2, -1)) * before / h.roll(2, -1)
    M = torch.where(i == 0, start, torch.where(i == count - 1, end, M))
    following = M.roll(-1, -1)
    return [slopes - h * (2 * M + following) / 6, M / 2, (following - M) / (6 * h)]


def _solve_tridiagonal(lower: Tensor, diagonal: Tensor, upper: Tensor, right: Tensor) -> Tensor:
    """By cyclic reduction. Each round squares the coupling, which starts below a half."""
    for shift in (2**k for k in range(7)):
        down, up = lower / diagonal.roll(shift, -1), upper / diagonal.roll(-shift, -1)
        diagonal = diagonal - down * upper.roll(shift, -1) - up * lower.roll(-shift, -1)
        right = right - down * right.roll(shift, -1) - up * right.roll(-shift, -1)
        lower, upper = -down * lower.roll(shift, -1), -up * upper.roll(-shift, -1)
    return right / diagonal

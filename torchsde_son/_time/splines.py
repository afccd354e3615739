"""The polynomial pieces that pass through samples, some of which may be missing."""

import torch
from torch import Tensor
from torch.nn.functional import pad

_REDUCTIONS = 7  # each squares a coupling that starts below a half, so it ends below 2^-128


def pieces(stamps: Tensor, values: Tensor, degree: int) -> Tensor:
    """Fit each series to its own samples that are not NaN.

    A series is constant before its first sample and after its last.

    Args:
        stamps: Times that never decrease along the first axis. They broadcast to `values`.
        values: `(T, ...)`.
        degree: 0, 1 or 3.

    Returns:
        `(T, ..., degree + 1)`. Entry `[i, ..., k]` is the coefficient of `(t - stamps[i])^k`, from
        that stamp to the next.
    """
    # Time is the last axis from here on.
    x = stamps.expand_as(values).movedim(0, -1)
    y = values.movedim(0, -1)
    valid = ~y.isnan()
    if degree == 3:  # a spline cannot jump, so of samples at one time it takes the first
        latest = torch.where(valid, x, -torch.inf).cummax(-1).values
        valid &= x > pad(latest[..., :-1], (1, 0), value=-torch.inf)

    # Each series' valid samples move to the front, and are its knots.
    order = (~valid).byte().argsort(stable=True)
    knots = x.gather(-1, order)
    heights = y.nan_to_num(0, torch.inf, -torch.inf).gather(-1, order)
    knots_so_far = valid.cumsum(-1)
    piece = (knots_so_far - 1).clamp(min=0)  # in which each stamp lies
    terms = [heights.gather(-1, piece)]
    if degree:
        count = knots_so_far[..., -1:]
        gaps = pad(knots.diff(), (0, 1)).to(y.dtype)
        is_piece = (torch.arange(1, x.shape[-1] + 1, device=x.device) < count) & (gaps > 0)
        gaps = torch.where(is_piece, gaps, 1)
        slopes = torch.where(is_piece, pad(heights.diff(), (0, 1)) / gaps, 0)
        higher_terms = [slopes] if degree == 1 else _cubic(gaps, slopes, count)
        is_inside = is_piece.gather(-1, piece) & (knots_so_far > 0)
        terms += [torch.where(is_inside, term.gather(-1, piece), 0) for term in higher_terms]
        terms = _moved(terms, (x - knots.gather(-1, piece)).to(y.dtype))
    return torch.stack(terms, -1).movedim(-2, 0)


def _moved(terms: list[Tensor], offset: Tensor) -> list[Tensor]:
    """The coefficients of the same polynomials about an origin that is `offset` further on."""
    terms = list(terms)
    degree = len(terms) - 1
    for lowest in range(degree):
        for k in reversed(range(lowest, degree)):
            terms[k] = terms[k] + offset * terms[k + 1]
    return terms


def _cubic(h: Tensor, slopes: Tensor, count: Tensor) -> list[Tensor]:
    """The terms of degrees 1 to 3 of the not-a-knot spline, which is exact for a cubic.

    Args:
        h: `(..., T)`: the gap from each knot to the next.
        slopes: `(..., T)`: those of the chords across the gaps.
        count: `(..., 1)`: how many of the `T` are knots.
    """
    M = _second_derivatives(h, slopes, count)
    M_next = M.roll(-1, -1)
    return [slopes - h * (2 * M + M_next) / 6, M / 2, (M_next - M) / (6 * h)]


def _second_derivatives(h: Tensor, slopes: Tensor, count: Tensor) -> Tensor:
    """`M` at the knots. The first derivative is continuous at the inner knot `i` if

        h[i-1] M[i-1] + 2 (h[i-1] + h[i]) M[i] + h[i] M[i+1] = 6 (slopes[i] - slopes[i-1]).

    At each end, `M` goes on along the line through its two neighbours, and that is put into the
    first and the last equation. Three knots give a parabola, whose `M` is constant.
    """
    i = torch.arange(h.shape[-1], device=h.device)
    h_before = h.roll(1, -1)
    is_cubic = count > 3
    is_inner = (i > 0) & (i < count - 1)
    is_first = (i == 1) & is_cubic
    is_last = (i == count - 2) & is_cubic
    from_start = h_before * h_before / h
    from_end = h * h / h_before

    diagonal = torch.where(count == 3, 3, 2) * (h_before + h)
    diagonal = torch.where(is_first, diagonal + h_before + from_start, diagonal)
    diagonal = torch.where(is_last, diagonal + h + from_end, diagonal)
    lower = torch.where(is_last, h_before - from_end, h_before)
    upper = torch.where(is_first, h - from_start, h)
    M = _solve_tridiagonal(
        lower=torch.where(is_inner & (i > 1), lower, 0),
        diagonal=torch.where(is_inner, diagonal, 1),
        upper=torch.where(is_inner & (i < count - 2), upper, 0),
        right=torch.where(is_inner, 6 * (slopes - slopes.roll(1, -1)), 0),
    )

    M_next = M.roll(-1, -1)
    M_before = M.roll(1, -1)
    change_at_start = (M_next - M.roll(-2, -1)) * h / h.roll(-1, -1)
    change_at_end = (M_before - M.roll(2, -1)) * h_before / h.roll(2, -1)
    at_start = M_next + torch.where(is_cubic, change_at_start, 0)
    at_end = M_before + torch.where(is_cubic, change_at_end, 0)
    return torch.where(i == 0, at_start, torch.where(i == count - 1, at_end, M))


def _solve_tridiagonal(lower: Tensor, diagonal: Tensor, upper: Tensor, right: Tensor) -> Tensor:
    """By cyclic reduction along the last axis, which takes all the rows at once."""
    for reduction in range(_REDUCTIONS):
        distance = 2**reduction
        down = lower / diagonal.roll(distance, -1)
        up = upper / diagonal.roll(-distance, -1)
        diagonal = diagonal - down * upper.roll(distance, -1) - up * lower.roll(-distance, -1)
        right = right - down * right.roll(distance, -1) - up * right.roll(-distance, -1)
        lower = -down * lower.roll(distance, -1)
        upper = -up * upper.roll(-distance, -1)
    return right / diagonal

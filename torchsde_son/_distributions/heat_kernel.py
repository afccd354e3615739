"""The heat kernel of SO(3): the density of Brownian motion from the identity at time `t`.

Against normalised Haar measure it depends on the angle alone, and has two forms:

    f = sum_l (2l + 1) exp(-l (l + 1) t / 2) sin((l + 1/2) angle) / sin(angle / 2)
      = sqrt(2 pi / t^3) exp(t / 8) sum_k (-1)^k x_k exp(-x_k^2 / 2t) / sin(angle / 2)

with `x_k = angle + 2 pi k`. The sum over characters is short for late times, and the sum over
images for early ones. Rotations are quaternions `w`, `(...)`, and `v`, `(3, ...)`.
"""

import math
from collections.abc import Sequence
from math import factorial, pi
from typing import NamedTuple

import torch
from torch import Tensor

from .._geometry.quaternion import angle_over_sine

_LATE = 1.0  # Three images reach float64 rounding up to this time, and nine characters beyond it.
_CHARACTERS = 9
_SMALL_ANGLE = 0.1  # Below it, the images cancel and seven terms of their Taylor series take over.
_TAYLOR_TERMS = 7


class _Form(NamedTuple):
    log_density: Tensor
    score_over_v: Tensor  # the score is a multiple of `v`


def log_density_and_score(w: Tensor, v: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """`log f`, `(...)`, and its body-frame gradient, `(3, ...)`, for positive times."""
    square = v.square().sum(0)
    is_late = t > _LATE
    is_small = square < math.sin(_SMALL_ANGLE / 2) ** 2

    # Outside its own range each form is given harmless values, so that no NaN reaches autograd.
    early_t = t.masked_fill(is_late, _LATE)
    late_t = t.masked_fill(~is_late, _LATE)
    characters = _by_characters(w, square, late_t)
    images = _by_images(w, square.masked_fill(is_small, 1).sqrt(), early_t)
    taylor = _near_identity(square.masked_fill(~is_small, 0), angle_over_sine(w, v), early_t)

    chosen = _where(is_late, characters, _where(is_small, taylor, images))
    return chosen.log_density, chosen.score_over_v * v


def _where(condition: Tensor, first: _Form, second: _Form) -> _Form:
    return _Form(
        torch.where(condition, first.log_density, second.log_density),
        torch.where(condition, first.score_over_v, second.score_over_v),
    )


def character_sum(cosine: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """`f - 1` at late times, and its derivative in the cosine of the angle.

    The characters are polynomials in that cosine, with Chebyshev's recurrence.
    """
    twice = 2 * cosine
    characters = [torch.ones_like(cosine), twice + 1]
    slopes = [torch.zeros_like(cosine), torch.full_like(cosine, 2)]
    total = torch.zeros_like(cosine)
    total_slope = torch.zeros_like(cosine)
    for degree in range(1, _CHARACTERS + 1):
        weight = (2 * degree + 1) * torch.exp(-degree * (degree + 1) / 2 * t)
        total = total + weight * characters[-1]
        total_slope = total_slope + weight * slopes[-1]
        slopes = [slopes[-1], twice * slopes[-1] + 2 * characters[-1] - slopes[-2]]
        characters = [characters[-1], twice * characters[-1] - characters[-2]]
    return total, total_slope


def _by_characters(w: Tensor, square: Tensor, t: Tensor) -> _Form:
    excess, slope = character_sum(1 - 2 * square, t)
    return _Form(excess.log1p(), -2 * w * slope / (1 + excess))


def _log_prefactor(t: Tensor) -> Tensor:
    return math.log(2 * pi) / 2 - 1.5 * t.log() + t / 8


def _by_images(w: Tensor, sine: Tensor, t: Tensor) -> _Form:
    """The images k = 0, -1 and 1, each relative to the first so that nothing underflows."""
    angle = 2 * torch.atan2(sine, w)
    to_half_turn = 2 * torch.atan2(w, sine)  # `pi - angle` would lose digits that 1 / t magnifies.
    behind = angle - 2 * pi
    ahead = angle + 2 * pi
    weight_behind = torch.exp(-2 * pi * to_half_turn / t)
    weight_ahead = torch.exp(-2 * pi * (pi + angle) / t)
    total = angle - behind * weight_behind - ahead * weight_ahead
    slope = (
        (1 - angle.square() / t)
        - (1 - behind.square() / t) * weight_behind
        - (1 - ahead.square() / t) * weight_ahead
    )
    log_density = _log_prefactor(t) - angle.square() / (2 * t) + torch.log(total / sine)
    return _Form(log_density, (slope / total - w / (2 * sine)) / sine)


def _near_identity(square: Tensor, stretch: Tensor, t: Tensor) -> _Form:
    """The images in powers of `s = angle^2`, given `square = |v|^2` and `stretch = angle / |v|`.

    They add up to `angle exp(-s / 2t) (1 + exp(-a) (4a sinh(u) / u - 2 cosh(u)))`, with
    `a = 2 pi^2 / t` and `u = 2 pi angle / t`.
    """
    s = square * stretch.square()
    a = 2 * pi**2 / t.clamp(min=0.2)  # Any earlier, exp(-a) is nothing and u^12 may overflow.
    weight = torch.exp(-a)
    rate = (a / pi).square()  # u^2 / s
    orders = range(_TAYLOR_TERMS)
    bracket_terms = [a * (4 / factorial(2 * m + 1)) - 2 / factorial(2 * m) for m in orders]
    sinc_terms = [(-1 / 4) ** m / factorial(2 * m + 1) for m in orders]
    bracket, bracket_slope = _polynomial(bracket_terms, rate * s)
    sinc, sinc_slope = _polynomial(sinc_terms, s)
    total = 1 + weight * bracket
    log_density = _log_prefactor(t) - s / (2 * t) + torch.log(2 * total / sinc)
    slope = weight * rate * bracket_slope / total - sinc_slope / sinc - 1 / (2 * t)
    return _Form(log_density, 2 * slope * stretch)


def _polynomial(coefficients: Sequence[Tensor | float], x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the derivative of a polynomial, given its constant term first."""
    value = torch.zeros_like(x)
    slope = torch.zeros_like(x)
    for coefficient in reversed(coefficients):
        slope = slope * x + value
        value = value * x + coefficient
    return value, slope

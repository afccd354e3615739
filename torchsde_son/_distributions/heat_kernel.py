"""The heat kernel of SO(3): the law of Brownian motion from the identity at time `t`.

Its density with respect to normalised Haar measure depends on the angle alone, and has two forms:

    f = sum_l (2l + 1) exp(-l (l + 1) t / 2) sin((l + 1/2) angle) / sin(angle / 2)
      = sqrt(2 pi / t^3) exp(t / 8) sum_k (-1)^k x_k exp(-x_k^2 / 2t) / sin(angle / 2)

with `x_k = angle + 2 pi k`. The sum over characters is short for late times, and the sum over
images for early ones. Rotations are quaternions `w`, `(...)`, and `v`, `(3, ...)`.
"""

import math
from collections.abc import Callable, Sequence
from math import factorial, pi

import torch
from torch import Tensor

from .._geometry.quaternion import angle_over_sine

_LATE = 1.0  # Three images reach float64 rounding up to this time, and nine characters beyond it.
_CHARACTERS = 9
_SMALL_ANGLE = 0.1  # Below it, the images cancel and seven terms of their Taylor series take over.
_TAYLOR_TERMS = 7
_UNIFORM_PROPOSALS = 3.0  # At this time either kind of proposal is accepted with probability 0.69.


def log_density_and_score(w: Tensor, v: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """`log f`, `(...)`, and its body-frame gradient, `(3, ...)`.

    Each form gives `log f` and the gradient's ratio to `v`. Outside its own range it is fed
    harmless values, so that no NaN reaches autograd.
    """
    square = v.square().sum(0)
    late, small = t > _LATE, square < math.sin(_SMALL_ANGLE / 2) ** 2
    early_t, stretch = t.masked_fill(late, _LATE), angle_over_sine(w, v)

    excess, slope = _characters(1 - 2 * square, t.masked_fill(~late, _LATE))
    by_characters = excess.log1p(), -2 * w * slope / (1 + excess)
    by_images = _images(w, square.masked_fill(small, 1).sqrt(), early_t)
    by_taylor = _images_near_identity(square.masked_fill(~small, 0), stretch, early_t)

    log_density, ratio = (
        torch.where(late, characters, torch.where(small, taylor, images))
        for characters, taylor, images in zip(by_characters, by_taylor, by_images, strict=True)
    )
    return log_density, ratio * v


def _characters(cosine: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """`f - 1` and its derivative in the angle's cosine, in which the characters are polynomials."""
    twice, zero = 2 * cosine, torch.zeros_like(cosine)
    previous, character = zero + 1, twice + 1
    previous_slope, slope = zero, zero + 2
    total = total_slope = zero
    for degree in range(1, _CHARACTERS + 1):
        weight = (2 * degree + 1) * torch.exp(-degree * (degree + 1) / 2 * t)
        total, total_slope = total + weight * character, total_slope + weight * slope
        previous_slope, slope = slope, twice * slope + 2 * character - previous_slope
        previous, character = character, twice * character - previous
    return total, total_slope


def _log_prefactor(t: Tensor) -> Tensor:
    return math.log(2 * pi) / 2 - 1.5 * t.log() + t / 8


def _images(w: Tensor, sine: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The images k = 0, -1 and 1, each relative to the first so that nothing underflows."""
    angle = 2 * torch.atan2(sine, w)
    to_half_turn = 2 * torch.atan2(w, sine)  # `pi - angle` would lose digits that 1 / t magnifies.
    behind, ahead = angle - 2 * pi, angle + 2 * pi
    weight_behind = torch.exp(-2 * pi * to_half_turn / t)
    weight_ahead = torch.exp(-2 * pi * (pi + angle) / t)
    total = angle - behind * weight_behind - ahead * weight_ahead
    slope = (
        (1 - angle.square() / t)
        - (1 - behind.square() / t) * weight_behind
        - (1 - ahead.square() / t) * weight_ahead
    )
    log_density = _log_prefactor(t) - angle.square() / (2 * t) + torch.log(total / sine)
    return log_density, (slope / total - w / (2 * sine)) / sine


def _images_near_identity(square: Tensor, stretch: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """`_images` in powers of `s = angle^2`, given `square = |v|^2` and `stretch = angle / |v|`.

    The images add up to `angle exp(-s / 2t) (1 + exp(-a) (4a sinh(u) / u - 2 cosh(u)))`, with
    `a = 2 pi^2 / t` and `u = 2 pi angle / t`.
    """
    s, orders = square * stretch.square(), range(_TAYLOR_TERMS)
    a = 2 * pi**2 / t.clamp(min=0.2)  # Any earlier, exp(-a) is nothing and u^12 may overflow.
    weight, rate = torch.exp(-a), (a / pi).square()
    bracket, bracket_slope = _polynomial(
        [a * (4 / factorial(2 * m + 1)) - 2 / factorial(2 * m) for m in orders], rate * s
    )
    sinc, sinc_slope = _polynomial([(-1 / 4) ** m / factorial(2 * m + 1) for m in orders], s)
    total = 1 + weight * bracket
    log_density = _log_prefactor(t) - s / (2 * t) + torch.log(2 * total / sinc)
    slope = weight * rate * bracket_slope / total - sinc_slope / sinc - 1 / (2 * t)
    return log_density, 2 * slope * stretch


def _polynomial(coefficients: Sequence[Tensor | float], x: Tensor) -> tuple[Tensor, Tensor]:
    """The value and the derivative of a polynomial, given its constant term first."""
    value = slope = torch.zeros_like(x)
    for coefficient in reversed(coefficients):
        value, slope = value * x + coefficient, slope * x + value
    return value, slope


def sample_rotation_vectors(t: Tensor) -> Tensor:
    """One exact draw for each of the `(...)` times, as `(..., 3)` coordinates."""
    vectors, late = t.new_empty(*t.shape, 3), t > _UNIFORM_PROPOSALS
    vectors[~late] = _sample_by_rejection(_propose_gaussian, t[~late])
    vectors[late] = _sample_by_rejection(_propose_uniform, t[late])
    return vectors


def _sample_by_rejection(propose: Callable[[Tensor], tuple[Tensor, Tensor]], t: Tensor) -> Tensor:
    """For each of the `(batch,)` times, the first of its proposals to be accepted."""
    vectors, pending = t.new_empty(len(t), 3), torch.arange(len(t), device=t.device)
    while len(pending):
        # A round has a fixed cost, so few samples make many proposals each.
        tries = min(1 + 2048 // len(pending), 16)
        proposals, chances = propose(t[pending, None].expand(-1, tries))
        # A NaN counts as accepted, so that an invalid time cannot make the loop endless.
        rejected, first = (torch.rand_like(chances) >= chances).min(-1)
        vectors[pending] = proposals[torch.arange(len(pending), device=t.device), first]
        pending = pending[rejected]
    return vectors


def _propose_gaussian(t: Tensor) -> tuple[Tensor, Tensor]:
    """Normal rotation vectors, and their chances under the heat kernel of the unit quaternions.

    That kernel has angles up to 2 pi and only the even images, so unlike `f` it stays below the
    normal density. It covers `f` twice.
    """
    vectors = t.sqrt()[..., None] * torch.randn(*t.shape, 3, dtype=t.dtype, device=t.device)
    angle = torch.linalg.vector_norm(vectors, dim=-1).clamp(max=2 * pi)
    behind = (angle - 4 * pi) * torch.exp(-4 * pi * (2 * pi - angle) / t)
    ahead = (angle + 4 * pi) * torch.exp(-4 * pi * (2 * pi + angle) / t)
    return vectors, torch.sinc(angle / (2 * pi)) * (1 + (behind + ahead) / angle)


def _propose_uniform(t: Tensor) -> tuple[Tensor, Tensor]:
    """Haar rotation vectors, and their chances `f(angle) / f(0)`."""
    q = torch.randn(4, *t.shape, dtype=t.dtype, device=t.device)
    q = q / q.square().sum(0).sqrt()
    w, v = q[0].abs(), q[1:]
    excess, _ = _characters(torch.stack([2 * w.square() - 1, torch.ones_like(w)]), t)
    return (angle_over_sine(w, v) * v).movedim(0, -1), (1 + excess[0]) / (1 + excess[1])

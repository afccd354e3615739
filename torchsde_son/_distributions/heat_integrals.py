"""Means under the heat kernel of SO(3), by Gauss-Legendre quadrature over an angle.

Times are positive. The nodes lie on a last axis, and carry no gradient: only their masses do.
"""

import functools
import math
from math import pi

import numpy as np
import torch
from torch import Tensor

from .._common.modes import largest
from .._geometry.quaternion import angle_over_sine
from .heat_kernel import log_density_and_score

_NODES = 64
_DEVIATIONS = 11  # The mass beyond this many standard deviations is below float64 rounding.
_UNIFORM_FROM = 40.0  # From this time on, so is the kernel's difference from the uniform law.


def entropy(t: Tensor) -> Tensor:
    """The mean of `-log f` at `(...)` times."""
    masses, log_density, _ = _about_the_identity(t[..., None])
    # `1 / f - 1` has mean zero. Near the uniform law, adding it makes every term positive, so that
    # the small result is not lost to rounding.
    excess = torch.expm1(-log_density.clamp(min=-30))
    integrand = torch.where(t[..., None] > 1, log_density + excess, log_density)
    return -(masses * integrand).sum(-1)


def mean_squared_score(t: Tensor) -> Tensor:
    """The mean of the squared length of the score at `(...)` times."""
    masses, _, score = _about_the_identity(t[..., None])
    return (masses * score.square().sum(0)).sum(-1)


def cross_entropy(w: Tensor, v: Tensor, t: Tensor, other_t: Tensor) -> Tensor:
    """The mean of `-log f` at `other_t`, over a Brownian motion that runs for `t` from `(w, v)`.

    `log f` depends only on the angle to the identity, so this integrates over the law of that
    angle. The quaternions are `(...)` and `(3, ...)`, and the times `(...)`.
    """
    squared_start = (v.square().sum(0) * angle_over_sine(w, v).square())[..., None]
    # A narrower law adds nothing but rounding, and would leave the nodes too close to tell apart.
    narrowest = torch.finfo(t.dtype).eps * squared_start.detach()
    t = torch.maximum(t[..., None], narrowest).clamp(max=_UNIFORM_FROM)
    angles, weights = _nodes_around(squared_start.detach().sqrt(), t)
    masses = weights * _density_of_angle(angles, squared_start, t)
    log_density, _ = _at_angles(angles, other_t[..., None])
    return -(masses * log_density).sum(-1) / masses.sum(-1)


def _density_of_angle(angles: Tensor, squared_start: Tensor, t: Tensor) -> Tensor:
    """Up to a factor, the density of the angle of a Brownian motion that starts at angle `a`:

        sin(angle / 2) sum_k (-1)^k x_k exp(-(x_k^2 + a^2) / 2t) sinh(y_k) / y_k

    with `x_k = angle + 2 pi k` and `y_k = |x_k| a / t`. It is the heat kernel's sum over images,
    averaged over the axis of the start.
    """
    reach = _DEVIATIONS * math.sqrt(largest(t.nan_to_num(0).clamp(min=0)))
    turns = math.ceil(reach / (2 * pi)) + 1
    total = torch.zeros_like(angles)
    for k in range(-turns, turns):
        x = angles + 2 * pi * k
        total = total + (-1) ** k * x * _log_image(x.abs(), squared_start, t).exp()
    return torch.sin(angles / 2) * total


def _log_image(x: Tensor, squared_start: Tensor, t: Tensor) -> Tensor:
    """`log(exp(-(x^2 + a^2) / 2t) sinh(y) / y)`, without overflow, and smooth at `a = 0`."""
    y2 = (x / t).square() * squared_start
    is_small = y2 < 1e-3
    y2 = y2.masked_fill(~is_small, 0)
    series = y2 * (1 / 6 + y2 * (-1 / 180 + y2 / 2835)) - (x.square() + squared_start) / (2 * t)
    start = torch.where(is_small, 1, squared_start).sqrt()
    y = x * start / t
    closed = torch.log(-torch.expm1(-2 * y) / (2 * y)) - (x - start).square() / (2 * t)
    return torch.where(is_small, series, closed)


def _about_the_identity(t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The mass, the log density and the score at each node, for times of shape `(..., 1)`."""
    angles, weights = _nodes_around(torch.zeros_like(t), t)
    log_density, score = _at_angles(angles, t)
    haar_density = 2 / pi * torch.sin(angles / 2).square()
    return weights * haar_density * log_density.exp(), log_density, score


def _at_angles(angles: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """The log density and the score at these turns about the first axis."""
    zero = torch.zeros_like(angles)
    v = torch.stack([torch.sin(angles / 2), zero, zero])
    return log_density_and_score(torch.cos(angles / 2), v, t)


def _nodes_around(start: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
    """Nodes and weights for the angles that a motion can reach from the angle `start` by `t`."""
    reach = _DEVIATIONS * t.detach().sqrt()
    low = (start - reach).clamp(min=0)
    half_width = ((start + reach).clamp(max=pi) - low) / 2
    nodes, weights = torch.tensor(_legendre(), dtype=t.dtype, device=t.device)
    return low + half_width * (nodes + 1), half_width * weights


@functools.cache
def _legendre() -> np.ndarray:
    return np.stack(np.polynomial.legendre.leggauss(_NODES))

"""The retractions for n = 2 and 3 in plain torch, where each is a turn about one axis.

A turn by `angle` is held as a unit quaternion: `w = cos(angle / 2)`, and a vector `v` of length
`sin(angle / 2)`. Its matrix is `I + 2 w hat(v) + 2 hat(v)^2`.

On a GPU every operation is a launch, so these use few, and none waits for the device.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross, vector_norm

from .._common.modes import is_differentiated, traced
from .._common.series import LIMIT
from .algebra import hat
from .domain import check_domain

# Below this `|z|^2` the derivatives of `|z|` would cancel, so formulas in `|z|^2` take over.
_NEAR_ZERO = 0.25
_DEGREE_NEAR_ZERO = {torch.float32: 3, torch.float64: 7}


class Turn(NamedTuple):
    """The quaternions of retractions, and how often each increment was halved on the way."""

    w: Tensor  # (..., 1)
    v: Tensor  # (..., dim)
    halvings: Tensor | None = None  # (..., 1); only "split" halves

    def offset(self) -> Tensor:
        """The matrices less the identity, `(..., n, n)`."""
        V = hat(self.v)
        return 2 * torch.addcmul(V @ V, self.w.unsqueeze(-1), V)

    def apply(self, R: Tensor, world: bool) -> Tensor:
        """`R`, `(..., 3, 3)`, times the matrices; in the `world` frame, the product reversed."""
        if world:
            v = self.v.unsqueeze(-1)
            once = cross(v, R, dim=-2)
            twice = cross(v, once, dim=-2)
        else:
            v = self.v.unsqueeze(-2)
            once = cross(R, v)
            twice = cross(once, v)
        return R.add(torch.addcmul(twice, self.w.unsqueeze(-1), once), alpha=2)


def retraction(kind: str, z: Tensor) -> Turn:
    """The retractions of `hat(z)`, for coordinates `(..., 1)` or `(..., 3)`."""
    if kind == "cayley":
        w = (1 + _squared_norm(z) / 4).rsqrt()
        return Turn(w, w / 2 * z)
    if kind == "tasp":
        square = _squared_norm(z)
        check_domain(square.detach().sqrt().squeeze(-1))
        w, scale = _tasp(square)
        return Turn(w, scale * z)
    if not (is_differentiated(z) or traced()):
        # Below eps, the ratio of the sine to the norm is constant to rounding.
        norm = vector_norm(z, dim=-1, keepdim=True).clamp(min=torch.finfo(z.dtype).eps)
        w, scale, halvings = _from_norm(kind, norm)
        return Turn(w, scale * z, halvings)

    # Each branch sees only arguments at which its derivatives are finite.
    square = _squared_norm(z)
    w, scale, halvings = _from_norm(kind, square.clamp(min=_NEAR_ZERO).sqrt())
    near = square < _NEAR_ZERO
    smooth_form = _exp_near_zero if kind == "exp" else _tasp
    near_w, near_scale = smooth_form(square.clamp(max=_NEAR_ZERO))
    return Turn(torch.where(near, near_w, w), torch.where(near, near_scale, scale) * z, halvings)


def _squared_norm(z: Tensor) -> Tensor:
    return (z * z).sum(-1, keepdim=True)


def _from_norm(kind: str, norm: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
    """`w`, `|v| / |z|` and the halvings of "exp" or "split", from a positive `|z|`."""
    angle = norm
    halvings = None
    if kind == "split":
        halvings = (norm.detach() / LIMIT["split"]).log2().ceil().clamp(min=0)
        pieces = halvings.exp2()
        angle = pieces * (norm / pieces).asin()
    half = angle / 2
    return half.cos(), half.sin() / norm, halvings


def _tasp(square: Tensor) -> tuple[Tensor, Tensor]:
    """`w` and `|v| / |z|` of a turn by `asin |z|`, from `|z|^2`."""
    twice_w = (2 + (4 - 4 * square).sqrt()).sqrt()
    return twice_w / 2, twice_w.reciprocal()


def _exp_near_zero(square: Tensor) -> tuple[Tensor, Tensor]:
    """`w` and `|v| / |z|` of a turn by `|z|`, from `|z|^2`, by their nested Taylor series."""
    one = torch.ones_like(square)
    cosine = one
    sinc = one
    for k in range(2 * _DEGREE_NEAR_ZERO[square.dtype], 0, -2):
        cosine = torch.addcmul(one, square, cosine, value=-1 / (4 * k * (k - 1)))
        sinc = torch.addcmul(one, square, sinc, value=-1 / (4 * k * (k + 1)))
    return cosine, sinc / 2

"""The retractions for n = 2 and 3 in plain torch, where each is a turn about one axis.

A turn by `angle` is held as a unit quaternion: `w = cos(angle / 2)`, and a vector `v` of length
`sin(angle / 2)`. Its matrix is `I + 2 w hat(v) + 2 hat(v)^2`.

On a GPU every operation is a launch, so these use few, and none waits for the device.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross, vector_norm

from .._common.graph import gradients_through
from .._common.modes import is_differentiated, traced, transformed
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
        w, scale, halvings = _from_norm(kind, _positive_norm(z))
        return Turn(w, scale * z, halvings)

    # Each branch sees only arguments at which its derivatives are finite.
    square = _squared_norm(z)
    w, scale, halvings = _from_norm(kind, square.clamp(min=_NEAR_ZERO).sqrt())
    near = square < _NEAR_ZERO
    smooth_form = _exp_near_zero if kind == "exp" else _tasp
    near_w, near_scale = smooth_form(square.clamp(max=_NEAR_ZERO))
    return Turn(torch.where(near, near_w, w), torch.where(near, near_scale, scale) * z, halvings)


def turn(R: Tensor, z: Tensor, kind: str, world: bool) -> tuple[Tensor, Tensor | None]:
    """`R`, `(..., 3, 3)`, turned by the coordinates `z`, `(..., 3)`, and the halvings."""
    if kind in LIMIT and not (traced() or transformed()) and is_differentiated(z):
        return _TurnWithGradient.apply(R, z, kind, world)
    quaternions = retraction(kind, z)
    return quaternions.apply(R, world), quaternions.halvings


class _TurnWithGradient(torch.autograd.Function):
    """A turn by "exp" or "split". Its backward pass takes far fewer operations than autograd's."""

    @staticmethod
    def forward(
        ctx: Any, R: Tensor, z: Tensor, kind: str, world: bool
    ) -> tuple[Tensor, Tensor | None]:
        norm = _positive_norm(z)
        w, scale, halvings = _from_norm(kind, norm)
        ctx.kind = kind
        ctx.world = world
        ctx.save_for_backward(R, z, norm, w, scale, halvings)
        ctx.set_materialize_grads(False)
        if halvings is not None:
            ctx.mark_non_differentiable(halvings)
        return Turn(w, scale * z).apply(R, world), halvings

    @staticmethod
    def backward(ctx: Any, grad: Tensor | None, _: None) -> tuple[Tensor | None, ...]:
        R, z, norm, w, scale, halvings = ctx.saved_tensors
        if grad is None:
            return None, None, None, None
        if torch.is_grad_enabled():  # a second derivative

            def by_autograd(R: Tensor, z: Tensor) -> Tensor:
                return retraction(ctx.kind, z).apply(R, ctx.world)

            return *gradients_through(by_autograd, [R, z], [grad]), None, None

        v = scale * z
        grad_R = Turn(-w, v).apply(grad, ctx.world)  # the inverse turn
        # `torque` is the gradient with respect to a small turn of `R`, made before this one.
        if ctx.world:
            torque = cross(R, grad_R, dim=-2).sum(-1)
            around = cross(v, torque)
        else:
            torque = cross(grad_R, R).sum(-2)
            around = cross(torque, v)

        # The Jacobian from `z` to that turn: across the axis, `sin(angle) / |z|` and a twist; along
        # it, the slope of the angle in `|z|`.
        twice_scale = 2 * scale
        across = twice_scale * w
        slope = 1.0
        if halvings is not None:
            slope = (1 - (norm / halvings.exp2()).square()).rsqrt()
        axis = z / norm
        along = (slope - across) * (axis * torque).sum(-1, keepdim=True)
        grad_z = (across * torque).addcmul(twice_scale, around).addcmul(along, axis)
        return grad_R, grad_z, None, None


def _positive_norm(z: Tensor) -> Tensor:
    """`|z|`, but at least eps. Below that, the ratio of a sine to it is constant to rounding."""
    return vector_norm(z, dim=-1, keepdim=True).clamp(min=torch.finfo(z.dtype).eps)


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

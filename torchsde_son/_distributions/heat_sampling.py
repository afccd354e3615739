"""Exact draws from the heat kernel of SO(3), by rejection. The `heat` program is its twin."""

from collections.abc import Callable
from math import pi
from typing import Any

import torch
from torch import Tensor

from .._common.modes import transformed
from .._geometry.quaternion import angle_over_sine
from .heat_kernel import character_sum

_UNIFORM_PROPOSALS = 3.0  # At this time either kind of proposal is accepted with probability 0.69.

# From times, `(...)`, to rotation vectors, `(..., 3)`, and their chances of acceptance, `(...)`.
Proposal = Callable[[Tensor], tuple[Tensor, Tensor]]


def sample_rotation_vectors(t: Tensor) -> Tensor:
    """One draw for each of the `(...)` times, as `(..., 3)` coordinates without a gradient."""
    t = t.detach()
    if not transformed():
        return _Rejection.forward(t)
    # A random number has every axis along which `vmap` wants different draws, and lends them to t.
    return _Rejection.apply(t + 0 * torch.rand((), dtype=t.dtype, device=t.device))


class _Rejection(torch.autograd.Function):
    """Rejection selects by masks, which `vmap` cannot map. So a mapped axis joins the batch."""

    @staticmethod
    def forward(t: Tensor) -> Tensor:
        is_late = t > _UNIFORM_PROPOSALS
        vectors = t.new_empty(*t.shape, 3)
        vectors[~is_late] = _first_accepted(_propose_gaussian, t[~is_late])
        vectors[is_late] = _first_accepted(_propose_uniform, t[is_late])
        return vectors

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.mark_non_differentiable(output)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[int], t: Tensor) -> tuple[Tensor, int]:
        if info.randomness != "different":
            raise ValueError(
                "`IGSO3` draws by rejection, so different variances cannot share their random "
                "numbers. Pass `randomness='different'` to `vmap`."
            )
        return _Rejection.apply(t), in_dims[0]


def _first_accepted(propose: Proposal, t: Tensor) -> Tensor:
    """For each of the `(batch,)` times, the first of its proposals to be accepted."""
    vectors = t.new_empty(len(t), 3)
    pending = torch.arange(len(t), device=t.device)
    while len(pending):
        # A round has a fixed cost, so few samples make many proposals each.
        tries = min(1 + 2048 // len(pending), 16)
        proposals, chances = propose(t[pending, None].expand(-1, tries))
        # A NaN counts as accepted, so that an invalid time cannot make the loop endless.
        rejected = torch.rand_like(chances) >= chances
        all_rejected, first = rejected.min(-1)
        vectors[pending] = proposals[torch.arange(len(pending), device=t.device), first]
        pending = pending[all_rejected]
    return vectors


def _propose_gaussian(t: Tensor) -> tuple[Tensor, Tensor]:
    """Normal rotation vectors, and their chances under the heat kernel of the unit quaternions.

    That kernel has angles up to 2 pi and only the even images, so unlike the kernel of SO(3) it
    stays below the normal density. It covers that kernel twice.
    """
    vectors = t.sqrt()[..., None] * torch.randn(*t.shape, 3, dtype=t.dtype, device=t.device)
    angle = torch.linalg.vector_norm(vectors, dim=-1).clamp(max=2 * pi)
    behind = (angle - 4 * pi) * torch.exp(-4 * pi * (2 * pi - angle) / t)
    ahead = (angle + 4 * pi) * torch.exp(-4 * pi * (2 * pi + angle) / t)
    return vectors, torch.sinc(angle / (2 * pi)) * (1 + (behind + ahead) / angle)


def _propose_uniform(t: Tensor) -> tuple[Tensor, Tensor]:
    """Haar rotation vectors, and their chances: the density there over that at the identity."""
    q = torch.randn(4, *t.shape, dtype=t.dtype, device=t.device)
    q = q / q.square().sum(0).sqrt()
    w = q[0].abs()
    v = q[1:]
    excess, _ = character_sum(torch.stack([2 * w.square() - 1, torch.ones_like(w)]), t)
    vectors = (angle_over_sine(w, v) * v).movedim(0, -1)
    return vectors, (1 + excess[0]) / (1 + excess[1])

"""How coordinates `v` move a frame `X`, `(..., n, p)`: by `hat(v) X`, to which many `v` lead."""

import math

import torch
from torch import Tensor

from .._geometry.algebra import basis, hat, identity_like, vee
from .space import Space, State


def motion(space: Space, y: State, v: Tensor) -> Tensor:
    """How `v`, `(..., size)`, moves all the frames and the vector, as `(..., flat_size)`."""
    rotational, linear = space.split(v)
    entries = motion_of_frames(y.R, rotational)
    if space.axes:
        entries = entries.flatten(-2)
    if y.x is None:
        return entries
    return torch.cat([entries, linear], -1)


def motion_of_frames(X: Tensor, v: Tensor) -> Tensor:
    """`hat(v) X` as a vector, `(..., n p)`, as long as the least `v` that moves `X` so."""
    return _isometric(X, hat(v) @ X).flatten(-2)


def _isometric(X: Tensor, dX: Tensor) -> Tensor:
    """A turn within the frame shows in two of its columns, and must count only once."""
    if X.shape[-1] == 1:
        return dX
    return dX - (1 - math.sqrt(1 / 2)) * (X @ (X.mT @ dX))


def scales_of_entries(space: Space, b: Tensor) -> Tensor:
    """Isotropic noise as a scale for each entry of a `motion`."""
    if b.shape[-1] == 1:
        return b
    rotational, linear = space.split(b)
    entries = rotational[..., :1].expand(*rotational.shape[:-1], math.prod(space.shape[-2:]))
    if space.axes:
        entries = entries.flatten(-2)
    return torch.cat([entries, linear], -1)


def reach(X: Tensor, b: Tensor) -> Tensor:
    """The motion by each channel of diagonal noise `b`, `(..., dim)`, as `(..., n p, dim)`."""
    n = X.shape[-2]
    rows, columns = basis(n, X.device)
    places = torch.arange(n, device=X.device)
    # The basis matrix with +1 at (i, j) takes row j of `X` to row i, and minus row i to row j.
    to_row = (places == rows[:, None])[..., None] * X[..., columns, None, :]
    to_column = (places == columns[:, None])[..., None] * X[..., rows, None, :]
    dX = (to_row - to_column) * b[..., None, None]
    return _isometric(X.unsqueeze(-3), dX).flatten(-2).mT


def with_radial_channels(space: Space, X: Tensor, reach: Tensor) -> Tensor:
    """The motions `reach`, `(..., flat_size, m)`, and one more for each sphere, straight off it.

    No drift has a part in those directions, so they raise the rank and change no solution.
    """
    radial = X.detach()
    if space.axes:
        same_sphere = identity_like(radial.squeeze(-1).mT).unsqueeze(-2)
        radial = (radial * same_sphere).flatten(-3, -2)
    radial = torch.nn.functional.pad(radial, (0, 0, 0, reach.shape[-2] - radial.shape[-2]))
    typical = reach.detach().abs().amax((-2, -1), keepdim=True)
    return torch.cat([reach, typical * radial], -1)


def least_squared_norm(X: Tensor, b: Tensor, gap: Tensor) -> tuple[Tensor, Tensor]:
    """The least `|u|^2` with which `b * u` moves `X` as `gap` does. Both are `(..., dim)`.

    Returns:
        That number, `(..., 1)`; and whether it is of no use, `(...)`, because the noise reaches
        some direction too weakly for these normal equations.
    """
    variances = b.square()
    G = _gram(X, variances)
    target = (hat(gap) @ X).flatten(-2).unsqueeze(-1)
    L, failure = torch.linalg.cholesky_ex(G)
    multiplier = torch.cholesky_solve(target, L)
    # The dual objective. It is stationary in the multiplier, so the solve's error enters squared.
    pulled_back = 2 * vee(multiplier.reshape(X.shape) @ X.mT)
    cost = (variances * pulled_back.square()).sum(-1, keepdim=True)
    squares = 2 * (multiplier * target).sum(-2) - cost

    eps = torch.finfo(X.dtype).eps
    pivots = L.detach().diagonal(dim1=-2, dim2=-1).square()
    diagonal = G.detach().diagonal(dim1=-2, dim2=-1)
    is_firm = pivots > eps**0.4 * diagonal + eps * diagonal.mean(-1, keepdim=True)
    return squares, (failure != 0) | ~is_firm.all(-1)


def _gram(X: Tensor, variances: Tensor) -> Tensor:
    """The covariance of `hat(b * dW) X` in unit time, `(..., n p, n p)`, made invertible.

    With `S_ij` the variance in the plane of the axes i and j, its entry for `(i, a)` and `(j, c)`
    is `delta_ij sum_l S_il X_la X_lc - S_ij X_ja X_ic`. Nothing moves `X` off its manifold, so a
    multiple of the projector on the normal space is added, which changes no solution.
    """
    p = X.shape[-1]
    S = hat(variances) * hat(X.new_ones(variances.shape[-1]))
    products = X.unsqueeze(-1) * X.unsqueeze(-2)
    own = (S @ products.flatten(-2)).unflatten(-1, (p, p))
    # From here on, the last four axes are i, a, j and c.
    same_row = identity_like(S)[:, None, :, None]
    same_column = identity_like(products)[:, None, :]
    crossed = X.mT[..., None, :, :, None] * X[..., :, None, None, :]
    covariance = same_row * own[..., :, :, None, :] - S[..., :, None, :, None] * crossed
    normal = (same_column * (X @ X.mT)[..., :, None, :, None] + crossed) / 2
    typical = variances.detach().mean(-1)[..., None, None, None, None]
    return (covariance + typical * normal).flatten(-2).flatten(-3, -2)

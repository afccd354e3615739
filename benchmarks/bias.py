"""The error in `E[tr R] / 3` at time 1, computed without sampling.

The equations commute with conjugation, so the expected final trace is a function of the present
angle alone. One step of a solver acts on polynomials in its cosine as a small matrix, which
quadrature over the noise gives. The exact value comes from the generator in the same way.
"""

import functools
import math

import numpy as np
import torch
from brownian import Increments
from numpy.polynomial import chebyshev, hermite_e
from torch import Tensor

import torchsde_son as son

STARTS = np.linspace(0, math.pi, 33)  # angles, the identity first
COSINES = chebyshev.chebpts1(10)
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(COSINES, 9))


class Pulled(son.SOnSDE):
    """A pull towards the identity, with noise that is strongest there, in either calculus."""

    def __init__(self, sde_type: str = "stratonovich") -> None:
        super().__init__(3, "isotropic", sde_type)

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        if self.sde_type == "stratonovich":
            return -0.5 * son.vee(R)
        return -(0.5 + 0.1 * self.diffusion(t, R)[:, None]) * son.vee(R)

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        return 0.7 + 0.1 * (R[:, 0, 0] + R[:, 1, 1] + R[:, 2, 2])


def _mean_trace(operator: np.ndarray) -> np.ndarray:
    """Apply an operator on values at `COSINES` to `tr R / 3`, and read it at `STARTS`."""
    return chebyshev.chebval(np.cos(STARTS), TO_COEFFICIENTS @ operator @ ((1 + 2 * COSINES) / 3))


def _derivative(order: int) -> np.ndarray:
    """The matrix that takes a polynomial's values at `COSINES` to those of its derivative."""
    return chebyshev.chebval(COSINES, chebyshev.chebder(TO_COEFFICIENTS, order)).T


@functools.cache
def _pulled_exactly() -> np.ndarray:
    """The mean under `Pulled`, from its generator as an operator on functions of the cosine."""
    cosine = COSINES[:, None]
    diffusion = 0.8 + 0.2 * cosine
    first = _derivative(1)
    laplacian = (1 - cosine**2) * _derivative(2) - (1 + 2 * cosine) * first
    generator = (0.5 + 0.1 * diffusion) * (1 - cosine**2) * first + diffusion**2 / 2 * laplacian
    return _mean_trace(torch.linalg.matrix_exp(torch.tensor(generator)).numpy())


def _quadrature(pieces: int, order: int) -> tuple[Tensor, np.ndarray]:
    """Gauss-Hermite nodes for `(pieces, 3)` standard normals, `(pieces, nodes, 3)`, and weights."""
    nodes, weights = map(torch.tensor, hermite_e.hermegauss(order))
    axes = 3 * pieces
    all_nodes = torch.cartesian_prod(*[nodes] * axes).view(-1, pieces, 3).transpose(0, 1)
    all_weights = torch.cartesian_prod(*[weights / weights.sum()] * axes).prod(1)
    return all_nodes, all_weights.numpy()


@torch.no_grad()
def biases(sde: son.SOnSDE, method: str, steps: int) -> np.ndarray:
    """From each of `STARTS`, for `Pulled` or for `BrownianMotion(3)`."""
    if method == "lie_weak2":  # it reads the increments of both halves of a step
        normals, weight = _quadrature(pieces=2, order=6)
    else:
        normals, weight = _quadrature(pieces=1, order=16)
    bm = Increments(normals / math.sqrt(len(normals) * steps), 1 / steps)
    rows = []
    for angle in np.arccos(COSINES):
        R0 = son.exp(son.hat(torch.tensor([0, 0, angle]))).expand(len(weight), 3, 3)
        R = son.sdeint(sde, R0, [0, 1 / steps], bm, method, dt=1)[-1]
        cosines = (R.diagonal(0, 1, 2).sum(1).numpy() - 1) / 2
        rows.append(weight @ chebyshev.chebvander(cosines, 9) @ TO_COEFFICIENTS)
    exact = _pulled_exactly() if isinstance(sde, Pulled) else _mean_trace(np.eye(10) / math.e)
    return abs(_mean_trace(np.linalg.matrix_power(np.stack(rows), steps)) - exact)

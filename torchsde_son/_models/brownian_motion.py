"""Brownian motion on SO(n)."""

import math

import torch
from torch import Tensor

from .._common.arrays import as_tensor
from .._equation.base import SOnSDE
from .._equation.roles import still_uses


class BrownianMotion(SOnSDE):
    """No drift, and `b_j = sigma e_j`. Then `E[R_t] = exp(-(n-1) sigma^2 t / 2) R_0`.

    The paper's first experiment has `sigma = 2**-0.5`. `sigma` may be a number, a tensor with one
    entry or one for each sample, or a `torch.nn.Parameter` to be learnt.
    """

    def __init__(self, n: int, sigma: float | Tensor = 1.0) -> None:
        # A subclass's own coefficients come with no promise.
        methods = "drift", "diffusion", "drift_and_diffusion", "prior_drift"
        constant = still_uses(self, BrownianMotion, *methods)
        super().__init__(n, noise="isotropic", state_dependent=not constant)
        sigma = as_tensor(sigma) if hasattr(sigma, "__len__") else sigma
        if not isinstance(sigma, Tensor) and not 0 <= sigma < math.inf:
            raise ValueError(f"`sigma` must be finite and not negative, but is {sigma}.")
        if isinstance(sigma, Tensor) and not isinstance(sigma, torch.nn.Parameter):
            self.register_buffer("sigma", sigma)
        else:
            self.sigma = sigma

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return R.new_zeros(self.dim)

    def diffusion(self, t: Tensor, R: Tensor) -> float | Tensor:
        return self.sigma

"""Brownian motion on SO(n)."""

import math

import torch
from torch import Tensor

from .._common.arrays import as_tensor
from .._equation.base import SOnSDE
from .._equation.roles import still_uses


class BrownianMotion(SOnSDE):
    """No drift, and `b_j = sigma e_j`. Then `E[R_t] = exp(-(n-1) sigma^2 t / 2) R_0`.

    Wang and Solo's first experiment has `sigma = 2**-0.5`.

    Args:
        n: The size of the matrices.
        sigma: A number, a tensor with one entry or one for each sample, or a
            `torch.nn.Parameter` to be learnt.
    """

    def __init__(self, n: int, sigma: float | Tensor = 1.0) -> None:
        # A subclass's own coefficients may read the state.
        methods = "drift", "diffusion", "drift_and_diffusion", "prior_drift"
        is_constant = still_uses(self, BrownianMotion, *methods)
        super().__init__(n, noise="isotropic", state_dependent=not is_constant)
        if hasattr(sigma, "__len__"):  # a list or an array
            sigma = as_tensor(sigma)
        if not isinstance(sigma, Tensor) and not 0 <= sigma < math.inf:
            raise ValueError(f"`sigma` must be finite and not negative, but is {sigma}.")
        if isinstance(sigma, Tensor) and not isinstance(sigma, torch.nn.Parameter):
            self.register_buffer("sigma", sigma)  # so that it follows `to` and `double`
        else:
            self.sigma = sigma

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return R.new_zeros(self.dim)

    def diffusion(self, t: Tensor, R: Tensor) -> float | Tensor:
        return self.sigma

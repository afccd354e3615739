"""Given increments as a torchsde Brownian object, so that all solvers follow one path."""

from typing import Any

import torch
import torchsde
from torch import Tensor


class Increments(torchsde.BaseBrownian):
    """The piecewise linear path with increments `dW` over equal steps up to `end`."""

    levy_area_approximation, device = "foster", torch.device("cpu")
    shape = property(lambda self: self.dW.shape[1:])
    dtype = property(lambda self: self.dW.dtype)

    def __init__(self, dW: Tensor, end: float = 1.0) -> None:
        self.dW, self.rate = dW, len(dW) / end

    def __call__(self, ta: Any, tb: Any, return_U: bool = False, return_A: bool = False) -> Any:
        pieces = self.dW[round(float(ta) * self.rate) : round(float(tb) * self.rate)]
        if not return_A:
            return pieces.sum(0)
        J = torch.einsum("sbi,sbj->bij", pieces.cumsum(0), pieces)
        return pieces.sum(0), (J - J.mT) / 2

    def __repr__(self) -> str:
        return "Increments"

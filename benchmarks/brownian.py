"""Given increments as a torchsde Brownian object, so that all solvers follow one path."""

import torch
import torchsde
from torch import Tensor


class Increments(torchsde.BaseBrownian):
    """The piecewise linear path with increments `dW` over equal steps up to `end`."""

    levy_area_approximation = "foster"
    device = torch.device("cpu")

    def __init__(self, dW: Tensor, end: float = 1.0) -> None:
        self.dW = dW
        self.rate = len(dW) / end

    @property
    def shape(self) -> torch.Size:
        return self.dW.shape[1:]

    @property
    def dtype(self) -> torch.dtype:
        return self.dW.dtype

    def __call__(
        self, ta: float | Tensor, tb: float | Tensor, return_U: bool = False, return_A: bool = False
    ) -> Tensor | tuple[Tensor, Tensor]:
        pieces = self.dW[round(float(ta) * self.rate) : round(float(tb) * self.rate)]
        if not return_A:
            return pieces.sum(0)
        J = torch.einsum("sbi,sbj->bij", pieces.cumsum(0), pieces)
        return pieces.sum(0), (J - J.mT) / 2

    def __repr__(self) -> str:
        return "Increments"

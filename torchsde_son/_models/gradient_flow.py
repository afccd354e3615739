"""The noisy gradient flow of Wang and Solo's second experiment."""

from torch import Tensor

from .._equation.base import SOnSDE
from .._geometry.algebra import vee
from .._geometry.logarithm import log


class NoisyGradientFlow(SOnSDE):
    """Descent towards the identity, with isotropic noise that vanishes there:

    dR = -R log(R) dt + tau(R) sum_j R E_j o dW_j,     tau(R) = 1/2 - tr(R) / (2n)
    """

    def __init__(self, n: int) -> None:
        super().__init__(n, noise="isotropic", sde_type="stratonovich")

    def drift(self, t: Tensor, R: Tensor) -> Tensor:
        return -vee(log(R))

    def diffusion(self, t: Tensor, R: Tensor) -> Tensor:
        trace = R.diagonal(dim1=-2, dim2=-1).sum(-1)
        return 1 / 2 - trace / (2 * self.n)

    def stratonovich_correction(self, t: Tensor, R: Tensor) -> Tensor:
        # tau (R - R^T) / (4n). The paper prints twice this, against its own conversion formula.
        return self.diffusion(t, R).unsqueeze(-1) * vee(R) / (2 * self.n)

"""An `SOnSDE` as torchsde's own methods see it: an equation for the entries of the matrices."""

import torch
from torch import Tensor

from .._common.modes import full_precision
from .._geometry.algebra import hat
from .equation import Equation
from .report import Moment
from .space import State


class Embedded:
    """torchsde's `f`, `g` and `h` at one time and state. Each method gives flat tensors."""

    def __init__(self, equation: Equation, t: Tensor, y: State) -> None:
        self._equation = equation
        self._space = equation.space
        self._at = Moment.apart(t)
        self._y = y
        self._is_ito = equation.sde_type == "ito"

    def f(self) -> Tensor:
        with full_precision(self._equation.device):
            if self._is_ito:
                return self._flat_drift(*self._equation.coefficients(self._at, self._y))
            return self._flat_drift(self._equation.drift(self._at, self._y), None)

    def h(self) -> Tensor:
        with full_precision(self._equation.device):
            prior = self._equation.prior_drift(self._at, self._y)
            if self._is_ito:
                return self._flat_drift(prior, self._equation.diffusion(self._at, self._y))
            return self._flat_drift(prior, None)

    def g(self, dW: Tensor | None) -> Tensor:
        """The matrix `g`, or its product with `dW` if that is given."""
        with full_precision(self._equation.device):
            return self._flat_noise(self._equation.diffusion(self._at, self._y), dW)

    def f_and_g(self, dW: Tensor | None) -> tuple[Tensor, Tensor]:
        with full_precision(self._equation.device):
            a, b = self._equation.coefficients(self._at, self._y)
            return self._flat_drift(a, b), self._flat_noise(b, dW)

    def _flat_drift(self, a: Tensor | None, b: Tensor | None) -> Tensor:
        """With the normal drift that keeps an Itô equation on the group."""
        space = self._space
        y = self._y
        if a is None:
            a = y.R.new_zeros(())
        velocity = space.velocity(y, a.expand(len(y.R), space.size))
        if self._is_ito and b is not None:
            normal = space.act(y.R, self._sum_of_squares(b)) / 2
            velocity = velocity._replace(R=velocity.R + normal)
        return space.flatten(velocity)

    def _flat_noise(self, b: Tensor | None, dW: Tensor | None) -> Tensor:
        equation = self._equation
        if dW is None:
            units = torch.eye(equation.channels, dtype=equation.dtype, device=equation.device)
            return self._flat_noise(b, units[:, None]).movedim(0, -1)
        noise = equation.assemble(self._at, self._y, 1.0, dW, None, b).coordinates()
        noise = noise.expand(*dW.shape[:-2], equation.batch, self._space.size)
        return self._space.flatten(self._space.velocity(self._y, noise))

    def _sum_of_squares(self, b: Tensor) -> Tensor:
        """`sum_j hat(b_j)^2` for each rotation."""
        space = self._space
        if self._equation.noise == "general":
            columns, _ = space.split(b.movedim(-1, 0))
            B = hat(columns)
            return (B @ B).sum(0)
        # The square of a basis matrix is -1 at two places on the diagonal.
        scales, _ = space.split(b.expand(-1, space.size))
        return -torch.diag_embed(hat(scales).square().sum(-1))

"""Milstein's method on the group."""

from torch import Tensor

from .._equation.equation import Equation
from .._equation.space import State
from .._geometry.algebra import identity_like
from .scheme import Retract, Scheme, Step


class LieMilstein(Scheme):
    """The Euler increment plus the terms in the iterated integrals `J_ij` of `dW_i dW_j`:

        Z = a h + sum_j b_j dW_j + sum_ij (J_ij (derivative of b_j along b_i) + A_ij [b_i, b_j] / 2)

    Strong order 1 given true Lévy areas `A`, and weak order 1, for one evaluation of the
    coefficients and the derivatives of the diffusion. Use it when the path itself matters.
    """

    strong_order = 1.0
    weak_order = 1.0
    retractions = ("exp", "tasp", "cayley")
    extra_noise = "area"

    @staticmethod
    def advance(equation: Equation, retract: Retract, step: Step, y: State) -> State:
        A = step.extra
        assert A is not None
        J = _iterated_integrals(equation, step, A) if equation.state_dependent else None
        Z, b, derivative = equation.increment_with_derivative(step.start, y, step.h, step.dW, J)
        if b is None:
            return retract(y, Z)
        second_order = equation.half_brackets(b, A)
        if derivative is not None:
            second_order = second_order + derivative
        return retract(y, Z.plus(second_order))


def _iterated_integrals(equation: Equation, step: Step, A: Tensor) -> Tensor:
    """`J`, `(batch, channels, channels)`, in the equation's calculus."""
    J = step.dW.unsqueeze(-1) * step.dW.unsqueeze(-2) / 2 + A
    if equation.sde_type == "stratonovich":
        return J
    length = step.h * equation.direction
    if isinstance(length, Tensor):
        length = length[..., None]
    return J - length / 2 * identity_like(J)

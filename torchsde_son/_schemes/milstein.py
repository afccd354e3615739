"""Milstein's method on the group."""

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
        t, _, h, dW, A = step
        assert A is not None
        J = None
        if equation.state_dependent:
            J = dW.unsqueeze(-1) * dW.unsqueeze(-2) / 2 + A
            if equation.sde_type == "ito":
                length = h * equation.direction
                length = length if isinstance(length, float) else length[..., None]
                J = J - length / 2 * identity_like(J)
        a = equation.drift(t, y)
        b, derivative = equation.diffusion_and_derivative(t, y, J)
        Z = equation.assemble(t, y, h, dW, a, b)
        if b is not None:
            brackets = equation.half_brackets(b, A)
            Z = Z.plus(brackets if derivative is None else brackets + derivative)
        return retract(y, Z)

"""Heun's method on the group."""

from .._equation.equation import Equation
from .._equation.increment import combine
from .._equation.space import State
from .scheme import Retract, Scheme, Step


class LieHeun(Scheme):
    """The mean of the Stratonovich increments at both ends of a trial step.

    Order 2 without noise, strong order 1 with one noise channel, and otherwise strong order 1/2
    and weak order 1, for two evaluations of the coefficients. It needs no derivative of a
    Stratonovich equation, and is their default.
    """

    strong_order = 0.5
    weak_order = 1.0
    retractions = ("exp", "tasp", "cayley")

    @staticmethod
    def advance(equation: Equation, retract: Retract, step: Step, y: State) -> State:
        Z0 = equation.increment(step.start, y, step.h, step.dW, "stratonovich")
        Z1 = equation.increment(step.end, retract(y, Z0), step.h, step.dW, "stratonovich")
        return retract(y, combine((1 / 2, 1 / 2), (Z0, Z1)))

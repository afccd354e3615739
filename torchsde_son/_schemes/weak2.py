"""Ninomiya and Ninomiya's scheme of weak order 2, on the group."""

import math

from torch import Tensor

from .._equation.equation import Equation
from .._equation.increment import Increment, combine
from .._equation.space import State
from .scheme import Retract, Scheme, Step


class LieWeak2(Scheme):
    """Two flows of the Stratonovich equation, driven by `dW/2 +- xi/sqrt(2)`.

    Each lasts half the step, and `xi` is an independent copy of `dW`. Weak order 2 and strong
    order 1/2, for eight evaluations of the coefficients. Use it for expectations and distributions.
    Only the exponential keeps that order.
    """

    strong_order = 0.5
    weak_order = 2.0
    retractions = ("exp",)
    extra_noise = "copy"

    @staticmethod
    def advance(equation: Equation, retract: Retract, step: Step, y: State) -> State:
        xi = step.extra
        assert xi is not None
        half = step.dW / 2
        y = _flow(equation, retract, step, 0.0, half.add(xi, alpha=math.sqrt(1 / 2)), y)
        return _flow(equation, retract, step, 0.5, half.sub(xi, alpha=math.sqrt(1 / 2)), y)


def _flow(
    equation: Equation, retract: Retract, step: Step, start: float, dW: Tensor, y: State
) -> State:
    """Half a step by the commutator-free method of order 4 of Celledoni, Marthinsen and Owren.

    Its error of degree 5 is odd in the noise at leading order, and so has no mean.
    """
    h = step.h / 2

    def slope(fraction: float, state: State) -> Increment:
        return equation.increment(step.at(start + fraction / 2), state, h, dW, "stratonovich")

    Z1 = slope(0, y)
    if equation.is_constant():  # the flow is then one exponential
        return retract(y, Z1)
    middle = retract(y, combine((1 / 2,), (Z1,)))
    Z2 = slope(1 / 2, middle)
    Z3 = slope(1 / 2, retract(y, combine((1 / 2,), (Z2,))))
    Z4 = slope(1, retract(middle, combine((1, -1 / 2), (Z3, Z1))))
    y = retract(y, combine((1 / 4, 1 / 6, 1 / 6, -1 / 12), (Z1, Z2, Z3, Z4)))
    return retract(y, combine((-1 / 12, 1 / 6, 1 / 6, 1 / 4), (Z1, Z2, Z3, Z4)))

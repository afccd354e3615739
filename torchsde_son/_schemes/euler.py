"""The three Euler-Maruyama schemes. They share the increment, and differ in the retraction."""

from .._equation.equation import Equation
from .._equation.space import State
from .scheme import Retract, Scheme, Step


class _EulerMaruyama(Scheme):
    strong_order = 0.5
    weak_order = 1.0
    is_euler = True

    @staticmethod
    def advance(equation: Equation, retract: Retract, step: Step, y: State) -> State:
        # Algorithm 1 of the paper:  Z = hat(a) h + sum_j hat(b_j) dW_j,  R <- R retraction(Z).
        Z = equation.increment(step.start, y, step.h, step.dW, "ito")
        return retract(y, Z)


class STaSP(_EulerMaruyama):
    """Stochastic tangent space parametrization: `R <- R (Z + sqrt(I - Z^T Z))`.

    Strong order 1/2 and weak order 1, for one evaluation of the coefficients. It is the default
    for Itô equations. The option "large_step" says what happens as `|Z|_2` nears 1. From X. Wang
    and V. Solo, "Tangent Space Parametrization for Stochastic Differential Equations on SO(n)".
    """

    retractions = ("tasp",)


class SLEM(_EulerMaruyama):
    """Stochastic Lie Euler-Maruyama: `R <- R exp(Z)`.

    Strong order 1/2 and weak order 1, for one evaluation of the coefficients. It is exact for a
    drift that is constant over each step, however fast, so use it for sampled angular rates. It
    is the scheme that Wang and Solo compare with.
    """

    retractions = ("exp",)


class CayleyEM(_EulerMaruyama):
    """Euler-Maruyama with the Cayley transform: `R <- R (I - Z/2)^-1 (I + Z/2)`.

    Strong order 1/2 and weak order 1, for one evaluation of the coefficients. Its cost does not
    grow with the size of the step.
    """

    retractions = ("cayley",)

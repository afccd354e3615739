"""Dormand and Prince's 5(4) pair on the group, for equations without noise."""

from torch import Tensor

from .._common.recording import sealed
from .._equation.equation import Equation
from .._equation.increment import Increment, combine
from .._equation.space import Space, State
from .scheme import Retract, Scheme, Step

# The Butcher tableau, from the second stage on: its time, and the weights of the earlier slopes.
_STAGES = (
    (1 / 5, (1 / 5,)),
    (3 / 10, (3 / 40, 9 / 40)),
    (4 / 5, (44 / 45, -56 / 15, 32 / 9)),
    (8 / 9, (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729)),
    (1, (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656)),
)
_WEIGHTS = (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84)
# Those weights less the ones of order 4, which also take the slope at the end.
_ERROR_WEIGHTS = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)


class LieDopri5(Scheme):
    """Dormand and Prince's pair as a Munthe-Kaas method: it solves for `U` in `R exp(U)`.

    Order 5, for six evaluations of the drift. A seventh gives adaptive steps their estimate of the
    error. It refuses an equation with a diffusion.
    """

    strong_order = 5.0
    weak_order = 5.0
    retractions = ("exp",)
    takes_noise = False
    error_order = 5

    @staticmethod
    def advance(equation: Equation, retract: Retract, step: Step, y: State) -> State:
        slopes = _slopes(equation, retract, step, y)
        return retract(y, _sum(_WEIGHTS, slopes))

    @staticmethod
    def advance_with_error(
        equation: Equation, retract: Retract, step: Step, y: State
    ) -> tuple[State, Increment]:
        slopes = _slopes(equation, retract, step, y)
        U = _sum(_WEIGHTS, slopes)
        end = retract(y, U)
        slopes.append(_slope_of_u(equation, U, _slope(equation, step, 1, end)))
        return end, _sum(_ERROR_WEIGHTS, slopes)


def _slopes(equation: Equation, retract: Retract, step: Step, y: State) -> list[Increment]:
    """The derivative of `U` at each of the six stages."""
    slopes = [_slope(equation, step, 0, y)]
    for fraction, weights in _STAGES:
        U = _sum(weights, slopes)
        slope = _slope(equation, step, fraction, retract(y, U))
        slopes.append(_slope_of_u(equation, U, slope))
    return slopes


def _slope(equation: Equation, step: Step, fraction: float, y: State) -> Increment:
    slope = equation.increment(step.at(fraction), y, step.h, step.dW, equation.sde_type)
    if slope.dW is not None:
        raise ValueError(
            f"method='lie_dopri5' solves equations without noise, but "
            f"{type(equation.sde).__name__} has a diffusion. Use 'lie_heun' or 'lie_weak2'; or an "
            "`SOnSDE` whose `diffusion` is left out or returns None."
        )
    return slope


def _sum(weights: tuple[float, ...], slopes: list[Increment]) -> Increment:
    terms = [slope for weight, slope in zip(weights, slopes, strict=True) if weight]
    return combine([weight for weight in weights if weight], terms)


def _slope_of_u(equation: Equation, U: Increment, slope: Increment) -> Increment:
    """The derivative of `U` that gives `R exp(U)` this drift: `a + [U, a]/2 + [U, [U, a]]/12`.

    The next term of that series has four brackets, and is beyond order 5. In the world frame the
    odd term changes sign.
    """
    space = equation.space
    assert slope.a is not None and U.a is not None
    is_zero = slope.a.shape[-1] != space.size or U.a.shape[-1] != space.size
    if space.n == 2 or is_zero:  # rotations of the plane commute, as does zero
        return slope
    return slope._replace(a=sealed(_with_brackets, space, slope.a, U.a, U.h))


def _with_brackets(space: Space, a: Tensor, rate_of_u: Tensor, h: float | Tensor) -> Tensor:
    u = rate_of_u * h
    once = space.bracket(u, a)
    twice = space.bracket(u, once)
    half = -1 / 2 if space.world else 1 / 2
    return a.add(once, alpha=half).add(twice, alpha=1 / 12)

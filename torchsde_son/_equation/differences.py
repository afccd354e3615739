"""Checks that the derivative which autograd gives of a user's function is the true one."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import to_device
from .._common.modes import any_or_defer, full_precision
from .._geometry.rounding import shed_rounding
from .derivatives import Independent, Linear, pullback
from .space import Space, State

_ROUNDS = 8  # a sample must fail in half of them, which noise or a sharp turn cannot bring about
_MARGIN = 3  # times the estimated error of the differences
_OFFSET = 0.05  # from the state to where the comparison is made
_SHORT = 0.3  # of the longer step; with a power of two, both would be rounded alike
_SCALES = (1, -1, 2, -2, 4, -4, 8, -8)  # powers of two, which change no rounding
_LARGE = 1024  # a cotangent of this size shows a hook that clips the gradient


def mixes_samples(value: Tensor, product: Linear, eps: float) -> bool:
    """Whether the value for one sample, `(batch, ...)`, has a gradient in another's state.

    One backward pass gives the derivatives of all the samples only if none does. Then scaling each
    sample's cotangent scales its gradient alike, and any two samples get different scales in some
    pass. Anything below the root of `eps`, relative to the gradient, is taken for rounding.
    """
    batch = len(value)
    if batch < 2:
        return False
    generator = np.random.default_rng(0)
    along_batch = (batch, *[1] * (value.ndim - 1))
    # Unequal sizes keep the shares of two samples from cancelling, and equal signs let a mean show.
    sizes = _arbitrary(generator, along_batch, value).abs()
    cotangent = sizes * _arbitrary(generator, value.shape[1:], value)
    try:
        with torch.no_grad():
            gradient = product(cotangent)
    except Independent:
        return False

    @torch.no_grad()
    def fails_to_scale(choices: np.ndarray) -> Tensor:
        scales = to_device(np.array(_SCALES)[choices], value.dtype, value.device)
        found = product(scales.view(along_batch) * cotangent)
        error = (found - scales[:, None] * gradient).abs().nan_to_num(0, 0)
        return error > math.sqrt(eps) * found.abs().nan_to_num(0, 0).max()

    failures = []
    numbers = np.arange(batch)
    while numbers.any():
        numbers, digits = np.divmod(numbers, len(_SCALES))
        failures.append(fails_to_scale(digits))
    if not any_or_defer(torch.cat(failures)):
        return False
    # A product that is not even linear, as with a hook that clips, is for `hides_derivative`.
    return not any_or_defer(fails_to_scale(np.full(batch, len(_SCALES) - 1)))


def hides_derivative(function: Callable[[State], Tensor | None], space: Space, y: State) -> bool:
    """Whether finite differences near `y` show that autograd misses a part of the derivative.

    It calls the function five times in each round: for two rounds if all is well, and for all of
    them before it says yes. Each call gets the same random numbers from torch, whose generators are
    left as they were.

    `function` gives `(batch or 1, ...)`, or None for zero. It should not turn autocast on, since
    differences in 16 bits are too rough to show anything.
    """
    y = State(y.R, y.x).map(Tensor.detach)
    # Even in float64 the step is not tiny, as a network within may compute in float32.
    step = 3e-3 if y.R.dtype == torch.float32 else 3e-4

    def values(y: State) -> Tensor:
        with _same_random_numbers(y.R.device):
            value = function(y)
        if value is None:
            return y.R.new_zeros(len(y.R), 1)
        return value.reshape(len(value), -1).expand(len(y.R), -1)

    failures = y.R.new_zeros(len(y.R))
    for rounds in range(1, _ROUNDS + 1):
        try:
            with torch.no_grad(), full_precision(y.R.device):
                fails = _disagrees(values, space, y, step, np.random.default_rng(rounds))
        except (ValueError, RuntimeError, AssertionError, ArithmeticError):
            return False  # the function refuses these states, which the solve itself never visits
        failures = failures + fails
        if rounds % 2 == 0 and not any_or_defer(2 * failures >= rounds):
            return False
    return True


def _same_random_numbers(device: torch.device) -> contextlib.AbstractContextManager[None]:
    if device.type in ("cpu", "meta"):
        return torch.random.fork_rng([])
    return torch.random.fork_rng([device], device_type=device.type)


def _disagrees(
    values: Callable[[State], Tensor],
    space: Space,
    y: State,
    step: float,
    generator: np.random.Generator,
) -> Tensor:
    """For each sample, whether autograd and central differences clearly differ in one direction.

    They are compared a little way from `y`, as a first state is often a kink or a zero.
    """
    centre = _moved(space, y, _OFFSET * _direction(space, y, generator))
    centre = centre._replace(R=shed_rounding(centre.R))
    direction = _direction(space, y, generator)
    zero = torch.zeros_like(direction)

    def linearized(y: State) -> tuple[Tensor, Linear]:
        """Every call has a graph, as in a step, since the function may fail without one."""
        return pullback(lambda v: values(space.displace(y, v)), zero, after=[])

    value, product = linearized(centre)
    weights = _arbitrary(generator, value.shape[1:], value)
    try:
        claimed = (product(_LARGE * weights.expand_as(value)) * direction).sum(-1) / _LARGE
    except Independent:
        claimed = zero[:, 0]

    def change(length: float) -> Tensor:
        nearby, _ = linearized(_moved(space, centre, length * direction))
        return ((nearby - value) * weights).sum(-1)

    slopes = []
    curvatures = []
    is_resolved = torch.ones_like(claimed, dtype=torch.bool)
    for length in step, _SHORT * step:
        ahead = change(length)
        behind = change(-length)
        slopes.append((ahead - behind) / (2 * length))
        curvatures.append((ahead + behind) / length**2)
        is_resolved = is_resolved & (ahead != 0) & (behind != 0)

    # For a smooth function the two steps agree. A kink, a jump or noise shows in how far they fail
    # to, and the batch's median speaks for the samples in which they agree by chance.
    short = _SHORT * step
    error = (slopes[0] - slopes[1]).abs() + short * (curvatures[0] - curvatures[1]).abs()
    error = error + error.nan_to_num(0).sort().values[(len(error) - 1) // 2]
    size = torch.linalg.vector_norm(value * weights, dim=-1) + claimed.abs()
    rounding = torch.finfo(value.dtype).eps * size / short
    error = error + 8 * rounding + 1e-4 * claimed.abs()
    return is_resolved & ((slopes[1] - claimed).abs() > _MARGIN * error)


def _direction(space: Space, y: State, generator: np.random.Generator) -> Tensor:
    """Coordinates that turn by about a radian, and change the vector by about its own size."""
    direction = _arbitrary(generator, (len(y.R), space.size), y.R)
    rotational, linear = space.split(direction)
    rotational = rotational.flatten(1) / math.sqrt(space.n)
    if y.x is None:
        return rotational
    return torch.cat([rotational, linear * (1 + y.x.abs())], 1)


def _moved(space: Space, y: State, v: Tensor) -> State:
    """To second order, so that a function which checks for rotations takes the result."""
    first_order = space.displace(y, v)
    acceleration = space.velocity(space.velocity(y, v), v).R
    return first_order._replace(R=first_order.R + acceleration / 2)


def _arbitrary(generator: np.random.Generator, shape: tuple[int, ...], like: Tensor) -> Tensor:
    """Numbers of either sign, none near zero, which owe nothing to torch's generator."""
    uniform = np.asarray(generator.uniform(-1, 1, shape))
    numbers = uniform + np.copysign(0.5, uniform)
    return to_device(numbers, like.dtype, like.device)

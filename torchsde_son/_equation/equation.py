"""An equation as the schemes see it: coefficients in coordinates, and increments made of them."""

import abc
from typing import Any

import torch
from torch import Tensor

from .._common.modes import autocast_dtype
from . import divergence
from .derivatives import Independent, Linear, pushforward
from .increment import Increment
from .linearization import Subject, linearize
from .report import Moment
from .space import Space, State

Coefficients = tuple[Tensor | None, Tensor | None]  # the drift `a` and the diffusion `b`

# Terms are concatenated once there are so many. A list of thousands would fragment the heap.
_MOST_TERMS = 8

_PURPOSE = (
    "The derivative is needed by 'lie_milstein', and to convert between Itô and Stratonovich "
    "unless there is a `stratonovich_correction`. 'stasp' needs none for an Itô equation, and "
    "'lie_heun' none for a Stratonovich one."
)


class Equation(abc.ABC):
    """One solve's view of a user's SDE.

    A drift is `(batch, size)`. A diffusion is `(batch, size, channels)` for general noise, and
    else `(batch, size)`, or `(batch, 1)` where one scale serves all coordinates. The batch axis may
    have length 1, and None stands for zero.

    Attributes:
        methods: The names of the user's methods, by role. They are not the bound methods, for each
            of which older versions of `torch.compile` would trace again.
        noise: "isotropic", "diagonal" or "general".
        channels: The number of Brownian motions.
        spare_channel: Whether a `bm` may have one more channel, which drives nothing.
        shares_a_call: Whether one call of the user's code gives both coefficients.
        direction: 1 if time increases, and else -1.
    """

    methods: dict[str, str]
    space: Space
    noise: str
    channels: int
    spare_channel = False
    state_dependent = True
    stand_in: State | None = None  # the NaN that is shown in place of a state that is not read
    shares_a_call = False

    def __init__(
        self, sde: Any, y: State, logqp: bool, direction: int, batch_shape: tuple[int, ...]
    ) -> None:
        self.sde = sde
        self.sde_type: str = sde.sde_type
        self.logqp = logqp
        self.direction = direction
        self.batch_shape = batch_shape
        self.batch = len(y.R)
        self.dtype = y.R.dtype
        self.device = y.R.device
        self.autocast = autocast_dtype(self.device)

    # The coefficients

    @abc.abstractmethod
    def drift(self, at: Moment, y: State) -> Tensor | None: ...

    @abc.abstractmethod
    def prior_drift(self, at: Moment, y: State) -> Tensor | None: ...

    @abc.abstractmethod
    def diffusion(self, at: Moment, y: State) -> Tensor | None: ...

    @abc.abstractmethod
    def coefficients(self, at: Moment, y: State) -> Coefficients:
        """The drift and the diffusion, from as few calls as the user's methods allow."""

    def is_constant(self) -> bool:
        """Whether the coefficients have proved to depend on neither the state nor the time."""
        return False

    def is_noisy(self) -> bool:
        """Whether there is a method that may give a diffusion."""
        return True

    def call(self, role: str, at: Moment, *args: Tensor) -> object:
        """Run a method of the user's under the autocast that the solve itself suspends."""
        function = getattr(self.sde, self.methods[role])
        if self.autocast is None or not at.allows_autocast:
            return at.stage.run(function, at.t, *args)
        # A cached 16-bit copy of a weight would sum the gradients of all steps in 16 bits.
        with torch.autocast(self.device.type, self.autocast, cache_enabled=False):
            return at.stage.run(function, at.t, *args)

    # Increments

    def increment(
        self, at: Moment, y: State, h: float | Tensor, dW: Tensor, sde_type: str
    ) -> Increment:
        """`a h + sum_j b_j dW_j`, with the drift `a` of the equation's form in `sde_type`."""
        if sde_type == self.sde_type or not self.state_dependent:
            a, b = self.coefficients(at, y)
            return self.assemble(at, y, h, dW, a, b)
        (a, b), correction, weight = self.with_correction(at, y)
        z = self.assemble(at, y, h, dW, a, b)
        if correction is None:
            return z
        # The correction comes from the variance, so it goes with |h|.
        weight *= self.direction
        if sde_type == "stratonovich":
            weight = -weight
        if a is None:
            return z._replace(a=weight * correction)
        return z._replace(a=a.add(correction, alpha=weight))

    def increment_with_derivative(
        self, at: Moment, y: State, h: float | Tensor, dW: Tensor, J: Tensor | None
    ) -> tuple[Increment, Tensor | None, Tensor | None]:
        """The increment in the equation's own calculus; and `with_derivative`'s `b` and sum."""
        (a, b), derivative = self.with_derivative(at, y, J)
        return self.assemble(at, y, h, dW, a, b), b, derivative

    def assemble(
        self,
        at: Moment,
        y: State,
        h: float | Tensor,
        dW: Tensor,
        a: Tensor | None,
        b: Tensor | None,
    ) -> Increment:
        """The increment for coefficients that have been evaluated at `(t, y)`."""
        at.report.drifts.append(a)
        at.report.diffusions.append(b)
        kl = None
        if self.logqp:
            kl = self.step_kl(at, y, h, a, b)
        if b is None:
            if a is None:
                a = y.R.new_zeros(1, 1)
            return Increment(a, h, None, None, kl)
        if self.noise == "general":
            return Increment(a, h, None, (b * dW.unsqueeze(-2)).sum(-1), kl)
        return Increment(a, h, b, dW, kl)

    def step_kl(
        self, at: Moment, y: State, h: float | Tensor, a: Tensor | None, b: Tensor | None
    ) -> Tensor:
        """The step's share of the KL divergence, `(batch, 1)`."""
        prior = self.prior_drift(at, y)
        girsanov = divergence.Girsanov(self.space, self.noise, self.direction, self.autocast)
        return girsanov.share(at.report, y, h, a, prior, b)

    # Derivatives of the diffusion

    def with_correction(self, at: Moment, y: State) -> tuple[Coefficients, Tensor | None, float]:
        """The coefficients, and the Itô less the Stratonovich drift as a tensor and its weight.

        That drift is the paper's `sum K_j / 2`.
        """
        coefficients, derivative = self.with_derivative(at, y, None)
        return coefficients, derivative, 1 / 2

    def with_derivative(
        self, at: Moment, y: State, J: Tensor | None
    ) -> tuple[Coefficients, Tensor | None]:
        """The coefficients, and `sum_ij J_ij (derivative of b_j along b_i)`. No `J` means `I`."""
        if not (self.state_dependent and self.is_noisy()):
            return self.coefficients(at, y), None

        def diffusion_and_drift(at: Moment, y: State) -> Coefficients:
            if not self.shares_a_call:
                return self.diffusion(at, y), None
            a, b = self.coefficients(at, y)
            return b, a

        a = None
        if not self.shares_a_call:
            a = self.drift(at, y)
        subject = Subject(diffusion_and_drift, self.sde, "diffusion", _PURPOSE, self.autocast)
        linear = linearize(subject, self.space, at, y)
        if self.shares_a_call:
            a = linear.finished(linear.other)
        b = linear.value
        if b is None:
            return (a, None), None
        try:
            if self.noise == "general":
                derivative = self._along_columns(b, linear.product, J)
            else:
                derivative = self._along_axes(b, linear.product, J)
        except Independent:
            derivative = None
        return (a, linear.finished(b)), linear.finished(derivative)

    def _along_columns(self, b: Tensor, product: Linear, J: Tensor | None) -> Tensor:
        """One directional derivative for each channel."""
        derivative_along = pushforward(product, b)
        directions = b if J is None else b @ J
        terms = [derivative_along(directions[..., j])[..., j] for j in range(self.channels)]
        return torch.stack(terms).sum(0)

    def _along_axes(self, b: Tensor, product: Linear, J: Tensor | None) -> Tensor:
        """One gradient for each scale, which for isotropic noise serves a whole factor."""
        widths = [1] * self.space.size
        if self.noise == "isotropic":
            widths = self.space.factors()
        size = b.shape[-1]
        # Every unit vector is a window on these numbers, whose last nonzero is at `size + 2`.
        pulse = torch.eye(2, size + 1, dtype=b.dtype, device=b.device).flatten()
        terms: list[Tensor] = []
        start = 0
        for width in widths:
            own = slice(start, start + width)
            unit = pulse.narrow(0, size + 2 - start, size)
            gradient = product(unit.expand_as(b))
            if J is None:
                terms.append(gradient[:, own])
            else:
                terms.append(((gradient * b)[..., None] * J[..., own]).sum(-2))
            if len(terms) > _MOST_TERMS:
                terms = [torch.cat(terms, -1)]
            start += width
        result = torch.cat(terms, -1)
        if J is None:
            return result * b
        return result

    def half_brackets(self, b: Tensor, A: Tensor) -> Tensor:
        """`sum_ij A_ij [b_i, b_j] / 2` for skew `A`, `(batch, channels, channels)`."""
        if self.noise == "general":
            return self.space.half_brackets(b @ A @ b.mT)
        return self.space.half_brackets(b.unsqueeze(-1) * A * b.unsqueeze(-2))

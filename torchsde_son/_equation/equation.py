"""An equation as the schemes see it: coefficients in coordinates, and increments made of them."""

import abc
from typing import Any

import torch
from torch import Tensor

from .._common.modes import autocast_dtype, largest, unwatched
from .._common.recording import sealed
from .._compat.torch_private import version
from . import divergence
from .derivatives import Independent, Linear, drop_probe_graph, pullback, pushforward
from .increment import Increment
from .report import Moment
from .space import Space, State


class Equation(abc.ABC):
    """One solve's view of a user's SDE. Coefficients may have a batch axis of length 1.

    A drift is `(batch, size)`. A diffusion is `(batch, size, channels)` for general noise,
    `(batch, size)` for diagonal noise, and one number for each of the space's factors for
    isotropic noise. None stands for zero.
    """

    # Names, by role. Older versions of `torch.compile` would trace again for each bound method.
    methods: dict[str, str]
    space: Space
    noise: str
    channels: int
    spare_channel = False  # whether a `bm` may have one more channel, which drives nothing
    state_dependent = True

    def __init__(
        self, sde: Any, y: State, logqp: bool, direction: int, batch_shape: tuple[int, ...]
    ) -> None:
        self.sde, self.sde_type, self.logqp, self.direction = sde, sde.sde_type, logqp, direction
        self.batch, self.dtype, self.device = len(y.R), y.R.dtype, y.R.device
        self.batch_shape = batch_shape
        self.autocast = autocast_dtype(self.device)
        self._first_derivative = True
        self._scaled: tuple[Any, ...] = (None,)  # constant scales come as the same tensor

    @abc.abstractmethod
    def drift(self, at: Moment, y: State) -> Tensor | None: ...

    @abc.abstractmethod
    def prior_drift(self, at: Moment, y: State) -> Tensor | None: ...

    @abc.abstractmethod
    def diffusion(self, at: Moment, y: State) -> Tensor | None: ...

    def call(self, role: str, at: Moment, *args: Any) -> Any:
        """Run a method of the user's under the autocast that the solve itself suspends."""
        function = getattr(self.sde, self.methods[role])
        if self.autocast is None:
            return at.stage.run(function, at.t, *args)
        # A cached 16-bit copy of a weight would sum the gradients of all steps in 16 bits.
        with torch.autocast(self.device.type, self.autocast, cache_enabled=False):
            return at.stage.run(function, at.t, *args)

    def increment(
        self, at: Moment, y: State, h: float | Tensor, dW: Tensor, sde_type: str
    ) -> Increment:
        """`a h + sum_j b_j dW_j`, with the drift `a` of the equation's form in `sde_type`."""
        a = self.drift(at, y)
        if sde_type == self.sde_type or not self.state_dependent:
            return self.assemble(at, y, h, dW, a, self.diffusion(at, y))
        b, correction = self.diffusion_and_correction(at, y)
        z = self.assemble(at, y, h, dW, a, b)
        if correction is None:
            return z
        # The correction comes from the variance, so it goes with |h|.
        sign = self.direction * (1 if sde_type == "ito" else -1)
        a = sign * correction if a is None else a.add(correction, alpha=sign)
        return Increment(a, h, z.b, z.dW, z.kl)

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
        kl = self.step_kl(at, y, h, a, b) if self.logqp else None
        if b is None:
            return Increment(dW.new_zeros(1, 1) if a is None else a, h, None, None, kl)
        if self.noise == "general":
            return Increment(a, h, None, (b * dW.unsqueeze(-2)).sum(-1), kl)
        return Increment(a, h, b if self.space.single else self.scales(b), dW, kl)

    def is_constant(self) -> bool:
        """Whether the coefficients have proved to depend on neither the state nor the time."""
        return False

    def is_noisy(self) -> bool:
        return not self.methods.keys() <= {"drift", "prior_drift"}

    def scales(self, b: Tensor) -> Tensor:
        """Isotropic or diagonal noise as something that broadcasts to `(batch, size)`."""
        if b.shape[-1] in (1, self.space.size):
            return b
        if (
            not torch.compiler.is_compiling()
            and self._scaled[0] is b
            and self._scaled[2] == version(b)
        ):
            return self._scaled[1]
        scales = self.space.widen(b, self.space.dim)
        if unwatched() and not (b.requires_grad or b.is_inference()):
            self._scaled = b, scales, version(b)
        return scales

    def diffusion_and_correction(self, at: Moment, y: State) -> tuple[Tensor | None, Tensor | None]:
        """The diffusion, and the Itô less the Stratonovich drift: the paper's `sum K_j / 2`."""
        b, derivative = self.diffusion_and_derivative(at, y, None)
        return b, None if derivative is None else derivative / 2

    def diffusion_and_derivative(
        self, at: Moment, y: State, J: Tensor | None
    ) -> tuple[Tensor | None, Tensor | None]:
        """The diffusion, and `sum_ij J_ij (derivative of b_j along b_i)`. No `J` means `I`."""
        if not self.state_dependent:
            return self.diffusion(at, y), None

        def displaced(v: Tensor) -> Tensor:
            b = self.diffusion(at, self.space.displace(y, v))
            return v.new_zeros(()) if b is None else b.expand(self.batch, *b.shape[1:])

        parts = State(y.R, y.x).parts()
        b, product = pullback(displaced, y.R.new_zeros(self.batch, self.space.size), after=parts)
        if b.ndim == 0:
            return None, None
        connected = any(part.requires_grad for part in parts)
        along = self._along_columns if self.noise == "general" else self._along_axes
        try:
            self.check_samples_are_apart(b, product, "diffusion")
            derivative = drop_probe_graph(along(b, product, J), connected)
        except Independent:
            derivative = None
        return drop_probe_graph(b, connected), derivative

    def _along_columns(self, b: Tensor, product: Linear, J: Tensor | None) -> Tensor:
        """One directional derivative for each channel."""
        push, directions = pushforward(product, b), b if J is None else b @ J
        return torch.stack([push(directions[..., j])[..., j] for j in range(self.channels)]).sum(0)

    def _along_axes(self, b: Tensor, product: Linear, J: Tensor | None) -> Tensor:
        """One gradient for each scale, which for isotropic noise serves a whole rotation."""
        widths = self.space.factors() if self.noise == "isotropic" else [1] * self.space.size
        scales, positions = self.scales(b), torch.arange(len(widths), device=b.device)
        # One growing result: a list of thousands of small terms would fragment gigabytes of heap.
        result = b.new_zeros(self.batch, 0)
        for index, width in enumerate(widths):
            rates = product((positions == index).to(b.dtype).expand_as(b)) * scales
            own = slice(result.shape[1], result.shape[1] + width)
            term = rates[:, own] if J is None else (rates[..., None] * J[..., own]).sum(-2)
            result = torch.cat([result, term], -1)
        return result

    def check_samples_are_apart(self, b: Tensor, product: Linear, role: str) -> None:
        """One product gives the derivatives of all samples only if none reads another's state."""
        needed, self._first_derivative = (
            self._first_derivative and _normalises_batches(self.sde),
            False,
        )
        if not needed:
            return
        first = torch.zeros_like(b)
        first[:1] = 1 + torch.arange(b[0].numel(), device=b.device).view_as(b[0])
        if largest(product(first)[1:].abs()):
            raise ValueError(
                f"The {role} of one sample depends on the others, through batch normalisation, "
                "so its derivative along each path is not known. Use `LayerNorm` or `eval()`; or "
                "a method that needs no derivative: 'stasp' for Itô, 'lie_heun' for Stratonovich."
            )

    def half_brackets(self, b: Tensor, A: Tensor) -> Tensor:
        """`sum_ij A_ij [b_i, b_j] / 2` for skew `A`, `(batch, channels, channels)`."""
        if self.noise == "general":
            return self.space.half_brackets(b @ A @ b.mT)
        scales = self.scales(b)
        return self.space.half_brackets(scales.unsqueeze(-1) * A * scales.unsqueeze(-2))

    def step_kl(self, at: Moment, y: State, h: Any, a: Tensor | None, b: Tensor | None) -> Tensor:
        """The step's share of the KL divergence, `(batch, 1)`."""
        prior = self.prior_drift(at, y)
        space, general = self.space, b is not None and self.noise == "general"
        a, prior, b = (y.R.new_zeros(1, space.size) if x is None else x for x in (a, prior, b))
        if space.columns:  # only what moves the frames counts
            lead = y.R.shape[: -len(space.shape)]
            a = space.motion(y, (a - prior).expand(*lead, space.size))
            prior = y.R.new_zeros(1, 1)
            if self.noise == "isotropic":
                return divergence.diagonal(
                    a,
                    prior,
                    space.widen(b[..., : len(space.factors())], space.n * space.columns),
                    h,
                    self.direction,
                )
            b = (b if general else torch.diag_embed(b)).expand(*lead, -1, -1)
            b, general = space.motion(y, b.movedim(-1, 0)).movedim(0, -1), True
        if not general:
            return sealed(divergence.diagonal, a, prior, self.scales(b), h, self.direction)
        kl, missed = sealed(divergence.general, a, prior, b, h, self.direction, self.autocast)
        at.report.warn(
            "`drift - prior_drift` has a part that the diffusion cannot produce, so the true KL "
            "divergence is infinite. `logqp` leaves that part out, as torchsde does.",
            missed,
        )
        return kl


def _normalises_batches(sde: Any) -> bool:
    modules = sde.modules() if isinstance(sde, torch.nn.Module) else ()
    return any(module.training and "BatchNorm" in type(module).__name__ for module in modules)

"""Reads a plain torchsde SDE whose state is a flattened rotation, by projecting it on the group."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.messages import check_choice
from .._common.modes import transformed
from .._geometry import tangent
from .._geometry.algebra import vee
from .._time.clock import plain
from .equation import Coefficients, Equation
from .increment import Increment
from .report import Moment
from .space import Space, State

_ATTRIBUTES = {
    "noise_type": ("diagonal", "scalar", "additive", "general"),
    "sde_type": ("ito", "stratonovich"),
}
# torchsde's methods, by their keys in `names`.
NAMES = {
    "drift": "f",
    "diffusion": "g",
    "prior_drift": "h",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
# The coefficients that each has a hand in.
_COEFFICIENTS = {
    "f": {"f"},
    "g": {"g"},
    "h": {"h"},
    "g_prod": {"g"},
    "f_and_g": {"f", "g"},
    "f_and_g_prod": {"f", "g"},
}


def check_attributes(sde: object) -> None:
    """Refuse what is no SDE in torchsde's sense."""
    for name, choices in _ATTRIBUTES.items():
        if not hasattr(sde, name):
            raise ValueError(
                f"`sde` has no attribute `{name}`. Pass an instance of a subclass of `SOnSDE`, or "
                f"a torchsde SDE, not this {type(sde).__name__}."
            )
        check_choice(name, getattr(sde, name), choices)


class _Call(NamedTuple):
    R: Tensor
    result: object


class FlatEquation(Equation):
    """Every noise type becomes general noise, which is only built if a derivative needs it.

    Args:
        at: The start of the solve, where `g` may have to be called to count its channels.
        bm: The Brownian motion, if one was given.
    """

    noise = "general"

    def __init__(
        self,
        sde: Any,
        at: Moment,
        y: State,
        names: Mapping[str, str],
        logqp: bool,
        direction: int,
        batch_shape: tuple[int, ...],
        bm: object,
    ) -> None:
        super().__init__(sde, y, logqp, direction, batch_shape)
        self.space = Space(y.R.shape[-1])
        self.methods = _methods(sde, names)
        if logqp and "h" not in self.methods:
            raise ValueError(f"`logqp=True` needs the prior drift `{type(sde).__name__}.h(t, y)`.")
        self.shares_a_call = "f_and_g" in self.methods and not {"f", "g"} <= self.methods.keys()
        self._is_diagonal = sde.noise_type == "diagonal"
        self.spare_channel = logqp and self._is_diagonal  # torchsde appends the KL to the state
        # The call that counts the channels also serves the first step, lest a stream lose an item.
        self._unused_calls: dict[str, _Call] = {}
        self.channels = self._count_channels(at, y, bm)

    def _count_channels(self, at: Moment, y: State, bm: object) -> int:
        if self._is_diagonal:
            return self.space.flat_size
        if self.sde.noise_type == "scalar":
            return 1
        if hasattr(bm, "shape") and self._first_of("g_prod", "f_and_g_prod"):
            return int(bm.shape[-1])
        flat = self.space.flatten(y)
        name = self._first_of("f_and_g", "g")
        if name:
            result = self.call(name, at, flat)
            self._unused_calls[name] = _Call(y.R, result)
            return int(_by_name(name, result)["g"].shape[-1])
        if callable(getattr(self.sde, "g", None)):  # `names` has replaced it, but it has the size
            return int(self.sde.g(at.t, flat).shape[-1])
        raise ValueError("`sde` has only `g_prod`, so its noise has no known size. Pass `bm`.")

    def _first_of(self, *names: str) -> str | None:
        for name in names:
            if name in self.methods:
                return name
        return None

    def _run(self, name: str, at: Moment, y: State, *dW: Tensor) -> dict[str, Tensor]:
        """Call a method such as `f_and_g`, and give its checked results by name."""
        earlier = None
        if self._unused_calls:
            earlier = self._unused_calls.pop(name, None)
        if earlier and earlier.R is y.R:
            result = earlier.result
        else:
            result = self.call(name, at, self.space.flatten(y), *dW)
        return {part: self._checked(name, part, x) for part, x in _by_name(name, result).items()}

    def _checked(self, name: str, part: str, value: object) -> Tensor:
        shape: tuple[int, ...] = (self.batch, self.space.flat_size)
        if part == "g" and not self._is_diagonal:
            shape += (self.channels,)
        if isinstance(value, Tensor) and value.shape == shape:
            return plain(value).to(self.dtype)
        seen = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
        raise ValueError(
            f"`{part}` of a torchsde SDE with noise_type={self.sde.noise_type!r} must return "
            f"shape {shape} here, but `{name}` gave {seen}."
        )

    def _project(self, y: State, flat: Tensor) -> Tensor:
        """The coordinates of the tangent part of `(..., batch, n*n)`."""
        return tangent.coordinates(y.R, flat.unflatten(-1, y.R.shape[1:]))

    def _project_columns(self, at: Moment, y: State, columns: Tensor) -> Tensor:
        """The columns of `g`, `(channels, batch, n*n)`, as general noise."""
        if not (torch.compiler.is_compiling() or transformed()):
            at.report.flat_noises.append((y.R.detach(), columns.detach()))
        if at.is_audited:  # geoopt's projection is TorchScript, which a `Watch` takes for a cut
            return vee(y.R.mT @ columns.unflatten(-1, y.R.shape[1:])).movedim(0, -1)
        return self._project(y, columns).movedim(0, -1)

    def _columns(self, g: Tensor) -> Tensor:
        if self._is_diagonal:
            g = torch.diag_embed(g)
        return g.movedim(-1, 0)

    def _drift_and_noise(self, at: Moment, y: State, dW: Tensor) -> tuple[Tensor, Tensor]:
        """`f` and `g dW`, from the same methods that torchsde would use."""
        if "f_and_g_prod" in self.methods:
            parts = self._run("f_and_g_prod", at, y, dW)
        elif "f" in self.methods and "g_prod" in self.methods:
            parts = {**self._run("f", at, y), **self._run("g_prod", at, y, dW)}
        elif "f_and_g" in self.methods:
            parts = self._run("f_and_g", at, y)
        else:
            parts = {**self._run("f", at, y), **self._run("g", at, y)}
        if "g_prod" in parts:
            return parts["f"], parts["g_prod"]
        if self._is_diagonal:
            return parts["f"], parts["g"] * dW
        return parts["f"], (parts["g"] @ dW.unsqueeze(-1)).squeeze(-1)

    def increment(
        self, at: Moment, y: State, h: float | Tensor, dW: Tensor, sde_type: str
    ) -> Increment:
        if self.logqp or sde_type != self.sde_type:
            return super().increment(at, y, h, dW, sde_type)
        f, noise = self._drift_and_noise(at, y, dW)
        at.report.flat_noises.append((y.R.detach(), noise.detach()))
        z = self._project(y, f * h + noise)
        return Increment(None, h, None, z, unprojected=Increment(f, h, None, noise))

    def coefficients(self, at: Moment, y: State) -> Coefficients:
        if not self.shares_a_call:
            return self.drift(at, y), self.diffusion(at, y)
        parts = self._run("f_and_g", at, y)
        a = self._project(y, parts["f"])
        return a, self._project_columns(at, y, self._columns(parts["g"]))

    def drift(self, at: Moment, y: State) -> Tensor:
        name = self._first_of("f", "f_and_g")
        if name:
            return self._project(y, self._run(name, at, y)["f"])
        no_noise = y.R.new_zeros(self.batch, self.channels)
        return self._project(y, self._run("f_and_g_prod", at, y, no_noise)["f"])

    def prior_drift(self, at: Moment, y: State) -> Tensor:
        return self._project(y, self._run("h", at, y)["h"])

    def diffusion(self, at: Moment, y: State) -> Tensor:
        name = self._first_of("g", "f_and_g")
        if name:
            return self._project_columns(at, y, self._columns(self._run(name, at, y)["g"]))
        name = self._first_of("g_prod") or "f_and_g_prod"
        units = torch.eye(self.channels, dtype=self.dtype, device=self.device)
        dWs = units[:, None].repeat(1, self.batch, 1)
        columns = torch.stack([self._run(name, at, y, dW)["g_prod"] for dW in dWs])
        return self._project_columns(at, y, columns)


def _by_name(name: str, result: Any) -> dict[str, Tensor]:
    """What a method returned, by the names of its parts: "f" and "g" for `f_and_g`."""
    parts = name.split("_and_")
    if len(parts) == 1:
        return {name: result}
    return dict(zip(parts, result, strict=True))


def _methods(sde: object, names: Mapping[str, str]) -> dict[str, str]:
    """What `sde` calls each of torchsde's methods that it has."""
    replaced: set[str] = set()
    for role, name in names.items():
        check_choice("key of `names`", role, NAMES)
        if not callable(getattr(sde, name, None)):
            raise ValueError(f"`names` asks for {name!r}, which `sde` does not define.")
        if name != NAMES[role]:
            replaced |= _COEFFICIENTS[NAMES[role]]
    methods = {}
    for role, standard in NAMES.items():
        # A method that `names` has not chosen must not hide a part of one that it has.
        is_outdated = bool(_COEFFICIENTS[standard] & replaced)
        if role in names:
            methods[standard] = names[role]
        elif callable(getattr(sde, standard, None)) and not is_outdated:
            methods[standard] = standard
    sufficient = ({"f", "g"}, {"f", "g_prod"}, {"f_and_g"}, {"f_and_g_prod"})
    if not any(needed <= methods.keys() for needed in sufficient):
        raise ValueError(
            "`sde` must define `f` and `g`, `f` and `g_prod`, `f_and_g` or `f_and_g_prod`, "
            f"but has {sorted(methods) or 'none of them'}."
        )
    return methods

"""Reads a plain torchsde SDE whose state is a flattened rotation, by projecting it on the group."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from .._common.messages import check_choice
from .._common.modes import transformed
from .._geometry import tangent
from .._time.clock import plain
from .equation import Equation
from .increment import Increment
from .report import Moment
from .space import Space, State

NAMES = {
    "drift": "f",
    "diffusion": "g",
    "prior_drift": "h",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
_PARTS = {role: {part[0] for part in name.split("_and_")} for role, name in NAMES.items()}


def check_attributes(sde: Any) -> None:
    for name in ("noise_type", "sde_type"):
        if not hasattr(sde, name):
            raise ValueError(
                f"`sde` has no attribute `{name}`. Pass an instance of a subclass of `SOnSDE`, or "
                f"a torchsde SDE, not this {type(sde).__name__}."
            )
    check_choice("noise_type", sde.noise_type, ("diagonal", "scalar", "additive", "general"))
    check_choice("sde_type", sde.sde_type, ("ito", "stratonovich"))


class FlatEquation(Equation):
    """Every noise type becomes general noise, which is only built if a derivative needs it."""

    noise = "general"

    def __init__(
        self,
        sde: Any,
        at: Moment,
        y: State,
        names: Mapping[str, str] | None,
        logqp: bool,
        direction: int,
        batch_shape: tuple[int, ...],
        bm: Any,
    ) -> None:
        super().__init__(sde, y, logqp, direction, batch_shape)
        self.space, self._diagonal = Space(y.R.shape[-1]), sde.noise_type == "diagonal"
        self.methods = _methods(sde, names or {})
        if logqp and "h" not in self.methods:
            raise ValueError(f"`logqp=True` needs the prior drift `{type(sde).__name__}.h(t, y)`.")
        self._first_call: tuple[str, Tensor, Any] | None = None
        self.channels = self._count_channels(at, y, bm)
        self.spare_channel = logqp and self._diagonal  # torchsde appends the KL to the state

    def _count_channels(self, at: Moment, y: State, bm: Any) -> int:
        if self._diagonal:
            return self.space.flat_size
        if self.sde.noise_type == "scalar":
            return 1
        if bm is not None and ("g_prod" in self.methods or "f_and_g_prod" in self.methods):
            return int(bm.shape[-1])
        if name := self._first("f_and_g", "g"):
            result = self.call(name, at, self.space.flatten(y))
            self._first_call = name, y.R, result
            return int((result if name == "g" else result[1]).shape[-1])
        if callable(replaced := getattr(self.sde, "g", None)):
            return int(replaced(at.t, self.space.flatten(y)).shape[-1])
        raise ValueError("`sde` has only `g_prod`, so its noise has no known size. Pass `bm`.")

    def _first(self, *names: str) -> str | None:
        return next((name for name in names if name in self.methods), None)

    def _run(self, name: str, at: Moment, y: State, *dW: Tensor) -> dict[str, Tensor]:
        """Call a method such as `f_and_g`, and give its checked results by name."""
        if (first := self._first_call) and first[0] == name:
            self._first_call = None
        if first and first[0] == name and first[1] is y.R:  # the call that counted the channels
            results = first[2]
        else:
            results = self.call(name, at, self.space.flatten(y), *dW)
        parts = name.split("_and_")
        checked = {}
        for part, result in zip(parts, results if len(parts) > 1 else [results], strict=True):
            matrix = part == "g" and not self._diagonal
            shape = (self.batch, self.space.flat_size, *[self.channels] * matrix)
            if not isinstance(result, Tensor) or result.shape != shape:
                seen = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
                raise ValueError(
                    f"`{part}` of a torchsde SDE with noise_type={self.sde.noise_type!r} must "
                    f"return shape {shape} here, but `{name}` gave {seen}."
                )
            checked[part] = plain(result).to(self.dtype)
        return checked

    def _coordinates(self, y: State, flat: Tensor) -> Tensor:
        """Project `(..., batch, n*n)` on the tangent space."""
        return tangent.coordinates(y.R, flat.unflatten(-1, y.R.shape[1:]))

    def _times(self, g: Tensor, dW: Tensor) -> Tensor:
        return g * dW if self._diagonal else (g @ dW.unsqueeze(-1)).squeeze(-1)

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
        return parts["f"], parts["g_prod"] if "g_prod" in parts else self._times(parts["g"], dW)

    def increment(
        self, at: Moment, y: State, h: float | Tensor, dW: Tensor, sde_type: str
    ) -> Increment:
        if self.logqp or sde_type != self.sde_type:
            return super().increment(at, y, h, dW, sde_type)
        f, noise = self._drift_and_noise(at, y, dW)
        at.report.flat_noises.append((y.R.detach(), noise.detach()))
        return Increment(
            None, h, None, self._coordinates(y, f * h + noise), None, Increment(f, h, None, noise)
        )

    def drift(self, at: Moment, y: State) -> Tensor:
        if name := self._first("f", "f_and_g"):
            return self._coordinates(y, self._run(name, at, y)["f"])
        still = y.R.new_zeros(self.batch, self.channels)
        return self._coordinates(y, self._run("f_and_g_prod", at, y, still)["f"])

    def prior_drift(self, at: Moment, y: State) -> Tensor:
        return self._coordinates(y, self._run("h", at, y)["h"])

    def diffusion(self, at: Moment, y: State) -> Tensor:
        if name := self._first("g", "f_and_g"):
            g = self._run(name, at, y)["g"]
            columns = (torch.diag_embed(g) if self._diagonal else g).movedim(-1, 0)
        else:
            name = "g_prod" if "g_prod" in self.methods else "f_and_g_prod"
            units = torch.eye(self.channels, dtype=self.dtype, device=self.device)
            dWs = units[:, None].repeat(1, self.batch, 1)
            columns = torch.stack([self._run(name, at, y, dW)["g_prod"] for dW in dWs])
        if not (torch.compiler.is_compiling() or transformed()):
            at.report.flat_noises.append((y.R.detach(), columns.detach()))
        return self._coordinates(y, columns).movedim(0, -1)


def _methods(sde: Any, names: Mapping[str, str]) -> dict[str, str]:
    """What `sde` calls each of torchsde's methods that it has."""
    methods, chosen = {}, [role for role, name in names.items() if name != NAMES[role]]
    for role, standard in NAMES.items():
        method = getattr(sde, names.get(role, standard), None)
        if role in names and not callable(method):
            raise ValueError(f"`names` asks for {names[role]!r}, which `sde` does not define.")
        # A method that `names` has not chosen must not hide a part of one that it has.
        stale = role not in names and any(_PARTS[role] & _PARTS[other] for other in chosen)
        if callable(method) and not stale:
            methods[standard] = names.get(role, standard)
    have = set(methods)
    if not (have & {"f_and_g", "f_and_g_prod"} or ("f" in have and have & {"g", "g_prod"})):
        raise ValueError(
            "`sde` must define `f` and `g`, `f` and `g_prod`, `f_and_g` or `f_and_g_prod`, "
            f"but has {sorted(have) or 'none of them'}."
        )
    return methods

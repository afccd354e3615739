"""Reads an `SOnSDE`, whose methods give their coefficients in coordinates."""

import abc
import math
from collections.abc import Mapping, Sequence

import torchsde
from torch import Tensor

from .._common.modes import traced, transformed
from .._common.recording import recorder
from .._compat.torch_private import without_modes
from .equation import Coefficients, Equation
from .reader import Reader
from .report import Moment
from .roles import BOTH, CORRECTION, written_methods
from .sample_axes import SampleAxes
from .space import Space, State


class EquationOfMethods(Equation):
    """Takes each coefficient from the method that `written_methods` lists for it."""

    @abc.abstractmethod
    def evaluate(self, role: str, at: Moment, y: State) -> Sequence[Tensor | None]:
        """Call the method for a role that has one: two coefficients for `BOTH`, and else one."""

    def coefficients(self, at: Moment, y: State) -> Coefficients:
        if not self.shares_a_call:
            return self.drift(at, y), self.diffusion(at, y)
        a, b = self.evaluate(BOTH, at, y)
        return a, b

    def drift(self, at: Moment, y: State) -> Tensor | None:
        if "drift" in self.methods:
            return self.evaluate("drift", at, y)[0]
        if BOTH in self.methods:
            return self.evaluate(BOTH, at, y)[0]
        return None

    def diffusion(self, at: Moment, y: State) -> Tensor | None:
        if "diffusion" in self.methods:
            return self.evaluate("diffusion", at, y)[0]
        if BOTH in self.methods:
            return self.evaluate(BOTH, at, y)[1]
        return None

    def prior_drift(self, at: Moment, y: State) -> Tensor | None:
        return self.evaluate("prior_drift", at, y)[0]

    def is_noisy(self) -> bool:
        return "diffusion" in self.methods or BOTH in self.methods


class CoordinateEquation(EquationOfMethods):
    """Calls the methods of an `SOnSDE`, checks what they return and joins it into coordinates.

    Args:
        holds: Whether the scheme keeps a coefficient while it asks for the next.
        checks_axes: Whether to watch the first call of each method, if the batch is as long as
            another axis, to tell the two apart.
    """

    def __init__(
        self,
        sde: torchsde.BaseSDE,
        space: Space,
        y: State,
        batch_shape: tuple[int, ...],
        names: Mapping[str, str] | None = None,
        logqp: bool = False,
        direction: int = 1,
        holds: bool = False,
        checks_axes: bool = True,
    ) -> None:
        super().__init__(sde, y, logqp, direction, batch_shape)
        self.space = space
        self.noise = sde.noise
        self.channels = space.size
        if self.noise == "general":
            self.channels = sde.noise_dim
        self.state_dependent = sde.state_dependent
        self.methods = written_methods(sde, names or {})
        if logqp and "prior_drift" not in self.methods:
            raise ValueError(f"`logqp=True` needs `{type(sde).__name__}.prior_drift(t, R)`.")
        self.shares_a_call = self.methods.keys().isdisjoint(("drift", "diffusion"))
        self._readers = {role: self._readers_for(role, holds) for role in self.methods}

        other_lengths = {space.n, space.dim, self.channels, space.vector_width, *space.shape}
        is_ambiguous = self.batch > 1 and self.batch in other_lengths
        self._unchecked: set[str] = set()
        if checks_axes and is_ambiguous:
            self._unchecked.update(self.methods)
        # What an equation sees that claims to ignore the state. If it does not, it fails loudly.
        self.stand_in: State | None = None
        if not self.state_dependent:
            self.stand_in = _not_a_number(y)

    def _readers_for(self, role: str, copies: bool) -> list[Reader]:
        """One for each coefficient that the method returns."""
        if role == BOTH:
            kinds = {f"drift from `{BOTH}`": "drift", f"diffusion from `{BOTH}`": self.noise}
        elif role == "diffusion":
            kinds = {f"result of `{role}`": self.noise}
        else:
            kinds = {f"result of `{role}`": "drift"}
        return [
            Reader(source, kind, self.space, self.batch_shape, self.channels, copies)
            for source, kind in kinds.items()
        ]

    def evaluate(self, role: str, at: Moment, y: State) -> Sequence[Tensor | None]:
        arguments = self.space.arguments(self.stand_in or y)
        if role in self._unchecked and not (traced() or transformed()):
            result = self._call_and_check_axes(role, at, arguments)
        else:
            result = self.call(role, at, *arguments)
        readers = self._readers[role]
        if role != BOTH:
            return (readers[0].read(result, y.R),)
        a, b = _as_pair(result)
        return readers[0].read(a, y.R), readers[1].read(b, y.R)

    def _call_and_check_axes(self, role: str, at: Moment, arguments: Sequence[Tensor]) -> object:
        with without_modes():
            axes = SampleAxes(arguments)
        if recorder():  # a kernel finds the samples for itself
            result = self.call(role, at, *arguments)
        else:
            with axes:
                result = self.call(role, at, *arguments)
            self._unchecked.remove(role)
        results = _as_pair(result) if role == BOTH else [result]
        with without_modes():
            for reader, each in zip(self._readers[role], results, strict=True):
                reader.check_samples(each, axes.of)
        return result

    def with_correction(self, at: Moment, y: State) -> tuple[Coefficients, Tensor | None, float]:
        if CORRECTION not in self.methods:
            return super().with_correction(at, y)
        return self.coefficients(at, y), self.evaluate(CORRECTION, at, y)[0], 1


def _as_pair(result: object) -> Sequence[object]:
    if isinstance(result, (tuple, list)) and len(result) == 2:
        return result
    raise TypeError(
        f"`{BOTH}` must return a pair: what `drift` would return, and what `diffusion` would. "
        f"But it returned a {type(result).__name__}."
    )


def _not_a_number(y: State) -> State:
    nan = y.R.new_full((), math.nan)
    return State(y.R, y.x).map(lambda part: nan.expand(part.shape))

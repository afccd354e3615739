"""Makes the solver's float64 times into the `t` that an equation sees."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._common.arrays import to_device
from .clock import as_clock
from .rounding import EPS32, EPS64, SHARE_OF_A_STEP


@dataclasses.dataclass
class ClockFormat:
    """How the equation sees the times.

    Its methods take an array of times, and a `shift` of the same shape, which is zero and carries
    their gradient.

    Attributes:
        dtype: That of `t`.
        device: That of the state.
        keeps_exact: Whether each `t` is a `Clock`, which also knows its float64 value.
        is_coarse: Whether the rounding of `t` is a good part of a step.
        asked: Whether the equation has needed a float64 value.
    """

    dtype: torch.dtype
    device: torch.device
    keeps_exact: bool
    is_coarse: bool
    asked: bool = False

    @property
    def eps(self) -> float:
        """The machine epsilon of the most exact value of `t` that the equation can get."""
        if self.dtype == torch.float32 and not self.keeps_exact:
            return EPS32
        return EPS64

    @staticmethod
    def choose(
        given: torch.dtype | None, magnitude: float, step: float, state: Tensor
    ) -> "ClockFormat":
        """The format for times of a `given` dtype or of none, whose shortest step is `step`."""
        device = state.device
        dtype = given or state.dtype
        rounding = magnitude * torch.finfo(dtype).eps
        is_coarse = rounding > SHARE_OF_A_STEP * step
        if given is None and rounding >= step:  # in the state's dtype, `t` would stand still
            dtype = torch.float64
        # Float32 times are exactly what the user's own tables hold, so only the times between
        # them can need more digits. Times from a list lose digits at once. Apple's GPUs have no
        # float64 to keep them in.
        loses_digits = is_coarse or (given is None and (state.is_cpu or device.type != "mps"))
        keeps_exact = dtype == torch.float32 and loses_digits
        return ClockFormat(dtype, device, keeps_exact, is_coarse)

    def tensor(self, values: np.ndarray, shift: Tensor | None = None) -> Tensor:
        """All the times as one tensor."""
        t = self.plain(values, shift, self.dtype)
        if self.keeps_exact:
            as_clock(t, functools.partial(self.exact, values, shift))
        return t

    def each(self, values: np.ndarray, shift: Tensor | None = None) -> Sequence[Tensor]:
        """A tensor for each entry along the first axis."""
        if shift is not None:
            return list(map(self.tensor, values, shift))
        ts = to_device(values, self.dtype, self.device).unbind()
        if self.keeps_exact:
            for t, value in zip(ts, values, strict=True):
                as_clock(t, functools.partial(self.exact, value))
        return ts

    def exact(self, values: np.ndarray, shift: Tensor | None = None) -> Tensor:
        """All the times in float64."""
        self.asked = True
        return self.plain(values, shift, torch.float64)

    def plain(self, values: np.ndarray, shift: Tensor | None, dtype: torch.dtype) -> Tensor:
        """All the times as an ordinary tensor."""
        t = to_device(values, dtype, self.device)
        if shift is None:
            return t
        return t + shift.to(t)

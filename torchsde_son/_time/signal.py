"""Samples as a function of time."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Literal

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from .._common import stage
from .._common.arrays import as_tensor
from .._common.messages import check_choice, warn
from .._common.stage import Stage, broadcasts
from .._compat.torch_private import ConvertingModule
from .clock import exact
from .lookup import Lookup, unrecorded
from .rounding import EPS32
from .signal_checks import (
    check_held_gradient,
    check_resolution,
    check_samples,
    misses_stamps,
    warn_if_outside,
    warn_of_missed_stamps,
)

Interpolation = Literal["hold", "linear", "cubic"]

_DEGREES = {"hold": 0, "linear": 1, "cubic": 3}


class Signal(ConvertingModule):
    """Samples as a function of time, for an equation to call: `signal(t)`.

    Steps land on its stamps, and every stage of a step sees that step's side of a jump. Before the
    first stamp and after the last, the signal is constant. Gradients reach the values, the stamps
    and `t`, so `signal(t + lag)` learns a lag. Steps then miss the stamps, so such a signal must
    not be held, and needs a `dt` no longer than its gaps.

    It is a `torch.nn.Module`. Its values follow `.to`, `.float()` and `.double()`, while its stamps
    follow only the device. Neither is in a `state_dict` unless it is a `torch.nn.Parameter`.

    Args:
        stamps: Times that never decrease, `(T,)`, or `(T, *batch)` for each sample's own.
        values: `(T, ...)`, or with own stamps `(T, *batch, ...)`. A NaN is a missing value, which
            is bridged for that entry alone. A `torch.nn.Parameter` is learnt with the equation.
            While an `Integrator` runs, do not change it through `.data` or NumPy.
        interpolation: "hold" keeps a value from its stamp to the next. "linear" joins the values
            by lines, and "cubic" by a not-a-knot spline.

    Example:
        >>> gyroscope = Signal([0.0, 0.1, 0.3], torch.randn(3, 16, 3), "hold")
        >>> gyroscope(0.2)  # (16, 3)
    """

    stamps: Tensor
    values: Tensor
    interpolation: Interpolation
    _converted = ("stamps", "values")

    def __init__(
        self,
        stamps: Tensor | ArrayLike,
        values: Tensor | ArrayLike,
        interpolation: Interpolation = "hold",
    ) -> None:
        super().__init__()
        check_choice("interpolation", interpolation, _DEGREES)
        try:
            values = as_tensor(values)
            stamps = as_tensor(stamps, values.device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"`stamps` and `values` must be tensors or arrays of numbers: {error}"
            ) from None
        if not stamps.is_floating_point():
            stamps = stamps.double()
        if not values.is_floating_point():
            values = values.to(torch.get_default_dtype())
        self.interpolation = interpolation
        # Not buffers, which `DistributedDataParallel` would overwrite with those of rank 0.
        self.stamps = stamps.to(values.device)
        self.values = values
        check_samples(self.stamps.detach(), self.values.detach())

    if TYPE_CHECKING:

        def __call__(self, t: Tensor | float) -> Tensor: ...

    def forward(self, t: Tensor | float) -> Tensor:
        """The value at `t`: a number, or a time for each sample.

        With shared stamps, the axes of `values` between the first and the last are batch axes if
        they begin with the last batch axes of `y0`. Each sample then gets its own row. Outside a
        solve, the shape of `t` stands for the batch. To be plain about it, give the stamps the
        batch axes too, or give values that all samples share a batch axis of length 1.
        """
        here = stage.current()
        if here.signals is not None:
            here.signals.append(self)
        given = t
        t = self._as_time(t)
        lookup = self._lookup(here)
        if not torch.compiler.is_compiling():
            self._check_time(t, here)
            if given is not here.t:
                self._check_other_time(given, t, here)
        if lookup.rows is None:
            return self._at_shared_stamps(t, lookup, here)
        return self._at_own_stamps(t, lookup, here)

    def _as_time(self, t: Tensor | float) -> Tensor:
        t = exact(t)
        if not isinstance(t, Tensor):
            return self.stamps.new_tensor(t, dtype=torch.float64)
        t = t.to(self.stamps.device)
        return t if t.is_floating_point() else t.double()

    def _lookup(self, here: Stage) -> Lookup:
        """Within a solve it is kept, until the stamps or the values change."""
        if here.batch_shape is None:
            return Lookup(self.stamps, self.values, _DEGREES[self.interpolation], here)
        if torch.compiler.is_compiling():
            return here.kept[self]
        lookup = here.kept.get(self)
        if lookup is None or not lookup.is_of(self.stamps, self.values):
            with unrecorded():
                lookup = Lookup(self.stamps, self.values, _DEGREES[self.interpolation], here)
            here.kept[self] = lookup
        return lookup

    def _check_time(self, t: Tensor, here: Stage) -> None:
        """Within a solve, only the first time of each dtype is checked."""
        key = (self, t.dtype, here.t_eps)
        if key in here.checked:
            return
        # Where the solver's own `t` is too coarse, the solver starts again with a better one.
        is_solvers = t.dtype == torch.float32 and here.t_eps == EPS32
        if t.dtype.itemsize < self.stamps.dtype.itemsize and not is_solvers:
            with unrecorded():
                check_resolution(self.stamps, t, here)
        if here.batch_shape is None:
            return
        here.checked.add(key)
        if self not in here.checked:
            here.checked.add(self)
            with unrecorded():
                warn_if_outside(self.stamps, t, here)

    def _check_other_time(self, given: Tensor | float, t: Tensor, here: Stage) -> None:
        """For a time that the caller has computed, and which `_as_time` has made into `t`."""
        is_held = self.interpolation == "hold"
        if is_held and here.t is not None and isinstance(given, Tensor):
            check_held_gradient(given, here.t)
        key = (self, "missed")
        if not here.checks_times or key in here.checked:
            return
        with unrecorded():
            if misses_stamps(self.stamps, t, is_held, here):
                here.checked.add(key)
                warn_of_missed_stamps(self.stamps, is_held)

    def _at_own_stamps(self, t: Tensor, lookup: Lookup, here: Stage) -> Tensor:
        if t.ndim > 1:
            t = here.for_each_sample(t, t.ndim)
        if not broadcasts(t.shape, lookup.batch_shape):
            raise ValueError(
                f"This `Signal` has stamps for {lookup.batch_shape} samples, but `t` has shape "
                f"{tuple(t.shape)}."
            )
        value = lookup.at(t.expand(lookup.batch_shape).reshape(-1), here)
        return value.reshape((*lookup.batch_shape, *value.shape[1:]))

    def _at_shared_stamps(self, t: Tensor, lookup: Lookup, here: Stage) -> Tensor:
        if not t.ndim:
            value = lookup.at(t.reshape(1), here).squeeze(0)
            if here.batch_shape is None or len(here.batch_shape) < 2:
                return value
            return here.for_each_sample(value, self._batch_axes(here.batch_shape, here))
        value = lookup.at(t.reshape(-1), here, self._own_rows(t, here))
        return value.reshape((*t.shape, *value.shape[1:]))

    def _own_rows(self, t: Tensor, here: Stage) -> tuple[Tensor, ...]:
        """For each of several times, its sample's index along each batch axis of the values."""
        batch_shape = tuple(t.shape) if here.batch_shape is None else here.batch_shape
        inner = self.values.shape[1:-1]
        axes = max(self._batch_axes(batch_shape, here), self._broadcast_axes(here))
        if inner[:1] == (1,) and (axes < 2 or t.numel() != math.prod(batch_shape)):
            return (torch.zeros(t.numel(), dtype=torch.int64, device=t.device),)
        lengths = inner[:axes]
        if not lengths or t.numel() != math.prod(batch_shape):
            return ()
        if self._is_like_one_sample(here):
            self._report_ambiguity(here)
        if lengths == (t.numel(),):
            return (torch.arange(t.numel(), device=t.device),)
        ranges = [torch.arange(length, device=t.device) for length in lengths]
        indices = torch.meshgrid(*ranges, indexing="ij")
        return tuple(index.expand(batch_shape).flatten() for index in indices)

    def _batch_axes(self, batch_shape: tuple[int, ...], here: Stage) -> int:
        """How many axes of the values, after time, are the last batch axes or the flat batch."""
        inner = self.values.shape[1:-1]
        for count in range(len(inner), 0, -1):
            lengths = inner[:count]
            if lengths == (math.prod(batch_shape),):
                return count
            if lengths == batch_shape[-count:] and not self._is_like_one_sample(here):
                return count
        return 0

    def _broadcast_axes(self, here: Stage) -> int:
        """How many axes of the values, after time, broadcast to several batch axes of the solve."""
        shape = self.values.shape[1:]
        if here.batch_shape is None or here.lengths in (shape, shape[1:]):
            return 0
        # The width belongs to one sample, as does an axis for its rotations.
        most = len(shape) - 1 - len(here.lengths[:-2])
        for count in range(most, 1, -1):
            if broadcasts(shape[:count], here.batch_shape):
                return count
        return 0

    def _is_like_one_sample(self, here: Stage) -> bool:
        """Whether a value has the shape of a sample's state, or a row for each of its rotations."""
        shape = self.values.shape[1:]
        if shape == here.lengths:
            return True
        return len(shape) == 2 and shape[:1] == here.lengths[:-2]

    def _report_ambiguity(self, here: Stage) -> None:
        """Only chance has made the batch as long as an axis of one sample."""
        key = (self, "axes")
        if torch.compiler.is_compiling() or key in here.checked:
            return
        message = (
            f"A `Signal` has values of shape {tuple(self.values.shape)}, whose second axis may or "
            "may not be the batch. If it is, give the stamps that axis too. If not, pass "
            "`values[:, None]`."
        )
        if self.values.shape[1:] != here.lengths:
            raise ValueError(message)
        here.checked.add(key)
        warn(f"{message} As it is, each sample gets one row of it.")

    def _converter(self, convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
        """The stamps and their gradient keep their dtype, as rounding would move the samples."""
        stamps = self.stamps
        gradient = stamps.grad if stamps.is_leaf else None

        def convert_unless_stamps(x: Tensor) -> Tensor:
            converted = convert(x)
            if (x is stamps or x is gradient) and converted.dtype != x.dtype:
                return x.to(converted.device)
            return converted

        return convert_unless_stamps

    def __getstate__(self) -> dict[str, object]:
        """Samples that a network computed cannot be copied with their graph."""
        state = super().__getstate__()
        for name in ("stamps", "values"):
            if name in state and not state[name].is_leaf:
                state[name] = state[name].detach()
        return state

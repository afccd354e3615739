"""Samples as a function of time."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._common import recording, stage
from .._common.arrays import as_tensor
from .._common.messages import check_choice
from .._common.modes import largest
from .._compat.torch_private import version, without_modes
from .clock import exact
from .splines import pieces

_DEGREES = {"hold": 0, "linear": 1, "cubic": 3}


class Signal(torch.nn.Module):
    """Samples as a function of time, for an equation to call: `signal(t)`.

    Every stage of a step sees that step's side of a jump. If the equation has the signal as an
    attribute, steps also land on its stamps. Before the first stamp and after the last, the signal
    is constant. Gradients reach the values, the stamps and `t`, so `signal(t + lag)` learns a lag.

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

    def __init__(self, stamps: Any, values: Any, interpolation: str = "hold") -> None:
        super().__init__()
        check_choice("interpolation", interpolation, _DEGREES)
        try:
            values = as_tensor(values)
            stamps = as_tensor(stamps, values.device)
        except (TypeError, ValueError, RuntimeError) as error:
            raise TypeError(
                f"`stamps` and `values` must be tensors or arrays of numbers: {error}"
            ) from None
        self.interpolation = interpolation
        # Not buffers: `float()` would round the stamps, and ranks would overwrite each other.
        self.stamps = (stamps if stamps.is_floating_point() else stamps.double()).to(values.device)
        self.values = values if values.is_floating_point() else values.to(torch.get_default_dtype())
        self._check()

    def _check(self) -> None:
        stamps, values = self.stamps.detach(), self.values.detach()
        if not stamps.ndim or not stamps.numel() or values.shape[: stamps.ndim] != stamps.shape:
            raise ValueError(
                f"`values` has shape {tuple(values.shape)}, which must begin with that of "
                f"`stamps`, {tuple(stamps.shape)}: one or more times, then any batch axes."
            )
        if stamps.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"`stamps` is {stamps.dtype}, too coarse for a clock. Use float64.")
        gaps = stamps.diff(dim=0)
        if largest(~stamps.isfinite()) or largest(gaps < 0):
            raise ValueError(
                "`stamps` must be finite and never decrease. Sort them, and pad a short recording "
                "by repeating its last stamp."
            )
        rounding = torch.finfo(stamps.dtype).eps * largest(stamps.abs())
        shortest = -largest(torch.where(gaps > 0, -gaps, -math.inf)) or math.inf
        if (
            stamps.dtype == torch.float32
            and largest(gaps == 0)
            and rounding > min(shortest / 16, 1)
        ):
            raise ValueError(
                "`stamps` has times that float32 rounding made equal. Build it in float64."
            )
        if largest(values.isnan().all(0)):
            raise ValueError("`values` has an entry that is NaN at every stamp. Give it one value.")

    def forward(self, t: Any) -> Tensor:
        """The value at `t`: a number, or a time for each sample.

        With shared stamps and a time for each sample, values of shape `(T, batch, width, ...)` give
        each sample its own row. To be plain about it, give the stamps a batch axis too, or give
        shared values one of length 1.
        """
        here, t = stage.current(), exact(t)
        if here.signals is not None:
            here.signals.append(self)
        stamps, inner, table, reach = self._prepared(here)
        t = (
            t.to(stamps.device)
            if isinstance(t, Tensor)
            else stamps.new_tensor(t, dtype=torch.float64)
        )
        t = t if t.is_floating_point() else t.double()
        # A time within rounding of a stamp is at that stamp, and the step says on which side.
        near = t.detach() + here.side * reach[t.dtype != torch.float64]
        if stamps.ndim > 1:
            shape = self.stamps.shape[1:] if here.batch_shape is None else (len(stamps),)
            rows = torch.arange(len(stamps), device=stamps.device)
            if not stage.broadcasts(t.shape, shape):
                raise ValueError(
                    f"This signal has stamps for {tuple(shape)} samples, but `t` has shape "
                    f"{tuple(t.shape)}."
                )
            near, t = (x.expand(shape).reshape(-1) for x in (near, t))
            # With one column, `vmap` hands the search a strided view, and torch then warns.
            twice = torch.stack([near, near], 1)
            k = torch.searchsorted(inner, twice, right=True)[:, 0]
            terms, starts = table[k, rows], stamps[rows, k]
        else:
            shape, near, t = t.shape, near.reshape(-1), t.reshape(-1)
            k = torch.searchsorted(inner, near.contiguous(), right=True)
            starts, terms = stamps[k], self._rows(here, table, k, shape)
        result = terms[..., -1]
        if terms.shape[-1] > 1:
            since = (t - starts).to(terms.dtype).view(-1, *[1] * (result.ndim - 1))
            since = since * (near >= starts).view(since.shape)  # which fails only before the first
            for degree in reversed(range(terms.shape[-1] - 1)):
                result = torch.addcmul(terms[..., degree], result, since)
        return result.reshape((*shape, *result.shape[1:]))

    def _rows(self, here: stage.Stage, table: Tensor, k: Tensor, shape: torch.Size) -> Tensor:
        """`table[k]`, where each sample takes its own row if it has one and a time of its own."""
        batch = tuple(shape) if here.batch_shape is None else here.batch_shape
        given = self.values.shape[1:-1]
        axes = next(
            (n for n in range(len(given), 0, -1) if given[:n] in (batch[-n:], (math.prod(batch),))),
            0,
        )
        if shape and given[:1] == (1,):
            return table[k, 0]
        if shape and axes:
            if self not in here.checked and not torch.compiler.is_compiling():
                self._refuse_if_ambiguous(here)
            rows = torch.arange(math.prod(given[:axes]), device=k.device)
            rows = here.for_each_sample(rows.view(given[:axes]), axes).flatten()
            if len(rows) == len(k):
                return table.flatten(1, axes)[k, rows]
        terms = table[k]
        return here.for_each_sample(terms[0], axes)[None] if axes and not shape else terms

    def _refuse_if_ambiguous(self, here: stage.Stage) -> None:
        """The batch may be as long as the rotations are many, or as a matrix is wide."""
        if self.values.ndim != 3 or not here.lengths:
            return
        with _unrecorded():
            A = self.values[0].detach().nan_to_num()
            ambiguous = here.lengths[:-2] == (len(A),)
            if (
                len(A) == A.shape[1] == here.lengths[-2]
                and largest(A.abs())
                and largest(A.diff(dim=0).abs())
            ):
                gaps = A - A.T, A + A.T, A @ A.T - torch.eye(len(A), device=A.device)
                ambiguous |= min(largest(x.abs()) for x in gaps) < 1e-4 * largest(A.abs())
        here.checked.add(self)
        if ambiguous:
            raise ValueError(
                f"A `Signal` has values of shape {tuple(self.values.shape)}, whose second axis may "
                "or may not be the batch. If it is, give the stamps that axis too. If not, pass "
                "`values[:, None]`."
            )

    def _prepared(self, here: stage.Stage) -> tuple[Tensor, Tensor, Tensor, tuple[float, float]]:
        """The stamps with time last, those but the first, the coefficients, and two tolerances."""
        if here.batch_shape is None:
            return self._prepare(here)
        if torch.compiler.is_compiling():
            return here.kept[self][1]
        state = [(id(x), version(x)) for x in (self.stamps, self.values)]
        if self not in here.kept or here.kept[self][0] != state:
            with _unrecorded():
                here.kept[self] = state, self._prepare(here), self.stamps, self.values
        return here.kept[self][1]

    def _prepare(self, here: stage.Stage) -> tuple[Tensor, Tensor, Tensor, tuple[float, float]]:
        stamps, values, degree = self.stamps, self.values, _DEGREES[self.interpolation]
        if degree or largest(values.isnan()):
            spread = stamps.view(*stamps.shape, *[1] * (values.ndim - stamps.ndim))
            table = pieces(spread, values, degree).movedim(1, -1)
        else:
            table = values.unsqueeze(-1)
        gaps, size = stamps.detach().diff(dim=0), largest(stamps.abs())
        shortest = -largest(torch.where(gaps > 0, -gaps, -math.inf)) or math.inf
        reach = [
            min(8 * torch.finfo(dtype).eps * size, shortest / 4)
            for dtype in (stamps.dtype, torch.float32)
        ]
        if (axes := stamps.ndim - 1) > 0:
            batch = stamps.shape[1:] if here.batch_shape is None else here.batch_shape
            rows = torch.arange(stamps[0].numel(), device=stamps.device).view(stamps.shape[1:])
            if not (stage.broadcasts(rows.shape, batch) or rows.shape == (math.prod(batch),)):
                raise ValueError(
                    f"A `Signal` has stamps for {tuple(rows.shape)} samples, but `y0` has "
                    f"{tuple(batch)}."
                )
            stamps, table = stamps.flatten(1).T, table.flatten(1, axes)
            if rows.numel() != math.prod(batch):
                rows = rows.expand(batch).flatten()
                stamps, table = stamps[rows], table[:, rows]
        return stamps, stamps.detach()[..., 1:].contiguous(), table, (reach[0], reach[1])


@contextlib.contextmanager
def _unrecorded() -> Iterator[None]:
    """For what is computed once in a solve, whichever step first asks for it and in what mode."""
    recorder, recording.active.recorder = recording.active.recorder, None
    try:
        with without_modes(), torch.enable_grad():
            yield
    finally:
        recording.active.recorder = recorder

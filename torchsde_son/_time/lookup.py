"""The tables from which a `Signal` is read, which are made once for a solve."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .._common.modes import largest
from .._common.stage import Stage, broadcasts
from .._compat.torch_private import version, without_modes
from .rounding import EPS64, SHARE_OF_A_GAP, tolerance
from .rows import Rows
from .splines import pieces


class Lookup:
    """A signal as polynomial pieces, with the times at which each takes over from the last.

    Attributes:
        rows: Where each sample has its own stamps, which column of them is each's, `(batch,)`.
        batch_shape: The shape of `rows` for the caller. Within a solve it has one axis.
    """

    def __init__(self, stamps: Tensor, values: Tensor, degree: int, here: Stage) -> None:
        self._given = (stamps, values)
        self._versions = (version(stamps), version(values))
        self._degree = degree
        self._thresholds: dict[tuple[torch.dtype, int], Tensor] = {}
        self.rows: Tensor | None = None
        self.batch_shape: tuple[int, ...] = ()

        if degree or largest(values.isnan()):
            aligned = stamps.reshape(*stamps.shape, *[1] * (values.ndim - stamps.ndim))
            terms = pieces(aligned, values, degree)
        else:
            terms = values.unsqueeze(-1)
        if stamps.ndim > 1:
            self._assign_rows(stamps, here.batch_shape)
            terms = terms.flatten(1, stamps.ndim - 1)
            stamps = stamps.flatten(1)
        self._stamps = stamps.detach()
        if degree:  # one more piece, a constant, comes before the first stamp
            constant = torch.nn.functional.pad(terms[:1, ..., :1], (0, degree))
            terms = torch.cat([constant, terms])
            stamps = torch.cat([stamps[:1], stamps])
        self._terms = Rows(terms)
        self._origins = Rows(stamps)

    def _assign_rows(self, stamps: Tensor, batch_shape: tuple[int, ...] | None) -> None:
        axes = tuple(stamps.shape[1:])
        self.rows = torch.arange(math.prod(axes), device=stamps.device)
        if batch_shape is None:
            self.batch_shape = axes
            return
        self.batch_shape = (math.prod(batch_shape),)
        if axes == self.batch_shape:
            return
        if not broadcasts(axes, batch_shape):
            raise ValueError(
                f"A `Signal` has stamps for {axes} samples, but `y0` has {batch_shape}."
            )
        self.rows = self.rows.view(axes).expand(batch_shape).flatten()

    def is_of(self, stamps: object, values: object) -> bool:
        """Whether it was made from these tensors, and they have not changed since."""
        if stamps is not self._given[0] or values is not self._given[1]:
            return False
        return tuple(map(version, self._given)) == self._versions

    def is_stale(self, signal: torch.nn.Module) -> bool:
        """Whether a later solve needs a new one. A backward pass may have freed its graph."""
        if torch.is_grad_enabled() and any(x.requires_grad for x in self._given):
            return True
        return not self.is_of(signal.stamps, signal.values)

    def tensors(self) -> list[Tensor]:
        """All that a look-up reads."""
        tensors = [self._terms.table, self._origins.table, *self._thresholds.values()]
        if self.rows is not None:
            tensors.append(self.rows)
        return tensors

    def at(self, t: Tensor, here: Stage, own_rows: tuple[Tensor, ...] = ()) -> Tensor:
        """The values `(N, ...)` at the times `t`, `(N,)`.

        Where each sample has its own stamps, `N` is the batch. Where only the values have batch
        axes, `own_rows` may hold an index `(N,)` into each of those.
        """
        piece = self._find_piece(t.detach(), here)
        index = (piece,) if self.rows is None else (piece, self.rows)
        *lower_terms, value = self._terms[index + own_rows].unbind(-1)
        if lower_terms:
            elapsed = (t - self._origins[index]).to(value.dtype)
            elapsed = elapsed.view(-1, *[1] * (value.ndim - 1))
            for term in reversed(lower_terms):
                value = torch.addcmul(term, value, elapsed)
        return value

    def _find_piece(self, t: Tensor, here: Stage) -> Tensor:
        key = (t.dtype, here.side)
        if key not in self._thresholds:
            with unrecorded():
                self._thresholds[key] = self._find_thresholds(t.dtype, here)
        thresholds = self._thresholds[key]
        if self.rows is None:
            return torch.searchsorted(thresholds, t.contiguous(), right=here.side > 0)
        # With one column, `vmap` hands the search a strided view, and torch then warns.
        twice = torch.stack([t, t], 1)
        return torch.searchsorted(thresholds, twice, right=here.side > 0)[:, 0]

    def _find_thresholds(self, t_dtype: torch.dtype, here: Stage) -> Tensor:
        """The times at which each piece but the first takes over, `(T,)` or `(batch, T)`.

        A time that is the same as a stamp, to rounding, is on the step's side of that stamp. So
        each threshold lies a little beyond its stamp, as seen from the step.
        """
        stamps = self._stamps.to(torch.promote_types(self._stamps.dtype, t_dtype))
        stamps = stamps.movedim(0, -1).contiguous()
        if here.side > 0:
            thresholds = self._just_below(stamps, t_dtype, here)
        else:
            thresholds = -self._just_below(-stamps.flip(-1), t_dtype, here).flip(-1)
        if not self._degree:  # the first value is held before its stamp too
            thresholds = thresholds[..., 1:]
        if self.rows is not None:
            thresholds = thresholds[self.rows]
        return thresholds.contiguous()

    def _just_below(self, stamps: Tensor, t_dtype: torch.dtype, here: Stage) -> Tensor:
        """The earliest time that is the same as each of `stamps`, which increase along a row."""
        stamp_eps = torch.finfo(self._stamps.dtype).eps
        t_eps = max(torch.finfo(t_dtype).eps, here.t_eps)
        sizes = stamps.abs()
        size = largest(sizes)
        # `t + lag` has the rounding of the solve's times, even where the sum is near zero.
        solve_size = size
        if here.times is not None and not here.continues:
            solve_size = here.times.magnitude
        relative = tolerance(1.0, max(stamp_eps, t_eps), computed=True)
        reach = relative * sizes.clamp(min=min(size, solve_size))
        reach = reach.clamp(min=tolerance(max(size, solve_size), EPS64, computed=True))

        gaps = stamps.diff(prepend=torch.full_like(stamps[..., :1], -math.inf))
        reach = torch.minimum(reach, SHARE_OF_A_GAP * gaps)
        # However close two stamps are, the `t` of the second must reach it after it is rounded.
        if t_eps > stamp_eps:
            reach = reach + t_eps / 2 * sizes
        earliest = stamps - reach
        if largest(gaps == 0):  # a repeated stamp takes the threshold of its first copy
            earliest = torch.where(gaps > 0, earliest, -math.inf).cummax(-1).values
        return earliest


@contextlib.contextmanager
def unrecorded() -> Iterator[None]:
    """For what is computed once in a solve, whichever step first asks for it and in what mode."""
    with without_modes(), torch.enable_grad():
        yield

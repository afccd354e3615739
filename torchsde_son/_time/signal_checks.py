"""What a `Signal` refuses or warns of: bad samples, and times that do not fit its stamps."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from .._common.graph import sources
from .._common.messages import warn
from .._common.modes import largest
from .._common.stage import Stage, broadcasts
from .._compat.torch_private import differentiable_layers
from .clock import exact
from .rounding import SHARE_OF_A_GAP, merged_by_float32, tolerance
from .times import on_host

# In any unit, stamps that are this far apart must not be rounded to one time.
_DISTINCT = 16.0


def check_samples(stamps: Tensor, values: Tensor) -> None:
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
    may_be_merged = stamps.dtype == torch.float32 and largest(gaps == 0)
    if may_be_merged and merged_by_float32(on_host(stamps), _DISTINCT).any():
        raise ValueError(
            "`stamps` has times that float32 rounding made equal. Build it in float64."
        )
    if largest(values.isnan().all(0)):
        raise ValueError("`values` has an entry that is NaN at every stamp. Give it one value.")


def usual_gap(stamps: Tensor) -> float:
    """The median gap between different stamps, which a few close pairs or pauses do not move."""
    gaps = stamps.detach().diff(dim=0)
    if not largest(gaps):
        return math.inf
    return -largest(torch.where(gaps > 0, -gaps, math.nan).flatten().nanmedian(0).values)


def check_resolution(stamps: Tensor, t: Tensor, here: Stage) -> None:
    """Refuse a `t` whose dtype is so much coarser than the stamps' that it misses its sample."""
    gap = usual_gap(stamps)
    eps = torch.finfo(t.dtype).eps
    size = largest(stamps.abs())
    if eps / 2 * size <= SHARE_OF_A_GAP * gap:
        return
    # Only the part of the recording that is read counts.
    reached = largest(t.abs())
    if here.times is not None:
        reached += float(np.ptp(here.times.values, axis=0).max())
    size = min(size, max(reached, -largest(-stamps.abs())))
    if eps / 2 * size > SHARE_OF_A_GAP * gap:
        raise ValueError(
            f"A `Signal` was called with a {t.dtype} time, which near {size:.3g} is rounded by "
            f"about {eps / 2 * size:.3g}, but its stamps are {gap:.2g} apart. Keep the time in "
            "float64, as in `signal(t + lag.double())`, or count all times from the first stamp."
        )


def check_held_gradient(t: Tensor, own: Tensor) -> None:
    """Refuse a time for a held signal whose gradient is for more than the solver's `own` time.

    That gradient lies wholly in the jumps. Only steps that end on them can give it.
    """
    layers = differentiable_layers(t)
    own_layers = differentiable_layers(own)
    leaves: list[Tensor] = []
    if torch.is_grad_enabled():
        _, leaves = sources(layers, own_layers)
    has_tangent = _has_tangent(layers) and not _has_tangent(own_layers)
    if not (leaves or has_tangent):
        return
    raise ValueError(
        "A held `Signal` was called with a time that needs a gradient, as in `signal(t + lag)`, "
        "and it has none to give. Shift the stamps instead, as in `Signal(stamps - lag, ...)`, "
        "which has a gradient; or interpolate by 'linear' or 'cubic'; or detach the time."
    )


def _has_tangent(layers: list[Tensor]) -> bool:
    return any(unpack_dual(x).tangent is not None for x in layers)


def misses_stamps(stamps: Tensor, t: Tensor, is_held: bool, here: Stage) -> bool:
    """Whether `t` is not the solver's own time, and the steps are too long to make up for that."""
    if here.t is None or here.times is None:
        return False
    own = exact(here.t).reshape(-1, 1)
    t = t.reshape(1, -1)
    if t.numel() % len(own) == 0:  # each sample has times of its own
        t = t.reshape(len(own), -1)
    eps = max(torch.finfo(t.dtype).eps, torch.finfo(own.dtype).eps)
    distance = largest((t - own.to(t.device)).abs())
    if not distance > tolerance(here.times.magnitude, eps, computed=True):
        return False
    gap = usual_gap(stamps)
    if is_held:
        return gap < math.inf
    return here.longest_step > (1 + SHARE_OF_A_GAP) * gap


def warn_of_missed_stamps(stamps: Tensor, is_held: bool) -> None:
    gap = usual_gap(stamps)
    if is_held:
        way = f"A `dt` far below its gaps of {gap:.2g} only makes the error at each jump small."
    else:
        way = f"Or use a `dt` below its gaps of {gap:.2g}."
    warn(
        "A `Signal` is read at another time than the step's own `t`, so the steps do not land on "
        "its stamps and the result may be far off. Shift the stamps instead: for `signal(t - t0)`, "
        f"call `Signal(stamps + t0, ...)` at `t`, which also gives `t0` a gradient. {way}"
    )


def warn_if_outside(stamps: Tensor, t: Tensor, here: Stage) -> None:
    """Warn if a sample's solve lies wholly outside its stamps, and so does its first call's `t`.

    The second condition spares an equation that converts the time, as in `signal(t - start)`.
    """
    if here.times is None or here.batch_shape is None:
        return
    ends = stamps.detach()[[0, -1]]
    if ends.ndim > 1:
        if broadcasts(ends.shape[1:], here.batch_shape):
            ends = ends.movedim(0, -1).expand(*here.batch_shape, 2).movedim(-1, 0)
        ends = ends.flatten(1)
    first, last = on_host(ends)
    start, stop = here.times.values[[0, -1]]
    if here.continues:  # an `Integrator` may yet get there, if it is no further than they are long
        stop = stop + np.sign(stop - start) * (last - first)
    is_outside = (np.maximum(start, stop) < first) | (np.minimum(start, stop) > last)
    is_outside = np.atleast_1d(is_outside & (first < last) & (start != stop))
    if not is_outside.any():
        return

    sample = int(is_outside.argmax())
    first, last, start, stop = [
        float(np.broadcast_to(x, is_outside.shape)[sample])
        for x in (first, last, *here.times.values[[0, -1]])
    ]
    if t.numel() == len(is_outside):
        t = t.reshape(-1)[sample]
    if largest((t >= first) & (t <= last)):
        return
    warn(
        f"The solve runs from t = {start:.12g} to {stop:.12g}, wholly outside the stamps of a "
        f"`Signal`, {first:.12g} to {last:.12g}, so that signal is a constant. Check that both "
        "count from the same origin, in the same unit."
    )

"""The one rule for when two times are the same: when only rounding can have set them apart.

Everything here takes floats or NumPy arrays. `eps` is the machine epsilon of the coarsest dtype
that either time has been in, and `magnitude` is the size of the numbers that they were made from.
"""

from typing import TypeVar

import numpy as np

Number = TypeVar("Number", float, np.ndarray)

EPS32 = float(np.finfo(np.float32).eps)
EPS64 = float(np.finfo(np.float64).eps)

# However coarse the times, a tolerance is cut to this share of the gap to the next stamp, so that
# a time is never the same as two stamps.
SHARE_OF_A_GAP = 1 / 4
# A change of a time by less than this share of a step does not matter to the step.
SHARE_OF_A_STEP = 1 / 16


def tolerance(magnitude: Number, eps: float, *, computed: bool) -> Number:
    """How far apart two times may be, and still be the same time.

    Times as the user gave them are each off by at most `eps * magnitude`. A time that may have
    been `computed`, as a sum of steps or as `t + lag` is, is allowed four times as much.
    """
    given = 2 * eps * magnitude
    if computed:
        return 4 * given
    return given


def merged_by_float32(times: np.ndarray, step: float) -> np.ndarray:
    """Mark the repeats among float32 times that were probably different times before rounding.

    Args:
        times: `(T, ...)`, in order along the first axis. Each column is judged by itself.
        step: A difference of times that is known to matter.

    Returns:
        `(T - 1, ...)`, true where the next time is such a repeat.
    """
    gaps = np.abs(times[1:] - times[:-1])
    resolution = np.spacing(np.abs(times[1:]).astype(np.float32)).astype(np.float64)
    shortest = gaps.min(axis=0, initial=step, where=gaps > 0)
    suspect = resolution > SHARE_OF_A_STEP * shortest
    # Repeats of the last time are padding, unless float32 can hardly tell it from the first.
    span = np.abs(times[-1] - times[0])
    is_padding = (times[1:] == times[-1]) & (resolution <= np.maximum(SHARE_OF_A_STEP * span, step))
    return (gaps == 0) & suspect & ~is_padding

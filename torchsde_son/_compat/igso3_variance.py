"""`IGSO3.variance` as it was released: its meaning depends on who asks.

Nothing else in the package may use it. `IGSO3.time` and `IGSO3.stddev` each mean one thing.
"""

import sys
from typing import Protocol

from torch import Tensor


class _Law(Protocol):
    @property
    def time(self) -> Tensor: ...

    @property
    def stddev(self) -> Tensor: ...


def variance_by_caller(law: _Law) -> Tensor:
    """Prefer `time` for the time of the Brownian motion, and `stddev ** 2` for the entries' spread.

    This gives `time`, except to the `variance` of torch's own distributions, such as
    `MixtureSameFamily` and `Independent`. They expect that of the entries, and get `stddev ** 2`.
    """
    caller = sys._getframe(1)
    in_torch = caller.f_globals.get("__name__", "").startswith("torch.")
    if in_torch and caller.f_code.co_name == "variance":
        return law.stddev.square()
    return law.time

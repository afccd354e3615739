"""The keys of `options=`."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from .._common.messages import check_choice
from .._time.times import positive


class Options(NamedTuple):
    retraction: str
    large_step: str = "split"
    compile: bool = False
    max_steps: float = 10**8
    max_output_bytes: float = 2**34
    dt_max: float | None = None
    jump_ts: Any = ()

    @staticmethod
    def read(given: Mapping[str, Any] | None, method: str, retractions: Sequence[str]) -> "Options":
        """Check the options of a method that can use `retractions`, the first by default."""
        if not isinstance(given, Mapping | None):
            raise TypeError(f"`options` must be a dict, but is {given!r}.")
        if not given:
            return Options(retractions[0])
        for key in given:
            check_choice("option", key, Options._fields)
        options = Options(retractions[0])._replace(**given)
        check_choice("large_step", options.large_step, ("split", "resample", "raise"))
        check_choice("retraction", options.retraction, ("tasp", "exp", "cayley"))
        if options.retraction not in retractions:
            raise ValueError(
                f"{method} does not keep its order, or its name, with retraction="
                f"{options.retraction!r}. It takes only {retractions[0]!r}; 'lie_heun' and "
                "'lie_milstein' take any."
            )
        if not isinstance(options.compile, bool):
            raise TypeError(f"The option 'compile' must be True or False, not {options.compile!r}.")
        for key in ("max_steps", "max_output_bytes"):
            if not isinstance(limit := getattr(options, key), numbers.Real) or not float(limit) > 0:
                raise ValueError(f"The option {key!r} must be a positive number, not {limit!r}.")
        dt_max = (
            None
            if options.dt_max is None
            else math.inf
            if options.dt_max == math.inf
            else positive("dt_max", options.dt_max)
        )
        return options._replace(dt_max=dt_max)

    def redraws(self) -> bool:
        return self.retraction == "tasp" and self.large_step == "resample"

    def kind(self) -> str:
        """The retraction as the geometry names it."""
        splits = self.retraction == "tasp" and self.large_step == "split"
        return "split" if splits else self.retraction

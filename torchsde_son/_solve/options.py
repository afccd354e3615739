"""The keys of `options=`."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from .._common.messages import check_choice
from .._time.times import positive


class Options(NamedTuple):
    """docs/api.md says what each does."""

    retraction: str
    large_step: str = "split"
    compile: bool | Literal["once"] = False
    max_steps: float = 10**8
    max_output_bytes: float = 2**34
    dt_max: float | None = None
    jump_ts: object = ()
    control_gradients: bool = True

    @staticmethod
    def read(given: Mapping[str, Any] | None, method: str, retractions: Sequence[str]) -> "Options":
        """Check the options of a method that can use `retractions`, the first by default."""
        if not isinstance(given, Mapping | None):
            raise TypeError(f"`options` must be a dict, but is {given!r}.")
        options = Options(retractions[0])
        if not given:
            return options
        for key in given:
            check_choice("option", key, Options._fields)
        options = options._replace(**given)
        check_choice("large_step", options.large_step, ("split", "resample", "raise"))
        check_choice("retraction", options.retraction, ("tasp", "exp", "cayley"))
        if options.retraction not in retractions:
            raise ValueError(
                f"{method} does not keep its order, or its name, with retraction="
                f"{options.retraction!r}. It takes only {retractions[0]!r}; 'lie_heun' and "
                "'lie_milstein' take any."
            )
        if not isinstance(options.compile, bool) and options.compile != "once":
            raise TypeError(
                "The option 'compile' must be True or False, or 'once' for an `Integrator`, not "
                f"{options.compile!r}."
            )
        if not isinstance(options.control_gradients, bool):
            raise TypeError(
                "The option 'control_gradients' must be True or False, not "
                f"{options.control_gradients!r}."
            )
        for key in ("max_steps", "max_output_bytes"):
            limit = getattr(options, key)
            if not isinstance(limit, numbers.Real) or not float(limit) > 0:
                raise ValueError(f"The option {key!r} must be a positive number, not {limit!r}.")
        if options.dt_max is None or options.dt_max == math.inf:
            return options
        return options._replace(dt_max=positive("dt_max", options.dt_max))

    def redraws(self) -> bool:
        """Whether a step that is too large for `tasp` gets new noise."""
        return self.retraction == "tasp" and self.large_step == "resample"

    def kind(self) -> str:
        """The retraction as the geometry names it."""
        if self.retraction == "tasp" and self.large_step == "split":
            return "split"
        return self.retraction

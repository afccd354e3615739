"""Adds the methods on SO(n) to `torchsde.sdeint` and `torchsde.sdeint_adjoint`."""

from typing import Any

from .._common.messages import check_choice, near_match, warn
from .._compat import torchsde_private as _torchsde
from .._time.times import Times
from .solvers import METHODS


def _check(method: Any, ts: Any) -> None:
    """Speak up where torchsde would otherwise fail first, with a message that helps less."""
    if not isinstance(method, str):
        return
    if method in METHODS:
        Times.check_shape(ts)
    elif near_match(method, known := _torchsde.own_methods()) in METHODS:
        check_choice("method", method, known)


def install() -> None:
    failure = _torchsde.register(METHODS, _check)
    if failure:
        warn(failure)

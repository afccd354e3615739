"""Adds the methods on SO(n) to `torchsde.sdeint` and `torchsde.sdeint_adjoint`."""

from .._common.messages import check_choice, near_match, warn
from .._compat import torchsde_private as _torchsde
from .._time.times import Times
from .solvers import METHODS


def _check(method: object, ts: object) -> None:
    """Speak up where torchsde would otherwise fail first, with a message that helps less."""
    if not isinstance(method, str):
        return
    if method in METHODS:
        Times.check_shape(ts)
        return
    known = _torchsde.own_methods()
    if near_match(method, known) in METHODS:  # a misspelling of one of ours
        check_choice("method", method, known)


def install() -> None:
    failure = _torchsde.register(METHODS, _check)
    if failure:
        warn(failure)

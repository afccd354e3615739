"""Adds the methods on SO(n) to `torchsde.sdeint` and `torchsde.sdeint_adjoint`."""

from collections.abc import Mapping

from .._common.messages import check_choice, near_match, warn
from .._compat import torchsde_private as _torchsde
from .._equation.base import SOnSDE
from .._equation.roles import BOTH, is_written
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


def _rename(sde: object, names: Mapping[str, str], logqp: bool) -> Mapping[str, str]:
    """torchsde would let other methods of an `SOnSDE` overrule one that `names` chooses."""
    if not isinstance(sde, SOnSDE):
        return names
    if logqp and names.get(BOTH, "f_and_g") != "f_and_g":
        raise ValueError(
            f"With `logqp`, torchsde's own methods ignore the {BOTH!r} of `names`. Name the "
            "'drift' and the 'diffusion' apart, or use a method on SO(n), such as 'stasp'."
        )
    if not is_written(sde, BOTH):
        return names
    if names.keys().isdisjoint(("drift", "diffusion", BOTH)):
        return names
    return {BOTH: "", "drift_and_diffusion_prod": "", **names}  # no method has the empty name


def install() -> None:
    failure = _torchsde.register(METHODS, _check, _rename)
    if failure:
        warn(failure)

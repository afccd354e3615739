"""Which of an `SOnSDE`'s methods the user has written, and under what names."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

from .._common.messages import near_match
from .._compat.torch_private import submodules

ROLES = ("drift", "diffusion", "prior_drift", "stratonovich_correction")
_FROM_TORCHSDE = {"f": "drift", "g": "diffusion", "h": "prior_drift"}


def absent(method: Callable[..., Any]) -> Callable[..., Any]:
    """Mark a method of `SOnSDE` as a default that a subclass has not replaced."""
    method.is_absent = True  # type: ignore[attr-defined]
    return method


def is_written(method: Any) -> bool:
    return method is not None and not hasattr(method, "is_absent")


def still_uses(sde: Any, cls: type, *names: str) -> bool:
    """Whether these methods of `sde` are those of `cls`: no subclass or assignment replaced one."""
    pairs = ((getattr(sde, name), getattr(cls, name)) for name in names)
    return all(
        getattr(method, "__func__", method) is original and getattr(method, "__self__", sde) is sde
        for method, original in pairs
    )


def written_methods(sde: Any, names: Mapping[str, str]) -> dict[str, str]:
    """The names of the methods that the user wrote, by role."""
    methods, cls = {}, sde.__class__
    if (
        replaced := submodules(sde).keys() & ROLES
    ):  # however it was done, torch's own table is right
        vars(sde).update({role: submodules(sde)[role] for role in replaced})
    for role in ROLES:
        name = names.get(role, role)
        method = getattr(sde, _FROM_TORCHSDE.get(name, name), None)
        if not is_written(method):
            if role in names:
                raise ValueError(
                    f"`names` asks for {name!r}, which {cls.__name__} does not define."
                )
            if method is not None and role in ("drift", "diffusion"):
                _check_left_out(cls, role)
        else:
            methods[role] = _FROM_TORCHSDE.get(name, name)
    renamed = methods.get("diffusion", "diffusion") != "diffusion"
    if "stratonovich_correction" in methods and (renamed or _correction_is_outdated(sde)):
        del methods["stratonovich_correction"]  # it belongs to the other diffusion
    if "drift" not in methods and "diffusion" not in methods:
        raise NotImplementedError(f"{cls.__name__} must define `drift`, `diffusion` or both.")
    return methods


def _correction_is_outdated(sde: Any) -> bool:
    """Whether the diffusion that a class wrote its correction for has been replaced since."""
    if "stratonovich_correction" in vars(sde):
        return False
    author = next(base for base in type(sde).__mro__ if "stratonovich_correction" in vars(base))
    if not is_written(getattr(author, "diffusion", None)):
        return False
    return not still_uses(sde, author, "diffusion")


@functools.lru_cache
def _check_left_out(cls: type, role: str) -> None:
    """A missing method means zero, so make sure that it is not there under another name."""
    own = itertools.takewhile(
        lambda base: not hasattr(vars(base).get(role), "is_absent"), cls.__mro__
    )
    written = [name for base in own for name, value in vars(base).items() if callable(value)]
    alike = [name for name in written if abs(len(name) - len(role)) <= 1]
    theirs = [name for name in written if _FROM_TORCHSDE.get(name) == role]
    if match := theirs[0] if theirs else near_match(role, alike):
        raise NotImplementedError(
            f"{cls.__name__} defines `{match}` but not `{role}`. Rename it, or define `{role}` "
            "to return None if there is to be none."
        )

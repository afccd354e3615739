"""Which of an `SOnSDE`'s methods the user has written, and under what names."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import TypeVar

from torch.nn import Module

from .._common.messages import check_choice, near_match
from .._compat.torch_private import submodules

Function = TypeVar("Function", bound=Callable[..., object])

BOTH = "drift_and_diffusion"
CORRECTION = "stratonovich_correction"
_NAMED_ROLES = ("drift", "diffusion", "prior_drift", BOTH)  # the keys of `names`
ROLES = (*_NAMED_ROLES, CORRECTION)
_FROM_TORCHSDE = {"f": "drift", "g": "diffusion", "h": "prior_drift", "f_and_g": BOTH}


def absent(method: Function) -> Function:
    """Mark a method of `SOnSDE` as a default that a subclass has not replaced."""
    method.is_absent = True  # type: ignore[attr-defined]
    return method


def is_written(sde: object, name: str) -> bool:
    """Whether an instance or a class has a method of that name that is no default."""
    method = getattr(sde, name, None)
    return method is not None and not hasattr(method, "is_absent")


def still_uses(sde: object, cls: type, *names: str) -> bool:
    """Whether these methods of `sde` are those of `cls`: no subclass or assignment replaced one."""
    for name in names:
        method = getattr(sde, name)
        if getattr(method, "__func__", method) is not getattr(cls, name):
            return False
        if getattr(method, "__self__", sde) is not sde:
            return False
    return True


def written_methods(sde: Module, names: Mapping[str, str]) -> dict[str, str]:
    """The names of the methods that a solve calls, by role.

    Where "drift_and_diffusion" is listed beside "drift" or "diffusion", it gives only the other.
    """
    cls: type = sde.__class__
    _expose_modules(sde)
    methods = {role: role for role in ROLES if is_written(sde, role)}
    named = _named_methods(sde, names)
    if BOTH in methods and BOTH in vars(sde):
        _keep_chosen(sde, methods, names)
    elif BOTH in methods:
        _keep_latest(sde, methods)
    if BOTH in named:
        methods.pop("drift", None)
        methods.pop("diffusion", None)
    methods.update(named)
    if "drift" in methods and "diffusion" in methods:
        methods.pop(BOTH, None)

    if BOTH not in methods:
        for role in "drift", "diffusion":
            if role not in methods and getattr(sde, role) is not None:
                _check_left_out(cls, role)
    if methods.keys().isdisjoint(("drift", "diffusion", BOTH)):
        raise NotImplementedError(
            f"{cls.__name__} must define `drift`, `diffusion` or both; or `{BOTH}`."
        )
    if CORRECTION in methods and _correction_is_outdated(sde, methods):
        del methods[CORRECTION]
    return methods


def _expose_modules(sde: Module) -> None:
    """However a module came to have a role, torch's table of children has the right one."""
    children = submodules(sde)
    for role in ROLES:
        if role in children:
            vars(sde)[role] = children[role]


def _keep_latest(sde: object, methods: dict[str, str]) -> None:
    """Keep `drift` and `diffusion` only where they override `drift_and_diffusion`."""
    for role in "drift", "diffusion":
        if _depth(sde, role) >= _depth(sde, BOTH):
            methods.pop(role, None)
        elif getattr(sde, role) is None:
            raise ValueError(
                f"`{role}` is None, but {type(sde).__name__} also has `{BOTH}`. To leave that "
                f"half out, let `{role}` be a method that returns None."
            )


def _keep_chosen(sde: object, methods: dict[str, str], names: Mapping[str, str]) -> None:
    """For a `drift_and_diffusion` that is assigned to the instance, where only `names` can decide.

    A parent's constructor may have assigned it, so it need not be later than a class's `drift`.
    """
    for role in "drift", "diffusion":
        if role in names:
            continue
        is_rival = _depth(sde, role) < _depth_in_classes(sde, BOTH)
        if is_rival and BOTH not in names:
            raise ValueError(
                f"{type(sde).__name__} has a `{role}`, and a `{BOTH}` that is assigned to the "
                f"instance, so it is not known which is meant. Pass names={{{role!r}: {role!r}}} "
                f"or names={{{BOTH!r}: {BOTH!r}}} to choose. Or assign it under another name, "
                f"and call it from a method `{BOTH}`."
            )
        methods.pop(role, None)


def _depth(sde: object, name: str) -> float:
    """How far Python looks for a name: 0 for the instance, 1 for its class, and so on."""
    if name in vars(sde):
        return 0
    return _depth_in_classes(sde, name)


def _depth_in_classes(sde: object, name: str) -> float:
    for depth, owner in enumerate(type(sde).__mro__, start=1):
        if name in vars(owner):
            return depth
    return math.inf


def _named_methods(sde: object, names: Mapping[str, str]) -> dict[str, str]:
    """The entries of `names` that ask for another method than the usual one."""
    named = {}
    for role, given in names.items():
        check_choice("key of `names`", role, _NAMED_ROLES)
        name = _FROM_TORCHSDE.get(given, given)
        is_half_of_both = name in ("drift", "diffusion") and is_written(sde, BOTH)
        if not (is_written(sde, name) or is_half_of_both):
            raise ValueError(
                f"`names` asks for {given!r}, which {type(sde).__name__} does not define."
            )
        if name != role:
            named[role] = name
    return named


def _correction_is_outdated(sde: object, methods: Mapping[str, str]) -> bool:
    """Whether the correction was written for another diffusion than the one in `methods`."""
    role = "diffusion" if "diffusion" in methods else BOTH
    if role not in methods:
        return False
    if methods[role] != role:
        return True
    if CORRECTION in vars(sde):
        return False
    author = next(base for base in type(sde).__mro__ if CORRECTION in vars(base))
    if not (is_written(author, "diffusion") or is_written(author, BOTH)):
        return False
    return not still_uses(sde, author, role)


@functools.lru_cache
def _check_left_out(cls: type, role: str) -> None:
    """A missing method means zero, so make sure that it is not there under another name."""
    written = []
    for base in cls.__mro__:
        if hasattr(vars(base).get(role), "is_absent"):  # this is `SOnSDE`
            break
        written += [name for name, value in vars(base).items() if callable(value)]
    match = near_match(role, [name for name in written if abs(len(name) - len(role)) <= 1])
    for name in written:
        if _FROM_TORCHSDE.get(name) == role:
            match = name
    if match:
        raise NotImplementedError(
            f"{cls.__name__} defines `{match}` but not `{role}`. Rename it, or define `{role}` "
            "to return None if there is to be none."
        )

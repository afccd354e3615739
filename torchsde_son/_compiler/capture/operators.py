"""What the recorder must know about torch's operators."""

import functools
from typing import Any, NamedTuple

import torch

from ..._compat.torch_private import is_composite, schema
from .rules import RULES, Rule

# They read only the shape of a tensor. The value is what they fill their result with, if it is
# known beforehand.
FILLS = {
    f"{prefix}{name}{suffix}": value
    for name, value in {"zeros": 0, "empty": 0, "ones": 1, "full": None}.items()
    for prefix, suffix in [("", ""), ("new_", ""), ("", "_like")]
} | {"new_empty_strided": 0, "empty_strided": 0, "_efficientzerotensor": 0}

READS = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "item"}
_IGNORED = {"_linalg_check_errors", "is_same_size"}  # the kernel flags a singular matrix itself


class Operator(NamedTuple):
    name: str  # without the underscore of an operator that works in place
    mutates: bool  # its first argument
    views: bool
    random: bool
    composite: bool
    rule: Rule | None  # its row in the table
    writes_elsewhere: bool


def name_of(function: Any) -> str:
    if not hasattr(function, "overloadpacket"):
        return function.__name__
    name = function.overloadpacket.__name__
    return name.strip("_").removeprefix("i") if name.startswith("__i") else name.rstrip("_")


@functools.cache
def describe(function: Any) -> Operator:
    name, declared = name_of(function), schema(function)
    writes = [bool(x.alias_info and x.alias_info.is_write) for x in declared.arguments]
    aliases = any(x.alias_info and not x.alias_info.is_write for x in declared.returns)
    reshapes = torch.Tag.inplace_view in function.tags or name in (
        "_unsafe_view",
        "unsafe_split",
        "unsafe_split_with_sizes",
    )
    return Operator(
        name,
        mutates=any(writes[:1]) and not reshapes,
        views=aliases or reshapes or name in _IGNORED,
        random=torch.Tag.nondeterministic_seeded in function.tags and "attention" not in name,
        composite=name not in READS and is_composite(function),
        rule=RULES.get(name) if function.namespace == "aten" else None,
        writes_elsewhere=any(writes[1:]),
    )

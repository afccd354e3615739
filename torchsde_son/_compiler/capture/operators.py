"""What recording must know about torch's operators."""

import functools
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._compat.torch_private import is_composite, schema
from .rules import RULES, Rule
from .tape import Arguments, Keywords, tensors_in

# They read only the shape of a tensor. The value is what they fill their result with, if it is
# known beforehand.
FILLS = {
    f"{prefix}{name}{suffix}": value
    for name, value in {"zeros": 0, "empty": 0, "ones": 1, "full": None}.items()
    for prefix, suffix in [("", ""), ("new_", ""), ("", "_like")]
} | {"new_empty_strided": 0, "empty_strided": 0, "_efficientzerotensor": 0}

READS = {"_local_scalar_dense", "is_nonzero", "equal", "allclose", "item", "_assert_async"}
_UNDECLARED_VIEWS = {"_unsafe_view", "unsafe_split", "unsafe_split_with_sizes"}
_STATISTICS = {"running_mean", "running_var"}  # which batch norm writes without declaring it


class Operator(NamedTuple):
    """The facts about one overload of an operator.

    Attributes:
        name: Without the underscore of an operator that works in place.
        mutates: Whether it changes the values of its first argument.
        writes_elsewhere: Whether it changes those of another, as with `out=`.
        views: Whether its results are only other views of its first argument.
        random: Whether it draws random numbers.
        has_effects: Whether it may draw random numbers or write into any argument.
        reads_data: Whether values decide a number that it returns, or the shape of a result.
        composite: Whether torch itself runs it as other operators.
        rule: Its row in the table, if it has one.
    """

    name: str
    mutates: bool
    writes_elsewhere: bool
    views: bool
    random: bool
    has_effects: bool
    reads_data: bool
    composite: bool
    rule: Rule | None


# Stands for any function of ours that is taken whole.
OURS = Operator(
    name="",
    mutates=False,
    writes_elsewhere=False,
    views=False,
    random=False,
    has_effects=False,
    reads_data=False,
    composite=False,
    rule=None,
)


def name_of(function: Any) -> str:
    """The same for an operator and for its form that works in place."""
    if not hasattr(function, "overloadpacket"):
        return function.__name__
    name = function.overloadpacket.__name__
    if name.startswith("__i"):
        return name.strip("_").removeprefix("i")
    return name.rstrip("_")


@functools.cache
def describe(function: Any) -> Operator:
    name = name_of(function)
    declared = schema(function)
    writes = [_is_written(argument) for argument in declared.arguments]
    aliases = any(x.alias_info and not x.alias_info.is_write for x in declared.returns)
    reshapes = torch.Tag.inplace_view in function.tags or name in _UNDECLARED_VIEWS
    # Attention is tagged for its dropout, which on a CPU is an operator of its own.
    random = torch.Tag.nondeterministic_seeded in function.tags and "attention" not in name
    return Operator(
        name,
        mutates=any(writes[:1]) and not reshapes,
        writes_elsewhere=any(writes[1:]),
        views=aliases or reshapes,
        random=random,
        has_effects=random or any(writes) or "batch_norm" in name or "instance_norm" in name,
        reads_data=name in READS or torch.Tag.dynamic_output_shape in function.tags,
        composite=name not in READS and is_composite(function),
        rule=RULES.get(name) if function.namespace == "aten" else None,
    )


def by_name(function: Any, args: Arguments, kwargs: Keywords) -> dict[str, Any]:
    """All the arguments of a call, with the defaults of those that it leaves out."""
    declared = schema(function).arguments
    named = {argument.name: argument.default_value for argument in declared}
    named.update(zip((argument.name for argument in declared), args, strict=False))
    return named | dict(kwargs)


def written_by(function: Any, args: Arguments, kwargs: Keywords) -> list[Tensor]:
    """The tensors that a call may change."""
    named = by_name(function, args, kwargs)
    written = []
    for argument in schema(function).arguments:
        if _is_written(argument) or argument.name in _STATISTICS:
            written += tensors_in(named[argument.name])
    return written


def _is_written(argument: Any) -> bool:
    return argument.alias_info is not None and argument.alias_info.is_write

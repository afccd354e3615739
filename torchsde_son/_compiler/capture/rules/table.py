"""What a row of the table holds, and what its rule is given."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from ...graph.graph import Symbols
from ..samples import Codes, Formula, Rows, Samples, rows
from ..tape import Entry

Lower: TypeAlias = Callable[..., Codes | Sequence[Codes]]
_Lower = TypeVar("_Lower", bound=Lower)


def never(number: float) -> bool:
    return False


class Rule(NamedTuple):
    """How an operator becomes part of a graph.

    Attributes:
        lower: It takes a `Call` and then the operator's own arguments, with codes in place of
            tensors. It returns the codes of the results.
        indices_at: The position of the argument that holds indices. Its tensors arrive as `Index`.
        varies: Whether a Python number among the arguments is an input of the kernel, and so
            may change without a new kernel. Such a number arrives as codes.
    """

    lower: Lower
    indices_at: int | None = None
    varies: Callable[[float], bool] = never


RULES: dict[str, Rule] = {}  # by the operator's name, without the underscore of one in place


def rule(
    *names: str, indices_at: int | None = None, varies: Callable[[float], bool] = never
) -> Callable[[_Lower], _Lower]:
    """Enter a function in the table, as the way to lower the operators of these names."""

    def enter(lower: _Lower) -> _Lower:
        for name in names:
            assert name not in RULES, f"`{name}` has two rules"
            RULES[name] = Rule(lower, indices_at, varies)
        return lower

    return enter


class Index(NamedTuple):
    """A tensor of indices, or a mask. If it `is_fixed` these are its values, and else its codes."""

    values: Tensor
    is_fixed: bool
    is_mask: bool = False


class Call:
    """One recorded call of an operator, and the means to compute its results."""

    def __init__(self, samples: Samples, entry: Entry, lanes: torch.dtype) -> None:
        self.graph = samples.graph
        self.entry = entry
        self.shape = entry.results[0].shape  # of the first result
        self.dtype = entry.results[0].dtype
        self.eps = torch.finfo(lanes).eps  # of the kernel's arithmetic
        self._samples = samples

    def constant(self, value: float, *shape: int) -> Codes:
        return torch.tensor(self.graph.constant(value)).expand(shape)

    def apply(self, formula: Formula, *operands: Rows) -> list[Codes]:
        """See `Samples.apply`."""
        return self._samples.apply(formula, *operands)

    def each(self, formula: Callable[..., Symbols], *args: object, **kwargs: object) -> Codes:
        """An elementwise formula. Arguments that are codes reach it as symbols."""
        given = [*args, *kwargs.values()]

        def with_symbols(*symbols: Symbols) -> Symbols:
            remaining = iter(symbols)
            values = [next(remaining) if isinstance(x, Tensor) else x for x in given]
            named = dict(zip(kwargs, values[len(args) :], strict=True))
            return formula(*values[: len(args)], **named)

        return self.apply(with_symbols, *(rows(x, 0) for x in given if isinstance(x, Tensor)))[0]

    def along(self, dim: int, formula: Formula, *operands: Codes) -> list[Codes]:
        """A formula that takes the axis `dim` as its last one, and leaves an axis in its place."""
        moved = (rows(torch.atleast_1d(x).movedim(dim, -1), 1) for x in operands)
        return [x.movedim(-1, dim) for x in self.apply(formula, *moved)]

    def cast(self, x: Codes, dtype: torch.dtype) -> Codes:
        if dtype.is_floating_point:
            return x
        return self.each(converted, x, dtype)

    def check_integers(self, x: Symbols, dtype: torch.dtype) -> Symbols:
        """Flag what is no integer of this `dtype`, or is one that the lanes may have rounded."""
        low = max(torch.iinfo(dtype).min, -1 / self.eps)
        high = min(torch.iinfo(dtype).max, 1 / self.eps)
        reason = (
            f"an integer is not within [{low:.0f}, {high:.0f}], where the kernel holds it exactly. "
            "Reduce it by `%` before it grows."
        )
        self.graph.doubt(reason, ~((x >= low) & (x <= high) & x.equals(x("trunc"))))
        return x


def is_integer(dtype: torch.dtype) -> bool:
    return not dtype.is_floating_point and dtype != torch.bool


def converted(x: Symbols, dtype: torch.dtype) -> Symbols:
    """What a cast leaves of `x`. The lanes hold integers and booleans as floats."""
    if dtype == torch.bool:
        return ~x.equals(0)
    if is_integer(dtype):
        return x("trunc")
    return x

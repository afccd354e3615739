"""Operators that work along axes: sums, extremes, norms, running totals and sorting.

Each is a formula on symbols, which takes those axes as one last axis.
"""

import itertools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
import torch

from ...._compat.torch_private import schema
from ...graph.graph import Symbols, concatenate, stack
from ..samples import Codes, Formula, rows
from ..tape import Refusal
from .elementwise import logaddexp, maximum, minimum, power
from .table import Call, rule

_OPTIONS = ("ord", "correction")  # the arguments that are passed on to a formula
_TIED = "it picks among equal entries, in an order that torch leaves open. Use `sort` and a slice."


def _named(call: Call, args: Sequence[object], kwargs: dict[str, object]) -> dict[str, object]:
    """All arguments by name, since the overloads of an operator differ in their order."""
    names = (x.name for x in schema(call.entry.function).arguments)
    return dict(zip(names, args, strict=False)) | kwargs


def _reduce(call: Call, formula: Formula, x: Codes, named: dict[str, object]) -> list[Codes]:
    if named.get("dtype") is not None:
        x = call.cast(x, call.dtype)
    x = torch.atleast_1d(x)
    dim = named.get("dim")
    axes = list(range(x.ndim))
    if isinstance(dim, int):
        axes = [dim]
    elif isinstance(dim, list) and dim:
        axes = dim
    x = x.movedim(axes, list(range(-len(axes), 0))).flatten(-len(axes))
    options = {name: named[name] for name in _OPTIONS if name in named}
    return call.apply(lambda x: formula(x, **options), rows(x, 1))


def reduction(name: str, formula: Formula) -> None:
    """Add a row for an operator that takes away the axes `dim`, or all of them."""

    @rule(name)
    def lower(call: Call, x: Codes, *args: object, **kwargs: object) -> list[Codes]:
        return _reduce(call, formula, x, _named(call, (x, *args), kwargs))


def along_axis(name: str, formula: Formula) -> None:
    """Add a row for an operator that keeps its axis `dim`."""

    @rule(name)
    def lower(call: Call, x: Codes, dim: int, *_: object, **options: object) -> list[Codes]:
        if options.get("dtype") is not None:
            x = call.cast(x, call.dtype)
        return call.along(dim, formula, x)


def _fold(x: Symbols, combine: Callable[[Symbols, Symbols], Symbols], empty: float) -> Symbols:
    """Combine the entries half by half, so that a long axis takes few operations."""
    if not x.shape[-1]:
        return x.graph.symbols(empty).expand(*x.shape[:-1])
    while x.shape[-1] > 1:
        half = x.shape[-1] // 2
        x = concatenate([combine(x[..., :half], x[..., half : 2 * half]), x[..., 2 * half :]])
    return x[..., 0]


# Sums and products


def mean(x: Symbols) -> Symbols:
    if not x.shape[-1]:
        return x.sum() + math.nan
    return x.sum() * (1 / x.shape[-1])


def product(x: Symbols) -> Symbols:
    return _fold(x, operator.mul, 1)


def _variance(x: Symbols, correction: float | None = None) -> Symbols:
    gaps = x - mean(x)[..., None]
    freedom = x.shape[-1] - (1 if correction is None else correction)
    return (gaps * gaps).sum() / max(freedom, 0)


def _deviation(x: Symbols, correction: float | None = None) -> Symbols:
    return _variance(x, correction)("root")


def norm(x: Symbols, ord: float = 2) -> Symbols:
    """Its gradient is zero at a zero vector, and in every entry that is zero."""
    if ord == 2:
        return (x * x).sum()("root")
    if ord == 0:
        return (~x.equals(0)).sum()
    size = x("abs")
    if ord == 1:
        return size.sum()
    if ord == math.inf:
        return largest(size)
    if ord == -math.inf:
        return smallest(size)
    result = power(power(size, ord).sum(), 1 / ord).detach()
    slopes = power(size.detach() / result[..., None], ord - 1)
    return result.with_gradient_of((size * size.where(slopes, 0)).sum())


def _running(x: Symbols, combine: Callable[[Symbols, Symbols], Symbols]) -> Symbols:
    return stack(list(itertools.accumulate(x.entries(), combine)))


def _cumsum(x: Symbols) -> Symbols:
    if x.needs_loop():
        return x.running("add")
    return _running(x, operator.add)


reduction("sum", Symbols.sum)
reduction("mean", mean)
reduction("prod", product)
reduction("var", _variance)
reduction("std", _deviation)
reduction("var_mean", lambda x, correction=None: (_variance(x, correction), mean(x)))
reduction("std_mean", lambda x, correction=None: (_deviation(x, correction), mean(x)))
reduction("linalg_vector_norm", norm)
reduction("any", lambda x: ~(~x.equals(0)).sum().equals(0))
reduction("all", lambda x: x.equals(0).sum().equals(0))
along_axis("cumsum", _cumsum)
along_axis("cumprod", lambda x: _running(x, operator.mul))


# Extremes


def peak(x: Symbols) -> Symbols:
    """The largest entry, or NaN if there is one. It has no gradient."""
    if x.needs_loop():
        return x.running("max")[..., -1]
    return _fold(x.detach(), lambda a, b: a("max", b), -math.inf)


def largest(x: Symbols) -> Symbols:
    """Ties share the gradient."""
    result = peak(x)
    ties = x.equals(result[..., None])
    return result.with_gradient_of(ties.where(x, 0).sum() / ties.sum())


def smallest(x: Symbols) -> Symbols:
    return -largest(-x)


def first_largest(x: Symbols) -> tuple[Symbols, Symbols]:
    """The first NaN, or else the first largest entry; and its index."""
    best = x[..., 0]
    index = x.graph.zeros(*best.shape)
    for i, entry in enumerate(x.entries()[1:], 1):
        stays = (entry <= best) | best.isnan()
        best = stays.where(best, entry)
        index = stays.where(index, i)
    return best, index


def _first_smallest(x: Symbols) -> tuple[Symbols, Symbols]:
    best, index = first_largest(-x)
    return -best, index


def _running_largest(x: Symbols) -> tuple[Symbols, Symbols]:
    """The largest entry so far and its index. Of ties or NaNs, this takes the last."""
    values = [x[..., 0]]
    indices = [x.graph.zeros(*values[0].shape)]
    for i, entry in enumerate(x.entries()[1:], 1):
        wins = (entry >= values[-1]) | entry.isnan()
        values.append(wins.where(entry, values[-1]))
        indices.append(wins.where(i, indices[-1]))
    return stack(values), stack(indices)


def _running_smallest(x: Symbols) -> tuple[Symbols, Symbols]:
    values, indices = _running_largest(-x)
    return -values, indices


def _extreme(name: str, of_two: Callable[..., Symbols], of_all: Formula, of_axis: Formula) -> None:
    """Add a row for `max` or `min`, each of which is three operators."""

    @rule(name)
    def lower(call: Call, x: Codes, *args: object) -> Codes | list[Codes]:
        named = _named(call, (x, *args), {})
        if "other" in named:
            return call.each(of_two, x, *args)
        return _reduce(call, of_axis if "dim" in named else of_all, x, named)


reduction("amax", largest)
reduction("amin", smallest)
reduction("argmax", lambda x: first_largest(x)[1])
reduction("argmin", lambda x: _first_smallest(x)[1])
along_axis("cummax", _running_largest)
along_axis("cummin", _running_smallest)
_extreme("max", maximum, largest, first_largest)
_extreme("min", minimum, smallest, _first_smallest)


# Exponential weights


def softmax(x: Symbols) -> Symbols:
    weights = (x - peak(x)[..., None])("exp")
    return weights * (1 / weights.sum())[..., None]


def safe_softmax(x: Symbols) -> Symbols:
    """Zero in a row that is all minus infinity, as a mask leaves one for padding."""
    is_masked = peak(x).equals(-math.inf)[..., None]
    return is_masked.where(0, softmax(is_masked.where(0, x)))


def _log_softmax(x: Symbols) -> Symbols:
    shifted = x - peak(x)[..., None]
    return shifted - shifted("exp").sum()("log")[..., None]


def logsumexp(x: Symbols) -> Symbols:
    shift = peak(x)
    shift = shift.isfinite().where(shift, 0)
    return (x - shift[..., None])("exp").sum()("log") + shift


reduction("logsumexp", logsumexp)
along_axis("logcumsumexp", lambda x: _running(x, logaddexp))
along_axis("_softmax", softmax)
along_axis("_safe_softmax", safe_softmax)
along_axis("_log_softmax", _log_softmax)


# Sorting


def _order(keys: Symbols, count: int) -> Symbols:
    """The indices of the `count` smallest keys, with ties in their own order. A NaN is flagged."""
    n = keys.shape[-1]
    keys = keys.detach()
    keys.graph.doubt("it sorts a NaN.", keys.isnan())
    own = keys[..., :, None]
    others = keys[..., None, :]
    precedes = np.tri(n, k=-1, dtype=bool)
    is_before = np.where(precedes, (others <= own).ids, (others < own).ids)
    ranks = Symbols(keys.graph, is_before).sum()
    has_rank = ranks[..., None, :].equals(np.arange(count)[:, None])
    return (has_rank @ keys.graph.symbols(np.arange(n)[:, None]))[..., 0]


def _sorted(x: Symbols, descending: bool, count: int) -> tuple[Symbols, Symbols]:
    order = _order(-x if descending else x, count)
    return x[..., None, :].gather(order), order


@rule("sort")
def _sort(
    call: Call, x: Codes, dim: int = -1, descending: bool = False, stable: bool | None = None
) -> list[Codes]:
    """On a CPU, torch's sort is always stable."""
    return call.along(dim, lambda x: _sorted(x, descending, x.shape[-1]), x)


@rule("topk")
def _topk(
    call: Call, x: Codes, k: int, dim: int = -1, largest: bool = True, sorted: bool = True
) -> list[Codes]:
    if not sorted and k > 1:
        raise Refusal("`topk` with `sorted=False` has no defined order. Leave that argument out.")

    def formula(x: Symbols) -> tuple[Symbols, Symbols]:
        values, order = _sorted(x, largest, min(k + 1, x.shape[-1]))
        call.graph.doubt(_TIED, values[..., 1:].equals(values[..., :-1]))
        return values[..., :k], order[..., :k]

    return call.along(dim, formula, x)


@rule("kthvalue")
def _kthvalue(call: Call, x: Codes, k: int, dim: int = -1, keepdim: bool = False) -> list[Codes]:
    values, order = _topk(call, x, k, dim, largest=False)
    return [values.select(dim, -1), order.select(dim, -1)]


@rule("median")
def _median(call: Call, x: Codes, dim: int | None = None, keepdim: bool = False) -> list[Codes]:
    """The lower one. Without a `dim`, ties share the gradient."""

    def formula(x: Symbols) -> tuple[Symbols, ...]:
        values, order = _sorted(x, False, (x.shape[-1] + 1) // 2)
        if dim is not None:
            return values[..., -1], order[..., -1]
        ties = x.equals(values[..., -1:])
        return (values[..., -1].with_gradient_of(ties.where(x, 0).sum() / ties.sum()),)

    return _reduce(call, formula, x, {"dim": dim})


@rule("searchsorted")
def _searchsorted(
    call: Call,
    table: Codes,
    x: Codes | float,
    out_int32: bool = False,
    right: bool = False,
    side: str | None = None,
    sorter: Codes | None = None,
) -> list[Codes]:
    if sorter is not None:
        raise Refusal("it calls `searchsorted` with a `sorter`. Sort the table beforehand.")
    if not isinstance(x, Codes):
        x = call.constant(x)
    if table.ndim > 1:
        table = table.unsqueeze(-2)

    def bisect(table: Symbols, x: Symbols) -> Symbols:
        length = table.shape[-1]
        low = x.graph.zeros()
        high = x.graph.symbols(length)
        for _ in range(length.bit_length()):
            middle = ((low + high) * 0.5)("floor")
            entry = table.gather(middle)
            is_above = entry > x if right or side == "right" else entry >= x
            goes_down = is_above | (low >= high)
            high = goes_down.where(middle, high)
            low = goes_down.where(low, middle + 1)
        return low

    return call.apply(bisect, rows(table, 1), rows(x, 0))


@rule("bucketize")
def _bucketize(
    call: Call, x: Codes | float, table: Codes, out_int32: bool = False, right: bool = False
) -> list[Codes]:
    return _searchsorted(call, table, x, right=right)

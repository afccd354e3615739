"""Operators that move numbers: joining and padding, and reading or writing at indices.

Every kind of indexing is first put in the form of `x[i, :, j]`. An index is either fixed, and then
only rearranges codes, or is a number in the graph, which the kernel follows in each sample.
"""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from ...graph.graph import Symbols, concatenate, distinct_rows, stack
from ...graph.operations import ONE, ZERO
from ..samples import Codes, Rows, rows
from ..tape import Refusal
from .reductions import peak, product
from .table import Call, Index, rule

Indices: TypeAlias = Sequence[Index | None]  # for each axis; None takes all of it

_TWICE = "it writes several values to one place. Sum them by `index_add`."


@rule(
    *("clone", "cat", "stack", "repeat", "triu", "tril", "diag_embed"),
    *("select_backward", "slice_backward", "diagonal_backward", "select_scatter", "slice_scatter"),
    *("reflection_pad1d", "reflection_pad2d", "replication_pad1d", "replication_pad2d"),
)
def _move(call: Call, x: Codes | list[Codes], *args: object, **kwargs: object) -> Codes:
    """The operator runs as it is, on the codes. Where it writes a zero, that is zero's code."""
    if isinstance(x, Tensor):
        x = x.clone()  # it may work in place
    return call.entry.function(x, *args, **kwargs)


@rule("roll", "flip")
def _reorder(call: Call, x: Codes, *args: object) -> Codes:
    return _within_samples(call, _move(call, x, *args))


def _within_samples(call: Call, x: Codes) -> Codes:
    """Refuse a move from one sample to another now, so that the refusal names its line."""
    return call.each(lambda x: x, x)


@rule("constant_pad_nd")
def _pad(call: Call, x: Codes, pad: list[int], value: float = 0) -> Codes:
    value = torch.tensor(value, dtype=torch.float64).to(call.dtype).item()
    return torch.nn.functional.pad(x, pad, value=call.graph.constant(value))


class _Places:
    """The places of `x[indices]`.

    The axes of `x` whose indices are not fixed are merged into the columns of a `table`, and the
    other axes into its rows. So each place has a fixed `row`, and a column that the kernel finds.
    """

    def __init__(self, call: Call, x: Codes, indices: Indices, wraps: bool = False) -> None:
        """With `wraps`, a negative index counts from the end."""
        self._call = call
        self._wraps = wraps
        indices = _without_masks(indices)
        given = {axis: index for axis, index in enumerate(indices) if index is not None}
        free = [axis for axis, index in given.items() if not index.is_fixed]
        self._order = [axis for axis in range(x.ndim) if axis not in free] + free
        self._permuted_shape = [x.shape[axis] for axis in self._order]
        self._lengths = [x.shape[axis] for axis in free]
        self.is_fixed = not free

        row_shape = [1 if axis in free else length for axis, length in enumerate(x.shape)]
        self.table = x.permute(self._order).reshape(math.prod(row_shape), math.prod(self._lengths))
        to_rows = [None if index is None else index.values for index in indices]
        for axis in free:
            to_rows[axis] = torch.zeros_like(given[axis].values)
        self.row = torch.ops.aten.index(torch.arange(len(self.table)).view(row_shape), to_rows)

        # torch puts the axes of the indices in their place if they are neighbours, or else first.
        following = x.ndim - len(given)
        if max(given) - min(given) < len(given):
            following -= min(given)
        self._free = [given[axis].values[(..., *[None] * following)] for axis in free]

    def read(self) -> Codes:
        if self.is_fixed:
            return _within_samples(self._call, self.table[self.row, 0])
        return self._call.apply(
            lambda table, *indices: table.gather(self._column(indices)),
            Rows(self.table.numpy(), self.row.numpy()),
            *(rows(index, 0) for index in self._free),
        )[0]

    def write(self, values: Codes) -> Codes:
        """`x` with the values in their places. torch leaves open which of two in one place wins."""
        if not self.row.numel():
            return self._restored(self.table)
        is_one_value = bool((values == values.flatten()[0]).all())
        if self.is_fixed:
            if len(self.row.unique()) < self.row.numel() and not is_one_value:
                raise Refusal(_TWICE)
            table = self.table.clone()
            table[self.row, 0] = values
            return self._restored(table)

        def overwrite(x: Symbols, arrivals: _Arrivals) -> Symbols:
            counts = arrivals.counts()
            if is_one_value:
                return counts.where(arrivals.terms[..., :1], x)
            x.graph.doubt(_TWICE, counts > 1)
            return counts.where(arrivals.sums(), x)

        return self.combine(values, overwrite)

    def combine(self, terms: Codes, formula: Callable[[Symbols, "_Arrivals"], Symbols]) -> Codes:
        """`x` after a formula has been given each row of the table, and the terms that go to it."""
        if not self.row.numel():
            return self._restored(self.table)
        row, order = self.row.flatten().sort(stable=True)
        column = torch.arange(len(row)) - torch.searchsorted(row, row)

        def by_row(x: Codes) -> Rows:
            padded = torch.full((len(self.table), int(column.max()) + 1), ZERO)
            padded[row, column] = x.expand_as(self.row).flatten()[order]
            return rows(padded, 1)

        def combined(x: Symbols, terms: Symbols, is_term: Symbols, *indices: Symbols) -> Symbols:
            columns = self._column(indices) if indices else None
            return formula(x, _Arrivals(terms, is_term, columns, x.shape[-1]))

        operands = map(by_row, [terms, torch.tensor(ONE), *self._free])
        return self._restored(self._call.apply(combined, rows(self.table, 1), *operands)[0])

    def _column(self, indices: Sequence[Symbols]) -> Symbols:
        """Flag an index that is out of range, for which torch raises an error."""
        together = stack(indices)
        distinct, places = distinct_rows(together.ids.reshape(-1, len(indices)))
        column = together.graph.zeros()
        for ids, length in zip(distinct.T, self._lengths, strict=True):
            index = Symbols(together.graph, ids)
            if self._wraps:
                index = (index < 0).where(index + length, index)
            index.graph.doubt("an index is out of range.", ~((index >= 0) & (index < length)))
            column = column * length + index
        return column[places].reshape(*together.shape[:-1])

    def _restored(self, table: Codes) -> Codes:
        return table.reshape(self._permuted_shape).permute(np.argsort(self._order).tolist())


class _Arrivals:
    """The `(..., M)` terms that go to rows of `length` entries, each to one of the `columns`.

    Rows that get fewer terms are padded with zeros. Without `columns`, a row is one entry.
    """

    def __init__(
        self, terms: Symbols, is_term: Symbols, columns: Symbols | None, length: int
    ) -> None:
        self.terms = terms
        self._is_term = is_term
        self._columns = columns
        self._length = length

    def sums(self) -> Symbols:
        """`(..., length)`"""
        return self._summed(self.terms)

    def counts(self) -> Symbols:
        """`(..., length)`"""
        return self._summed(self._is_term)

    def hits(self) -> Symbols:
        """Whether each entry gets each term, `(..., length, M)`."""
        is_term = self._is_term[..., None, :]
        if self._columns is None:
            return is_term
        return is_term & self._columns[..., None, :].equals(np.arange(self._length)[:, None])

    def _summed(self, x: Symbols) -> Symbols:
        if self._columns is None:
            return x.graph.zeros().plus_sum(x)[..., None]
        return x.scatter(self._columns, self._length)


def _without_masks(indices: Indices) -> list[Index | None]:
    """A fixed mask becomes the indices of its true entries."""
    result: list[Index | None] = []
    for index in indices:
        if index is None or not index.is_mask:
            result.append(index)
        elif index.is_fixed:
            result += [Index(x, is_fixed=True) for x in index.values.nonzero().unbind(1)]
        else:
            raise Refusal(
                "it selects by a mask that changes from step to step, so that a shape depends on "
                "the data. Compute all the entries, and choose by `torch.where`."
            )
    return result


def _slices_at(call: Call, x: Codes, dim: int, index: Index, wraps: bool = False) -> _Places:
    """The places of `index_select`."""
    x = torch.atleast_1d(x)
    index = index._replace(values=index.values.flatten())
    return _Places(call, x, [*[None] * (dim % x.ndim), index], wraps)


def _entries_at(call: Call, x: Codes, dim: int, index: Index) -> _Places:
    """The places of `gather`."""
    x = torch.atleast_1d(x)
    values = torch.atleast_1d(index.values)
    if not values.numel():
        values = values.reshape([0] * x.ndim)
    grids = np.indices(values.shape, sparse=True)
    indices = [Index(torch.from_numpy(grid), is_fixed=True) for grid in grids]
    indices[dim] = index._replace(values=values)
    return _Places(call, x, indices)


def _cropped(source: Codes, index: Index) -> Codes:
    """`scatter` reads as much of its source as there are indices."""
    if not source.ndim or not index.values.numel():
        return source
    return source[tuple(slice(length) for length in torch.atleast_1d(index.values).shape)]


# Reading


@rule("index", "_unsafe_index", indices_at=1)
def _index(call: Call, x: Codes, indices: Indices) -> Codes:
    return _Places(call, x, indices, wraps=True).read()


@rule("index_select", indices_at=2)
def _index_select(call: Call, x: Codes, dim: int, index: Index) -> Codes:
    return _slices_at(call, x, dim, index).read()


@rule("gather", indices_at=2)
def _gather(call: Call, x: Codes, dim: int, index: Index, sparse_grad: bool = False) -> Codes:
    return _entries_at(call, x, dim, index).read()


@rule("take", indices_at=1)
def _take(call: Call, x: Codes, index: Index) -> Codes:
    return _index(call, x.flatten(), [index])


@rule("embedding", indices_at=1)
def _embedding(
    call: Call,
    table: Codes,
    index: Index,
    padding: int = -1,
    scale_grad_by_freq: bool = False,
    sparse: bool = False,
) -> Codes:
    """The row `padding` gets no gradient."""
    if scale_grad_by_freq or sparse:
        raise Refusal("its embedding has `sparse` or `scale_grad_by_freq` set. Leave those out.")
    result = _Places(call, table, [index]).read()
    if padding < 0:
        return result
    values = index.values[..., None]
    if index.is_fixed:
        return torch.where(values == padding, call.each(Symbols.detach, result), result)
    return call.each(lambda x, index: index.equals(padding).where(x.detach(), x), result, values)


# Writing


def _add(x: Symbols, arrivals: _Arrivals) -> Symbols:
    return x + arrivals.sums()


def _reducer(kind: str, include_self: bool) -> Callable[[Symbols, _Arrivals], Symbols]:
    """The formula of `scatter_reduce`. An entry that gets no term stays as it is."""

    def formula(x: Symbols, arrivals: _Arrivals) -> Symbols:
        own = x if include_self else x.graph.zeros()
        counts = arrivals.counts()
        if kind in ("sum", "add"):
            result = own + arrivals.sums()
        elif kind == "mean":
            result = (own + arrivals.sums()) / (counts + int(include_self))("max", 1)
        elif kind in ("prod", "multiply"):
            result = product(arrivals.hits().where(arrivals.terms[..., None, :], 1))
            if include_self:
                result = result * x
        elif kind == "amax":
            result = _largest(x, arrivals.terms, arrivals.hits(), include_self)
        else:
            result = -_largest(-x, -arrivals.terms, arrivals.hits(), include_self)
        return counts.where(result, x)

    return formula


def _largest(x: Symbols, terms: Symbols, hits: Symbols, include_self: bool) -> Symbols:
    """Ties share the gradient. torch keeps a share for `x` even where `x` is not included."""
    terms = terms[..., None, :]
    result = peak(hits.where(terms, -math.inf))
    if include_self:
        result = result("max", x)
    else:
        x = x.detach()
    ties = concatenate([x.equals(result)[..., None], hits & terms.equals(result[..., None])])
    shares = ties.where(concatenate([x[..., None], terms]), 0)
    return result.with_gradient_of(shares.sum() / ties.sum()("max", 1))


def _reduced(call: Call, places: _Places, terms: Codes, kind: str, include_self: bool) -> Codes:
    result = places.combine(terms, _reducer(kind, include_self))
    if kind == "mean" and not call.dtype.is_floating_point:
        return call.each(lambda x: x("floor"), result)
    return call.cast(result, call.dtype)


def _through_mask(call: Call, x: Codes, axis: int, mask: Index, values: Codes, adds: bool) -> Codes:
    """`x[mask] = values`, for values that are the same wherever the mask is true."""
    following = x.ndim - axis - mask.values.ndim
    if values.ndim > following:
        if values.shape[-following - 1] != 1:
            _without_masks([mask])  # which refuses it
        for _ in range(mask.values.ndim - 1):
            values = values.unsqueeze(-following - 1)
    chosen = mask.values[(..., *[None] * following)]
    return call.each(lambda x, mask, y: mask.where(x + y if adds else y, x), x, chosen, values)


@rule("index_put", "_index_put_impl", "_unsafe_index_put", indices_at=1)
def _index_put(
    call: Call, x: Codes, indices: Indices, values: Codes, adds: bool = False, unsafe: bool = False
) -> Codes:
    *whole, last = indices
    if last and last.is_mask and not last.is_fixed and not any(whole):
        return call.cast(_through_mask(call, x, len(whole), last, values, adds), call.dtype)
    places = _Places(call, x, indices, wraps=True)
    values = values.reshape(values.shape[max(0, values.ndim - places.row.ndim) :])
    if adds:
        return call.cast(places.combine(values, _add), call.dtype)
    return places.write(values)


@rule("index_copy", indices_at=2)
def _index_copy(call: Call, x: Codes, dim: int, index: Index, source: Codes) -> Codes:
    return _slices_at(call, x, dim, index).write(source)


@rule("index_fill", indices_at=2)
def _index_fill(call: Call, x: Codes, dim: int, index: Index, value: Codes | float) -> Codes:
    if not isinstance(value, Tensor):
        value = call.constant(value)
    return _slices_at(call, x, dim, index, wraps=True).write(call.cast(value, call.dtype))


@rule("index_add", indices_at=2)
def _index_add(
    call: Call, x: Codes, dim: int, index: Index, terms: Codes, alpha: float = 1
) -> Codes:
    places = _slices_at(call, x, dim, index)
    result = places.combine(terms, lambda x, arrivals: x + arrivals.sums() * alpha)
    return call.cast(result, call.dtype)


@rule("index_reduce", indices_at=2)
def _index_reduce(
    call: Call, x: Codes, dim: int, index: Index, terms: Codes, kind: str, include_self: bool = True
) -> Codes:
    return _reduced(call, _slices_at(call, x, dim, index), terms, kind, include_self)


@rule("scatter", indices_at=2)
def _scatter(
    call: Call, x: Codes, dim: int, index: Index, source: Codes | float, reduce: str | None = None
) -> Codes:
    places = _entries_at(call, x, dim, index)
    if not isinstance(source, Tensor):
        source = call.cast(call.constant(source), call.dtype)
    if reduce:
        return _reduced(call, places, _cropped(source, index), reduce, include_self=True)
    return places.write(_cropped(source, index))


@rule("scatter_add", indices_at=2)
def _scatter_add(call: Call, x: Codes, dim: int, index: Index, terms: Codes) -> Codes:
    places = _entries_at(call, x, dim, index)
    return call.cast(places.combine(_cropped(terms, index), _add), call.dtype)


@rule("scatter_reduce", indices_at=2)
def _scatter_reduce(
    call: Call, x: Codes, dim: int, index: Index, terms: Codes, kind: str, include_self: bool = True
) -> Codes:
    places = _entries_at(call, x, dim, index)
    return _reduced(call, places, _cropped(terms, index), kind, include_self)

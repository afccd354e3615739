"""Finds the samples within tensors, however their axes have been merged or permuted.

A tensor of codes says of every entry which number of the graph it is, and for which sample.
Operators that only move numbers can then be run on the codes themselves. To compute, the entries
are split by sample, and every sample must turn out to do the same as the first.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from ..graph.graph import Graph, Input, Symbols, distinct_rows
from .tape import Leaf, Refusal

# A code is one of three things:
#   - `id + SAMPLE * (1 + sample)`, for a number of one sample;
#   - a bare id, for a number that all samples share;
#   - a negative number, for an entry of a leaf that is not yet known to be either.
Codes: TypeAlias = Tensor
SAMPLE = 1 << 32
_FIRST_LEAF = -(1 << 62)
_LEAF = 1 << 40  # the distance between the codes of two leaves

_MIXED = (
    "it mixes samples, where a kernel takes each by itself. Couple them within a sample, with "
    "`rotations=`; or compute what they share before the solve."
)
_UNLIKE = (
    "it treats one sample unlike another, where a kernel does the same to all. Keep what differs "
    "in a tensor with a row for each sample, and choose by `torch.where` or `gather`."
)

Formula: TypeAlias = Callable[..., Symbols | tuple[Symbols, ...]]


class Rows(NamedTuple):
    """An operand as `(count, *core)` rows of codes, and which row stands at each of its places.

    A formula needs the core whole. A row may stand at many places, as a table does that is looked
    up many times.
    """

    codes: np.ndarray
    which: np.ndarray


def rows(x: Codes, core: int) -> Rows:
    """`x` with its last `core` axes as the core."""
    lead = x.shape[: x.ndim - core]
    count = math.prod(lead)
    return Rows(x.numpy().reshape(count, *x.shape[len(lead) :]), np.arange(count).reshape(lead))


def owners(x: Codes) -> Tensor:
    """For each code, one more than its sample, or zero if it belongs to none."""
    return x.clamp(min=0) // SAMPLE


class Samples:
    """Makes codes for the inputs of a graph, and computes with them."""

    def __init__(self, graph: Graph, batch: int) -> None:
        self.graph = graph
        self.batch = batch
        # By a leaf's number and the stride between its samples, which is zero if they share it.
        self.inputs: dict[tuple[int, int], Input] = {}
        self._leaves: dict[int, Leaf] = {}

    def of_input(self, x: Input, shape: Sequence[int]) -> Codes:
        """For a tensor whose first axis is the batch."""
        return torch.from_numpy(self._spread(x.ids()[None], inner=1)).view(*shape)

    def of_leaf(self, leaf: Leaf) -> Codes:
        self._leaves[leaf.number] = leaf
        entries = torch.arange(math.prod(leaf.stored)) + (_FIRST_LEAF + _LEAF * leaf.number)
        return entries.view(leaf.stored).expand(leaf.shape)

    def of_output(self, x: Codes) -> np.ndarray:
        """The ids of one sample, in a tensor whose first axis is the batch."""
        return self._first_sample(rows(x.reshape(self.batch, -1), 1), (self.batch,), inner=1).ids[0]

    def apply(self, formula: Formula, *operands: Rows) -> list[Codes]:
        """The results of a formula on symbols, for all samples.

        The places of the operands broadcast, and hold the batch. The formula sees those of one
        sample as one leading axis, which has length one for an operand with a single row.
        """
        lead = np.broadcast_shapes(*(x.which.shape for x in operands))
        inner = self._inner(operands, lead)
        results = formula(*(self._first_sample(x, lead, inner) for x in operands))
        if isinstance(results, Symbols):
            results = (results,)

        count = math.prod(lead)
        if inner:
            count //= self.batch
        spread = []
        for result in results:
            core = result.shape[1:]
            codes = np.broadcast_to(result.ids, (count, *core))
            if inner:
                codes = self._spread(codes, inner)
            spread.append(torch.tensor(codes).reshape((*lead, *core)))
        return spread

    def _spread(self, ids: np.ndarray, inner: int) -> np.ndarray:
        """From the `(outer * inner, ...)` ids of a sample to `(outer, batch, inner, ...)` codes."""
        samples = np.arange(1, self.batch + 1) * SAMPLE
        own = ids.reshape(len(ids) // inner, 1, inner, *ids.shape[1:])
        return own + samples.reshape(-1, *[1] * ids.ndim)

    def _inner(self, operands: Sequence[Rows], lead: tuple[int, ...]) -> int:
        """How many places of one sample lie side by side. It is zero if there are no samples."""
        count = math.prod(lead)
        if self.batch == 1:
            return count
        for x in operands:
            owner = x.codes.max(axis=tuple(range(1, x.codes.ndim)), initial=0) // SAMPLE
            if owner.any():
                owner = np.broadcast_to(owner[x.which], lead).ravel()
                inner = int(np.argmax(owner == 2) - np.argmax(owner == 1))
                if inner <= 0 or count % (inner * self.batch):
                    raise Refusal(_MIXED)
                return inner
        # Nothing here belongs to a sample yet. Any axis of the right length will do, since a wrong
        # guess is found out as soon as the result meets the state.
        if self.batch in lead:
            return math.prod(lead[lead.index(self.batch) + 1 :])
        return 0

    def _first_sample(self, x: Rows, lead: tuple[int, ...], inner: int) -> Symbols:
        """The rows of the first sample, after a check that the other samples' are alike."""
        if len(x.codes) == 1:
            return Symbols(self.graph, self._ids(x.codes[:, None]))
        which = np.broadcast_to(x.which, lead)
        if inner:
            tracks = which.reshape(-1, self.batch, inner).swapaxes(1, 2).reshape(-1, self.batch)
        else:
            tracks = which.reshape(-1, 1)
        # A track follows one place through the samples. Long rows are looked at only once.
        if (tracks == tracks[:, :1]).all():
            tracks = tracks[:, :1]
        if x.codes.ndim == 1:
            return Symbols(self.graph, self._ids(x.codes[tracks]))
        tracks, places = distinct_rows(tracks)
        return Symbols(self.graph, self._ids(x.codes[tracks])[places])

    def _ids(self, codes: np.ndarray) -> np.ndarray:
        """From `(count, batch, *core)` codes, or `(count, 1, *core)` if all samples have those."""
        owner = np.maximum(codes, 0) // SAMPLE
        sample = np.arange(1, self.batch + 1).reshape(-1, *[1] * (codes.ndim - 2))
        if owner.any() and ((owner != 0) & (owner != sample)).any():
            raise Refusal(_MIXED)

        first = codes[:, 0]
        steps = np.zeros_like(first)
        is_leaf = first < 0
        if codes.shape[1] > 1:
            steps = codes[:, 1] - first
            is_regular = is_leaf | (steps == np.where(first >= SAMPLE, SAMPLE, 0))
            if not is_regular.all() or (np.diff(codes, axis=1) != steps[:, None]).any():
                raise Refusal(_UNLIKE)

        ids = first % SAMPLE
        if not is_leaf.any():
            return ids
        numbers, places = np.divmod(first - _FIRST_LEAF, _LEAF)
        uses = zip(numbers[is_leaf].tolist(), steps[is_leaf].tolist(), strict=True)
        for number, stride in sorted(set(uses)):
            these = is_leaf & (numbers == number) & (steps == stride)
            ids[these] = self._within_leaf(self._leaves[number], stride, places[these])
        return ids

    def _within_leaf(self, leaf: Leaf, stride: int, places: np.ndarray) -> np.ndarray:
        """The ids of the first sample's entries of a leaf, which becomes an input of the graph."""
        size = math.prod(leaf.stored)
        if stride:
            if stride < 0 or size % (stride * self.batch) or (places // stride % self.batch).any():
                raise Refusal(_UNLIKE)
            size //= self.batch
            places = places // (stride * self.batch) * stride + places % stride
        key = (leaf.number, stride)
        if key not in self.inputs:
            name = f"leaf{leaf.number}"
            self.inputs[key] = self.graph.input(size, leaf.live, shared=not stride, name=name)
        return self.inputs[key].first + places

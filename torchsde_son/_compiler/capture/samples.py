"""Finds the samples within tensors, however their axes have been merged or permuted.

A tensor of codes says of every entry which number of the graph it is, and for which sample.
Operators that only move numbers can then be run on the codes themselves. To compute, the entries
are split by sample, and every sample must turn out to do the same as the first.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..graph.graph import Graph, Input, Symbols
from .tape import Leaf, Refusal

# A code is `id + SAMPLE * (1 + sample)`; a bare id, if all samples share it; or a negative number,
# for an entry of a leaf that is not yet known to be either.
SAMPLE, _LEAF, _LEAVES = 1 << 32, 1 << 40, -(1 << 62)

_ACROSS = (
    "it mixes samples, or treats one unlike another, where a kernel takes each by itself. Couple "
    "them within a sample, with `rotations=`; or compute what they share before the solve."
)


class Samples:
    def __init__(self, graph: Graph, batch: int) -> None:
        self.graph, self.batch = graph, batch
        self._leaves: dict[int, Leaf] = {}
        # By a leaf's number and the stride between its samples, which is zero if they share it.
        self.inputs: dict[tuple[int, int], Input] = {}

    def of_input(self, x: Input, shape: Sequence[int]) -> Tensor:
        """For a tensor whose first axis is the batch."""
        return self._spread(x.ids().reshape(1, -1), 1).view(*shape)

    def of_leaf(self, leaf: Leaf) -> Tensor:
        self._leaves[leaf.number] = leaf
        entries = torch.arange(math.prod(leaf.stored)) + (_LEAVES + _LEAF * leaf.number)
        return entries.view(leaf.stored).expand(leaf.shape)

    def _spread(self, ids: np.ndarray, inner: int) -> Tensor:
        """From `(outer * inner, ...)` to `(outer, batch, inner, ...)`."""
        own = torch.tensor(ids).reshape(-1, 1, inner, *ids.shape[1:])
        samples = torch.arange(1, self.batch + 1) * SAMPLE
        return own + samples.view(-1, *[1] * ids.ndim)

    def apply(self, rule: Callable[..., Any], *operands: tuple[Tensor, int]) -> list[Tensor]:
        """Each operand is codes, with the number of its last axes that the rule needs whole.

        The other axes broadcast, and hold the batch. The rule sees them as one, for one sample.
        """
        leads = [x.shape[: x.ndim - core] for x, core in operands]
        lead = torch.broadcast_shapes(*leads)
        count, cores = math.prod(lead), [x.shape[x.ndim - core :] for x, core in operands]
        rows = [
            x.reshape(1, *core)
            if math.prod(own) == 1
            else x.expand((*lead, *core)).reshape(count, *core)
            for (x, _), own, core in zip(operands, leads, cores, strict=True)
        ]
        inner = self._inner(rows, lead)
        results = rule(*(self._symbols(x, inner) for x in rows))
        spread, each = [], count // self.batch if inner else count
        for result in results if isinstance(results, tuple) else [results]:
            ids = np.broadcast_to(result.ids, (each, *result.shape[1:]))
            codes = self._spread(ids, inner) if inner else torch.tensor(ids)
            spread.append(codes.reshape((*lead, *ids.shape[1:])))
        return spread

    def _inner(self, rows: list[Tensor], lead: torch.Size) -> int:
        """How many rows of one sample lie side by side. It is zero if there are no samples."""
        count = math.prod(lead)
        if self.batch == 1:
            return count
        for x in rows:
            if x.numel() and (tags := x.flatten(1).amax(1) if x.ndim > 1 else x).max() >= SAMPLE:
                first, second = (int((tags // SAMPLE == i).byte().argmax()) for i in (1, 2))
                if second <= first or count % ((second - first) * self.batch):
                    raise Refusal(_ACROSS)
                return second - first
        # Nothing here belongs to a sample yet. Any axis of the right length will do, since a wrong
        # guess is found out as soon as the result meets the state.
        return math.prod(lead[lead.index(self.batch) + 1 :]) if self.batch in lead else 0

    def _symbols(self, rows: Tensor, inner: int) -> Symbols:
        if self.batch == 1 or not inner or len(rows) == 1:
            first, step = rows, torch.zeros_like(rows)
        else:
            split = rows.view(-1, self.batch, inner, *rows.shape[1:])
            first, step = split[:, 0], split[:, 1] - split[:, 0]
            if not torch.equal(split.diff(dim=1), step.unsqueeze(1).expand_as(split[:, 1:])):
                raise Refusal(_ACROSS)
        codes, steps = (
            np.array(x.tolist(), np.int64).reshape(-1, *rows.shape[1:]) for x in (first, step)
        )
        own, raw = codes >= SAMPLE, codes < 0
        expected = own * SAMPLE * (self.batch > 1)
        if ((steps != expected) & ~raw).any() or (codes >= 2 * SAMPLE).any():
            raise Refusal(_ACROSS)
        ids = codes % SAMPLE
        numbers, places = np.divmod(codes - _LEAVES, _LEAF)
        for number, stride in set(zip(numbers[raw].tolist(), steps[raw].tolist(), strict=True)):
            these = raw & (numbers == number) & (steps == stride)
            ids[these] = self._within_leaf(self._leaves[number], stride, places[these])
        return Symbols(self.graph, ids)

    def _within_leaf(self, leaf: Leaf, stride: int, places: np.ndarray) -> np.ndarray:
        size = math.prod(leaf.stored)
        if stride:
            if stride < 0 or size % (stride * self.batch) or (places // stride % self.batch).any():
                raise Refusal(_ACROSS)
            size, places = (
                size // self.batch,
                places // (stride * self.batch) * stride + places % stride,
            )
        if (key := (leaf.number, stride)) not in self.inputs:
            self.inputs[key] = self.graph.input(size, leaf.live, shared=not stride)
        return self.inputs[key].first + places

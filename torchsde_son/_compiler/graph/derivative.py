"""Extends a graph by its own backward pass."""

import numpy as np

from .graph import FUNCTIONS, ONE, Graph, Operation, Symbols


class Gradients:
    """Given the gradients `seeds` of the `outputs`, `of(ids)` is the gradient of any inputs.

    Those of shared inputs must be summed over the samples, so they go to "accumulate" operations.
    """

    def __init__(self, graph: Graph, outputs: np.ndarray, seeds: Symbols) -> None:
        self._graph, self._found = graph, np.zeros(graph.count, np.int64)
        shared = [x.ids() for x in graph.inputs if x.shared]
        self._input_of = np.full(graph.count, -1)
        for index, ids in enumerate(shared):
            self._input_of[ids] = index
        operations = graph.needed(outputs, ())
        self._add(outputs, seeds)
        for op in reversed(operations):
            if (gradient := self.of(op.ids())).ids.any():
                (self._through_product if op.name == "product" else self._through)(op, gradient)
        for ids in shared:
            if len(ids := ids[self._found[ids] != 0]):
                operands = np.array(ONE), self._found[ids], ids
                graph.add("accumulate", [x.reshape(1, 1, -1) for x in operands], 0, False)

    def of(self, ids: np.ndarray) -> Symbols:
        return Symbols(self._graph, self._found[ids])

    def _through(self, op: Operation, gradient: Symbols) -> None:
        if pull := FUNCTIONS[op.name].pull:
            values = (Symbols(self._graph, ids) for ids in (op.ids(), *op.operands))
            for ids, part in zip(op.operands, pull(gradient, *values), strict=True):
                if part is not None:
                    self._add(ids, part)

    def _through_product(self, op: Operation, gradient: Symbols) -> None:
        A, B = (Symbols(self._graph, ids) for ids in op.operands)
        gradient = gradient.reshape(*A.shape[:2], B.shape[2])
        for target, left, right in (A, gradient, B.mT), (B, A.mT, gradient):
            if not self._graph.active[target.ids].any():
                continue
            inputs = self._input_of[target.ids]
            if inputs.min() == inputs.max() >= 0:
                self._graph.add("accumulate", [left.ids, right.ids, target.ids], 0, False)
            else:
                self._add(target.ids, left @ right)

    def _add(self, ids: np.ndarray, terms: Symbols) -> None:
        """An id that appears several times gets the sum of its terms."""
        ids, parts = ids.ravel(), terms.ids.ravel()
        wanted = self._graph.active[ids] & (parts != 0)
        if not wanted.any():
            return
        order = np.argsort(ids[wanted], kind="stable")
        ids, parts = ids[wanted][order], parts[wanted][order]
        distinct, starts, row = np.unique(ids, return_index=True, return_inverse=True)
        column = np.arange(len(ids)) - starts[row]
        table = np.zeros((len(distinct), column.max() + 1), np.int64)
        table[row, column] = parts
        sums = Symbols(self._graph, table)
        total = sums.sum() if table.shape[1] > 1 else sums[:, 0]
        self._found[distinct] = (self.of(distinct) + total).ids

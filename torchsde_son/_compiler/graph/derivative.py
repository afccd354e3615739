"""Extends a graph by its own backward pass."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from .graph import FUNCTIONS, Graph, Symbols, concatenate
from .operations import ONE, ZERO, Operation


class _Product(NamedTuple):
    """The operands of `Symbols.times`."""

    left: Symbols
    right: Symbols
    needed: Symbols | None

    def value(self) -> Symbols:
        return self.left.times(self.right, self.needed)


class _ThinProducts(NamedTuple):
    """Terms of the gradient of a matrix that multiplies a few vectors at a time.

    Each alone would write the whole matrix, so they wait and are taken side by side as one product.
    """

    target: np.ndarray
    terms: list[_Product]

    def joined(self) -> _Product:
        """In the order of the forward pass, since a series needs its first terms most often."""
        terms = self.terms[::-1]
        left = concatenate([term.left for term in terms])
        right = concatenate([term.right.mT for term in terms]).mT
        if all(term.needed is None for term in terms):
            return _Product(left, right, None)
        needed = left.graph.zeros()
        end = 0
        for term in terms:
            end += term.left.shape[2]
            if term.needed is None:
                needed = left.graph.symbols(end)
            else:
                needed = term.needed.where(end, needed)
        return _Product(left, right, needed)


class Gradients:
    """Given the gradients `seeds` of the `outputs`, `of(ids)` is the gradient of any inputs.

    Those of shared inputs must be summed over the samples, so they go to "accumulate" operations.
    """

    def __init__(self, graph: Graph, outputs: np.ndarray, seeds: Symbols) -> None:
        self._graph = graph
        self._gradient_of = np.full(graph.count, ZERO)
        shared = [x.ids() for x in graph.inputs if x.shared]
        self._shared_input_of = np.full(graph.count, -1)
        for index, ids in enumerate(shared):
            self._shared_input_of[ids] = index

        self._thin_products: dict[Hashable, _ThinProducts] = {}  # by their target

        operations = graph.needed(outputs, ())
        self._add(outputs, seeds)
        for op in reversed(operations):
            self._add_thin_products(op.first, op.first + op.size)
            gradient = self.of(op.ids())
            if (gradient.ids != ZERO).any():
                self._pull(op, gradient)
        self._add_thin_products(0, graph.count)
        for ids in shared:
            self._accumulate(ids[self._gradient_of[ids] != ZERO])

    def of(self, ids: np.ndarray) -> Symbols:
        return Symbols(self._graph, self._gradient_of[ids])

    def _pull(self, op: Operation, gradient: Symbols) -> None:
        """Pass the gradient of an operation's results on to its operands."""
        operands = [Symbols(self._graph, ids) for ids in op.operands]
        if op.name == "product":
            A, B, *needed = operands
            gradient = gradient.reshape(*A.shape[:2], B.shape[2])
            self._add_product(A, gradient, B.mT, *needed)
            self._add_product(B, A.mT, gradient, *needed)
        elif op.name == "gather":
            tables, indices = operands
            self._add_at(tables, gradient.reshape(*indices.shape), indices)
        elif op.name == "scatter":
            terms, indices = operands
            self._add(terms.ids, gradient.reshape(terms.shape[0], 1, -1).gather(indices))
        elif op.name == "running_add":
            backwards = gradient.reshape(*op.operands[0].shape)[:, ::-1]
            self._add(op.operands[0], backwards.running("add")[:, ::-1])
        else:
            pull = FUNCTIONS[op.name].pull
            assert pull is not None, "the result of such a function is never active"
            parts = pull(gradient, Symbols(self._graph, op.ids()), *operands)
            for x, part in zip(operands, parts, strict=True):
                if part is not None:
                    self._add(x.ids, part)

    def _add_product(
        self, target: Symbols, left: Symbols, right: Symbols, is_needed: Symbols | None = None
    ) -> None:
        """Add `left @ right`, which is zero unless it `is_needed`."""
        if not target.is_active():
            return
        needed = None
        if is_needed is not None:
            needed = is_needed.where(left.shape[2], 0)
        product = _Product(left, right, needed)
        if self._is_one_shared_input(target):
            self._graph.add("accumulate", [left.ids, right.ids, target.ids], 0, active=False)
        elif left.shape[2] < min(target.shape[1:]):
            key = (target.shape, target.ids.tobytes())
            self._thin_products.setdefault(key, _ThinProducts(target.ids, [])).terms.append(product)
        else:
            self._add(target.ids, product.value())

    def _add_thin_products(self, start: int, stop: int) -> None:
        """Add those that the gradient of any id in `range(start, stop)` is waiting for."""
        for key, products in list(self._thin_products.items()):
            if ((products.target >= start) & (products.target < stop)).any():
                del self._thin_products[key]
                self._add(products.target, products.joined().value())

    def _add_at(self, tables: Symbols, terms: Symbols, indices: Symbols) -> None:
        if self._is_one_shared_input(tables):
            self._graph.add("accumulate_at", [terms.ids, indices.ids, tables.ids], 0, active=False)
        else:
            self._add(tables.ids, terms.scatter(indices, tables.shape[1]))

    def _is_one_shared_input(self, x: Symbols) -> bool:
        inputs = self._shared_input_of[x.ids]
        return bool(inputs.min() == inputs.max() >= 0)

    def _accumulate(self, ids: np.ndarray) -> None:
        """Sum the gradient of these entries of a shared input over the samples."""
        if len(ids):
            operands = [np.array(ONE), self._gradient_of[ids], ids]
            self._graph.add("accumulate", [x.reshape(1, 1, -1) for x in operands], 0, active=False)

    def _add(self, ids: np.ndarray, terms: Symbols) -> None:
        """Add a term to the gradient of each id. One that repeats gets the sum of its terms."""
        wanted = self._graph.active[ids.ravel()] & (terms.ids.ravel() != ZERO)
        if not wanted.any():
            return
        targets = ids.ravel()[wanted]
        order = np.argsort(targets, kind="stable")
        targets = targets[order]
        if (targets[1:] != targets[:-1]).all():
            in_order = Symbols(self._graph, terms.ids.ravel()[wanted][order])
            self._gradient_of[targets] = (self.of(targets) + in_order).ids
            return
        distinct, starts, row = np.unique(targets, return_index=True, return_inverse=True)
        column = np.arange(len(targets)) - starts[row]
        table = np.full((len(distinct), column.max() + 1), ZERO)  # a row of terms for each id
        table[row, column] = terms.ids.ravel()[wanted][order]
        self._gradient_of[distinct] = self.of(distinct).plus_sum(Symbols(self._graph, table)).ids

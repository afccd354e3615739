"""Finds what an autograd graph depends on, and runs one backward pass within another."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, Node, get_gradient_edge

from .._compat.torch_private import gradient_hooks, sequence_number
from .modes import full_precision

Edge = tuple[Node, int]  # a node of the graph, and which of its outputs is meant
_Crossings = dict[Node, dict[int, Edge]]  # see `Frontier`
_Grads = tuple[Tensor | None, ...]


def probe(like: Tensor) -> Tensor:
    """A leaf made only to take a derivative. `sources` does not report it."""
    return as_probe(like.clone())


def as_probe(x: Tensor) -> Tensor:
    """Make a `probe` of `x` itself, which nothing else may hold yet."""
    x.requires_grad_()
    x.is_probe = True  # type: ignore[attr-defined]
    return x


def sources(outputs: Iterable[Tensor], known: Iterable[Tensor]) -> tuple[set[int], list[Tensor]]:
    """Follow the gradient back from `outputs`, stopping at the `known` tensors.

    Returns the positions of the known tensors that it reaches, and the other leaves that it does.
    """
    stops = {edge_of(x): position for position, x in enumerate(known) if x.requires_grad}
    pending: list[tuple[Node | None, int]] = [edge_of(x) for x in outputs if x.requires_grad]
    reached = set()
    leaves = []
    seen = set()
    while pending:
        node, output = pending.pop()
        if node is None:
            continue
        if (node, output) in stops:
            reached.add(stops[node, output])
            continue
        if node in seen:
            continue
        seen.add(node)
        pending += node.next_functions
        if node.next_functions or not hasattr(node, "variable"):
            continue
        if not hasattr(node.variable, "is_probe"):
            leaves.append(node.variable)
    return reached, leaves


def edge_of(x: Tensor) -> Edge:
    found = get_gradient_edge(x)
    return found.node, found.output_nr


@contextlib.contextmanager
def stopping_at(inputs: Iterable[Tensor]) -> Iterator[None]:
    """Let an inner backward pass read the gradients of these tensors, and do nothing else to them.

    The outer pass goes on from them. It runs their hooks, fills in the `grad` that they retain, and
    follows a context to the other inputs that it came from. Doing so here too would count twice.
    """
    with contextlib.ExitStack() as stack:
        for x in inputs:
            if x.grad_fn is not None:
                block = functools.partial(_with_zero_at, x.output_nr)
                stack.enter_context(x.grad_fn.register_prehook(block))
            if x.retains_grad:
                stack.callback(setattr, x, "grad", x.grad)
            hooks = gradient_hooks(x)
            if hooks:
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
        yield


def _with_zero_at(position: int, grads: _Grads) -> _Grads:
    grad = grads[position]
    if grad is None:
        return grads
    return (*grads[:position], torch.zeros_like(grad), *grads[position + 1 :])


class _Crossed(Exception):
    """Ends a backward pass that has done all the nodes newer than a `Frontier`."""


class Frontier:
    """Parts the graph that is made from now on from the older one, which is the user's.

    Autograd runs the newest of its ready nodes first. So a backward pass comes to a mark made now
    after all newer nodes and before any older one, and can be ended there. Unlike `stopping_at`,
    this needs no list of the older tensors, and never runs the graph between them.
    """

    def __init__(self) -> None:
        with torch.enable_grad():
            self._origin = torch.zeros((), device="cpu", requires_grad=True)
            self._mark = self._origin.clone()

    def gradients(self, total: Tensor) -> dict[Edge, Tensor]:
        """Those of a newer scalar in the older tensors and the leaves that it reads directly.

        Their hooks do not run, their `grad` stays as it is, and the whole graph is kept.
        """
        crossings = self._crossings(total)
        edges = list({edge for found in crossings.values() for edge in found.values()})
        if not edges:
            return {}
        leaves = [node.variable for node, _ in edges if hasattr(node, "variable")]
        # Autograd takes up a leaf as soon as it is ready, and so before the mark.
        with stopping_at(leaves):
            if len(leaves) < len(edges):
                return self._until_mark(total, crossings, edges)
            # With no older graph to keep out of, autograd can add up the gradients, and is faster.
            grads = torch.autograd.grad(total, leaves, retain_graph=True, allow_unused=True)
        pairs = zip(edges, grads, strict=True)
        return {edge: grad.to_dense() for edge, grad in pairs if grad is not None}

    def _until_mark(
        self, total: Tensor, crossings: _Crossings, edges: list[Edge]
    ) -> dict[Edge, Tensor]:
        """A pass that is ended returns nothing, so hooks add up what crosses the frontier."""
        sums: dict[Edge, Tensor] = {}

        def collect(found: dict[int, Edge], grads: _Grads, _: _Grads) -> None:
            for position, edge in found.items():
                grad = grads[position]
                if grad is None:
                    continue
                if edge in sums:
                    sums[edge] = sums[edge] + grad
                else:
                    sums[edge] = grad.to_dense()

        def end(_: Tensor) -> None:
            raise _Crossed

        with contextlib.ExitStack() as stack:
            for node, found in crossings.items():
                stack.enter_context(node.register_hook(functools.partial(collect, found)))
            stack.enter_context(self._mark.register_hook(end))
            # The order holds within one thread, and the end is no anomaly.
            stack.enter_context(torch.autograd.set_multithreading_enabled(False))
            stack.enter_context(torch.autograd.set_detect_anomaly(False))
            stack.enter_context(contextlib.suppress(_Crossed))
            inputs = [GradientEdge(*edge) for edge in (*edges, edge_of(self._origin))]
            torch.autograd.grad([total, self._mark], inputs, retain_graph=True, allow_unused=True)
        return sums

    def _crossings(self, total: Tensor) -> _Crossings:
        """The newer nodes that read older tensors or leaves, with the positions of those inputs."""
        assert sequence_number is not None and total.grad_fn is not None
        newer = range(sequence_number(self._mark.grad_fn), sequence_number(total.grad_fn))
        crossings: _Crossings = {}
        pending = [total.grad_fn]
        seen = set()
        while pending:
            node = pending.pop()
            for position, (source, output) in enumerate(node.next_functions):
                if source is None or source in seen:
                    continue
                if sequence_number(source) in newer:
                    seen.add(source)
                    pending.append(source)
                elif not hasattr(getattr(source, "variable", None), "is_probe"):
                    crossings.setdefault(node, {})[position] = source, output
        return crossings


def gradients_through(
    function: Callable[..., Tensor | Sequence[object]],
    inputs: Sequence[object],
    grads: Sequence[Tensor | None],
) -> list[Tensor | None]:
    """For use in a `backward`: the gradients of `inputs`, by running `function` on them again.

    `grads` belong to the tensors among its results, in order.
    """
    create_graph = torch.is_grad_enabled()
    device = next(grad.device for grad in grads if grad is not None)
    gradients: list[Tensor | None] = [None] * len(inputs)
    with torch.inference_mode(False), torch.enable_grad(), full_precision(device):
        # Aliases, because one input may depend on another and that route is not ours to count.
        aliases = {}
        for position, x in enumerate(inputs):
            if isinstance(x, Tensor) and x.requires_grad:
                aliases[position] = x.view_as(x)
        results = function(*[aliases.get(position, x) for position, x in enumerate(inputs)])
        if isinstance(results, Tensor):
            results = [results]
        tensors = [y for y in results if isinstance(y, Tensor)]

        outputs = []
        output_grads = []
        for y, grad in zip(tensors, grads, strict=False):
            if grad is not None and y.requires_grad:
                outputs.append(y)
                output_grads.append(grad)
        if not outputs:
            return gradients
        found = torch.autograd.grad(
            outputs,
            list(aliases.values()),
            output_grads,
            create_graph=create_graph,
            allow_unused=True,
        )
    for position, gradient in zip(aliases, found, strict=True):
        gradients[position] = gradient
    return gradients

"""Finds what an autograd graph depends on, and runs one backward pass within another."""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Sequence

import torch
from torch import Tensor
from torch.autograd.graph import Node, get_gradient_edge

from .._compat.torch_private import gradient_hooks
from .modes import full_precision

_Edge = tuple[Node | None, int]  # a node of the graph, and which of its outputs is meant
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
    stops = {_edge(x): position for position, x in enumerate(known) if x.requires_grad}
    pending = [_edge(x) for x in outputs if x.requires_grad]
    reached = set()
    leaves = []
    seen = set()
    while pending:
        edge = pending.pop()
        if edge in stops:
            reached.add(stops[edge])
            continue
        node = edge[0]
        if node is None or node in seen:
            continue
        seen.add(node)
        pending += node.next_functions
        if node.next_functions or not hasattr(node, "variable"):
            continue
        if not hasattr(node.variable, "is_probe"):
            leaves.append(node.variable)
    return reached, leaves


def _edge(x: Tensor) -> _Edge:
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

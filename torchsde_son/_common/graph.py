"""Finds what an autograd graph depends on, and where a backward pass within another must end."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor


def probe(like: Tensor) -> Tensor:
    """A leaf made only to take a derivative. `sources` does not report it."""
    leaf = like.clone().requires_grad_()
    leaf.is_probe = True  # type: ignore[attr-defined]
    return leaf


def sources(outputs: Iterable[Tensor], known: Iterable[Tensor]) -> tuple[set[int], list[Tensor]]:
    """Follow the gradient back from `outputs`, stopping at the `known` tensors.

    Returns the positions of the known tensors that it reaches, and the other leaves that it does.
    """

    def edge(x: Tensor) -> tuple[Any, int]:
        found = torch.autograd.graph.get_gradient_edge(x)
        return found.node, found.output_nr

    stops = {edge(x): position for position, x in enumerate(known) if x.requires_grad}
    reached, others, seen = set(), [], set()
    edges = [edge(x) for x in outputs if x.requires_grad]
    while edges:
        node, _ = current = edges.pop()
        if current in stops:
            reached.add(stops[current])
        elif node is not None and node not in seen:
            seen.add(node)
            if following := node.next_functions:
                edges += following
            elif hasattr(node, "variable") and not hasattr(node.variable, "is_probe"):
                others.append(node.variable)
    return reached, others


@contextlib.contextmanager
def stopping_at(inputs: Iterable[Tensor]) -> Iterator[None]:
    """Let an inner backward pass read the gradients of these tensors, and do nothing else to them.

    The outer pass goes on from them. It runs their hooks, fills in the `grad` that they retain, and
    follows a context to the other inputs that it came from. Doing so here too would count twice.
    """

    def block(position: int) -> Callable[[Any], Any]:
        return lambda grads: tuple(
            torch.zeros_like(grad) if i == position and grad is not None else grad
            for i, grad in enumerate(grads)
        )

    with contextlib.ExitStack() as stack:
        for x in inputs:
            if x.grad_fn is not None:
                stack.enter_context(x.grad_fn.register_prehook(block(x.output_nr)))
            if x.retains_grad:
                stack.callback(setattr, x, "grad", x.grad)
            if hooks := x._backward_hooks:
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
        yield

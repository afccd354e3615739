"""Finds what an autograd graph depends on, and runs one backward pass within another."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._compat.torch_private import gradient_hooks
from .modes import full_precision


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
            if hooks := gradient_hooks(x):
                stack.callback(hooks.update, dict(hooks))
                hooks.clear()
        yield


def gradients_through(
    function: Callable[..., Any], inputs: Sequence[Any], grads: Sequence[Tensor | None]
) -> list[Tensor | None]:
    """For use in a `backward`: the gradients of `inputs`, by running `function` on them again."""
    again = torch.is_grad_enabled()
    device = next(grad.device for grad in grads if grad is not None)
    with torch.enable_grad(), full_precision(device):
        # Aliases, because one input may depend on another and that route is not ours to count.
        needed = [isinstance(x, Tensor) and x.requires_grad for x in inputs]
        aliases = [x.view_as(x) if need else x for x, need in zip(inputs, needed, strict=True)]
        results = function(*aliases)
        results = [results] if isinstance(results, Tensor) else results
        pairs = zip((y for y in results if isinstance(y, Tensor)), grads, strict=False)
        live = [(y, grad) for y, grad in pairs if grad is not None and y.requires_grad]
        if not live:
            return [None] * len(inputs)
        found = iter(
            torch.autograd.grad(
                [y for y, _ in live],
                list(itertools.compress(aliases, needed)),
                [grad for _, grad in live],
                create_graph=again,
                allow_unused=True,
            )
        )
    return [next(found) if need else None for need in needed]

"""Finds what an autograd graph depends on."""

from collections.abc import Iterable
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

"""Derivatives of a user's function, in whichever mode torch is in."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._common.graph import probe, sources
from .._common.modes import transformed
from .._common.recording import recorder
from .._compat.torch_private import tree_map_only

Linear = Callable[[Tensor], Tensor]


class Independent(Exception):
    """A function does not depend on its argument."""


class _CloneInferenceTensors(TorchFunctionMode):
    """Autograd refuses tensors made under `inference_mode`, but takes their clones."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(
            Tensor, lambda x: x.clone() if x.is_inference() else x, (args, kwargs or {})
        )
        return func(*args, **kwargs)


@contextlib.contextmanager
def _recording() -> Iterator[None]:
    if torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.enable_grad(), _CloneInferenceTensors():
            yield
    else:
        with torch.enable_grad():
            yield


def pullback(function: Linear, x: Tensor, after: Sequence[Tensor]) -> tuple[Tensor, Linear]:
    """`function(x)` and its vector-Jacobian product, differentiable where gradients are enabled.

    The function runs once, so that dropout in it has one mask for the value and all derivatives.
    The product raises `Independent` if it finds that the value does not depend on `x`.
    `after` lists the tensors with a long history that the function reads.
    """
    if torch.compiler.is_compiling() or transformed():
        value, products = torch.func.vjp(function, x)[:2]
        return value, lambda cotangent: products(cotangent)[0]

    # Autograd searches all of the graph that is deeper than `x`. From a leaf that is every earlier
    # step, which would make a solve quadratic. So `x` is tied to the end of that history.
    tied = torch.is_grad_enabled() and not recorder()
    ties = [y.flatten()[:0].sum() for y in after if tied and y.requires_grad]
    with _recording():
        x = sum(ties, x) if ties else probe(x)
        value = function(x)

    def product(cotangent: Tensor) -> Tensor:
        if value.requires_grad:
            again = torch.is_grad_enabled()
            (result,) = torch.autograd.grad(
                value, x, cotangent, retain_graph=True, create_graph=again, allow_unused=True
            )
            if result is not None:
                return result
        raise Independent

    return value, product


def pushforward(product: Linear, like: Tensor) -> Linear:
    """The Jacobian-vector product, from the vector-Jacobian product for a value `like` this."""
    return pullback(product, torch.zeros_like(like), after=[like])[1]


def drop_probe_graph(x: Tensor, connected: bool) -> Tensor:
    """Drop the graph of a result of `pullback` if only the derivative itself gave it one.

    `connected` says that the result is already known to depend on something that needs gradients.
    """
    if torch.compiler.is_compiling() or transformed() or not x.requires_grad:
        return x
    return x if torch.is_grad_enabled() and (connected or sources([x], [])[1]) else x.detach()

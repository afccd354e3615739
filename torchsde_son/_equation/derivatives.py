"""Derivatives of a user's function, in whichever mode torch is in."""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._common.graph import as_probe, sources
from .._common.modes import transformed
from .._common.recording import recorder
from .._compat.torch_private import tree_map_only

Linear = Callable[[Tensor], Tensor]


class Independent(Exception):
    """Autograd finds that a function does not depend on its argument."""


class _CloneInferenceTensors(TorchFunctionMode):
    """Autograd refuses tensors made under `inference_mode`, but takes their clones."""

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        args, named = tree_map_only(Tensor, _outside_inference, (args, kwargs or {}))
        return func(*args, **named)


def _outside_inference(x: Tensor) -> Tensor:
    if x.is_inference():
        return x.clone()
    return x


@contextlib.contextmanager
def _building_a_graph() -> Iterator[None]:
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
    value, product, _ = pullback_at_zero(lambda v: (function(x + v), []), x, x.shape, after)
    return value, product


def pullback_at_zero(
    function: Callable[[Tensor], tuple[Tensor, list[Tensor]]],
    like: Tensor,
    shape: Sequence[int],
    after: Sequence[Tensor],
) -> tuple[Tensor, Linear, list[Tensor]]:
    """As `pullback`, at zeros of this `shape` and otherwise `like` that tensor.

    The function also returns tensors whose derivative is not wanted.
    """
    if torch.compiler.is_compiling() or transformed():
        value, products, *rest = torch.func.vjp(function, like.new_zeros(shape), has_aux=True)
        return value, lambda cotangent: products(cotangent)[0], rest[0]

    # Autograd searches all of the graph that is deeper than `x`. From a leaf that is every earlier
    # step, which would make a solve quadratic. So `x` is tied to the end of that history.
    ties = []
    if torch.is_grad_enabled() and not recorder():
        ties = [y.flatten()[:0].sum() for y in after if y.requires_grad]
    with _building_a_graph():
        if ties:
            zero = sum(ties[1:], ties[0])
            x = zero.expand(shape)
        else:
            x = as_probe(like.new_zeros(shape))
        value, extras = function(x)

    def product(cotangent: Tensor) -> Tensor:
        if not value.requires_grad:
            raise Independent
        again = torch.is_grad_enabled()
        with torch.inference_mode(False):  # a backward pass may build a graph of its own
            (result,) = torch.autograd.grad(
                value, x, cotangent, retain_graph=True, create_graph=again, allow_unused=True
            )
        if result is None:
            raise Independent
        return result

    return value, product, extras


def pushforward(product: Linear, like: Tensor) -> Linear:
    """The Jacobian-vector product, from the vector-Jacobian product for a value `like` this."""
    _, transposed, _ = pullback_at_zero(lambda v: (product(v), []), like, like.shape, after=[like])
    return transposed


def drop_probe_graph(x: Tensor, connected: bool) -> Tensor:
    """Drop the graph of a result of `pullback` if only the derivative itself gave it one.

    `connected` says that the result is already known to depend on something that needs gradients.
    """
    if torch.compiler.is_compiling() or transformed() or not x.requires_grad:
        return x
    if not torch.is_grad_enabled():
        return x.detach()
    if connected:
        return x
    _, leaves = sources([x], [])
    if leaves:
        return x
    return x.detach()

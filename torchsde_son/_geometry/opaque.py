"""Makes a function one operation of a traced graph, which runs the eager code when the graph runs.

Beyond n = 3 the number of products depends on the data, which a graph cannot express.
`torch.library.custom_op` would cost more for each call than a kernel does.
"""

from collections.abc import Callable, Sequence
from typing import Protocol

import torch
from torch import Tensor

from .._common.graph import gradients_through

# From the matrices, the coordinates and the result's gradient to the gradients of the first two.
Gradients = Callable[[Tensor, Tensor, Tensor], Sequence[Tensor] | None]

_FUNCTIONS: dict[str, Callable[..., Tensor]] = {}
_GRADIENTS: dict[str, Gradients] = {}

_LIBRARY = torch.library.Library("torchsde_son", "FRAGMENT")
_LIBRARY.define("run(str name, Tensor A, Tensor? z) -> Tensor")
_LIBRARY.define("run_backward(str name, Tensor A, Tensor? z, Tensor grad) -> Tensor[]")


def define(name: str, function: Callable[..., Tensor], gradients: Gradients | None = None) -> None:
    """`function` takes matrices `A`, and perhaps coordinates `z`, to matrices of the same shape.

    `gradients(A, z, grad)` may offer a faster way back than autograd, or return None.
    """
    _FUNCTIONS[name] = function
    if gradients:
        _GRADIENTS[name] = gradients


def call(name: str, A: Tensor, z: Tensor | None = None) -> Tensor:
    """Run the function that was defined under this name, as one operation."""
    return torch.ops.torchsde_son.run(name, A, z)


def _inputs(A: Tensor, z: Tensor | None) -> list[Tensor]:
    if z is None:
        return [A]
    return [A, z]


@torch.library.impl(_LIBRARY, "run", "CompositeExplicitAutograd")
def _run(name: str, A: Tensor, z: Tensor | None) -> Tensor:
    return _FUNCTIONS[name](*_inputs(A, z)).contiguous()


@torch.library.register_fake("torchsde_son::run", lib=_LIBRARY)
def _fake_run(name: str, A: Tensor, z: Tensor | None) -> Tensor:
    return A.new_empty(A.shape)


@torch.library.impl(_LIBRARY, "run_backward", "CompositeExplicitAutograd")
def _run_backward(name: str, A: Tensor, z: Tensor | None, grad: Tensor) -> list[Tensor]:
    grads = None
    if name in _GRADIENTS and z is not None:
        grads = _GRADIENTS[name](A, z, grad)
    if grads is None:
        pullback = torch.func.vjp(_FUNCTIONS[name], *_inputs(A, z))[1]
        grads = pullback(grad)
    return [x.contiguous() for x in grads]


@torch.library.register_fake("torchsde_son::run_backward", lib=_LIBRARY)
def _fake_run_backward(name: str, A: Tensor, z: Tensor | None, grad: Tensor) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in _inputs(A, z)]


class _Context(Protocol):
    """What autograd carries from the forward pass to the backward pass."""

    name: str
    saved_tensors: tuple[Tensor, Tensor | None]

    def save_for_backward(self, *tensors: Tensor | None) -> None: ...


def _setup_context(
    ctx: _Context, inputs: tuple[str, Tensor, Tensor | None], output: Tensor
) -> None:
    ctx.name, A, z = inputs
    ctx.save_for_backward(A, z)


def _backward(ctx: _Context, grad: Tensor) -> tuple[Tensor | None, ...]:
    A, z = ctx.saved_tensors
    if torch.is_grad_enabled():  # a second derivative
        grads = gradients_through(_FUNCTIONS[ctx.name], _inputs(A, z), [grad])
    else:
        grads = torch.ops.torchsde_son.run_backward(ctx.name, A, z, grad)
    if z is None:
        return None, grads[0], None
    return None, grads[0], grads[1]


torch.library.register_autograd(
    "torchsde_son::run", _backward, setup_context=_setup_context, lib=_LIBRARY
)

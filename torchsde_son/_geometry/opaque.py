"""Makes a function one operation of a traced graph, which runs the eager code when the graph runs.

Beyond n = 3 the number of products depends on the data, which a graph cannot express.
`torch.library.custom_op` would cost more for each call than a kernel does.
"""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._common.graph import gradients_through

_FUNCTIONS: dict[str, Callable[..., Tensor]] = {}
_GRADIENTS: dict[str, Callable[..., Sequence[Tensor] | None]] = {}

_LIBRARY = torch.library.Library("torchsde_son", "FRAGMENT")
_LIBRARY.define("run(str name, Tensor A, Tensor? z) -> Tensor")
_LIBRARY.define("run_backward(str name, Tensor A, Tensor? z, Tensor grad) -> Tensor[]")


def define(
    name: str, function: Callable[..., Tensor], gradients: Callable[..., Any] | None = None
) -> None:
    """`function` takes matrices `A`, and perhaps coordinates `z`, to matrices of the same shape.

    `gradients(A, z, grad)` may offer a faster way back than autograd, or return None.
    """
    _FUNCTIONS[name] = function
    if gradients:
        _GRADIENTS[name] = gradients


def call(name: str, A: Tensor, z: Tensor | None = None) -> Tensor:
    return torch.ops.torchsde_son.run(name, A, z)


def _given(A: Tensor, z: Tensor | None) -> list[Tensor]:
    return [A] if z is None else [A, z]


@torch.library.impl(_LIBRARY, "run", "CompositeExplicitAutograd")
def _(name: str, A: Tensor, z: Tensor | None) -> Tensor:
    return _FUNCTIONS[name](*_given(A, z)).contiguous()


@torch.library.register_fake("torchsde_son::run", lib=_LIBRARY)
def _(name: str, A: Tensor, z: Tensor | None) -> Tensor:
    return A.new_empty(A.shape)


@torch.library.impl(_LIBRARY, "run_backward", "CompositeExplicitAutograd")
def _(name: str, A: Tensor, z: Tensor | None, grad: Tensor) -> list[Tensor]:
    grads = _GRADIENTS[name](A, z, grad) if name in _GRADIENTS else None
    grads = grads or torch.func.vjp(_FUNCTIONS[name], *_given(A, z))[1](grad)
    return [x.contiguous() for x in grads]


@torch.library.register_fake("torchsde_son::run_backward", lib=_LIBRARY)
def _(name: str, A: Tensor, z: Tensor | None, grad: Tensor) -> list[Tensor]:
    return [x.new_empty(x.shape) for x in _given(A, z)]


def _remember(ctx: Any, inputs: tuple[str, Tensor, Tensor | None], output: Tensor) -> None:
    ctx.name = inputs[0]
    ctx.save_for_backward(*inputs[1:])


def _backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
    if torch.is_grad_enabled():  # a second derivative
        grads = gradients_through(_FUNCTIONS[ctx.name], _given(*ctx.saved_tensors), [grad])
    else:
        grads = torch.ops.torchsde_son.run_backward(ctx.name, *ctx.saved_tensors, grad)
    return (None, *grads, None)[:3]


torch.library.register_autograd(
    "torchsde_son::run", _backward, setup_context=_remember, lib=_LIBRARY
)

"""A function of the state with its derivative in the coordinates of the tangent space."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.attention import SDPBackend, sdpa_kernel

from .._common.modes import traced, transformed
from .attributes import Attributes
from .derivatives import Linear, drop_probe_graph, pullback_at_zero
from .differences import hides_derivative, mixes_samples
from .inventory import Inventory
from .report import Moment, Report
from .space import Space, State
from .watch import Watch

# It returns the value to differentiate, `(batch or 1, ...)`, and any other of the same call.
Function = Callable[[Moment, State], tuple[Tensor | None, Tensor | None]]


class Linearization(NamedTuple):
    """What one call of a `Function` gave.

    Attributes:
        value: Its first result, with the whole batch.
        other: Its second result.
        product: Takes a cotangent of the value to a gradient for each sample, `(batch, size)`. It
            raises `Independent` if the value does not depend on the state.
        connected: Whether the state needs gradients.
    """

    value: Tensor | None
    other: Tensor | None
    product: Linear
    connected: bool

    def finished(self, x: Tensor | None) -> Tensor | None:
        """A result or a derivative, without a graph that only the derivative gave it."""
        if x is None:
            return None
        return drop_probe_graph(x, self.connected)


class Subject(NamedTuple):
    """A function of the user's whose derivative is needed.

    Attributes:
        function: Calls it.
        owner: The user's object, whose attributes a call may assign.
        name: What an error calls it, such as "drift".
        purpose: The sentence of an error that says what the derivative is for.
        autocast: The dtype that `function` lowers to, if any.
    """

    function: Function
    owner: object
    name: str
    purpose: str
    autocast: torch.dtype | None = None


def linearize(subject: Subject, space: Space, at: Moment, y: State) -> Linearization:
    """Call the function once at `y`. At an audited moment, also check its derivative.

    Raises:
        ValueError: If autograd misses a part of the derivative, or if samples read each other.
    """
    batch = len(y.R)
    # Two stages of a step have two times, and more would add only cost.
    is_audited = at.is_audited and len(at.report.derivatives) < 2 and not traced()
    is_watched = is_audited and not transformed()  # `torch.func` hides what a tensor stems from
    may_hide = True

    def displaced(v: Tensor) -> tuple[Tensor, list[Tensor]]:
        nonlocal may_hide
        moved = space.displace(y, v)
        # The fused kernels of attention have no second derivative.
        with sdpa_kernel(SDPBackend.MATH):
            if is_watched:
                watch = Watch(moved.parts())
                with watch.watching():
                    value, other = subject.function(at, moved)
                may_hide = watch.may_hide_a_part_of(value)
            else:
                value, other = subject.function(at, moved)
        others = [] if other is None else [other]
        if value is None:  # `torch.func` takes only tensors, and no true value lacks axes
            return v.new_zeros(()), others
        return value.expand(batch, *value.shape[1:]), others

    parts = State(y.R, y.x).parts()
    value, product, others = pullback_at_zero(displaced, y.R, (batch, space.size), parts)
    if is_audited and value.ndim:
        _refuse_mixing(subject, value, product)
    if not is_audited:
        at.report.derivatives.append("unchecked")
    elif may_hide:
        _refuse_hiding(subject, space, at, y)
        at.report.derivatives.append("compared")
    else:
        at.report.derivatives.append("followed")
    other = next(iter(others), None)
    connected = any(part.requires_grad for part in parts)
    if not value.ndim:
        return Linearization(None, other, product, connected)
    return Linearization(value, other, product, connected)


def _refuse_mixing(subject: Subject, value: Tensor, product: Linear) -> None:
    eps = torch.finfo(subject.autocast or torch.float32).eps
    if value.requires_grad and mixes_samples(value, product, eps):
        raise ValueError(
            f"The {subject.name} of one sample depends on the others, as through batch "
            "normalisation, so its derivative along each path is not known. Use `LayerNorm` or "
            f"`eval()`; and for bodies that interact, `rotations`. {subject.purpose}"
        )


def _refuse_hiding(subject: Subject, space: Space, at: Moment, y: State) -> None:
    aside = Moment(at.t, at.stage, Report.empty(), allows_autocast=False)

    def value(y: State) -> Tensor | None:
        with sdpa_kernel(SDPBackend.MATH):
            return subject.function(aside, y)[0]

    with Attributes(Inventory(subject.owner)).restored():
        is_hidden = hides_derivative(value, space, y)
    if is_hidden:
        raise ValueError(
            f"The {subject.name} depends on the state in a way that autograd cannot see: its "
            "derivative differs from a finite difference. Look for `no_grad`, `detach`, NumPy, "
            "`item`, `nn.Parameter`, a hook that changes a gradient, or `autograd.grad` without "
            f"`create_graph=True`. {subject.purpose}"
        )

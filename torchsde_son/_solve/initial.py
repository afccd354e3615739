"""Turns `y0`, as users bring it, into a state on the group, and a solution back into its form."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.arrays import as_tensor
from .._common.messages import describe_sample
from .._common.modes import largest
from .._equation.base import SOnSDE, flat_space, space_of
from .._equation.space import Space, State
from .._geometry.rounding import nearest_copy

States = Tensor | tuple[Tensor, Tensor]  # rotations, or rotations and vectors

_DTYPES = (torch.float32, torch.float64)


class Initial(NamedTuple):
    """`y0` before it is checked and copied, so that its size can be judged first."""

    space: Space
    given: State
    batch_shape: tuple[int, ...]
    flat: bool

    @staticmethod
    def read(y0: Any, sde: Any, bm: Any) -> "Initial":
        native = isinstance(sde, SOnSDE)
        if (
            isinstance(y0, tuple | list)
            and len(y0) == 2
            and _is_pair(y0[0], y0[1], native and sde.vector_dim > 0)
        ):
            return _pair(sde if native else None, _tensor("y0[0]", y0[0], sde, bm), y0[1])
        y = _tensor("y0", y0, sde, bm)
        if native:
            space = flat_space(sde, y.shape[-1]) if y.ndim == 2 else _space_for(sde, y)
        else:
            square = y.ndim >= 2 and y.shape[-1] == y.shape[-2] >= 2
            # A (9, 9) tensor is nine flat rotations, as it is to torchsde.
            if y.ndim == 2 and math.isqrt(y.shape[-1]) ** 2 == y.shape[-1]:
                square = False
            space = Space(y.shape[-1] if square else _flat_n(y.shape[-1] if y.ndim else 1))
        if y.ndim == 2 and y.shape[-1] == space.flat_size:
            return Initial(space, space.unflatten(y), (len(y),), flat=True)
        if space.vector_dim:
            raise ValueError(
                f"The equation has vector_dim={space.vector_width}, so `y0` must be a pair (R0, "
                f"x0) or flat, (batch, {space.flat_size}), but it has shape {tuple(y.shape)}."
            )
        return Initial(space, State(y), _batch_shape(space, y), flat=False)

    def is_like(self, other: "Initial") -> bool:
        """Whether all that was prepared for the other state serves this one too."""
        R = self.given.R
        Q = other.given.R
        same_tensors = R.shape == Q.shape and R.dtype == Q.dtype and R.device == Q.device
        return same_tensors and self.flat == other.flat and self.space.size == other.space.size

    def nbytes(self) -> int:
        """The bytes of one output time."""
        return math.prod(self.batch_shape) * self.space.flat_size * self.given.R.element_size()

    def state(self, logqp: bool) -> State:
        """The nearest rotations, with one batch axis."""
        space = self.space
        batch = math.prod(self.batch_shape)
        R = self.given.R
        x = self.given.x
        # Copies, so that nothing an equation does can reach the user's tensors.
        R = nearest_copy("y0", R).view(batch, *space.shape)
        if x is not None:
            x = x.reshape(batch, space.vector_dim).clone()
            if largest(bad := ~x.isfinite()):
                where = describe_sample(bad, self.batch_shape, " in ")
                raise ValueError(f"`y0[1]` holds NaN or infinity{where}. Leave that sample out.")
        return State(R, x, R.new_zeros(batch) if logqp else None)

    def restore(self, ys: State, lead: int = 1) -> Any:
        """States in the form of `y0`, where so many axes `lead` the batch."""
        if self.flat:
            return self.space.flatten(ys)
        parts = self.space.arguments(ys)
        if len(self.batch_shape) != 1:
            parts = tuple(
                x.reshape(*x.shape[:lead], *self.batch_shape, *x.shape[lead + 1 :]) for x in parts
            )
        return parts if parts[1:] else parts[0]


def _flat_n(length: int) -> int:
    """The n of a flat state."""
    n = math.isqrt(length)
    if n < 2 or n * n != length:
        raise ValueError(
            f"A flat `y0` must have n*n = 4, 9, 16, ... entries for each sample, but {length} is "
            "not such a square. Pass rotation matrices, as (..., n, n) or (batch, n*n)."
        )
    return n


def _is_pair(first: Any, second: Any, expected: bool) -> bool:
    """Whether two items are `(R0, x0)`, rather than two rows or two samples."""
    if hasattr(first, "as_matrix"):
        return not hasattr(second, "as_matrix")
    return getattr(first, "ndim", 0) >= 2 and (
        expected or getattr(second, "shape", None) != first.shape
    )


def _space_for(sde: Any, R: Tensor, each: bool = False) -> Space:
    return space_of(sde, max(1, R.shape[-3]) if R.ndim > 2 else 1, each)


def _tensor(name: str, value: Any, sde: Any, bm: Any) -> Tensor:
    """A tensor of float32 or float64. What is not one yet follows `bm` or the parameters."""
    if hasattr(value, "as_matrix"):  # SciPy's Rotation
        value = value.as_matrix()
    elif isinstance(value, tuple | list) and value and isinstance(value[0], Tensor):
        raise TypeError(
            f"`{name}` is a {type(value).__name__} of tensors. Join samples with `torch.stack`. In "
            "a pair (R0, x0), the rotations come first."
        )
    if not isinstance(value, Tensor) or not (value.is_floating_point() or value.is_complex()):
        try:
            value = as_tensor(value)
        except (TypeError, ValueError):
            message = f"`{name}` must be a tensor or an array of rotations, not {value!r:.60}."
            raise TypeError(message) from None
        parameters = sde.parameters() if isinstance(sde, torch.nn.Module) else ()
        models = [x for x in (bm, *parameters) if getattr(x, "dtype", None) in _DTYPES]
        if value.dtype in _DTYPES or not (value.is_floating_point() or value.is_complex()):
            fallback = value.dtype if value.dtype in _DTYPES else torch.get_default_dtype()
            value = value.to(models[0].device, models[0].dtype) if models else value.to(fallback)
    if value.dtype not in _DTYPES:
        raise ValueError(
            f"`{name}` is {value.dtype}, but a state must be float32 or float64: half precision "
            "cannot hold a rotation. Use `.float()`, and `torch.autocast` for the networks."
        )
    return value


def _batch_shape(space: Space, R: Tensor) -> tuple[int, ...]:
    if R.shape[-len(space.shape) :] != space.shape:
        raise ValueError(
            f"`y0` has shape {tuple(R.shape)}, but an equation with n={space.n} takes (..., "
            f"{', '.join(map(str, space.shape))}), or flat (batch, {space.flat_size}). "
            f"{_advice(space, R)}"
        )
    return tuple(map(int, R.shape[: -len(space.shape)]))


def _advice(space: Space, R: Tensor) -> str:
    n, last = space.n, tuple(R.shape[-2:])
    if last == space.shape[-2:]:
        count = R.shape[-3] if R.ndim > 2 else 1
        return (
            f"The equation has rotations={space.count}; for these, pass rotations={count} or -1, "
            "on an axis before the matrices."
        )
    if last in ((n + 1, n + 1), (n, n + 1)):
        return (
            f"Of poses, pass the rotations, `y0[..., :{n}, :{n}]`. Their translations can be the "
            f"vector of `vector_dim={n}`."
        )
    if space.columns and last[-1:] == (n,) and last != (n, n):
        return "Give each unit vector an axis of columns: `y0[..., None]`."
    if len(last) == 2 and last[0] == n >= last[1]:
        return f"For {last[1]} orthonormal columns, give the equation `columns={last[1]}`."
    if R.ndim > 2 and last[0] == last[1]:
        return f"For these matrices, give the equation n={last[0]}."
    if last[-1:] == (n,) and R.numel() and largest((R.detach().norm(dim=-1) - 1).abs()) < 1e-2:
        return (
            "These are unit vectors: for the sphere, give the equation `columns=1`, and pass "
            "`y0[..., None]`."
        )
    flat = R.ndim == 2 and math.isqrt(R.shape[1]) ** 2 != R.shape[1] and space.single
    return (
        f"{f'{R.shape[1]} is not a square. ' if flat else ''}Turn quaternions and angles into "
        "matrices with RoMa or SciPy."
    )


def _pair(sde: Any, R: Tensor, x: Any) -> Initial:
    x = as_tensor(x, R.device)
    if sde is None or not sde.vector_dim:
        raise ValueError(
            "`y0` is a pair (R0, x0), but the equation has no Euclidean part. Subclass `SOnSDE` "
            f"and give it `vector_dim={x.shape[-1] if x.ndim else 1}`."
        )
    width, batch_shape = sde.vector_dim, _batch_shape(space := _space_for(sde, R), R)
    if space.axes and x.shape == (*batch_shape, *space.axes, width):
        space, x = _space_for(sde, R, each=True), x.flatten(-2)
    elif x.shape not in ((*batch_shape, width), (width,)):
        each = f", or {(*batch_shape, *space.axes, width)} with one for each" if space.axes else ""
        raise ValueError(
            f"`y0[1]` has shape {tuple(x.shape)}, but must be {(*batch_shape, width)}{each}, "
            f"to go with rotations of shape {tuple(R.shape)} and vector_dim={width}."
        )
    x = x.to(R.device, R.dtype).expand(*batch_shape, space.vector_dim)
    return Initial(space, State(R, x), batch_shape, flat=False)

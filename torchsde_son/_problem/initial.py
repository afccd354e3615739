"""Turns `y0`, as users bring it, into a state on the group, and a solution back into its form."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._common.arrays import as_tensor
from .._common.messages import describe_sample
from .._common.modes import largest
from .._geometry.rounding import nearest_copy
from .._sde.base import SOnSDE
from .._sde.coordinate import space_of
from .._sde.space import Space, State

_DTYPES = (torch.float32, torch.float64)


class Initial(NamedTuple):
    """`y0` before it is checked and copied, so that its size can be judged first."""

    space: Space
    given: State
    batch_shape: tuple[int, ...]
    flat: bool

    @staticmethod
    def read(y0: Any, sde: Any, bm: Any) -> "Initial":
        space = space_of(sde) if isinstance(sde, SOnSDE) else None
        if isinstance(y0, tuple | list) and len(y0) == 2 and _is_matrices(y0[0], y0[1]):
            return _pair(space, _tensor("y0[0]", y0[0], sde, bm), y0[1])
        y = _tensor("y0", y0, sde, bm)
        if space is None:
            square = y.ndim >= 2 and y.shape[-1] == y.shape[-2] >= 2
            # A (9, 9) tensor is nine flat rotations, as it is to torchsde.
            if y.ndim == 2 and math.isqrt(y.shape[-1]) ** 2 == y.shape[-1]:
                square = False
            space = Space(y.shape[-1] if square else _flat_n(y.shape[-1] if y.ndim else 1))
        if y.ndim == 2 and y.shape[-1] == space.flat_size:
            return Initial(space, space.unflatten(y), (len(y),), flat=True)
        if space.vector_dim:
            raise ValueError(
                f"The equation has vector_dim={space.vector_dim}, so `y0` must be a pair (R0, x0) "
                f"or flat, (batch, {space.flat_size}), but it has shape {tuple(y.shape)}."
            )
        return Initial(space, State(y), _batch_shape(space, y), flat=False)

    def nbytes(self) -> int:
        """The bytes of one output time."""
        return math.prod(self.batch_shape) * self.space.flat_size * self.given.R.element_size()

    def state(self, logqp: bool) -> State:
        """The nearest rotations, with one batch axis."""
        space, batch, (R, x, _) = self.space, math.prod(self.batch_shape), self.given
        # Copies, so that nothing an equation does can reach the user's tensors.
        R = nearest_copy("y0", R).view(batch, *space.axes, space.n, space.n)
        if x is not None:
            x = x.reshape(batch, space.vector_dim).clone()
            if largest(bad := ~x.isfinite()):
                where = describe_sample(bad, self.batch_shape, " in ")
                raise ValueError(f"`y0[1]` holds NaN or infinity{where}. Leave that sample out.")
        return State(R, x, R.new_zeros(batch) if logqp else None)

    def restore(self, ys: State) -> Any:
        """States `(times, batch, ...)` in the form of `y0`."""
        if self.flat:
            return self.space.flatten(ys)
        R, *x = (
            part.reshape(len(part), *self.batch_shape, *part.shape[2:])
            for part in (ys.R, ys.x)
            if part is not None
        )
        return (R, *x) if x else R


def _flat_n(length: int) -> int:
    """The n of a flat state."""
    n = math.isqrt(length)
    if n < 2 or n * n != length:
        raise ValueError(
            f"A flat `y0` must have n*n = 4, 9, 16, ... entries for each sample, but {length} is "
            "not such a square. Pass rotation matrices, as (..., n, n) or (batch, n*n)."
        )
    return n


def _is_matrices(first: Any, second: Any) -> bool:
    """Whether two items are `(R0, x0)`, rather than two rows or two samples."""
    if hasattr(first, "as_matrix"):
        return not hasattr(second, "as_matrix")
    return getattr(first, "ndim", 0) >= 2 and getattr(second, "shape", None) != first.shape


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
    sample = (*space.axes, space.n, space.n)
    if R.shape[-len(sample) :] != sample:
        square = R.ndim != 2 or math.isqrt(R.shape[1]) ** 2 == R.shape[1] or not space.single
        raise ValueError(
            f"`y0` has shape {tuple(R.shape)}, but an equation with n={space.n} takes "
            f"(..., {', '.join(map(str, sample))}), or flat (batch, {space.flat_size})"
            f"{'' if square else f'; {R.shape[1]} is not a square'}. Turn quaternions and angles "
            "into matrices with RoMa or SciPy."
        )
    return tuple(R.shape[: -len(sample)])


def _pair(space: Space | None, R: Tensor, x: Any) -> Initial:
    x = as_tensor(x, R.device)
    if space is None or not space.vector_dim:
        raise ValueError(
            "`y0` is a pair (R0, x0), but the equation has no Euclidean part. Subclass `SOnSDE` "
            f"and give it `vector_dim={x.shape[-1] if x.ndim else 1}`."
        )
    batch_shape = _batch_shape(space, R)
    if x.shape not in ((*batch_shape, space.vector_dim), (space.vector_dim,)):
        raise ValueError(
            f"`y0[1]` has shape {tuple(x.shape)}, but must be {(*batch_shape, space.vector_dim)}, "
            f"to go with rotations of shape {tuple(R.shape)} and vector_dim={space.vector_dim}."
        )
    x = x.to(R.device, R.dtype).expand(*batch_shape, space.vector_dim)
    return Initial(space, State(R, x), batch_shape, flat=False)

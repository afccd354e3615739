"""Turns `y0`, as users bring it, into a state on the group, and a solution back into its form."""

import math
from typing import NamedTuple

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
    """`y0` before it is checked and copied, so that its size can be judged first.

    Attributes:
        space: That of the states.
        given: The user's tensors, with their batch axes.
        batch_shape: Those axes.
        flat: Whether `y0` was in torchsde's layout, `(batch, flat_size)`.
    """

    space: Space
    given: State
    batch_shape: tuple[int, ...]
    flat: bool

    @staticmethod
    def read(y0: object, sde: object, bm: object) -> "Initial":
        """What is not a tensor yet takes the dtype and the device of `bm` or of the parameters."""
        has_vector = isinstance(sde, SOnSDE) and sde.vector_dim > 0
        if isinstance(y0, tuple | list) and len(y0) == 2 and _is_pair(y0[0], y0[1], has_vector):
            return _read_pair(sde, _as_rotations("y0[0]", y0[0], sde, bm), y0[1])
        y = _as_rotations("y0", y0, sde, bm)
        space = _space_for(sde, y)
        if y.ndim == 2 and y.shape[-1] == space.flat_size:
            return Initial(space, space.unflatten(y), (len(y),), flat=True)
        if space.vector_dim:
            raise ValueError(
                f"The equation has vector_dim={space.vector_width}, so `y0` must be a pair (R0, "
                f"x0) or flat, (batch, {space.flat_size}), but it has shape {tuple(y.shape)}."
            )
        return Initial(space, State(y), _batch_shape(space, y), flat=False)

    def read_next(self, y: object, sde: object, bm: object) -> "Initial":
        """As `read`, but quicker for rotations that are like the given ones."""
        R, x, *_ = self.given
        is_alone = x is None and not self.flat
        if is_alone and type(y) is Tensor and y.shape == R.shape and y.dtype is R.dtype:
            return Initial(self.space, State(y), self.batch_shape, flat=False)
        return Initial.read(y, sde, bm)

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
        """The nearest rotations, with one batch axis.

        They are copies, so that nothing an equation does can reach the user's tensors.
        """
        batch = math.prod(self.batch_shape)
        R = nearest_copy("y0", self.given.R)
        if len(self.batch_shape) != 1:
            R = R.view(batch, *self.space.shape)
        x = self.given.x
        if x is not None:
            x = x.reshape(batch, self.space.vector_dim).clone()
            is_bad = ~x.isfinite()
            if largest(is_bad):
                where = describe_sample(is_bad, self.batch_shape, " in ")
                raise ValueError(f"`y0[1]` holds NaN or infinity{where}. Leave that sample out.")
        if logqp:
            return State(R, x, R.new_zeros(batch))
        return State(R, x)

    def restore(self, ys: State, lead: int = 1) -> States:
        """States in the form of `y0`, where so many axes `lead` the batch."""
        if self.flat:
            return self.space.flatten(ys)
        parts = [self._with_batch_axes(part, lead) for part in self.space.arguments(ys)]
        if len(parts) == 1:
            return parts[0]
        return parts[0], parts[1]

    def _with_batch_axes(self, x: Tensor, lead: int) -> Tensor:
        if len(self.batch_shape) == 1:
            return x
        return x.reshape(*x.shape[:lead], *self.batch_shape, *x.shape[lead + 1 :])


def _is_pair(first: object, second: object, expected: bool) -> bool:
    """Whether two items are `(R0, x0)`, rather than two rows or two samples."""
    if hasattr(first, "as_matrix"):
        return not hasattr(second, "as_matrix")
    if getattr(first, "ndim", 0) < 2:
        return False
    return expected or getattr(first, "shape", None) != getattr(second, "shape", None)


def _read_pair(sde: object, R: Tensor, vector: object) -> Initial:
    x = as_tensor(vector, R.device)
    if not (isinstance(sde, SOnSDE) and sde.vector_dim):
        raise ValueError(
            "`y0` is a pair (R0, x0), but the equation has no Euclidean part. Subclass `SOnSDE` "
            f"and give it `vector_dim={x.shape[-1] if x.ndim else 1}`."
        )
    width = sde.vector_dim
    space = space_of(sde, _count_rotations(R))
    batch_shape = _batch_shape(space, R)
    for_each_sample = (*batch_shape, width)
    for_each_rotation = (*batch_shape, *space.axes, width)
    if space.axes and x.shape == for_each_rotation:
        space = space_of(sde, _count_rotations(R), each=True)
        x = x.flatten(-2)
    elif x.shape not in (for_each_sample, (width,)):
        allowed = f"{for_each_sample}"
        if space.axes:
            allowed += f", or {for_each_rotation} with one for each"
        raise ValueError(
            f"`y0[1]` has shape {tuple(x.shape)}, but must be {allowed}, to go with rotations of "
            f"shape {tuple(R.shape)} and vector_dim={width}."
        )
    x = x.to(R.device, R.dtype).expand(*batch_shape, space.vector_dim)
    return Initial(space, State(R, x), batch_shape, flat=False)


# Tensors


def _as_rotations(name: str, value: object, sde: object, bm: object) -> Tensor:
    """A tensor of float32 or float64."""
    if hasattr(value, "as_matrix"):  # SciPy's Rotation
        value = value.as_matrix()
    elif isinstance(value, tuple | list) and value and isinstance(value[0], Tensor):
        raise TypeError(
            f"`{name}` is a {type(value).__name__} of tensors. Join samples with `torch.stack`. In "
            "a pair (R0, x0), the rotations come first."
        )
    if not isinstance(value, Tensor) or _holds_integers(value):
        value = _converted(name, value, sde, bm)
    if value.dtype not in _DTYPES:
        raise ValueError(
            f"`{name}` is {value.dtype}, but a state must be float32 or float64: half precision "
            "cannot hold a rotation. Use `.float()`, and `torch.autocast` for the networks."
        )
    return value


def _converted(name: str, value: object, sde: object, bm: object) -> Tensor:
    """It follows `bm` or the parameters. A dtype that no state may have is kept, to be refused."""
    try:
        y = as_tensor(value)
    except (TypeError, ValueError):
        message = f"`{name}` must be a tensor or an array of rotations, not {value!r:.60}."
        raise TypeError(message) from None
    if not (y.dtype in _DTYPES or _holds_integers(y)):
        return y
    models = [bm]
    if isinstance(sde, torch.nn.Module):
        models += sde.parameters()
    for model in models:
        dtype = getattr(model, "dtype", None)
        if dtype in _DTYPES:
            return y.to(getattr(model, "device", None), dtype)
    if _holds_integers(y):
        return y.to(torch.get_default_dtype())
    return y


def _holds_integers(x: Tensor) -> bool:
    return not (x.is_floating_point() or x.is_complex())


# Shapes


def _space_for(sde: object, y: Tensor) -> Space:
    """The space in which a lone tensor is a state, if it is one at all."""
    if isinstance(sde, SOnSDE):
        if y.ndim == 2:
            return flat_space(sde, y.shape[-1])
        return space_of(sde, _count_rotations(y))
    length = y.shape[-1] if y.ndim else 1
    has_matrices = y.ndim >= 2 and y.shape[-2] == length >= 2
    # A (9, 9) tensor is nine flat rotations, as it is to torchsde.
    if has_matrices and not (y.ndim == 2 and _is_square(length)):
        return Space(length)
    if length < 4 or not _is_square(length):
        raise ValueError(
            f"A flat `y0` must have n*n = 4, 9, 16, ... entries for each sample, but {length} is "
            "not such a square. Pass rotation matrices, as (..., n, n) or (batch, n*n)."
        )
    return Space(math.isqrt(length))


def _is_square(number: int) -> bool:
    return math.isqrt(number) ** 2 == number


def _count_rotations(R: Tensor) -> int:
    """The length of the axis before the matrices, for an equation that has one there."""
    if R.ndim < 3:
        return 1
    return max(1, R.shape[-3])


def _batch_shape(space: Space, R: Tensor) -> tuple[int, ...]:
    if R.shape[-len(space.shape) :] != space.shape:
        raise ValueError(
            f"`y0` has shape {tuple(R.shape)}, but an equation with n={space.n} takes (..., "
            f"{', '.join(map(str, space.shape))}), or flat (batch, {space.flat_size}). "
            f"{_advice(space, R)}"
        )
    return tuple(map(int, R.shape[: -len(space.shape)]))


def _advice(space: Space, R: Tensor) -> str:
    """What to do about a `y0` of the wrong shape, by what that shape usually holds."""
    n = space.n
    last = tuple(R.shape[-2:])
    has_vectors = last[-1:] == (n,)
    if last == space.shape[-2:]:
        return (
            f"The equation has rotations={space.count}; for these, pass "
            f"rotations={_count_rotations(R)} or -1, on an axis before the matrices."
        )
    if last in ((n + 1, n + 1), (n, n + 1)):
        return (
            f"Of poses, pass the rotations, `y0[..., :{n}, :{n}]`. Their translations can be the "
            f"vector of `vector_dim={n}`."
        )
    if space.columns and has_vectors and last != (n, n):
        return "Give each unit vector an axis of columns: `y0[..., None]`."
    if len(last) == 2 and last[0] == n >= last[1]:
        return f"For {last[1]} orthonormal columns, give the equation `columns={last[1]}`."
    if R.ndim > 2 and last[0] == last[1]:
        return f"For these matrices, give the equation n={last[0]}."
    if has_vectors and R.numel() and largest((R.detach().norm(dim=-1) - 1).abs()) < 1e-2:
        return (
            "These are unit vectors: for the sphere, give the equation `columns=1`, and pass "
            "`y0[..., None]`."
        )
    advice = "Turn quaternions and angles into matrices with RoMa or SciPy."
    if R.ndim == 2 and space.single and not _is_square(R.shape[1]):
        return f"{R.shape[1]} is not a square. {advice}"
    return advice

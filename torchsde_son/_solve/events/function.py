"""The user's event function: its values, its rounding, and how strongly noise moves it."""

import functools
import numbers
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._common.arrays import irregular
from ..._common.stage import Stage
from ..._equation.derivatives import Independent, pullback
from ..._equation.increment import Increment
from ..._equation.report import Report
from ..._equation.retraction import Retraction
from ..._equation.space import Space, State
from ..._time.clock import plain

Direction = float | Sequence[float] | np.ndarray | Tensor

_ROUNDINGS = 16  # how many machine epsilons of the state count as its rounding
_PROBES = 4  # directions in which the state is moved to measure that


class Event:
    """Calls `event(t, R)` or `event(t, R, x)` on the whole batch, and checks what it returns.

    Attributes:
        count: How many events it gives for each sample.
        direction: `(count,)`: 1 where only a rise counts, -1 where only a fall, and 0 for either.
        reads_time: Whether its first call used `t`.
        far: A size beyond which values are cut off, so that their products stay finite.
    """

    def __init__(
        self,
        function: Callable[..., Tensor],
        direction: Direction,
        space: Space,
        stage: Stage,
        t: Tensor,
        y: State,
    ) -> None:
        self.function = function
        self.space = space
        self.far = torch.finfo(y.R.dtype).max ** 0.5 / 1000
        self._retraction = Retraction("exp", space.world)
        copy = y.map(lambda part: part.detach().clone())
        with torch.no_grad(), _Uses(plain(t).detach()) as uses:
            first = self._call(stage, uses.tensor, copy)
        if not all(map(torch.equal, copy.parts(), y.parts())):
            raise ValueError("`event` changed the state in place. Clone it first.")
        self.count = first.shape[1]
        self.reads_time = uses.found
        self.direction = y.R.new_tensor(_directions(direction, self.count))

    def __call__(self, stage: Stage, t: Tensor, y: State) -> Tensor:
        """`(batch, count)`."""
        values = self._call(stage, t, y)
        if values.shape[1] != self.count:
            raise ValueError(
                f"`event` gave {self.count} events for each sample, and then {values.shape[1]}."
            )
        return values.clamp(-self.far, self.far)

    def _call(self, stage: Stage, t: Tensor, y: State) -> Tensor:
        values = stage._replace(t=t).run(self.function, t, *self.space.arguments(y))
        if not isinstance(values, Tensor) or not values.is_floating_point():
            kind = values.dtype if isinstance(values, Tensor) else type(values).__name__
            raise TypeError(
                "`event` must return a real tensor that changes sign, such as `angle - 1`, not "
                f"{kind}."
            )
        batch = len(y.R)
        values = plain(values).to(y.R)
        if values.ndim == 0:
            return values.expand(batch, 1)
        if values.ndim > 2 or len(values) != batch or not values.numel():
            raise ValueError(
                f"`event` must return one number for each sample, ({batch},), or one for each of m "
                f"events, ({batch}, m), but gave {tuple(values.shape)}."
            )
        return values.reshape(batch, -1)

    def moved(self, y: State, z: Tensor) -> State:
        """The state that the coordinates `z`, `(batch, size)`, lead to."""
        return self._retraction.move(Report.empty(), y, Increment(None, 1.0, None, z))

    def gradients(self, stage: Stage, t: Tensor, y: State) -> Tensor:
        """In the coordinates, by autograd: `(batch, count, size)`, with no graph."""
        y = y.map(Tensor.detach)
        origin = y.R.new_zeros(len(y.R), self.space.size)
        values, product = pullback(lambda v: self(stage, t, self.space.displace(y, v)), origin, [])
        units = torch.eye(self.count, dtype=origin.dtype, device=origin.device)
        try:
            with torch.no_grad():
                rows = [product(unit.expand_as(values)) for unit in units.unbind()]
        except Independent:
            rows = [origin] * self.count
        return torch.stack(rows, 1)

    @torch.no_grad()
    def rounding(self, stage: Stage, t: Tensor, y: State, floor: Tensor | float) -> Tensor:
        """How far rounding of the state can move each value, `(batch, count)`.

        Angles are rounded relative to 1, and a vector relative to its entries plus the `floor`.
        """
        scales = self.scales(y, floor) * (_ROUNDINGS * torch.finfo(y.R.dtype).eps)
        centre = self(stage, t, y)
        changes = [
            (self(stage, t, self.moved(y, sign * scales * probe)) - centre).abs()
            for probe in self._probes(y)
            for sign in (1, -1)
        ]
        return functools.reduce(torch.fmax, changes).nan_to_num(0)

    def scales(self, y: State, floor: Tensor | float) -> Tensor:
        """The size that the rounding of each coordinate is relative to, `(batch, size)`."""
        angles = y.R.new_ones(len(y.R), self.space.size - self.space.vector_dim)
        if y.x is None:
            return angles
        return torch.cat([angles, y.x.detach().abs() + floor], 1)

    def _probes(self, y: State) -> Sequence[Tensor]:
        """Fixed directions in general position, each `(1, size)` with entries of at most 1."""
        return y.R.new_tensor(irregular(_PROBES, 1, self.space.size)).unbind()


class _Uses(TorchFunctionMode):
    """Finds whether any function of torch is given a certain tensor."""

    def __init__(self, tensor: Tensor) -> None:
        super().__init__()
        self.tensor = tensor
        self.found = False

    def __torch_function__(
        self,
        func: Callable[..., object],
        types: object,
        args: Sequence[object] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        self.found |= self._is_among([*args, *kwargs.values()])
        return func(*args, **kwargs)

    def _is_among(self, items: object) -> bool:
        if isinstance(items, list | tuple):
            return any(map(self._is_among, items))
        return items is self.tensor


def _directions(direction: Direction, count: int) -> list[float]:
    given = direction.tolist() if isinstance(direction, Tensor | np.ndarray) else direction
    each = list(given) if isinstance(given, Sequence) else [given] * count
    for entry in each:
        is_number = isinstance(entry, numbers.Real) and not isinstance(entry, bool)
        if not is_number or entry not in (-1, 0, 1):
            raise ValueError(
                "`direction` must be 1 for a crossing upwards, -1 for one downwards or 0 for "
                f"either, or one of these for each event, but is {direction!r}."
            )
    if len(each) != count:
        raise ValueError(
            f"`direction` has {len(each)} entries, but `event` gives {count} for each sample."
        )
    return [float(entry) for entry in each]

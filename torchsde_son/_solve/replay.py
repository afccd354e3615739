"""Lets the user's networks run a second time with the same effect as the first."""

import contextlib
import itertools
import operator
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._compat.torch_private import attribute_tables

_CONTAINERS = (list, dict, set, deque)


class RandomState:
    """A snapshot of torch's global generators, on the CPU and on `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._states = self._read()

    def _read(self) -> list[Tensor]:
        if self._device.type in ("cpu", "meta"):
            return [torch.get_rng_state()]
        module = torch.get_device_module(self._device)
        return [torch.get_rng_state(), module.get_rng_state(self._device)]

    def _write(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        for state in states[1:]:
            torch.get_device_module(self._device).set_rng_state(state, self._device)

    def restore(self) -> None:
        self._write(self._states)

    def is_current(self) -> bool:
        return all(map(torch.equal, self._states, self._read()))

    @contextlib.contextmanager
    def replayed(self) -> Iterator[None]:
        """Go back to the snapshot for a while."""
        present = self._read()
        self.restore()
        try:
            yield
        finally:
            self._write(present)


class Attributes:
    """What the attributes of an equation and its modules are bound to: say a context or a mode."""

    def __init__(self, sde: Any) -> None:
        modules = sde.modules() if isinstance(sde, torch.nn.Module) else ()
        self._tables = [table for module in modules for table in attribute_tables(module)]
        self._tables = self._tables or [getattr(sde, "__dict__", {})]
        self._copies = [*map(dict, self._tables)]
        self._lengths = [
            (name, x, len(x))
            for table in self._tables
            for name, x in table.items()
            if type(x) in _CONTAINERS
        ]

    def tensors(self) -> list[Tensor]:
        return [x for table in self._copies for x in table.values() if isinstance(x, Tensor)]

    def _assigned(self) -> Iterator[tuple[dict[str, Any], dict[str, Any], str]]:
        """Each table in which a name has been bound anew, its copy, and that name."""
        for table, copy in zip(self._tables, self._copies, strict=True):
            if len(table) != len(copy) or not all(map(operator.is_, table.values(), copy.values())):
                yield from [
                    (table, copy, name)
                    for name, x in table.items()
                    if copy.get(name, copy) is not x
                ]

    def first_changed(self) -> str | None:
        """The name of one that has been assigned since, or that has grown as a list does."""
        grown = (name for name, x, length in self._lengths if len(x) != length)
        return next(itertools.chain((name for *_, name in self._assigned()), grown), None)

    def drop_changed(self) -> None:
        """Forget those that the equation itself has assigned, such as a count of its calls."""
        for _, copy, name in self._assigned():
            copy.pop(name, None)

    @contextlib.contextmanager
    def replayed(self) -> Iterator[None]:
        """For a while, undo the assignments made since."""
        with contextlib.ExitStack() as stack:
            for table, copy, name in self._assigned():
                if name in copy:
                    stack.callback(table.__setitem__, name, table[name])
                    table[name] = copy[name]
            yield


class Statistics:
    """A snapshot of the running statistics of normalisation layers."""

    def __init__(self, sde: Any) -> None:
        modules = sde.modules() if isinstance(sde, torch.nn.Module) else ()
        tracking = [m for m in modules if getattr(m, "track_running_stats", False) and m.training]
        self._saved = [(x, x.clone()) for m in tracking for x in m.buffers(recurse=False)]

    def restore(self) -> None:
        for buffer, value in self._saved:
            buffer.data.copy_(value)


@contextlib.contextmanager
def preserving_statistics(sde: Any) -> Iterator[None]:
    statistics = Statistics(sde)
    try:
        yield
    finally:
        statistics.restore()

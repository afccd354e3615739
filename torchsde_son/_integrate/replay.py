"""Lets the user's networks run a second time with the same effect as the first."""

import contextlib
import itertools
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .._common.torch_private import attribute_tables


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
        self._bound = [(table, name, x) for table in self._tables for name, x in table.items()]
        self._lengths = self._measure()

    def _measure(self) -> dict[tuple[int, str], int]:
        return {
            (i, name): len(x) if isinstance(x, list | dict | set | deque) else 0
            for i, table in enumerate(self._tables)
            for name, x in table.items()
        }

    def tensors(self) -> list[Tensor]:
        return [x for _, _, x in self._bound if isinstance(x, Tensor)]

    def first_changed(self) -> str | None:
        """The name of one that has been assigned since, or that has grown as a list does."""
        assigned = (name for table, name, x in self._bound if table.get(name) is not x)
        grown = (key[1] for key, n in self._measure().items() if self._lengths.get(key) != n)
        return next(itertools.chain(assigned, grown), None)

    def drop_changed(self) -> None:
        """Forget those that the equation itself has assigned, such as a count of its calls."""
        self._bound = [(table, name, x) for table, name, x in self._bound if table.get(name) is x]

    @contextlib.contextmanager
    def replayed(self) -> Iterator[None]:
        """For a while, undo the assignments made since."""
        with contextlib.ExitStack() as stack:
            for table, name, value in self._bound:
                if name in table and table[name] is not value:
                    stack.callback(table.__setitem__, name, table[name])
                    table[name] = value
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

"""Lets the user's networks run a second time with the same effect as the first."""

import contextlib
import operator
from collections.abc import Hashable, Iterator
from typing import Any

import torch
from torch import Tensor

from .._equation.attributes import Attributes
from .._equation.inventory import Inventory
from .problem import Problem

Table = dict[Any, Any]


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


class Bindings:
    """A snapshot of what the names in an inventory are bound to: say a context, or a mode."""

    def __init__(self, inventory: Inventory) -> None:
        self._tables = [(table, dict(table)) for table in inventory.tables]

    def _assigned(self) -> Iterator[tuple[Table, Table, Hashable]]:
        """Each table in which a name has been bound anew, its copy, and that name."""
        for table, copy in self._tables:
            if len(table) == len(copy) and all(map(operator.is_, table.values(), copy.values())):
                continue
            for name, value in list(table.items()):
                if name not in copy or copy[name] is not value:
                    yield table, copy, name

    def drop_changed(self) -> None:
        """Forget the names that the equation itself has assigned, such as a count of its calls."""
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

    def __init__(self, inventory: Inventory) -> None:
        self._saved = [(buffer, buffer.clone()) for buffer in inventory.running_statistics()]

    def restore(self) -> None:
        for buffer, value in self._saved:
            buffer.data.copy_(value)


@contextlib.contextmanager
def preserving_statistics(inventory: Inventory) -> Iterator[None]:
    statistics = Statistics(inventory)
    try:
        yield
    finally:
        statistics.restore()


class Snapshot:
    """All that calling the equation may change: attributes, statistics and torch's generators."""

    def __init__(self, problem: Problem) -> None:
        self._attributes = Attributes(problem.inventory)
        self._statistics = Statistics(problem.inventory)
        self._random = RandomState(problem.y0.R.device)

    def restore(self) -> None:
        self._attributes.restore()
        self._statistics.restore()
        self._random.restore()

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        try:
            yield
        finally:
            self.restore()

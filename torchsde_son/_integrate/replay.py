"""Lets the user's networks run a second time with the same effect as the first."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor


class RandomState:
    """A snapshot of torch's global generators, on the CPU and on `device`."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._states = self._read()

    def _read(self) -> list[Tensor]:
        if self._device.type == "cpu":
            return [torch.get_rng_state()]
        module = torch.get_device_module(self._device)
        return [torch.get_rng_state(), module.get_rng_state(self._device)]

    def _write(self, states: list[Tensor]) -> None:
        torch.set_rng_state(states[0])
        for state in states[1:]:
            torch.get_device_module(self._device).set_rng_state(state, self._device)

    def is_current(self) -> bool:
        return all(map(torch.equal, self._states, self._read()))

    @contextlib.contextmanager
    def replayed(self) -> Iterator[None]:
        """Go back to the snapshot for a while."""
        present = self._read()
        self._write(self._states)
        try:
            yield
        finally:
            self._write(present)


class Attributes:
    """What the attributes of an equation and its modules are bound to: say a context or a mode."""

    def __init__(self, sde: Any) -> None:
        tables = [getattr(sde, "__dict__", {})]
        if isinstance(sde, torch.nn.Module):
            each = ((vars(m), m._parameters, m._buffers, m._modules) for m in sde.modules())
            tables = [table for own in each for table in own]
        self._bound = [(table, name, value) for table in tables for name, value in table.items()]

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


@contextlib.contextmanager
def preserving_statistics(sde: Any) -> Iterator[None]:
    """Undo what the body does to the running statistics of normalisation layers."""
    modules = sde.modules() if isinstance(sde, torch.nn.Module) else ()
    tracking = [m for m in modules if m.training and getattr(m, "track_running_stats", False)]
    saved = [(buffer, buffer.clone()) for m in tracking for buffer in m.buffers(recurse=False)]
    try:
        yield
    finally:
        for buffer, value in saved:
            buffer.data.copy_(value)

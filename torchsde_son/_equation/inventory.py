"""What an equation holds: the one search through its modules, attributes and containers."""

from collections import deque
from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.nn import Module

from .._compat.torch_private import attribute_tables, is_hooked
from .._time.signal import Signal

_CONTAINERS = (dict, list, tuple, set, deque)
_SOUGHT = (Module, Tensor, *_CONTAINERS)
_KEPT_BY_TORCH = frozenset(vars(Module()))  # hooks, and the tables that are read by themselves


class Inventory:
    """All that the attributes of an object lead to through modules and containers, at any depth.

    It does not look into other objects, closures or globals. So nothing that must be right may
    rest on its being complete.

    Attributes:
        modules: The modules, with the object first if it is one.
        tensors: Parameters, buffers and other tensors.
        tables: The dicts in which all these are named: those of attributes, and the user's own.
        sequences: The other containers that can change, each with the attribute that leads to it.
    """

    def __init__(self, root: object) -> None:
        self.root = root
        self.modules: list[Module] = []
        self.tensors: list[Tensor] = []
        self.tables: list[dict[Any, Any]] = []
        self.sequences: list[tuple[str, Collection[object]]] = []
        self._seen: set[int] = set()
        if isinstance(root, Module):
            self._visit("", root)
        else:
            self._visit("", getattr(root, "__dict__", {}))

    def _visit(self, name: str, held: object) -> None:
        if id(held) in self._seen:
            return
        self._seen.add(id(held))
        if isinstance(held, Module):
            self._visit_module(held)
        elif isinstance(held, Tensor):
            self.tensors.append(held)
        elif isinstance(held, dict):
            self.tables.append(held)
            self._visit_items(name, held.values())
        elif isinstance(held, _CONTAINERS):
            if not isinstance(held, tuple):
                self.sequences.append((name, held))
            self._visit_items(name, held)

    def _visit_module(self, module: Module) -> None:
        self.modules.append(module)
        for table in attribute_tables(module):
            self.tables.append(table)
            for name, held in table.items():
                if name not in _KEPT_BY_TORCH and isinstance(held, _SOUGHT):
                    self._visit(name, held)

    def _visit_items(self, name: str, items: Collection[object]) -> None:
        # A long list of numbers is passed over at the speed of `map`.
        if any(issubclass(kind, _SOUGHT) for kind in set(map(type, items))):
            for item in items:
                self._visit(name, item)

    def signals(self) -> list[Signal]:
        return [module for module in self.modules if isinstance(module, Signal)]

    def running_statistics(self) -> list[Tensor]:
        """The buffers that normalisation layers update at each call."""
        tracking = (
            module
            for module in self.modules
            if module.training and getattr(module, "track_running_stats", False)
        )
        return [buffer for module in tracking for buffer in module.buffers(recurse=False)]

    def is_sharded(self) -> bool:
        """Whether FSDP manages any module. Names spare us the import of `torch.distributed`."""
        names = {base.__name__ for module in self.modules for base in type(module).__mro__}
        return not names.isdisjoint(("FSDPModule", "FullyShardedDataParallel"))

    def is_all_ours(self) -> bool:
        """Whether it runs only torch's code and this package's, and so has no side effects."""
        return isinstance(self.root, Module) and all(map(_is_ours, self.modules))


def _is_ours(module: Module) -> bool:
    if not type(module).__module__.startswith(("torchsde_son.", "torch.nn.")):
        return False
    return not is_hooked(module) and not any(map(callable, vars(module).values()))

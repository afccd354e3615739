"""What a call of an equation does to its attributes, which a kernel would leave undone."""

import operator
from collections import deque
from collections.abc import Hashable
from typing import Any, NamedTuple, NoReturn

from torch import Tensor
from torch.nn import Module

from ..._equation.inventory import Inventory

Table = dict[Any, Any]

_ABSENT = object()


class Change(NamedTuple):
    """A name that has been bound anew."""

    table: Table
    name: Hashable
    old: object
    new: object

    def is_count(self) -> bool:
        return type(self.old) is int and type(self.new) is int


class Tally:
    """Stands in for a counter, to show that a step does nothing with it but add to it."""

    def __init__(self, name: Hashable, added: int = 0) -> None:
        self.name = name
        self.added = added

    def __add__(self, other: object) -> "Tally":
        if type(other) is not int:
            self._refuse()
        return Tally(self.name, self.added + other)

    __radd__ = __add__

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError(f"The counter `{self.name}` is read.")

    # Any other use of it raises a `TypeError` by itself.
    __bool__ = __eq__ = __ne__ = __hash__ = __repr__ = __format__ = _refuse


class Attributes:
    """A snapshot of an inventory's names and containers, and of the plain objects among them."""

    def __init__(self, inventory: Inventory) -> None:
        tables = list(inventory.tables)
        kinds = {type(x) for table in tables for x in table.values()}
        plain = tuple(filter(_is_plain_class, kinds))
        if plain:
            tables += [vars(x) for table in tables for x in table.values() if type(x) in plain]
        self._tables = [(table, dict(table)) for table in tables]
        self._sequences = [(name, items, list(items)) for name, items in inventory.sequences]

    def changes(self) -> list[Change]:
        """The names that have been bound anew, added or deleted since."""
        changes = []
        for table, copy in self._tables:
            if len(table) == len(copy) and all(map(operator.is_, table.values(), copy.values())):
                continue
            for name in copy | table:
                change = Change(table, name, copy.get(name, _ABSENT), table.get(name, _ABSENT))
                if change.old is not change.new:
                    changes.append(change)
        return changes

    def changed_containers(self) -> list[str]:
        """The attributes that lead to a list or a set whose items have changed."""
        return [name for name, items, copy in self._sequences if not _holds(items, copy)]

    def restore(self) -> None:
        for table, name, old, _ in self.changes():
            if old is _ABSENT:
                table.pop(name, None)
            else:
                table[name] = old
        for _, items, copy in self._sequences:
            if _holds(items, copy):
                continue
            if isinstance(items, set):
                items.clear()
                items.update(copy)
            elif isinstance(items, list | deque):
                items.clear()
                items.extend(copy)


def _holds(items: Any, copy: list[object]) -> bool:
    return len(items) == len(copy) and all(map(operator.is_, items, copy))


def _is_plain_class(kind: type) -> bool:
    """Whether its instances keep attributes in a dict that an inventory does not look into."""
    if issubclass(kind, Module | Tensor | dict | type):
        return False
    return kind.__dictoffset__ != 0 and kind.__module__ != "builtins"

"""What a call of an equation changes in Python's own objects, which a kernel would leave undone."""

import contextlib
import operator
import pickle
import random
from collections import deque
from collections.abc import Collection, Hashable, Iterable, Iterator, MutableMapping
from types import FunctionType
from typing import Any, NamedTuple, NoReturn

import numpy as np
from torch import Tensor
from torch.nn import Module

from .._compiler.capture.tape import tensors_in
from .inventory import Inventory

Table = MutableMapping[Any, Any]

_ABSENT = object()
_GENERATORS = (random.Random, np.random.RandomState, np.random.Generator)
_LIBRARIES = ("torch.", "torchsde.", "torchsde_son.", "builtins")
_SMALL = 64  # items of an array or a list, up to which it may well be a set of counters


class Change(NamedTuple):
    """A name that has been bound anew."""

    table: Table
    name: Hashable
    old: Any
    new: Any

    def is_count(self) -> bool:
        return type(self.old) is int and type(self.new) is int

    def keeps_graph(self) -> bool:
        """Whether a loss could be made of the new value."""
        return any(x.grad_fn is not None for x in tensors_in(self.new))

    def undo(self) -> None:
        if self.old is _ABSENT:
            self.table.pop(self.name, None)
        else:
            self.table[self.name] = self.old


class Tally:
    """Stands in for a counter, to show that a step does nothing with it but add to it."""

    def __init__(self, added: int = 0) -> None:
        self.added = added

    def __add__(self, other: object) -> "Tally":
        if type(other) is not int:
            return NotImplemented
        return Tally(self.added + other)

    __radd__ = __add__

    def _refuse(self, *_: object) -> NoReturn:
        raise TypeError("A counter is read.")

    # Any other use of it raises a `TypeError` by itself.
    __bool__ = __eq__ = __ne__ = __hash__ = __repr__ = __format__ = _refuse


class Names:
    """A snapshot of what the names in some tables are bound to, and of some named streams."""

    def __init__(self, tables: Iterable[Table], streams: Iterable[tuple[str, object]]) -> None:
        self._tables = [(table, dict(table)) for table in tables]
        self._streams = [(name, x, _position(x)) for name, x in streams]

    def advanced_streams(self) -> list[str]:
        """The names of the iterators and random generators that have been drawn from since."""
        return [name for name, stream, position in self._streams if _position(stream) != position]

    def changes(self) -> list[Change]:
        """The names that have been bound anew, added or deleted since."""
        changes = []
        for table, copy in self._tables:
            if _holds(table.values(), copy.values()):
                continue
            for name in {**copy, **table}:
                change = Change(table, name, copy.get(name, _ABSENT), table.get(name, _ABSENT))
                if change.old is not change.new:
                    changes.append(change)
        return changes


class Attributes(Names):
    """A snapshot of what an inventory holds, with the plain objects and small arrays among it."""

    def __init__(self, inventory: Inventory) -> None:
        classes = {type(inventory.root), *map(type, inventory.modules)}
        tables: list[Table] = [*inventory.tables, *_class_tables(classes)]
        kinds = {type(x) for table in tables for x in table.values()}
        others = {kind for kind in kinds if _is_plain_class(kind) or _has_hidden_state(kind)}
        held: list[tuple[str, Any]] = []
        if others:
            held = [pair for table in tables for pair in table.items() if type(pair[1]) in others]
        tables += [vars(x) for _, x in held if _is_plain_class(type(x))]
        super().__init__(tables, [(name, x) for name, x in held if type(x) is not np.ndarray])
        self._sequences = [(name, items, list(items)) for name, items in inventory.sequences]
        self._arrays = [
            (name, x, x.copy()) for name, x in held if type(x) is np.ndarray and x.size <= _SMALL
        ]

    def changed_containers(self) -> list[str]:
        """The attributes that lead to a list, a set or an array whose items have changed."""
        names = [name for name, items, copy in self._sequences if not _holds(items, copy)]
        return names + [name for name, x, copy in self._arrays if x.tobytes() != copy.tobytes()]

    def restore(self) -> None:
        """All but the streams."""
        for change in self.changes():
            change.undo()
        for _, items, copy in self._sequences:
            if _holds(items, copy):
                continue
            if isinstance(items, set):
                items.clear()
                items.update(copy)
            elif isinstance(items, list | deque):
                items.clear()
                items.extend(copy)
        for _, array, values in self._arrays:
            if array.tobytes() != values.tobytes():
                array[...] = values

    @contextlib.contextmanager
    def restored(self) -> Iterator[None]:
        try:
            yield
        finally:
            self.restore()


def _holds(items: Collection[object], copy: Collection[object]) -> bool:
    return len(items) == len(copy) and all(map(operator.is_, items, copy))


def _is_plain_class(kind: type) -> bool:
    """Whether its instances keep attributes in a dict that an inventory does not look into."""
    if issubclass(kind, Module | Tensor | dict | type):
        return False
    return kind.__dictoffset__ != 0 and kind.__module__ != "builtins"


def _has_hidden_state(kind: type) -> bool:
    return hasattr(kind, "__next__") or kind is np.ndarray or issubclass(kind, _GENERATORS)


def _position(stream: object) -> object:
    """Something that changes as a stream is drawn from, for the kinds that show it."""
    if isinstance(stream, np.random.Generator):
        return repr(stream.bit_generator.state)
    if isinstance(stream, np.random.RandomState):
        return pickle.dumps(stream.get_state(legacy=False))
    if isinstance(stream, random.Random) and not isinstance(stream, random.SystemRandom):
        return stream.getstate()
    if type(stream).__module__ == "itertools":
        return repr(stream)  # which for `count` has the next number
    return operator.length_hint(stream) if isinstance(stream, Iterator) else None


def global_generators() -> tuple[object, bytes]:
    """The states of Python's and NumPy's own, for comparison."""
    return random.getstate(), pickle.dumps(np.random.get_state(legacy=False))


class _FixedNames(Table):
    """A table whose names are chosen when it is made."""

    _names: list[str]

    def __delitem__(self, name: str) -> None:
        raise NotImplementedError

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


class _ClassAttributes(_FixedNames):
    """Those in which a class may count or draw."""

    def __init__(self, kind: type) -> None:
        self._kind = kind
        self._names = [
            name
            for name, x in vars(kind).items()
            if isinstance(x, (int, float, *_GENERATORS)) and not name.startswith("__")
        ]

    def __getitem__(self, name: str) -> object:
        return vars(self._kind)[name]

    def __setitem__(self, name: str, value: object) -> None:
        setattr(self._kind, name, value)


def _class_tables(classes: Iterable[type]) -> list[Table]:
    """For those of the user's, and their bases."""
    own = (kind for kind in classes if not kind.__module__.startswith(_LIBRARIES))
    bases = {base for kind in own for base in kind.__mro__}
    tables = (_ClassAttributes(x) for x in bases if not x.__module__.startswith(_LIBRARIES))
    return [table for table in tables if table]


class _Variables(_FixedNames):
    """A function's closure, and the globals that it may count in or draw from."""

    def __init__(self, function: FunctionType) -> None:
        code = function.__code__
        self._cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        self._globals = function.__globals__
        named = (name for name in code.co_names if name in self._globals)
        kinds = (int, list, dict, type, *_GENERATORS)
        data = (name for name in named if isinstance(self._globals[name], kinds))
        self._names = [*self._cells, *data]

    def __getitem__(self, name: str) -> object:
        if name not in self._cells:
            return self._globals[name]
        try:
            return self._cells[name].cell_contents
        except ValueError:  # it has not been assigned yet
            return None

    def __setitem__(self, name: str, value: object) -> None:
        if name in self._cells:
            self._cells[name].cell_contents = value
        else:
            self._globals[name] = value


class _Items(Table):
    """A list, by its indices. Of a long one, only the items that are appended from now on."""

    def __init__(self, items: list[object]) -> None:
        self._items = items
        self._first = 0 if len(items) <= _SMALL else len(items)

    def __getitem__(self, index: int) -> object:
        if index >= len(self._items):
            raise KeyError(index)
        return self._items[index]

    def __setitem__(self, index: int, value: object) -> None:
        self._items[index : index + 1] = [value]  # which may be one beyond the end

    def __delitem__(self, index: int) -> None:
        del self._items[index:]  # the later ones cannot keep their indices

    def __iter__(self) -> Iterator[int]:
        return iter(range(self._first, len(self._items)))

    def __len__(self) -> int:
        return max(0, len(self._items) - self._first)


def shared_variables(functions: Iterable[object]) -> Names:
    """A snapshot of the closures and globals of functions, and of the containers in them."""
    tables: list[Table] = []
    containers: dict[int, Table] = {}
    classes = []
    streams = []
    for function in functions:
        function = getattr(function, "__func__", function)
        if type(function) is not FunctionType:
            continue
        variables = _Variables(function)
        if variables:
            tables.append(variables)
        for name, x in variables.items():
            if isinstance(x, dict) and len(x) <= _SMALL:
                containers[id(x)] = x
            elif type(x) is list:
                containers[id(x)] = _Items(x)
            elif isinstance(x, type):
                classes.append(x)
            elif isinstance(x, _GENERATORS):
                streams.append((name, x))
    return Names([*tables, *containers.values(), *_class_tables(classes)], streams)

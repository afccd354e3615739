"""Watches the Python side of one or two recorded steps: whether they repeat, and what they change.

A kernel can stand for steps that add to a counter, or assign a tensor that no later step reads.
"""

import contextlib
import linecache
from collections.abc import Callable, Hashable, Iterator, Sequence
from types import FunctionType
from typing import NamedTuple

from torch import Tensor

from ..._compat.torch_private import forward_hooks
from ..._compiler.capture.recorder import Recorder
from ..._compiler.capture.tape import Line, Refusal
from ..._equation.attributes import Attributes, Table, Tally, global_generators, shared_variables
from ..._equation.inventory import Inventory
from .base import Taken

_LOOK_UP = "Look data up by `t`, and draw random numbers before the solve."


class Counter(NamedTuple):
    """An attribute that each step increases by the same integer, and never reads."""

    table: Table
    name: Hashable
    increase: int


class Repetition(NamedTuple):
    """What each of the steps does to the attributes. See `Trace`."""

    counters: list[Counter]
    keeps_tensors: bool


class Unrepeatable(Refusal):
    """A step does not do what the one before it did.

    Attributes:
        taken: The recorded steps, if the cause cannot be undone. They have used up something such
            as the items of a stream, and so have to count.
    """

    def __init__(self, reason: str, line: Line | None, taken: Sequence[Taken] = ()) -> None:
        super().__init__(reason, line)
        self.taken = taken


class Trial:
    """Make it before the first step is recorded. The `methods` are those of the equation."""

    def __init__(self, inventory: Inventory, methods: Sequence[object]) -> None:
        self.inventory = inventory
        self.attributes = Attributes(inventory)
        self._methods = methods
        held = (x for table in inventory.tables[:1] for x in table.values())
        forwards = (
            type(module).forward
            for module in inventory.modules
            if not type(module).__module__.startswith("torch.")
        )
        hooks = (hook for module in inventory.modules for hook in forward_hooks(module))
        functions = [*methods, *forwards, *hooks, *(x for x in held if type(x) is FunctionType)]
        self._variables = shared_variables(functions)
        self._has_drawn = False  # from Python's or NumPy's generator, in the second step
        self._recorders: list[Recorder] = []
        self._counters: list[Counter] = []

    def recorder(self) -> Recorder:
        """For the next step."""
        self._recorders.append(Recorder())
        return self._recorders[-1]

    def undo(self) -> None:
        for recorder in reversed(self._recorders):
            recorder.undo()
        self.attributes.restore()
        changes = self._variables.changes()
        collections = {id(change.table) for change in changes if change.keeps_graph()}
        for change in changes:
            if change.is_count() or id(change.table) in collections:
                change.undo()

    def has_changed_anything(self) -> bool:
        if self.attributes.changes() or self.attributes.changed_containers():
            return True
        return any(change.is_count() for change in self._variables.changes())

    def refuse_streams(self, taken: Callable[[], Sequence[Taken]]) -> None:
        """Even one whose first items are all alike."""
        for name in self.attributes.advanced_streams() + self._variables.advanced_streams():
            reason = f"a call draws from `{name}`, so steps may read different data. {_LOOK_UP}"
            raise Unrepeatable(reason, self._line_with(f".{name}", f"{name}."), taken())

    def refuse_collecting(self) -> None:
        """A loss may be made of the tensors that calls leave in closures and globals."""
        if any(change.keeps_graph() for change in self._variables.changes()):
            raise Unrepeatable(
                "a call or a forward hook stores a tensor with its graph in a closure or a global, "
                "which a kernel would not. Integrate a penalty as a part of the state, or `detach` "
                "what is only logged.",
                self._line_with(".append("),
            )

    @contextlib.contextmanager
    def watching_second_step(self) -> Iterator[None]:
        """Meanwhile, a `Tally` stands for each integer that the first step changed."""
        for container in self.attributes.changed_containers():
            raise self._changes(container)
        own = [change for change in self.attributes.changes() if change.is_count()]
        counts = own + [change for change in self._variables.changes() if change.is_count()]
        for table, name, _, _ in counts:
            table[name] = Tally()
        generators = global_generators()
        try:
            yield
            self._has_drawn = global_generators() != generators
            for table, name, old, new in own:
                if type(table.get(name)) is not Tally or table[name].added != new - old:
                    raise self._changes(name)
                self._counters.append(Counter(table, name, new - old))
        except Unrepeatable as failure:
            if not counts:
                raise
            name = counts[0].name
            what = f"`{name}`" if isinstance(name, str) else "an item of a list"
            reason = f"it reads or sets {what}, which each call changes. It may only add to it."
            raise Unrepeatable(f"{reason} {_LOOK_UP}", failure.line) from None
        finally:
            for table, name, _, new in counts:
                if type(table.get(name)) is Tally:
                    table[name] = new + table[name].added

    def repetition(self, taken: Callable[[], Sequence[Taken]]) -> Repetition:
        """After the second step.

        Raises:
            Unrepeatable: If it did not repeat the first.
        """
        if self._has_drawn:
            reason = f"it draws random numbers from Python or NumPy. {_LOOK_UP}"
            raise Unrepeatable(reason, self._line_with("rand"), taken())
        counted = {(id(counter.table), counter.name) for counter in self._counters}
        assigned = [x for x in self.attributes.changes() if (id(x.table), x.name) not in counted]
        first, second = self._recorders
        event = second.first_difference(first)
        for change in assigned:
            if event is not None or not isinstance(change.new, Tensor):
                raise self._changes(change.name)
        if event is not None:
            raise Unrepeatable(
                "two steps ran different operations or read different data, as with a stream. "
                f"{_LOOK_UP}",
                second.calls[event].line,
                taken(),
            )
        return Repetition(self._counters, bool(assigned))

    def _changes(self, name: Hashable) -> Unrepeatable:
        return Unrepeatable(
            f"a call changes the attribute `{name}`, which a kernel would not. Keep that out of "
            "the equation, and look data up by `t`.",
            self._line_with(f".{name}", f'"{name}"', f"'{name}'"),
        )

    def _line_with(self, *spellings: str) -> Line | None:
        """What is no operation of torch's has no recorded line. So it is sought in the source."""
        codes = (getattr(method, "__code__", None) for method in self._methods)
        lines = [call.line for call in self._recorders[0].calls if call.line]
        lines += [Line(code.co_filename, code.co_firstlineno) for code in codes if code]
        for file, known, _ in dict.fromkeys(lines):
            for number in (known, *_numbers_of_function(file, known)):
                if any(spelling in linecache.getline(file, number) for spelling in spellings):
                    return Line(file, number)
        return None


def _numbers_of_function(file: str, number: int) -> range:
    """Those of the lines from the `def` above a line to the next one."""
    source = linecache.getlines(file)
    starts = [i for i, text in enumerate(source, 1) if text.lstrip().startswith(("def ", "class "))]
    first = max((i for i in starts if i <= number), default=number)
    return range(first, min((i for i in starts if i > number), default=len(source) + 1))

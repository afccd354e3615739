"""What a graph is made of, and how it is printed."""

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

ZERO = 0  # the id of that constant
ONE = 1

_MOST_PRINTED = 4  # runs of neighbouring ids in one operand


class Input(NamedTuple):
    """`count` numbers that the graph is given. They have the ids from `first` on."""

    first: int
    count: int  # type: ignore[assignment]
    shared: bool  # by all samples

    def ids(self) -> np.ndarray:
        return np.arange(self.first, self.first + self.count)


class Operation(NamedTuple):
    """An operation on arrays of ids. Its `size` results have the ids from `first` on.

    Its name is that of an elementwise function in `functions.py`, or one of these:

    | name | operands | result or effect |
    |---|---|---|
    | product | `(G, M, K)`, `(G, K, N)` | the `(G, M, N)` matrix products |
    | gather | tables `(G, K)`, indices `(G, M)` | the `(G, M)` entries at the indices |
    | scatter | terms `(G, M)`, indices `(G, M)` | the `(G, K)` sums of the terms at each index |
    | running_add | terms `(G, K)` | the `(G, K)` sums of each term and those before it |
    | running_max | terms `(G, K)` | the largest of them likewise, with no gradient |
    | accumulate | a product's, and a shared input | adds the product to that input's gradient |
    | accumulate_at | a scatter's, and a shared input | adds the sums to that input's gradient |
    | flag | a condition, a constant | raises that flag if the condition holds in any sample |

    An index that is out of range, or NaN, stands for some index that is in range. A flag may have a
    third operand, a cheaper condition without which its own cannot hold. So may a product: how many
    of the `K` terms of each sum are needed, as in `Symbols.times`.
    """

    name: str
    operands: tuple[np.ndarray, ...]
    first: int
    size: int

    def ids(self) -> np.ndarray:
        return np.arange(self.first, self.first + self.size)


def listing(
    inputs: Mapping[Input, str], constants: Mapping[int, float], operations: Sequence[Operation]
) -> str:
    """A line for each named input, and one for each operation, whose results are `%0`, `%1`, ..."""
    labels: dict[int, tuple[str, int | None]] = {}  # the name of an id's array, and its place there

    def label(name: str, ids: np.ndarray) -> None:
        for place, id in enumerate(ids.tolist()):
            labels[id] = (name, place if len(ids) > 1 else None)

    for id, value in constants.items():
        labels[id] = (f"{value:g}", None)
    lines = []
    for x, name in inputs.items():
        label(name, x.ids())
        lines.append(f"input {name}[{x.count}]" + (", shared" if x.shared else ""))
    numbers = itertools.count()
    for op in operations:
        operands = (_describe(ids, labels) for ids in op.operands)
        line = f"{op.name}({', '.join(operands)})"
        if op.size:
            name = f"%{next(numbers)}"
            label(name, op.ids())
            line = f"{name}[{op.size}] = {line}" if op.size > 1 else f"{name} = {line}"
        lines.append(line)
    return "\n".join(lines)


def _describe(ids: np.ndarray, labels: Mapping[int, tuple[str, int | None]]) -> str:
    """The distinct numbers in an operand, such as `R[0:9]`, and its shape if it has one."""
    distinct = np.unique(ids).tolist()
    # Neighbours in one array have the same name, and the same distance from their positions.
    run_of = {id: (labels[id][0], id - position) for position, id in enumerate(distinct)}
    runs = []
    for (name, _), run in itertools.groupby(distinct, run_of.__getitem__):
        places = [labels[id][1] for id in run]
        if places[0] is None:
            runs.append(name)
        elif len(places) == 1:
            runs.append(f"{name}[{places[0]}]")
        else:
            runs.append(f"{name}[{places[0]}:{places[0] + len(places)}]")
    if len(runs) > _MOST_PRINTED:
        runs[_MOST_PRINTED - 1 : -1] = ["..."]
    text = runs[0] if len(runs) == 1 else "{" + " ".join(runs) + "}"
    if ids.ndim > 1:
        text += " as " + "x".join(map(str, ids.shape))
    return text

"""How code below the recorder of `_trace` can tell that its operations are being recorded."""

import threading
from collections.abc import Callable
from typing import Any

from torch.compiler import is_compiling


class _Active(threading.local):
    recorder: Any = None


active = _Active()


def recorder() -> Any:
    """The recorder at work on this thread, if any.

    A function that has a rule in `_trace/lowering.py` hands itself to `recorder().whole`, so that
    it is recorded as one operation.
    """
    return None if is_compiling() else active.recorder


def sealed(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which costs a recorder less than its operations would one by one.

    It must read nothing but its arguments, make new tensors, and not be differentiated in the step.
    """
    return recording.sealed(function, *args) if (recording := recorder()) else function(*args)

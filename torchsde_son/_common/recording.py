"""How code below the recorder of `_trace` can tell that its operations are being recorded."""

import threading
from typing import Any

import torch


class _Active(threading.local):
    recorder: Any = None


active = _Active()


def recorder() -> Any:
    """The recorder at work on this thread, if any.

    A function that has a rule in `_trace/rules.py` hands itself to `recorder().whole`, so that it
    is recorded as one operation.
    """
    return None if torch.compiler.is_compiling() else active.recorder

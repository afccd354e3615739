"""How the package's own functions cooperate with the compiler while it records a step."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from torch.compiler import is_compiling

from .._compat.torch_private import LightDispatchMode, dispatch_mode_count, dispatch_modes

Result = TypeVar("Result")


class RecordingMode(LightDispatchMode):
    """A dispatch mode that can take one of our functions as a single operation."""

    takes_functions = True

    def whole(self, function: Callable[..., Any], *args: object) -> Any:
        """Run a function for which the compiler has a rule of its own."""
        raise NotImplementedError

    def sealed(self, function: Callable[..., Any], *args: object) -> Any:
        """See `sealed`."""
        raise NotImplementedError


def recorder() -> RecordingMode | None:
    """The recording mode on torch's stack of modes, if there is one.

    A function for which the compiler has a rule hands itself to `recorder().whole`.
    """
    if is_compiling() or not dispatch_mode_count():
        return None
    for mode in reversed(dispatch_modes()):
        if isinstance(mode, RecordingMode) and mode.takes_functions:
            return mode
    return None


def sealed(function: Callable[..., Result], *args: object) -> Result:
    """`function(*args)`, which costs a recorder less than its operations would one by one.

    The compiler calls it again, on copies, when it needs those operations. So it must read nothing
    but its arguments, make new tensors, and not be differentiated within the step.
    """
    recording = recorder()
    if recording is None:
        return function(*args)
    return recording.sealed(function, *args)


@contextlib.contextmanager
def showing_operations() -> Iterator[None]:
    """Have our functions show a recorder their operations one by one, as any other code does."""
    recording = recorder()
    if recording is None:
        yield
        return
    recording.takes_functions = False
    try:
        yield
    finally:
        recording.takes_functions = True

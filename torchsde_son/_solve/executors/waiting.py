"""Tells the user why a solve is taking long."""

import contextlib
import logging
import threading
from collections.abc import Iterator

_PATIENCE = 4.0  # seconds

COMPILING = (
    "torchsde_son is compiling a kernel for this equation. It is kept on disk, so that later "
    "solves and processes need not wait."
)


@contextlib.contextmanager
def explaining_wait(message: str) -> Iterator[None]:
    """Log the message if the block lasts. A filter could make an error of a `warning`."""
    timer = threading.Timer(_PATIENCE, logging.getLogger("torchsde_son").warning, [message])
    timer.daemon = True
    timer.start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()

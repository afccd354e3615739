"""Locks that a forked process can use."""

import contextlib
import os
import threading


def fork_safe_lock() -> contextlib.AbstractContextManager[object]:
    """A re-entrant lock for the life of the process, which a fork waits for.

    A child has only the thread that forked it. If another thread held a plain lock just then, the
    child would find it held for ever, and the work under it half done.

    A fork takes these locks from the last made to the first. So while one is held, take only
    those of modules that were imported earlier.
    """
    lock = threading.RLock()
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock

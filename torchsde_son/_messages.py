"""Help with the wording and the placing of errors and warnings."""

import difflib
import sys
import warnings
from collections.abc import Collection
from typing import Any

_LIBRARIES = ("torchsde_son", "torchsde", "torch")


def near_match(word: Any, choices: Collection[str]) -> str | None:
    matches = difflib.get_close_matches(str(word).lower(), choices, n=1)
    return matches[0] if matches else None


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuse a value that is not among `choices`, and suggest the nearest."""
    if not isinstance(value, str) or value not in choices:
        match = near_match(value, choices)
        raise ValueError(
            f"Unknown {name} {value!r}.{f' Did you mean {match!r}?' if match else ''} "
            f"Choose from {', '.join(map(repr, choices))}."
        )


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the libraries the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] in _LIBRARIES:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)

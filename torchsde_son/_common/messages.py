"""Help with the wording and the placing of errors and warnings."""

import difflib
import sys
import traceback
import warnings
from collections.abc import Collection
from types import FrameType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .modes import largest

_LIBRARIES = ("torchsde_son", "torchsde", "torch", "contextlib", "functools")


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


def first_marked(bad: Tensor) -> int:
    marked = bad.reshape(len(bad), -1).any(-1)
    return len(bad) - int(largest(marked * torch.arange(len(bad), 0, -1, device=bad.device)))


def describe_sample(bad: Tensor, batch_shape: tuple[int, ...], prefix: str) -> str:
    """Name the first sample that is marked in `bad`, `(batch, ...)`, by the user's indices."""
    if not batch_shape:
        return ""
    first = first_marked(bad)
    index = tuple(int(i) for i in np.unravel_index(first, batch_shape))
    return f"{prefix}sample {index[0] if len(index) == 1 else index}"


def is_library(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] in _LIBRARIES


def user_line(error: BaseException) -> tuple[str, int] | None:
    """The last file and line of the user's through which an error came."""
    frames = traceback.walk_tb(error.__traceback__)
    lines = [(frame.f_code.co_filename, line) for frame, line in frames if not is_library(frame)]
    return lines[-1] if lines else None


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the libraries the cause was found."""
    frame, level = sys._getframe(), 1
    while frame.f_back and is_library(frame):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)

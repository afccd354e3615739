"""Help with the wording and the placing of errors and warnings."""

import difflib
import functools
import sys
import traceback
import warnings
from collections.abc import Collection
from types import FrameType

import numpy as np
import torch
from torch import Tensor

from .modes import largest

_LIBRARIES = ("torchsde_son", "torchsde", "torch", "contextlib", "functools")


def near_match(word: object, choices: Collection[str]) -> str | None:
    """The choice that `word` is likely a misspelling of, if any."""
    matches = difflib.get_close_matches(str(word).lower(), choices, n=1)
    if not matches:
        return None
    return matches[0]


def check_choice(name: str, value: object, choices: Collection[str]) -> None:
    """Refuse a value that is not among `choices`, and suggest the nearest."""
    if isinstance(value, str) and value in choices:
        return
    message = f"Unknown {name} {value!r}."
    match = near_match(value, choices)
    if match:
        message += f" Did you mean {match!r}?"
    raise ValueError(f"{message} Choose from {', '.join(map(repr, choices))}.")


def first_marked(bad: Tensor) -> int:
    """The first sample with an entry set in `bad`, `(batch, ...)`; `batch` if there is none."""
    marked = bad.reshape(len(bad), -1).any(-1)
    # Unlike `nonzero`, `largest` can be read under `vmap`.
    distances_from_end = torch.arange(len(bad), 0, -1, device=bad.device)
    return len(bad) - int(largest(torch.where(marked, distances_from_end, 0)))


def describe_sample(bad: Tensor, batch_shape: tuple[int, ...], prefix: str) -> str:
    """Name the first sample that is marked in `bad`, `(batch, ...)`, by the user's indices."""
    if not batch_shape:
        return ""
    index = tuple(int(i) for i in np.unravel_index(first_marked(bad), batch_shape))
    if len(index) == 1:
        return f"{prefix}sample {index[0]}"
    return f"{prefix}sample {index}"


def is_library(frame: FrameType) -> bool:
    """Whether a frame belongs to this package or to one between it and the user."""
    return _is_within_library(frame.f_globals.get("__name__", ""))


@functools.cache
def _is_within_library(module: str) -> bool:
    return module.partition(".")[0] in _LIBRARIES


def user_lines(error: BaseException) -> list[tuple[str, int]]:
    """The files and lines of the user's through which an error came, from the outermost."""
    frames = traceback.walk_tb(error.__traceback__)
    return [(frame.f_code.co_filename, line) for frame, line in frames if not is_library(frame)]


def warn(message: str) -> None:
    """Warn at the user's line, however deep in the libraries the cause was found."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and is_library(frame):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)

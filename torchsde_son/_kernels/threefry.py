"""Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, SC 2011), for tensors and for lanes alike."""

from collections.abc import Callable, Sequence
from typing import Any

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))


def threefry(key: Sequence[Any], x: Any, y: Any, wrap: Callable[[Any], Any]) -> tuple[Any, Any]:
    """Two random 32-bit words for the counter `(x, y)`. `wrap` cuts a result to 32 bits."""
    keys = [key[0], key[1], key[0] ^ key[1] ^ 0x1BD11BDA]
    x, y = x + keys[0], wrap(y + keys[1])
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = wrap(((y << rotation) | (y >> (32 - rotation))) ^ x)
        x, y = x + keys[group % 3], wrap(y + keys[(group + 1) % 3] + group)
    return wrap(x), y

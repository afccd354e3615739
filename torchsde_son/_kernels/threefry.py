"""Threefry-2x32-20 (Salmon, Moraes, Dror and Shaw, SC 2011), for tensors and for lanes alike."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeVar

from torch import Tensor

if TYPE_CHECKING:
    from .._compiler.native.language import Value

Words = TypeVar("Words", Tensor, "Value")

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))  # in bits, for four rounds and for the next four
_KEY_PARITY = 0x1BD11BDA


def threefry(
    key: Sequence[Words | int], x: Words, y: Words, wrap: Callable[[Words], Words]
) -> tuple[Words, Words]:
    """Two random 32-bit words for the counter `(x, y)`.

    `wrap` cuts a result to 32 bits. Only `y` needs that at every round, since only `y` is shifted
    to the right.
    """
    keys = [key[0], key[1], key[0] ^ key[1] ^ _KEY_PARITY]
    x = x + keys[0]
    y = wrap(y + keys[1])
    for group in range(1, 6):
        for rotation in _ROTATIONS[(group - 1) % 2]:
            x = x + y
            y = wrap(((y << rotation) | (y >> (32 - rotation))) ^ x)
        x = x + keys[group % 3]
        y = wrap(y + keys[(group + 1) % 3] + group)
    return wrap(x), y

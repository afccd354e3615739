"""Normal variates from the counter-based generator Threefry-2x32-20 and the Box-Muller transform.

The plain twin is `_noise/normals.py`.
"""

import math

from ..._common.series import trigonometric
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.elementary import horner, log_of_normal, terms
from ..._compiler.native.language import (
    INTEGER,
    WORD,
    Operand,
    Value,
    constant,
    intrinsic,
    lane_numbers,
    lanes,
    minimum,
    real,
    shuffle,
)
from ..._compiler.native.signature import (
    Declaration,
    Length,
    Number,
    Reads,
    Signature,
    Writes,
    declares,
)
from ..threefry import threefry


def random_words(key: list[Value], first: Value, second: Value) -> tuple[Value, Value]:
    """Threefry on lanes of 32-bit words, which wrap around by themselves."""
    return threefry(key, first, second, wrap=lambda x: x)


def as_words(x: Value, width: int) -> Value:
    """The low 32 bits of an integer, in every lane."""
    return constant(x.cast("trunc", WORD), lanes(width, WORD))


def uniform(word: Value) -> Value:
    """A number in (0, 1] from a random word."""
    return (word.cast("uitofp", real()) + 0.5) * 2.0**-32


def box_muller(first: Value, second: Value, scale: Operand = 1) -> tuple[Value, Value]:
    """Two normals from two random words."""
    radius = intrinsic("sqrt", -2 * minimum(log_of_normal(uniform(first)), 0)) * scale
    # Half the angle is within a quarter turn, where short series do without a range reduction.
    half_angle = second.cast("sitofp", real()) * (math.pi * 2.0**-32)
    square = half_angle * half_angle
    cos = horner(square, trigonometric(0, terms(7, 12)))
    sin = horner(square, trigonometric(1, terms(7, 11))) * half_angle
    return radius * (cos * cos - sin * sin), radius * (2 * sin * cos)


def _signature(tile_size: int) -> Signature:
    arguments: dict[str, Declaration] = {
        "scales": Reads(("steps",)),
        "tiles_in_row": Length("batch"),
        "first_row": Number(int),
        "key_low": Number(int),
        "key_high": Number(int),
        "out": Writes(("steps", "batch", tile_size)),
    }
    return Signature(arguments, cost=tile_size)


def _write_tile(args: Arguments, item: Value, size: int, name: list[Value], scale: Operand) -> None:
    """The `name` of the tile's row is the two words of its key, and its number.

    A tile spans several registers, since each round of the generator waits for the one before.
    """
    width = size // 2  # each lane makes a pair
    *key, row = [as_words(word, width) for word in name]
    pairs = lane_numbers(width, WORD) + as_words(item % args.batch * width, width)
    even, odd = box_muller(*random_words(key, pairs, row), scale)
    interleaved = [lane + width * side for lane in range(width) for side in range(2)]
    args.out[item * size] = shuffle(even, odd, interleaved)


@declares(_signature)
def fill(args: Arguments, tile_size: int) -> None:
    """Fill each row of `out` with normals, times that row's scale."""
    for item in args.items(args.steps * args.batch):
        row = item // args.batch
        name = [args.key_low, args.key_high, row + args.first_row]
        _write_tile(args, item, tile_size, name, args.scales[row])


def _named_signature(tile_size: int) -> Signature:
    arguments: dict[str, Declaration] = {
        "digits": Reads(("steps", 6)),
        "tiles_in_row": Length("batch"),
        "out": Writes(("steps", "batch", tile_size)),
    }
    return Signature(arguments, cost=tile_size)


@declares(_named_signature)
def fill_named(args: Arguments, tile_size: int) -> None:
    """Fill each row with standard normals. A word of its name is two 16-bit digits, low first."""
    for item in args.items(args.steps * args.batch):
        given = args.digits + item // args.batch * 6
        digits = [given[i].cast("fptosi", INTEGER) for i in range(6)]
        name = [low | (high << 16) for low, high in zip(digits[::2], digits[1::2], strict=True)]
        _write_tile(args, item, tile_size, name, 1)

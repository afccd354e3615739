"""Normal variates from the counter-based generator Threefry-2x32-20 and the Box-Muller transform.

The plain twin is `_noise/normals.py`.
"""

import math
from typing import Any

from ..._common.series import trigonometric
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.elementary import horner, log_of_normal, terms
from ..._compiler.native.language import (
    WORD,
    Operand,
    Value,
    constant,
    intrinsic,
    lanes,
    loop,
    minimum,
    real,
    shuffle,
)
from ..._compiler.native.signature import (
    Length,
    Number,
    Reads,
    Signature,
    Writes,
    declares,
)
from ..threefry import threefry

WIDTH = 32  # several registers at a time, since each round waits for the one before


def uniform(word: Value) -> Value:
    return (word.cast("uitofp", real()) + 0.5) * 2.0**-32


def box_muller(first: Value, second: Value, scale: Operand = 1) -> tuple[Value, Value]:
    """Two normals from two random words."""
    radius = intrinsic("sqrt", -2 * minimum(log_of_normal(uniform(first)), 0)) * scale
    half_angle = second.cast("sitofp", real()) * (math.pi * 2.0**-32)
    x = half_angle * half_angle
    cos = horner(x, trigonometric(0, terms(7, 12)))
    sin = horner(x, trigonometric(1, terms(7, 11))) * half_angle
    return radius * (cos * cos - sin * sin), radius * (2 * sin * cos)


def _signature() -> Signature:
    numbers = {name: Number(int) for name in ("first_row", "key_low", "key_high")}
    inputs: dict[str, Any] = {
        "scales": Reads(("steps",)),
        "tiles_in_row": Length("batch"),
        **numbers,
    }
    return Signature({**inputs, "out": Writes(("steps", "batch", 2 * WIDTH))}, 2 * WIDTH)


@declares(_signature)
def fill(args: Arguments) -> None:
    """Fill each row of `out` with normals, times that row's scale."""
    tiles, first_row, words = args.batch, args.first_row, lanes(WIDTH, WORD)
    key = [constant(x.cast("trunc", WORD), words) for x in (args.key_low, args.key_high)]
    for _, start, stop in args.split(args.steps * tiles):
        for item in loop(start, stop):
            row, tile = item // tiles, item % tiles
            pair = Value(words(list(range(WIDTH)))) + (tile * WIDTH).cast("trunc", WORD)
            step = constant((row + first_row).cast("trunc", WORD), words)
            normals = box_muller(*threefry(key, pair, step, wrap=lambda x: x), args.scales[row])
            interleaved = [lane + WIDTH * side for lane in range(WIDTH) for side in range(2)]
            args.out[item * (2 * WIDTH)] = shuffle(*normals, interleaved)

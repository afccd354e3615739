"""Normal variates from the counter-based generator Threefry-2x32-20 and the Box-Muller transform.

The plain twin is `_integrate/normals.py`.
"""

import math

from ..._common.series import trigonometric
from ..._jit.arguments import Arguments
from ..._jit.elementary import horner, log_of_probability, terms
from ..._jit.language import WORD, Value, constant, intrinsic, lanes, loop, real, shuffle
from ..threefry import threefry

WIDTH = 32  # several registers at a time, since each round waits for the one before


def fill(args: Arguments) -> None:
    """Fill `out`, `(rows, tiles * 2 * WIDTH)`, with normals, each row times its own scale."""
    rows, tiles, first_row = args.integer(), args.integer(), args.integer()
    words = lanes(WIDTH, WORD)
    key = [constant(args.integer().cast("trunc", WORD), words) for _ in range(2)]
    scales, out = args.pointer(), args.pointer()
    for _, start, stop in args.shares(rows * tiles):
        for item in loop(start, stop):
            row, tile = item // tiles, item % tiles
            pair = Value(words(list(range(WIDTH)))) + (tile * WIDTH).cast("trunc", WORD)
            step = constant((row + first_row).cast("trunc", WORD), words)
            first, second = threefry(key, pair, step, wrap=lambda x: x)

            u = (first.cast("uitofp", real()) + 0.5) * 2.0**-32
            radius = intrinsic("sqrt", -2 * log_of_probability(u)) * scales[row]
            half_angle = second.cast("sitofp", real()) * (math.pi * 2.0**-32)
            x = half_angle * half_angle
            cos = horner(x, trigonometric(0, terms(7, 12)))
            sin = horner(x, trigonometric(1, terms(7, 11))) * half_angle
            normals = radius * (cos * cos - sin * sin), radius * (2 * sin * cos)
            interleaved = [lane + WIDTH * side for lane in range(WIDTH) for side in range(2)]
            out[item * (2 * WIDTH)] = shuffle(*normals, interleaved)

"""Draws from the heat kernel of SO(3), by the rules of `_distributions/heat_kernel.py`."""

import math
from typing import Any

from ..._compiler.native.arguments import Arguments
from ..._compiler.native.closed_form import Retraction, dot, flat, polish, square
from ..._compiler.native.elementary import atan2, exp, sin
from ..._compiler.native.language import (
    VECTOR_BYTES,
    WORD,
    Value,
    Variable,
    constant,
    intrinsic,
    itemsize,
    lanes,
    maximum,
    minimum,
    repeat,
    when,
    where,
)
from ..._compiler.native.signature import Number, Reads, Signature, Strided, Writes, declares
from ..._compiler.native.tiles import Units, tiles
from ..threefry import threefry
from .normals import box_muller, uniform

_UNIFORM_PROPOSALS = 3.0


def _signature() -> Signature:
    inputs: dict[str, Any] = {
        "loc": Reads((..., 3, 3)),
        "t": Strided(("batch",)),
        "key": Number(int),
    }
    return Signature({**inputs, "R": Writes((..., 3, 3)), "v": Writes((..., 3), optional=True)}, 25)


def _gaussian(normals: list[Value], t: Value) -> list[Value]:
    """A rotation vector, and its chance."""
    v = [x * intrinsic("sqrt", t) for x in normals[:3]]
    angle = maximum(minimum(intrinsic("sqrt", dot(v, v)), 2 * math.pi), 1e-15)
    images = (
        (angle + s * 4 * math.pi) * exp((2 * math.pi + s * angle) * -4 * math.pi / t)
        for s in (-1, 1)
    )
    return [*v, 2 * sin(angle * 0.5) / angle * (1 + sum(images) / angle)]


def _uniform(normals: list[Value], t: Value) -> list[Value]:
    *v, w = normals
    sine = intrinsic("sqrt", squared := dot(v, v))
    twice_cosine = 2 * (w * w - squared) / (w * w + squared)
    previous, character, density, peak = 1, twice_cosine + 1, 1, 1
    for degree in range(1, 6):
        weight = exp(t * (-degree * (degree + 1) / 2)) * (2 * degree + 1)
        density, peak = weight * character + density, weight * (2 * degree + 1) + peak
        previous, character = character, twice_cosine * character - previous
    stretch = 2 * atan2(sine, intrinsic("fabs", w)) / sine
    return [*(x * stretch for x in v), density / peak]


@declares(_signature)
def draw(args: Arguments) -> None:
    width = VECTOR_BYTES // itemsize()
    words, times = lanes(width, WORD), Units(1, width)
    key = [constant((args.key >> shift).cast("trunc", WORD), words) for shift in (0, 32)]
    for tile in tiles(args, width):
        tile.fetch(times, args.t.pointer, args.t.strides[0])
        t, sample = times[0], Value(words(list(range(width)))) + tile.first.cast("trunc", WORD)
        v, attempt = [Variable(0.0, tile.type) for _ in range(3)], Variable(0, words)
        pending = Variable(1.0, tile.type)
        with repeat(lambda: (pending.value > 0).any()):  # noqa: B023
            first, second, third = (
                threefry(key, sample, attempt.value + i, lambda x: x) for i in range(3)
            )
            normals, late = [*box_muller(*first), *box_muller(*second)], t > _UNIFORM_PROPOSALS
            proposal = [Variable(x) for x in _gaussian(normals, t)]
            with when(late.any()):
                for own, other in zip(proposal, _uniform(normals, t), strict=True):
                    own.value = where(late, other, own.value)
            for kept, new in zip(v, proposal, strict=False):
                kept.value = where(pending.value > 0, new.value, kept.value)
            # A NaN counts as accepted, so that an invalid time cannot make the loop endless.
            pending.value = where(uniform(third[0]) > proposal[3].value, pending.value, 0.0)
            attempt.value += 3

        loc = given = square(tile.load(args.loc, 0, 9))
        for _ in range(
            3 if itemsize() == 4 else 4
        ):  # which is enough for any that passes as rounded
            loc = polish(loc)
        gaps = [x - y for x, y in zip(flat(loc), flat(given), strict=True)]
        clean = dot(gaps, gaps) < (3 * (2.0**-23 if itemsize() == 4 else 2.0**-52)) ** 2
        loc = square([where(clean, x, y) for x, y in zip(flat(given), flat(loc), strict=True)])
        z = [x.value for x in v]
        tile.store(args.R, 0, flat(Retraction(args, "exp", z).turn(loc, world=False)))
        with when(args.v.given()):
            tile.store(args.v, 0, z)

"""Draws from the heat kernel of SO(3) by rejection, with one draw in each lane.

The plain twin, which explains the two kinds of proposal, is `_distributions/heat_kernel.py`.
"""

import math
from collections.abc import Sequence

from ..._compiler.graph import geometry
from ..._compiler.graph.graph import Symbols
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.elementary import atan2, exp, sin, terms
from ..._compiler.native.inline import evaluate
from ..._compiler.native.language import (
    VECTOR_BYTES,
    WORD,
    Operand,
    Value,
    Variable,
    add_up,
    constant,
    epsilon,
    intrinsic,
    itemsize,
    lane_numbers,
    lanes,
    maximum,
    minimum,
    repeat,
    when,
    where,
)
from ..._compiler.native.signature import (
    Declaration,
    Number,
    Reads,
    Signature,
    Strided,
    Writes,
    declares,
)
from ..._compiler.native.tiles import Tile, Vectors, tiles
from .normals import as_words, box_muller, random_words, uniform

_UNIFORM_PROPOSALS = 3.0  # the time beyond which proposals are uniform and not Gaussian


def _squared_norm(v: Sequence[Value]) -> Value:
    return add_up(x * x for x in v)


def _gaussian_proposal(normals: list[Value], t: Value) -> list[Value]:
    """The three entries of a rotation vector, and then the chance of accepting it."""
    v = [x * intrinsic("sqrt", t) for x in normals[:3]]
    angle = maximum(minimum(intrinsic("sqrt", _squared_norm(v)), 2 * math.pi), 1e-15)
    images = [
        (angle + sign * 4 * math.pi) * exp((2 * math.pi + sign * angle) * -4 * math.pi / t)
        for sign in (-1, 1)
    ]
    chance = 2 * sin(angle * 0.5) / angle * (1 + add_up(images) / angle)
    return [*v, chance]


def _uniform_proposal(normals: list[Value], t: Value) -> list[Value]:
    """The same from a uniform quaternion, whose chance is the density over its peak."""
    *v, w = normals
    squared = _squared_norm(v)
    twice_cosine = 2 * (w * w - squared) / (w * w + squared)
    previous: Operand = 1
    character = twice_cosine + 1
    density = constant(1, t.type)
    peak = constant(1, t.type)
    for degree in range(1, 6):
        weight = exp(t * (-degree * (degree + 1) / 2)) * (2 * degree + 1)
        density = weight * character + density
        peak = weight * (2 * degree + 1) + peak
        following = twice_cosine * character - previous
        previous = character
        character = following
    sine = intrinsic("sqrt", squared)
    stretch = 2 * atan2(sine, intrinsic("fabs", w)) / sine
    return [*(x * stretch for x in v), density / peak]


def _rotation_vectors(key: list[Value], tile: Tile, t: Value) -> list[Value]:
    """Propose until every lane has accepted. The counter is the sample and the attempt."""
    sample = lane_numbers(tile.width, WORD) + as_words(tile.first, tile.width)
    counter = Variable(0, lanes(tile.width, WORD))
    pending = Variable(1.0, tile.type)
    v = [Variable(0.0, tile.type) for _ in range(3)]
    is_late = t > _UNIFORM_PROPOSALS
    with repeat(lambda: (pending.value > 0).any()):
        words = [random_words(key, sample, counter.value + i) for i in range(3)]
        counter.value += 3
        normals = [*box_muller(*words[0]), *box_muller(*words[1])]
        proposal = [Variable(x) for x in _gaussian_proposal(normals, t)]
        with when(is_late.any()):
            for entry, late in zip(proposal, _uniform_proposal(normals, t), strict=True):
                entry.value = where(is_late, late, entry.value)
        *proposed, chance = proposal
        for kept, new in zip(v, proposed, strict=True):
            kept.value = where(pending.value > 0, new.value, kept.value)
        # A NaN counts as accepted, so that an invalid time cannot make the loop endless.
        pending.value = where(uniform(words[2][0]) > chance.value, pending.value, 0.0)
    return [entry.value for entry in v]


def _turn_from_nearest(loc: Symbols, v: Symbols) -> Symbols:
    """Turn the rotation nearest to `loc` by `v`. One that is right to rounding is used as it is."""
    loc = loc.reshape(3, 3)
    nearest = loc
    for _ in range(terms(3, 4)):  # which is enough for any matrix that passes as rounded
        nearest = geometry.polish(nearest)
    is_clean = geometry.squared_norm(nearest - loc) < (3 * epsilon()) ** 2
    return geometry.turn(is_clean.where(loc, nearest), v, "exp", False, epsilon())


def _signature() -> Signature:
    arguments: dict[str, Declaration] = {
        "loc": Reads((..., 3, 3)),
        "t": Strided(("batch",)),
        "key": Number(int),
        "R": Writes((..., 3, 3)),
        "v": Writes((..., 3), optional=True),
    }
    return Signature(arguments, cost=25)


@declares(_signature)
def draw(args: Arguments) -> None:
    """Write `R = loc exp(hat(v))`, where `v` follows the heat kernel at the time `t`."""
    width = VECTOR_BYTES // itemsize()
    key = [as_words(args.key, width), as_words(args.key >> 32, width)]
    times = Vectors(1, width)
    for tile in tiles(args, width):
        tile.fetch(times, args.t.pointer, args.t.strides[0])
        v = _rotation_vectors(key, tile, times[0])
        loc = tile.load(args.loc, 0, 9)
        tile.store(args.R, 0, evaluate(args, _turn_from_nearest, loc, v))
        with when(args.v.given()):
            tile.store(args.v, 0, v)

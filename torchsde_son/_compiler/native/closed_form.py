"""Retractions for n = 2 and 3, with one sample in each lane.

There `Z^3 = -x Z` for `x = |Z|_2^2`, so every retraction is `I + alpha(x) Z + beta(x) Z^2`.
Matrices are nested lists, and entries known to be zero cost nothing.
"""

import functools
import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from ..._common.series import LIMIT, trigonometric
from .arguments import Arguments
from .elementary import horner, terms
from .flags import HALVED
from .language import Value, Variable, constant, intrinsic, repeat, when, where

Matrix = list[list[Any]]  # of Value, or None for zero

POSITIONS = {2: [(1, 0)], 3: [(2, 1), (0, 2), (1, 0)]}  # of the +1 in each basis matrix


def dot(xs: Iterable[Any], ys: Iterable[Any]) -> Any:
    products = [x * y for x, y in zip(xs, ys, strict=True) if x is not None and y is not None]
    return functools.reduce(operator.add, products) if products else None


def flat(A: Matrix) -> list[Any]:
    return [entry for row in A for entry in row]


def square(entries: Sequence[Value]) -> Matrix:
    n = math.isqrt(len(entries))
    return [list(entries[i * n : (i + 1) * n]) for i in range(n)]


def transpose(A: Matrix) -> Matrix:
    return [list(column) for column in zip(*A, strict=True)]


def product(A: Matrix, B: Matrix) -> Matrix:
    return [[dot(row, column) for column in transpose(B)] for row in A]


def add(A: Matrix, B: Matrix) -> Matrix:
    return square([x + y for x, y in zip(flat(A), flat(B), strict=True)])


def hat(z: Sequence[Value]) -> Matrix:
    n = 2 if len(z) == 1 else 3
    Z: Matrix = [[None] * n for _ in range(n)]
    for (i, j), coordinate in zip(POSITIONS[n], z, strict=True):
        Z[i][j], Z[j][i] = coordinate, -coordinate
    return Z


def twice_vee(A: Matrix) -> list[Value]:
    return [A[i][j] - A[j][i] for i, j in POSITIONS[len(A)]]


def polish(R: Matrix) -> Matrix:
    """One Newton-Schulz step towards the nearest rotation."""
    gram = product(transpose(R), R)
    half_defect = [[((i == j) - x) * 0.5 for j, x in enumerate(row)] for i, row in enumerate(gram)]
    return add(R, product(R, half_defect))


def _within_limit(kind: str, x: Value) -> list[Value]:
    """`alpha`, `beta` and their derivatives in `x`."""
    if kind == "cayley":
        alpha = 1 / (1 + x * 0.25)
        return [alpha, alpha * 0.5, alpha * alpha * -0.25, alpha * alpha * -0.125]
    if kind == "split":
        cos = intrinsic("sqrt", 1 - x)
        beta = 1 / (1 + cos)
        return [constant(1, x.type), beta, constant(0, x.type), beta * beta / (2 * cos)]
    series = [trigonometric(first, terms(6, 10)) for first in (1, 2)]
    derivatives = [[k * c for k, c in enumerate(coefficients)][1:] for coefficients in series]
    return [horner(x, coefficients) for coefficients in series + derivatives]


def _beyond_limit(kind: str, x: Value) -> list[Value]:
    """The same by halving `Z` and doubling the angle back, lane by lane."""
    piece, count = Variable(x), Variable(0, x.type)

    def too_large() -> Value:
        return (piece.value > LIMIT[kind] ** 2) & (piece.value < math.inf)

    with repeat(lambda: too_large().any()):
        count.value += where(too_large(), constant(1, x.type), 0)
        piece.value = where(too_large(), piece.value * 0.25, piece.value)
    alpha, beta, _, _ = _within_limit(kind, piece.value)
    cos, sin = Variable(1 - beta * piece.value), Variable(alpha * intrinsic("sqrt", piece.value))
    rate = 1 / cos.value if kind == "split" else 1  # of the angle turned, in |Z|_2
    with repeat(lambda: (count.value > 0).any()):
        c, s, active = cos.value, sin.value, count.value > 0
        norm = c * c + s * s  # dividing by it keeps rounding from doubling as well
        cos.value = where(active, (c * c - s * s) / norm, c)
        sin.value = where(active, 2 * c * s / norm, s)
        count.value -= 1
    alpha, beta = sin.value / intrinsic("sqrt", x), (1 - cos.value) / x
    return [alpha, beta, (cos.value * rate - alpha) / (2 * x), (alpha * rate * 0.5 - beta) / x]


def factors(kind: str, x: Value) -> list[Value]:
    """`alpha`, `beta` and their derivatives, for any `x`."""
    results = [Variable(factor) for factor in _within_limit(kind, x)]
    if kind in LIMIT:
        large = x > LIMIT[kind] ** 2
        with when(large.any()):
            for result, beyond in zip(results, _beyond_limit(kind, x), strict=True):
                result.value = where(large, beyond, result.value)
    return [result.value for result in results]


class Retraction:
    """The retraction `I + D` of the coordinates `z`, and its derivative."""

    def __init__(self, args: Arguments, kind: str, z: Sequence[Value]) -> None:
        x = dot(z, z)
        if kind == "split":
            args.flag(HALVED, (x > LIMIT[kind] ** 2).any())
        self._alpha, self._beta, *self._derivatives = factors(kind, x)
        self._z, self._Z = z, hat(z)
        self._S = product(self._Z, self._Z)
        pairs = zip(flat(self._Z), flat(self._S), strict=True)
        self.D = square([dot((self._alpha, self._beta), pair) for pair in pairs])

    def gradient(self, M: Matrix) -> list[Value]:
        """The gradient of `z`, given the gradient `M` of `D`."""
        radial = dot(self._derivatives, (dot(flat(M), flat(A)) for A in (self._Z, self._S)))
        through_S = twice_vee(add(product(M, self._Z), product(self._Z, M)))
        return [
            self._alpha * direct - self._beta * indirect + 2 * radial * coordinate
            for direct, indirect, coordinate in zip(twice_vee(M), through_S, self._z, strict=True)
        ]

    def turn(self, R: Matrix, world: bool) -> Matrix:
        return add(R, product(self.D, R) if world else product(R, self.D))

    def turn_back(self, R: Matrix, G: Matrix, world: bool) -> tuple[Matrix, list[Value]]:
        """The gradients of `R` and `z`, given the gradient `G` of the turned `R`."""
        Dt, Rt = transpose(self.D), transpose(R)
        if world:
            return add(G, product(Dt, G)), self.gradient(product(G, Rt))
        return add(G, product(G, Dt)), self.gradient(product(Rt, G))

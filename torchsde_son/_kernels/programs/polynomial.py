"""Retractions for n > 3, one sample at a time.

The backward pass saves nothing. For a matrix function f, the gradient of `Z` given the gradient
`M` of `f(Z)` is the derivative of f at `Z^T` in the direction `M`. So it runs the forward
algorithm again at `-Z`, carrying a derivative beside each matrix.
"""

from __future__ import annotations

import math

from ..._common.series import CAYLEY_LIMIT, LIMIT, MOST_SQUARINGS, approximations
from ..._compiler.native.arguments import Arguments
from ..._compiler.native.flags import HALVED, UNFIT
from ..._compiler.native.language import (
    Operand,
    Value,
    Variable,
    itemsize,
    loop,
    real,
    repeat,
    table,
    when,
)
from .matrices import MIRROR_FROM, Matrix

_POWER = 3  # `highest_power(n)` for every n that the kernels take


class Dual:
    """A matrix, and in the backward pass its derivative."""

    def __init__(self, n: int, backward: bool) -> None:
        self.value = Matrix(n)
        self.derivative = Matrix(n) if backward else None

    def combine(self, *terms: tuple[Operand, Dual]) -> None:
        self.value.combine(*((weight, A.value) for weight, A in terms))
        if self.derivative:
            self.derivative.combine(*((w, A.derivative) for w, A in terms if A.derivative))

    def multiply(self, A: Dual, B: Dual, *, parity: int = 0, skew: Value | None = None) -> None:
        self.value.multiply(A.value, B.value, parity=parity)
        self.differentiate(A, B, skew)

    def differentiate(self, A: Dual, B: Dual, skew: Value | None) -> None:
        """Give this the derivative of `A B`, at half the cost while it is known to be `skew`."""
        if not (self.derivative and A.derivative and B.derivative):
            return
        pairs = [(A.derivative, B.value), (A.value, B.derivative)]
        if skew is None:
            self.derivative.multiply_sum(pairs)
            return
        for condition, parity in (skew, -1), (~skew, 0):
            with when(condition):
                self.derivative.multiply_sum(pairs, parity=parity)


class Retraction:
    """Fill `Z`, and `run` leaves `retraction(Z) - I` in `D`. `Z` is overwritten."""

    def __init__(self, args: Arguments, n: int, kind: str, backward: bool) -> None:
        self._args, self._kind = args, kind
        self.Z, self.D, self._spare = (Dual(n, backward) for _ in range(3))
        self._powers = [Dual(n, backward) for _ in range(0 if kind == "cayley" else _POWER)]
        self.halvings = Variable(0)

    def run(self) -> None:
        if self._kind == "cayley":
            self._cayley()
            return
        Z, D, spare, (S, S2, S3) = self.Z, self.D, self._spare, self._powers
        for power, A, B in (S, Z, Z), (S2, S, S), (S3, S2, S):
            power.value.multiply(A.value, B.value, parity=1)
        bound = self._halve(S3.value.squared_norm() * 0.5)
        skew = self._differentiate_powers()

        rows = approximations(self._kind, 2.0**-23 if itemsize() == 4 else 2.0**-52, _POWER)
        row = Variable(0)
        for approximation in rows[:-1]:
            with when(bound > approximation.radius ** (4 * _POWER)):
                row.value += 1
        if self._kind == "exp":
            self._evaluate([approximation.odd for approximation in rows], row.value, None)
            spare.multiply(Z, D, parity=-1)
            Z.combine((1, Z), (1, spare))
        self._evaluate([approximation.even for approximation in rows], row.value, skew)
        D.combine((1, D), (1, Z))
        for _ in loop(0, self.halvings.value):
            spare.multiply(D, D)
            D.combine((2, D), (1, spare))

    def _halve(self, unscaled: Value) -> Value:
        """Halve `Z` and its powers until a bound on `|Z|_2^12` is in range. Return that bound."""
        self._args.flag(UNFIT, ~(unscaled < math.inf))
        bound, scale = Variable(unscaled), Variable(1.0, real())
        self.halvings.value = 0
        limit = LIMIT[self._kind] ** (4 * _POWER)
        with repeat(lambda: (bound.value > limit) & (bound.value < math.inf)):
            bound.value *= 0.5 ** (4 * _POWER)
            scale.value *= 0.5
            self.halvings.value += 1
        self._args.flag(HALVED, self.halvings.value > 0)
        self._args.flag(UNFIT, self.halvings.value > MOST_SQUARINGS)
        with when(self.halvings.value > 0):
            self.Z.combine((scale.value, self.Z))
            factor = scale.value * scale.value
            for power in self._powers:
                power.value.combine((factor, power.value))
                factor *= scale.value * scale.value
        return bound.value

    def _differentiate_powers(self) -> Value | None:
        """Return whether their derivatives are skew, or None if they never are.

        Only the skew part of the gradient is wanted. Unless `tasp` is squared afterwards, that part
        of its polynomial's derivative comes from the symmetric part of `M` alone.
        """
        Z, spare, (S, S2, S3) = self.Z, self._spare, self._powers
        M, direction, skew = Z.derivative, spare.derivative, None
        if M and direction and self._kind == "split" and M.n >= MIRROR_FROM:
            skew = self.halvings.value.equals(0)
            spare.combine((1, Z))
            with when(skew):
                direction.transpose(M)
                direction.combine((0.5, M), (0.5, direction))
            Z = spare
        for power, A, B in (S, Z, Z), (S2, S, S), (S3, S2, S):
            power.differentiate(A, B, skew)
        return skew

    def _evaluate(
        self, polynomials: list[tuple[float, ...]], row: Value, skew: Value | None
    ) -> None:
        """Leave `polynomials[row](S)` in `D`, by Horner's rule in `S^3` (Paterson-Stockmeyer)."""
        length = len(polynomials[-1])
        padded = [c for p in polynomials for c in (*p, *[0.0] * (length - len(p)))]
        coefficients = table(padded) + row * length

        def block(index: Value) -> list[tuple[Operand, Dual]]:
            return [(coefficients[index * _POWER + k], A) for k, A in enumerate(self._powers)]

        self.D.combine(*block(row))
        for done in loop(0, row):
            self._spare.multiply(self._powers[-1], self.D, parity=1, skew=skew)
            self.D.combine(*block(row - 1 - done), (1, self._spare))

    def _cayley(self) -> None:
        """`D = 2 (X - I)` with `X = (I - Z/2)^-1`, whose derivative is `X dZ X`."""
        Z, X = self.Z, self.D.value
        self._args.flag(UNFIT, ~(Z.value.squared_norm() < CAYLEY_LIMIT**2))
        X.combine((-0.5, Z.value))
        X.shift(1)
        X.invert()
        if Z.derivative and self.D.derivative:
            self._spare.value.multiply(X, Z.derivative)
            self.D.derivative.multiply(self._spare.value, X)
        X.shift(-1)
        X.combine((2, X))

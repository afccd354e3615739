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
    epsilon,
    loop,
    real,
    repeat,
    table,
    when,
)
from .matrices import MIRROR_FROM, Matrix

_POWER = 3  # of `S = Z^2`; it is `highest_power(n)` for every n that the kernels take
_BOUND_POWER = 4 * _POWER  # `|S^3|_F^2 / 2` bounds this power of `|Z|_2`


class Dual:
    """A matrix, and in the backward pass its derivative."""

    derivative: Matrix

    def __init__(self, n: int, backward: bool) -> None:
        self.value = Matrix.zeros(n, n)
        self._backward = backward
        if backward:
            self.derivative = Matrix.zeros(n, n)

    def combine(self, *terms: tuple[Operand, Dual]) -> None:
        self.value.combine(*[(weight, A.value) for weight, A in terms])
        if self._backward:
            self.derivative.combine(*[(weight, A.derivative) for weight, A in terms])

    def multiply(self, A: Dual, B: Dual, *, parity: int = 0, skew: Value | None = None) -> None:
        self.value.multiply(A.value, B.value, parity=parity)
        if self._backward:
            self.differentiate(A, B, skew)

    def differentiate(self, A: Dual, B: Dual, skew: Value | None) -> None:
        """Give this the derivative of `A B`, at half the cost while it is known to be `skew`."""
        pairs = [(A.derivative, B.value), (A.value, B.derivative)]
        if skew is None:
            self.derivative.multiply_sum(pairs)
            return
        with when(skew):
            self.derivative.multiply_sum(pairs, parity=-1)
        with when(~skew):
            self.derivative.multiply_sum(pairs)


class MatrixFunction:
    """The workspace of a retraction. Fill `Z`, and `run` leaves `retraction(Z) - I` in `D`.

    Attributes:
        Z: The increment, which `run` overwrites.
        D: The result.
        halvings: How often the last increment was halved, and its result squared back.
    """

    def __init__(self, args: Arguments, n: int, kind: str, backward: bool) -> None:
        self._args = args
        self._kind = kind
        self._backward = backward
        self.Z = Dual(n, backward)
        self.D = Dual(n, backward)
        self.halvings = Variable(0)
        self._spare = Dual(n, backward)
        if kind != "cayley":
            self._powers = [Dual(n, backward) for _ in range(_POWER)]

    def run(self) -> None:
        if self._kind == "cayley":
            self._cayley()
        else:
            self._polynomial()

    def _power_products(self, Z: Dual) -> list[tuple[Dual, Dual, Dual]]:
        """Each power of `S`, with its two factors."""
        S, S2, S3 = self._powers
        return [(S, Z, Z), (S2, S, S), (S3, S2, S)]

    def _polynomial(self) -> None:
        """`D = Z + even(S) + Z odd(S)`, with the shortest polynomials that reach the norm."""
        Z = self.Z
        D = self.D
        spare = self._spare
        for power, A, B in self._power_products(Z):
            power.value.multiply(A.value, B.value, parity=1)
        bound = self._halve(self._powers[-1].value.squared_norm() * 0.5)
        skew = None
        if self._backward:
            skew = self._differentiate_powers()

        choices = approximations(self._kind, epsilon(), _POWER)
        chosen = Variable(0)
        for approximation in choices[:-1]:
            with when(bound > approximation.radius**_BOUND_POWER):
                chosen.value += 1
        if self._kind == "exp":
            self._evaluate([approximation.odd for approximation in choices], chosen.value, None)
            spare.multiply(Z, D, parity=-1)
            Z.combine((1, Z), (1, spare))
        self._evaluate([approximation.even for approximation in choices], chosen.value, skew)
        D.combine((1, D), (1, Z))
        for _ in loop(0, self.halvings.value):  # (I + D)^2 = I + 2 D + D^2
            spare.multiply(D, D)
            D.combine((2, D), (1, spare))

    def _halve(self, unscaled: Value) -> Value:
        """Halve `Z` and its powers until a bound on `|Z|_2^12` is in range. Return that bound."""
        self._args.flag(UNFIT, ~(unscaled < math.inf))
        limit = LIMIT[self._kind] ** _BOUND_POWER
        bound = Variable(unscaled)
        scale = Variable(1.0, real())
        self.halvings.value = 0
        with repeat(lambda: (bound.value > limit) & (bound.value < math.inf)):
            bound.value *= 0.5**_BOUND_POWER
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
        Z = self.Z
        skew = None
        if self._kind == "split" and Z.value.rows >= MIRROR_FROM:
            M = Z.derivative
            skew = self.halvings.value.equals(0)
            self._spare.combine((1, Z))
            Z = self._spare
            with when(skew):
                Z.derivative.transpose(M)
                Z.derivative.combine((0.5, M), (0.5, Z.derivative))
        for power, A, B in self._power_products(Z):
            power.differentiate(A, B, skew)
        return skew

    def _evaluate(
        self, polynomials: list[tuple[float, ...]], chosen: Value, skew: Value | None
    ) -> None:
        """Leave `polynomials[chosen](S)` in `D`, by Horner's rule in `S^3` (Paterson-Stockmeyer).

        The polynomial at index `i` has `i + 1` blocks of three coefficients.
        """
        length = len(polynomials[-1])
        padded: list[float] = []
        for polynomial in polynomials:
            padded += [*polynomial, *[0.0] * (length - len(polynomial))]
        coefficients = table(padded) + chosen * length

        def block(index: Value) -> list[tuple[Operand, Dual]]:
            return [(coefficients[index * _POWER + k], A) for k, A in enumerate(self._powers)]

        self.D.combine(*block(chosen))
        for done in loop(0, chosen):
            self._spare.multiply(self._powers[-1], self.D, parity=1, skew=skew)
            self.D.combine(*block(chosen - 1 - done), (1, self._spare))

    def _cayley(self) -> None:
        """`D = 2 (X - I)` with `X = (I - Z/2)^-1`, whose derivative is `X dZ X`."""
        X = self.D.value
        self._args.flag(UNFIT, ~(self.Z.value.squared_norm() < CAYLEY_LIMIT**2))
        X.combine((-0.5, self.Z.value))
        X.shift(1)
        X.invert()
        if self._backward:
            self._spare.value.multiply(X, self.Z.derivative)
            self.D.derivative.multiply(self._spare.value, X)
        X.shift(-1)
        X.combine((2, X))

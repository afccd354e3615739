"""The functions of this package that are recorded as one operation, by their names.

Only the lowering imports these rows, since the geometry's formulas load LLVM.
"""

from ...graph import geometry
from ...graph.graph import Symbols
from ...native.flags import UNFIT
from ..samples import Codes, Formula, Rows, rows
from ..tape import TooHeavy
from .table import Call, rule

_LARGEST_LOG = 8  # rows, beyond which its products are too much work for a kernel


def _apply(call: Call, formula: Formula, *operands: Rows) -> list[Codes]:
    """The geometry's zeros need no check: a NaN that meets one reaches the result by other ways."""
    results = call.apply(formula, *operands)
    call.graph.assumed_finite.clear()
    return results


@rule("son.hat")
def _hat(call: Call, v: Codes) -> list[Codes]:
    return call.apply(geometry.hat, rows(v, 1))


@rule("son.vee")
def _vee(call: Call, Z: Codes) -> list[Codes]:
    return call.apply(geometry.vee, rows(Z, 2))


@rule("son.log")
def _log(call: Call, R: Codes) -> list[Codes]:
    if R.shape[-1] <= 3:
        return _apply(call, geometry.log, rows(R, 2))
    if R.shape[-1] > _LARGEST_LOG:
        raise TooHeavy(f"it needs `log` of a matrix of more than {_LARGEST_LOG} rows.")
    return _apply(call, lambda R: geometry.log_by_products(R, call.eps), rows(R, 2))


@rule("son.coordinates")
def _coordinates(call: Call, R: Codes, U: Codes) -> list[Codes]:
    return call.apply(lambda R, U: geometry.vee(R.mT @ U), rows(R, 2), rows(U, 2))


@rule("son.retract")
def _retract(call: Call, Z: Codes, kind: str) -> list[Codes]:
    return _apply(call, lambda Z: geometry.retract(Z, kind, call.eps), rows(Z, 2))


@rule("son.turn_by")
def _turn_by(call: Call, R: Codes, z: Codes, kind: str, world: bool) -> list[Codes]:
    def formula(R: Symbols, z: Symbols) -> Symbols:
        return geometry.turn(R, z, kind, world, call.eps)

    return _apply(call, formula, rows(R, 2), rows(z.reshape(*R.shape[:-2], -1), 1))


@rule("son.least_norm")
def _least_norm(
    call: Call, b: Codes, gap: Codes, slack: Codes, share: float, eps: float
) -> list[Codes]:
    """Its second result says whether the gap was missed, which the formula flags instead."""

    def formula(b: Symbols, gap: Symbols, slack: Symbols) -> Symbols:
        return geometry.least_norm(b, gap, slack, share)

    return [*call.apply(formula, rows(b, 2), rows(gap, 1), rows(slack, 0)), call.constant(0)]


@rule("son.raise_flag")
def _raise_flag(call: Call, condition: Codes, flag: int) -> list[Codes]:
    def formula(condition: Symbols) -> Symbols:
        call.graph.flag(flag, condition)
        return condition

    return call.apply(formula, rows(condition, 0))


@rule("son.reported")
def _reported(call: Call, kl: Codes, missed: Codes) -> list[Codes]:
    def formula(kl: Symbols, missed: Symbols) -> Symbols:
        call.graph.flag(UNFIT, missed)
        return kl

    return call.apply(formula, rows(kl, 1), rows(missed, 0))

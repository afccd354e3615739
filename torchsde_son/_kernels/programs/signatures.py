"""The signatures that the programs for small and for large n have in common."""

from collections.abc import Callable, Hashable

from ..._compiler.native.signature import (
    Axes,
    Declaration,
    Keeps,
    Number,
    Reads,
    Signature,
    Strided,
    Writes,
)
from ..sizes import LARGEST_SMALL
from ..turning import Turning


def _cost(n: int) -> float:
    """Roughly the nanoseconds of one retraction."""
    if n <= LARGEST_SMALL:
        return 8
    return 3 * n * n + n**3 / 12


def matrices(*inputs: str) -> Callable[..., Signature]:
    """For a program that maps the `(..., n, n)` matrices of these names to one more, `out`."""

    def signature(n: int, *others: Hashable) -> Signature:
        arguments: dict[str, Declaration] = {name: Reads((..., n, n)) for name in inputs}
        arguments["out"] = Writes((..., n, n))
        return Signature(arguments, _cost(n))

    return signature


def tangent(n: int) -> Signature:
    arguments: dict[str, Declaration] = {
        "R": Reads((..., n, n)),
        "U": Reads((..., n, n)),
        "z": Writes((..., n * (n - 1) // 2)),
    }
    return Signature(arguments, _cost(n) / 4)


def tangent_backward(n: int) -> Signature:
    arguments: dict[str, Declaration] = {
        "R": Reads((..., n, n)),
        "U": Reads((..., n, n)),
        "grad": Reads((..., n * (n - 1) // 2)),
        "grad_R": Writes((..., n, n)),
        "grad_U": Writes((..., n, n)),
    }
    return Signature(arguments, _cost(n) / 2)


def _state_axes(turning: Turning) -> Axes:
    return "batch", *turning.axes, turning.n, turning.columns


def _coordinate_axes(turning: Turning) -> Axes:
    coordinates: int | str = "coordinates"
    if turning.rotations is not None:
        coordinates = turning.coordinates(turning.rotations)
    if turning.is_run:
        return "steps", "batch", coordinates
    return "batch", coordinates


def _turn_inputs(turning: Turning) -> dict[str, Declaration]:
    axes = _coordinate_axes(turning)
    return {
        "start": Reads(_state_axes(turning)),
        "a": Strided(axes),
        "b": Strided(axes, default=1.0),
        "dW": Strided(axes),
        "h": Number(float),
    }


def _turn_signature(arguments: dict[str, Declaration], turning: Turning, passes: int) -> Signature:
    """For a program that costs as much as so many forward `passes`."""
    cost = passes * _cost(turning.n)
    if turning.columns < turning.n:
        cost = passes * turning.columns * 2 * turning.n**2
    if turning.rotations is not None:
        return Signature(arguments, turning.rotations * cost)
    derived = {
        "coordinates": lambda lengths: turning.coordinates(lengths["rotations"]),
        "work": lambda lengths: lengths["rotations"],
    }
    return Signature(arguments, cost, derived=derived)


def turn(turning: Turning) -> Signature:
    arguments = _turn_inputs(turning)
    state = _state_axes(turning)
    if turning.is_run:
        arguments["slots"] = Keeps()
        arguments["path"] = Writes(("kept", *state))
    else:
        arguments["path"] = Writes(state)
    if turning.vector_dim:
        arguments["x"] = Reads(("batch", turning.vector_dim))
        arguments["moved"] = Writes(("batch", turning.vector_dim))
    return _turn_signature(arguments, turning, passes=1)


def turn_backward(turning: Turning) -> Signature:
    """Of a run, `path` holds the state after every step, and `slots` index `grad_path`."""
    arguments = _turn_inputs(turning)
    state = _state_axes(turning)
    if turning.is_run:
        arguments["slots"] = Keeps()
        arguments["path"] = Reads(("steps", *state))
        arguments["grad_path"] = Reads(("kept", *state))
    else:
        arguments["grad_path"] = Reads(state)
    if turning.vector_dim:
        arguments["grad_moved"] = Reads(("batch", turning.vector_dim))
    arguments["grad_start"] = Writes(state)
    for name in "grad_a", "grad_b", "grad_dW":
        arguments[name] = Writes(_coordinate_axes(turning), optional=True)
    return _turn_signature(arguments, turning, passes=3)

"""The signatures that the programs for small and for large n have in common."""

from typing import Any, NamedTuple

from ..._compiler.native.arguments import Arguments, Array
from ..._compiler.native.language import (
    INTEGER,
    Operand,
    Pointer,
    Value,
    constant,
    loop,
    minimum,
    when,
)
from ..._compiler.native.signature import Keeps, Number, Reads, Signature, Strided, Writes


def _cost(n: int) -> float:
    return 8 if n <= 3 else 3 * n * n + n**3 / 12


def matrices(*names: str, writes: int = 1) -> Any:
    """For a program that maps `(..., n, n)` matrices to others. The last ones are its outputs."""

    def signature(n: int, *_: Any) -> Signature:
        kinds = [Reads] * (len(names) - writes) + [Writes] * writes
        return Signature(
            {x: kind((..., n, n)) for x, kind in zip(names, kinds, strict=True)}, _cost(n)
        )

    return signature


def tangent(n: int) -> Signature:
    R = Reads((..., n, n))
    return Signature({"R": R, "U": R, "z": Writes((..., n * (n - 1) // 2))}, _cost(n) / 4)


def tangent_backward(n: int) -> Signature:
    R, grad, out = Reads((..., n, n)), Reads((..., n * (n - 1) // 2)), Writes((..., n, n))
    return Signature({"R": R, "U": R, "grad": grad, "grad_R": out, "grad_U": out}, _cost(n) / 2)


class Turning(NamedTuple):
    """What a program that turns by the coordinates `a h + b dW` is compiled for."""

    n: int
    kind: str
    world: bool
    axes: tuple[int, ...]  # `(k,)` for several rotations in a sample
    vector_dim: int  # of the vector that the last coordinates move; only in a single step
    run: bool  # whether it takes a run of steps
    columns: int = 0  # if they are fewer than n


def _turning(job: Turning) -> tuple[tuple[Any, ...], tuple[Any, ...], dict[str, Any], float]:
    """The axes of the state and of the coordinates, the inputs, and the cost."""
    n, _, _, axes, vector_dim, run, columns = job
    count = axes[0] if axes else 1
    state, size = ("batch", *axes, n, columns or n), count * n * (n - 1) // 2 + vector_dim
    z = (*["steps"] * run, "batch", size)
    inputs = {"start": Reads(state), "a": Strided(z), "b": Strided(z, 1.0), "dW": Strided(z)}
    return state, z, {**inputs, "h": Number(float)}, count * (columns * 2 * n * n or _cost(n))


def turn(*fixed: Any) -> Signature:
    job = Turning(*fixed)
    state, _, arguments, cost = _turning(job)
    if job.run:
        return Signature({**arguments, "slots": Keeps(), "path": Writes(("kept", *state))}, cost)
    arguments["path"] = Writes(state)
    if job.vector_dim:
        arguments |= {
            "x": Reads(("batch", job.vector_dim)),
            "moved": Writes(("batch", job.vector_dim)),
        }
    return Signature(arguments, cost)


def turn_backward(*fixed: Any) -> Signature:
    """Of a run, `path` holds the state after every step, and `slots` index `grad_path`."""
    job = Turning(*fixed)
    state, z, arguments, cost = _turning(job)
    if job.run:
        arguments |= {"slots": Keeps(), "path": Reads(("steps", *state))}
    arguments["grad_path"] = Reads(("kept", *state) if job.run else state)
    if job.vector_dim:
        arguments["grad_moved"] = Reads(("batch", job.vector_dim))
    grads = {name: Writes(z, optional=True) for name in ("grad_a", "grad_b", "grad_dW")}
    return Signature({**arguments, "grad_start": Writes(state), **grads}, 3 * cost)


class Turns:
    """A program's view of those arguments, in which a single step is a run of one."""

    def __init__(self, args: Arguments, *fixed: Any) -> None:
        self.args, job = args, Turning(*fixed)
        self.n, self.kind, self.world, _, self.vector_dim, self._run, self.columns = job
        self.group, self.dim = job.axes[0] if job.axes else 1, job.n * (job.n - 1) // 2
        self.size, self.items = self.group * self.dim + job.vector_dim, args.batch * self.group
        self.steps = args.steps if job.run else constant(1, INTEGER)
        lead = [] if job.run else [constant(0, INTEGER)]
        self.a, self.b, self.dW = (
            Array(x.pointer, lead + x.strides) for x in (args.a, args.b, args.dW)
        )

    def slot(self, step: Value) -> Value:
        """Where the state after a step is kept. It is negative if nowhere."""
        return self.args.slots[step] if self._run else step

    def before(self, step: Value) -> Pointer:
        """The states from which `step` began, in the backward pass."""
        if not self._run:
            return self.args.start
        earlier = self.args.path + (step - 1) * self.items * self.n * (self.columns or self.n)
        return earlier.unless(step.equals(0), self.args.start)

    def move_vector(self, share: Value, backward: bool) -> None:
        """Do a share of the work on the vector, if there is one."""
        if not self.vector_dim:
            return
        args, first = self.args, self.group * self.dim
        each = (args.batch + args.share_count - 1) // args.share_count
        for sample in loop(share * each, minimum((share + 1) * each, args.batch)):
            for i in loop(0, self.vector_dim):
                a, b, dW = (x.at(0, sample, i + first)[0] for x in (self.a, self.b, self.dW))
                place: Operand = sample * self.vector_dim + i
                if not backward:
                    args.moved[place] = args.x[place] + (a * args.h + b * dW)
                    continue
                for out, factor in (args.grad_a, args.h), (args.grad_b, dW), (args.grad_dW, b):
                    with when(out.given()):
                        out[sample * self.size + first + i] = args.grad_moved[place] * factor

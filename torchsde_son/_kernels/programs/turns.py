"""What the programs that turn have in common: their view of the arguments."""

from collections.abc import Iterator

from ..._compiler.native.arguments import Arguments, Array
from ..._compiler.native.language import (
    INTEGER,
    Index,
    Pointer,
    Value,
    constant,
    loop,
    minimum,
    when,
)
from ..turning import Turning


class Turns:
    """The arguments of `signatures.turn` or `turn_backward`, with a single step as a run of one.

    An item is one rotation or frame of one sample.

    Attributes:
        rotations, coordinates: How many a sample has.
        items: How many the batch has.
        steps: The length of the run.
        a, b, dW: `(steps, batch, coordinates)`. The increment is `a h + b dW`.
    """

    def __init__(self, args: Arguments, turning: Turning) -> None:
        self.args = args
        self.turning = turning
        self.rotations: Index = turning.rotations or args.rotations
        self.coordinates = turning.coordinates(self.rotations)
        self.items: Value = args.batch * self.rotations
        self.steps = constant(1, INTEGER)
        if turning.is_run:
            self.steps = args.steps
        self.a = self._with_steps(args.a)
        self.b = self._with_steps(args.b)
        self.dW = self._with_steps(args.dW)

    def _with_steps(self, array: Array) -> Array:
        if self.turning.is_run:
            return array
        return Array(array.pointer, [constant(0, INTEGER), *array.strides])

    def slot(self, step: Value) -> Value:
        """Where the state after a step is kept. It is negative if nowhere."""
        if self.turning.is_run:
            return self.args.slots[step]
        return step

    def item(self, states: Pointer, item: Value, slot: Value | int = 0) -> Pointer:
        """The address of an item within contiguous states, `(slots, items, n, columns)`."""
        return states + (slot * self.items + item) * (self.turning.n * self.turning.columns)

    def before(self, step: Value) -> Pointer:
        """The states from which `step` began, in the backward pass."""
        if not self.turning.is_run:
            return self.args.start
        earlier = self.item(self.args.path, constant(0, INTEGER), step - 1)
        return earlier.unless(step.equals(0), self.args.start)

    def share_out(self, count: Value, backward: bool) -> Iterator[Value]:
        """Loop over this thread's part of `count` items or tiles, and do its part of the vector."""
        for share, start, stop in self.args.split(count):
            if self.turning.vector_dim:
                self._move_vector(share, backward)
            yield from loop(start, stop)

    def _move_vector(self, share: Value, backward: bool) -> None:
        args = self.args
        vector_dim = self.turning.vector_dim
        first = self.coordinates - vector_dim
        samples = (args.batch + args.share_count - 1) // args.share_count
        for sample in loop(share * samples, minimum((share + 1) * samples, args.batch)):
            for i in loop(0, vector_dim):
                a = self.a.at(0, sample, first + i)[0]
                b = self.b.at(0, sample, first + i)[0]
                dW = self.dW.at(0, sample, first + i)[0]
                entry = sample * vector_dim + i
                if not backward:
                    args.moved[entry] = args.x[entry] + (a * args.h + b * dW)
                    continue
                coordinate = sample * self.coordinates + first + i
                for out, factor in (args.grad_a, args.h), (args.grad_b, dW), (args.grad_dW, b):
                    with when(out.given()):
                        out[coordinate] = args.grad_moved[entry] * factor

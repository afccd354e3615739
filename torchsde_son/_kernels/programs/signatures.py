"""The arguments that several kernels have in common."""

from ..._jit.arguments import Arguments
from ..._jit.language import INTEGER, Pointer, Value

POLISH_EVERY = 16  # steps between two corrections of the rounding


class Path:
    """`steps` steps of `batch` rotations from `start`. All matrices are contiguous.

    Forwards, the state after a step goes to `path[slots[step]]`, unless that slot is negative.
    Backwards, `path` holds the state after every step, and `slots` index `grad_path` instead.
    """

    def __init__(self, args: Arguments, backward: bool) -> None:
        self.steps, self.batch = args.integer(), args.integer()
        self.start, self.path, self.slots = args.pointer(), args.pointer(), args.pointer(INTEGER)
        if backward:
            self.grad_path, self.grad_start = args.pointer(), args.pointer()

    def before(self, step: Value, n: int) -> Pointer:
        """The states from which `step` began, in the backward pass."""
        return (self.path + (step - 1) * self.batch * (n * n)).unless(step.equals(0), self.start)


class Turns(Path):
    """A path that turns by the coordinates `a h + b dW`, each `(steps, batch, dim)`.

    They may have any strides. Their gradients are contiguous, and null where not wanted.
    """

    def __init__(self, args: Arguments, backward: bool) -> None:
        super().__init__(args, backward)
        self.h, self.a, self.b, self.dW = args.real(), args.array(3), args.array(3), args.array(3)
        if backward:
            self.grad_a, self.grad_b, self.grad_dW = (args.pointer() for _ in range(3))

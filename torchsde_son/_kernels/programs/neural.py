"""Whole blocks of Euler steps for n = 2 and 3, with perceptrons for the drift and the diffusion.

A perceptron reads the state, then the time if it has a time input, then the sample's context.
"""

from collections.abc import Iterator

from ..._jit.arguments import Arguments
from ..._jit.elementary import softplus
from ..._jit.language import INTEGER, VECTOR_BYTES, Value, itemsize, lanes, loop, where
from ..design import Design
from .closed_form import Matrix, Retraction, add, flat, square
from .perceptron import Perceptron, Units
from .signatures import Path
from .small import MatrixVariable, Tile, keep, recall


class _Job(Path):
    def __init__(self, args: Arguments, design: Design, backward: bool) -> None:
        super().__init__(args, backward)
        self._args, self.design, self.dim = args, design, design.drift_sizes[-1]
        self.times, self.h, self.dW = args.pointer(), args.pointer(), args.array(3)
        self.context, self.context_at = args.pointer(), design.n**2 + design.time_input
        self.width = 2 * VECTOR_BYTES // itemsize()
        self.inputs = Units(self.context_at + design.context_dim, self.width)
        self.drift = Perceptron(args, self.inputs, design.drift_sizes, backward)
        self.diffusion = Perceptron(args, self.inputs, design.diffusion_sizes, backward)

    def shares(self) -> Iterator[tuple[Value, Value, Value]]:
        return self._args.shares((self.batch + (self.width - 1)) // self.width)

    def tile(self, index: Value) -> Tile:
        tile, count = Tile(index, self.batch, self.width), self.design.context_dim
        if count:
            for j in loop(0, count):
                self.inputs[j + self.context_at] = tile.gather(self.context + j, count, 1, 1)[0]
        return tile

    def evaluate(self, tile: Tile, step: Value, R: Matrix) -> tuple[Retraction, list[Value]]:
        """The step's retraction, and the derivative of each coordinate in its raw diffusion."""
        for index, entry in enumerate(flat(R)):
            self.inputs[index] = entry
        if self.design.time_input:
            self.inputs[self.design.n**2] = self.times[step]
        self.drift.forward()
        self.diffusion.forward()
        scales = [softplus(self.diffusion.outputs[j]) for j in range(self.diffusion.outputs.count)]
        z, slopes = [], []
        for j, dW in enumerate(tile.read(self.dW, step, self.dim)):
            scale, slope = scales[j % len(scales)]
            z.append(self.drift.outputs[j] * self.h[step] + scale * dW)
            slopes.append(slope * dW)
        return Retraction(self._args, self.design.kind, z), slopes


def march(args: Arguments, design: Design) -> None:
    job = _Job(args, design, backward=False)
    for _, start, stop in job.shares():
        for index in loop(start, stop):
            tile = job.tile(index)
            R = MatrixVariable(tile.load(job.start, 0, design.n**2), tile)
            for step in loop(0, job.steps):
                R.value = job.evaluate(tile, step, R.value)[0].turn(R.value, world=False)
                keep(tile, job, step, R)


def march_backward(args: Arguments, design: Design) -> None:
    """Each share writes its own row of the parameters' gradients, so that the sum is repeatable."""
    job = _Job(args, design, backward=True)
    grad_context, grad_parameters = args.pointer(), args.pointer()
    gradients = job.drift.gradients + job.diffusion.gradients
    grad_inputs = Units(job.inputs.count, job.width)
    for share, start, stop in job.shares():
        for gradient in gradients:
            gradient.clear()
        for index in loop(start, stop):
            tile = job.tile(index)
            grad_inputs.clear()
            _tile_backward(job, tile, index, grad_inputs)
            if design.context_dim:
                for j in loop(0, design.context_dim):
                    tile.scatter(
                        grad_context + j, design.context_dim, [grad_inputs[j + job.context_at]]
                    )
        out = grad_parameters + share * sum(gradient.count for gradient in gradients)
        for gradient in gradients:
            for i in loop(0, gradient.count):
                out[i] = gradient[i].fold()
            out += gradient.count


def _tile_backward(job: _Job, tile: Tile, index: Value, grad_inputs: Units) -> None:
    n, scales = job.design.n, job.diffusion.grad_outputs
    # Spare lanes must not count towards the parameters' gradients.
    own = Value(lanes(job.width, INTEGER)(list(range(job.width)))) + index * job.width < job.batch
    G = MatrixVariable([0.0] * n**2, tile)
    for done in loop(0, job.steps):
        step = job.steps - 1 - done
        recall(tile, job, step, G)
        R = square(tile.load(job.before(step, n), 0, n**2))
        retraction, slopes = job.evaluate(tile, step, R)
        grad_R, grad_z = retraction.turn_back(R, G.value, world=False)
        scales.clear()
        for j, grad in enumerate(where(own, grad, 0) for grad in grad_z):
            job.drift.grad_outputs[j] = grad * job.h[step]
            scales[j % scales.count] += grad * slopes[j]
        for entry in range(n**2):
            grad_inputs[entry] = 0.0
        job.drift.backward(grad_inputs)
        job.diffusion.backward(grad_inputs)
        G.value = add(grad_R, square([grad_inputs[entry] for entry in range(n**2)]))
    tile.store(job.grad_start, 0, flat(G.value))

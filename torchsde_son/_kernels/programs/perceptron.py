"""A tanh perceptron and its backward pass, with one sample in each lane."""

import itertools
from collections.abc import Sequence

from ..._jit.arguments import Arguments
from ..._jit.elementary import tanh
from ..._jit.language import (
    Operand,
    Pointer,
    Value,
    Variable,
    constant,
    lanes,
    loop,
    scratch,
    shuffle,
    spans,
)


class Units:
    """`count` vectors of lanes in scratch memory."""

    def __init__(self, count: int, width: int) -> None:
        self.count, self.width, self._data = count, width, scratch(count * width)

    def __getitem__(self, index: Operand) -> Value:
        return self._data.vector(index * self.width, self.width)

    def __setitem__(self, index: Operand, x: Operand) -> None:
        self._data[index * self.width] = constant(x, lanes(self.width))

    def clear(self) -> None:
        for index in loop(0, self.count):
            self[index] = 0.0


def _apply(out: Units, x: Units, weight: Pointer, flip: bool) -> None:
    """`out += weight x`, or with `flip` the transpose, four outputs at a time."""
    down, along = (1, out.count) if flip else (x.count, 1)
    for first, count in spans(out.count, 4):
        sums = [Variable(out[first + i]) for i in range(count)]
        for start, unrolled in spans(x.count, 3):
            for k in (start + offset for offset in range(unrolled)):
                for i, total in enumerate(sums):
                    total.value += x[k] * (weight + (first * down + k * along))[i * down]
        for i, total in enumerate(sums):
            out[first + i] = total.value


def _halves(x: Value) -> list[Value]:
    half = x.type.count // 2
    return [shuffle(x, x, range(start, start + half)) for start in (0, half)]


class Perceptron:
    """Reads a weight and a bias for each layer from the arguments. `inputs` is filled outside."""

    def __init__(
        self, args: Arguments, inputs: Units, sizes: Sequence[int], backward: bool
    ) -> None:
        self._layers = [(args.pointer(), args.pointer()) for _ in sizes]
        self._values = [inputs, *(Units(size, inputs.width) for size in sizes)]
        self.outputs = self._values[-1]
        if backward:
            self._deltas = [Units(size, inputs.width) for size in sizes]
            self.grad_outputs = self._deltas[-1]
            # In the order of the arguments. Lanes are only summed at the very end.
            self.gradients = [
                Units(count, inputs.width // 2)
                for x, y in itertools.pairwise(self._values)
                for count in (y.count * x.count, y.count)
            ]

    def forward(self) -> None:
        for (weight, bias), (x, y) in zip(
            self._layers, itertools.pairwise(self._values), strict=True
        ):
            for i in loop(0, y.count):
                y[i] = bias[i]
            _apply(y, x, weight, flip=False)
            if y is not self.outputs:
                for first, count in spans(y.count, 2):
                    for i in (first + offset for offset in range(count)):
                        y[i] = tanh(y[i])

    def backward(self, grad_inputs: Units) -> None:
        """After `forward`, add to `gradients` and `grad_inputs` what `grad_outputs` implies."""
        for layer in reversed(range(len(self._layers))):
            x, delta = self._values[layer], self._deltas[layer]
            grad_weight, grad_bias = self.gradients[2 * layer : 2 * layer + 2]
            for i in loop(0, delta.count):
                low, high = _halves(delta[i])
                grad_bias[i] += low + high
                for start, unrolled in spans(x.count, 9):
                    for k in (start + offset for offset in range(unrolled)):
                        x_low, x_high = _halves(x[k])
                        index = i * x.count + k
                        grad_weight[index] = grad_weight[index] + low * x_low + high * x_high
            below = self._deltas[layer - 1] if layer else grad_inputs
            if layer:
                below.clear()
            _apply(below, delta, self._layers[layer][0], flip=True)
            if layer:
                for k in loop(0, x.count):
                    below[k] *= 1 - x[k] * x[k]

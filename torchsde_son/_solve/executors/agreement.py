"""Whether a kernel's results are those of eager steps, but for rounding."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._common.arrays import irregular_like
from ..._common.graph import stopping_at
from ..._compiler.capture.tape import Tape
from ..._equation.space import State

_ROUNDINGS = 64  # that a few steps and a polish may add up to, relative to the size of the state


def precision(tape: Tape, externals: Sequence[Tensor]) -> float:
    """The coarsest rounding within a step."""
    dtypes = {view.dtype for entry in tape.inner.entries for view in entry.results}
    dtypes.update(x.dtype for x in externals)
    dtypes.update(leaf.dtype for _, leaf in tape.leaves)
    return max(torch.finfo(dtype).eps for dtype in dtypes if dtype.is_floating_point)


@torch.no_grad()
def same_values(start: State, kernel: State, eager: State, eps: float) -> bool:
    """For the ends of some steps from one `start`. NaN agrees with nothing.

    A coefficient may cancel, and lose half its digits. So the parts of the state may differ by
    that share of their largest move, and by their own rounding.
    """
    if start.notes is not None:
        kernel = _without_ties(start, kernel, eager)
    for before, found, expected in zip(start.parts(), kernel.parts(), eager.parts(), strict=True):
        gap = float(torch.dist(found, expected, torch.inf))
        rounding = _ROUNDINGS * torch.finfo(expected.dtype).eps
        if gap <= rounding:
            continue
        move = float(torch.dist(expected, before, torch.inf))
        if not gap <= rounding * float(expected.abs().max()) + eps**0.5 * move:
            return False
    return True


def _without_ties(start: State, kernel: State, eager: State) -> State:
    """Rounding may decide whether a sample meets its event. So the worst few do not count."""
    assert start.notes is not None and kernel.notes is not None and eager.notes is not None
    moving = int((eager.notes != start.notes).any(1).sum())
    gaps = (kernel.notes - eager.notes).abs().amax(1)
    worst = gaps.topk(min(moving // 2, 1 + moving // 8)).indices
    pairs = zip(kernel.parts(), eager.parts(), strict=True)
    return kernel.with_parts(found.index_copy(0, worst, right[worst]) for found, right in pairs)


def first_different_gradient(
    kernel: State, eager: State, inputs: Sequence[Tensor], eps: float
) -> Tensor | None:
    """The first of the `inputs` in which the two ends have different gradients, if any."""
    found = _gradients(kernel, inputs)
    expected = _gradients(eager, inputs)
    sizes = [float(x.nan_to_num(0, 0, 0).norm()) for x in expected]
    # A gradient that is zero in theory is the rounding of the others.
    floor = _ROUNDINGS * eps * max(sizes)
    for x, own, right, size in zip(inputs, found, expected, sizes, strict=True):
        if not torch.equal(own.isfinite(), right.isfinite()):
            return x
        if float((own - right).nan_to_num(0, 0, 0).norm()) > 16 * eps**0.5 * size + floor:
            return x
    return None


def _gradients(end: State, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
    """Along one direction without any symmetry. Nothing else is done to the inputs' graphs."""
    outputs = [part for part in end.parts() if part.requires_grad]
    if not outputs:
        return [torch.zeros_like(x) for x in inputs]
    directions = [irregular_like(part) for part in outputs]
    with stopping_at(inputs):
        found = torch.autograd.grad(
            outputs, inputs, directions, retain_graph=True, allow_unused=True
        )
    pairs = zip(inputs, found, strict=True)
    return [torch.zeros_like(x) if grad is None else grad.to_dense() for x, grad in pairs]

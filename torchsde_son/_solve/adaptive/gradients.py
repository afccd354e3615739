"""Error control for the gradients of an adaptive solve.

The search knows only the state's error, and a gradient may vary much faster than the state: at
rest, or in a parameter that is zero. So one fixed functional of the outputs is differentiated on
the grid and on a companion grid, and the steps are halved until the two agree.
"""

import math
from collections.abc import Callable, Hashable

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual

from ..._common.arrays import irregular_like
from ..._common.graph import Frontier, edge_of
from ..._common.modes import (
    full_precision,
    has_saved_tensor_hooks,
    largest,
    traced,
    transformed,
    without_saved_tensor_hooks,
)
from ..._compat.torch_private import sequence_number
from ..._equation.space import State
from ..._geometry import tangent
from ..._time.grid import Grid
from ..driver import Driver, Tick
from ..problem import Problem
from ..replay import Snapshot
from .companion import companion, halved, step_lengths
from .search import Found

_LOOSEST = 0.5  # the most by which two gradients may differ, as a share of their size
_CLEAR = 0.25  # the part of its bound within which a first agreement is beyond doubt
_MOST_GROWTH = 8  # of the number of steps, beyond `_FEW_STEPS`
_FEW_STEPS = 8192

_SWITCH = "options={'control_gradients': False}"

March = Callable[[Grid, Tick | None], State]  # gives the outputs on a grid, with their graph

# The gradient in each tensor that the outputs depend on, and the outputs' own tangents.
Derivatives = dict[Hashable, Tensor]


def can_control(problem: Problem) -> bool:
    """FSDP expects one backward pass for each forward pass, and a tracer would record ours."""
    if not problem.options.control_gradients or sequence_number is None:
        return False
    return not (traced() or problem.inventory.is_sharded())


class GradientControl:
    """Takes the grid that a search has `found`, or a finer one if its gradients need that."""

    def __init__(self, driver: Driver, found: Found, march: March) -> None:
        problem = driver.problem
        assert problem.tolerance is not None
        self._problem = problem
        self._monitor = driver.monitor
        self._found = found
        self._march = march
        self._tolerance = problem.tolerance
        equation = problem.equation
        self._eps = torch.finfo(equation.autocast or equation.dtype).eps
        R, *vectors = found.states.parts()
        self._scales = [R.new_ones(()), *map(self._scale, vectors)]
        self._patterns = [_unit_pattern(part) for part in found.states.parts()]
        # The gradient of a signal's values passes through its tables, so those must be new too.
        problem.drop_stale_tables()
        self._frontier = Frontier()

    def run(self, tick: Tick) -> tuple[Grid, State]:
        """The grid that was taken in the end, and the outputs on it."""
        if not has_saved_tensor_hooks():
            return self._refine(tick)
        # A `checkpoint` around the solve would answer each backward pass by solving again. So it
        # is shown nothing but the steps that count.
        with Snapshot(self._problem).restored(), without_saved_tensor_hooks():
            grid = self._refine(None)[0]
        return grid, self._march(grid, tick)

    def _refine(self, tick: Tick | None) -> tuple[Grid, State]:
        grid = self._found.grid
        start = Snapshot(self._problem)
        while True:
            rough = self._on_companion(grid, variant=0)
            states = self._march(grid, tick)
            try:
                with Snapshot(self._problem).restored():  # the adjoint calls the equation again
                    fine = self._derivatives(states)
            except Exception as error:  # the user may never ask for the gradient that failed
                self._warn_of_failure(error)
                return grid, states
            fault = self._fault(grid, fine, rough)
            if fault is None:
                return grid, states

            finer = halved(grid, self._tolerance.dt_min)
            way_out = self._advice_if_at_limit(grid, finer)
            if way_out:
                self._warn_of_limit(grid, fault, way_out)
                return grid, states
            del states  # with their graph, before the next is made
            start.restore()
            grid = finer
            # The gradient of one functional may nearly cancel by chance, and so look inaccurate.
            self._patterns = [pattern.roll(1) for pattern in self._patterns]

    # Taking derivatives

    def _scale(self, vectors: Tensor) -> Tensor:
        """The weight of each entry: a rotation's tolerance over its own."""
        rtol = self._tolerance.rtol
        atol = self._tolerance.atol
        own = atol + rtol * vectors.abs().amax((0, 1))
        return torch.where(own > 0, (atol + rtol) / own, 1)

    def _on_companion(self, grid: Grid, variant: int) -> Derivatives | None:
        """None if it fails, as longer steps may. An error of the user's recurs on the grid."""
        try:
            with Snapshot(self._problem).restored():
                other = companion(self._problem, grid, variant)
                return self._derivatives(self._march(other, None))
        except Exception:
            return None

    def _derivatives(self, states: State) -> Derivatives:
        with full_precision(states.R.device):
            return self._gradients(states) | self._tangents(states)

    def _gradients(self, states: State) -> Derivatives:
        each = zip(states.parts(), self._scales, self._patterns, strict=True)
        terms = [(part * (scale * pattern)).sum() for part, scale, pattern in each]
        functional = torch.stack(terms).sum()
        if not functional.requires_grad:
            return {}
        found = self._frontier.gradients(functional)
        if not all(map(_is_finite, found.values())):
            # An overflow from unstable steps vanishes with the weights. No step cures other NaNs.
            zeros = self._frontier.gradients(0 * functional)
            found = {edge: x for edge, x in found.items() if _is_finite(zeros[edge])}
        # Off the group, the gradient depends on when rounding is corrected. It never reaches `y0`.
        R0 = self._problem.y0.R
        if R0.requires_grad and edge_of(R0) in found:
            found[edge_of(R0)] = tangent.project(R0.detach(), found[edge_of(R0)])
        return dict(found.items())

    def _tangents(self, states: State) -> Derivatives:
        """Those of forward mode, scaled so that a norm is a root mean square."""
        found: Derivatives = {}
        if not transformed():
            return found
        for position, (part, scale) in enumerate(zip(states.parts(), self._scales, strict=True)):
            derivative = unpack_dual(part).tangent
            if derivative is not None:
                found[position] = derivative.detach() * scale / math.sqrt(part.numel())
        return found

    # Judging them

    def _fault(self, grid: Grid, fine: Derivatives, rough: Derivatives | None) -> str | None:
        """Two wrong gradients may agree by chance, so a doubtful case needs a second companion."""
        if grid is self._found.grid and not self._disagreement(fine, rough, _CLEAR):
            return None
        fault = self._disagreement(fine, rough)
        if fault:
            return fault
        return self._disagreement(fine, self._on_companion(grid, variant=1))

    def _disagreement(
        self, fine: Derivatives, rough: Derivatives | None, part: float = 1.0
    ) -> str | None:
        """Words for the first derivative that differs by more than that `part` of its bound."""
        if not fine:
            return None
        if rough is None:
            return "they cannot be confirmed, since the solve fails on other steps"
        # A leaf that only one grid knows is one that the equation made for its own use.
        sizes = {key: _norm(x) for key, x in fine.items() if key in rough}
        share = self._allowed_share()
        floor = self._allowed_gap(max(sizes.values(), default=0.0))
        for key, size in sizes.items():
            gap = _norm(fine[key] - rough[key])
            if not math.isfinite(size) or not gap <= part * (share * size + floor):
                return (
                    f"a derivative of shape {tuple(fine[key].shape)} and size {size:.2g} still "
                    f"changes by {gap:.2g} with their length"
                )
        return None

    def _allowed_share(self) -> float:
        """Of a derivative's own size. It is at least what the state itself may be off by."""
        tolerance = self._tolerance.atol + self._tolerance.rtol
        half_the_digits = math.sqrt(max(tolerance, self._eps))
        # With noise, the errors of the steps add up as the root of their number.
        added_up = 10 * tolerance * math.sqrt(len(self._found.grid.counts))
        return min(max(half_the_digits, added_up), _LOOSEST)

    def _allowed_gap(self, largest_size: float) -> float:
        """What is allowed besides. A derivative that is zero in theory is the others' rounding."""
        tolerance = self._tolerance.atol + self._tolerance.rtol
        return max(tolerance / 10, 16 * self._eps * max(1.0, largest_size))

    # Giving up

    def _advice_if_at_limit(self, grid: Grid, finer: Grid) -> str | None:
        """What to tell the user if the steps may not be halved again, and else None."""
        if finer.steps == grid.steps:
            return f"Lower dt_min = {self._tolerance.dt_min:.3g}"
        most = self._problem.options.max_steps
        if finer.steps > most:
            return f"Raise max_steps = {most:g}"
        if finer.steps > max(_FEW_STEPS, _MOST_GROWTH * self._found.grid.steps):
            longest = float(step_lengths(grid).max())
            return (
                "A very fast or stiff term, a kink, chaos, or a jump that is not in 'jump_ts' can "
                f"cause this. Set options={{'dt_max': ...}} below {longest:.3g}"
            )
        return None

    def _warn_of_limit(self, grid: Grid, fault: str, way_out: str) -> None:
        self._monitor.warn_once(
            f"The gradients of this solve may be inaccurate: with {grid.steps} steps, {fault}. "
            f"{way_out}, or raise `rtol` and `atol`. To accept them as they are, pass {_SWITCH}."
        )

    def _warn_of_failure(self, error: Exception) -> None:
        cause = str(error).strip().partition("\n")[0]
        self._monitor.warn_once(
            "The gradients of this solve have no error control, since a trial backward pass "
            f"failed ({type(error).__name__}: {cause:.200}). Choose the option 'dt_max' to suit "
            f"them, and pass {_SWITCH}."
        )


def _unit_pattern(like: Tensor) -> Tensor:
    pattern = irregular_like(like)
    return pattern / torch.linalg.vector_norm(pattern)


def _norm(x: Tensor) -> float:
    """Under `vmap`, the largest."""
    return largest(torch.linalg.vector_norm(x))


def _is_finite(x: Tensor) -> bool:
    return math.isfinite(_norm(x))

"""Chooses the executor for a solve."""

from .._common.modes import transformed
from .._compat.torch_private import can_record
from .._compiler.native import gate
from .._equation.coordinate import CoordinateEquation
from .executors.base import Declined, Executor
from .executors.blockwise import Blockwise
from .executors.compiled import Kernel
from .executors.dynamo import Dynamo
from .problem import Problem
from .step import StepFunction

_LARGE_JOB = 2**19  # samples times steps


def fastest_executor(
    problem: Problem, step: StepFunction, steps: float, retained: bool
) -> Executor | None:
    """One that beats eager steps on a job of so many steps, if there is one.

    Args:
        retained: Whether the graph must survive a backward pass, as in the adjoint.

    Raises:
        Declined: If "compile" was asked for, and nothing can compile this solve.
    """
    equation = step.equation
    asked = problem.options.compile
    has_kernels = gate.is_open() and can_record()
    has_kernels = has_kernels and equation.device.type == "cpu" and not equation.autocast
    decides_each_step = problem.retraction.kind == "tasp"  # it may raise, or draw again
    state_independent = not decides_each_step and _is_state_independent(step)

    if state_independent:  # the blockwise route is already fast, so only a large job gains
        worth_compiling = steps >= 64 and steps * equation.batch > _LARGE_JOB
    else:
        worth_compiling = steps >= 3
    compiles_quickly = step.scheme.is_euler and equation.space.n <= 3
    if has_kernels and worth_compiling and compiles_quickly and problem.inventory.is_all_ours():
        return Kernel(step, problem)
    if state_independent:
        return Blockwise(step, problem.retraction, problem.y0)
    if not asked or not worth_compiling:
        return None
    if has_kernels:
        return Kernel(step, problem)
    if decides_each_step:
        raise Declined(f"large_step={problem.options.large_step!r} decides step by step.")
    if transformed():
        raise Declined("it runs within a `torch.func` transform.")
    if equation.device.type == "cpu" and equation.autocast:  # where `torch.compile` gains nothing
        raise Declined("it runs under autocast, and the kernels compute in full precision.")
    if equation.device.type == "cpu" and gate.enabled and can_record():
        raise Declined("it runs under a tracer or a mode, which must see every operation.")
    return Dynamo(step, problem.retraction.kind, retained)


def _is_state_independent(step: StepFunction) -> bool:
    """Whether all the increments of a block can be formed before any is applied."""
    equation = step.equation
    if type(step) is not StepFunction or not isinstance(equation, CoordinateEquation):
        return False
    # The divergence of frames depends on the states within a step, of which only Euler has none.
    if equation.space.columns and equation.logqp and not step.scheme.is_euler:
        return False
    return not equation.state_dependent

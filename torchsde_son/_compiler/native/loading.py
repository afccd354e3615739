"""Compiles a kernel when it is first needed, and keeps the most recently used ones loaded."""

import functools
from collections.abc import Callable, Hashable
from typing import Concatenate, ParamSpec, cast

import torch

from ..._common.locks import fork_safe_lock
from ..._common.messages import warn
from . import gate
from .signature import Program

_MOST_LOADED = 128  # kernels of each loader; one that is dropped comes back from the disk
_compiling = fork_safe_lock()  # the language writes one function at a time

Choice = ParamSpec("Choice")
Loader = Callable[Concatenate[torch.dtype, Choice], gate.Kernel | None]


def loader(choose: Loader[Choice]) -> Loader[Choice]:
    """Decorates a function that imports a program and passes it to `compile_kernel`.

    That function takes a dtype and hashable arguments. It runs only where LLVM works and the dtype
    has kernels, so it may import llvmlite, and its results are remembered. Call the loader only
    while the gate is open.
    """

    @functools.lru_cache(maxsize=_MOST_LOADED)
    @functools.wraps(choose)
    def load(dtype: torch.dtype, *args: Choice.args, **kwargs: Choice.kwargs) -> gate.Kernel | None:
        if dtype not in (torch.float32, torch.float64):
            return None
        with _compiling:
            if not _llvm_works():
                return None
            return choose(dtype, *args, **kwargs)

    return cast("Loader[Choice]", load)


def _llvm_works() -> bool:
    """Whether machine code can be made and run at all. If not, close the gate and say so."""
    try:
        from .processor import host

        host()
    except (ImportError, OSError, RuntimeError) as error:
        if gate.enabled:
            gate.enabled = False
            warn(f"torchsde_son cannot build its CPU kernels and uses plain torch instead: {error}")
        return False
    return True


def compile_kernel(program: Program, dtype: torch.dtype, *fixed: Hashable) -> gate.Kernel | None:
    """`program` for these fixed arguments. If it cannot be built, warn and return None."""
    from .build import load_machine_code

    with _compiling:
        try:
            address, owner = load_machine_code(program, dtype.itemsize, fixed)
        except Exception as error:  # whatever went wrong, the plain twin gives the same result
            warn(
                f"torchsde_son cannot build its CPU kernel `{program.write.__name__}` for {dtype}, "
                f"and uses plain torch for that one: {type(error).__name__}: {error!s:.300}"
            )
            return None
    return gate.Kernel(address, owner, program.signature(*fixed), dtype)

"""Turns a program into machine code for this processor, through LLVM."""

from collections.abc import Hashable

import llvmlite
from llvmlite import binding, ir

from . import language
from .arguments import Arguments
from .cache import cached
from .processor import host
from .signature import Program

_ENTRY = "kernel"


def _target_machine() -> binding.TargetMachine:
    triple, name, features = host()
    return binding.Target.from_triple(triple).create_target_machine(name, features, opt=2, jit=True)


def _object_code(program: Program, itemsize: int, fixed: tuple[Hashable, ...]) -> bytes:
    module = ir.Module()
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [language.ADDRESS]), _ENTRY)
    with language.define(entry, language.REALS[itemsize]):
        program.write(Arguments(entry.args[0], program.signature(*fixed)), *fixed)

    machine = _target_machine()
    parsed = binding.parse_assembly(str(module))
    parsed.triple = machine.triple
    parsed.data_layout = str(machine.target_data)
    parsed.verify()
    # The kernels are vectorised and unrolled by hand; LLVM's own attempts only cost compile time.
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = False
    tuning.slp_vectorization = False
    tuning.loop_unrolling = False
    passes = binding.create_pass_builder(machine, tuning)
    manager = passes.getModulePassManager()
    manager.run(parsed, passes)
    _free(manager)
    return machine.emit_object(parsed)


def _free(manager: binding.ModulePassManager) -> None:
    """llvmlite never frees one, since an empty method of its first base class hides the right one.

    That would leak memory with every kernel that is compiled.
    """
    dispose = getattr(getattr(binding, "NewPassManager", None), "_dispose", None)
    if dispose is not None:
        dispose(manager)
        manager.detach()  # so that a mended llvmlite does not free it again


def load_machine_code(
    program: Program, itemsize: int, fixed: tuple[Hashable, ...]
) -> tuple[int, binding.ExecutionEngine]:
    """The address of a program's code, and the engine that frees the code when it is dropped."""
    module = program.write.__module__
    name = (module, program.write.__qualname__, itemsize, fixed, llvmlite.__version__, host())
    code = cached(repr(name), module, lambda: _object_code(program, itemsize, fixed))
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    address = engine.get_function_address(_ENTRY)
    if not address:
        raise RuntimeError("LLVM could not link it.")
    return address, engine

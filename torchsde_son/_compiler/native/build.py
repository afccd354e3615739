"""Turns a kernel's Python function into machine code for this processor, and caches it on disk."""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
from llvmlite import binding, ir

from . import language
from .arguments import Arguments
from .signature import Signature

_engines: list[Any] = []  # they own the machine code


@functools.cache
def _processor() -> tuple[str, str, str]:
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()  # raises where memory may not be made executable
    features = binding.get_host_cpu_features().flatten()
    return binding.get_process_triple(), binding.get_host_cpu_name(), features


def _target_machine() -> Any:
    triple, cpu, features = _processor()
    return binding.Target.from_triple(triple).create_target_machine(cpu, features, opt=2, jit=True)


@functools.cache
def _fingerprint() -> bytes:
    """Everything that machine code depends on, besides which kernel it is."""
    package = Path(__file__).parents[2]
    patterns = (
        "_compiler/native/*.py",
        "_compiler/graph/*.py",
        "_kernels/**/*.py",
        "_common/series.py",
    )
    paths = [path for pattern in patterns for path in package.glob(pattern)]
    sources = [path.read_bytes() for path in sorted(paths)]
    return hashlib.sha256(repr((sources, llvmlite.__version__, _processor())).encode()).digest()


def _cache_folder() -> Path:
    if folder := os.environ.get("TORCHSDE_SON_CACHE"):
        return Path(folder)
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "torchsde_son"


def _emit(program: Any, signature: Signature, itemsize: int, fixed: tuple[Any, ...]) -> bytes:
    module = ir.Module()
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), [language.ADDRESS]), "kernel")
    with language.define(entry, language.REALS[itemsize]):
        program(Arguments(entry.args[0], signature), *fixed)

    machine, parsed = _target_machine(), binding.parse_assembly(str(module))
    parsed.triple, parsed.data_layout = machine.triple, str(machine.target_data)
    parsed.verify()
    # The kernels are vectorised and unrolled by hand; LLVM's own attempts only cost compile time.
    tuning = binding.create_pipeline_tuning_options(speed_level=2)
    tuning.loop_vectorization = tuning.slp_vectorization = tuning.loop_unrolling = False
    passes = binding.create_pass_builder(machine, tuning)
    passes.getModulePassManager().run(parsed, passes)
    return machine.emit_object(parsed)


def _cached(name: str, emit: Callable[[], bytes]) -> bytes:
    """The object code, from disk if an intact copy is there. The cache is optional throughout."""
    file = hashlib.sha256(_fingerprint() + name.encode()).hexdigest()[:32]
    with contextlib.suppress(OSError, RuntimeError):
        stored = (_cache_folder() / file).read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    code = emit()
    with contextlib.suppress(OSError, RuntimeError):
        _cache_folder().mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=_cache_folder(), delete=False) as temporary:
            temporary.write(hashlib.sha256(code).digest() + code)
        os.replace(temporary.name, _cache_folder() / file)
    return code


def compile_kernel(
    program: Any, signature: Signature, itemsize: int, fixed: tuple[Any, ...]
) -> int:
    """The address of a program, specialised for `fixed`, whose `repr` must identify it."""
    name = repr((program.__module__, program.__name__, itemsize, fixed))
    code = _cached(name, lambda: _emit(program, signature, itemsize, fixed))
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _target_machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    _engines.append(engine)
    return engine.get_function_address("kernel")

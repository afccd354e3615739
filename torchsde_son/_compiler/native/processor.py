"""The processor that kernels are compiled for."""

import functools
from typing import NamedTuple

from llvmlite import binding


class Processor(NamedTuple):
    """As LLVM names it."""

    triple: str
    name: str
    features: str

    @property
    def register_bytes(self) -> int:
        """The size of its widest vector registers."""
        features = self.features.split(",")
        if "+avx512f" in features:
            return 64
        if "+avx" in features:
            return 32
        return 16

    @property
    def register_count(self) -> int:
        """How many of those it has."""
        if self.triple.startswith("x86") and self.register_bytes < 64:
            return 16
        return 32


@functools.cache
def host() -> Processor:
    """Start LLVM, and describe this machine. It raises where memory may not be made executable."""
    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    binding.check_jit_execution()
    features = binding.get_host_cpu_features().flatten()
    return Processor(binding.get_process_triple(), binding.get_host_cpu_name(), features)

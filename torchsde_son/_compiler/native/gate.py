"""The one way to launch a kernel, and the only code that takes the address of a tensor.

A launch that does not fit the kernel's signature returns None, and the caller runs its plain twin.
Outputs are allocated here, so they overlap nothing and have the declared size.
"""

import ctypes
import os
import struct
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, get_num_threads
from torch.compiler import is_compiling

from ..._common.modes import unwatched
from ..._compat.torch_private import EXTENSION_FILE, empty_on_cpu, guard, has_storage, watched
from .layout import SUMMARISED, Argument, Layout, Misfit, summary
from .signature import FLAGS, SHARES, Signature

enabled = os.environ.get("TORCHSDE_SON_KERNELS") != "0"
allocate = empty_on_cpu

_MOST_LAYOUTS = 256  # that one kernel remembers
_unpack_word = struct.Struct("q").unpack
_pack_double = struct.Struct("d").pack


def is_open() -> bool:
    """Whether anything may launch now."""
    return enabled and unwatched()


class Kernel:
    """Compiled code. Call it with its inputs in order, then whether each optional output is wanted.

    It returns the outputs and the flags that it raised, or None if it did not launch. An output
    that was not wanted is None.

    The machine code at `address` lives as long as its `owner` does. The kernel holds the only
    reference to that, so dropping the kernel frees the code, and no launch can outlive it.
    """

    def __init__(
        self, address: int, owner: object, signature: Signature, dtype: torch.dtype
    ) -> None:
        self._address = address
        self._owner = owner
        self._signature = signature
        self._dtype = dtype
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)
        defaults = [getattr(x, "default", 0) for x in signature.inputs().values()]
        self._defaults = np.array(defaults, dtype=f"f{dtype.itemsize}")
        self._layouts: dict[tuple[object, ...], Layout] = {}
        self._last: dict[tuple[object, ...], Layout] = {}  # by threads and the arguments' types

    # An eager step is a few microseconds, most of them here, so this calls as little as it can.
    def __call__(self, *given: Any) -> tuple[list[Tensor], int] | None:
        if not enabled or is_compiling() or watched():
            return None
        kinds = (get_num_threads(), *map(type, given))
        layout = self._last.get(kinds)
        if layout is None or not layout.fits_again(given):
            try:
                layout = self._find_layout(given, kinds)
            except Misfit:
                return None

        words = layout.words[:]
        itemsize = self._dtype.itemsize
        copies = []  # which must live until the kernel returns
        for position, word, span, copied in layout.tensors:
            x = given[position]
            # A storage can shrink beneath its tensor, as when sharded weights are released.
            if x.untyped_storage().nbytes() < (x.storage_offset() + span) * itemsize:
                return None
            if copied:
                x = x.contiguous()
                copies.append(x)
            address = x.data_ptr()
            if not address:
                return None
            words[word] = address
        for position, word in layout.numbers:
            number = given[position]
            if type(number) is float:
                (number,) = _unpack_word(_pack_double(number))
            words[word] = number
        for position, word in layout.slots:
            words[word] = given[position].of_step.ctypes.data

        outputs = []
        for word, shape, strides in layout.outputs:
            output: Any = None
            if shape is not None:
                output = allocate(shape, strides, self._dtype)
                words[word] = output.data_ptr()
            outputs.append(output)

        if words[SHARES] > 1 and _pool.is_usable:
            _pool.run(self._address, words.buffer_info()[0], layout.threads)
        else:
            self._function(words.buffer_info()[0])
        return outputs, words[FLAGS]

    def _find_layout(self, given: Sequence[Argument], kinds: tuple[object, ...]) -> Layout:
        """The slow way, for arguments that are not like the last ones."""
        tensors = []
        description: list[object] = [kinds]
        for x in given:
            if isinstance(x, Tensor):
                if not _is_plain_memory(x):
                    raise Misfit
                tensors.append(x)
                description.append((x.dtype, x.shape, x.stride()))
            elif type(x) in SUMMARISED:
                description.append(summary(x))

        key = tuple(description)
        layout = self._layouts.get(key)
        if layout is None:
            layout = Layout(self._signature, self._dtype, given, get_num_threads())
            for position, word in layout.defaults:
                layout.words[word] = self._defaults[position:].ctypes.data
            for table, word in layout.tables:
                layout.words[word] = table.words.ctypes.data
            if len(self._layouts) >= _MOST_LAYOUTS:
                self._layouts.clear()
            self._layouts[key] = layout
        layout.has_same_tensors = guard(tensors)
        self._last[kinds] = layout
        return layout


def _is_plain_memory(x: Tensor) -> bool:
    """Some tensors have no memory, or a sign that is not yet applied to it."""
    if type(x) not in (Tensor, torch.nn.Parameter):
        return False
    return x.is_cpu and has_storage(x) and not x.is_neg() and not x.is_nested


class _ThreadPool:
    """torch's own OpenMP threads. A second pool would compete with them, since they spin.

    A forked process inherits OpenMP's record of the threads but not the threads, and would wait for
    them for ever. There one thread does all the shares of a launch, with the same result.
    """

    def __init__(self) -> None:
        self._was_used = False
        self._parallel: Callable[[int, int, int, int], None]
        try:
            parallel = ctypes.CDLL(EXTENSION_FILE).GOMP_parallel
        except (OSError, AttributeError, TypeError):
            self.is_usable = False
            return
        parallel.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
        parallel.restype = None
        self._parallel = parallel
        self.is_usable = not _is_forked()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._abandon)

    def run(self, function: int, argument: int, threads: int) -> None:
        """Always on the whole team: OpenMP would end and restart threads for a smaller one."""
        self._was_used = True
        self._parallel(function, argument, threads, 0)

    def _abandon(self) -> None:
        self.is_usable = False
        if self._was_used:
            # A kernel started the threads, so torch's own operations would now hang as well.
            torch.set_num_threads(1)


def _is_forked() -> bool:
    """Whether this process is a fork that was made before the package was imported.

    Linux marks a process that has forked and not since started another program.
    """
    forked_without_exec = 0x40
    try:
        after_name = Path("/proc/self/stat").read_bytes().rpartition(b")")[2]
        return bool(int(after_name.split()[6]) & forked_without_exec)
    except (OSError, IndexError, ValueError):
        return False


_pool = _ThreadPool()

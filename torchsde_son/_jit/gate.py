"""The one way to launch a kernel, and the only code that takes the address of a tensor.

A launch that does not fit the kernel's signature returns None, and the caller runs its plain twin.
Outputs are allocated here, so they overlap nothing and have the declared size.
"""

import ctypes
import functools
import math
import os
import struct
import threading
from array import array
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._common.messages import warn
from .._common.modes import unwatched
from .._common.torch_private import EXTENSION_FILE, has_storage
from .signature import Keeps, Length, Number, Reads, Signature, Slots, Strided, Writes

# A launch passes 64-bit words: this header, the lengths, the strides, then one for each argument.
TICKET, FLAGS, SHARES, HEADER = range(4)

enabled = os.environ.get("TORCHSDE_SON_KERNELS") != "0"

_WORK_PER_THREAD = 10_000  # nanoseconds; waking a thread for less does not pay
_MOST_LAYOUTS = 256
_CPU, _Parameter = torch.device("cpu"), torch.nn.Parameter
_compiling = threading.RLock()
_AS_WORD, _AS_DOUBLE = struct.Struct("q").unpack, struct.Struct("d").pack


def is_open() -> bool:
    """Whether anything may launch now."""
    return enabled and unwatched()


def allocate(shape: Sequence[int], dtype: torch.dtype) -> Tensor:
    return torch.empty(*shape, dtype=dtype, device=_CPU)


class _Layout(NamedTuple):
    """All that follows from the dtypes, shapes and strides of a launch's arguments."""

    words: list[int]  # the header, the lengths and the strides
    inputs: list[tuple[int, bool] | int | None]  # see `Kernel._bind`
    outputs: list[tuple[int, ...] | None]


class Kernel:
    """Compiled code. Call it with its inputs in order, then whether each optional output is wanted.

    It returns the outputs and then the flags that it raised, or None if it did not launch.
    """

    def __init__(self, address: int, signature: Signature, dtype: torch.dtype) -> None:
        self._address, self._signature, self._dtype = address, signature, dtype
        self._function = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address)
        declared = signature.arguments.values()
        self._inputs = [x for x in declared if not isinstance(x, Writes)]
        self._outputs = [x for x in declared if isinstance(x, Writes)]
        defaults = [getattr(x, "default", 0) for x in self._inputs]
        self._defaults = np.array(defaults, dtype=f"f{dtype.itemsize}")
        self._layouts: dict[Any, _Layout | None] = {}

    def __call__(self, *given: Any) -> list[Any] | None:
        if not (enabled and unwatched()):
            return None
        key: list[Any] = [threads := torch.get_num_threads()]
        for x in given:
            kind = type(x)
            if kind is Tensor or kind is _Parameter:
                # Some tensors have no memory, or a sign that is not yet applied to it.
                if not (x.is_cpu and has_storage(x)) or x.is_neg() or x.is_nested:
                    return None
                key += (x.dtype, x.shape, x.stride())
            elif kind is Slots:
                key += (kind, len(x.of_step), len(x.kept))
            else:
                key.append(x if kind is bool or kind is range else kind)
        if (layout := self._layouts.get(found := tuple(key))) is None:
            if len(self._layouts) >= _MOST_LAYOUTS:
                self._layouts.clear()
            layout = self._layouts[found] = self._lay_out(given, threads)
            if layout is None:
                return None

        words, copies, size = layout.words.copy(), [], self._dtype.itemsize
        for x, plan in zip(given, layout.inputs, strict=False):
            if type(plan) is tuple:
                # A storage can shrink beneath its tensor, as when sharded weights are released.
                if x.untyped_storage().nbytes() < (x.storage_offset() + plan[0]) * size:
                    return None
                if plan[1]:
                    copies.append(x := x.contiguous())
                if not (address := x.data_ptr()):
                    return None
                words.append(address)
            elif plan is not None:
                words.append(plan)
            elif type(x) is Slots:
                words.append(x.of_step.ctypes.data)
            else:
                words.append(_AS_WORD(_AS_DOUBLE(x))[0] if type(x) is float else x)
        results: list[Any] = []
        for shape in layout.outputs:
            results.append(out := shape and allocate(shape, self._dtype))
            words.append(0 if out is None else out.data_ptr())  # type: ignore[union-attr]

        memory = array("q", words)
        if words[SHARES] > 1 and (fork_join := _fork_join()):
            # Always the whole team: OpenMP would end and restart threads for a smaller one.
            fork_join(self._address, memory.buffer_info()[0], threads, 0)
        else:
            self._function(memory.buffer_info()[0])
        results.append(memory[FLAGS])
        return results

    def _lay_out(self, given: Sequence[Any], threads: int) -> _Layout | None:
        signature, wanted = self._signature, list(given[len(self._inputs) :])
        if len(given) != len(self._inputs) + sum(x.optional for x in self._outputs):
            raise TypeError(f"{len(given)} arguments do not match {list(signature.arguments)}.")
        pairs, lengths = list(zip(self._inputs, given, strict=False)), dict[Any, Any]()
        if not all(self._fits(declared, x, lengths) for declared, x in pairs):
            return None
        if not all(lengths.values()) or lengths.get("batch") == 0:  # nothing to compute
            return None
        work = signature.cost * lengths["batch"] * lengths.get("steps", 1)
        lengths["shares"] = max(1, min(threads, int(work / _WORK_PER_THREAD)))
        tiles = -(-lengths["batch"] // signature.width)
        if lengths.setdefault("tiles", tiles) != tiles:
            return None

        words = [0, 0, lengths["shares"], *(lengths[name] for name in signature.lengths())]
        for declared, x in pairs:
            if isinstance(declared, Strided):
                if (strides := _broadcast(x, _shape(declared.axes, lengths))) is None:
                    return None
                words += strides
        outputs = [
            None if declared.optional and not wanted.pop(0) else _shape(declared.axes, lengths)
            for declared in self._outputs
        ]
        return _Layout(words, [self._bind(i, *pair) for i, pair in enumerate(pairs)], outputs)

    def _fits(self, declared: Any, x: Any, lengths: dict[Any, Any]) -> bool:
        """Whether `x` is as declared, with the `lengths` known so far. It adds its own to them."""

        def agree(axes: Sequence[Any], shape: Sequence[Any]) -> bool:
            return len(axes) == len(shape) and all(
                length == (axis if isinstance(axis, int) else lengths.setdefault(axis, length))
                for axis, length in zip(axes, shape, strict=True)
            )

        if isinstance(declared, Number):
            return type(x) is declared.type
        if isinstance(declared, Length):
            return type(x) is range and agree([declared.axis], [len(x)])
        if isinstance(declared, Keeps):
            return type(x) is Slots and agree(("steps", "kept"), (len(x.of_step), len(x.kept)))
        if x is None:
            return isinstance(declared, Strided)
        if type(x) not in (Tensor, _Parameter) or x.dtype != self._dtype:
            return False
        if isinstance(declared, Strided):
            return True
        if declared.axes[0] is not ...:
            return agree(declared.axes, x.shape)
        count = max(0, x.ndim - len(declared.axes) + 1)
        lead = tuple(x.shape[:count])
        axes, shape = ("batch", *declared.axes), (math.prod(lead), (None, *lead), *x.shape[count:])
        return agree(axes, shape)

    def _bind(self, index: int, declared: Any, x: Any) -> tuple[int, bool] | int | None:
        """For a tensor, how many elements it spans and whether to copy it. For None, an address."""
        if x is None:
            return self._defaults[index:].ctypes.data
        if not isinstance(x, Tensor):
            return 0 if isinstance(declared, Length) else None
        span = 1 + sum((n - 1) * stride for n, stride in zip(x.shape, x.stride(), strict=True))
        return span, isinstance(declared, Reads) and not x.is_contiguous()


def _shape(axes: Sequence[Any], lengths: dict[Any, Any]) -> tuple[int, ...]:
    if axes[0] is ...:
        return (*lengths[...][1:], *_shape(axes[1:], lengths))
    return tuple(axis if isinstance(axis, int) else lengths[axis] for axis in axes)


def _broadcast(x: Tensor | None, shape: tuple[int, ...]) -> list[int] | None:
    """The strides of `x` over `shape`, which are zero where it repeats."""
    own = [] if x is None else list(zip(x.shape, x.stride(), strict=True))
    own = [(1, 0)] * (len(shape) - len(own)) + own
    if len(own) > len(shape) or any(n not in (1, m) for (n, _), m in zip(own, shape, strict=True)):
        return None
    return [stride if n > 1 else 0 for n, stride in own]


@functools.cache
def _fork_join() -> Callable[[int, int, int, int], None] | None:
    """The entry to torch's OpenMP pool, if it has one.

    A second pool would compete with torch's workers, which spin for a while after each operation.
    """
    try:
        entry = ctypes.CDLL(EXTENSION_FILE).GOMP_parallel
    except (OSError, AttributeError):
        return None
    entry.argtypes = [ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint]
    entry.restype = None
    return entry


def build(find: Callable[[], Any], dtype: torch.dtype, *fixed: Any) -> Kernel | None:
    """Compile the program that `find` imports, for these fixed arguments.

    Where machine code cannot be made or run, this warns once, closes the gate and returns None.
    """
    global enabled
    with _compiling:
        if not enabled:
            return None
        try:
            from .compiler import compile_kernel

            program = find()
            signature = program.signature(*fixed)
            return Kernel(
                compile_kernel(program, signature, dtype.itemsize, fixed), signature, dtype
            )
        except (ImportError, OSError, RuntimeError) as error:
            enabled = False
            warn(f"torchsde_son cannot build its CPU kernels and uses plain torch instead: {error}")
            return None

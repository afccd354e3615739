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
from typing import Any

import numpy as np
import torch
from torch import Tensor, get_num_threads
from torch.compiler import is_compiling

from ..._common.messages import warn
from ..._common.modes import unwatched
from ..._compat.torch_private import EXTENSION_FILE, empty_on_cpu, guard, has_storage, watched
from .signature import (
    FLAGS,
    SHARES,
    Keeps,
    Length,
    Number,
    Reads,
    Signature,
    Slots,
    Strided,
    Writes,
)

enabled = os.environ.get("TORCHSDE_SON_KERNELS") != "0"

_WORK_PER_THREAD = 10_000  # nanoseconds; waking a thread for less does not pay
_MOST_LAYOUTS = 256
_PLAIN = Tensor, torch.nn.Parameter
_compiling = threading.RLock()
_AS_WORD, _AS_DOUBLE = struct.Struct("q").unpack, struct.Struct("d").pack


def is_open() -> bool:
    """Whether anything may launch now."""
    return enabled and unwatched()


allocate = empty_on_cpu


class _Layout:
    """All that follows from the dtypes, shapes and strides of a launch's arguments."""

    def __init__(self, words: list[int], threads: int) -> None:
        self.words, self.threads = array("q", words), threads
        # Each of these begins with the position of an argument, and that of its word.
        self.tensors: list[tuple[int, int, int, bool]] = []  # its span, and whether to copy it
        self.numbers: list[tuple[int, int]] = []
        self.others: list[tuple[int, int, Any]] = []  # what it must be like
        self.outputs: list[tuple[int, Any, Any]] = []  # a word, a shape and strides
        self.is_repeated: Callable[..., bool] = lambda *_: False

    def fits_again(self, given: Sequence[Any]) -> bool:
        """For arguments of the same types as last time."""
        for i, _, expected in self.others:
            if _summary(given[i]) != expected:
                return False
        return self.is_repeated(*[given[x[0]] for x in self.tensors])


def _summary(x: Any) -> Any:
    return (len(x.of_step), len(x.kept)) if type(x) is Slots else x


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
        self._last: dict[Any, _Layout] = {}  # by the types of the arguments

    def __call__(self, *given: Any) -> list[Any] | None:
        if not enabled or is_compiling() or watched():
            return None
        layout = self._last.get(kinds := (get_num_threads(), *map(type, given)))
        if layout is None or not layout.fits_again(given):
            if (layout := self._find_layout(given, kinds)) is None:
                return None
            self._last[kinds] = layout

        words, copies, size = layout.words[:], [], self._dtype.itemsize
        for i, word, span, copied in layout.tensors:
            x = given[i]
            # A storage can shrink beneath its tensor, as when sharded weights are released.
            if x.untyped_storage().nbytes() < (x.storage_offset() + span) * size:
                return None
            if copied:
                copies.append(x := x.contiguous())
            words[word] = address = x.data_ptr()
            if not address:
                return None
        for i, word in layout.numbers:
            words[word] = _AS_WORD(_AS_DOUBLE(x))[0] if type(x := given[i]) is float else x
        for i, word, _ in layout.others:
            if type(x := given[i]) is Slots:
                words[word] = x.of_step.ctypes.data
        results: list[Any] = []
        for word, shape, strides in layout.outputs:
            results.append(out := shape and allocate(shape, strides, self._dtype))
            if shape:
                words[word] = out.data_ptr()

        if words[SHARES] > 1 and (fork_join := _fork_join()):
            # Always the whole team: OpenMP would end and restart threads for a smaller one.
            fork_join(self._address, words.buffer_info()[0], layout.threads, 0)
        else:
            self._function(words.buffer_info()[0])
        results.append(words[FLAGS])
        return results

    def _find_layout(self, given: Sequence[Any], kinds: tuple[Any, ...]) -> _Layout | None:
        key, tensors = [kinds], []
        for x in given:
            if isinstance(x, Tensor):
                # Some tensors have no memory, or a sign that is not yet applied to it.
                if (
                    type(x) not in _PLAIN
                    or not (x.is_cpu and has_storage(x))
                    or x.is_neg()
                    or x.is_nested
                ):
                    return None
                key.append((x.dtype, x.shape, x.stride()))
                tensors.append(x)
            elif type(x) in (Slots, bool, range):
                key.append(_summary(x))
        if (layout := self._layouts.get(found := tuple(key))) is None:
            if len(self._layouts) >= _MOST_LAYOUTS:
                self._layouts.clear()
            layout = self._layouts[found] = self._lay_out(given, kinds[0])
        if layout:
            layout.is_repeated = guard(tensors)
        return layout

    def _lay_out(self, given: Sequence[Any], threads: int) -> _Layout | None:
        signature, count = self._signature, len(self._inputs)
        if len(given) != count + sum(x.optional for x in self._outputs):
            raise TypeError(f"{len(given)} arguments do not match {list(signature.arguments)}.")
        pairs, lengths = list(zip(self._inputs, given, strict=False)), dict[Any, Any]()
        if not all(self._fits(declared, x, lengths) for declared, x in pairs):
            return None
        if not all(lengths.values()) or any(type(x) is not bool for x in given[count:]):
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
        layout, first = _Layout(words + [0] * len(signature.arguments), threads), len(words)
        for i, (declared, x) in enumerate(pairs):
            if x is None:
                layout.words[first + i] = self._defaults[i:].ctypes.data
            elif isinstance(x, Tensor):
                span = 1 + sum((n - 1) * step for n, step in zip(x.shape, x.stride(), strict=True))
                copied = isinstance(declared, Reads) and not x.is_contiguous()
                layout.tensors.append((i, first + i, span, copied))
            elif isinstance(declared, Number):
                layout.numbers.append((i, first + i))
        layout.others = [
            (i, first + i, _summary(x))
            for i, x in enumerate(given)
            if type(x) in (Slots, bool, range)
        ]
        wanted = iter(given[count:])
        for word, output in enumerate(self._outputs, first + count):
            shape = _shape(output.axes, lengths)
            strides = [math.prod(shape[i + 1 :]) for i in range(len(shape))]
            layout.outputs.append(
                (word, None if output.optional and not next(wanted) else shape, tuple(strides))
            )
        return layout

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
        if not isinstance(x, Tensor) or x.dtype != self._dtype:
            return False
        if isinstance(declared, Strided):
            return True
        if declared.axes[0] is not ...:
            return agree(declared.axes, x.shape)
        count = max(0, x.ndim - len(declared.axes) + 1)
        lead = tuple(x.shape[:count])
        axes, shape = ("batch", *declared.axes), (math.prod(lead), (None, *lead), *x.shape[count:])
        return agree(axes, shape)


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
            from .build import compile_kernel

            program = find()
            signature = program.signature(*fixed)
            return Kernel(
                compile_kernel(program, signature, dtype.itemsize, fixed), signature, dtype
            )
        except (ImportError, OSError, RuntimeError) as error:
            enabled = False
            warn(f"torchsde_son cannot build its CPU kernels and uses plain torch instead: {error}")
            return None

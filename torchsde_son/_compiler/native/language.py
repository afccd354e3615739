"""A small language for vectorised kernels, embedded in Python.

Running a kernel's Python function does no arithmetic: each operation on a `Value` emits an LLVM
instruction. So ordinary Python (lists, `range`, `if`) is resolved at compile time, while `loop`,
`when` and `Variable` are control flow and state at run time.
"""

from __future__ import annotations

import contextlib
import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np
from llvmlite import ir

INTEGER = ir.IntType(64)
WORD = ir.IntType(32)
ADDRESS = ir.PointerType()
REALS = {4: ir.FloatType(), 8: ir.DoubleType()}

VECTOR_BYTES = 32  # of the hand-written kernels' vectors. LLVM splits what a processor cannot hold.
_CACHE_LINE = 64  # bytes
_MOST_ON_STACK = 4096  # bytes of one array; larger ones could overflow a thread's stack

Operand: TypeAlias = "Value | float"
Index: TypeAlias = "Value | int"


class _Function:
    """The LLVM function being written. `loading` lets only one kernel be written at a time."""

    stack: list[_Function] = []  # noqa: RUF012  A subroutine is written amid its caller.

    def __init__(self, function: ir.Function, real: ir.Type) -> None:
        self.real = real
        self.entry = ir.IRBuilder(function.append_basic_block())  # for allocations
        self.body = function.append_basic_block()
        self.builder = ir.IRBuilder(self.body)
        self.heap: list[ir.Value] = []  # variables that hold what is freed on return, or null


@contextlib.contextmanager
def define(function: ir.Function, real: ir.Type) -> Iterator[None]:
    """Write the body of `function`, with `real` as its floating-point type."""
    current = _Function(function, real)
    _Function.stack.append(current)
    try:
        yield
        current.entry.branch(current.body)
        for slot in current.heap:
            memory = current.builder.load(slot, typ=ADDRESS)
            current.builder.call(_declare("free", ir.VoidType(), [ADDRESS]), [memory])
        current.builder.ret_void()
    finally:
        _Function.stack.pop()


def builder() -> ir.IRBuilder:
    return _Function.stack[-1].builder


def real() -> ir.Type:
    """The kernel's floating-point type."""
    return _Function.stack[-1].real


def itemsize() -> int:
    """The size in bytes of the kernel's floating-point type."""
    if real() == REALS[4]:
        return 4
    return 8


def epsilon() -> float:
    """The gap between 1 and the next number of the kernel's floating-point type."""
    return float(np.finfo(f"f{itemsize()}").eps)


def _declare(name: str, result: ir.Type, arguments: list[ir.Type]) -> ir.Function:
    module = builder().module
    if name not in module.globals:
        ir.Function(module, ir.FunctionType(result, arguments), name)
    return module.globals[name]


# Numbers


class _Splat(ir.Value):
    """The same number in every lane, which is much shorter to write out than a list of them."""

    def __init__(self, type: ir.VectorType, number: float) -> None:
        self.type = type
        self._text = f"splat ({ir.Constant(type.element, number)})"

    def get_reference(self) -> str:
        return self._text


def constant(x: Operand, type: ir.Type) -> Value:
    """`x` as a value of `type`. Numbers and scalars are repeated in every lane."""
    is_vector = isinstance(type, ir.VectorType)
    if not isinstance(x, Value):
        if is_vector:
            return Value(_Splat(type, x))
        return Value(ir.Constant(type, x))
    if x.type == type or not is_vector:
        return x
    first = Value(builder().insert_element(type(None), x.ir, WORD(0)))
    return shuffle(first, first, [0] * type.count)


def _alike(x: Operand, y: Operand) -> tuple[Value, Value]:
    """Both in one type, which is a vector if either is. At least one must be a `Value`."""
    types = [operand.type for operand in (x, y) if isinstance(operand, Value)]
    widest = max(types, key=lambda type: isinstance(type, ir.VectorType))
    return constant(x, widest), constant(y, widest)


def _arithmetic(x: Operand, y: Operand, on_integers: str = "", on_reals: str = "") -> Value:
    """Emit whichever of two LLVM instructions suits the operands."""
    x, y = _alike(x, y)
    if x.is_integer():
        return Value(getattr(builder(), on_integers)(x.ir, y.ir))
    # "contract" allows fused multiply-add and nothing else: NaN and infinity keep their rules.
    return Value(getattr(builder(), on_reals)(x.ir, y.ir, flags=["contract"]))


def _compare(x: Operand, relation: str, y: Operand) -> Value:
    """Every comparison with NaN is false."""
    x, y = _alike(x, y)
    if x.is_integer():
        return Value(builder().icmp_signed(relation, x.ir, y.ir))
    return Value(builder().fcmp_ordered(relation, x.ir, y.ir))


class Value:
    """A number at run time: real, integer or boolean, and a scalar or a vector of lanes."""

    def __init__(self, value: ir.Value) -> None:
        self.ir = value
        self.type = value.type

    def is_integer(self) -> bool:
        return isinstance(getattr(self.type, "element", self.type), ir.IntType)

    def __add__(self, other: Operand) -> Value:
        return _arithmetic(self, other, "add", "fadd")

    def __sub__(self, other: Operand) -> Value:
        return _arithmetic(self, other, "sub", "fsub")

    def __rsub__(self, other: Operand) -> Value:
        return _arithmetic(other, self, "sub", "fsub")

    def __mul__(self, other: Operand) -> Value:
        return _arithmetic(self, other, "mul", "fmul")

    def __truediv__(self, other: Operand) -> Value:
        return _arithmetic(self, other, on_reals="fdiv")

    def __rtruediv__(self, other: Operand) -> Value:
        return _arithmetic(other, self, on_reals="fdiv")

    def __floordiv__(self, other: Index) -> Value:
        """It rounds towards zero, as in C."""
        return _arithmetic(self, other, "sdiv")

    def __mod__(self, other: Index) -> Value:
        return _arithmetic(self, other, "srem")

    def __and__(self, other: Index) -> Value:
        return _arithmetic(self, other, "and_")

    def __or__(self, other: Index) -> Value:
        return _arithmetic(self, other, "or_")

    def __xor__(self, other: Index) -> Value:
        return _arithmetic(self, other, "xor")

    def __lshift__(self, other: Index) -> Value:
        return _arithmetic(self, other, "shl")

    def __rshift__(self, other: Index) -> Value:
        """It shifts zeros in, whatever the sign."""
        return _arithmetic(self, other, "lshr")

    __radd__ = __add__
    __rmul__ = __mul__
    __rxor__ = __xor__

    def __lt__(self, other: Operand) -> Value:
        return _compare(self, "<", other)

    def __le__(self, other: Operand) -> Value:
        return _compare(self, "<=", other)

    def __gt__(self, other: Operand) -> Value:
        return _compare(self, ">", other)

    def __ge__(self, other: Operand) -> Value:
        return _compare(self, ">=", other)

    def equals(self, other: Operand) -> Value:
        return _compare(self, "==", other)

    def __neg__(self) -> Value:
        return Value(builder().fneg(self.ir))

    def __invert__(self) -> Value:
        return Value(builder().not_(self.ir))

    def __bool__(self) -> bool:
        raise TypeError("A Value is not known at compile time. Use `when` or `where`.")

    def cast(self, instruction: str, element: ir.Type) -> Value:
        """Convert each lane to `element` with an LLVM cast, such as "sitofp" or "bitcast"."""
        type = element
        if isinstance(self.type, ir.VectorType):
            type = ir.VectorType(element, self.type.count)
        if type == self.type:
            return self
        return Value(getattr(builder(), instruction)(self.ir, type))

    def lane(self, index: int) -> Value:
        return Value(builder().extract_element(self.ir, WORD(index)))

    def any(self) -> Value:
        """Whether any lane of a mask is set."""
        bits = ir.IntType(self.type.count)
        return ~Value(builder().bitcast(self.ir, bits)).equals(0)

    def pieces(self, width: int) -> list[Value]:
        """The lanes, `width` at a time."""
        if width == self.type.count:
            return [self]
        starts = range(0, self.type.count, width)
        return [shuffle(self, self, range(start, start + width)) for start in starts]

    def fold(self) -> Value:
        """The sum of the lanes, as a scalar. Their number must be a power of two."""
        if self.type.count == 1:
            return self.lane(0)
        low, high = self.pieces(self.type.count // 2)
        return (low + high).fold()


def lanes(width: int, element: ir.Type | None = None) -> ir.VectorType:
    """The type of `width` lanes, of reals unless `element` is given."""
    return ir.VectorType(element or real(), width)


def lane_numbers(width: int, element: ir.Type) -> Value:
    """The integers 0, 1, ... in `width` lanes."""
    return Value(lanes(width, element)(list(range(width))))


def shuffle(x: Value, y: Value, order: Sequence[int]) -> Value:
    """The lanes at `order` of `x` followed by `y`."""
    return Value(builder().shuffle_vector(x.ir, y.ir, lanes(len(order), WORD)(list(order))))


def concatenate(vectors: Sequence[Value]) -> Value:
    """The lanes of equally long vectors in a row, padded to a power of two of them."""
    if len(vectors) == 1:
        return vectors[0]
    pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
    return concatenate([shuffle(x, y, range(2 * x.type.count)) for x, y in pairs])


def where(mask: Value, x: Operand, y: Operand) -> Value:
    """`x` where the mask is set, and `y` elsewhere. Two plain numbers become lanes of reals."""
    if not isinstance(x, Value) and not isinstance(y, Value):
        x = constant(x, lanes(mask.type.count))
    x, y = _alike(x, y)
    return Value(builder().select(mask.ir, x.ir, y.ir))


def minimum(x: Value, y: Operand) -> Value:
    """The smaller of the two, or NaN where `x` is."""
    return where(x > y, y, x)


def maximum(x: Value, y: Operand) -> Value:
    """The larger of the two, or NaN where `x` is."""
    return where(x < y, y, x)


def add_up(terms: Iterable[Value]) -> Value:
    """The sum of one or more values. Python's `sum` would also add a zero, which LLVM must keep."""
    return functools.reduce(operator.add, terms)


def intrinsic(name: str, *operands: Value) -> Value:
    """Call an LLVM intrinsic on reals, such as "sqrt" or "fabs"."""
    type = operands[0].type
    suffix = f"f{8 * itemsize()}"
    if isinstance(type, ir.VectorType):
        suffix = f"v{type.count}{suffix}"
    function = _declare(f"llvm.{name}.{suffix}", type, [type] * len(operands))
    return Value(builder().call(function, [x.ir for x in operands]))


def each_lane(name: str, *operands: Value) -> Value:
    """Call a function of the C library, such as "erf", on one lane after another."""
    if itemsize() == 4:
        name += "f"
    type = operands[0].type
    function = _declare(name, real(), [real()] * len(operands))
    result = Variable(0.0, type)
    for i in loop(0, type.count):
        scalars = [builder().extract_element(x.ir, i.ir) for x in operands]
        answer = builder().call(function, scalars)
        result.value = Value(builder().insert_element(result.value.ir, answer, i.ir))
    return result.value


# Memory


class Variable:
    """A value that loops and branches may change. A plain number is an integer by default."""

    def __init__(self, initial: Operand, type: ir.Type = INTEGER) -> None:
        if isinstance(initial, Value):
            type = initial.type
        self._type = type
        self._slot = _Function.stack[-1].entry.alloca(type)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(builder().load(self._slot, typ=self._type))

    @value.setter
    def value(self, x: Operand) -> None:
        builder().store(constant(x, self._type).ir, self._slot)


class Pointer:
    """An address in memory, of reals unless `element` is given. Offsets count elements."""

    def __init__(self, address: ir.Value, element: ir.Type | None = None) -> None:
        self.ir = address
        self.element = element or real()

    def __add__(self, offset: Operand) -> Pointer:
        index = [constant(offset, INTEGER).ir]
        return Pointer(builder().gep(self.ir, index, source_etype=self.element), self.element)

    def __getitem__(self, offset: Operand) -> Value:
        return Value(builder().load((self + offset).ir, typ=self.element))

    def __setitem__(self, offset: Operand, x: Operand) -> None:
        """Store a scalar, or all the lanes of a vector side by side."""
        builder().store(constant(x, self.element).ir, (self + offset).ir, align=1)

    def unchanging(self) -> Value:
        """Load what nothing writes while the kernel runs, so that LLVM may do it before a loop."""
        load = builder().load(self.ir, typ=self.element, align=1)
        load.set_metadata("invariant.load", builder().module.add_metadata([]))
        return Value(load)

    def vector(self, offset: Operand, width: int) -> Value:
        """Load `width` neighbours."""
        type = lanes(width, self.element)
        return Value(builder().load((self + offset).ir, typ=type, align=1))

    def unless(self, condition: Value, other: Pointer) -> Pointer:
        """This address, or `other` if the condition holds."""
        return Pointer(builder().select(condition.ir, other.ir, self.ir), self.element)

    def given(self) -> Value:
        """Whether the address is not null."""
        return ~Value(builder().ptrtoint(self.ir, INTEGER)).equals(0)


def scratch(count: Index) -> Pointer:
    """Memory for `count` reals, private to the thread and not initialised.

    It is set aside once for each call of the function, wherever in the function this is called.
    So a count that is known only at run time must not change within that call.
    """
    current = _Function.stack[-1]
    entry = current.entry
    if isinstance(count, Value):
        slot = entry.alloca(ADDRESS)
        entry.store(ADDRESS(None), slot)
        current.heap.append(slot)
        with when(~Pointer(builder().load(slot, typ=ADDRESS)).given()):
            builder().store(_allocate(builder(), (count * itemsize()).ir), slot)
        return _aligned(builder(), builder().load(slot, typ=ADDRESS))

    size = count * itemsize()
    if size <= _MOST_ON_STACK:
        memory = entry.alloca(ir.ArrayType(real(), count))
        memory.align = _CACHE_LINE
        memory.type = ADDRESS  # llvmlite still gives an allocation a typed pointer
        return Pointer(memory)
    memory = _allocate(entry, INTEGER(size))
    current.heap.append(entry.alloca(ADDRESS))
    entry.store(memory, current.heap[-1])
    return _aligned(entry, memory)


def _allocate(at: ir.IRBuilder, size: ir.Value) -> ir.Value:
    """`size` bytes on the heap, and enough more to align them."""
    return at.call(_declare("malloc", ADDRESS, [INTEGER]), [at.add(size, INTEGER(_CACHE_LINE))])


def _aligned(at: ir.IRBuilder, memory: ir.Value) -> Pointer:
    padding = at.and_(at.neg(at.ptrtoint(memory, INTEGER)), INTEGER(_CACHE_LINE - 1))
    return Pointer(at.gep(memory, [padding], source_etype=ir.IntType(8)))


def copy_reals(target: Pointer, source: Pointer, count: Value) -> None:
    """By the C library, which moves whole registers however narrow the lanes are."""
    move = _declare("memmove", ADDRESS, [ADDRESS, ADDRESS, INTEGER])
    builder().call(move, [target.ir, source.ir, (count * itemsize()).ir])


def table(values: Sequence[float] | np.ndarray, element: ir.Type | None = None) -> Pointer:
    """Constants that can be indexed at run time, as reals unless `element` is an integer type."""
    if element is None:
        data = np.asarray(values, f"f{itemsize()}").tobytes()
    else:
        data = np.asarray(values, f"i{element.width // 8}").tobytes()
    # As bytes, since llvmlite is slow to write out a long list of numbers.
    module = builder().module
    type = ir.ArrayType(ir.IntType(8), len(data))
    array = ir.GlobalVariable(module, type, module.get_unique_name("table"))
    array.initializer = ir.Constant(type, bytearray(data))
    array.global_constant = True
    array.linkage = "private"
    array.align = 8
    entry = _Function.stack[-1].entry  # so that the address is there in every branch
    return Pointer(entry.inttoptr(entry.ptrtoint(array, INTEGER), ADDRESS), element)


# Control flow


def when(condition: Value) -> contextlib.AbstractContextManager[object]:
    """`with when(condition):` runs its body only if the condition holds at run time."""
    return builder().if_then(condition.ir)


@contextlib.contextmanager
def repeat(condition: Callable[[], Value]) -> Iterator[None]:
    """`with repeat(lambda: condition):` is a while loop at run time."""
    test = builder().append_basic_block()
    body = builder().append_basic_block()
    done = builder().append_basic_block()
    builder().branch(test)
    builder().position_at_end(test)
    builder().cbranch(condition().ir, body, done)
    builder().position_at_end(body)
    yield
    builder().branch(test)
    builder().position_at_end(done)


def loop(start: Index, stop: Index, step: int = 1) -> Iterator[Value]:
    """`for i in loop(start, stop):` is a `range` loop at run time, upwards only."""
    index = Variable(start)
    with repeat(lambda: index.value < stop):
        yield index.value
        index.value += step


def each(count: Index) -> Iterator[Index]:
    """Loop over `range(count)`, without the code of a loop for a single pass."""
    if count == 1:
        return iter([0])
    return loop(0, count)


def spans(count: Index, size: int, start: Index = 0) -> Iterator[tuple[Index, int]]:
    """Cover `range(start, count)` in pieces, each given by its first index and its length.

    Those of `size` are a loop at run time, and a shorter one may follow. If the count is known
    only at run time, a loop over single indices follows instead. `size` must divide `start`.
    """
    whole = count - count % size
    if isinstance(count, Value):
        for index in loop(start, whole, size):
            yield index, size
        if size > 1:
            for index in loop(whole, count):
                yield index, 1
        return
    if whole:
        for index in loop(start, whole, size):
            yield index, size
    if count % size:
        yield whole, count % size


def subroutine(function: Callable[..., None]) -> Callable[..., None]:
    """Emit `function` once and call it, instead of repeating its code.

    Its positional arguments are pointers to reals that do not overlap what it writes. Its keyword
    arguments are fixed at compile time.
    """

    @functools.wraps(function)
    def call(*pointers: Pointer, **fixed: Hashable) -> None:
        name = f"{function.__name__}{fixed}"
        is_new = name not in builder().module.globals
        routine = _declare(name, ir.VoidType(), [ADDRESS] * len(pointers))
        if is_new:
            routine.linkage = "private"
            for argument in routine.args:
                argument.add_attribute("noalias")
            with define(routine, real()):
                function(*map(Pointer, routine.args), **fixed)
        builder().call(routine, [pointer.ir for pointer in pointers])

    return call

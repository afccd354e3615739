"""A small language for vectorised kernels, embedded in Python.

Running a kernel's Python function does no arithmetic: each operation on a `Value` emits an LLVM
instruction. So ordinary Python (lists, `range`, `if`) is resolved at compile time, while `loop`,
`when` and `Variable` are control flow and state at run time.
"""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

from llvmlite import ir

INTEGER, WORD, ADDRESS = ir.IntType(64), ir.IntType(32), ir.PointerType()
REALS = {4: ir.FloatType(), 8: ir.DoubleType()}
VECTOR_BYTES = 32

Operand: TypeAlias = "Value | float"


class _Function:
    """The LLVM function being written. Only one kernel is compiled at a time."""

    current: _Function

    def __init__(self, function: ir.Function, real: ir.Type) -> None:
        self.real = real
        self.entry = ir.IRBuilder(function.append_basic_block())  # allocations
        self.body = function.append_basic_block()
        self.builder = ir.IRBuilder(self.body)
        self.heap: list[ir.Value] = []


@contextlib.contextmanager
def define(function: ir.Function, real: ir.Type) -> Iterator[None]:
    """Write the body of `function`, with `real` as its floating-point type."""
    outer = getattr(_Function, "current", None)
    _Function.current = inner = _Function(function, real)
    try:
        yield
        inner.entry.branch(inner.body)
        for memory in inner.heap:
            inner.builder.call(_declare("free", ir.VoidType(), [ADDRESS]), [memory])
        inner.builder.ret_void()
    finally:
        _Function.current = outer or inner


def builder() -> ir.IRBuilder:
    return _Function.current.builder


def real() -> ir.Type:
    """The kernel's floating-point type."""
    return _Function.current.real


def itemsize() -> int:
    """The size in bytes of the kernel's floating-point type."""
    return 4 if real() == REALS[4] else 8


def _declare(name: str, result: ir.Type, arguments: list[ir.Type]) -> ir.Function:
    module = builder().module
    return module.globals.get(name) or ir.Function(module, ir.FunctionType(result, arguments), name)


def _element(type: ir.Type) -> ir.Type:
    return type.element if isinstance(type, ir.VectorType) else type


class _Splat(ir.Value):
    """The same number in every lane, which is much shorter to write out than a list of them."""

    def __init__(self, type: ir.Type, number: ir.Constant) -> None:
        self.type, self._text = type, f"splat ({number})"

    def get_reference(self) -> str:
        return self._text


def constant(x: Operand, type: ir.Type) -> Value:
    """`x` as a value of `type`. Numbers and scalars are repeated in every lane."""
    if not isinstance(type, ir.VectorType):
        return x if isinstance(x, Value) else Value(ir.Constant(type, x))
    if isinstance(x, Value) and x.type == type:
        return x
    if not isinstance(x, Value):
        return Value(_Splat(type, ir.Constant(type.element, x)))
    first = builder().insert_element(type(None), constant(x, type.element).ir, WORD(0))
    return shuffle(Value(first), Value(first), [0] * type.count)


def _operator(real_name: str, integer_name: str, reflected: bool = False) -> Any:
    def apply(self: Value, other: Operand) -> Value:
        wider = isinstance(other, Value) and isinstance(other.type, ir.VectorType)
        type = other.type if isinstance(other, Value) and wider else self.type
        operands = [constant(x, type).ir for x in ((other, self) if reflected else (self, other))]
        integer = isinstance(_element(type), ir.IntType)
        if not real_name.isalpha():
            compare = builder().icmp_signed if integer else builder().fcmp_ordered
            return Value(compare(real_name, *operands))
        if integer:
            return Value(getattr(builder(), integer_name)(*operands))
        # "contract" allows fused multiply-add and nothing else: NaN and infinity keep their rules.
        return Value(getattr(builder(), real_name)(*operands, flags=["contract"]))

    return apply


class Value:
    """A number at run time: real, integer or boolean, and a scalar or a vector of lanes."""

    def __init__(self, value: ir.Value) -> None:
        self.ir, self.type = value, value.type

    __add__ = __radd__ = _operator("fadd", "add")
    __mul__ = __rmul__ = _operator("fmul", "mul")
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", reflected=True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", reflected=True)
    __floordiv__, __mod__ = _operator("none", "sdiv"), _operator("none", "srem")
    __and__, __or__ = _operator("none", "and_"), _operator("none", "or_")
    __xor__ = _operator("none", "xor")
    __lshift__, __rshift__ = _operator("none", "shl"), _operator("none", "lshr")
    __lt__, __le__ = _operator("<", ""), _operator("<=", "")
    __gt__, __ge__ = _operator(">", ""), _operator(">=", "")
    equals = _operator("==", "")

    def __neg__(self) -> Value:
        return Value(builder().fneg(self.ir))

    def __invert__(self) -> Value:
        return Value(builder().not_(self.ir))

    def __bool__(self) -> bool:
        raise TypeError("A Value is not known at compile time. Use `when` or `where`.")

    def cast(self, instruction: str, element: ir.Type) -> Value:
        """Convert each lane to `element` with an LLVM cast, such as "sitofp" or "bitcast"."""
        vector = isinstance(self.type, ir.VectorType)
        type = ir.VectorType(element, self.type.count) if vector else element
        return self if type == self.type else Value(getattr(builder(), instruction)(self.ir, type))

    def lane(self, index: int) -> Value:
        return Value(builder().extract_element(self.ir, WORD(index)))

    def any(self) -> Value:
        """Whether any lane of a mask is set."""
        bits = ir.IntType(self.type.count)
        return ~Value(builder().bitcast(self.ir, bits)).equals(0)

    def pieces(self, width: int) -> list[Value]:
        """The lanes, `width` at a time."""
        starts = range(0, self.type.count, width)
        return [shuffle(self, self, range(start, start + width)) for start in starts]

    def fold(self, width: int = 1) -> Value:
        """Add halves together until `width` lanes remain. One lane becomes a scalar."""
        count = self.type.count
        if count == width:
            return self.lane(0) if width == 1 else self
        low, high = range(count // 2), range(count // 2, count)
        return (shuffle(self, self, low) + shuffle(self, self, high)).fold(width)


def lanes(width: int, element: ir.Type | None = None) -> ir.VectorType:
    """The type of `width` lanes, of reals unless `element` is given."""
    return ir.VectorType(element or real(), width)


def concatenate(vectors: Sequence[Value]) -> Value:
    """The lanes of equally long vectors in a row, padded to a power of two of them."""
    if len(vectors) == 1:
        return vectors[0]
    pairs = zip(vectors[::2], [*vectors[1::2], vectors[-1]], strict=False)
    return concatenate([shuffle(x, y, range(2 * x.type.count)) for x, y in pairs])


def shuffle(x: Value, y: Value, order: Sequence[int]) -> Value:
    """The lanes at `order` of `x` followed by `y`."""
    return Value(builder().shuffle_vector(x.ir, y.ir, lanes(len(order), WORD)(list(order))))


def where(mask: Value, x: Operand, y: Operand) -> Value:
    types = [operand.type for operand in (x, y) if isinstance(operand, Value)]
    type = types[0] if types else lanes(mask.type.count)
    return Value(builder().select(mask.ir, constant(x, type).ir, constant(y, type).ir))


def minimum(x: Value, y: Operand) -> Value:
    """The smaller of the two, or NaN where `x` is."""
    return where(x > y, y, x)


def maximum(x: Value, y: Operand) -> Value:
    """The larger of the two, or NaN where `x` is."""
    return where(x < y, y, x)


def intrinsic(name: str, *operands: Value) -> Value:
    """Call an LLVM intrinsic on reals, such as "sqrt" or "fabs"."""
    type = operands[0].type
    prefix = f"v{type.count}" if isinstance(type, ir.VectorType) else ""
    function = _declare(f"llvm.{name}.{prefix}f{8 * itemsize()}", type, [type] * len(operands))
    return Value(builder().call(function, [x.ir for x in operands]))


def each_lane(name: str, *operands: Value) -> Value:
    """Call a function of the C library, such as "erf", on one lane after another."""
    type = operands[0].type
    function = _declare(name + "f" * (itemsize() == 4), real(), [real()] * len(operands))
    result = Variable(0.0, type)
    for i in loop(0, type.count):
        scalars = [builder().extract_element(x.ir, i.ir) for x in operands]
        answer = builder().call(function, scalars)
        result.value = Value(builder().insert_element(result.value.ir, answer, i.ir))
    return result.value


class Variable:
    """A value that loops and branches may change."""

    def __init__(self, initial: Operand, type: ir.Type | None = None) -> None:
        self._type = type or (initial.type if isinstance(initial, Value) else INTEGER)
        self._slot = _Function.current.entry.alloca(self._type)
        self.value = initial

    @property
    def value(self) -> Value:
        return Value(builder().load(self._slot, typ=self._type))

    @value.setter
    def value(self, x: Operand) -> None:
        builder().store(constant(x, self._type).ir, self._slot)


class Pointer:
    """An address in memory, of reals unless `element` is given."""

    def __init__(self, address: ir.Value, element: ir.Type | None = None) -> None:
        self.ir, self.element = address, element or real()

    def __add__(self, offset: Operand) -> Pointer:
        index = [constant(offset, INTEGER).ir]
        return Pointer(builder().gep(self.ir, index, source_etype=self.element), self.element)

    def __getitem__(self, offset: Operand) -> Value:
        return Value(builder().load((self + offset).ir, typ=self.element))

    def __setitem__(self, offset: Operand, x: Operand) -> None:
        """Store a scalar, or all the lanes of a vector side by side."""
        value = x if isinstance(x, Value) else constant(x, self.element)
        builder().store(value.ir, (self + offset).ir, align=1)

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


def _opaque(address: ir.Value) -> ir.Value:
    address.type = ADDRESS  # llvmlite still types the result of an allocation
    return address


def scratch(count: int) -> Pointer:
    """Memory for `count` reals, private to the thread and not initialised."""
    entry, size = _Function.current.entry, count * itemsize()
    if size <= 4096:  # larger arrays could overflow a thread's stack
        memory = entry.alloca(ir.ArrayType(real(), count))
        memory.align = VECTOR_BYTES
        return Pointer(_opaque(memory))
    memory = entry.call(_declare("malloc", ADDRESS, [INTEGER]), [INTEGER(size + 64)])
    _Function.current.heap.append(memory)
    padding = entry.and_(entry.neg(entry.ptrtoint(memory, INTEGER)), INTEGER(63))
    return Pointer(entry.gep(memory, [padding], source_etype=ir.IntType(8)))


def table(values: Sequence[float], element: ir.Type | None = None) -> Pointer:
    """Constants that can be indexed at run time."""
    module, type = builder().module, ir.ArrayType(element or real(), len(values))
    array = ir.GlobalVariable(module, type, module.get_unique_name("table"))
    array.initializer, array.global_constant, array.linkage = type(list(values)), True, "private"
    return Pointer(builder().inttoptr(builder().ptrtoint(array, INTEGER), ADDRESS), element)


def when(condition: Value) -> contextlib.AbstractContextManager[Any]:
    """`with when(condition):` runs its body only if the condition holds at run time."""
    return builder().if_then(condition.ir)


@contextlib.contextmanager
def repeat(condition: Callable[[], Value]) -> Iterator[None]:
    """`with repeat(lambda: condition):` is a while loop at run time."""
    test, body, done = (builder().append_basic_block() for _ in range(3))
    builder().branch(test)
    builder().position_at_end(test)
    builder().cbranch(condition().ir, body, done)
    builder().position_at_end(body)
    yield
    builder().branch(test)
    builder().position_at_end(done)


def loop(start: Operand, stop: Operand, step: int = 1) -> Iterator[Value]:
    """`for i in loop(start, stop):` is a `range` loop at run time, upwards only."""
    index = Variable(start, INTEGER)
    with repeat(lambda: index.value < stop):
        yield index.value
        index.value += step


def spans(count: int, size: int, start: Operand = 0) -> Iterator[tuple[Any, int]]:
    """Cover `range(count)` with a run-time loop over pieces of `size`, and one shorter piece."""
    whole = count - count % size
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
    def call(*pointers: Pointer, **fixed: Any) -> None:
        name = f"{function.__name__}{fixed}"
        new = name not in builder().module.globals
        routine = _declare(name, ir.VoidType(), [ADDRESS] * len(pointers))
        if new:
            routine.linkage = "private"
            for argument in routine.args:
                argument.add_attribute("noalias")
            with define(routine, real()):
                function(*map(Pointer, routine.args), **fixed)
        builder().call(routine, [pointer.ir for pointer in pointers])

    return call

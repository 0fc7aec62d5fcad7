"""Vectors as Numba types, which LLVM keeps in registers on any processor.

Numba's own loops leave short sums in memory, and are then ten times slower. An array's precision decides its vectors:
one of float32 has `SINGLE_LANES`, and one of float64 has `DOUBLE_LANES`. A *short* vector has `SHORT_LANES` of either,
which hold a velocity.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

SINGLE_LANES = 32
DOUBLE_LANES = 8
SHORT_LANES = 4
_LANES = {types.float32: SINGLE_LANES, types.float64: DOUBLE_LANES}
_IN_LLVM = {types.float32: ir.FloatType(), types.float64: ir.DoubleType()}
_intrinsic: Any = intrinsic  # Callers do not pass the first argument, which mypy cannot know.


class _Vector(types.Type):
    def __init__(self, dtype: Any, lanes: int | None = None) -> None:
        self.dtype = dtype
        self.lanes = lanes or _LANES[dtype]
        super().__init__(f"xrom_vector_{dtype}_{self.lanes}")

    @property
    def in_llvm(self) -> Any:
        return ir.VectorType(_IN_LLVM[self.dtype], self.lanes)


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Vector) -> None:
        super().__init__(manager, kind, kind.in_llvm)


def in_every_lane(builder: Any, vector_type: Any, number: Any) -> Any:
    """Emit the code that gives a vector of some type one `number` in every lane."""
    first = builder.insert_element(ir.Constant(vector_type, ir.Undefined), number, ir.Constant(ir.IntType(32), 0))
    from_the_first = ir.Constant(ir.VectorType(ir.IntType(32), vector_type.count), [0] * vector_type.count)
    return builder.shuffle_vector(first, first, from_the_first)


def _pointer(context: Any, builder: Any, vector: _Vector, kind: Any, array: Any, place: Any) -> Any:
    """Emit the address of the `vector` at some `place` in an array of this `kind`, as `load` has it."""
    vector_type = vector.in_llvm
    start = builder.mul(place, place.type(vector_type.count)) if kind.ndim == 2 else place
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), vector_type.as_pointer())


def _is_contiguous(array: Any) -> bool:
    return isinstance(array, types.Array) and array.layout == "C"


def _loading(array: Any, lanes: int | None) -> Any:
    """Return the signature and the generator of a `load`, or None if the `array` does not allow one."""
    if not _is_contiguous(array):
        return None
    vector = _Vector(array.dtype, lanes)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, vector, array, *arguments), align=4)

    return vector(array, types.intp), generate


@_intrinsic
def load(typing: Any, array: Any, place: Any) -> Any:
    """Return one row of a table (rows, lanes) as a vector; or the entries of a flat array, from that `place` on."""
    return _loading(array, None)


@_intrinsic
def load_short(typing: Any, array: Any, place: Any) -> Any:
    """Return the same as `load`, but as a short vector."""
    return _loading(array, SHORT_LANES)


@_intrinsic
def load_widened(typing: Any, array: Any, place: Any) -> Any:
    """Return a vector of float64, from as many entries of a flat array of float32."""
    narrow = _Vector(types.float32, DOUBLE_LANES)
    wide = _Vector(types.float64)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fpext(builder.load(_pointer(context, builder, narrow, array, *arguments), align=4), wide.in_llvm)

    return (wide(array, types.intp), generate) if _is_contiguous(array) and array.dtype == types.float32 else None


@_intrinsic
def store(typing: Any, array: Any, place: Any, value: Any) -> Any:
    """Write a vector where it would be loaded from."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, value, array, *arguments[:2]), align=4)

    fits = _is_contiguous(array) and value.dtype == array.dtype
    return (types.void(array, types.intp, value), generate) if fits else None


@_intrinsic
def prefetch(typing: Any, array: Any, place: Any) -> Any:
    """Begin to bring what `load` would read into the cache, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = _pointer(context, builder, _Vector(array.dtype), array, *arguments)
        address = builder.bitcast(pointer, cgutils.voidptr_t)
        options = [ir.Constant(ir.IntType(32), value) for value in (0, 2, 1)]  # to read; the second cache; data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(option.type for option in options)])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *options])

    return types.void(array, types.intp), generate


def _spreading(vector: _Vector) -> Any:
    """Return the signature and the generator of a `spread`."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return in_every_lane(builder, vector.in_llvm, arguments[0])

    return vector(vector.dtype), generate


@_intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Return a vector with one number in every lane."""
    return _spreading(_Vector(number))


@_intrinsic
def spread_short(typing: Any, number: Any) -> Any:
    """Return a short vector with one number in every lane."""
    return _spreading(_Vector(number, SHORT_LANES))


@_intrinsic
def plus(typing: Any, a: Any, b: Any) -> Any:
    """Return a + b, in every lane."""
    return a(a, a), lambda context, builder, signature, arguments: builder.fadd(*arguments)


@_intrinsic
def product(typing: Any, a: Any, b: Any) -> Any:
    """Return a b, in every lane."""
    return a(a, a), lambda context, builder, signature, arguments: builder.fmul(*arguments)


@_intrinsic
def quotient(typing: Any, a: Any, b: Any) -> Any:
    """Return a / b, in every lane."""
    return a(a, a), lambda context, builder, signature, arguments: builder.fdiv(*arguments)


@_intrinsic
def minus_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total - a b, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        taken = builder.fmul(arguments[1], arguments[2], flags=("contract",))
        return builder.fsub(arguments[0], taken, flags=("contract",))

    return total(total, total, total), generate

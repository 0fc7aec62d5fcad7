"""A vector of float64 lanes as a Numba type, which LLVM keeps in registers on any processor."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)


class _RegisterType(types.Type):
    def __init__(self) -> None:
        super().__init__("xrom_register")


@register_model(_RegisterType)
class _RegisterModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_intrinsic: Any = intrinsic  # Callers do not pass the first argument, which mypy cannot know.
_REGISTER = _RegisterType()
_FLAT = types.Array(types.float64, 1, "C")


def _pointer(context: Any, builder: Any, array: Any, start: Any) -> Any:
    data = context.make_array(_FLAT)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [start]), _VECTOR.as_pointer())


def in_every_lane(builder: Any, vector_type: Any, number: Any) -> Any:
    """Emit the code that gives a vector of some type one `number` in every lane."""
    first = builder.insert_element(ir.Constant(vector_type, ir.Undefined), number, ir.Constant(ir.IntType(32), 0))
    from_the_first = ir.Constant(ir.VectorType(ir.IntType(32), vector_type.count), [0] * vector_type.count)
    return builder.shuffle_vector(first, first, from_the_first)


def _times(builder: Any, number: Any, vector: Any) -> Any:
    return builder.fmul(in_every_lane(builder, _VECTOR, number), vector, flags=("contract",))


@_intrinsic
def fetch(typing: Any, array: Any, start: Any) -> Any:
    """Return the entries of a flat array from `start` on, as a register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, *arguments), align=8)

    return _REGISTER(_FLAT, types.intp), generate


@_intrinsic
def put(typing: Any, array: Any, start: Any, value: Any) -> Any:
    """Write a register to the entries of a flat array from `start` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _pointer(context, builder, *arguments[:2]), align=8)

    return types.void(_FLAT, types.intp, _REGISTER), generate


@_intrinsic
def multiple(typing: Any, number: Any, vector: Any) -> Any:
    """Return a number times a register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _times(builder, *arguments)

    return _REGISTER(types.float64, _REGISTER), generate


@_intrinsic
def less_multiple(typing: Any, total: Any, number: Any, vector: Any) -> Any:
    """Return a `total`, less a number times a register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fsub(arguments[0], _times(builder, *arguments[1:]), flags=("contract",))

    return _REGISTER(_REGISTER, types.float64, _REGISTER), generate


@_intrinsic
def prefetch(typing: Any, array: Any, start: Any) -> Any:
    """Begin to bring the entries of a flat array from `start` on into the cache, without waiting for them."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = builder.bitcast(_pointer(context, builder, *arguments), cgutils.voidptr_t)
        options = [ir.Constant(ir.IntType(32), value) for value in (0, 2, 1)]  # to read; the second cache; data
        kind = ir.FunctionType(ir.VoidType(), [address.type, *(option.type for option in options)])
        builder.call(builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind), [address, *options])

    return types.void(_FLAT, types.intp), generate

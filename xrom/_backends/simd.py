"""A vector of float32 lanes as a Numba type, which LLVM keeps in registers on any processor.

Numba's own loops leave such short sums in memory, and are then ten times slower.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, register_model

from .._runtime.registers import in_every_lane

LANES = 32
_VECTOR = ir.VectorType(ir.FloatType(), LANES)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("xrom_lanes")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_intrinsic: Any = intrinsic  # Callers do not pass the first argument, which mypy cannot know.
_LANES = _LanesType()
_ROWS = types.Array(types.float32, 2, "C")  # (rows, LANES)


def _row_pointer(context: Any, builder: Any, array: Any, row: Any) -> Any:
    data = context.make_array(_ROWS)(context, builder, array).data
    start = builder.gep(data, [builder.mul(row, ir.Constant(row.type, LANES))])
    return builder.bitcast(start, _VECTOR.as_pointer())


@_intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Return one row of an array as a vector register."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_row_pointer(context, builder, *arguments), align=4)

    return _LANES(_ROWS, types.intp), generate


@_intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Write a vector register to one row of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _row_pointer(context, builder, *arguments[:2]), align=4)

    return types.void(_ROWS, types.intp, _LANES), generate


@_intrinsic
def minus_product(typing: Any, total: Any, a: Any, b: Any) -> Any:
    """Return total - a b, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        product = builder.fmul(arguments[1], arguments[2], flags=("contract",))
        return builder.fsub(arguments[0], product, flags=("contract",))

    return _LANES(_LANES, _LANES, _LANES), generate


@_intrinsic
def quotient(typing: Any, a: Any, b: Any) -> Any:
    """Return a / b, in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.fdiv(*arguments)

    return _LANES(_LANES, _LANES), generate


@_intrinsic
def spread(typing: Any, number: Any) -> Any:
    """Return a vector register with one number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return in_every_lane(builder, _VECTOR, arguments[0])

    return _LANES(types.float32), generate

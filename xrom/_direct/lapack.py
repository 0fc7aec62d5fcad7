"""Calling SciPy's BLAS and LAPACK from compiled code.

Numba cannot cache code that holds a function's address, so the kernels take the `addresses` as an argument.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from .._types import Array

GEMM, GEMV, SYRK, TRSM, TRSV, POTRF, GETRF = range(7)
LEFT, RIGHT, LOWER, UPPER, PLAIN, TRANSPOSED, UNIT, NON_UNIT = (np.uint8(ord(letter)) for letter in "LRLUNTUN")


def addresses() -> Array:
    homes = {"blas": ("gemm", "gemv", "syrk", "trsm", "trsv"), "lapack": ("potrf", "getrf")}
    found = [
        get_cython_function_address(f"scipy.linalg.cython_{home}", f"d{name}") for home in homes for name in homes[home]
    ]
    return np.array(found, dtype=np.uintp)


def _call(_: Any, address: Any, arguments: Any) -> Any:
    """Call a Fortran routine with a tuple. An array stands for its first element, and an int64 goes as an int."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = []
        for kind, value in zip(signature.args[1], cgutils.unpack_tuple(builder, values[1]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            elif types.unliteral(kind) == types.int64:
                pointer = cgutils.alloca_once_value(builder, builder.trunc(value, ir.IntType(32)))
            else:
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, cgutils.voidptr_t))
        routine = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(values[0], routine.as_pointer()), pointers)

    return types.void(address, arguments), generate


call: Any = intrinsic(_call)

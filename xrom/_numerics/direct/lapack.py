"""Calling SciPy's BLAS and LAPACK from compiled code.

Numba cannot cache code that holds a function's address, so the kernels take the `addresses` as an argument.
"""

import ctypes
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from ..._errors import XromError
from ..._types import Array

_LAPACK = "scipy.linalg.cython_lapack"
GEMM, GEMV, SYRK, TRSM, TRSV, POTRF, GETRF = range(7)
LEFT, RIGHT, LOWER, UPPER, PLAIN, TRANSPOSED, UNIT, NON_UNIT = (np.uint8(ord(letter)) for letter in "LRLUNTUN")


def integer_bytes() -> int:
    """The size of the integers of SciPy's LAPACK, from how much of one it writes when asked for its version."""
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 3)(get_cython_function_address(_LAPACK, "ilaver"))
    version = np.full((3, 8), 0xFF, dtype=np.uint8)
    routine(*(row.ctypes.data for row in version))
    return 4 if (version[0, 4:] == 0xFF).all() else 8


def addresses() -> Array:
    """Return the addresses of SciPy's BLAS and LAPACK routines, for the compiled code to call."""
    if integer_bytes() != 4:
        raise XromError(
            "This SciPy was built with 64-bit LAPACK integers (ILP64), which xrom's direct solver does not support. "
            "Install the usual build, as in: pip install --force-reinstall --only-binary scipy scipy"
        )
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

"""Batches of packed single-precision Cholesky factors, on SciPy's LAPACK.

Single precision and packing each halve the memory that a solve streams through. The batched solver
corrects the rounding by its double-precision residual. LAPACK is called through the function pointers
that `scipy.linalg.cython_lapack` exports, because its Python wrappers hold the GIL.
"""

import ctypes
import functools
from typing import Any

import numpy as np

from .._types import Array

_RELEASE_GIL_FROM = 120  # Below this size a call is too short to be worth handing the GIL over.
_UPPER = ctypes.c_char(b"U")
_ONE = ctypes.c_int(1)


@functools.cache
def _routine(name: str, arguments: int, release_gil: bool) -> Any:
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    prototype = ctypes.CFUNCTYPE if release_gil else ctypes.PYFUNCTYPE
    return prototype(None, *[ctypes.c_void_p] * arguments)(get_pointer(capsule, get_name(capsule)))


def _integers(k: int) -> tuple[Array, int, int]:
    """LAPACK's `n` and `info`, and their addresses. Eight bytes each suits either integer width."""
    cells = np.array([k, 0], dtype=np.int64)
    return cells, cells.ctypes.data, cells.ctypes.data + 8


def pack(terms: Array) -> Array:
    """The triangles of symmetric `terms` (q, k, k), in LAPACK's packed order."""
    triangle = np.tri(terms.shape[1], dtype=bool)
    return np.array([term[triangle] for term in terms], dtype=np.float32)


class PackedCholesky:
    def __init__(self, packed: Array, k: int, scale: Array, addresses: Array) -> None:
        self._packed, self._k, self._scale, self._addresses = packed, k, scale, addresses

    @staticmethod
    def of_sums(terms: Array, k: int, weights: Array) -> "PackedCholesky":
        """Factorise the sums of packed `terms`. A sum that is not positive definite solves to NaN."""
        scale = abs(weights).max(axis=1, keepdims=True)
        packed = (weights / scale).astype(np.float32) @ terms
        addresses = packed.ctypes.data + packed.strides[0] * np.arange(len(packed))
        release = k >= _RELEASE_GIL_FROM
        unpack, factor, repack = (
            _routine(*r, release) for r in (("stpttr", 6), ("spotrf", 5), ("strttp", 6))
        )
        scratch = np.empty((k, k), dtype=np.float32)
        integers, n, info = _integers(k)
        upper, square = ctypes.addressof(_UPPER), scratch.ctypes.data
        for row, address in enumerate(addresses.tolist()):
            unpack(upper, n, address, square, n, info)
            factor(upper, n, square, n, info)
            if integers[1]:
                scale[row] = np.nan
            repack(upper, n, square, n, address, info)
        return PackedCholesky(packed, k, scale, addresses)

    def solve(self, rhs: Array) -> Array:
        size = abs(rhs).max(axis=1, keepdims=True) + np.finfo(rhs.dtype).tiny  # keeps float32 in range
        vectors = (rhs / size).astype(np.float32, order="C")
        solve = _routine("spptrs", 7, self._k >= _RELEASE_GIL_FROM)
        _keep_alive, n, info = _integers(self._k)
        upper, one, vector, stride = (
            ctypes.addressof(_UPPER),
            ctypes.addressof(_ONE),
            vectors.ctypes.data,
            4 * self._k,
        )
        for address in self._addresses.tolist():
            solve(upper, n, one, address, vector, n, info)
            vector += stride
        return vectors * (size / self._scale)

    def take(self, rows: Array) -> "PackedCholesky":
        return PackedCholesky(self._packed, self._k, self._scale[rows], self._addresses[rows])

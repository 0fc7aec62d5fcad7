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

_TRIANGLE = ctypes.c_char(b"L")
_ONE = ctypes.c_int(1)


@functools.cache
def _routine(name: str, arguments: int) -> Any:
    from scipy.linalg import cython_lapack

    capsule = cython_lapack.__pyx_capi__[name]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(get_pointer(capsule, get_name(capsule)))


def _integers(k: int) -> tuple[Array, int, int]:
    """Return LAPACK's `n` and `info`, and their addresses. Eight bytes each suits either width of integer."""
    cells = np.array([k, 0], dtype=np.int64)
    return cells, cells.ctypes.data, cells.ctypes.data + 8


def pack(terms: Array) -> Array:
    """Return the triangles of symmetric `terms` (q, k, k), in LAPACK's packed order."""
    triangle = np.tri(terms.shape[1], dtype=bool).T
    return np.array([term[triangle] for term in terms], dtype=np.float32)


class PackedCholesky:
    """A batch of Cholesky factors in single precision, in LAPACK's packed storage."""

    def __init__(self, packed: Array, addresses: Array) -> None:
        self._packed = packed
        self._addresses = addresses

    @staticmethod
    def of_sums(terms: Array, k: int, weights: Array) -> "PackedCholesky":
        """Factorise the sums of packed `terms`. A sum that is not positive definite solves to NaN."""
        packed = weights @ terms
        addresses = packed.ctypes.data + packed.strides[0] * np.arange(len(packed))
        unpack = _routine("stpttr", 6)
        factor = _routine("spotrf", 5)
        repack = _routine("strttp", 6)
        scratch = np.empty((k, k), dtype=np.float32)
        integers, n, info = _integers(k)
        triangle = ctypes.addressof(_TRIANGLE)
        square = scratch.ctypes.data
        for row, address in enumerate(addresses.tolist()):
            unpack(triangle, n, address, square, n, info)
            factor(triangle, n, square, n, info)
            failed = bool(integers[1])
            repack(triangle, n, square, n, address, info)
            if failed:
                packed[row] = np.nan
        return PackedCholesky(packed, addresses)

    def solve(self, rhs: Array) -> Array:
        vectors = np.array(rhs, dtype=np.float32, order="C")
        solve = _routine("spptrs", 7)
        _keep_alive, n, info = _integers(rhs.shape[1])
        triangle = ctypes.addressof(_TRIANGLE)
        one = ctypes.addressof(_ONE)
        vector = vectors.ctypes.data
        for row, address in enumerate(self._addresses.tolist()):
            solve(triangle, n, one, address, vector + row * vectors.strides[0], n, info)
        return vectors

    def take(self, rows: Array) -> "PackedCholesky":
        return PackedCholesky(self._packed, self._addresses[rows])

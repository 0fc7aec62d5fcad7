"""The default backend: the generic one, with the CPU's caches and cores in mind."""

import math
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from .._runtime.threads import serial_blas, slices, thread_map
from .._types import AnyArray, Array
from .block_ldl import BlockLDL, panels
from .cholesky import PackedCholesky, pack
from .generic import WORKSPACE, Backend, Factors

_CHUNK = 512
_WORTH_SHARING = 2**22  # numbers in all, from which a second thread gains more than it costs
# Factorising a whole batch at once wins for matrices this small, when there are this many.
_SMALL = 112
_MANY = 48
_POINTWISE = 2**21  # numbers in a temporary of cubature
_DENSE = 2**14  # entries, up to which a sparse matrix is quicker as a dense one
_CACHE = 2**19  # bytes for each temporary of the sample-mesh kernel


def _for_two_threads(count: int, largest: int, numbers_per_sample: int) -> list[slice]:
    """Return a batch in pieces of at most the `largest` size, and in an even number if it is worth sharing."""
    pieces = max(1, math.ceil(count / largest))
    if count * numbers_per_sample > _WORTH_SHARING:
        pieces += pieces % 2
    return slices(count, math.ceil(count / pieces))


class NumPyBackend(Backend):
    """The backend whose device is the host."""

    def __init__(self, precision: str = "float64") -> None:
        super().__init__(np, None, precision)

    def upload(self, array: Array) -> Array:
        return np.ascontiguousarray(array, dtype=self.precision)

    def indices(self, array: Array) -> Array:
        return array

    def take_rows(self, array: AnyArray, rows: Array) -> Array:
        return array.take(rows, axis=0)

    def download(self, array: AnyArray) -> Array:
        return array

    def solve(self, matrices: AnyArray, rhs: AnyArray) -> Array:
        if len(rhs) != 1 or rhs.shape[1] > _SMALL:
            return np.asarray(super().solve(matrices, rhs))
        # For one small system, NumPy's checks take longer than LAPACK does.
        gesv = lapack.dgesv if self.precision == "float64" else lapack.sgesv
        _, _, solution, singular = gesv(matrices[0], rhs[0])
        return rhs * np.nan if singular else solution[None]

    def sparse_product(self, matrix: Any) -> Callable[[AnyArray], AnyArray]:
        height, width = matrix.shape
        if height * width <= _DENSE:
            return super().sparse_product(matrix)
        by_columns = sparse.csr_array(matrix.T, dtype=self.precision)
        return lambda rows: (by_columns @ rows.reshape(-1, height).T).T.reshape(*rows.shape[:-1], width)

    def small_work(self) -> AbstractContextManager[Any]:
        return serial_blas()

    def chunks(self, count: int, numbers_per_sample: int) -> list[slice]:
        """Return pieces for threads to share. They do not depend on the number of threads, so nor do the results."""
        largest = max(1, min(_CHUNK, WORKSPACE // (8 * numbers_per_sample)))
        return _for_two_threads(count, largest, numbers_per_sample)

    def pointwise_chunks(self, count: int, tensor_size: int) -> list[slice]:
        largest = min(max(_POINTWISE // tensor_size, 8), _CHUNK)
        return _for_two_threads(count, largest, 8 * tensor_size)

    def map(self, function: Callable[[Any], Any], chunks: Sequence[Any]) -> list[Any]:
        def run(chunk: Any) -> Any:
            with self.scope():
                return function(chunk)

        return thread_map(run, chunks)

    def affine_factors(self, terms: AnyArray) -> Callable[[Array], Factors]:
        factorize = self.single_factors(terms)

        def rescaled(weights: Array) -> Factors:
            scale = abs(weights).max(axis=1, keepdims=True)
            return _Rescaled(factorize((weights / scale).astype(np.float32), scale), scale)

        return rescaled

    def single_factors(self, terms: Array) -> Callable[[Array, Array], Factors]:
        """Return a function that factorises sums of the `terms`, given float32 weights of at most 1.

        It is also told what the weights were divided by.
        """
        k = terms.shape[1]
        packed = pack(terms)
        blocks = panels(terms) if k <= _SMALL else []

        def factorize(weights: Array, _: Array) -> Factors:
            if blocks and len(weights) >= _MANY:
                return BlockLDL.of_sums(blocks, weights)
            return PackedCholesky.of_sums(packed, k, weights)

        return factorize

    def single_precision(self) -> Backend:
        return type(self)("float32")

    def factor_size(self, k: int) -> int:
        return k * k // 4

    def entry_values(self, nodal: AnyArray, unknowns: AnyArray, tensor: AnyArray) -> Array:
        entries, width, nodes = tensor.shape
        values = np.empty((entries, nodal.shape[1]), dtype=nodal.dtype)
        step = max(1, _CACHE // max(1, width * nodal[0].nbytes))
        for start in range(0, entries, step):
            block = slice(start, start + step)
            local = nodal.take(unknowns[block], axis=0)
            np.einsum("elb,elb->eb", local, tensor[block] @ local[:, :nodes], out=values[block])
        return values

    def _combine_rows(self, slopes: AnyArray, numbers: AnyArray, basis: AnyArray) -> Array:
        entries, width, count = slopes.shape
        values = slopes.transpose(2, 0, 1).ravel()
        columns = np.tile(numbers.ravel(), count)
        row_starts = width * np.arange(count * entries + 1)
        matrix = sparse.csr_array((values, columns, row_starts), (count * entries, len(basis)))
        return (matrix @ basis).reshape(count, entries, basis.shape[1])


class _Rescaled:
    """Single-precision factors of matrices that were divided by `scale`. Any units then fit float32's range."""

    def __init__(self, factors: Factors, scale: Array) -> None:
        self._factors = factors
        self._scale = scale

    def solve(self, rhs: Array) -> Array:
        size = np.sqrt(np.vecdot(rhs, rhs))[:, None] + np.finfo(rhs.dtype).tiny
        return self._factors.solve(rhs * (1 / size)) * (size / self._scale)

    def take(self, rows: Array) -> "_Rescaled":
        return _Rescaled(self._factors.take(rows), self._scale[rows])

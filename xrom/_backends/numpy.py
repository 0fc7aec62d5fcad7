"""The default backend: the generic one, with the CPU's caches and cores in mind."""

import functools
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .._threads import serial_blas, thread_map
from .._types import Array
from .cholesky import PackedCholesky, pack
from .generic import Backend, Factors

_CHUNK = 256
_CACHE = 2**18  # bytes for each temporary of the sample-mesh kernel


class NumPyBackend(Backend):
    def __init__(self, precision: str = "float64") -> None:
        super().__init__(np, None, precision)

    def upload(self, array: Array) -> Array:
        return np.ascontiguousarray(array, dtype=self.precision)

    def indices(self, array: Array) -> Array:
        return array

    def download(self, array: Array) -> Array:
        return array

    def small_work(self) -> AbstractContextManager[Any]:
        return serial_blas()

    def chunk_size(self, numbers_per_sample: int) -> int:
        return min(_CHUNK, super().chunk_size(numbers_per_sample))

    def map(self, function: Callable[[slice], Any], chunks: Sequence[slice]) -> list[Any]:
        def run(chunk: slice) -> Any:
            with self.scope():
                return function(chunk)

        return thread_map(run, chunks)

    def affine_factors(self, terms: Array) -> Callable[[Array], Factors]:
        return functools.partial(PackedCholesky.of_sums, pack(terms), terms.shape[1])

    def factor_size(self, k: int) -> int:
        return k * k // 4

    def entry_values(self, nodal: Array, unknowns: Array, tensor: Array) -> Array:
        entries, width, nodes = tensor.shape
        values = np.empty((entries, nodal.shape[1]), dtype=nodal.dtype)
        step = max(1, _CACHE // max(1, width * nodal[0].nbytes))
        for start in range(0, entries, step):
            block = slice(start, start + step)
            local = nodal.take(unknowns[block], axis=0)
            np.einsum("elb,elb->eb", local, tensor[block] @ local[:, :nodes], out=values[block])
        return values

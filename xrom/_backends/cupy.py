"""The CUDA backend."""

import importlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from .._errors import check_integer
from .._runtime.threads import slices
from .._types import Array, DeviceArray
from .cuda_batches import CudaAnderson, CudaStack
from .cuda_faults import explained, import_cupy, no_toolkit
from .cuda_kernels import Kernels
from .generic import Backend, ChosenProducts
from .stacks import row_products

_BATCHED_SOLVE = 256  # Beyond this size `cupy.linalg.solve` loops over the samples in Python.
_LARGEST_CHUNK = 2**15


def _few_and_large(count: int, n: int, *_: int) -> bool:
    """Return whether cuSOLVER on one matrix at a time beats the batched LU, by PyTorch's rule for float64."""
    return count == 1 or n**2 > 16_600 * count**1.5


class CuPyBackend(Backend):
    """The backend of one CUDA device, with fused kernels for the hot paths."""

    kernels: Kernels

    def __init__(self, device: Any, precision: str) -> None:
        self._cupy = cupy = import_cupy()
        number = cupy.cuda.runtime.getDevice() if device is None else getattr(device, "id", device)
        self._number = check_integer("The CUDA device", number, 0, cupy.cuda.runtime.getDeviceCount() - 1)
        self.kernels = Kernels(cupy, precision)
        try:
            with self.scope():
                # Arrays go to the current device, which `scope` sets.
                super().__init__(importlib.import_module("array_api_compat.cupy"), None, precision)
                one = self.upload(np.ones((1, 1, 1)))
                self.download(self.inverse(one) @ one + one)  # needs cuSOLVER, cuBLAS and NVRTC
        except (ImportError, OSError, RuntimeError) as error:
            raise no_toolkit(error) from error

    @property
    def recipe(self) -> tuple[str, Any, str]:
        return "cupy", self._number, self.precision

    @property
    def on_cpu(self) -> bool:
        return False

    @contextmanager
    def scope(self) -> Iterator[None]:
        """Within the block, compute on this backend's device.

        Going back to a device opens a context on it. So it goes back only if the thread was using that one.
        """
        cuda = self._cupy.cuda
        with explained(self._cupy, self._number), super().scope():
            before = cuda.runtime.getDevice()
            in_use = bool(cuda.driver.ctxGetCurrent())
            cuda.runtime.setDevice(self._number)
            try:
                yield
            finally:
                if in_use:
                    cuda.runtime.setDevice(before)

    def download(self, array: DeviceArray) -> Array:
        return self._cupy.asnumpy(array)

    def chunks(self, count: int, numbers_per_sample: int) -> list[slice]:
        with self.scope():
            pool = self._cupy.get_default_memory_pool()
            free = self._cupy.cuda.runtime.memGetInfo()[0] + pool.free_bytes()
            if limit := pool.get_limit():  # CUPY_GPU_MEMORY_LIMIT sets it, and 0 means none.
                free = min(free, limit - pool.used_bytes())
        fitting = free // 2 // (numbers_per_sample * np.dtype(self.precision).itemsize)
        return slices(count, min(_LARGEST_CHUNK, fitting))

    @cached_property
    def _single(self) -> Backend:
        rounds_products = os.environ.get("CUPY_TF32", "0") != "0"
        return self if self.precision == "float32" or rounds_products else CuPyBackend(self._number, "float32")

    def single_precision(self) -> Backend:
        return self._single

    def solve(self, matrices: DeviceArray, rhs: DeviceArray) -> DeviceArray:
        if _few_and_large(*matrices.shape):
            return self.xp.stack([self.xp.linalg.solve(matrices[i], rhs[i]) for i in range(rhs.shape[0])])
        if matrices.shape[1] <= _BATCHED_SOLVE:
            return super().solve(matrices, rhs)
        transposes = matrices.mT  # Newton's and Picard's matrices are stored so.
        inverses = self.inverse(transposes)  # This stays batched. One refinement gives it a factorisation's accuracy.
        x = row_products(inverses, rhs)
        return x + row_products(inverses, rhs - row_products(transposes, x))

    def inverse(self, matrices: DeviceArray) -> DeviceArray:
        if _few_and_large(*matrices.shape):
            return self.xp.stack([self.xp.linalg.inv(matrices[i]) for i in range(matrices.shape[0])])
        return super().inverse(matrices)

    def stack(self, matrices: DeviceArray) -> CudaStack:
        slots = self.indices(np.arange(matrices.shape[0]))
        return CudaStack(self.xp, self.kernels, self._cupy.ascontiguousarray(matrices), slots)

    def chosen_products(self, matrices: Array) -> ChosenProducts:
        uploaded = self.upload(matrices)
        return lambda vectors, numbers: CudaStack(self.xp, self.kernels, uploaded, self.indices(numbers)).apply(vectors)

    def mixer(self, depth: int) -> CudaAnderson:
        return CudaAnderson(self.xp, self.kernels, depth)

    def entry_values(self, nodal: DeviceArray, unknowns: DeviceArray, tensor: DeviceArray) -> DeviceArray:
        entries, width, nodes = tensor.shape
        batch = nodal.shape[1]
        kernels = self.kernels
        values = kernels.empty(entries, batch)
        blocks = entries * kernels.blocks_for(batch)
        arguments = (nodal, unknowns, tensor, values, entries, batch)
        kernels.launch("entry_values", blocks, *arguments, template=(nodes, width // nodes))
        return values

    def entry_derivatives(
        self, nodal: DeviceArray, unknowns: DeviceArray, tensor: DeviceArray, basis: DeviceArray, newton: bool
    ) -> DeviceArray:
        entries, width, nodes = tensor.shape
        batch = nodal.shape[1]
        columns = basis.shape[1]
        derivatives = self.kernels.empty(batch, entries, columns)
        arguments = (nodal, unknowns, tensor, basis, derivatives, entries, batch, columns)
        self.kernels.launch("entry_derivatives", entries * batch, *arguments, template=(nodes, width // nodes, newton))
        return derivatives

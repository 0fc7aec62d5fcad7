"""What holds state for each sample on a CUDA device. When samples leave, only their numbers are gathered."""

from typing import Any, NamedTuple

import numpy as np

from .._types import DeviceArray
from .cuda_kernels import Kernels, anderson_size


class CudaStack(NamedTuple):
    """A `Stack` on a CUDA device. Sample i has the matrix `slots[i]`."""

    xp: Any
    kernels: Kernels
    matrices: DeviceArray
    slots: DeviceArray

    def apply(self, vectors: DeviceArray) -> DeviceArray:
        count = vectors.shape[0]
        _, rows, columns = self.matrices.shape
        products = self.kernels.empty(count, columns)
        self.kernels.launch("chosen_products", count, self.slots, self.matrices, vectors, products, rows, columns)
        return products

    def take(self, rows: DeviceArray) -> "CudaStack":
        return self._replace(slots=self.xp.take(self.slots, rows, axis=0))


class CudaAnderson:
    """Anderson acceleration by a CUDA kernel, for residuals and images of the same size."""

    def __init__(self, xp: Any, kernels: Kernels, depth: int) -> None:
        self._xp = xp
        self._kernels = kernels
        self._depth = depth
        self._number = 0
        self._memory: DeviceArray | None = None
        self._slots: DeviceArray | None = None

    def step(self, residual: DeviceArray, image: DeviceArray) -> DeviceArray:
        count, n = image.shape
        if self._memory is None:
            self._memory = self._kernels.empty(count, anderson_size(n, self._depth))
            self._slots = self._xp.asarray(np.arange(count))
        mixed = self._kernels.empty(count, n)
        sizes = (n, self._number, self._depth)
        self._kernels.launch("anderson_step", count, self._slots, residual, image, self._memory, mixed, *sizes)
        self._number += 1
        return mixed

    def keep(self, rows: DeviceArray) -> None:
        if self._slots is not None:
            self._slots = self._xp.take(self._slots, rows, axis=0)

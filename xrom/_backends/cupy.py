"""The CUDA backend."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from .._errors import XromError, check_integer
from .._threads import slices
from .._types import Array, DeviceArray
from . import cuda_kernels
from .generic import Backend, matvec

_THREADS = 128
_BATCHED_SOLVE = 256  # Beyond this size `cupy.linalg.solve` loops over the samples in Python.
_LARGEST_CHUNK = 2**15
_NO_DEVICE = 100  # cudaErrorNoDevice
_INSTALL = "In xrom's folder, run pip install '.[cuda13]', or '.[cuda12]' for a Volta GPU or a driver before 580."


def _import_cupy() -> Any:
    """CuPy, once it is known to have a driver and a device."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise XromError(f"The CuPy package is not installed. {_INSTALL}") from None
        raise _no_toolkit(error) from error
    runtime = cupy.cuda.runtime
    try:
        count = runtime.getDeviceCount()
    except runtime.CUDARuntimeError as error:
        if error.status != _NO_DEVICE:
            raise XromError(
                f"CuPy is installed, but the NVIDIA driver is missing or too old for it ({error}). "
                "Install a current driver, and check it with nvidia-smi."
            ) from None
        count = 0
    except (ImportError, OSError, RuntimeError) as error:
        raise _no_toolkit(error) from error
    if count == 0:
        raise XromError(
            "CuPy and the driver work, but there is no CUDA device. Check nvidia-smi and CUDA_VISIBLE_DEVICES."
        )
    return cupy


def _no_toolkit(error: Exception) -> XromError:
    cause = str(error).strip().partition("\n")[0]
    return XromError(f"CuPy is installed, but cannot use the CUDA toolkit ({cause}). The extras bring one. {_INSTALL}")


class CuPyBackend(Backend):
    def __init__(self, device: Any, precision: str) -> None:
        self._cupy = cupy = _import_cupy()
        number = cupy.cuda.Device().id if device is None else getattr(device, "id", device)
        self._number = check_integer("The CUDA device", number, 0, cupy.cuda.runtime.getDeviceCount() - 1)
        self._modules: dict[tuple[int, int], dict[str, Any]] = {}
        with self.scope():
            try:
                # Arrays go to the current device, which `scope` sets.
                super().__init__(importlib.import_module("array_api_compat.cupy"), None, precision)
                one = self.upload(np.ones((1, 1, 1)))
                self.download(self.inverse(one) @ one + one)  # needs cuBLAS and NVRTC
            except (ImportError, OSError, RuntimeError) as error:
                raise _no_toolkit(error) from error

    @property
    def recipe(self) -> tuple[str, Any, str]:
        return "cupy", self._number, self.precision

    @contextmanager
    def scope(self) -> Iterator[None]:
        try:
            with self._cupy.cuda.Device(self._number), super().scope():
                yield
        except self._cupy.cuda.memory.OutOfMemoryError as error:
            raise XromError(
                f"The GPU is out of memory ({error}). Free some, use float32 or send smaller batches."
            ) from None

    def download(self, array: DeviceArray) -> Array:
        return self._cupy.asnumpy(array)

    def chunks(self, count: int, numbers_per_sample: int) -> list[slice]:
        free = self._cupy.cuda.runtime.memGetInfo()[0] + self._cupy.get_default_memory_pool().free_bytes()
        fitting = free // 2 // (numbers_per_sample * np.dtype(self.precision).itemsize)
        return slices(count, min(_LARGEST_CHUNK, fitting))

    def solve(self, matrices: DeviceArray, rhs: DeviceArray) -> DeviceArray:
        if matrices.shape[1] <= _BATCHED_SOLVE:
            return super().solve(matrices, rhs)
        inverse = self.inverse(matrices)  # This stays batched. One refinement gives it a factorisation's accuracy.
        x = matvec(inverse, rhs)
        return x + matvec(inverse, rhs - matvec(matrices, x))

    def entry_values(self, nodal: DeviceArray, unknowns: DeviceArray, tensor: DeviceArray) -> DeviceArray:
        entries, batch = tensor.shape[0], nodal.shape[1]
        blocks = entries * -(-batch // _THREADS)
        return self._launch("values", blocks, (nodal, unknowns, tensor), (entries, batch), (entries, batch))

    def entry_derivatives(
        self, nodal: DeviceArray, unknowns: DeviceArray, tensor: DeviceArray, basis: DeviceArray, newton: bool
    ) -> DeviceArray:
        entries, batch, columns = tensor.shape[0], nodal.shape[1], basis.shape[1]
        job, inputs = "newton" if newton else "picard", (nodal, unknowns, tensor, basis)
        return self._launch(job, entries * batch, inputs, (batch, entries, columns), (entries, batch, columns))

    def _launch(
        self, job: str, blocks: int, inputs: tuple[DeviceArray, ...], shape: tuple[int, ...], sizes: tuple[int, ...]
    ) -> DeviceArray:
        """CuPy checks nothing at a launch, so this is the one place that gets types and strides right."""
        cupy, (_, width, nodes) = self._cupy, inputs[2].shape
        if (nodes, width) not in self._modules:
            names = cuda_kernels.instantiations(self.precision, nodes, width // nodes)
            module = cupy.RawModule(code=cuda_kernels.source(), name_expressions=list(names.values()))
            self._modules[nodes, width] = {key: module.get_function(name) for key, name in names.items()}
        result = cupy.empty(shape, dtype=self.dtype)
        if blocks:
            arrays = [cupy.ascontiguousarray(a, dtype=np.int64 if i == 1 else self.dtype) for i, a in enumerate(inputs)]
            self._modules[nodes, width][job]((blocks,), (_THREADS,), (*arrays, result, *map(np.int64, sizes)))
        return result

"""The CUDA source, and the one place where its kernels are launched."""

import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

from .._types import DeviceArray

THREADS = 128  # MOST_THREADS in block.cuh

FILES = {
    **dict.fromkeys(("entry_values", "entry_derivatives"), "sample_mesh.cu"),
    **dict.fromkeys(("chosen_products", "anderson_step", "fast_residual", "fast_advance"), "steps.cu"),
    **dict.fromkeys(("narrow_patches", "wide_patches", "wall_shear"), "patches.cu"),
    **dict.fromkeys(("shear_rates", "weighted_residual"), "cubature.cu"),
    "transport_residual": "transport.cu",
}


@functools.cache
def source(file: str) -> str:
    """Return the CUDA source of one of the kernels' files, ready to compile."""
    package = Path(__file__).parent.parent
    installed = package / "_kernels"  # A wheel has them here; a checkout beside the package.
    folder = installed if installed.exists() else package.parent / "kernels"
    return "\n".join((folder / name).read_text("utf-8") for name in ("block.cuh", "points.cuh", file))


def instantiation(kernel: str, precision: str, *template: int) -> str:
    """Return a kernel's name in C++, for one precision and its other `template` arguments."""
    real = "double" if precision == "float64" else "float"
    return f"{kernel}<{', '.join([real, *(str(number).lower() for number in template)])}>"


def anderson_size(n: int, depth: int) -> int:
    """Return how many numbers one sample's Anderson history takes. It must agree with block.cuh."""
    return (2 * n + 1) * (depth + 1)


class Kernels:
    """The CUDA kernels in one precision. Each is compiled when first launched, and CuPy keeps that on disk."""

    def __init__(self, cupy: Any, precision: str) -> None:
        self._cupy = cupy
        self._precision = precision
        self._functions = dict[str, Any]()

    def empty(self, *shape: int) -> DeviceArray:
        """Return an array on the device whose contents are not set."""
        return self._cupy.empty(shape, dtype=self._precision)

    def blocks_for(self, threads: int) -> int:
        """Return the number of blocks that hold so many `threads`."""
        return math.ceil(threads / THREADS)

    def launch(self, kernel: str, blocks: int, *arguments: Any, template: tuple[int, ...] = ()) -> None:
        """Launch a kernel. An array that it writes must be contiguous, and of the backend's precision."""
        if not blocks:  # CuPy would launch one.
            return
        name = instantiation(kernel, self._precision, *template)
        if name not in self._functions:
            module = self._cupy.RawModule(code=source(FILES[kernel]), name_expressions=[name])
            self._functions[name] = module.get_function(name)
        self._functions[name]((blocks,), (THREADS,), tuple(map(self._argument, arguments)))

    def _argument(self, value: Any) -> Any:
        """Return a value with the type and the strides that a kernel expects, as CuPy checks nothing at a launch."""
        if isinstance(value, int | np.integer):
            return np.int64(value)
        if isinstance(value, float):
            return np.float64(value)
        return self._cupy.ascontiguousarray(value, dtype=np.int64 if value.dtype.kind == "i" else self._precision)

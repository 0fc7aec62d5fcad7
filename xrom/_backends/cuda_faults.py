"""Importing CuPy, and saying what is wrong when it or the GPU fails."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .._errors import XromError

_NO_DEVICE = 100  # cudaErrorNoDevice
_INSTALL = "In xrom's folder, run pip install '.[cuda13]', or '.[cuda12]' for a Volta GPU or a driver before 580."
_OF_THE_DEVICE = ("CUDARuntimeError", "CUDADriverError", "CUBLASError", "CUSOLVERError")


def import_cupy() -> Any:
    """Return CuPy, once it is known to have a driver and a device."""
    try:
        cupy = importlib.import_module("cupy")
    except ImportError as error:
        if isinstance(error, ModuleNotFoundError) and error.name == "cupy":
            raise XromError(f"The CuPy package is not installed. {_INSTALL}") from None
        raise no_toolkit(error) from error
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
        raise no_toolkit(error) from error
    if count == 0:
        raise XromError(
            "CuPy and the driver work, but there is no CUDA device. Check nvidia-smi and CUDA_VISIBLE_DEVICES."
        )
    return cupy


def _cause(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]


def no_toolkit(error: Exception) -> XromError:
    """Return the error for a CuPy that cannot use the CUDA toolkit."""
    return XromError(
        f"CuPy is installed, but cannot use the CUDA toolkit ({_cause(error)}). The extras bring one. {_INSTALL}"
    )


@contextmanager
def explained(cupy: Any, device: int) -> Iterator[None]:
    """Within the block, turn the failures of CUDA's libraries into errors that say what to do.

    They are known by name, as their classes are in private modules that load the libraries.
    """
    try:
        yield
    except cupy.cuda.memory.OutOfMemoryError as error:
        raise XromError(
            f"The GPU is out of memory ({error}). Free some, use float32 or send smaller batches."
        ) from None
    except cupy.cuda.compiler.CompileException as error:
        raise XromError(
            f"CUDA cannot compile for GPU {device} ({_cause(error)}). CUDA 13 needs a Turing GPU or a later one. "
            f"{_INSTALL}"
        ) from error
    except RuntimeError as error:
        if type(error).__name__ not in _OF_THE_DEVICE:
            raise
        raise XromError(
            f"GPU {device} reported an error ({_cause(error)}). "
            "Check with nvidia-smi that it is healthy, and that no other program holds it or its memory."
        ) from error

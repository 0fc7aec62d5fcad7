"""The shim between the online stage and an array library: the only code that knows one from another."""

import importlib
from typing import Any

import numpy as np

from .._errors import XromError, brief, check_choice
from .generic import Backend

NAMES = ("numpy", "cupy", "torch")
_FOR_JAX = ' First call jax.config.update("jax_enable_x64", True), or ask for dtype="float32".'


def get_backend(backend: Any = "numpy", device: Any = None, dtype: Any = None) -> Backend:
    """Return the backend for a name or an array API namespace. It never substitutes another."""
    precision = _precision(dtype)
    if isinstance(backend, str):
        check_choice("backend", backend, NAMES)
    elif not hasattr(backend, "asarray"):
        raise XromError(
            f'The backend must be "numpy", "cupy", "torch" or an array API namespace, not {brief(backend)}.'
        )
    name = backend if isinstance(backend, str) else getattr(backend, "__name__", "")
    name = name.removeprefix("array_api_compat.")
    if name == "numpy":
        from .numpy import NumPyBackend

        if device not in (None, "cpu"):
            raise XromError(f'NumPy has no device {device!r}. For a GPU, use the backend "cupy" or "torch".')
        return NumPyBackend(precision)
    if name == "cupy":
        from .cupy import CuPyBackend

        return CuPyBackend(device, precision)
    if name == "torch":
        from .torch import TorchBackend

        return TorchBackend(device, precision)
    from array_api_compat import array_namespace

    try:
        return Backend(array_namespace(backend.asarray(0)), device, precision)
    except (TypeError, ValueError, AttributeError, RuntimeError) as error:
        advice = _FOR_JAX if name.startswith("jax") and precision == "float64" else ""
        raise XromError(f"{name} cannot hold {precision} arrays on the device {device!r}: {error}.{advice}") from error


def rebuild(name: str, device: Any, precision: str) -> Backend:
    """Return the backend whose `recipe` this is."""
    return get_backend(name if name in NAMES else importlib.import_module(name), device, precision)


def _precision(dtype: Any) -> str:
    if dtype is None:
        return "float64"
    try:
        text = np.dtype(dtype).name
    except TypeError:
        text = str(dtype).rpartition(".")[2]
    check_choice("dtype", text, ("float64", "float32"))
    return text


def in_double_precision(backend: Backend) -> Backend:
    """Return where to do work that needs float64: on this backend if it has that, and otherwise on the host."""
    return backend if backend.precision == "float64" else get_backend()


def for_many(backend: Backend) -> Backend:
    """Return the form of a backend that is tuned for large batches, at the price of a slower start."""
    if backend.name != "numpy":
        return backend
    from .compiled import CompiledBackend

    return CompiledBackend(backend.precision)

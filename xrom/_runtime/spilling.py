"""Arrays that go to disk when they would take too much of the memory."""

import math
import os
import shutil
import tempfile
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._errors import NoSpaceError
from .._types import Array

_MOST_IN_MEMORY = 0.1  # of the memory, for any one array
_NEVER_ON_DISK = 3e7  # bytes


def is_spilled(size: float, memory: float) -> bool:
    """Return whether an array of this `size` in bytes goes to disk, if there is so much `memory`."""
    return size > max(_MOST_IN_MEMORY * memory, _NEVER_ON_DISK)


def resident_bytes(size: float, memory: float) -> float:
    """Return the most memory that an array needs as it grows to this `size`."""
    return min(size, max(_MOST_IN_MEMORY * memory, _NEVER_ON_DISK))


def spillable(shape: Sequence[int], memory: float, dtype: Any = float) -> Array:
    """Return an array whose entries are not set. A large one is in a temporary file, which goes when it does.

    The system keeps as much of that file in memory as it can spare.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not is_spilled(size, memory):
        return np.empty(shape, dtype)
    folder = tempfile.gettempdir()
    try:
        if shutil.disk_usage(folder).free < size:
            raise OSError("too little space is left")
        with tempfile.TemporaryFile(prefix="xrom-") as file:
            if hasattr(os, "posix_fallocate"):  # Otherwise a disk that fills later would kill the process.
                os.posix_fallocate(file.fileno(), 0, size)
            return np.asarray(np.memmap(file, dtype, "w+", shape=tuple(shape)))
    except OSError as error:
        raise NoSpaceError(
            f"Training must keep {size / 1e9:.2g} GB on disk, and cannot in {folder}: {error.strerror or error}. "
            "Set TMPDIR to a folder with more room, or allow more memory."
        ) from error


def joined(parts: Sequence[Array], memory: float) -> Array:
    """Return some arrays end to end, in one that is `spillable`."""
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    return np.concatenate(parts, out=spillable(shape, memory, parts[0].dtype))

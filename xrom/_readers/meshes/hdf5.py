"""The HDF5 files of meshes. Such a file can name others, and can declare arrays of any size, so both are checked."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..._errors import XromError
from ..._runtime.files import as_text
from ..._types import Array
from .content import Allowance


def _refers_to_another_file() -> XromError:
    return XromError("It keeps some of its data in another file, which is not read. Save all of it in one.")


@contextmanager
def opened(file: bytes | Path) -> Iterator[Any]:
    """Open an HDF5 file, given by its content or its path."""
    with h5py.File(io.BytesIO(file) if isinstance(file, bytes) else file, "r") as root:
        if root.visititems_links(lambda _, link: isinstance(link, h5py.ExternalLink) or None):
            raise _refers_to_another_file()
        yield root


def array_of(dataset: Any, allowance: Allowance) -> Array:
    """Return all of a `dataset` of numbers or characters."""
    if dataset.external or dataset.is_virtual:
        raise _refers_to_another_file()
    if dataset.dtype.base.kind not in "iufS":
        raise ValueError(f"{dataset.name} is not an array of numbers")
    one_chunk = int(np.prod(dataset.chunks or 0, dtype=object))
    allowance.spend(max(dataset.size, one_chunk) * dataset.dtype.itemsize)
    return np.asarray(dataset[()])


def text_of(characters: Any) -> str:
    """Return the text in an array of `characters`, or in an attribute. It ends at any zero."""
    if isinstance(characters, str):
        return characters.strip()
    return as_text(np.asarray(characters).tobytes().partition(b"\0")[0], "replace").strip()

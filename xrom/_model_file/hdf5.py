"""HDF5 files of checksummed arrays and JSON values, by path. Nothing here knows what they mean."""

import io
import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from .._errors import XromError
from .._runtime.files import StrPath, readable, replacing
from .._runtime.signals import signals_held
from .._types import Array
from .._version import __version__

# An array may claim far more than the file stores for it only if it is small. Deflate packs at most 1,032 to 1.
_SMALL = 2**26
_MOST_COMPRESSION = 2000


class DamageError(Exception):
    """The file breaks its format. The message names the path."""


def checksum(array: Array) -> int:
    """Return the CRC-32 of an array's bytes."""
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


class _UnfailingFile(io.FileIO):
    """A file that keeps the `error` of a failed write, and tells HDF5 that all is well.

    HDF5 crashes when it closes a file after a failed write.
    """

    error: OSError | None = None

    def write(self, data: Any) -> int:
        whole = remaining = memoryview(data).cast("B")
        try:
            while len(remaining) and self.error is None:
                remaining = remaining[super().write(remaining) :]
        except OSError as error:
            self.error = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return size or 0


class Writer:
    """What writes arrays and values into an open file."""

    def __init__(self, root: h5py.File) -> None:
        self._root = root

    def array(self, path: str, array: Array) -> None:
        """Write an array as a dataset, with its checksum."""
        self._root.create_dataset(path, data=array).attrs["crc32"] = checksum(array)

    def value(self, path: str, value: Any) -> None:
        """Write a value as an attribute, in JSON."""
        group, _, name = path.rpartition("/")
        # A string of fixed length, because HDF5's own checksums cover those and not the others.
        self._root.require_group(group or "/").attrs[name] = np.bytes_(json.dumps(value))


class Reader:
    """A reader of a file's arrays and values. What a migration puts in `replaced` is read instead of the file's."""

    def __init__(self, root: h5py.File) -> None:
        self._root = root
        self.version = int(root.attrs["format_version"])
        self.replaced: dict[str, Any] = {}

    def _member(self, path: str) -> Any:
        """Return the group or the dataset at a path. Links are not followed, as they could lead to other files."""
        member = self._root
        for name in filter(None, path.split("/")):
            if not isinstance(member.get(name, getlink=True), h5py.HardLink):
                raise DamageError(f"{member.name.rstrip('/')}/{name} is missing")
            member = member[name]
        return member

    def array(self, path: str) -> Array:
        """Return the array at a `path`, or what a migration put in its place."""
        if path in self.replaced:
            return np.asarray(self.replaced[path])
        dataset = self._member(path)
        plain = isinstance(dataset, h5py.Dataset) and dataset.dtype.kind in "fi"
        if not plain or dataset.external or dataset.is_virtual:
            raise DamageError(f"{path} is not a plain array of numbers")
        if dataset.nbytes > max(_SMALL, _MOST_COMPRESSION * dataset.id.get_storage_size()):
            raise DamageError(f"{path} claims more data than the file holds")
        _check_filters(dataset)
        array = np.asarray(dataset[()], dtype=dataset.dtype.newbyteorder("="))
        if checksum(array) != dataset.attrs["crc32"]:
            raise DamageError(f"{path} fails its checksum")
        return array

    def value(self, path: str) -> Any:
        """Return the value at a `path`, or what a migration put in its place."""
        if path in self.replaced:
            return self.replaced[path]
        group, _, name = path.rpartition("/")
        attributes = self._member(group).attrs
        if name not in attributes:
            raise DamageError(f"{path} is missing")
        return json.loads(attributes[name])


def _check_filters(dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_nfilters()):
        code, _, _, name = properties.get_filter(index)
        if not h5py.h5z.filter_avail(code):
            raise XromError(
                f"Its arrays are compressed with HDF5 filter {code} ({name.decode(errors='replace')}), which this "
                "h5py lacks. Import hdf5plugin first, or compress them with gzip."
            )


@contextmanager
def writing(path: StrPath, kind: str, version: int) -> Iterator[Writer]:
    """Open a new file of some `kind` for writing. It takes the place of any old one only once it is whole."""
    with replacing(path) as temporary, _UnfailingFile(temporary, "w+") as stream:
        try:
            with signals_held(), h5py.File(stream, "w", libver=("v108", "v110")) as root:
                root.attrs.update(format=f"xrom-{kind}", format_version=version, written_by=f"xrom {__version__}")
                yield Writer(root)
        finally:
            if stream.error is not None:  # Any other error follows from this one.
                raise stream.error


@contextmanager
def reading(path: StrPath, kind: str, newest: int) -> Iterator[Reader]:
    """Yield a reader of a file of this `kind`. Whatever goes wrong in the block becomes one clear error."""
    file = readable(path, f"{kind} file")
    if not h5py.is_hdf5(file):
        raise XromError(f"{file} is not an xrom {kind} file: it is empty or not HDF5. `xrom train` makes one.")
    try:
        # Given a name, HDF5 would refuse a file that something else has open with other settings.
        with file.open("rb") as stream, h5py.File(stream, "r") as root:
            _check_kind(file, root, kind)
            reader = Reader(root)
            if reader.version > newest:
                raise XromError(
                    f"{file} has format version {reader.version}, which is newer than this xrom's {newest}. "
                    "Upgrade xrom."
                )
            yield reader
    except (
        DamageError,
        OSError,
        KeyError,
        ValueError,
        TypeError,
        RuntimeError,
        AttributeError,
        OverflowError,
    ) as error:
        raise XromError(
            f"The {kind} file {file} is damaged or cut short ({error}). Copy it again, or train again."
        ) from error


def _check_kind(file: Path, root: h5py.File, kind: str) -> None:
    found = root.attrs.get("format")
    found = found.decode(errors="replace") if isinstance(found, bytes) else str(found)
    if found != f"xrom-{kind}":
        hint = "Resume the training that wrote it." if found == "xrom-checkpoint" else "`xrom train` makes one."
        raise XromError(f"{file} is an HDF5 file, but not an xrom {kind} file. {hint}")

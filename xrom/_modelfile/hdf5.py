"""Dataclasses of arrays as HDF5 files, laid out as docs/model-file.md describes.

The fields' names are therefore part of the file format: renaming one takes a new version and a migration.
Only the declared types are ever built from a file.
"""

import dataclasses
import json
import typing
import zlib
from typing import Any, TypeVar

import h5py
import numpy as np

from .._errors import XromError
from .._files import StrPath, readable, replacing
from .._types import Array
from .._version import __version__

FORMAT_VERSION = 1

Record = TypeVar("Record")


def save(path: StrPath, kind: str, record: Any) -> None:
    with replacing(path) as temporary, h5py.File(temporary, "w", libver=("v108", "v110"), locking=False) as file:
        file.attrs.update(format=f"xrom-{kind}", format_version=FORMAT_VERSION, written_by=f"xrom {__version__}")
        _write_fields(file, record)


def load(path: StrPath, kind: str, record_type: type[Record]) -> Record:
    file = readable(path, f"{kind} file")
    if not h5py.is_hdf5(file):
        raise XromError(f"{file} is not an xrom {kind} file: it is empty or not HDF5. `xrom train` makes one.")
    try:
        with h5py.File(file, "r", locking=False) as root:
            found = root.attrs.get("format")
            if not isinstance(found, str) or found != f"xrom-{kind}":
                hint = (
                    "Resume the training that wrote it."
                    if str(found) == "xrom-checkpoint"
                    else "`xrom train` makes one."
                )
                raise XromError(f"{file} is an HDF5 file, but not an xrom {kind} file. {hint}")
            if (version := int(root.attrs["format_version"])) > FORMAT_VERSION:
                raise XromError(
                    f"{file} has format version {version}, which is newer than this xrom's {FORMAT_VERSION}. "
                    "Upgrade xrom."
                )
            return _read_fields(root, record_type)
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, AttributeError) as error:
        raise XromError(
            f"The {kind} file {file} is damaged or cut short ({error}). Copy it again, or train again."
        ) from error


def fingerprint(value: Any) -> int:
    """A checksum of a record's contents."""
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, dict):
        value = list(value.items())
    if isinstance(value, list | tuple):
        value = [fingerprint(part) for part in value]
    return _checksum(value) if isinstance(value, np.ndarray) else zlib.crc32(repr(value).encode())


def _checksum(array: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)


def _json(value: Any) -> np.bytes_:
    """A string of fixed length, because HDF5's own checksums cover those and not the others."""
    return np.bytes_(json.dumps(value))


def _is_json(hint: Any) -> bool:
    """Whether values of this type hold no arrays and no records."""
    if typing.get_origin(hint) is dict:
        return _is_json(typing.get_args(hint)[1])
    return hint != Array and not dataclasses.is_dataclass(hint)


def _write_fields(group: h5py.Group, record: Any) -> None:
    for name, hint in typing.get_type_hints(type(record)).items():
        _write(group, name, getattr(record, name), hint)


def _write(group: h5py.Group, name: str, value: Any, hint: Any) -> None:
    if _is_json(hint):
        group.attrs[name] = _json(value)
    elif hint == Array:
        group.create_dataset(name, data=value).attrs["crc32"] = _checksum(value)
    elif isinstance(value, dict):  # Users' names may hold any character, so members are numbered.
        members = group.create_group(name)
        members.attrs["names"] = _json(list(value))
        for number, item in enumerate(value.values()):
            _write(members, str(number), item, typing.get_args(hint)[1])
    else:
        _write_fields(group.create_group(name), value)


def _read_fields(group: h5py.Group, record_type: Any) -> Any:
    return record_type(**{name: _read(group, name, hint) for name, hint in typing.get_type_hints(record_type).items()})


def _read(group: h5py.Group, name: str, hint: Any) -> Any:
    if _is_json(hint):
        value = json.loads(group.attrs[name])
        return tuple(value) if typing.get_origin(hint) is tuple else value
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        raise KeyError(f"{group.name.rstrip('/')}/{name} is missing")
    member = group[name]
    if hint == Array:
        if member.dtype.kind not in "fi" or member.id.get_storage_size() < member.nbytes or member.external:
            raise ValueError(f"{member.name} is not a plain array of numbers")
        array = member[()]
        if _checksum(array) != member.attrs["crc32"]:
            raise ValueError(f"{member.name} fails its checksum")
        return array
    if typing.get_origin(hint) is dict:
        names = json.loads(member.attrs["names"])
        return {key: _read(member, str(number), typing.get_args(hint)[1]) for number, key in enumerate(names)}
    return _read_fields(member, hint)

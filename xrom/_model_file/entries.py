"""The kinds of entry from which a schema is built. Each writes itself, reads itself and checks its sizes."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Protocol

import numpy as np

from .._errors import brief
from .hdf5 import DamageError, Reader, Writer

_MOST_UNUSED = 1000  # rows for each that is stored, so that a small file cannot claim a huge array

Sizes = Mapping[str, int]
"""The number that each size's name stands for in one file. A name that ends in ? also allows 0."""


class Entry(Protocol):
    """How one part of a record is stored."""

    def write(self, file: Writer, path: str, value: Any) -> None:
        """Write a `value` at a `path` of the file."""

    def read(self, file: Reader, path: str) -> Any:
        """Return the value at a `path` of the file. One of the wrong type is a `DamageError`."""

    def check(self, path: str, value: Any, sizes: Sizes) -> None:
        """Raise a `DamageError` if a `value` that was read does not have the named `sizes`."""


class Floats:
    """An array with a named size on each axis. The size "any" is free."""

    dtype: type = np.float64

    def __init__(self, *shape: str) -> None:
        self._shape = shape

    def write(self, file: Writer, path: str, value: Any) -> None:
        file.array(path, np.asarray(value, dtype=self.dtype))

    def _fits(self, dtype: np.dtype) -> bool:
        return bool(dtype == self.dtype)

    def read(self, file: Reader, path: str) -> Any:
        array = file.array(path)
        if not self._fits(array.dtype) or array.ndim != len(self._shape):
            raise DamageError(
                f"{path} is {array.dtype} with {array.ndim} axes, not {np.dtype(self.dtype)} with {len(self._shape)}"
            )
        return array

    def check(self, path: str, value: Any, sizes: Sizes) -> None:
        for length, name in zip(value.shape, self._shape, strict=True):
            if name == "any" or (name.endswith("?") and length == 0):
                continue
            if length != (expected := sizes[name.rstrip("?")]):
                raise DamageError(f"{path} has the shape {value.shape}, but the file has {expected} {name.rstrip('?')}")


class AnyFloats(Floats):
    """An array with a named size on each axis, which is kept in single precision if it is given so."""

    def write(self, file: Writer, path: str, value: Any) -> None:
        file.array(path, value)

    def _fits(self, dtype: np.dtype) -> bool:
        return dtype in (np.float32, np.float64)


class UsedRows(AnyFloats):
    """A matrix, or a stack of them, that is stored without the rows that are zero throughout.

    `NAME_used` is 1 for each row that is stored and 0 for the others, or empty if all are stored.
    """

    def write(self, file: Writer, path: str, value: Any) -> None:
        used = value.any(axis=(*range(value.ndim - 2), -1))
        file.array(path, value.compress(used, axis=-2))
        file.array(f"{path}_used", used.astype(np.int32))

    def read(self, file: Reader, path: str) -> Any:
        stored = super().read(file, path)
        flags = file.array(f"{path}_used")
        if not flags.size:
            return stored
        used = flags == 1
        is_mask = flags.ndim == 1 and (flags == used).all()
        if not is_mask or used.sum() != stored.shape[-2] or len(used) > _MOST_UNUSED * (1 + used.sum()):
            raise DamageError(f"{path} has the shape {stored.shape}, which does not fit {path}_used")
        whole = np.zeros((*stored.shape[:-2], len(used), stored.shape[-1]), stored.dtype)
        whole[..., used, :] = stored
        return whole


def _is_kept_by(array: Any, dtype: type) -> Any:
    """Return whether each number of an array is the same in a narrower type."""
    with np.errstate(all="ignore"):
        return array.astype(dtype) == array


class Narrowed(Floats):
    """An array that is stored in half the bytes if that loses nothing, and is widened again when it is read."""

    narrow: type = np.float32

    def write(self, file: Writer, path: str, value: Any) -> None:
        array: Any = np.asarray(value, dtype=self.dtype)
        file.array(path, array.astype(self.narrow) if _is_kept_by(array, self.narrow).all() else array)

    def _fits(self, dtype: np.dtype) -> bool:
        return dtype in (self.dtype, self.narrow)

    def read(self, file: Reader, path: str) -> Any:
        return super().read(file, path).astype(self.dtype, copy=False)


class Rows(Narrowed):
    """A matrix whose last rows are stored apart, as `NAME_rounded`, as far as single precision holds them exactly."""

    def write(self, file: Writer, path: str, value: Any) -> None:
        inexact = np.flatnonzero(~_is_kept_by(value, self.narrow).all(axis=1))
        first_rounded = inexact.max(initial=-1) + 1
        file.array(path, value[:first_rounded])
        super().write(file, f"{path}_rounded", value[first_rounded:])

    def read(self, file: Reader, path: str) -> Any:
        exact = super().read(file, path)
        rounded = super().read(file, f"{path}_rounded")
        if not len(rounded):
            return exact
        if exact.shape[1] != rounded.shape[1]:
            raise DamageError(f"{path} has the shape {exact.shape}, but {path}_rounded has {rounded.shape}")
        return np.vstack([exact, rounded])


class Indices(Narrowed):
    """An array of whole numbers, from 0 to below the size `into`."""

    dtype = np.int64
    narrow = np.int32

    def __init__(self, *shape: str, into: str) -> None:
        super().__init__(*shape)
        self._into = into

    def check(self, path: str, value: Any, sizes: Sizes) -> None:
        super().check(path, value, sizes)
        if value.size and not 0 <= value.min() <= value.max() < sizes[self._into]:
            raise DamageError(f"{path} has an index outside the file's {sizes[self._into]} {self._into}")


class Json:
    """A value for which `valid` is true. `convert` turns it into the record's type."""

    def __init__(self, valid: Callable[[Any], bool], convert: Callable[[Any], Any] | None = None) -> None:
        self._valid = valid
        self._convert = convert

    def write(self, file: Writer, path: str, value: Any) -> None:
        file.value(path, value)

    def read(self, file: Reader, path: str) -> Any:
        value = file.value(path)
        if not self._valid(value):
            raise DamageError(f"{path} cannot be {brief(value)}")
        return value if self._convert is None else self._convert(value)

    def check(self, path: str, value: Any, sizes: Sizes) -> None:
        """Do nothing, as a value has no sizes."""


def is_a(kind: type) -> Callable[[Any], bool]:
    """Return the test of whether a value is of one `kind`."""
    return lambda value: isinstance(value, kind)


def is_list_of(valid: Callable[[Any], bool]) -> Callable[[Any], bool]:
    """Return the test of whether a value is a list whose items are all `valid`."""
    return lambda value: isinstance(value, list) and all(map(valid, value))


def is_count(value: Any) -> bool:
    """Return whether a value is a whole number above zero."""
    return isinstance(value, int) and value > 0


TEXTS = Json(is_list_of(is_a(str)), tuple)
COUNT = Json(is_count)


class Table:
    """Entries by name. Users' names may hold any character, so the members are numbered."""

    def __init__(self, member: Entry) -> None:
        self._member = member

    def write(self, file: Writer, path: str, value: Any) -> None:
        TEXTS.write(file, f"{path}/names", list(value))
        for number, item in enumerate(value.values()):
            self._member.write(file, f"{path}/{number}", item)

    def read(self, file: Reader, path: str) -> Any:
        names = TEXTS.read(file, f"{path}/names")
        return {name: self._member.read(file, f"{path}/{number}") for number, name in enumerate(names)}

    def check(self, path: str, value: Any, sizes: Sizes) -> None:
        for number, item in enumerate(value.values()):
            self._member.check(f"{path}/{number}", item, sizes)


class OneOf:
    """A record of one of several kinds. The value `key` beside its entries names the kind."""

    def __init__(self, key: str, kinds: Mapping[str, "Group"]) -> None:
        self._key = key
        self._kinds = kinds

    def _name(self, value: Any) -> str:
        return next(name for name, group in self._kinds.items() if type(value) is group.record)

    def write(self, file: Writer, path: str, value: Any) -> None:
        file.value(f"{path}/{self._key}", self._name(value))
        self._kinds[self._name(value)].write(file, path, value)

    def read(self, file: Reader, path: str) -> Any:
        name = Json(lambda name: name in list(self._kinds)).read(file, f"{path}/{self._key}")
        return self._kinds[name].read(file, path)

    def check(self, path: str, value: Any, sizes: Sizes) -> None:
        self._kinds[self._name(value)].check(path, value, sizes)


class Maybe:
    """An entry that may be None. The value `NAME_given` says whether it is there."""

    def __init__(self, entry: Entry) -> None:
        self._entry = entry

    def write(self, file: Writer, path: str, value: Any) -> None:
        file.value(f"{path}_given", value is not None)
        if value is not None:
            self._entry.write(file, path, value)

    def read(self, file: Reader, path: str) -> Any:
        return self._entry.read(file, path) if Json(is_a(bool)).read(file, f"{path}_given") else None

    def check(self, path: str, value: Any, sizes: Sizes) -> None:
        if value is not None:
            self._entry.check(path, value, sizes)


class Packed:
    """A tuple of like entries. Each of their arrays lies end to end with the others', as a dataset is slow to open.

    An array's `NAME_shapes`, and any other value, is a list with an item for each member.
    """

    def __init__(self, member: Entry, name: str = "") -> None:
        """Pack entries like the `member`. One that is no group needs a `name`."""
        self._member = member
        self._below = name and f"/{name}"

    def write(self, file: Writer, path: str, value: Any) -> None:
        packer: Any = _Packer()
        for item in value:
            self._member.write(packer, path + self._below, item)
        file.value(f"{path}/count", len(value))
        for name, arrays in packer.arrays.items():
            file.array(name, np.concatenate([array.ravel() for array in arrays]))
            file.value(f"{name}_shapes", [array.shape for array in arrays])
        for name, values in packer.values.items():
            file.value(name, values)

    def read(self, file: Reader, path: str) -> Any:
        count = Json(is_a(int)).read(file, f"{path}/count")
        unpacker: Any = _Unpacker(file, count)
        return tuple(self._member.read(unpacker, path + self._below) for _ in range(count))

    def check(self, path: str, value: Any, sizes: Sizes) -> None:
        for item in value:
            self._member.check(path + self._below, item, sizes)


class _Packer:
    """A stand-in for a `Writer`, which gathers each member's arrays and values by path."""

    def __init__(self) -> None:
        self.arrays = dict[str, list[Any]]()
        self.values = dict[str, list[Any]]()

    def array(self, path: str, array: Any) -> None:
        self.arrays.setdefault(path, []).append(array)

    def value(self, path: str, value: Any) -> None:
        self.values.setdefault(path, []).append(value)


class _Unpacker:
    """A stand-in for a `Reader`. Each reading of a path gives the next member's part."""

    def __init__(self, file: Reader, count: int) -> None:
        self._file = file
        self._count = count
        self._parts = dict[str, Iterator[Any]]()

    def _each(self, path: str) -> list[Any]:
        return Json(lambda items: isinstance(items, list) and len(items) == self._count).read(self._file, path)

    def array(self, path: str) -> Any:
        if path not in self._parts:
            whole = self._file.array(path)
            shapes = self._each(f"{path}_shapes")
            ends = np.cumsum([math.prod(shape) for shape in shapes])
            if whole.shape != (ends[-1],):
                raise DamageError(f"{path} has the shape {whole.shape}, but its members have {ends[-1]} numbers")
            self._parts[path] = map(np.reshape, np.split(whole, ends[:-1]), shapes)
        return next(self._parts[path])

    def value(self, path: str) -> Any:
        if path not in self._parts:
            self._parts[path] = iter(self._each(path))
        return next(self._parts[path])


class Group:
    """A record. `entries` has the names in the file; `fields` has the record's own name for any that differs.

    `sizes` gives the sizes that the record adds, for itself and its parts, to those known.
    `rules` says what else is wrong with it.
    """

    def __init__(
        self,
        record: Callable[..., Any],
        entries: Mapping[str, Entry],
        *,
        fields: Mapping[str, str] | None = None,
        sizes: Callable[[Any, Sizes], Sizes] | None = None,
        rules: Callable[[Any], str | None] | None = None,
    ) -> None:
        self.record = record
        self._sizes = sizes
        self._rules = rules
        self._parts = [(name, (fields or {}).get(name, name), entry) for name, entry in entries.items()]

    def write(self, file: Writer, path: str, value: Any) -> None:
        for name, field, entry in self._parts:
            entry.write(file, f"{path}/{name}", getattr(value, field))

    def read(self, file: Reader, path: str) -> Any:
        return self.record(**{field: entry.read(file, f"{path}/{name}") for name, field, entry in self._parts})

    def check(self, path: str, value: Any, sizes: Sizes) -> None:
        if self._sizes is not None:
            sizes = {**sizes, **self._sizes(value, sizes)}
        for name, field, entry in self._parts:
            entry.check(f"{path}/{name}", getattr(value, field), sizes)
        if self._rules is not None and (fault := self._rules(value)):
            raise DamageError(f"{path or '/'}: {fault}")

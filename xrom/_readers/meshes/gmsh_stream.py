"""The sections of a Gmsh file, and their numbers, which are read alike from text and from binary."""

import re
from collections.abc import Iterator

import numpy as np

from ..._runtime.files import as_text
from ..._types import Array
from .numbers import numbers_in, whole

_HEADER = re.compile(rb"\s*\$(\w+)[ \t\r]*\n")
_BINARY_FORMAT = re.compile(rb"\$MeshFormat\s+\S+\s+1\s+(\d+)[ \r]*\n(....)", re.DOTALL)


class Stream:
    """A reader of a Gmsh file's numbers. A number's kind is "i" for an int, "s" for a size_t or "d" for a double."""

    def __init__(self, data: bytes) -> None:
        self._data = data
        self._place = 0
        self._section = b""
        self._numbers: Array | None = None  # what is left of a text section
        found = _BINARY_FORMAT.search(self._data, 0, 2**16)
        self.binary = found is not None
        if found is None:
            self._data = as_text(data).encode() + b"\n"
        else:
            order = "<" if found[2] == b"\1\0\0\0" else ">"
            self._types = {"i": f"{order}i4", "s": f"{order}u{int(found[1])}", "d": f"{order}f8"}

    def sections(self) -> Iterator[str]:
        """Yield the name of each section. Whatever is left unread of one is skipped."""
        while header := _HEADER.match(self._data, self._place):
            self._section = header[1]
            self._place = header.end()
            self._numbers = None
            yield self._section.decode()
            self._place = self._end().end()
        if self._data[self._place :].strip(b" \t\r\n\0\x1a"):
            raise ValueError("there is text outside any section")

    def _end(self) -> re.Match[bytes]:
        found = re.compile(rb"\$(?:End|END)" + self._section).search(self._data, self._place)
        if found is None:
            raise ValueError(f"the section {self._section.decode()} does not end")
        return found

    def text(self) -> bytes:
        """Return the rest of the section."""
        return self._data[self._place : self._end().start()]

    def count_on_a_line(self) -> int:
        """Read a count from a line of text, as version 2 writes it even in a binary file."""
        end = self._data.index(b"\n", re.compile(rb"\s*").match(self._data, self._place).end())  # type: ignore[union-attr]
        count = int(self._data[self._place : end])
        self._place = end + 1
        return count

    def line(self) -> bytes:
        """Read a line of text, as the tags of a section of data are even in a binary file."""
        end = self._data.index(b"\n", self._place)
        line = self._data[self._place : end].strip()
        self._place = end + 1
        return line

    def rest(self) -> Array:
        """Return the numbers that are left of a text section."""
        if self._numbers is None:
            self._numbers = numbers_in(self.text())
        return self._numbers

    def finish(self) -> None:
        """Refuse a section that holds more than was read. A count that is too small would silently lose the rest."""
        left = self.text().strip() if self.binary else self.rest()
        if len(left):
            raise ValueError(f"the section {self._section.decode()} holds more than it says")

    def table(self, count: int, *columns: tuple[str, int]) -> list[Array]:
        """Read `count` records of so many numbers of each kind. Return an array (count, numbers) for each kind."""
        if count < 0 or min(width for _, width in columns) < 0:
            raise ValueError("a count is negative")
        if self.binary:
            record = np.dtype([("", self._types[kind], (width,)) for kind, width in columns])
            records = np.frombuffer(self._data, record, count, self._place)
            self._place += records.nbytes
            parts = [records[name] for name in record.names or ()]
        else:
            ends = np.cumsum([width for _, width in columns]).tolist()
            numbers = self.rest()
            if count * ends[-1] > len(numbers):
                raise ValueError(f"the section {self._section.decode()} holds less than it says")
            width = ends[-1]
            table = numbers[: count * width].reshape(count, width)
            parts = np.split(table, ends[:-1], axis=1)
            self._numbers = numbers[count * ends[-1] :]
        return [
            part.astype(float) if kind == "d" else whole(part) for part, (kind, _) in zip(parts, columns, strict=True)
        ]

    def take(self, kind: str, count: int) -> list[int]:
        return self.table(count, (kind, 1))[0].ravel().tolist()

    def counted(self, kind: str) -> list[int]:
        """Read a size, and then return so many numbers of this `kind`."""
        return self.take(kind, self.take("s", 1)[0])

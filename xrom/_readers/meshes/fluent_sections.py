"""The sections of a Fluent file: each is in brackets and starts with its number, and some have binary bodies."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..._types import Array
from .numbers import hexadecimals_in, numbers_in

_START = re.compile(rb"\s*+\(\s*+(\d++)")
_HEADER = re.compile(rb"\s*+\(([^()]*+)\)\s*+(\()?")
_BINARY_END = re.compile(rb"End of Binary Section\s*+\d*+\s*+\)")
_BRACKET_OR_TEXT = re.compile(rb'[()]|#\\.|"(?:[^"\\]|\\.)*+"?', re.DOTALL)
_SINGLE = 2  # the thousands of a binary section's number
_DOUBLE = 3


class Section(NamedTuple):
    """One section. Where it has no header in brackets of its own, all its text is the `body`."""

    number: int  # the same for text and for binary
    header: list[bytes]
    body: bytes
    precision: int  # 0 for text

    def header_numbers(self) -> list[int]:
        """Return the numbers of the header, which are in base 16."""
        return [int(word, 16) for word in self.header]

    def integers(self) -> Array:
        """Return the whole numbers of the body."""
        if self.precision:
            return np.frombuffer(self.body, "<i4").astype(np.int64)
        return hexadecimals_in(self.body)

    def floats(self) -> Array:
        """Return the real numbers of the body."""
        if self.precision:
            return np.frombuffer(self.body, "<f4" if self.precision == _SINGLE else "<f8").astype(float)
        return numbers_in(self.body)


def sections(data: bytes, listed: set[int]) -> Iterator[Section]:
    """Yield each section of a Fluent file. Those `listed` are parted into a header and a body."""
    place = 0
    while start := _START.match(data, place):
        precision, number = divmod(int(start[1]), 1000)
        is_binary = precision in (_SINGLE, _DOUBLE)
        header = _HEADER.match(data, start.end()) if is_binary or int(start[1]) in listed else None
        if header is None:
            place = _after_bracket(data, start.end())
            yield Section(int(start[1]), [], data[start.end() : place - 1], 0)
        elif not header[2]:
            place = _after_bracket(data, header.end())
            yield Section(number, header[1].split(), b"", 0)
        elif is_binary:
            end = _BINARY_END.search(data, header.end())
            if end is None:
                raise ValueError(f"a binary section {number} does not end")
            place = end.end()
            body = data[header.end() : data.rindex(b")", header.end(), end.start())]
            yield Section(number, header[1].split(), body, precision)
        else:
            body_end = _after_bracket(data, header.end())
            place = _after_bracket(data, body_end)
            yield Section(number, header[1].split(), data[header.end() : body_end - 1], 0)
    if data[place:].strip(b" \t\r\n\0\x1a"):
        raise ValueError("there is text outside any section")


def _after_bracket(data: bytes, place: int) -> int:
    """Return the place after the bracket that closes the one which is open at this `place`."""
    depth = 1
    for found in _BRACKET_OR_TEXT.finditer(data, place):
        depth += (found[0] == b"(") - (found[0] == b")")
        if not depth:
            return found.end()
    raise ValueError("a section does not end")

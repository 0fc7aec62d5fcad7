"""One of OpenFOAM's files: dictionaries, and lists in text or in binary."""

import re
from typing import Any

import numpy as np

from ..._errors import XromError
from ..._numerics.lists import Lists
from ..._runtime.files import as_text
from ..._types import Array
from .numbers import check_length, numbers_in, record_starts, whole

_BLANKS = rb"(?:\s++|//[^\n]*+|/\*.*?(?:\*/|\Z))*+"
_TOKEN = re.compile(_BLANKS + rb'([(){};]|"[^"]*+"?|[^\s(){};"]*+)', re.DOTALL)
_COMMENT = re.compile(rb"//[^\n]*+|/\*.*?(?:\*/|\Z)", re.DOTALL)
_BINARY = re.compile(rb"\bformat\s+binary\s*;")
_END_OF_NESTED = re.compile(rb"\)\s*+\)")
_NO_BRACKETS = bytes.maketrans(b"()", b"  ")
_DEEPEST = 20  # dictionaries within each other
_ITEMS = {"List<label>": ("label", 1), "List<bool>": ("bool", 1), "List<scalar>": ("scalar", 1)}
_ITEMS["List<vector>"] = ("scalar", 3)

Dictionary = dict[str, Any]
"""Each entry is a dictionary, or a list of words and arrays."""


class FoamFile:
    """A reader of one file, from its start to its end."""

    def __init__(self, data: bytes) -> None:
        self._binary = _BINARY.search(data, 0, 2**16) is not None
        self._data = data if self._binary else _COMMENT.sub(b" ", as_text(data, "replace").encode()).rstrip(b"\x1a")
        self._place = 0
        self.header: Dictionary = {}
        if self._peek() == "FoamFile":
            self._word()
            self._expect("{")
            self.header = self.dictionary("}")
        machine = " ".join(self.header.get("arch", []))
        order = ">" if "MSB" in machine else "<"
        self._types = {
            "label": f"{order}i{8 if 'label=64' in machine else 4}",
            "scalar": f"{order}f{4 if 'scalar=32' in machine else 8}",
            "bool": "u1",
        }

    def _word(self) -> str:
        """Read a word or a sign. At the file's end that is ''."""
        found = _TOKEN.match(self._data, self._place)
        assert found is not None  # The pattern can match nothing.
        self._place = found.end()
        return found[1].decode(errors="replace")

    def _peek(self) -> str:
        place = self._place
        word = self._word()
        self._place = place
        return word

    def _expect(self, sign: str) -> None:
        if (word := self._word()) != sign:
            raise ValueError(f"it has {word or 'its end'!r} where {sign or 'its end'!r} belongs")

    def finish(self) -> None:
        """Refuse a file that holds more than was read."""
        if self._peek() == ";":
            self._word()
        self._expect("")

    def dictionary(self, end: str = "", depth: int = 0) -> Dictionary:
        """Read entries up to the sign that is their `end`. A directive such as #include is kept, and not followed."""
        if depth > _DEEPEST:
            raise ValueError("its dictionaries are too deep")
        entries: Dictionary = {}
        while (key := self._word()) != end:
            if not key:
                raise ValueError("a dictionary does not end")
            if key == ";":
                continue
            if key.startswith("#"):
                entries[key] = [self._word()]
            elif self._peek() == "{":
                self._word()
                entries[key] = self.dictionary("}", depth + 1)
            else:
                entries[key] = self._value()
        return entries

    def _value(self) -> list[Any]:
        """Read the words and lists of one entry, up to its semicolon."""
        items: list[Any] = []
        depth = 0
        while (word := self._word()) != ";" or depth:
            if not word:
                raise ValueError("an entry does not end")
            depth += (word in "({") - (word in ")}")
            items.append(self.numbers(*_ITEMS[word], keep_uniform=False) if word in _ITEMS else word)
        return items

    def named_dictionaries(self) -> Dictionary:
        """Read a list of dictionaries that each follow a name, such as the patches."""
        count = int(self._word()) if self._peek() != "(" else None
        self._expect("(")
        entries = self.dictionary(")")
        if any(name.startswith("#") for name in entries):
            raise XromError("It has a directive such as #include, which xrom does not follow. Put the text in place.")
        if count is not None:
            check_length("entries", len(entries), count)
        return entries

    def _count(self) -> int | None:
        if self._peek() == "(" and not self._binary:
            return None
        count = int(self._word())
        if count < 0:
            raise ValueError("a count is negative")
        return count

    def numbers(self, kind: str, width: int = 1, *, keep_uniform: bool = True) -> Array:
        """Read a list of labels, scalars or bools that come `width` at a time. Return it flat."""
        count = self._count()
        if count == 0 and self._peek() not in ("(", "{"):
            return np.zeros(0, dtype=np.int64)
        if count is not None and self._peek() == "{":  # All are the same.
            self._word()
            end = self._data.index(b"}", self._place)
            one = numbers_in(self._data[self._place : end].translate(_NO_BRACKETS)) if keep_uniform else np.zeros(0)
            self._place = end + 1
            if keep_uniform and count > 1000:  # Only a mesh of one cell has such a list.
                raise ValueError("a long list has one value")
            values = np.tile(one, count if keep_uniform else 0)
        elif self._binary:
            self._expect("(")
            values = self._raw(kind, (count or 0) * width)
            self._expect(")")
        else:
            values = numbers_in(self._text_of_list(is_nested=width > 1))
            if count is not None:
                check_length("numbers in a list", len(values), count * width)
        return values.astype(float) if kind == "scalar" else whole(values)

    def _raw(self, kind: str, count: int) -> Array:
        values = np.frombuffer(self._data, self._types[kind], count, self._place)
        self._place += values.nbytes
        return values

    def _text_of_list(self, *, is_nested: bool) -> bytes:
        """Read a list in brackets, and return its text without them."""
        self._expect("(")
        start = self._place
        if is_nested and self._peek() != ")":
            end = _END_OF_NESTED.search(self._data, start)
            self._place = end.end() if end else 0
        else:
            self._place = self._data.find(b")", start) + 1
        if not self._place:
            raise ValueError("a list does not end")
        return self._data[start : self._place].translate(_NO_BRACKETS)

    def faces(self) -> Lists:
        """Read a list of faces: each in its own brackets, or all the offsets and then all the corners."""
        if self.header.get("class") == ["faceCompactList"]:
            offsets = self.numbers("label")
            return Lists(self.numbers("label"), np.diff(offsets))
        count = self._count()
        if self._binary:
            self._expect("(")
            faces = [self.numbers("label") for _ in range(count or 0)]
            self._expect(")")
            return Lists(np.concatenate(faces), np.array([len(face) for face in faces]))
        numbers = whole(numbers_in(self._text_of_list(is_nested=True)))
        starts = record_starts(numbers, lambda view, at: 1 + view[at], count)
        return Lists.cut_from(numbers, starts + 1, numbers[starts])

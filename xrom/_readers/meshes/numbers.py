"""The numbers of a mesh file's text, and its records of varying length."""

import re
import warnings
from collections.abc import Callable

import numpy as np

from ..._types import Array

_FORTRAN = bytes.maketrans(b"Dd", b"ee")
_SHORT_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")
_BLANK = 16
_OTHER = 17
_HEX_DIGITS = np.full(256, _OTHER, dtype=np.uint8)
_HEX_DIGITS[list(b"0123456789abcdefABCDEF")] = [*range(16), *range(10, 16)]
_HEX_DIGITS[list(b" \t\r\n")] = _BLANK


def numbers_in(text: bytes | str) -> Array:
    """Return the numbers of a `text` that has only those and blanks. Fortran's 1D-3 is one."""
    data = text.encode() if isinstance(text, str) else text
    if not data or data.isspace():  # NumPy makes a number of blanks alone.
        return np.zeros(0)
    try:
        with warnings.catch_warnings(action="error"):  # An older NumPy only warns of a word among them.
            return np.fromstring(data.translate(_FORTRAN), sep=" ")
    except (ValueError, DeprecationWarning):
        raise ValueError("there is other text among its numbers") from None


def whole(numbers: Array) -> Array:
    """Return some `numbers` as integers. It is a ValueError if any is not whole."""
    if numbers.dtype.kind == "f" and not ((numbers == numbers.round()) & (abs(numbers) < 2**53)).all():
        raise ValueError("a number that must be whole is not")
    return numbers.astype(np.int64)


def integers_in(text: bytes | str) -> Array:
    """Return the whole numbers of a `text` that has only those and blanks."""
    return whole(numbers_in(text))


def hexadecimals_in(text: bytes) -> Array:
    """Return the whole numbers of a `text` that has them in base 16, between blanks."""
    digits = _HEX_DIGITS[np.frombuffer(text, np.uint8)]
    changes = np.flatnonzero(np.diff(digits == _BLANK, prepend=True, append=True))
    starts = changes[::2]
    lengths = changes[1::2] - starts
    if (digits == _OTHER).any() or (lengths > 15).any():
        raise ValueError("there is other text among its hexadecimal numbers")
    numbers = np.zeros(len(starts), dtype=np.int64)
    for place in range(lengths.max(initial=0)):
        longer = lengths > place
        numbers[longer] = 16 * numbers[longer] + digits[starts[longer] + place]
    return numbers


def fortran_number(field: str) -> float:
    """Return a number in any form that Fortran reads: 1.5D-3, 1.5-3, or a blank for zero."""
    try:
        return float(field)
    except ValueError:
        return float(_SHORT_EXPONENT.sub("e", field.strip().lower().replace("d", "e")) or 0)


def record_starts(numbers: Array, length: Callable[[memoryview, int], int], count: int | None = None) -> Array:
    """Return where each record starts among some whole `numbers`, which the records fill.

    `length(numbers, start)` gives the length of one record, and `count` is how many there must be.
    """
    view = np.ascontiguousarray(numbers, dtype=np.int64).data
    starts = []
    place = 0
    while place < len(view):
        starts.append(place)
        step = length(view, place)
        if step < 1:
            raise ValueError("a count is negative")
        place += step
    if place > len(view) or count not in (None, len(starts)):
        raise ValueError("a list holds more or less than it says")
    return np.array(starts, dtype=np.int64)


def check_length(what: str, found: int, said: int) -> None:
    """Refuse a list of `what` whose length is not the one that its file states."""
    if found != said:
        raise ValueError(f"it says that it has {said:,} {what}, but has {found:,}")

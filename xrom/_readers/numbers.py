"""Numbers in tables, with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence

from .._errors import XromError, check_choice

PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", re.ASCII)
_PLAIN_CHARACTERS = re.compile(r"[0-9.eE+-]*")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1,250 is either one and a quarter or over a thousand.
_SPELLINGS = str.maketrans({"\N{MINUS SIGN}": "-", "\N{EN DASH}": "-", "D": "e", "d": "e"})
_SPELLINGS |= {0xFEE0 + ord(character): character for character in "0123456789.,+-"}  # full-width forms


def all_plain_numbers(cells: Sequence[str]) -> bool:
    """Return whether every cell is a number with a decimal point and nothing unusual, in one pass over their text."""
    if not _PLAIN_CHARACTERS.fullmatch("".join(cells)):
        return False
    try:
        list(map(float, cells))
    except ValueError:
        return False
    return True


class DecimalMark:
    """A table's decimal mark, which is worked out from all its numbers and then used to read them."""

    def __init__(self, mark: str | None, delimiter: str) -> None:
        if mark is not None:
            check_choice("decimal mark", mark, (".", ","))
        self._mark = mark
        self._delimiter = delimiter
        self._sure: dict[str, tuple[str, int, int]] = {}  # for each mark, the first cell that proves it
        self._unsure: dict[str, tuple[str, int, int]] = {}  # and the first in which it may mark thousands

    @staticmethod
    def resembles(cell: str) -> bool:
        """Return whether a cell is a number with either mark."""
        return PLAIN_NUMBER.fullmatch(cell.translate(_SPELLINGS).replace(",", ".")) is not None

    def observe(self, cell: str, line: int, column: int) -> None:
        """Take in one cell, in case it shows which mark the table has."""
        mark = "," if "," in cell else "."
        if mark not in self._sure and mark in cell and self.resembles(cell):
            evidence = self._unsure if _GROUPED.fullmatch(cell) else self._sure
            evidence.setdefault(mark, (cell, line, column))

    def settle(self, file: str) -> None:
        """Decide the mark from the cells observed. A number that could be read in two ways is an error."""
        if self._mark is not None:
            return
        if self._delimiter == "," and "," not in self._unsure | self._sure:
            self._mark = "."
        elif len(self._sure) == 2:
            self._mark = "either"  # Each cell speaks for itself, but for those that could be thousands.
        elif self._sure:
            (self._mark,) = self._sure
        elif self._delimiter != ";" and "," not in self._unsure:
            self._mark = "."
        for mark, (cell, line, column) in self._unsure.items():
            if mark != self._mark:
                raise XromError(
                    f"{file}, line {line}, column {column + 1}: {cell} is ambiguous, as {mark!r} may mark decimals or "
                    "thousands. Say which is the decimal mark, with --decimal . or --decimal ,"
                )
        self._mark = self._mark or "."

    def reads_plainly(self, cells: Sequence[str]) -> bool:
        """Return whether `float` reads all these cells as `read` would."""
        return self._mark == "." and all_plain_numbers(cells)

    def read(self, cell: str) -> tuple[float, str]:
        """Return a cell's value, and its spelling with a decimal point. It is a ValueError if the cell is no number."""
        if self._mark == "." and PLAIN_NUMBER.fullmatch(cell):
            return float(cell), cell
        text = cell.translate(_SPELLINGS).removeprefix("'")
        if self._mark != "either":
            thousands = "," if self._mark == "." else "."
            in_groups_of_three = rf"[+-]?[1-9]\d{{0,2}}(\{thousands}\d{{3}})+(\{self._mark}\d*)?"
            if thousands in text and not re.fullmatch(in_groups_of_three, text):
                raise ValueError(cell)
            text = text.replace(thousands, "")
        text = text.replace(",", ".")
        if not PLAIN_NUMBER.fullmatch(text):
            raise ValueError(cell)
        return float(text), text

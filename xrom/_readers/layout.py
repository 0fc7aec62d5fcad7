"""Finding a text table's delimiter and header in its first lines."""

import csv
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from .._errors import XromError, brief, listing
from .numbers import DecimalMark
from .remarks import is_bracketed_unit

_COMMENT = re.compile(r"\s*(%|//|```|#(?!N/A|NV|DIV/0!|[A-Z]+[!?]))")  # but not a spreadsheet's error value
_UNIT = re.compile(r"\[.*\]|\(.*\)")
_UNITS = re.compile(rf"(?<=\w)\s*({_UNIT.pattern})$")
HEAD = 200  # The header is looked for in so many lines.
_DELIMITERS = (";", "\t", ",", "|", " ")  # Where several fit, the first wins: 0,5;0,3 has decimal commas.


@dataclass(frozen=True)
class Layout:
    """Where a text table keeps its samples."""

    delimiter: str
    skip: int  # lines before the data
    columns: list[str]
    places: list[int]  # each parameter's column
    names: list[str]  # those of the parameters that the table has


def reader(lines: Iterable[str], delimiter: str, strict: bool = False) -> Any:
    """Return a `csv.reader` that allows padding. A `strict` one refuses a quotation that does not close."""
    if delimiter == " ":
        lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
    elif strict:
        padding = re.compile(rf'(?<=")[ \xa0]+(?=[{delimiter}]|$)')
        lines = (padding.sub("", line) if '"' in line else line for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _split(line: str, delimiter: str) -> list[str]:
    cells = [cell.strip() for cell in next(reader([line], delimiter), [])]
    while cells and not cells[-1]:
        cells.pop()
    if delimiter == " ":  # Units belong to the name before them.
        for place in range(len(cells) - 1, 0, -1):
            if is_bracketed_unit(cells[place]):
                cells[place - 1] += f" {cells.pop(place)}"
    return cells


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip(" '\u200b").casefold()


def column_key(name: str) -> str:
    """Return a column's name as it is compared: with its letter case folded, and without any units after it."""
    return _UNITS.sub("", _folded(name))


def find_places(columns: Sequence[str], names: Sequence[str], where: str) -> list[int]:
    """Return the number of the column that holds each of `names`."""
    plain = set(map(_folded, columns))  # Beside `nu`, `nu (old)` is another column.
    keys = [_folded(column) if column_key(column) in plain else column_key(column) for column in columns]
    if missing := [name for name in names if column_key(name) not in keys]:
        raise XromError(
            f"{where}: there is no column for {listing(missing)}. The columns are {listing(map(brief, columns))}; "
            f"the model needs {listing(names)}."
        )
    for name in names:
        twins = [str(number) for number, key in enumerate(keys, start=1) if key == column_key(name)]
        if len(twins) > 1:
            raise XromError(f"{where}: columns {' and '.join(twins)} are both called {name}. Keep one.")
    return [keys.index(column_key(name)) for name in names]


def _joined(name: str) -> str:
    return "_".join(column_key(name).split())


def some_places(columns: Sequence[str], names: Sequence[str], where: str) -> dict[str, int]:
    """Return the column of each of the `names` that has one.

    An exact match comes first. After that a column may differ in letter case, have units, or have spaces for "_".
    """
    places = dict[str, int]()
    for spelt in (str, _folded, column_key, _joined):
        wanted = {(name if spelt is str else _folded(name)): name for name in names if name not in places}
        found = [(wanted[key], place) for place, key in enumerate(map(spelt, columns)) if key in wanted]
        for name, place in [(name, place) for name, place in found if place not in places.values()]:
            if places.setdefault(name, place) != place:
                raise XromError(
                    f"{where}: columns {places[name] + 1} and {place + 1} are both called {name}. Keep one."
                )
    return places


def header_unit(name: str) -> str:
    """Return the unit in brackets after a column's name, or "" if it has none."""
    found = _UNITS.search(name.strip())
    return found[1] if found else ""


def is_comment(text: str) -> bool:
    """Return whether a line of a table is a comment."""
    return _COMMENT.match(text) is not None


def _is_content(line: str) -> bool:
    return bool(line.strip(' \t\n,;|"')) and not is_comment(line)


def find_layout(head: list[str], names: list[str], file: str, *, partial: bool = False) -> Layout:
    """Return a table's delimiter, header and columns, from its first lines `head`.

    The header is the line that names the most parameters. With none, the columns are the parameters in order.
    A `partial` table needs a header, which may have any of the names.
    """
    wanted = {column_key(name) for name in names}
    candidates = []
    for number, line in enumerate(head):
        if not any(key in _folded(line) for key in wanted):
            continue
        commented = is_comment(line)
        below = next(filter(_is_content, head[number + 1 :]), "".join(head[number + 1 : number + 2]))
        for delimiter in _DELIMITERS:
            cells = _split(line, delimiter)
            row = _split(below, delimiter)
            # NumPy's savetxt puts "# " before the header, but "#" can also be a column's name.
            if commented and (cells[0].strip("#%/") or (delimiter == " " and len(row) < len(cells))):
                cells = _split(line.lstrip("#%/ \t"), delimiter)
            found = len(wanted & set(map(column_key, cells)))
            fits = any(map(DecimalMark.resembles, row)) + 2 * (len(row) == len(cells))
            # A title or a comment may mention parameters too.
            prose = (delimiter == " " or commented) and fits < 3 and not found == len(wanted) == len(cells)
            if found and not prose:
                candidates.append(((found, fits, not commented), number, delimiter, cells))
    if not candidates and partial:
        raise XromError(f"{file} has no header that names any of {listing(names)}. Add one.")
    if not candidates:
        return _headerless_layout(head, names, file)
    _, number, delimiter, columns = max(candidates, key=lambda candidate: candidate[0])
    where = f"{file}, line {number + 1}"
    if not partial:
        return Layout(delimiter, number + 1, columns, find_places(columns, names, where), names)
    if not (places := some_places(columns, names, where)):
        raise XromError(f"{where}: no column is one of {listing(names)}. Check the header.")
    return Layout(delimiter, number + 1, columns, list(places.values()), list(places))


def _headerless_layout(head: list[str], names: list[str], file: str) -> Layout:
    """Return the layout of a table that has no header, and so has the parameters in their own order."""
    content = [(number, line) for number, line in enumerate(head) if _is_content(line)]
    if not content:
        raise XromError(f"{file} is empty. Give it a header ({listing(names)}) and a row for each sample.")

    def whole_rows(delimiter: str) -> int:
        rows = (_split(line, delimiter) for _, line in content)
        whole_rows = [row for row in rows if len(row) == len(names)]
        return sum(all(map(DecimalMark.resembles, row)) for row in whole_rows)

    delimiter = max(_DELIMITERS, key=whole_rows)
    candidates = content if whole_rows(delimiter) else []
    for number, line in candidates:
        cells = _split(line, delimiter)
        if any(map(DecimalMark.resembles, cells[:1] if delimiter == " " else cells)):
            return Layout(delimiter, number, names, list(range(len(names))), names)
        if len(cells) == len(names):  # A header of other names: the order of its columns is unknown.
            find_places(cells, names, f"{file}, line {number + 1}")
    number, line = content[0]
    raise XromError(
        f"{file}, line {number + 1}: there are {max(len(_split(line, d)) for d in _DELIMITERS)} column(s), and no "
        f"header that names the parameters. The model has {len(names)} parameters: {listing(names)}. "
        "Add a header with those names."
    )

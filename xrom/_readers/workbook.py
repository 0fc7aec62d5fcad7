"""Excel workbooks, as the text table that one of their sheets would be saved as."""

import csv
import itertools
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from .._errors import XromError, listing, warn
from .layout import HEAD, column_key


def _text(value: Any, mark: str) -> str:
    if isinstance(value, float):
        return repr(value).replace(".", mark)
    return "" if value is None else " ".join(str(value).splitlines())


def _rows(sheet: Any, mark: str = ".") -> Iterator[list[str]]:
    """Yield a sheet's rows as text. A formula gives the value that was saved with it.

    Each row stays on one line, so that messages have its number.
    """
    sheet.reset_dimensions()  # Some programs state them wrongly.
    for row in sheet.iter_rows(values_only=True):
        cells = [_text(value, mark) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        yield cells


def _named(sheet: Any, names: Sequence[str]) -> int:
    """Return the most parameters that one of a sheet's first rows names, or -1 if the sheet is empty."""
    wanted = set(map(column_key, names))
    rows = filter(None, itertools.islice(_rows(sheet), HEAD))
    return max((len(wanted & set(map(column_key, row))) for row in rows), default=-1)


def copy_as_text(file: Path, names: Sequence[str], target: Path, mark: str) -> None:
    """Write the first of a workbook's sheets that names the most parameters as text, with this decimal `mark`."""
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"), file.open("rb") as stream:  # Styles do not concern us.
            sheets = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False).worksheets
            scores = [_named(sheet, names) for sheet in sheets]
            best = [sheet for sheet, score in zip(sheets, scores, strict=True) if score == max(scores)]
            with target.open("w", encoding="utf-8", newline="") as text:
                csv.writer(text, lineterminator="\n").writerows(_rows(best[0], mark))
    except Exception as error:  # openpyxl fails in many ways on what is no workbook.
        raise XromError(f"{file} is no .xlsx workbook, or is damaged ({error}). Save it as .xlsx or CSV.") from None
    if len(best) > 1 and max(scores) >= 0:
        others = listing(repr(sheet.title) for sheet in best[1:])
        warn(f"Of {file}, only the sheet {best[0].title!r} is read, and not {others}. Put the one that you want first.")

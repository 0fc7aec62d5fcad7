"""The cells of a CSV file, in which users' text must stay text."""

import csv
import math
from collections.abc import Sequence

from .._readers.numbers import PLAIN_NUMBER
from .._runtime.files import StrPath, replacing
from .._types import Array


def inert(cell: str) -> str:
    """Return a cell's text in a form that a spreadsheet will not run as a formula."""
    if cell.lstrip()[:1] in ("=", "+", "-", "@") and not PLAIN_NUMBER.fullmatch(cell):
        return f"'{cell}"
    return cell


def write_columns(path: StrPath, columns: Sequence[tuple[str, Array]]) -> None:
    """Write some named columns of numbers as a CSV file. A NaN is left blank."""
    with replacing(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, lineterminator="\n")
        writer.writerow(inert(name) for name, _ in columns)
        for row in zip(*(values.tolist() for _, values in columns), strict=True):
            writer.writerow("" if math.isnan(value) else repr(value) for value in row)

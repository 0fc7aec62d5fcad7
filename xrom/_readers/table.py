"""Parameter tables, as people and spreadsheets save them. They are streamed, never held whole."""

import codecs
import csv
import itertools
import shutil
import tempfile
import weakref
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .._errors import XromError, brief, listing, warn
from .._runtime.files import StrPath, detect_encoding, readable
from .._types import Array
from .layout import HEAD, column_key, find_layout, find_places, header_unit, is_comment, reader, some_places
from .numbers import DecimalMark
from .remarks import is_unit, is_units_row, summarises, summary_label
from .workbook import copy_as_text

MAX_LINE = 2**17
_NOT_MEASURED = ("", "-", "--", "\N{EN DASH}", "\N{EM DASH}", "na", "n/a", "#n/a", "nan", "null", "none")


class Block(NamedTuple):
    """Some rows of a table."""

    cells: list[list[str]]  # as the results repeat them
    values: Array  # (rows, m)
    faults: dict[int, str]  # why a row could not be read
    done: float  # the part of the table read so far
    lines: Sequence[int] = ()  # of a text file


def open_table(
    path: StrPath,
    names: Sequence[str],
    encoding: str | None = None,
    decimal: str | None = None,
    *,
    partial: bool = False,
) -> "TextTable | ArrayTable":
    """Open a table of samples in any format that xrom reads. `names` are the columns that it must have.

    A `partial` table may lack some of those, and may have blank cells, which are NaN.
    """
    file = readable(path, "table of measurements" if partial else "parameter table")
    with file.open("rb") as stream:
        magic = stream.read(6)
    if magic == b"\x93NUMPY":
        try:
            return ArrayTable(np.load(file, mmap_mode="r", allow_pickle=False), names, str(file), partial=partial)
        except (ValueError, OSError, EOFError, SyntaxError) as error:
            raise XromError(f"Cannot read {file}: {error}. Save a plain array of numbers with numpy.save.") from None
    if magic.startswith(b"PK\x03\x04") and file.suffix.lower() not in (".npz", ".zip", ".ods", ".xlsb"):
        return SheetTable(file, names, decimal, partial=partial)
    if magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x89HDF", b"\x1f\x8b")):
        raise XromError(
            f"{file} is a kind of workbook, archive or model that is not supported. Save it as CSV, .xlsx or .npy."
        )
    return TextTable(file, names, encoding, decimal, partial=partial)


class ArrayTable:
    """A table of samples that is a NumPy array."""

    def __init__(self, array: Array, names: Sequence[str], label: str = "The array", *, partial: bool = False) -> None:
        if partial and not array.dtype.names:
            raise XromError(f"{label} has no names for its columns. Save it as CSV with a header.")
        if partial:
            names = list(some_places(array.dtype.names or (), names, label)) or names
        self.columns = list(names)
        self.names = list(names)
        self._fields = None
        if array.dtype.names:
            self._fields = [array.dtype.names[i] for i in find_places(array.dtype.names, names, label)]
            kinds = [array.dtype[field].kind for field in self._fields] if array.ndim == 1 else ["V"]
        else:
            if array.ndim < 2 and len(names) in (1, array.size):  # It is one column, or one row.
                array = array.reshape(-1, len(names))
            kinds = [array.dtype.kind] if array.ndim == 2 and array.shape[1] == len(names) else ["V"]
        if not set(kinds) <= set("fiu") or not len(array):
            raise XromError(
                f"{label} holds {array.dtype} of shape {array.shape}. "
                f"It needs real numbers in rows of {len(names)} ({listing(names)})."
            )
        self._array = array

    def blocks(self, size: int) -> Iterator[Block]:
        """Yield the rows, up to `size` at a time."""
        for start in range(0, len(self._array), size):
            part = self._array[start : start + size]
            values = np.array(np.column_stack([part[f] for f in self._fields]) if self._fields else part, dtype=float)
            cells = [list(map(repr, row)) for row in values.tolist()]
            yield Block(cells, values, {}, (start + len(part)) / len(self._array))


class TextTable:
    """A table in a text file. Opening it reads it once, so that what is ambiguous is refused before any work."""

    def __init__(
        self,
        file: Path,
        names: Sequence[str],
        encoding: str | None,
        decimal: str | None,
        text: Path | None = None,
        *,
        partial: bool = False,
    ) -> None:
        """Open the table `file`. If that is not itself text, `text` is the file that is read in its place."""
        self._file = file
        self._text = text or file
        self._partial = partial
        try:
            known = encoding or detect_encoding(self._text)
            self._encoding = codecs.lookup(known or "cp1252").name
            "".encode(self._encoding)
        except LookupError:
            raise XromError(f"Unknown encoding {encoding!r}. Give one such as utf-8, cp1252 or cp1251.") from None
        self._layout = find_layout(list(itertools.islice(self._lines(), HEAD)), list(names), str(file), partial=partial)
        self.names = self._layout.names
        self.columns = self._layout.columns
        self._mark = DecimalMark(decimal, self._layout.delimiter)
        self._count = 0
        self._units = [header_unit(self.columns[place]) for place in self._layout.places]
        self._summaries = list[int]()  # the lines of totals and averages
        for line, cells in self._samples_noting_summaries():
            self._count += 1
            if len(cells) != len(self.columns):
                continue
            for place in self._layout.places:
                self._mark.observe(cells[place], line, place)
        self._mark.settle(str(file))
        if not known:
            warn(f"{file} is not Unicode, so its text is read as cp1252. If that is wrong, name its --encoding.")
        if not self._count:
            raise XromError(f"{file} has a header but no rows. Add a row for each sample.")
        self._warn_of_remarks()

    def _warn_of_remarks(self) -> None:
        """Warn of the rows that were left out as totals, or as units."""
        if self._summaries:
            lines = listing(map(str, self._summaries))
            warn(f"{self._file}, line {lines}: a row of totals or averages is no sample, and is left out.")
        units = [f"{name} in {unit}" for name, unit in zip(self.names, self._units, strict=True) if is_unit(unit)]
        if units:
            warn(
                f"{self._file} gives {listing(units)}. A case has no units, so these are not converted: "
                "the numbers must be in the case's own."
            )

    def _is_summary(self, line: int, cells: list[str], *, last: bool) -> bool:
        """Return whether a row is labelled as a total, or its numbers show that it sums or averages those above."""
        places = self._layout.places
        width = len(self.columns)
        label = summary_label(cells)
        if label == "total" or len(cells) != width:
            return label == "total"
        unlabelled = 0 not in places and not cells[0]
        if not (last and (label or unlabelled)):
            return False
        above = (row for number, row in self._samples() if number < line and len(row) == width and row[0])
        return summarises(cells, above, places, mean=label == "average")

    def _samples_noting_summaries(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the samples' rows in the first pass over the table, which finds the `_summaries`."""
        end = [(0, [""])]
        for (line, cells), (following, next_cells) in itertools.pairwise(itertools.chain(self._records(), end)):
            ends_in_a_word = cells[-1][:1].isalpha()
            usual = cells[0][:1].isdigit() and (following or not ends_in_a_word)
            if not usual and self._is_summary(line, cells, last=not following or bool(summary_label(next_cells))):
                self._summaries.append(line)
            else:
                yield line, cells

    def _samples(self) -> Iterator[tuple[int, list[str]]]:
        summaries = set(self._summaries)
        return (record for record in self._records() if record[0] not in summaries) if summaries else self._records()

    def _lines(self) -> Iterator[str]:
        """Yield the file's lines. One that is too long, or cannot be decoded, is an error."""
        number = 0
        try:
            with self._text.open(encoding=self._encoding) as stream:
                while line := stream.readline(MAX_LINE + 1):
                    number += 1
                    if len(line) > MAX_LINE:
                        raise XromError(
                            f"{self._file}, line {number}: it is over the limit of {MAX_LINE:,} characters."
                        )
                    yield line.replace("\0", "").lstrip("\ufeff").rstrip("\x1a")
        except UnicodeError:
            raise XromError(
                f"{self._file} is not text in {self._encoding}. Save it as CSV UTF-8, or name its --encoding."
            ) from None

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each data row with its line number. A row of the right length has exactly one cell for each column."""
        layout = self._layout
        width = len(self.columns)
        rows = reader(itertools.islice(self._lines(), layout.skip, None), layout.delimiter, strict=True)
        header = [column_key(self.columns[place]) for place in layout.places]
        start = layout.skip + 1
        first = layout.places[0]
        under_header = layout.skip > 0
        # A row may leave out its last labels. Between spaces, an earlier gap would look the same.
        trailing_labels = layout.delimiter != " " or max(layout.places) < len(layout.places)
        while True:
            try:
                cells = [cell.strip() for cell in next(rows)]
            except StopIteration:
                return
            except csv.Error as error:
                raise XromError(
                    f"{self._file}, line {start}: a quotation mark is not closed properly ({error})."
                ) from None
            line = start
            start = layout.skip + rows.line_num + 1
            if len(cells) == width and cells[0][:1].isdigit() and cells[first][:1].isdigit():  # the usual row
                under_header = False
                yield line, cells
                continue
            if not any(cells):
                continue
            while len(cells) > width and not cells[-1]:
                cells.pop()
            trailing_blanks = self._partial and layout.delimiter != " "
            if (len(cells) > max(layout.places) and trailing_labels) or trailing_blanks:
                cells += [""] * (width - len(cells))
            wanted = [cells[place] for place in layout.places] if len(cells) >= width else []
            labelled = 0 not in layout.places and len(cells) == width and any(map(DecimalMark.resembles, wanted))
            if is_comment(cells[0]) and not (labelled and cells[0][1:2].isalnum()):  # "#7" is a label.
                continue
            repeated_header = wanted and wanted[0][:1].isalpha() and list(map(column_key, wanted)) == header
            padded = cells + [""] * (width - len(cells))
            if under_header and not repeated_header and is_units_row(padded, layout.places):
                self._units = [padded[place] or unit for place, unit in zip(layout.places, self._units, strict=True)]
            elif not repeated_header:
                under_header = False
                yield line, cells

    def blocks(self, size: int) -> Iterator[Block]:
        """Yield the rows, up to `size` at a time."""
        records = self._samples()
        places = self._layout.places
        width = len(self.columns)
        read = 0
        while rows := list(itertools.islice(records, size)):
            whole = all(len(cells) == width for _, cells in rows)
            wanted = [cells[place] for _, cells in rows for place in places] if whole else []
            if whole and self._mark.reads_plainly(wanted):
                values = np.array(list(map(float, wanted))).reshape(len(rows), -1)
                faults = dict[int, str]()
            else:
                values, faults = self._read_one_by_one(rows)
            read += len(rows)
            yield Block([cells for _, cells in rows], values, faults, read / self._count, [line for line, _ in rows])

    def _read_one_by_one(self, rows: list[tuple[int, list[str]]]) -> tuple[Array, dict[int, str]]:
        """Return the values of some rows, and why any could not be read.

        It also gives the cells a decimal point, and each row the table's width.
        """
        places = self._layout.places
        width = len(self.columns)
        values = np.full((len(rows), len(places)), np.nan)
        faults = {}
        for row, (line, cells) in enumerate(rows):
            if len(cells) != width:
                faults[row] = f"line {line} has {len(cells)} values but the table has {width} columns"
                cells[width - 1 :] = [self._layout.delimiter.join(cells[width - 1 :])]
                cells += [""] * (width - len(cells))
                continue
            for i, place in enumerate(places):
                try:
                    values[row, i], cells[place] = self._mark.read(cells[place])
                except ValueError:
                    if self._partial and cells[place].casefold() in _NOT_MEASURED:
                        continue
                    what = f"{brief(cells[place], 24)} is not a number" if cells[place] else "the value is missing"
                    faults.setdefault(row, f"line {line}, column {place + 1} ({self.names[i]}): {what}")
        return values, faults


class SheetTable(TextTable):
    """A workbook's sheet, by way of a temporary text file."""

    def __init__(self, file: Path, names: Sequence[str], decimal: str | None, *, partial: bool = False) -> None:
        text = Path(tempfile.mkdtemp(), "sheet.csv")
        weakref.finalize(self, shutil.rmtree, text.parent, ignore_errors=True)
        copy_as_text(file, names, text, decimal or ".")
        super().__init__(file, names, "utf-8", decimal, text, partial=partial)

"""A sweep's table of results: its columns and rows as CSV text, and the count of how they ended."""

import csv
import io
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from .._case.unknowns import PRESSURE, SWIRL, VELOCITY
from .._checks.status import OK
from .._errors import XromError
from .._readers.numbers import all_plain_numbers
from .._readers.table import Block
from .._types import Array
from .._writers.cells import inert
from .assess import Assessment

_OF_THE_FLOW = (VELOCITY, PRESSURE, SWIRL)
_OTHER_FORMATS = {
    *(".xlsx", ".xlsm", ".xlsb", ".xls", ".ods", ".parquet", ".feather", ".sqlite", ".db"),  # tables
    *(".npy", ".npz", ".mat", ".h5", ".hdf5", ".nc", ".xrom", ".pkl", ".pickle", ".onnx", ".pt"),  # arrays and models
    *(".fmu", ".c", ".h", ".cpp", ".py", ".m", ".mo", ".so", ".dll", ".exe"),  # programs
    *(".html", ".htm", ".xml", ".json", ".toml", ".yaml", ".yml", ".pdf", ".docx", ".pptx"),  # documents
    *(".png", ".jpg", ".jpeg", ".gif", ".svg", ".tif", ".tiff", ".bmp", ".eps", ".mp4"),  # pictures
    *(".vtu", ".vtk", ".vtp", ".pvd", ".xdmf", ".msh", ".stl", ".cgns", ".med", ".su2", ".exo", ".foam"),  # meshes
    *(".gz", ".zip", ".bz2", ".xz", ".zst", ".tar", ".7z"),  # archives
}


@dataclass
class SweepSummary:
    """The result of `xrom.sweep`: how many rows there were, and how they ended.

    Attributes:
        rows: The number of rows in the results.
        ok: The number whose status is "ok".
        flagged: The number that were solved but are not `ok`.
        failed: The number that had bad input or did not converge.
        used_full_model: The number that fell back to the full model.
    """

    rows: int = 0
    ok: int = 0
    flagged: int = 0
    failed: int = 0
    used_full_model: int = 0


def counted(summary: SweepSummary, result: Assessment) -> SweepSummary:
    """Return a sweep's `summary`, with the rows of one more `result` counted in."""
    ok = result.status.count(OK)
    solved = int(result.solved.sum())
    return SweepSummary(
        rows=summary.rows + len(result.status),
        ok=summary.ok + ok,
        flagged=summary.flagged + solved - ok,
        failed=summary.failed + len(result.status) - solved,
        used_full_model=summary.used_full_model + int(result.full.sum()),
    )


def check_results_name(file: Path) -> None:
    """Refuse a name for the results that promises a format other than CSV."""
    if file.suffix.lower() in _OTHER_FORMATS:
        raise XromError(f"The results are CSV, not {file.suffix}. End the name in .csv.")


def header_text(columns: list[str], outputs: Sequence[str], fields: Sequence[str], *, with_solver: bool) -> str:
    """Return the first line of the results, for a case with these `outputs` and transported `fields`."""
    added = ["status", "error_estimate", "solver"] if with_solver else ["status", "error_estimate"]
    added += outputs
    estimates = [f"{name}_error_estimate" for name in ("pressure", *fields, *outputs)]
    estimates += [f"{name}_mesh_error" for name in outputs]
    added += _renamed(estimates, added, "output_")
    return _csv([map(inert, [*_renamed(columns, added, "input_"), *added])])


def rows_text(block: Block, result: Assessment, *, with_solver: bool) -> str:
    """Return a block's lines of the results."""
    rows = list(_rows(block, result, with_solver))
    plain = "".join([",".join(row) + "\n" for row in rows])
    marks = sum(map(plain.count, ',\n"\r'))
    return plain if marks == sum(map(len, rows)) else _csv(rows)  # Mostly no cell needs quoting.


def _csv(rows: Iterable[Iterable[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _renamed(columns: list[str], others: list[str], prefix: str) -> list[str]:
    """Return `columns`, with a `prefix` on any that is among `others`. Earlier results may come back as input."""
    taken = {name.casefold() for name in others}
    result = []
    for name in columns:
        while name and name.casefold() in taken:
            name = prefix + name
        taken.add(name.casefold())
        result.append(name)
    return result


def _estimates(errors: Array) -> Sequence[str]:
    """Return the cells of a column of error estimates. One that is not known is blank."""
    return _numbers(errors, "{:.3e}".format, errors >= 0)


def _rows(block: Block, result: Assessment, with_solver: bool) -> Iterator[Sequence[str]]:
    """Return the cells of a block's results, row by row. They are made a column at a time, which is far quicker."""
    columns = [_inert_column(column) for column in zip(*block.cells, strict=True)]
    columns += [result.status, _estimates(result.field_errors[VELOCITY])]
    if with_solver:
        columns.append(np.select([result.full, result.solved], ["full", "reduced"], "").tolist())
    columns += [_numbers(values, repr, result.solved) for values in result.outputs.T]
    columns.append(_estimates(result.field_errors[PRESSURE]))
    columns += [_estimates(errors) for name, errors in result.field_errors.items() if name not in _OF_THE_FLOW]
    columns += [_estimates(errors) for errors in result.output_errors.T]
    columns += [_estimates(errors) for errors in result.mesh_errors.T]
    return zip(*columns, strict=True)


def _inert_column(cells: Sequence[str]) -> Sequence[str]:
    return cells if all_plain_numbers(cells) else [inert(cell) for cell in cells]


def _numbers(values: Array, spelling: Callable[[float], str], shown: Array) -> list[str]:
    texts = list(map(spelling, values.tolist()))
    for row in np.flatnonzero(~shown):
        texts[row] = ""
    return texts

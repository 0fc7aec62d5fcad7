"""A table of parameters in, a table of results out, in bounded memory."""

import os
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from .._api.model import ReducedModel, unwrap_answerer
from .._checks.status import Answerer
from .._errors import XromError, check_choice
from .._full_model.model import workers_that_fit
from .._options import SOLVER_OPTIONS, SolveOptions
from .._readers.table import ArrayTable, Block, TextTable, open_table
from .._reduced.reduced import Request
from .._runtime.files import StrPath, writable
from .._runtime.parallel import open_pool
from .._runtime.progress import reporter
from .._types import Array
from .._writers.flows import write_flow
from .assess import Assessment, assess, block_size
from .journal import Journal
from .results import SweepSummary, check_results_name, counted, header_text, rows_text


def _work(answerer: Answerer, task: tuple[Request, Array, dict[int, str], bool]) -> tuple[Assessment, Any]:
    request, values, faults, with_flows = task
    result, flows = assess(answerer, request, values, faults)
    return result, flows.states(np.arange(len(flows))) if with_flows else None


def sweep(
    rom: ReducedModel,
    parameters: Any,
    results: StrPath | None = None,
    *,
    fields: StrPath | None = None,
    field_format: str = "vtu",
    encoding: str | None = None,
    decimal: str | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    estimate: bool = True,
    resume: bool = False,
    **options: Any,
) -> SweepSummary:
    """Solve every row of a table, and write the results as a CSV file.

    A bad row gets its own status and does not stop the others. docs/studies.md describes the tables and the results.

    Args:
        rom: The model.
        parameters: The path of a text table, an .xlsx workbook or a .npy file; or samples, as for `rom.evaluate`.
        results: The file to write. The default is standard output.
        fields: A folder in which to write each solved row's fields.
        field_format: The format of those files: "vtu" or "npz".
        encoding: The table's encoding, where the table does not show it.
        decimal: The table's decimal mark, where the table does not show it.
        workers: The number of processes for the solves.
        executor: A `concurrent.futures` executor or a Dask client, in place of `workers`.
        progress: Whether to show progress on standard error. By default it shows on a terminal.
        estimate: False leaves out the error estimates. Then `ok` means converged, and not known to be unstable.
        resume: Whether to go on after the rows that an interrupted sweep left in RESULTS.partial.
        **options: The options of `rom.evaluate`. Given any other option of `rom.solve`, the sweep uses that instead.

    Returns:
        The number of rows, and how they ended.

    Raises:
        XromError: The table cannot be read or is ambiguous, or the results cannot be written.

    Examples:
        >>> summary = xrom.sweep(xrom.load("channel.xrom"), [[1, 12], [2, 20], [99, 12]], "results.csv")
        >>> summary.ok, summary.failed
        (2, 1)
    """
    answerer = unwrap_answerer(rom)
    reduced = answerer.reduced
    case = reduced.case
    names = reduced.case.parameters.names
    quick = options.keys().isdisjoint(SOLVER_OPTIONS)
    request = reduced.request(SolveOptions(**options), estimate=estimate, quick=quick)
    check_choice("field format", field_format, ("vtu", "npz"))
    from_file = isinstance(parameters, str | os.PathLike)
    if results is not None:
        check_results_name(writable(results, inputs=[parameters] if from_file else []))
    table: TextTable | ArrayTable
    if from_file:
        table = open_table(parameters, names, encoding, decimal)
    else:
        table = ArrayTable(case.parameters.arrange(parameters)[0], names)
    size = block_size(reduced.backend, request)
    if fields is not None:
        size = max(1, min(size, 2**21 // len(case.mesh.nodes)))
    header = header_text(table.columns, list(case.outputs), case.transported, with_solver=request.fallback)
    identity = repr((reduced.identity, request, size, fields is not None and field_format))
    journal = Journal(results, header, zlib.crc32(identity.encode()))
    blocks = journal.remaining(lambda: table.blocks(size), resume)
    folder = None if fields is None else _folder(fields, field_format, going_on=resume or journal.summary.rows > 0)
    in_flight = deque[Block]()

    def tasks() -> Iterator[tuple[Request, Array, dict[int, str], bool]]:
        for block in blocks:
            in_flight.append(block)
            yield request, block.values, block.faults, folder is not None

    workers = workers_that_fit(answerer.reduced.full, workers) if request.fallback else workers
    with journal.keeping_rows(), open_pool(answerer, workers, executor) as pool, reporter(progress) as report:
        for result, states in pool.map(_work, tasks()):
            block = in_flight.popleft()
            if folder is not None:
                for row, state in zip(result.solved.nonzero()[0], states, strict=True):
                    file = folder / f"row_{journal.summary.rows + row + 1:07d}.{field_format}"
                    write_flow(file, reduced.full, block.values[row], state)
            text = rows_text(block, result, with_solver=request.fallback)
            journal.add(block, text, counted(journal.summary, result))
            report(f"{journal.summary.rows:,} rows", block.done)
    return journal.summary


def _folder(path: StrPath, suffix: str, *, going_on: bool) -> Path:
    """Return the folder for each row's flow, which is made if it does not exist."""
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise XromError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from None
    if not going_on and any(folder.glob(f"row_*.{suffix}")):
        raise XromError(f"The folder {folder} has the fields of another sweep. Empty it, or choose another.")
    writable(folder / f"row_1.{suffix}")
    return folder

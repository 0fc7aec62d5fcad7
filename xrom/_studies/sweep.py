"""A table of parameters in, a table of results out, in bounded memory."""

import csv
import os
import sys
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .._case.mesh import Mesh
from .._errors import XromError, check_choice
from .._files import StrPath, replacing, writable
from .._options import SolveOptions
from .._parallel import open_pool
from .._progress import reporter
from .._public.model import ReducedModel, unwrap_model
from .._readers.table import ArrayTable, Block, TextTable, open_table
from .._solving.reduced import Reduced, Request
from .._solving.status import OK
from .._types import Array
from .._writers.cells import inert
from .._writers.fields import write_fields
from .assess import Assessment, assess

_BLOCK = 1024


@dataclass
class SweepSummary:
    """How many rows there were, and how each ended."""

    rows: int = 0
    ok: int = 0
    flagged: int = 0  # solved, but with an error estimate above the limit
    failed: int = 0  # bad input, or no convergence
    used_full_model: int = 0


def _work(reduced: Reduced, task: tuple[Request, Array, dict[int, str], bool]) -> tuple[Assessment, Any]:
    request, values, faults, with_flows = task
    result, flows = assess(reduced, request, values, faults)
    return result, (flows.velocity(), flows.pressure()) if with_flows else None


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
    **options: Any,
) -> SweepSummary:
    """Solve every row of a table and write a CSV file of results. A bad row gets its own status.

    Args:
        parameters: The path of a text table or .npy file, or values as for `rom.solve`.
        results: The file to write; by default standard output.
        fields: A folder for each solved row's velocity and pressure, as `field_format`: "vtu" or "npz".
        encoding, decimal: The table's encoding and decimal mark, where it does not show them.
        workers, executor: A number of processes, or an executor or Dask client.
        estimate: False skips the error estimate, which costs more than the solve. Then `ok` means converged.
        options: Those of `rom.solve`.
    """
    reduced = unwrap_model(rom)
    case, names = reduced.case, reduced.case.parameters.names
    request = reduced.request(SolveOptions(**options), estimate=estimate)
    check_choice("field format", field_format, ("vtu", "npz"))
    from_file = isinstance(parameters, str | os.PathLike)
    if results is not None:
        writable(results, inputs=[parameters] if from_file else [])
    table: TextTable | ArrayTable
    if from_file:
        table = open_table(parameters, names, encoding, decimal)
    else:
        table = ArrayTable(case.parameters.arrange(parameters)[0], names)
    folder = None if fields is None else _folder(fields, field_format)
    size = _BLOCK if folder is None else max(1, min(_BLOCK, 2**21 // len(case.mesh.nodes)))
    in_flight, summary = deque[Block](), SweepSummary()

    def tasks() -> Iterator[tuple[Request, Array, dict[int, str], bool]]:
        for block in table.blocks(size):
            in_flight.append(block)
            yield request, block.values, block.faults, folder is not None

    with ExitStack() as stack:
        pool, report = (
            stack.enter_context(open_pool(reduced, workers, executor)),
            stack.enter_context(reporter(progress)),
        )
        stream = sys.stdout
        if results is not None:
            stream = stack.enter_context(
                stack.enter_context(replacing(results)).open("w", encoding="utf-8", newline="")
            )
        writer = csv.writer(stream, lineterminator="\n")
        added = ["status", "error_estimate", "solver"] if request.fallback else ["status", "error_estimate"]
        added += case.outputs
        writer.writerow(map(inert, [*_renamed(table.columns, added), *added]))
        for result, flows in pool.map(_work, tasks()):
            block = in_flight.popleft()
            writer.writerows(_rows(block, result, request.fallback))
            if folder is not None:
                _write_fields(case.mesh, folder, field_format, summary.rows, result, flows)
            _count(summary, result)
            report(f"{summary.rows:,} rows", block.done)
    return summary


def _renamed(columns: list[str], added: list[str]) -> list[str]:
    """An earlier run's results may come back as input. Their columns are kept apart from the new ones."""
    taken, result = {name.casefold() for name in added}, []
    for name in columns:
        while name and name.casefold() in taken:
            name = f"input_{name}"
        taken.add(name.casefold())
        result.append(name)
    return result


def _rows(block: Block, result: Assessment, with_solver: bool) -> Iterator[list[str]]:
    numbers = zip(result.estimates.tolist(), result.outputs.tolist(), result.solved, result.full, strict=True)
    for cells, status, (estimate, outputs, solved, full) in zip(block.cells, result.status, numbers, strict=True):
        row = [*map(inert, cells), status, f"{estimate:.3e}" if estimate >= 0 else ""]
        if with_solver:
            row.append("full" if full else "reduced" if solved else "")
        yield row + [repr(value) if solved else "" for value in outputs]


def _count(summary: SweepSummary, result: Assessment) -> None:
    ok, solved = result.status.count(OK), int(result.solved.sum())
    summary.rows += len(result.status)
    summary.ok += ok
    summary.flagged += solved - ok
    summary.failed += len(result.status) - solved
    summary.used_full_model += int(result.full.sum())


def _folder(path: StrPath, suffix: str) -> Path:
    folder = Path(path).expanduser()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise XromError(f"Cannot make the folder {folder}: {error.strerror}. Choose another.") from None
    if any(folder.glob(f"row_*.{suffix}")):
        raise XromError(f"The folder {folder} has the fields of another sweep. Empty it, or choose another.")
    writable(folder / f"row_1.{suffix}")
    return folder


def _write_fields(mesh: Mesh, folder: Path, suffix: str, first: int, result: Assessment, flows: Any) -> None:
    for row, velocity, pressure in zip(result.solved.nonzero()[0], *flows, strict=True):
        file = folder / f"row_{first + row + 1:07d}.{suffix}"
        write_fields(file, mesh, {"velocity": velocity}, {"pressure": pressure})

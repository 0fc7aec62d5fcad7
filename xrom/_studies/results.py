"""A sweep's table of results: its columns and rows as CSV text, and the count of how they ended."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

from .._readers.table import Block
from .._solving.status import OK
from .._writers.cells import inert
from .assess import Assessment


@dataclass
class SweepSummary:
    """How many rows there were, and how each ended."""

    rows: int = 0
    ok: int = 0
    flagged: int = 0  # solved, but not ok
    failed: int = 0  # bad input, or no convergence
    used_full_model: int = 0


def counted(summary: SweepSummary, result: Assessment) -> SweepSummary:
    ok, solved = result.status.count(OK), int(result.solved.sum())
    return SweepSummary(
        rows=summary.rows + len(result.status),
        ok=summary.ok + ok,
        flagged=summary.flagged + solved - ok,
        failed=summary.failed + len(result.status) - solved,
        used_full_model=summary.used_full_model + int(result.full.sum()),
    )


def header_text(columns: list[str], outputs: Sequence[str], *, with_solver: bool) -> str:
    added = ["status", "error_estimate", "solver"] if with_solver else ["status", "error_estimate"]
    added += outputs
    estimates = [f"{name}_error_estimate" for name in ("pressure", *outputs)]
    added += _renamed(estimates, added, "output_")
    return _csv([map(inert, [*_renamed(columns, added, "input_"), *added])])


def rows_text(block: Block, result: Assessment, *, with_solver: bool) -> str:
    return _csv(_rows(block, result, with_solver))


def _csv(rows: Iterable[Iterable[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()


def _renamed(columns: list[str], others: list[str], prefix: str) -> list[str]:
    """`columns`, kept apart from `others`. An earlier run's results may come back as input."""
    taken, result = {name.casefold() for name in others}, []
    for name in columns:
        while name and name.casefold() in taken:
            name = prefix + name
        taken.add(name.casefold())
        result.append(name)
    return result


def _rows(block: Block, result: Assessment, with_solver: bool) -> Iterator[list[str]]:
    velocity, pressure, of_outputs = (part.tolist() for part in result.errors)
    for row, outputs in enumerate(result.outputs.tolist()):
        solved = result.solved[row]
        cells = [*map(inert, block.cells[row]), result.status[row], _estimate(velocity[row])]
        if with_solver:
            cells.append("full" if result.full[row] else "reduced" if solved else "")
        cells += [repr(value) if solved else "" for value in outputs]
        yield [*cells, _estimate(pressure[row]), *map(_estimate, of_outputs[row])]


def _estimate(value: float) -> str:
    return f"{value:.3e}" if value >= 0 else ""

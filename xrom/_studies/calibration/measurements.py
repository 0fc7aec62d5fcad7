"""A table of measurements: the parameters that each run set, the outputs that it measured, and their uncertainties."""

import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._case.case import Case
from ..._errors import XromError, brief, check_positive, check_table, listing, unknown, warn
from ..._readers.layout import some_places
from ..._readers.numbers import DecimalMark
from ..._readers.table import open_table
from ..._types import Array

MOST_ROWS = 1000
_SIGMA = "_sigma"


class _Table(NamedTuple):
    columns: dict[str, Array]  # NaN where a cell is blank
    rows: list[str]  # where each is, in the words of a message


class Measurements(NamedTuple):
    """The measured cells of a table, one after another."""

    settings: dict[str, Array]  # the parameters that were set, at each distinct operating point
    row_count: int
    rows: Array  # (cells,)
    points: Array  # (cells,): operating points
    outputs: Array  # (cells,): places among the case's outputs
    values: Array  # (cells,)
    sigmas: Array  # (cells,)


def _too_long() -> XromError:
    return XromError(f"The table has over {MOST_ROWS:,} rows, which is the limit. Average the repeated runs.")


def _warn_of_unused(columns: list[str]) -> None:
    if columns:
        warn(f"The table's numbers under {listing(map(brief, columns))} are no parameter or output, and are not used.")


def _from_a_file(path: Any, names: list[str], encoding: str | None, decimal: str | None) -> _Table:
    table = open_table(path, names, encoding, decimal, partial=True)
    block = next(table.blocks(MOST_ROWS + 1))
    if len(block.values) > MOST_ROWS:
        raise _too_long()
    for fault in block.faults.values():
        raise XromError(f"{path}, {fault}.")
    used = some_places(table.columns, table.names, str(path)).values()
    counting = [str(number) for number in range(len(block.cells) + 1)]
    unused = [
        name
        for place, (name, cells) in enumerate(zip(table.columns, zip(*block.cells, strict=True), strict=True))
        if place not in used
        and any(map(DecimalMark.resembles, cells))
        and list(cells) not in (counting[:-1], counting[1:])
    ]
    _warn_of_unused(unused)
    rows = [f"line {line}" for line in block.lines] or [f"row {row}" for row in range(len(block.values))]
    return _Table(dict(zip(table.names, block.values.T, strict=True)), [f"{path}, {row}" for row in rows])


def _from_columns(given: Any, names: list[str]) -> _Table:
    keys = list(given.keys())
    places = some_places([str(key) for key in keys], names, "The table")
    try:
        columns = np.broadcast_arrays(
            *(np.array(given[keys[place]], dtype=float, ndmin=1) for place in places.values())
        )
    except (TypeError, ValueError):
        raise XromError("The table's columns must be numbers, and of one length. Use NaN for a blank.") from None
    if not columns or columns[0].ndim > 1:
        raise XromError(f"The table needs a list of numbers for some of {listing(names)}.")
    if len(columns[0]) > MOST_ROWS:
        raise _too_long()
    others = [key for place, key in enumerate(keys) if place not in places.values()]
    _warn_of_unused([str(key) for key in others if np.asarray(given[key]).dtype.kind == "f"])
    return _Table(dict(zip(places, columns, strict=True)), [f"Row {row}" for row in range(len(columns[0]))])


def _usual_sigmas(name: str, sigma: Any, values: Array) -> Array:
    """Return the uncertainty of each of an output's `values`, from a number or a percentage such as "2%"."""
    if not (isinstance(sigma, str) and sigma.strip().endswith("%")):
        return np.full(len(values), check_positive(f"The sigma of {name}", sigma))
    try:
        return check_positive(f"The sigma of {name}", float(sigma.strip()[:-1])) / 100 * abs(values)
    except ValueError:
        raise XromError(
            f'The sigma of {name} must be a number or a percentage such as "2%", not {brief(sigma)}.'
        ) from None


def _sigmas(table: _Table, name: str, usual: Mapping[str, Any]) -> Array:
    """Return the uncertainty of an output in every row. One that was measured must have one."""
    values = table.columns[name]
    sigmas = table.columns.get(name + _SIGMA, np.full(len(values), np.nan))
    if name in usual:
        sigmas = np.where(np.isnan(sigmas), _usual_sigmas(name, usual[name], values), sigmas)
    for row in np.flatnonzero(np.isfinite(values) & ~(sigmas > 0)):
        fault = "has no uncertainty" if np.isnan(sigmas[row]) else f"has an uncertainty of {sigmas[row]:g}"
        raise XromError(
            f"{table.rows[row]}: {name} {fault}. Give its standard deviation, above zero, in sigma "
            f"(--sigma {name}=VALUE) or in a column {name}{_SIGMA}."
        )
    return sigmas


def _settings(table: _Table, case: Case, used: Array) -> dict[str, Array]:
    """Return the parameters that the table sets, in the rows that are `used`. A blank column sets none."""
    parameters = case.parameters
    names = [name for name in parameters.names if not np.isnan(table.columns.get(name, np.nan)).all()]
    values = np.tile(parameters.center, (len(used), 1))
    for name in names:
        values[:, parameters.names.index(name)] = table.columns[name][used]
        for row in used[np.isnan(table.columns[name][used])]:
            raise XromError(f"{table.rows[row]}: {name} is blank. Give it in every row, or in none to have it fitted.")
    for row, fault in parameters.faults(values, most=1).items():
        raise XromError(f"{table.rows[used[row]]}: {fault}. Leave the row out, or train on a wider range.")
    return {name: table.columns[name][used] for name in names}


def read_measurements(case: Case, source: Any, sigma: Any, encoding: str | None, decimal: str | None) -> Measurements:
    """Read a table of measurements, from a file or from its columns by name."""
    outputs = list(case.outputs)
    if not outputs:
        raise XromError("The case has no outputs to measure. Add an [outputs] section, and train again.")
    usual = check_table("sigma", {} if sigma is None else sigma)
    for name in usual.keys() - outputs:
        raise unknown("output", name, outputs)
    names = list(dict.fromkeys([*case.parameters.names, *outputs, *(name + _SIGMA for name in outputs)]))
    if isinstance(source, str | os.PathLike):
        table = _from_a_file(source, names, encoding, decimal)
    elif hasattr(source, "keys"):
        table = _from_columns(source, names)
    else:
        raise XromError(f"The measurements must be a file, or columns by name, not {brief(source)}.")
    for name, column in table.columns.items():
        for row in np.flatnonzero(np.isinf(column)):
            raise XromError(f"{table.rows[row]}: {name} is not a finite number.")

    measured = [name for name in outputs if np.isfinite(table.columns.get(name, np.nan)).any()]
    if not measured:
        raise XromError(f"The table has no measurement of any output. The outputs are {listing(outputs)}.")
    for name in sorted(usual.keys() - measured):
        warn(f"{name} has a sigma, but the table has no measurement of it.")
    values = np.column_stack([table.columns[name] for name in measured])
    sigmas = np.column_stack([_sigmas(table, name, usual) for name in measured])
    used = np.flatnonzero(np.isfinite(values).any(axis=1))
    settings = _settings(table, case, used)
    distinct, point_of = np.unique(np.column_stack([0 * used, *settings.values()]), axis=0, return_inverse=True)
    rows, columns = np.nonzero(np.isfinite(values[used]))
    return Measurements(
        settings=dict(zip(settings, distinct.T[1:], strict=True)),
        row_count=len(values),
        rows=used[rows],
        points=point_of.ravel()[rows],
        outputs=np.array([outputs.index(name) for name in measured])[columns],
        values=values[used[rows], columns],
        sigmas=sigmas[used[rows], columns],
    )

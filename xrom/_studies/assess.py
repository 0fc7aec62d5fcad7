"""A block of rows, some of them bad input, as a block of results: the step that sweeps and statistics share."""

from typing import NamedTuple

import numpy as np

from .._backends.generic import Backend
from .._checks.status import FOLDED, NOT_CONVERGED, NOT_FINITE, Answerer
from .._reduced.flows import Flows
from .._reduced.reduced import Request
from .._types import Array

_BLOCK = 1024
_QUICK_BLOCK = 8192
_DEVICE_BLOCK = 32768


def block_size(backend: Backend, request: Request) -> int:
    """Return how many rows to answer at once.

    The quick routes and GPUs gain from many. Slow rows come in small blocks, so that few can be lost.
    """
    if request.fallback:
        return _BLOCK
    if not backend.on_cpu:
        return _DEVICE_BLOCK if request.quick or not request.criteria.estimate else _QUICK_BLOCK
    return _QUICK_BLOCK if request.quick else _BLOCK


class Assessment(NamedTuple):
    """The results of a block of rows, whether or not each could be solved."""

    status: list[str]
    field_errors: dict[str, Array]  # (B,), relative, by the field's name
    output_errors: Array  # (B, outputs)
    mesh_errors: Array  # (B, outputs)
    outputs: Array  # (B, outputs); NaN where there are none
    solved: Array  # (B,)
    full: Array  # (B,): solved by the full model


def assess(answerer: Answerer, request: Request, values: Array, faults: dict[int, str]) -> tuple[Assessment, Flows]:
    """Return the results of a block of rows, and the flows of those that were solved.

    `faults` says what is already known to be wrong with some rows.
    """
    faults = answerer.reduced.full.faults(values, request.extrapolate) | faults
    rows = np.delete(np.arange(len(values)), list(faults))
    judged = answerer.answer(values[rows], request)
    flows = judged.flows
    status = judged.status().copy()
    outputs = flows.fields.outputs()
    solved = flows.converged & np.isfinite(outputs).all(axis=1)
    status[~solved & (status != NOT_FINITE) & (status != FOLDED)] = NOT_CONVERGED

    def every_row(column: Array, blank: object) -> Array:
        result = np.full((len(values), *column.shape[1:]), blank, dtype=column.dtype)
        result[rows] = column
        return result

    status = every_row(status, "")
    status[list(faults)] = list(faults.values())
    result = Assessment(
        status=status.tolist(),
        field_errors={name: every_row(judged.field_errors(name), np.nan) for name in flows.model.case.layout.names},
        output_errors=every_row(judged.errors().outputs, np.nan),
        mesh_errors=every_row(answerer.checker.mesh_errors_at(flows.values, outputs), np.nan),
        outputs=every_row(outputs, np.nan),
        solved=every_row(solved, False),
        full=every_row(flows.used_full_model, False),
    )
    return result, flows.take(np.flatnonzero(solved))

"""Solving and judging by the quickest route: the nearest patch, the next two, and then the global model."""

import numpy as np

from .._full.estimate import Errors
from .._online.batch import replace_rows
from .._types import Array
from .evidence import ReducedEvidence
from .fields import ReducedFields
from .flows import Flows
from .patchwork import Answers
from .reduced import Reduced, Request

_CHOICES = 3


def evaluate(reduced: Reduced, evidence: ReducedEvidence, values: Array, request: Request) -> tuple[Flows, Errors]:
    """The model must have patches, and there must be samples."""
    patchwork, criteria = reduced.patchwork, request.criteria

    def lacking(errors: Errors) -> Array:
        return ~(errors.worst(evidence.output_scales) <= criteria.max_error)

    answers = patchwork.answer(values)
    rows = np.flatnonzero(lacking(answers.errors))
    for choice in range(1, min(_CHOICES, len(patchwork))):
        if len(rows):
            others = patchwork.answer(values[rows], choice)
            answers, rows = _amended(reduced, answers, rows, others), rows[lacking(others.errors)]
    converged = np.ones(len(values), dtype=bool)
    if request.extrapolate:  # No patch has seen what lies outside the box.
        rows = np.union1d(rows, np.array(list(reduced.case.parameters.faults(values)), dtype=int))
    if len(rows):
        flows = reduced.solve(values[rows], request)
        errors = evidence.errors(flows) if criteria.estimate else Errors.unknown(len(rows), len(reduced.case.outputs))
        rest = Answers(flows.fields.coefficients, flows.iterations, flows.fields.outputs(), errors)
        answers, converged[rows] = _amended(reduced, answers, rows, rest), flows.converged
    flows = Flows(
        model=reduced.full,
        fields=ReducedFields(reduced.trained, reduced.sampled.outputs, values, answers.x, answers.outputs),
        values=values,
        converged=converged,
        iterations=answers.iterations,
        linear_iterations=np.zeros_like(answers.iterations),
        used_full_model=np.zeros(len(values), dtype=bool),
    )
    return flows, answers.errors


def _amended(reduced: Reduced, answers: Answers, rows: Array, others: Answers) -> Answers:
    answers.iterations[rows] += others.iterations
    for column, part in zip((answers.outputs, *answers.errors), (others.outputs, *others.errors), strict=True):
        column[rows] = part
    with reduced.backend.scope():
        return answers._replace(x=replace_rows(reduced.backend, answers.x, rows, others.x))

"""Solving and judging by the quickest route: first those that need no mesh, and then the careful one."""

import numpy as np

from .._full_model.errors import Errors
from .._online.batch import Outcome, replace_rows
from .._reduced.flows import Flows
from .._reduced.reduced import Answers, Reduced, Request
from .._types import Array
from .checker import ReducedChecker


def evaluate(reduced: Reduced, checker: ReducedChecker, values: Array, request: Request) -> tuple[Flows, Errors]:
    """Return flows and their errors, by the quickest route that is accurate for each sample.

    The model must have a quick route, and there must be at least one sample.
    """
    criteria = request.criteria

    def lacking(errors: Errors) -> Array:
        return ~(errors.worst(checker.output_scales) <= criteria.max_error)

    answers = reduced.quick_answers(values, 0)
    rows = np.flatnonzero(lacking(answers.errors))
    for route in range(1, reduced.quick_routes):
        if len(rows):
            others = reduced.quick_answers(values[rows], route)
            answers = _amended(reduced, answers, rows, others)
            rows = rows[lacking(others.errors)]
    converged = np.ones(len(values), dtype=bool)
    if request.extrapolate:  # No quick route has seen what lies outside the box.
        rows = np.union1d(rows, np.array(list(reduced.case.parameters.faults(values)), dtype=int))
    if len(rows):
        flows = reduced.solve(values[rows], request)
        errors = checker.errors(flows) if criteria.estimate else Errors.unknown(reduced.case, len(rows))
        assert flows.fields.coefficients is not None
        rest = Answers(flows.fields.coefficients, flows.iterations, flows.fields.outputs(), *errors)
        answers = _amended(reduced, answers, rows, rest)
        converged[rows] = flows.converged
    outcome = Outcome(answers.x, converged, answers.iterations, np.zeros_like(answers.iterations))
    return reduced.flows(values, outcome, outputs=answers.outputs), answers.errors


def _amended(reduced: Reduced, answers: Answers, rows: Array, others: Answers) -> Answers:
    answers.iterations[rows] += others.iterations
    answers.outputs[rows] = others.outputs
    answers.errors.put(rows, others.errors)
    with reduced.backend.scope():
        return answers._replace(x=replace_rows(reduced.backend, answers.x, rows, others.x))

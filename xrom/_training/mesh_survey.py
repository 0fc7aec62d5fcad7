"""Surveying the mesh's own error over the box, once the model is finished."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._backends.numpy import NumPyBackend
from .._checks.checker import ReducedChecker
from .._errors import XromError
from .._full_model.nonlinear import FullTask
from .._full_model.scales import relative
from .._mesh_error.comparison import Comparison, Finding
from .._mesh_error.estimator import MeshErrorEstimator
from .._mesh_error.finer import comparison_bytes
from .._mesh_error.fit import fitted_survey
from .._mesh_error.remarks import why_not_known
from .._mesh_error.samples import spread_samples
from .._options import DEFAULTS
from .._records.trained import Record
from .._reduced.models import reduced_model
from .._types import Array
from .clock import MESH_SURVEY
from .run import TrainingRun
from .stages import SURVEYING

_SNAPSHOTS_FOR_A_SAMPLE = (3, 5)  # in an affine case and in any other, so that it is about a tenth of training
_LEAST_SAMPLES = 5
_MOST_SAMPLES = 64


def _without_survey(trained: Record, error: XromError) -> Record:
    return replace(trained, mesh_survey=replace(trained.mesh_survey, remarks=(why_not_known(error),)))


def with_mesh_survey(training: TrainingRun, trained: Record) -> Record:
    """Return a model with a survey of its mesh's error, unless it has one or there is no time left."""
    case = training.model.case
    if trained.mesh_survey.was_made or training.by_eta or not case.outputs or training.clock.left(MESH_SURVEY) <= 0:
        return trained
    needed = training.memory_after() + comparison_bytes(training.model)
    if training.is_large and needed > training.model.memory:
        error = XromError(f"Its survey would take about {needed / 1e9:.3g} GB, of {training.model.memory / 1e9:.3g}.")
        return _without_survey(trained, error)
    reduced = reduced_model(trained, NumPyBackend(), training.model)
    share = _SNAPSHOTS_FOR_A_SAMPLE[0 if case.affine else 1]
    count = np.clip(len(trained.bases.parameters) // share, _LEAST_SAMPLES, _MOST_SAMPLES)
    values = spread_samples(case, training.sampler, int(count))
    guesses = reduced.solve(values, reduced.request(DEFAULTS, estimate=False))
    estimator = MeshErrorEstimator(training.model)

    def compare(row: int) -> Finding | None:
        guess = guesses.state(row) if guesses.converged[row] else None
        flow = training.model.solve(FullTask(values[row], guess=guess, seconds=training.clock.left(MESH_SURVEY)))
        finding = Comparison(estimator.finer, values[row], flow.state).finding() if flow.converged else None
        training.report(f"sample {row + 1} of {len(values)}", (row + 1) / len(values))
        return finding

    findings = list[Finding]()
    try:
        training.report.begin(SURVEYING)
        for chunk in training.clock.batches(len(values), MESH_SURVEY, least=2):
            findings += filter(None, estimator.map(compare, range(len(values))[chunk]))
    except XromError as error:
        return _without_survey(trained, error)

    scales = ReducedChecker(reduced).output_scales
    survey = fitted_survey(case, findings, scales, estimator.remarks(findings))
    summary = _summary(list(case.outputs), findings, scales) if survey.was_made else None
    peak = max(trained.report.get("memory_estimate", 0.0), needed / 1e9)
    return replace(
        trained, mesh_survey=survey, report=trained.report | {"mesh_error": summary, "memory_estimate": peak}
    )


def _summary(names: list[str], findings: list[Finding], scales: Array) -> dict[str, Any]:
    """Return what the report says of the survey: each output's largest relative error, or None if it has no limit."""
    errors = np.nan_to_num([finding.errors for finding in findings], posinf=np.inf)
    largest = relative(errors.max(axis=0), scales).tolist()
    return {
        "samples": len(findings),
        "largest": {name: error if np.isfinite(error) else None for name, error in zip(names, largest, strict=True)},
    }

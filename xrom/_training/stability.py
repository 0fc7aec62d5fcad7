"""Finding where in the box the flow is unstable. If it plainly is nowhere, that takes a few growth rates."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._case.case import Case
from .._case.sampling import CHECKING, Sampler
from .._checks import survey
from .._checks.stability import predicted_rates
from .._checks.survey import Finding, Question
from .._numerics.kriging import likeliest_length_scales
from .._records.arrays import Stability
from .._types import Array
from .clock import SURVEY
from .run import TrainingRun

_UNDECIDED_SHARE = 0.01  # of mixed samples, whose status will cost a growth rate of their own
_MOST_SAMPLES = 120


def _candidates(case: Case) -> Array:
    sampler = Sampler(case, "mixed", 0, stream=CHECKING)
    return np.vstack([sampler.required_samples(), sampler.draw(4096, 3)])


def survey_box(training: TrainingRun, reduced_states: survey.ReducedStates) -> Stability:
    """Return the survey of the box's stability.

    It asks where the interpolated growth rate is least sure of its sign, until that is sure nearly everywhere.
    """
    model = training.model
    known = training.state.stability
    parameters = model.case.parameters
    m = len(model.case.parameters.names)

    def states(values: Array) -> Array:
        """Return the reduced flows, with NaN for those that there is no time for."""
        solved = np.vstack([reduced_states(values[chunk]) for chunk in training.clock.batches(len(values), SURVEY)])
        return np.pad(solved, ((0, len(values) - len(solved)), (0, 0)), constant_values=np.nan)

    def ask(questions: list[Question]) -> list[Finding]:
        training.report("finding growth rates", None)
        return training.in_parallel(survey.examine, questions)

    def seconds() -> float:
        return training.clock.left(SURVEY)

    if seconds() <= 0:
        return known
    findings = survey.first_findings(model, states, ask, known.branching, seconds)
    stability = survey.summarize(model, findings, known.branching)
    candidates = _candidates(model.case)
    if seconds() <= 0 or not len(stability.parameters):
        return replace(known, branching=stability.branching)
    if stability.everywhere:
        return stability
    while True:
        # Interpolate the rates so far, and see how much of the box that leaves in doubt.
        points = parameters.spread(stability.parameters)
        stability = replace(stability, length_scales=likeliest_length_scales(points, stability.scaled_rates))
        rates, doubts = predicted_rates(stability, parameters, candidates)
        can_interpolate = len(points) >= 6 + 3 * m
        settled = can_interpolate and np.mean(abs(rates) <= doubts) <= _UNDECIDED_SHARE
        if settled or len(findings) >= min(24 + 16 * m, _MOST_SAMPLES) or seconds() <= 0:
            return stability if can_interpolate else replace(stability, length_scales=np.zeros(0))

        # Ask at two more samples.
        asked = np.array([finding.point for finding in findings])
        values = _next_pair(model.case, candidates, doubts - abs(rates) if can_interpolate else None, asked)
        flows = zip(values, states(values), strict=True)
        findings += ask([Question(point, state, stability.branching, seconds()) for point, state in flows])
        stability = replace(survey.summarize(model, findings, known.branching), everywhere=False)


def _next_pair(case: Case, candidates: Array, doubt: Array | None, asked: Array) -> Array:
    """Return two samples in `doubt` that are far from those already `asked`, whether or not those gave an answer."""
    weights = 1.0 if doubt is None else doubt.clip(0) + 1e-12
    return candidates[case.parameters.farthest(candidates, taken=asked, count=2, weights=weights)]


def stability_summary(case: Case, stability: Stability) -> dict[str, Any] | None:
    """Return what the report says of a survey, or None if there has been none."""
    if not len(stability.parameters):
        return None
    values = stability.parameters
    rates = stability.scaled_rates
    if len(stability.length_scales):
        values = np.vstack([values, _candidates(case)])
        rates = predicted_rates(stability, case.parameters, values)[0]
    unstable = values[rates > 0]
    ranges = {}
    if len(unstable):
        ends = np.column_stack([unstable.min(axis=0), unstable.max(axis=0)])
        ranges = dict(zip(case.parameters.names, ends.tolist(), strict=True))
    return {
        "samples": len(stability.parameters),
        "largest_growth_rate": float(stability.growth_rates.max()),
        "unstable_share": len(unstable) / len(values),
        "unstable_ranges": ranges,
        "branching": stability.branching,
    }

"""The sizes of a finished model's outputs, and the review of those that an older file stores.

Formats 1 and 2 counted the ambient pressure in an output's size, and gave every output a floor. Either could hide a
wrong output. Such a model's mesh-free estimates were tuned to those sizes, so they stand or fall with them.
"""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from .._case.results import magnitudes
from .._case.sampling import CHECKING, Sampler
from .._full_model.nonlinear import FullTask
from .._full_model.scales import OutputSizes, Scales
from .._options import DEFAULTS
from .._reduced.flows import Flows
from .._reduced.reduced import Reduced
from .._types import Array

_MOST_SAMPLES = 128
_INFLATED = 1.5  # times the true size


class Review(NamedTuple):
    """What a check of a model's stored scales found."""

    output_scales: Array  # (outputs,): what the outputs' errors are relative to
    trusts_quick_estimates: bool


def _typical_flows(reduced: Reduced) -> Flows:
    """Return the model's own flows at its snapshots and at the box's vertices, less any that fail."""
    vertices = Sampler(reduced.case, "mixed", 0, stream=CHECKING).required_samples()
    values = np.vstack([reduced.trained.bases.parameters[:_MOST_SAMPLES], vertices[: _MOST_SAMPLES // 2]])
    flows = reduced.solve(values, reduced.request(DEFAULTS, estimate=False))
    return flows.take(np.flatnonzero(flows.converged))


def _magnitudes(flows: Flows) -> Array:
    return magnitudes(flows.model.case, flows.values, flows.raw_outputs())


def _exact_sizes(scales: Scales, flows: Flows, rows: Array) -> OutputSizes:
    """Return the outputs' sizes over full solves at some `rows` of reduced flows."""
    sizes = OutputSizes.none(len(flows.model.case.outputs))
    for row in np.unique(rows):
        flow = flows.model.solve(FullTask(flows.values[row], guess=flows.state(row), any_branch=True))
        if flow.converged:
            sizes = sizes.including(scales.outputs(flows.values[[row]], flow.state[None]))
    return sizes


def output_sizes(reduced: Reduced, scales: Scales) -> OutputSizes:
    """Return the outputs' sizes over the box, from a full solve wherever the model finds one largest."""
    flows = _typical_flows(reduced)
    rows = _magnitudes(flows).argmax(axis=0) if len(flows) else np.zeros(0, dtype=int)
    return _exact_sizes(scales, flows, rows)


def review(reduced: Reduced, scales: Scales) -> Review:
    """Check an older model's stored scales against its own flows. It takes full solves only where they disagree."""
    stored = reduced.trained.output_scales
    if reduced.trained.trained_format >= 3:
        return Review(stored, trusts_quick_estimates=True)
    if len(stored) != len(reduced.case.outputs):
        return Review(output_sizes(reduced, scales).scales, trusts_quick_estimates=False)
    flows = _typical_flows(reduced)
    if not len(flows):
        return Review(np.zeros_like(stored), trusts_quick_estimates=False)
    found = _magnitudes(flows)
    doubtful = stored > _INFLATED * found.max(axis=0)
    exact = _exact_sizes(scales, flows, found.argmax(axis=0)[doubtful]).scales
    inflated = doubtful & (stored > _INFLATED * exact)
    return Review(np.where(inflated, exact, stored), not inflated.any() and not _pressure_inflated(flows))


def _pressure_inflated(flows: Flows) -> bool:
    """Return whether the ambient pressure makes up much of the pressure's norm in any of the flows."""
    case = flows.model.case
    if not case.ambient.terms:
        return False
    whole = flows.pressure() / case.densities(flows.values)[:, None]
    gauge = whole - case.ambient_pressures(flows.values)[:, None]
    return bool((norm(whole, axis=1) > _INFLATED * norm(gauge, axis=1)).any())

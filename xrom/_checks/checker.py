"""What a status is decided from: error estimates, the outputs' scales, and what is known of stability and branches."""

from functools import cached_property, partial
from typing import Protocol

import numpy as np

from .._backends.numpy import NumPyBackend
from .._full_model.errors import Errors
from .._full_model.estimate import NEAR_SINGULAR, USUAL, Estimator
from .._full_model.indicators import Approximations, in_chunks
from .._full_model.model import FullModel, side_by_side
from .._full_model.scales import Scales
from .._mesh_error.estimator import MeshErrorEstimator
from .._online.mesh_errors import MeshErrorFit
from .._options import DEFAULTS, TOLERANCE
from .._records.arrays import Stability
from .._reduced.flows import Flows
from .._reduced.reduced import Reduced
from .._types import Array
from . import survey
from .output_sizes import Review, review
from .stability import STABLE, UNKNOWN, surveyed_stability


class Checker(Protocol):
    """The source of what decides a batch's status."""

    def errors(self, flows: Flows) -> Errors:
        """Return the flows' errors, estimated on the mesh."""

    def mesh_errors(self, flows: Flows) -> Array:
        """Return how far the flows' outputs are from those of the exact flow, by the mesh's fault: (B, outputs)."""

    @property
    def mesh_remarks(self) -> tuple[str, ...]:
        """What a user must be told beside those errors, unless finding them has done so."""

    def accurate(self, flows: Flows, errors: Errors, max_error: float) -> Array:
        """Return whether each flow's `errors` are all within `max_error`."""

    def stability(self, flows: Flows, *, at_no_cost: bool) -> Array:
        """Return STABLE, UNSTABLE or UNKNOWN for the flow that grows out of Stokes flow at each sample."""

    def doubtful_branch(self, flows: Flows) -> Array:
        """Return whether each sample may be another steady flow than the one that grows out of Stokes flow."""


class FullChecker:
    """The checks of the full model's solves, of which nothing is known beforehand."""

    mesh_remarks = ()

    def __init__(self, model: FullModel, mesh_estimator: MeshErrorEstimator, *, follows_branch: bool) -> None:
        self._model = model
        self._mesh_estimator = mesh_estimator
        self._follows_branch = follows_branch
        self._scales = Scales(model, TOLERANCE)

    def errors(self, flows: Flows) -> Errors:
        return Estimator(self._model, self._scales).errors(
            flows.values, flows.converged, Approximations(flows.states), USUAL
        )

    def mesh_errors(self, flows: Flows) -> Array:
        return self._mesh_estimator.errors(flows.values, flows.states(np.arange(len(flows))))

    def accurate(self, flows: Flows, errors: Errors, max_error: float) -> Array:
        """Return whether each flow's errors are within `max_error`. An output's is relative to its own magnitude."""
        scales = np.full(errors.outputs.shape, np.nan)
        for rows in in_chunks(self._model, np.flatnonzero(flows.converged)):
            scales[rows] = self._scales.outputs(flows.values[rows], flows.states(rows)).scales
        return errors.worst(scales) <= max_error

    def stability(self, flows: Flows, *, at_no_cost: bool) -> Array:
        return np.full(len(flows), UNKNOWN)

    def doubtful_branch(self, flows: Flows) -> Array:
        return np.full(len(flows), not self._follows_branch)


class ReducedChecker:
    """The checks of one trained model's answers. What an old file lacks is found when it is first needed."""

    def __init__(self, reduced: Reduced) -> None:
        self._model = reduced.full
        self._trained = reduced.trained
        self._backend = reduced.backend
        self._host = reduced.on(NumPyBackend())
        self.scales = Scales(reduced.full, reduced.tolerance, reduced.least_norms)

    def _solve(self, values: Array) -> Flows:
        return self._host.solve(values, self._host.request(DEFAULTS, estimate=False))

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self._model, self.scales, self._trained.bases)

    @cached_property
    def _review(self) -> Review:
        return review(self._host, self.scales)

    @property
    def output_scales(self) -> Array:
        """What the outputs' errors are relative to: (outputs,)."""
        return self._review.output_scales

    @property
    def trusts_quick_estimates(self) -> bool:
        """Whether the estimates that need no mesh can be used. An older file's may be tuned to wrong scales."""
        return self._review.trusts_quick_estimates

    @cached_property
    def is_plain(self) -> bool:
        """Whether a quick answer inside the box is ok if it is accurate: by the stored scales, with one stable flow."""
        stability = self._trained.stability
        has_own_scales = self.trusts_quick_estimates and np.array_equal(self.output_scales, self._trained.output_scales)
        return has_own_scales and stability.everywhere and not stability.branching

    @cached_property
    def _survey(self) -> Stability:
        """The survey of stability: the stored one, or else a short one that is made now."""
        stored = self._trained.stability
        if len(stored.parameters):
            return stored

        def states(values: Array) -> Array:
            return self._solve(values).states(np.arange(len(values)))

        ask = partial(side_by_side, self._model, survey.examine)
        findings = survey.first_findings(self._model, states, ask, stored.branching, lambda: np.inf)
        return survey.summarize(self._model, findings, stored.branching)

    def errors(self, flows: Flows) -> Errors:
        looseness = NEAR_SINGULAR if self._trained.stability.branching else USUAL
        approximations = Approximations(flows.states)
        return self._estimator.errors(flows.values, flows.converged, approximations, looseness, flows.fields.outputs())

    @cached_property
    def _mesh_error_fit(self) -> MeshErrorFit:
        return MeshErrorFit(self._backend, self._trained.mesh_survey)

    def mesh_errors(self, flows: Flows) -> Array:
        return self.mesh_errors_at(flows.values, flows.fields.outputs())

    def mesh_errors_at(self, values: Array, outputs: Array) -> Array:
        """Return the mesh's errors (B, outputs) in some `outputs`, at the parameters `values`. With no survey, NaN."""
        if not (self._trained.mesh_survey.was_made and len(values)):
            return np.full(outputs.shape, np.nan)
        parameters = self._model.case.parameters
        inside = values.clip(*parameters.bounds.T)  # Beyond the box, its nearest point stands in.
        return self._mesh_error_fit(parameters.spread(inside), outputs)

    @property
    def mesh_remarks(self) -> tuple[str, ...]:
        survey = self._trained.mesh_survey
        if survey.was_made:  # Training and `info` give the remarks. They are repeated only to explain an infinity.
            return survey.remarks if len(survey.divergent) else ()
        if survey.remarks or not self._model.case.outputs:
            return survey.remarks
        return (
            "The model has no survey of its mesh's error, so those estimates are NaN. To add one, train it further: "
            "`xrom train MODEL -o MODEL`, or xrom.train(rom).",
        )

    def accurate(self, flows: Flows, errors: Errors, max_error: float) -> Array:
        return flows.used_full_model | (errors.worst(self.output_scales) <= max_error)

    def stability(self, flows: Flows, *, at_no_cost: bool) -> Array:
        parameters = self._model.case.parameters
        if at_no_cost or not len(flows):
            return surveyed_stability(self._trained.stability, parameters, flows.values)
        verdicts = surveyed_stability(self._survey, parameters, flows.values)
        if self._survey.everywhere:
            verdicts[~self._beyond_survey(flows)] = STABLE
        return verdicts

    def _beyond_survey(self, flows: Flows) -> Array:
        """Return whether each sample lies where the survey of stability says nothing.

        That is outside the box. But if the whole box is stable, so are the flows at no higher a Reynolds number.
        """
        beyond = np.zeros(len(flows), dtype=bool)
        for row in self._model.case.parameters.faults(flows.values):
            reynolds = survey.reynolds_number(self._model, flows.values[row], flows.state(row))
            beyond[row] = not (self._survey.everywhere and reynolds <= self._survey.reynolds)
        return beyond

    def doubtful_branch(self, flows: Flows) -> Array:
        by_the_model = flows.converged & ~flows.used_full_model
        if not by_the_model.any():
            return by_the_model
        doubtful = by_the_model & self._beyond_survey(flows)
        if not self._survey.branching:
            return doubtful
        if not self._trained.stability.branching:  # Its snapshots were taken with no care for the branch.
            return by_the_model
        rows = np.flatnonzero(by_the_model)
        doubtful[rows] |= self._host.doubtful_branch(flows.take(rows))
        return doubtful

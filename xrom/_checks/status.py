"""The one place that decides each sample's status, and which samples go to the full model."""

from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import warn
from .._full_model.errors import Errors
from .._full_model.nonlinear import FullTask
from .._online.batch import Outcome
from .._options import DEFAULTS, Criteria
from .._reduced.flows import Flows, solve_in_full
from .._reduced.reduced import Reduced, Request
from .._types import Array
from . import stability
from .checker import Checker, ReducedChecker
from .evaluation import evaluate

OK = "ok"
NOT_CONVERGED = "not converged"
FOLDED = "the mesh folds"
NOT_FINITE = "an output is not finite"
UNSTABLE = "unstable"
OTHER_BRANCH = "on another branch"
UNKNOWN_STABILITY = "stability unknown"

_SAME_FLOW = 1e-4  # Two full solves that differ by less found the same flow.


def inaccurate(max_error: float) -> str:
    """Return the status of an answer whose estimated error is above `max_error`."""
    return f"error estimate above {max_error:g}"


class CheckedFlows:
    """Flows, with their estimates and status. Each of those is worked out when it is first asked for."""

    def __init__(
        self,
        flows: Flows,
        checker: Checker,
        criteria: Criteria,
        errors: Errors | None = None,
        status: Array | None = None,
    ) -> None:
        self.flows = flows
        self._checker = checker
        self._criteria = criteria
        self._errors = errors
        self._status = status
        self._mesh_errors: Array | None = None

    def take(self, rows: Array) -> "CheckedFlows":
        errors = None if self._errors is None else self._errors.at(rows)
        status = None if self._status is None else self._status[rows]
        return CheckedFlows(self.flows.take(rows), self._checker, self._criteria, errors, status)

    def with_full_solves(self, replaced: Array, solves: Flows) -> "CheckedFlows":
        """Return these flows, with the samples that are marked as `replaced` giving way to full `solves`."""
        full = CheckedFlows(solves, self._checker, self._criteria)
        status = self.status().copy()
        status[replaced] = full.status()
        errors = self.errors().with_rows(replaced, full.errors())
        return CheckedFlows(
            self.flows.with_full_solves(replaced, solves), self._checker, self._criteria, errors, status
        )

    def errors(self) -> Errors:
        """Return the estimated errors. They are NaN if no estimates were asked for."""
        if self._errors is None and self._criteria.estimate:
            self._errors = self._checker.errors(self.flows)
        return self._errors or Errors.unknown(self.flows.model.case, len(self.flows))

    def mesh_errors(self) -> Array:
        """Return the estimated errors (B, outputs) of the mesh itself. They have no bearing on the status."""
        if self._mesh_errors is None:
            self._mesh_errors = self._checker.mesh_errors(self.flows)
        return self._mesh_errors

    def warn_of_the_mesh(self) -> None:
        """Give the warnings that go with the estimates of the mesh's error."""
        for text in self._checker.mesh_remarks:
            warn(text)

    def field_errors(self, name: str) -> Array:
        """Return the estimated relative errors (B,) of one field. The velocity's include any swirl's."""
        return self.flows.model.case.layout.with_swirl(self.errors().fields, name)

    def status(self) -> Array:
        """Return each sample's status, as text: (B,)."""
        if self._status is None:
            self._status = self._decide()
        return self._status

    def _decide(self) -> Array:
        """Return each sample's status. Of several faults, the one that is found last here is named."""
        flows = self.flows
        checker = self._checker
        criteria = self._criteria
        status = np.full(len(flows), OK, dtype=object)
        verdicts = np.full(len(flows), stability.STABLE)
        if not criteria.allow_unstable:
            verdicts = checker.stability(flows, at_no_cost=not criteria.estimate)
        if criteria.estimate:
            status[~checker.accurate(flows, self.errors(), criteria.max_error)] = inaccurate(criteria.max_error)
        if flows.model.case.outputs_may_lack_values:
            status[~np.isfinite(flows.fields.outputs()).all(axis=1)] = NOT_FINITE
        status[verdicts == stability.UNSTABLE] = UNSTABLE
        for row in np.flatnonzero(~flows.converged).tolist():
            status[row] = FOLDED if flows.model.folds(flows.values[row]) else NOT_CONVERGED
        if criteria.estimate:
            unknown = verdicts == stability.UNKNOWN
            doubtful = checker.doubtful_branch(flows)
            for row in np.flatnonzero(unknown | doubtful).tolist():
                if status[row] == OK:
                    status[row] = self._ask_the_full_model(row, doubtful[row])
        return status

    def _ask_the_full_model(self, row: int, doubtful_branch: bool) -> str:
        """Return the status of a sample that seems accurate, but whose stability or branch is not known."""
        flows = self.flows
        max_error = self._criteria.max_error
        point = flows.values[row]
        full_state = flows.nearest_full_flow(row)
        if not np.isfinite(full_state).all():
            return UNKNOWN_STABILITY
        data = flows.model.data(point)
        if not data.is_near(flows.state(row), full_state, max_error):
            return inaccurate(max_error)
        if not self._criteria.allow_unstable:
            rate = flows.growth_rate(row, full_state, for_its_sign=True)
            if not rate <= 0:
                return UNSTABLE if rate > 0 else UNKNOWN_STABILITY
        if doubtful_branch:
            from_stokes_flow = flows.model.solve(FullTask(point)).state
            if not data.is_near(from_stokes_flow, full_state, max(_SAME_FLOW, max_error)):
                return OTHER_BRANCH
        return OK


class Answerer:
    """A reduced model, and the checker of its answers."""

    def __init__(self, reduced: Reduced) -> None:
        self.reduced = reduced
        self.checker = ReducedChecker(reduced)

    def __reduce__(self) -> tuple[Any, ...]:
        return Answerer, (self.reduced,)

    def judge(self, flows: Flows, request: Request) -> CheckedFlows:
        """Return some of the model's flows, ready to be checked as a `request` asks."""
        return CheckedFlows(flows, self.checker, request.criteria)

    def at_once(self, values: Array, request: Request) -> tuple[CheckedFlows, bool]:
        """Return the answers that need no work on the mesh, and whether that is enough to check them all."""
        criteria = request.criteria
        reduced = self.reduced
        stored = self.reduced.trained.stability
        if not (request.quick and self.checker.trusts_quick_estimates):
            return self.judge(reduced.solve(values, request), request), False
        unchecked = replace(request, criteria=replace(criteria, estimate=False))
        flows, errors = evaluate(reduced, self.checker, values, unchecked)
        surveyed = (self.checker.stability(flows, at_no_cost=True) != stability.UNKNOWN).all() and not stored.branching
        decided = bool(surveyed and np.isfinite(errors.fields).all())
        return CheckedFlows(flows, self.checker, criteria, errors if decided else None), decided

    def _plainly_ok(self, values: Array, request: Request) -> CheckedFlows | None:
        """Return one sample's quick answer if nothing can be said against it, without the cost of asking in turn."""
        if request.extrapolate or not (request.quick and request.criteria.estimate and self.checker.is_plain):
            return None
        reduced = self.reduced.suited_to_one_answer()
        answers, worst = reduced.one_answer(values)
        if not worst <= request.criteria.max_error:
            return None
        outcome = Outcome(answers.x, np.array([True]), answers.iterations, np.array([0]))
        flows = reduced.flows(values, outcome, outputs=answers.outputs)
        return CheckedFlows(flows, self.checker, request.criteria, answers.errors, np.array([OK], dtype=object))

    def answer(self, values: Array, request: Request) -> CheckedFlows:
        """Return the checked flows at the parameters `values` (B, m).

        If the request allows a fallback, whatever is not ok is solved in full, unless the full model's flow is known to
        be unstable there.
        """
        if len(values) == 1 and (plain := self._plainly_ok(values, request)):
            return plain
        reduced = self.reduced.suited_to(len(values))
        if request.quick and len(values) and self.checker.trusts_quick_estimates:
            flows, errors = evaluate(reduced, self.checker, values, request)
            judged = CheckedFlows(flows, self.checker, request.criteria, errors if request.criteria.estimate else None)
        else:
            judged = self.judge(reduced.solve(values, request), request)
        if not request.fallback:
            return judged
        status = judged.status()
        known_unstable = self.checker.stability(judged.flows, at_no_cost=True) == stability.UNSTABLE
        replaced = (status != OK) & ~(known_unstable & (status == UNSTABLE))
        if not replaced.any():
            return judged
        tol = min(request.settings.tol, DEFAULTS.tol)
        return judged.with_full_solves(replaced, solve_in_full(self.reduced.full, values[replaced], tol))

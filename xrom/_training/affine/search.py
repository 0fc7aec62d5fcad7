"""The search for snapshots: Algorithm 5, its greedy alternative, and the adaptive default."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._case.unknowns import VELOCITY
from ..._errors import counted
from ..._full_model.affine import AffineModel
from ..._full_model.errors import Errors, infinite_for_nan
from ..._full_model.estimate import NEAR_SINGULAR, ONE_STEP, USUAL, Estimator
from ..._full_model.indicators import eta
from ..._full_model.model import timed_solve
from ..._full_model.nonlinear import FullTask
from ..._types import Array
from ..bases import extend, leading, widen
from ..checkpoint import State
from ..clock import SEARCH, SURVEY
from ..run import MOST_FAILURES, Resources, TrainingRun
from .screening import Screen
from .trials import TrialModel, Trials

_GROWTH = 16  # A round adds one snapshot for each this many in the basis. Larger rounds waste snapshots.
_CLEAN_RUN = 256  # The adaptive search pauses for validation when this many fresh samples in a row pass.
_SCREEN_FROM = 5  # the number of snapshots from which trials get the quick estimate
_SCREEN_COST = 100  # the time to set that up, in full solves
_LEAST_WINDOW = 20  # snapshots over which progress is judged


class Search(TrainingRun[State]):
    model: AffineModel

    def __init__(self, resources: Resources, state: State) -> None:
        super().__init__(resources, state)
        self.trial_model = TrialModel(self.model, state.bases)
        self._screen: Screen | None = None
        self.careful = False  # Trials are solved and judged quickly, until that proves too little.
        self._added: list[float] = []  # the errors at which snapshots were taken
        self._starts: dict[bytes, Array] = {}  # pending samples' last solutions
        self.passed: list[Trials] = []  # those that passed, by round. Hyper-reduction reuses their solves.
        self._failing = 1.0  # the share of the latest trials that failed

    def draw(self, count: int) -> Array:
        self.state = replace(self.state, draws=self.state.draws + 1)
        return self.sampler.draw(count, self.state.draws)

    def queue(self, values: Array, errors: Array | None = None) -> None:
        """Add samples to those pending, but none twice, and none that has already had its full solve."""
        state = self.state
        new = self.unseen(values, self.state.pending)
        errors = np.full(len(values), np.nan) if errors is None else errors
        self.state = replace(
            state, pending=np.vstack([state.pending, values[new]]), errors=np.append(state.errors, errors[new])
        )

    def memory(self, snapshots: int) -> float:
        k = snapshots
        terms = len(self.model.case.viscosity.coefficients)
        nonlinear = {"full-ks": k, "auto": 5 * k + 200}.get(self.options.nonlinear_snapshots, self.options.n_trial)
        vectors = self.model.equations.n_velocity * (3 * k + 2 * nonlinear + 700)
        return self.solver_memory() + 8.0 * (vectors + (3.5 * terms + 60) * k**2)

    def exhausted(self) -> str | None:
        """Return why no more snapshots can be taken, as a key of `STOPS`. There is always time for one."""
        bases = self.state.bases
        count = len(self.state.parameters)
        if count - max(len(bases.velocity), len(bases.pressure)) >= MOST_FAILURES:
            return "idle"
        return self.over_budget() or ("stalled" if self._stalled() else None)

    def _stalled(self) -> bool:
        """Return whether the latest third of the snapshots were taken at errors as large as the third before."""
        window = max(_LEAST_WINDOW, len(self.state.bases.parameters) // 3)
        if self.options.strategy != "adaptive" or len(self._added) < 2 * window:
            return False
        earlier = np.median(self._added[-2 * window : -window])
        latest = np.median(self._added[-window:])
        return bool(latest >= 0.9 * earlier and latest > 3 * self.options.tol)

    def run(self, target: float) -> str | None:
        """Add snapshots until the samples pass `target`. Returns why it stopped early, if it did."""
        adaptive = self.options.strategy == "adaptive"
        clean = 0
        while not (reason := self.exhausted()):
            count = len(self.state.bases.parameters)
            room = min(max(1, min(self.pool.size, count), count // _GROWTH), self.options.max_snapshots - count)
            if adaptive and count and len(self.state.pending) < 8 + 2 * room and clean < _CLEAN_RUN:
                self.queue(self.draw(64))
                clean += 64
            if not len(self.state.pending):
                if adaptive and clean < _CLEAN_RUN and count:
                    continue
                break
            if self._round(target, room):
                clean = 0
        self.check_some_converged()
        return reason if adaptive or len(self.state.pending) else None

    def _round(self, target: float, room: int) -> bool:
        """Test some pending samples, and take up to `room` of those that fail as snapshots."""
        state = self.state
        in_order = self.options.strategy == "random"
        errors = state.errors.copy()
        order = np.arange(len(state.pending))
        if in_order or not len(state.bases.parameters):
            trials = self.test(state.pending[: min(256, int(1.2 * room / max(self._failing, 1e-3)) + 1)], SEARCH)
            rows = order[: len(trials.values)]
            self._failing = 0.5 * self._failing + 0.5 * np.mean(trials.errors > target)
        else:
            rows, trials = self._test_worst(room)
        errors[rows] = trials.errors
        failed = np.flatnonzero(trials.errors > target)
        chosen = (failed if in_order else failed[np.argsort(-trials.errors[failed], kind="stable")])[:room]
        stay = np.ones(len(order), dtype=bool)
        stay[rows[trials.errors <= target]] = stay[rows[chosen]] = False
        self.passed.append(trials.at(np.flatnonzero(trials.errors <= target)))
        self._starts.update((trials.values[i].tobytes(), trials.coefficients[i]) for i in failed)
        changes = self._add(trials.at(chosen)) if len(chosen) else {}
        if self.options.nonlinear_snapshots == "mixed":
            width = len(self.trial_model.bases.velocity)
            parts = (state.passed, trials.coefficients[trials.errors <= target])
            changes["passed"] = np.vstack([widen(part, width) for part in parts])
        self.update(pending=state.pending[stay], errors=errors[stay], **changes)
        done = None if self.options.strategy == "adaptive" else max(0.0, 1 - stay.sum() / self.options.n_trial)
        name = "eta" if self.by_eta else "error estimate"
        worst = trials.errors.max()
        remark = f"worst {name} {worst:.1e}" if np.isfinite(worst) else "some samples still do not converge"
        self.report(f"{counted(len(self.state.bases.parameters), 'snapshot')}, {remark}", done)
        return len(chosen) > 0

    @property
    def trial_tol(self) -> float:
        """The reduced residual at which the error of the solve is well below the model's."""
        return max((1e-5 if self.careful else 1e-3) * self.options.tol, 1e-13)

    def states(self, values: Array) -> Array:
        """Return the states of the model so far, without their pressures."""
        return self.trial_model.states(self.solve(values))

    def solve(self, values: Array, tol: float | None = None, start: Array | None = None) -> Array:
        """Return the coefficients of the model so far, at the parameters `values` (B, m)."""
        return self.trial_model.solve(values, tol or self.trial_tol, self.state.stability.branching, start)

    def estimate(self, values: Array, coefficients: Array, pressure: Array | None = None, *, quick: bool) -> Errors:
        bases = self.trial_model.bases
        branching = self.state.stability.branching
        solved = np.isfinite(coefficients.sum(axis=1))
        flows = self.trial_model.approximations(coefficients, pressure)
        # The screen's set-up pays once the flows at its centres are roughly known, and there is time to spare.
        if quick and not branching:
            spare = self.clock.left(SEARCH) > _SCREEN_COST * np.mean(self.state.full_seconds or 0)
            if self._screen is None and len(bases.parameters) >= _SCREEN_FROM and spare:
                self._screen = Screen(self.model, self.scales, self._approximate_states)
            if self._screen is not None:
                return self._screen.errors(values, solved, flows)
        anchors = self.model.anchors.among(bases.parameters, partial(bases.snapshot_state, self.model.case.layout))
        looseness = NEAR_SINGULAR if branching else ONE_STEP if quick else USUAL
        return Estimator(self.model, self.scales, anchors).errors(values, solved, flows, looseness)

    def _approximate_states(self, values: Array) -> Array:
        """Return rough flows from the first few snapshots alone, so that a resumed training finds the same."""
        bases = leading(self.trial_model.bases, _SCREEN_FROM, self.trial_model.lifts)
        coefficients = TrialModel(self.model, bases).solve(values, 1e-3, branching=False)
        nearest = bases.snapshots[self.model.case.parameters.distances(values, bases.parameters).argmin(axis=1)]
        return bases.states(
            self.model.case.layout, {VELOCITY: np.where(np.isfinite(coefficients), coefficients, nearest)}
        )

    def test(self, values: Array, stage: float) -> Trials:
        """Solve the first of `values`, or all if there is time, and judge them by eta or by their worst estimate."""
        return Trials.joined([self._test(values[chunk]) for chunk in self.clock.batches(len(values), stage)])

    def _test_tol(self) -> float:
        if self.by_eta:
            return 3e-2 * self.options.tol
        costly = self.trial_model.tensor is None and not self.careful and not self.state.stability.branching
        return 1e-2 * self.options.tol if costly else self.trial_tol

    def _test(self, values: Array) -> Trials:
        start = np.full((len(values), len(self.trial_model.bases.velocity)), np.nan)
        for row, point in zip(start, values, strict=True):
            if (earlier := self._starts.pop(point.tobytes(), None)) is not None:
                row[:] = widen(earlier[None], len(row))
        coefficients = self.solve(values, self._test_tol(), start)
        if not len(self.trial_model.bases.parameters):
            errors = np.full(len(values), np.inf)
        elif self.by_eta:
            solved = np.isfinite(coefficients.sum(axis=1))
            errors = eta(self.model, values, solved, self.trial_model.approximations(coefficients))
        else:
            errors = self.estimate(values, coefficients, quick=not self.careful).worst(self.state.output_scales)
        return Trials(values, infinite_for_nan(errors), coefficients)

    def _test_worst(self, room: int) -> tuple[Array, Trials]:
        """Test again the pending samples that may be the worst, and return their rows and their results.

        Errors fall as the basis grows. So once `room` fresh errors beat every old one, they are the worst.
        """
        stale = infinite_for_nan(self.state.errors)
        order = np.argsort(-stale, kind="stable")
        parts = list[Trials]()
        count = 0
        while count < len(order):
            rows = order[count : count + max(32, 2 * room, min(count, 256))]
            parts.append(self.test(self.state.pending[rows], SEARCH))
            count += len(parts[-1].values)
            fresh = np.sort(np.concatenate([part.errors for part in parts]))
            if count == len(order) or self.clock.left(SEARCH) <= 0 or fresh[-min(room, count)] >= stale[order[count]]:
                break
        return order[:count], Trials.joined(parts)

    def full_tasks(self, trials: Trials, stage: float) -> list[FullTask]:
        """Return the full solves of some `trials`.

        They start from the reduced velocities, if those are any good and there is only one flow to find.
        """
        guesses = self.trial_model.states(trials.coefficients)
        usable = (trials.errors < 0.1) & (not self.state.stability.branching)
        seconds = self.clock.left(stage) if len(self.state.bases.parameters) else np.inf
        bases = self.state.bases
        tasks = [
            FullTask(point, self.full_tol, guess=guess if good else None, seconds=seconds)
            for point, guess, good in zip(trials.values, guesses, usable, strict=True)
        ]
        return self.sharing(tasks, partial(bases.snapshot_state, self.model.case.layout))

    def _add(self, trials: Trials) -> dict[str, Any]:
        """Solve in full and extend the bases. Returns the changes to the state."""
        state = self.state
        tasks = self.full_tasks(trials, SURVEY)
        flows, seconds = zip(*self.in_parallel(timed_solve, tasks), strict=True)
        good = np.array([flow.converged for flow in flows])
        changes = self.logged(tasks, flows, seconds)
        if good.any():
            states = np.array([flow.state for flow in flows if flow.converged])
            old = self.trial_model
            bases = extend(self.model, old.bases, trials.values[good], states)
            self.careful |= (len(bases.velocity), len(bases.pressure)) == (
                len(old.bases.velocity),
                len(old.bases.pressure),
            )
            self.trial_model = TrialModel(self.model, bases, old)
            self._added += trials.errors[good].tolist()
            sizes = self.scales.outputs(trials.values[good], states)
            changes |= {"bases": bases, "output_sizes": state.output_sizes.including(sizes)}
        return changes

"""The search for snapshots, in rounds of the paper's sampling. The adaptive default draws fresh trials as it goes."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._case.anchors import Anchors
from ..._case.unknowns import VELOCITY
from ..._errors import counted
from ..._full_model.affine import AffineModel
from ..._full_model.errors import Errors, infinite_for_nan
from ..._full_model.estimate import NEAR_SINGULAR, ONE_STEP, USUAL, Estimator
from ..._full_model.indicators import eta
from ..._full_model.model import timed_solve
from ..._full_model.nonlinear import FullTask
from ..._paper.sampling import RandomSampling, Round, greedy_round
from ..._runtime.threads import thread_count
from ..._types import Array
from ..bases import extend, leading, widen
from ..checkpoint import State
from ..clock import SEARCH, SURVEY
from ..run import MOST_FAILURES, Resources, TrainingRun
from ..stages import share_of_decades
from .screening import Screen
from .trials import TrialModel, Trials

_GROWTH = 16  # A round adds one snapshot for each this many in the basis. Larger rounds waste snapshots.
_CLEAN_RUN = 256  # The adaptive search pauses for validation when this many fresh samples in a row pass.
_SCREEN_FROM = 5  # the number of snapshots from which trials get the quick estimate
_SCREEN_COST = 100  # the time to set that up, in full solves
_LEAST_WINDOW = 20  # snapshots over which progress is judged


class Search(TrainingRun[State]):
    """The training run of an affine case, which tests trial samples with the model so far."""

    model: AffineModel

    def __init__(self, resources: Resources, state: State) -> None:
        super().__init__(resources, state)
        self.trial_model = TrialModel(self.model, state.bases)
        self._screen: Screen | None = None
        self.careful = False  # Trials are solved and judged quickly, until that proves too little.
        self._added: list[float] = []  # the errors at which snapshots were taken
        self._starts: dict[bytes, Array] = {}  # pending samples' last solutions
        self.passed: list[Trials] = []  # those that passed, by round. Hyper-reduction reuses their solves.
        self._random_sampling = RandomSampling()

    def draw(self, count: int) -> Array:
        """Return so many fresh samples. The number of draws is saved, so a resumed training draws the same."""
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
        """Add snapshots until the samples pass `target`. Return why it stopped early, if it did."""
        adaptive = self.options.strategy == "adaptive"
        clean = 0
        while not (reason := self.exhausted()):
            count = len(self.state.bases.parameters)
            room = min(max(1, min(self.pool.size, count), count // _GROWTH), self.options.max_snapshots - count)
            if self.is_large:  # A checkpoint follows each round.
                room = min(room, max(self.pool.size, thread_count()))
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

    def _sample(self, target: float, room: int) -> tuple[Round, Trials]:
        """Test some pending samples by the strategy of the options, and choose up to `room` of those that fail."""
        state = self.state
        tested = list[Trials]()

        def test(rows: Array) -> Array:
            tested.append(self.test(state.pending[rows], SEARCH))
            return tested[-1].errors

        if self.options.strategy == "random" or not len(state.parameters):
            found = self._random_sampling.round(test, len(state.pending), target, room)
        else:
            found = greedy_round(
                test, infinite_for_nan(state.errors), target, room, lambda: self.clock.left(SEARCH) > 0
            )
        return found, Trials.joined(tested)

    def _round(self, target: float, room: int) -> bool:
        """Take up to `room` snapshots at pending samples that miss the `target`. Return whether it took any."""
        state = self.state
        found, trials = self._sample(target, room)
        passed = trials.errors <= target
        self.passed.append(trials.at(passed))
        for point, coefficients in zip(trials.values[~passed], trials.coefficients[~passed], strict=True):
            self._starts[point.tobytes()] = coefficients

        changes = self._add(trials.at(found.chosen)) if len(found.chosen) else {}
        if self.options.nonlinear_snapshots == "mixed":
            width = len(self.trial_model.bases.velocity)
            changes["passed"] = np.vstack([widen(state.passed, width), widen(trials.coefficients[passed], width)])
        errors = state.errors.copy()
        errors[found.rows] = trials.errors
        stays = np.ones(len(errors), dtype=bool)
        stays[found.rows[passed]] = False
        stays[found.rows[found.chosen]] = False
        self.update(pending=state.pending[stays], errors=errors[stays], **changes)
        self._report_round(trials.errors.max())
        return len(found.chosen) > 0

    def _report_round(self, worst: float) -> None:
        share_done = share_of_decades(worst, self.options.tol)
        if self.options.strategy != "adaptive":
            share_done = max(0.0, 1 - len(self.state.pending) / self.options.n_trial)
        name = "eta" if self.by_eta else "error estimate"
        remark = f"worst {name} {worst:.1e}" if np.isfinite(worst) else "some samples still do not converge"
        self.report(f"{counted(len(self.state.parameters), 'snapshot')}, {remark}", share_done)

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

    def screened(self, values: Array, coefficients: Array, pressure: Array) -> Errors:
        """Return the screen's errors of some reduced solutions. They are NaN if it has none, or proved too rough."""
        if self._screen is None or self.careful or self.state.stability.branching:
            return Errors.unknown(self.model.case, len(values))
        solved = np.isfinite(coefficients.sum(axis=1))
        return self._screen.errors(values, solved, self.trial_model.approximations(coefficients, pressure))

    def estimate(self, values: Array, coefficients: Array, pressure: Array | None = None, *, quick: bool) -> Errors:
        """Return the errors of some reduced solutions. A `quick` estimate is right to a factor of about two."""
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
        looseness = NEAR_SINGULAR if branching else ONE_STEP if quick else USUAL
        return Estimator(self.model, self.scales, bases).errors(values, solved, flows, looseness)

    def _approximate_states(self, values: Array) -> Array:
        """Return rough flows from the first few snapshots alone, so that a resumed training finds the same."""
        bases = leading(self.trial_model.bases, _SCREEN_FROM, self.trial_model.lifts)
        coefficients = TrialModel(self.model, bases).solve(values, 1e-3, branching=False)
        nearest = bases.snapshots[Anchors(self.model.case.parameters, bases.parameters).nearest(values)]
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
        """Solve some samples, each from its last solution if it has one, and judge them."""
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
        """Solve some `trials` in full and extend the bases. Return the changes to the state."""
        tasks = self.full_tasks(trials, SURVEY)
        flows, seconds = zip(*self.in_parallel(timed_solve, tasks), strict=True)
        changes = self.logged(tasks, flows, seconds)
        solved = trials.at(np.array([flow.converged for flow in flows]))
        if not len(solved.values):
            return changes
        states = np.array([flow.state for flow in flows if flow.converged])
        old = self.trial_model.bases
        bases = extend(self.model, old, solved.values, states)
        if len(bases.velocity) == len(old.velocity) and len(bases.pressure) == len(old.pressure):
            self.careful = True  # The snapshots added nothing, so it was the quick estimate that was wrong.
        self.trial_model = TrialModel(self.model, bases, self.trial_model)
        self._added += solved.errors.tolist()
        output_sizes = self.state.output_sizes.including(self.scales.outputs(solved.values, states))
        return changes | {"bases": bases, "output_sizes": output_sizes}

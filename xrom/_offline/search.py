"""The search for snapshots: Algorithm 5, its greedy alternative, and the adaptive default."""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from .._case.sampling import Sampler
from .._errors import XromError, warn
from .._full.model import FullModel, timed_solve
from .._parallel import Pool
from .._progress import Report
from .._types import Array
from .bases import extend, widen
from .checkpoint import Checkpoint, State
from .options import Options
from .trials import TrialModel, Trials

_GROWTH = 16  # A round adds one snapshot for each this many in the basis. Larger rounds waste snapshots.
_CLEAN_RUN = 256  # The adaptive search pauses for validation when this many fresh samples in a row pass.
_MOST_FAILURES = 20


class Search:
    def __init__(
        self,
        model: FullModel,
        options: Options,
        sampler: Sampler,
        state: State,
        pool: Pool,
        report: Report,
        checkpoint: Checkpoint,
    ) -> None:
        self.model, self.options, self.sampler, self.state = model, options, sampler, state
        self.pool, self.report, self._checkpoint = pool, report, checkpoint
        self.trial_model = TrialModel(model, state.bases)
        self.by_eta = options.preset == "paper"
        self.full_tol = min(1e-8, max(1e-12, options.tol * 1e-4))
        self._deadline = time.monotonic() + (options.max_time or np.inf)
        self._starts: dict[bytes, Array] = {}  # pending samples' last solutions
        self._failing = 1.0  # the share of the latest trials that failed

    def update(self, **changes: Any) -> None:
        self.state = replace(self.state, **changes)
        self._checkpoint.offer(self.state)

    def save(self) -> None:
        self._checkpoint.write(self.state)

    def draw(self, count: int) -> Array:
        self.state = replace(self.state, draws=self.state.draws + 1)
        return self.sampler.draw(count, self.state.draws)

    def queue(self, values: Array, errors: Array | None = None) -> None:
        """Add samples to those pending, but none twice, and none that has already had its full solve."""
        state = self.state
        known = {row.tobytes() for row in (*state.pending, *state.bases.parameters, *np.array(state.failures))}
        first = {row.tobytes(): i for i, row in reversed(list(enumerate(values)))}
        new = np.array(sorted(i for key, i in first.items() if key not in known), dtype=int)
        errors = np.full(len(values), np.nan) if errors is None else errors
        self.state = replace(
            state, pending=np.vstack([state.pending, values[new]]), errors=np.append(state.errors, errors[new])
        )

    def memory(self, k: int) -> float:
        """About how many bytes training needs to finish with `k` snapshots."""
        terms = len(self.model.case.viscosity.coefficients)
        nonlinear = {"full-ks": k, "auto": 5 * k + 200}.get(self.options.nonlinear_snapshots, self.options.n_trial)
        return 8.0 * (self.model.equations.n_velocity * (3 * k + 2 * nonlinear + 700) + (3.5 * terms + 60) * k**2)

    def out_of_time(self) -> bool:
        return time.monotonic() > self._deadline

    def exhausted(self) -> str | None:
        """The budget that has run out, if one has. There is always time for one snapshot."""
        count = len(self.state.bases.parameters)
        if len(self.state.failures) >= _MOST_FAILURES + count // 4:
            return "too many full solves failed"
        if count == 0:
            return None
        if count - max(len(self.state.bases.velocity), len(self.state.bases.pressure)) >= _MOST_FAILURES:
            return "further snapshots added nothing"
        if count >= self.options.max_snapshots:
            return f"the budget of {self.options.max_snapshots} snapshots was reached"
        if self.memory(count + 1) > self.options.memory_bytes:
            return f"the memory budget of {self.options.memory_bytes / 1e9:.3g} GB was reached"
        if self.out_of_time():
            return f"the time budget of {self.options.max_time:g} s was reached"
        return None

    def run(self, target: float) -> str | None:
        """Add snapshots until the samples pass `target`. Returns why it stopped early, if it did."""
        adaptive, clean = self.options.strategy == "adaptive", 0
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
        if not len(self.state.bases.parameters):
            raise XromError(
                f"The full model converged at none of the {len(self.state.failures)} samples tried. "
                "The flow may not be steady there: raise the viscosity, or refine the mesh."
            )
        return reason if adaptive or len(self.state.pending) else None

    def _round(self, target: float, room: int) -> bool:
        """Test some pending samples, and take up to `room` of those that fail as snapshots."""
        state, in_order = self.state, self.options.strategy == "random"
        errors, order = state.errors.copy(), np.arange(len(state.pending))
        if in_order or not len(state.bases.parameters):
            rows = order[: min(256, int(1.2 * room / max(self._failing, 1e-3)) + 1)]
            trials = self._test(state.pending[rows])
            self._failing = 0.5 * self._failing + 0.5 * np.mean(trials.errors > target)
        else:
            rows, trials = self._test_worst(room)
        errors[rows] = trials.errors
        failed = np.flatnonzero(trials.errors > target)
        chosen = (failed if in_order else failed[np.argsort(-trials.errors[failed], kind="stable")])[:room]
        stay = np.ones(len(order), dtype=bool)
        stay[rows[trials.errors <= target]] = stay[rows[chosen]] = False
        self._starts.update((trials.values[i].tobytes(), trials.coefficients[i]) for i in failed)
        changes = self._add(trials.at(chosen)) if len(chosen) else {}
        if self.options.nonlinear_snapshots == "mixed":
            width = len(self.trial_model.bases.velocity)
            parts = (state.passed, trials.coefficients[trials.errors <= target])
            changes["passed"] = np.vstack([widen(part, width) for part in parts])
        self.update(pending=state.pending[stay], errors=errors[stay], **changes)
        done = None if self.options.strategy == "adaptive" else max(0.0, 1 - stay.sum() / self.options.n_trial)
        name = "eta" if self.by_eta else "error estimate"
        self.report(f"{len(self.state.bases.parameters)} snapshots, worst {name} {trials.errors.max():.1e}", done)
        return len(chosen) > 0

    def _test(self, values: Array) -> Trials:
        start = np.full((len(values), len(self.trial_model.bases.velocity)), np.nan)
        for row, point in zip(start, values, strict=True):
            if (earlier := self._starts.pop(point.tobytes(), None)) is not None:
                row[:] = widen(earlier[None], len(row))
        return self.trial_model.test(values, self.options.tol, self.by_eta, start)

    def _test_worst(self, room: int) -> tuple[Array, Trials]:
        """Errors fall as the basis grows. So once `room` fresh errors beat every old one, they are the worst."""
        stale = np.nan_to_num(self.state.errors, nan=np.inf, posinf=np.inf)
        order, parts, count = np.argsort(-stale, kind="stable"), list[Trials](), 0
        while count < len(order):
            parts.append(self._test(self.state.pending[order[count : count + max(32, 2 * room, min(count, 256))]]))
            count += len(parts[-1].values)
            fresh = np.sort(np.concatenate([part.errors for part in parts]))
            if count < len(order) and fresh[-room] >= stale[order[count]]:
                break
        return order[:count], Trials(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def _add(self, trials: Trials) -> dict[str, Any]:
        """Solve in full and extend the bases. Returns the changes to the state."""
        tasks = [
            (point, self.full_tol, guess)
            for point, guess in zip(trials.values, self.trial_model.guesses(trials), strict=True)
        ]
        flows, seconds = zip(*self.pool.map(timed_solve, tasks), strict=True)
        good = np.array([flow.converged for flow in flows])
        for point in trials.values[~good]:
            warn(f"The full solve at {self.model.case.parameters.describe(point)} failed. Training goes on without it.")
        if good.any():
            velocity, pressure = (np.array([flow[part] for flow in flows if flow.converged]) for part in (0, 1))
            bases = extend(self.model, self.trial_model.bases, trials.values[good], velocity, pressure)
            self.trial_model = TrialModel(self.model, bases, self.trial_model.operators)
        return {
            "bases": self.trial_model.bases,
            "failures": self.state.failures + trials.values[~good].tolist(),
            "full_seconds": [*self.state.full_seconds, *seconds],
        }

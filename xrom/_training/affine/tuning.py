"""The choice of nonlinear snapshots and points: as the options say, or as accuracy demands."""

import functools
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._backends.compiled import CompiledBackend
from ..._case.results import output_gaps, reported
from ..._case.unknowns import PRESSURE, VELOCITY
from ..._full_model.errors import Errors
from ..._full_model.model import timed_solve
from ..._full_model.scales import relative
from ..._online.affine.outputs import Outputs
from ..._online.affine.starts import Starts
from ..._online.affine.system import System, sampled_system
from ..._records.arrays import HyperReduction, Operators
from ..._reduced.affine.solving import solve
from ..._reduced.affine.unsampled import WholeConvection
from ..._reduced.settings import Settings
from ..._types import Array, DeviceArray
from ..bases import widen
from ..clock import NONLINEAR_SNAPSHOTS, POINTS, SURVEY
from ..galerkin import project_output
from ..patches.members import norms
from .hyper import NonlinearBasis, nonlinear_snapshots
from .search import Search

_HELD_OUT = 256
_ASTRAY = 10  # times the tolerance. A solution that is so far off is another root.
_RESOLUTION = 0.05  # of the allowance: the least part of the convection that matters


def hyper_reduce(
    search: Search, operators: Operators, trials: Array, allowance: float
) -> tuple[HyperReduction, dict[str, Any]]:
    """Return the hyper-reduction that the options ask for, and its description.

    `trials` are the samples of Full(n_trial). `allowance` is the error that automatic tuning may add.
    """
    options = search.options
    if options.nonlinear_snapshots == "auto":
        return _tune(search, operators, allowance)
    basis = NonlinearBasis(
        search.model, search.state.bases, paper_snapshots(search, options.nonlinear_snapshots, trials)
    )
    return basis.interpolate(options.points, options.n_deim, options.n_points)


def paper_snapshots(search: Search, strategy: str, trials: Array) -> Array:
    """Return the paper's matrix S for Full(k_s), Mixed(n_trial) or Full(n_trial), with a snapshot in each row."""
    model = search.model
    bases = search.state.bases
    coefficients = bases.snapshots
    if strategy == "mixed":
        coefficients = np.vstack([coefficients, widen(search.state.passed, len(bases.velocity))])
    snapshots = nonlinear_snapshots(model, bases, coefficients)
    if strategy != "full-trial":
        return snapshots
    known = {point.tobytes() for point in bases.parameters}
    equations = model.equations
    trials = trials[[point.tobytes() not in known for point in trials]]
    while len(search.state.full_trials) < len(trials) and search.clock.left(NONLINEAR_SNAPSHOTS) > 0:
        done = len(search.state.full_trials)
        values = trials[done : done + 64]
        tested = search.test(values, NONLINEAR_SNAPSHOTS)
        tasks = search.full_tasks(tested, POINTS)
        rows = []
        failures = []
        for point, (flow, _) in zip(tested.values, search.pool.map(timed_solve, tasks), strict=True):
            if search.clock.left(NONLINEAR_SNAPSHOTS) <= 0:
                break
            rows.append(np.nan_to_num(equations.convection(model.case.layout.velocity(flow.state))[equations.free]))
            if not flow.converged:
                failures.append(point.tolist())
        state = search.state
        search.update(full_trials=np.vstack([state.full_trials, *rows]), failures=state.failures + failures)
        search.report("full solves at every trial", len(search.state.full_trials) / len(trials))
    return np.vstack([snapshots, search.state.full_trials])


class _Solutions:
    """Samples and their coefficients without DEIM: the search's latest trials, and then fresh ones."""

    def __init__(self, search: Search) -> None:
        self._search = search
        self._unused = list(search.passed)

    def take(self, count: int, stage: float, *, exact: bool) -> tuple[Array, Array]:
        """Return up to `count` more samples and their coefficients, leaving out any that fail or find no time.

        The search's trials are solved again if they must be `exact`.
        """
        search = self._search
        width = len(self._search.state.bases.velocity)
        parts = []
        while count > 0 and self._unused:
            trials = self._unused.pop()
            found = widen(trials.coefficients, width)
            parts.append((trials.values, search.solve(trials.values, start=found) if exact else found))
            count -= len(trials.values)
        if count > 0 or not parts:
            values = search.draw(max(1, count))
            parts += [
                (values[chunk], search.solve(values[chunk])) for chunk in search.clock.batches(len(values), stage)
            ]
        values, coefficients = (np.vstack(column) for column in zip(*parts, strict=True))
        good = np.isfinite(coefficients.sum(axis=1))
        return values[good], coefficients[good]


class _Results(NamedTuple):
    """What a model gives at some samples."""

    x: Array  # the coefficients of Z
    pressure: Array  # its coefficients
    outputs: Array  # as users see them


class _HeldOut:
    """Samples on which a hyper-reduction is compared with the model that has none."""

    def __init__(self, search: Search, operators: Operators, values: Array, coefficients: Array) -> None:
        model = search.model
        layout = model.case.layout
        bases = search.state.bases
        self._search = search
        self._operators = operators
        self._values = values
        self._weights = model.case.weights(values)
        self._starts = Starts(model.case.parameters, bases, values, first=search.state.stability.branching)
        self._forms = {name: project_output(model, bases, form) for name, form in model.forms.items()}
        whole = System(CompiledBackend(), operators, functools.partial(WholeConvection, model, bases))
        self._exact = self._results(whole, coefficients[:, whole.lifts :])

        modes = bases.velocity[whole.lifts :]
        pressures = layout.unknowns[PRESSURE].measured(bases.pressure)
        self._velocity_gram = modes @ modes.T
        self._pressure_gram = pressures @ pressures.T
        self._sizes = np.empty((len(values), len(layout)))
        for row, point in enumerate(values):
            state = bases.states(layout, {VELOCITY: coefficients[row], PRESSURE: self._exact.pressure[row]})
            self._sizes[row] = search.scales.fields(model.data(point), state)

    def _results(self, system: System, x: DeviceArray) -> _Results:
        download = system.backend.download
        raw = download(Outputs(system, self._forms).values(self._weights, x))
        pressure = download(system.pressure(system.samples(self._weights), x))
        return _Results(download(x), pressure, reported(self._search.model.case, self._values, raw))

    def deviation(self, hyper: HyperReduction) -> float:
        """Return how much a hyper-reduction changes the velocity, the pressure or an output, in nearly all samples."""
        if not len(self._sizes):
            return np.inf
        search = self._search
        system = sampled_system(CompiledBackend(), self._operators, hyper)
        settings = Settings("auto", search.trial_tol, limit=180)
        with np.errstate(all="ignore"):
            found = self._results(system, solve(system, self._weights, settings, self._starts).x)
            changes = {
                VELOCITY: norms(found.x - self._exact.x, self._velocity_gram),
                PRESSURE: norms(found.pressure - self._exact.pressure, self._pressure_gram),
            }
            in_fields = relative(search.model.case.layout.table(changes), self._sizes)
            errors = Errors(in_fields, output_gaps(found.outputs, self._exact.outputs))
            worst = np.nan_to_num(errors.worst(search.state.output_scales), nan=1e9)
        return float(max(np.quantile(worst, 0.97), worst.max() / 4))


def _between(coefficients: Array) -> Array:
    """Return flows half way between random pairs of some solutions. They show the convection off those."""
    return (coefficients + np.random.default_rng(0).permutation(coefficients)) / 2


def _tune(search: Search, operators: Operators, allowance: float) -> tuple[HyperReduction, dict[str, Any]]:
    """Add points until, on held-out samples, the model is within `allowance` of the one without DEIM."""
    model = search.model
    bases = search.state.bases
    clock = search.clock
    k = len(bases.velocity) - search.trial_model.lifts
    solutions = _Solutions(search)
    held_out = _HeldOut(search, operators, *solutions.take(_HELD_OUT, (SURVEY + NONLINEAR_SNAPSHOTS) / 2, exact=True))
    coefficients = bases.snapshots
    count = max(4, k)
    best: tuple[float, Any] = (np.inf, None)
    for wanted in (5 * k + 200, 10 * k + 400):
        search.report(f"{len(bases.parameters)} snapshots, collecting {wanted} nonlinear snapshots", None)
        more = solutions.take(wanted - len(coefficients), NONLINEAR_SNAPSHOTS, exact=False)[1]
        coefficients = np.vstack([coefficients, more])
        snapshots = nonlinear_snapshots(model, bases, coefficients)
        snapshots /= norm(snapshots, axis=1, keepdims=True) + np.finfo(float).tiny
        basis = NonlinearBasis(model, bases, snapshots, _RESOLUTION * allowance)
        while True:
            search.report(f"{len(bases.parameters)} snapshots, trying {min(count, basis.rank)} points", None)
            result = basis.regress(search.options.points, min(count, basis.rank))
            if clock.left(POINTS) <= 0:  # More points are nearly always better.
                return result
            if (found := held_out.deviation(result[0])) <= allowance:
                return result
            best = best if best[0] < found else (found, result)
            if count >= basis.rank < len(coefficients):
                if best[0] <= _ASTRAY * search.tolerance:
                    return best[1]
                # The fit is right only among the solutions, and has roots of its own elsewhere.
                coefficients = np.vstack([coefficients, _between(coefficients)])
                break
            if 1.25 * count > 0.6 * len(coefficients):  # A fit needs more snapshots than points.
                break
            count = int(1.25 * count) + 1
        if search.exhausted() or search.memory(2 * k) > search.options.memory_bytes:
            break
    return best[1]

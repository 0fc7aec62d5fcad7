"""The choice of nonlinear snapshots and points: as the options say, or as accuracy demands."""

import functools
from typing import Any

import numpy as np
from numpy.linalg import norm

from .._backends.numpy import NumPyBackend
from .._errors import warn
from .._full.model import timed_solve
from .._online.solve import Settings, solve
from .._online.system import System, sampled_system
from .._records.arrays import HyperReduction, Operators
from .._solving.unsampled import WholeConvection
from .._threads import slices
from .._types import Array
from .bases import widen
from .hyper import NonlinearBasis, nonlinear_snapshots
from .search import Search

_HELD_OUT = 256


def hyper_reduce(
    search: Search, operators: Operators, trials: Array, allowance: float
) -> tuple[HyperReduction, dict[str, Any]]:
    """`trials` are the samples of Full(n_trial); `allowance` is the error that automatic tuning may add."""
    options = search.options
    if options.nonlinear_snapshots == "auto":
        return _tune(search, operators, allowance)
    basis = NonlinearBasis(
        search.model, search.state.bases, paper_snapshots(search, options.nonlinear_snapshots, trials)
    )
    return basis.interpolate(options.points, options.n_deim, options.n_points)


def paper_snapshots(search: Search, strategy: str, trials: Array) -> Array:
    """The matrix S of Full(k_s), Mixed(n_trial) or Full(n_trial), one snapshot a row."""
    model, bases = search.model, search.state.bases
    coefficients = bases.snapshots
    if strategy == "mixed":
        coefficients = np.vstack([coefficients, widen(search.state.passed, len(bases.velocity))])
    snapshots = nonlinear_snapshots(model, bases, coefficients)
    if strategy != "full-trial":
        return snapshots
    known, equations = {point.tobytes() for point in bases.parameters}, model.equations
    trials = trials[[point.tobytes() not in known for point in trials]]
    while len(values := trials[len(search.state.full_trials) :][:64]) and not search.out_of_time():
        guesses = search.trial_model.guesses(search.trial_model.test(values, search.options.tol, True))
        flows = search.pool.map(timed_solve, [(p, search.full_tol, g) for p, g in zip(values, guesses, strict=True)])
        rows = np.array([equations.convection(flow.velocity)[equations.free] for flow, _ in flows])
        for point in values[np.isnan(rows[:, 0])]:
            warn(f"The full solve at {model.case.parameters.describe(point)} failed. It gives no snapshot.")
        search.update(full_trials=np.vstack([search.state.full_trials, np.nan_to_num(rows)]))
        search.report("full solves at every trial", len(search.state.full_trials) / len(trials))
    return np.vstack([snapshots, search.state.full_trials])


def _solved(search: Search, count: int) -> tuple[Array, Array]:
    """Fresh samples and their coefficients without DEIM, leaving out those that fail."""
    values = search.draw(count)
    parts = [search.trial_model.solve(values[chunk], 1e-3 * search.options.tol) for chunk in slices(count, 1024)]
    coefficients = np.vstack(parts)
    good = np.isfinite(coefficients).all(axis=1)
    return values[good], coefficients[good]


def _tune(search: Search, operators: Operators, allowance: float) -> tuple[HyperReduction, dict[str, Any]]:
    """Add points until, on held-out samples, the model is within `allowance` of the one without DEIM."""
    model, bases, backend = search.model, search.state.bases, NumPyBackend()
    lifts, k = search.trial_model.lifts, len(bases.velocity) - search.trial_model.lifts
    values, exact = _solved(search, _HELD_OUT)
    weights, gram = model.case.weights(values), bases.velocity @ bases.velocity.T
    whole = System(backend, operators, functools.partial(WholeConvection, model, bases))
    samples = whole.samples(weights)
    pressure = whole.pressure(samples, exact[:, lifts:])

    def deviation(hyper: HyperReduction) -> float:
        system = sampled_system(backend, operators, hyper)
        x = solve(system, weights, Settings("auto", 1e-3 * search.options.tol, 120)).x
        change = x - exact[:, lifts:]
        with np.errstate(all="ignore"):
            in_velocity = np.sqrt(
                abs(np.vecdot(change @ gram[lifts:, lifts:], change) / np.vecdot(exact @ gram, exact))
            )
            in_pressure = norm(system.pressure(samples, x) - pressure, axis=1) / (
                norm(pressure, axis=1) + samples.scale
            )
        worst = np.where(change.any(axis=1), np.nan_to_num(np.maximum(in_velocity, in_pressure), nan=1e9), 0)
        return max(np.quantile(worst, 0.97), worst.max() / 4) if len(worst) else np.inf

    coefficients, count = bases.snapshots, max(4, k)
    best: tuple[float, Any] = (np.inf, None)
    for wanted in (5 * k + 200, 10 * k + 400):
        search.report(f"{len(bases.parameters)} snapshots, collecting {wanted} nonlinear snapshots", None)
        coefficients = np.vstack([coefficients, _solved(search, max(1, wanted - len(coefficients)))[1]])
        snapshots = nonlinear_snapshots(model, bases, coefficients)
        snapshots /= norm(snapshots, axis=1, keepdims=True) + np.finfo(float).tiny
        basis = NonlinearBasis(model, bases, snapshots)
        while True:
            search.report(f"{len(bases.parameters)} snapshots, trying {min(count, basis.rank)} points", None)
            result = basis.regress(search.options.points, min(count, basis.rank))
            if (found := deviation(result[0])) <= allowance:
                return result
            best = best if best[0] < found else (found, result)
            if count >= basis.rank < len(coefficients):
                return best[1]
            if 1.25 * count > 0.6 * len(coefficients):  # A fit needs more snapshots than points.
                break
            count = int(1.25 * count) + 1
        if search.exhausted() or search.memory(2 * k) > search.options.memory_bytes:
            break
    return best[1]

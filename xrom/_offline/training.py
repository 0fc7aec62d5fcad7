"""The offline stage from end to end: search, hyper-reduce, validate, and go round again if need be."""

import time
from dataclasses import asdict
from typing import Any

import numpy as np

from .._backends.numpy import NumPyBackend
from .._errors import warn
from .._online.solve import Settings, solve
from .._online.system import sampled_system
from .._options import DEFAULTS, REDUCED_ITERATIONS
from .._records.arrays import HyperReduction, Operators
from .._records.trained import Trained, describe_validation
from .._types import Array
from .bases import inf_sup_constant
from .finish import finish
from .galerkin import complete
from .options import DEFAULT_TOL
from .search import Search
from .tuning import hyper_reduce

_MARGIN = 0.65  # The bases aim at this part of the tolerance, which leaves the rest to hyper-reduction.
_ALLOWANCE = 0.12
_PASSING = 0.99  # of the validation samples must be within the tolerance,
_WORST = 3.0  # and all within this many times it.
_CYCLES = 6


def run(search: Search, trials: Array, distribution: str) -> Trained:
    options, started = search.options, time.perf_counter()
    adaptive = options.strategy == "adaptive"
    target, allowance = options.tol * (1 if search.by_eta else _MARGIN), _ALLOWANCE * options.tol
    for cycle in range(1, _CYCLES + 1):
        stopped = search.run(target)
        search.save()
        bases = search.state.bases
        search.report(f"{len(bases.parameters)} snapshots, hyper-reducing", None)
        operators = complete(search.model, bases, search.trial_model.operators)
        hyper, description = hyper_reduce(search, operators, trials, allowance)
        search.report(f"{len(bases.parameters)} snapshots, validating", None)
        values = np.vstack([search.draw(512 if adaptive else 128), search.sampler.required_samples()[:512]])
        errors, seconds = _validate(search, operators, hyper, values)
        tol = DEFAULT_TOL if search.by_eta else options.tol
        passed = bool(np.mean(errors <= tol) >= _PASSING and errors.max() <= _WORST * tol)
        if passed or stopped or not adaptive:
            break
        stopped = search.exhausted() or ("more training did not help" if cycle == _CYCLES else None)
        if stopped:
            break
        search.queue(values[errors > target], errors[errors > target])
        target, allowance = 0.9 * target, 0.7 * allowance
    validation = _summary(values, errors) | {"distribution": distribution, "tol": tol, "passed": passed}
    full_seconds = search.state.full_seconds
    report = {
        "options": asdict(options),
        "snapshots": len(bases.parameters),
        "velocity_modes": operators.velocity.viscous.shape[1],
        "pressure_modes": len(bases.pressure),
        **description,
        "inf_sup": inf_sup_constant(search.model, bases),
        "validation": validation,
        "stopped_early": stopped,
        "failed_solves": search.state.failures,
        "draws": search.state.draws,
        "full_solve_seconds": sum(full_seconds),
        "speedup": float(np.median(full_seconds)) / seconds if full_seconds else None,
    }
    trained = finish(search.model, bases, operators, hyper, report)
    report["training_seconds"] = time.perf_counter() - started
    _advise(report, search.by_eta)
    return trained


def _validate(search: Search, operators: Operators, hyper: HyperReduction, values: Array) -> tuple[Array, float]:
    """The final model's error estimates, infinite where it fails, and its seconds for each sample."""
    system, weights = sampled_system(NumPyBackend(), operators, hyper), search.model.case.weights(values)
    _ = system.factorize, system.convection()
    start = time.perf_counter()
    x = solve(
        system, weights, Settings("auto", min(DEFAULTS.tol, 1e-3 * search.options.tol), REDUCED_ITERATIONS["auto"])
    ).x
    seconds = (time.perf_counter() - start) / len(values)
    pressure = system.pressure(system.samples(weights), x)
    return search.trial_model.judge(values, np.hstack([weights.boundary, x]), False, pressure), seconds


def _summary(values: Array, errors: Array) -> dict[str, Any]:
    """A quantile that falls on samples which did not converge is None."""
    quantiles = np.quantile(errors, [0.5, 0.95, 1], method="higher").tolist()
    return {
        "samples": len(errors),
        "not_converged": int(np.isinf(errors).sum()),
        **{name: q if np.isfinite(q) else None for name, q in zip(("median", "p95", "max"), quantiles, strict=True)},
        "worst_parameters": values[errors.argmax()].tolist(),
    }


def _advise(report: dict[str, Any], by_eta: bool) -> None:
    validation = report["validation"]
    if not validation["passed"] and (report["stopped_early"] or not by_eta):
        warn(
            f"The model misses its tolerance of {validation['tol']:g}: "
            f"{report['stopped_early'] or 'the trial samples ran out'}. Its {describe_validation(validation)}. "
            "It can be trained further."
        )
    elif report["stopped_early"]:
        warn(f"Training stopped early: {report['stopped_early']}. The model's {describe_validation(validation)}.")
    if report["speedup"] is not None and report["speedup"] < 1:
        warn(
            f"This model is no faster than the full solver (speed-up {report['speedup']:.2g}). "
            "Use the full model, fewer parameters or a looser tolerance."
        )

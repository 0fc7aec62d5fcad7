"""Testing the finished model, with its hyper-reduction, on fresh samples."""

import time
from typing import Any, NamedTuple

import numpy as np

from .._backends.numpy import NumPyBackend
from .._full.estimate import Errors
from .._full.indicators import in_chunks
from .._full.scales import relative
from .._online.solve import Settings, solve
from .._online.starts import Starts
from .._online.system import sampled_system
from .._options import DEFAULTS, REDUCED_ITERATIONS
from .._records.arrays import HyperReduction, Operators
from .._solving.stability import UNSTABLE, surveyed_stability
from .._types import Array
from .clock import VALIDATION
from .search import Search

_PASSING = 0.99  # of the samples must be within the tolerance,
_WORST = 3.0  # and all within this many times it.
_TRUSTED = 0.01  # A flow this accurate may set an output's scale.


class Validation(NamedTuple):
    values: Array
    errors: Array  # (samples, 2 + outputs): the velocity's, the pressure's and each output's; infinite for a failure
    seconds: float  # of the reduced solve, for each sample
    whole: bool  # whether there was time for all the samples

    @property
    def worst(self) -> Array:
        return self.errors.max(axis=1)

    def passed(self, tol: float) -> bool:
        return bool(self.whole and np.mean(self.worst <= tol) >= _PASSING and self.worst.max() <= _WORST * tol)

    def summary(self, outputs: list[str], tol: float) -> dict[str, Any]:
        """A quantile that falls on samples which did not converge is None."""
        worst, names = self.worst, ["velocity", "pressure", *(f"output {name}" for name in outputs)]
        quantiles = np.quantile(worst, [0.5, 0.95, 1], method="higher").tolist()
        finite = np.where(np.isfinite(self.errors), self.errors, 0)
        return {
            "samples": len(worst),
            "not_converged": int(np.isinf(worst).sum()),
            **{
                name: q if np.isfinite(q) else None for name, q in zip(("median", "p95", "max"), quantiles, strict=True)
            },
            "worst_parameters": self.values[worst.argmax()].tolist(),
            "worst_quantity": names[finite.max(axis=0).argmax()],
            "tol": tol,
            "passed": self.passed(tol),
        }


def validate(search: Search, operators: Operators, hyper: HyperReduction, values: Array) -> Validation:
    """Samples that are known to be unstable are left out, unless all are. The outputs' scales may grow."""
    model, bases, stability = search.model, search.state.bases, search.state.stability
    unstable = surveyed_stability(stability, model.case.parameters, values) == UNSTABLE
    values = values if unstable.all() else values[~unstable]
    system, scales = sampled_system(NumPyBackend(), operators, hyper), search.state.output_scales
    settings = Settings("auto", min(DEFAULTS.tol, 1e-3 * search.options.tol), REDUCED_ITERATIONS["auto"])
    _ = system.factorize, system.convection()  # This set-up is not timed.
    parts, seconds = [], 0.0
    for chunk in search.clock.batches(len(values), VALIDATION):
        part, start = values[chunk], time.perf_counter()
        weights = model.case.weights(part)
        x = solve(system, weights, settings, Starts(model.case.parameters, bases, part, first=stability.branching)).x
        seconds += time.perf_counter() - start
        coefficients, pressure = np.hstack([weights.boundary, x]), system.pressure(system.samples(weights), x)
        parts.append(search.estimate(part, coefficients, pressure, quick=False))
        for rows in in_chunks(model, np.flatnonzero(np.maximum(parts[-1].velocity, parts[-1].pressure) < _TRUSTED)):
            magnitudes = search.scales.outputs(
                part[rows], coefficients[rows] @ bases.velocity, pressure[rows] @ bases.pressure
            )
            scales = np.maximum(scales, (magnitudes - parts[-1].outputs[rows]).max(axis=0))
    search.update(output_scales=scales)
    errors = Errors(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    table = np.column_stack([errors.velocity, errors.pressure, relative(errors.outputs, scales)])
    count = len(table)
    return Validation(
        values[:count], np.nan_to_num(table, nan=np.inf, posinf=np.inf), seconds / count, count == len(values)
    )

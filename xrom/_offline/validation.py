"""Testing the finished model, with its hyper-reduction, on fresh samples."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._full.estimate import Errors
from .._full.indicators import in_chunks
from .._full.scales import relative
from .._solving.stability import UNSTABLE, surveyed_stability
from .._types import Array
from .campaign import Campaign
from .clock import VALIDATION

_PASSING = 0.99  # of the samples must be within the tolerance,
_WORST = 3.0  # and all within this many times it.
_TRUSTED = 0.01  # A flow this accurate may set an output's scale.


class Examined(NamedTuple):
    """What a model made of some samples."""

    errors: Errors
    vectors: Callable[[Array], tuple[Array, Array]]  # the velocities and pressures of some rows
    seconds: float  # of the reduced solves
    outputs: Array | None = None  # if given, only the samples with the largest may set the scales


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


def validate(campaign: Campaign, values: Array, examine: Callable[[Array], Examined]) -> Validation:
    """Samples that are known to be unstable are left out, unless all are. The outputs' scales may grow."""
    model, scales = campaign.model, campaign.state.output_scales
    unstable = surveyed_stability(campaign.state.stability, model.case.parameters, values) == UNSTABLE
    values = values if unstable.all() else values[~unstable]
    parts, seconds = [], 0.0
    for chunk in campaign.clock.batches(len(values), VALIDATION):
        errors, vectors, elapsed, outputs = examine(values[chunk])
        parts.append(errors)
        seconds += elapsed
        trusted = np.flatnonzero(np.maximum(errors.velocity, errors.pressure) < _TRUSTED)
        if outputs is not None:
            trusted = np.unique(trusted[np.argsort(-abs(outputs[trusted]), axis=0)[:2]])
        for rows in in_chunks(model, trusted):
            magnitudes = campaign.scales.outputs(values[chunk][rows], *vectors(rows))
            scales = np.maximum(scales, (magnitudes - errors.outputs[rows]).max(axis=0))
    campaign.update(output_scales=scales)
    errors = Errors(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    table = np.column_stack([errors.velocity, errors.pressure, relative(errors.outputs, scales)])
    count = len(table)
    return Validation(
        values[:count], np.nan_to_num(table, nan=np.inf, posinf=np.inf), seconds / count, count == len(values)
    )

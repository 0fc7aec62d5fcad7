"""Testing the finished model, with its hyper-reduction, on fresh samples."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._case.case import Case
from .._case.results import magnitudes, reported
from .._checks.stability import UNSTABLE, surveyed_stability
from .._full_model.errors import Errors, error_names, infinite_for_nan
from .._full_model.scales import OutputSizes
from .._types import Array
from .clock import VALIDATION
from .run import TrainingRun

_PASSING = 0.99  # of the samples must be within the tolerance,
_WORST = 3.0  # and all within this many times it.
_TRUSTED = 0.01  # A flow this accurate may set an output's scale.


class Examined(NamedTuple):
    """What a model made of some samples."""

    errors: Errors
    raw_outputs: Array  # (samples, outputs)
    seconds: float  # of the reduced solves


class Validation(NamedTuple):
    """How a model did on fresh samples."""

    values: Array
    errors: Array  # (samples, unknowns + outputs), relative; infinite for a failure
    outputs: Array  # (samples, outputs), as users see them
    seconds: float  # of the reduced solve, for each sample
    checked_seconds: float  # the same, with the estimate on the mesh
    whole: bool  # whether there was time for all the samples

    @property
    def worst(self) -> Array:
        """Each sample's largest relative error."""
        return self.errors.max(axis=1)

    def accurate(self, tol: float) -> bool:
        """Return whether the samples that were examined meet the tolerance, however few they are."""
        return bool(np.mean(self.worst <= tol) >= _PASSING and self.worst.max() <= _WORST * tol)

    def passed(self, tol: float) -> bool:
        """Return whether all the samples were examined, and meet the tolerance."""
        return self.whole and self.accurate(tol)

    def summary(self, case: Case, tol: float) -> dict[str, Any]:
        """Return what the report says of the validation. A quantile that falls on failed samples is None."""
        worst = self.worst
        names = error_names(case)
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
            "cut_short": not self.whole,
            "accurate": self.accurate(tol),
        }


def _with_largest(sizes: OutputSizes, found: Array, errors: Errors) -> OutputSizes:
    """Return `sizes`, raised to the magnitudes `found` (samples, outputs) in reduced flows, where those are sure."""
    trusted = errors.worst_field() < _TRUSTED
    sure = np.nan_to_num(found - errors.outputs, neginf=0)[trusted].max(axis=0, initial=0)
    nonzero = (sizes.largest > 0) | (sure > sizes.floors)  # A reduced flow gives a zero output a small value.
    return sizes._replace(largest=np.where(nonzero, np.maximum(sizes.largest, sure), 0))


def validate(training: TrainingRun, values: Array, examine: Callable[[Array], Examined]) -> Validation:
    """Examine a model at the samples `values`, for as long as there is time. The outputs' scales may grow.

    Samples that are known to be unstable are left out, unless all are.
    """
    case = training.model.case
    unstable = surveyed_stability(training.state.stability, case.parameters, values) == UNSTABLE
    values = values if unstable.all() else values[~unstable]
    start = time.perf_counter()
    parts = [examine(values[chunk]) for chunk in training.clock.batches(len(values), VALIDATION)]
    elapsed = time.perf_counter() - start
    errors = Errors.joined([part.errors for part in parts])
    raw = np.concatenate([part.raw_outputs for part in parts])
    examined = values[: len(raw)]
    sizes = _with_largest(training.state.output_sizes, magnitudes(case, examined, raw), errors)
    training.update(output_sizes=sizes)
    return Validation(
        values=examined,
        errors=infinite_for_nan(errors.relative(sizes.scales)),
        outputs=reported(case, examined, raw),
        seconds=sum(part.seconds for part in parts) / len(examined),
        checked_seconds=elapsed / len(examined),
        whole=len(examined) == len(values),
    )

"""What a validation found, and whether the model passed."""

from typing import Any, NamedTuple

import numpy as np

from .._case.case import Case
from .._full_model.errors import error_names
from .._types import Array

_PASSING = 0.99  # of the samples must be within the tolerance,
_WORST = 3.0  # and all within this many times it.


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

"""Solving and judging validation's samples with a cubature model, as `evaluate` would."""

import time

import numpy as np

from ..._case.results import output_gaps, reported
from ..._checks.checker import ReducedChecker
from ..._full_model.errors import Errors
from ..._full_model.scales import relative
from ..._online.batch import Outcome
from ..._options import DEFAULTS
from ..._reduced.cubature.errors import field_sizes
from ..._reduced.cubature.model import CubatureModel
from ..._reduced.fields import ReducedFields
from ..._reduced.flows import Flows
from ..._types import Array
from ..validation import Examined
from .observing import Observed, observe

_LOST = 2.0  # times the tolerance. A quick solve with this error may have stalled, far from its anchor.


class Validator:
    """What examines a cubature model in validation.

    It keeps the quick answers and their errors, from which the mesh-free estimate gets its margins.
    """

    def __init__(self, reduced: CubatureModel) -> None:
        self._reduced = reduced
        self._checker = ReducedChecker(reduced)
        self.observed = list[Observed]()
        self.errors = list[Errors]()
        observe(reduced, reduced.trained.stored.parameters[:1])  # This set-up is not timed.

    def __call__(self, values: Array) -> Examined:
        """Solve some samples and estimate their errors. One whose quick answer fails or is far off is solved again."""
        reduced = self._reduced
        start = time.perf_counter()
        observed = observe(reduced, values)
        seconds = time.perf_counter() - start
        quick_errors = self._checker.errors(self._flows(observed))

        lost = np.flatnonzero(~(quick_errors.worst_field() <= _LOST * reduced.tolerance))
        again = reduced.solve(values[lost], reduced.request(DEFAULTS, estimate=False))
        errors_again = self._checker.errors(again)
        raw = observed.raw_outputs.copy()
        raw[lost] = again.raw_outputs()

        # So far from the flow, the estimate may not settle. The gap to the careful answer is then the better one.
        gaps = self._gaps(observed.at(lost), again)
        self.observed.append(observed)
        self.errors.append(quick_errors.with_rows(lost, Errors(*map(np.hypot, gaps, errors_again))))
        return Examined(quick_errors.with_rows(lost, errors_again), raw, seconds)

    def _flows(self, observed: Observed) -> Flows:
        reduced = self._reduced
        values = observed.values
        outcome = Outcome.untried(reduced.backend.upload(observed.x))._replace(converged=observed.converged)
        return reduced.flows(values, outcome, outputs=reported(reduced.case, values, observed.raw_outputs))

    def _gaps(self, quick: Observed, careful: Flows) -> Errors:
        """Return how far the `quick` answers are from the `careful` ones."""
        reduced = self._reduced
        whole = reduced.projection.whole
        fields = careful.fields
        assert isinstance(fields, ReducedFields)
        coefficients = whole.joined({name: fields.basis_coefficients(name) for name in whole.names})
        with np.errstate(all="ignore"):
            gaps = reduced.projection.norms(quick.coefficients - coefficients)
        in_fields = relative(gaps, field_sizes(reduced.trained, reduced.projection, coefficients))
        in_outputs = output_gaps(reported(reduced.case, quick.values, quick.raw_outputs), fields.outputs())
        return Errors(in_fields, in_outputs)

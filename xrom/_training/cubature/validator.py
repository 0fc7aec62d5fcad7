"""Solving and judging validation's samples with a cubature model, as `evaluate` would."""

import time
from typing import NamedTuple

import numpy as np

from ..._case.results import output_gaps, reported
from ..._checks.checker import ReducedChecker
from ..._full_model.errors import Errors
from ..._full_model.scales import relative
from ..._online.batch import Outcome
from ..._options import DEFAULTS
from ..._reduced.cubature.engine import Reading
from ..._reduced.cubature.errors import field_sizes
from ..._reduced.cubature.model import Chunk, CubatureModel
from ..._reduced.flows import Flows
from ..._types import Array
from ..validation import Examined, confirmed
from .draft import Draft

_NEAR = 0.6  # times the tolerance
_LOST = 2.0  # times the tolerance. A quick solve with this error may have stalled, far from its anchor.


class Observed(NamedTuple):
    """The quick route's answers, one in each row."""

    x: Array
    values: Array
    converged: Array
    raw_outputs: Array
    norms: Array  # (B, fields)

    def at(self, rows: Array | slice) -> "Observed":
        """Return some of the answers."""
        return Observed(*(part[rows] for part in self))

    @staticmethod
    def joined(parts: list["Observed"]) -> "Observed":
        """Return several batches of answers as one."""
        return Observed(*map(np.concatenate, zip(*parts, strict=True)))


def observe(reduced: CubatureModel, values: Array, route: int = 0) -> Observed:
    """Return one quick route's answers at `values` (B, m) of a model that is on NumPy."""

    def work(chunk: Chunk) -> Observed:
        outcome = reduced.solve_quickly(chunk, route)
        reading = reduced.engine_of(route).read(chunk.inputs, outcome.x)
        return Observed(np.asarray(outcome.x), chunk.inputs.values.copy(), outcome.converged, *reading)

    return reduced.share_out(reduced.engine_of(route), work, values)


class Validator:
    """What examines a cubature model in validation.

    It keeps the quick answers and their errors, from which the mesh-free estimate gets its margins.
    """

    def __init__(self, draft: Draft, reduced: CubatureModel) -> None:
        self._draft = draft
        self._reduced = reduced
        self._checker = ReducedChecker(reduced)
        self.observed = list[Observed]()
        self.errors = list[Errors]()
        observe(reduced, reduced.trained.stored.parameters[:1])  # This set-up is not timed.

    def screened(self, observed: Observed) -> Errors:
        """Return the errors of some quick answers, as the screen sees them. They are NaN if it cannot."""
        draft = self._draft
        if draft.screen is None:
            return Errors.unknown(self._reduced.case, len(observed.x))
        examples = draft.examples(draft.projection.expander.inputs(observed.values), observed.x)
        reading = Reading(observed.raw_outputs, observed.norms)
        with np.errstate(all="ignore"):
            errors = draft.screened(self._reduced.quick_engine, examples, reading)
        errors.fields[~observed.converged] = np.nan
        return errors

    def _solve_closer(self, observed: Observed, screened: Errors) -> None:
        """Put the second route's answers in place of those that are near the tolerance, as `evaluate` would."""
        worst = screened.worst(self._draft.collector.state.output_scales)
        rows = np.flatnonzero(worst > _NEAR * self._reduced.tolerance)
        if len(rows):
            closer = observe(self._reduced, observed.values[rows], route=1)
            screened.put(rows, self.screened(closer))
            for part, better in zip(observed, closer, strict=True):
                part[rows] = better

    def __call__(self, values: Array) -> Examined:
        """Solve some samples and estimate their errors. One whose quick answer fails or is far off is solved again."""
        reduced = self._reduced
        start = time.perf_counter()
        observed = observe(reduced, values)
        seconds = time.perf_counter() - start
        screened = self.screened(observed)
        self._solve_closer(observed, screened)

        def careful(rows: Array) -> Errors:
            return self._checker.errors(self._flows(observed.at(rows)))

        quick_errors, seconds_for_a_check = confirmed(self._draft.collector, screened, careful)

        lost = np.flatnonzero(~(quick_errors.worst_field() <= _LOST * reduced.tolerance))
        again = reduced.solve(values[lost], reduced.request(DEFAULTS, estimate=False))
        errors_again = self._checker.errors(again)
        raw = observed.raw_outputs.copy()
        raw[lost] = again.raw_outputs()

        # So far from the flow, the estimate may not settle. The gap to the careful answer is then the better one.
        gaps = self._gaps(observed.at(lost), again) if len(lost) else errors_again
        self.observed.append(observed)
        self.errors.append(quick_errors.with_rows(lost, Errors(*map(np.hypot, gaps, errors_again))))
        errors = quick_errors.with_rows(lost, errors_again)
        return Examined(errors, raw, seconds, checking_seconds=seconds_for_a_check * len(values))

    def _flows(self, observed: Observed) -> Flows:
        reduced = self._reduced
        values = observed.values
        outcome = Outcome.untried(reduced.backend.upload(observed.x))._replace(converged=observed.converged)
        return reduced.flows(values, outcome, outputs=reported(reduced.case, values, observed.raw_outputs))

    def _gaps(self, quick: Observed, careful: Flows) -> Errors:
        """Return how far the `quick` answers are from the `careful` ones."""
        reduced = self._reduced
        fields = careful.fields
        with np.errstate(all="ignore"):
            gaps = reduced.projection.distances(
                reduced.projection.expander.inputs(quick.values), quick.x, fields.host_coefficients()
            )
        in_fields = relative(gaps, field_sizes(reduced.trained, quick.norms))
        in_outputs = output_gaps(reported(reduced.case, quick.values, quick.raw_outputs), fields.outputs())
        return Errors(in_fields, in_outputs)

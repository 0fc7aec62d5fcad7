"""Error estimates that need no mesh: a regression on the integrand at a few points."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._case.anchors import Anchors
from ..._case.case import Case
from ..._case.results import reported, reported_change, reported_spread
from ..._case.unknowns import PRESSURE, VELOCITY, Layout
from ..._full_model.errors import Errors
from ..._full_model.scales import relative
from ..._numerics.tensors import row_norms
from ..._online.cubature.tables import Inputs
from ..._records.cubature import NOVELTY, OUTPUT_ERRORS, Cubature
from ..._runtime.tape.once import Recorded
from ..._types import Array, DeviceArray
from .engine import Reading
from .projection import Projection


class Projected(NamedTuple):
    """What a regression's columns say, before any margin. All are absolute."""

    outputs: Array  # (B, outputs), with their signs
    fields: Array  # (B, fields)
    novelty: Array  # (B,)

    @staticmethod
    def of(case: Case, columns: Layout, table: Array) -> "Projected":
        """Return what a `table` (B, columns) of a regression's results says."""
        groups = columns.parts(table)
        fields = case.layout.table({name: row_norms(groups[name]) for name in case.layout.names})
        return Projected(groups[OUTPUT_ERRORS], fields, row_norms(groups[NOVELTY]))

    def with_novelty(self, shares: Array) -> Array:
        """Return the fields' errors (B, fields), with their `shares` of the novelty added."""
        return np.hypot(self.fields, self.novelty[:, None] * shares)


def field_sizes(trained: Cubature, norms: Array) -> Array:
    """Return what the errors of the fields with these `norms` are relative to: (B, fields)."""
    layout = trained.case.layout
    speeds = layout.column(norms, VELOCITY)
    floors = {
        VELOCITY: np.full(len(speeds), trained.magnitudes.least_speed),
        PRESSURE: trained.magnitudes.least_pressure * speeds,
    }
    return np.maximum(norms, layout.table(floors))


def trend_terms(offsets: Array) -> Array:
    """Return the terms (B, 1 + m) of which the margins' logarithms are sums, from the `offsets` from the anchors."""
    return np.column_stack([np.ones(len(offsets)), offsets])


class QuickEstimator:
    """A cubature model's estimator of errors that needs no mesh, on one backend."""

    def __init__(self, trained: Cubature, projection: Projection, anchors: Anchors, backend: Backend) -> None:
        self._trained = trained
        self._anchors = anchors
        self._backend = backend
        (self._regression,) = trained.regression
        self._columns = self._regression.columns
        rule = self._regression.rule
        with backend.scope():
            self._system = projection.integrand_at(backend, projection.model.domain.weighted(rule.points, rule.factors))
            self._maps = backend.chosen_products(self._regression.maps)

    def _results(
        self, values: Array, offsets: Array, table: Array, raw_outputs: Array, norms: Array
    ) -> tuple[Array, ...]:
        """Return the outputs, and the errors of the fields and of the outputs, from the regression's `table`."""
        regression = self._regression
        case = self._trained.case
        found = Projected.of(case, self._columns, table)
        margins = np.exp(trend_terms(offsets) @ regression.trends.T)
        in_fields = margins * found.with_novelty(regression.novelty_shares)
        in_velocity = case.layout.column(in_fields, VELOCITY)
        least = np.hypot(in_velocity[:, None] * regression.output_shares, regression.output_floors)
        in_outputs = np.hypot(
            reported_change(case, values, raw_outputs, found.outputs), reported_spread(case, values, raw_outputs, least)
        )
        return reported(case, values, raw_outputs), relative(in_fields, field_sizes(self._trained, norms)), in_outputs

    @cached_property
    def _results_of_one(self) -> Recorded:
        case = self._trained.case
        m = len(case.parameters.names)
        widths = (m, m, self._columns.size, len(case.outputs), len(case.layout))
        return Recorded(self._results, [(1, width) for width in widths])

    def judged(self, inputs: Inputs, x: DeviceArray, reading: Reading) -> tuple[Array, Errors]:
        """Return the outputs that users see of some solved samples, and their errors."""
        backend = self._backend
        anchors, offsets = self._anchors.locate(inputs.values)
        table = self._maps(self._system.features_of(inputs, backend.xp.astype(x, backend.dtype)), anchors)
        arguments = (inputs.values, offsets, np.asarray(backend.download(table), dtype=float), *reading)
        if len(anchors) == 1 and backend.is_compiled:
            found = self._results_of_one(np.concatenate(arguments, axis=1)[0])
            outputs, *errors = (found[None, span] for span in self._results_of_one.spans)
        else:
            outputs, *errors = self._results(*arguments)
        return outputs, Errors(*errors)

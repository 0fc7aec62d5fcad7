"""Error estimates that need no mesh: a regression on the integrand at a few points."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._backends.generic import Backend
from ..._case.anchors import Anchors
from ..._case.case import Case
from ..._case.results import reported_change, reported_spread
from ..._case.unknowns import PRESSURE, VELOCITY, Layout
from ..._full_model.errors import Errors
from ..._full_model.scales import relative
from ..._online.cubature.tables import Inputs, stacked
from ..._physics.integrands import Values
from ..._physics.term import Field
from ..._records.cubature import NOVELTY, OUTPUT_ERRORS, Cubature, feature_points
from ..._types import Array, DeviceArray
from .engine import Reading
from .projection import Projection


def features(backend: Backend, case: Case, integrand: Values, points: int) -> DeviceArray:
    """Return every component of an `integrand` at its first `points`: (B, components * points)."""
    xp = backend.xp
    fields = [integrand[name] for name in case.layout.names]
    table = xp.concat([stacked(xp, Field(one.value[..., :points], one.gradient[..., :points])) for one in fields])
    by_sample: DeviceArray = xp.reshape(xp.permute_dims(table, (1, 0, 2)), (table.shape[1], -1))
    return by_sample


class Projected(NamedTuple):
    """What a regression's columns say, before any margin. All are absolute."""

    outputs: Array  # (B, outputs), with their signs
    fields: Array  # (B, fields)
    novelty: Array  # (B,)

    @staticmethod
    def of(case: Case, columns: Layout, table: Array) -> "Projected":
        """Return what a `table` (B, columns) of a regression's results says."""
        groups = columns.parts(table)
        fields = case.layout.table({name: norm(groups[name], axis=1) for name in case.layout.names})
        return Projected(groups[OUTPUT_ERRORS], fields, norm(groups[NOVELTY], axis=1))

    def with_novelty(self, shares: Array) -> Array:
        """Return the fields' errors (B, fields), with their `shares` of the novelty added."""
        return np.hypot(self.fields, np.outer(self.novelty, shares))


def field_sizes(trained: Cubature, projection: Projection, coefficients: Array) -> Array:
    """Return what the errors of the fields with these `coefficients` are relative to: (B, fields)."""
    layout = trained.case.layout
    norms = projection.norms(coefficients)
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
        self._projection = projection
        self._anchors = anchors
        self._backend = backend
        (self._regression,) = trained.regression
        self._columns = self._regression.columns
        self._points = feature_points(trained)
        with backend.scope():
            self._maps = backend.chosen_products(self._regression.maps)

    def errors(self, inputs: Inputs, reading: Reading) -> Errors:
        """Return the errors of some solved samples. They are infinite where the `inputs` are not described."""
        backend = self._backend
        regression = self._regression
        case = self._trained.case
        values = inputs.values
        anchors, offsets = self._anchors.locate(values)
        table = self._maps(features(backend, case, reading.integrand, self._points), anchors)
        found = Projected.of(case, self._columns, np.asarray(backend.download(table), dtype=float))

        margins = np.exp(trend_terms(offsets) @ regression.trends.T)
        in_fields = margins * found.with_novelty(regression.novelty_shares)
        in_velocity = case.layout.column(in_fields, VELOCITY)
        least = np.hypot(np.outer(in_velocity, regression.output_shares), regression.output_floors)
        in_outputs = np.hypot(
            reported_change(case, values, reading.raw_outputs, found.outputs),
            reported_spread(case, values, reading.raw_outputs, least),
        )
        sizes = field_sizes(self._trained, self._projection, reading.coefficients)
        return Errors(np.where(inputs.described[:, None], relative(in_fields, sizes), np.inf), in_outputs)

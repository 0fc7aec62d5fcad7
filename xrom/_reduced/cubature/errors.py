"""Error estimates that need no mesh: a regression on the integrand at a few points."""

from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._backends.generic import Backend
from ..._case.results import reported_change, reported_spread
from ..._full_model.errors import Errors
from ..._full_model.scales import relative
from ..._online.cubature import Inputs
from ..._physics.integrands import Values
from ..._records.cubature import NOVELTY_PROJECTIONS, Cubature, feature_points
from ..._records.patches import PRESSURE_PROJECTIONS
from ..._types import Array, DeviceArray
from .engine import Reading
from .projection import Projection


def features(backend: Backend, integrand: Values, points: int) -> DeviceArray:
    """Return every component of an `integrand` at its first `points`: (B, components * points)."""
    xp = backend.xp
    count = integrand.value.shape[-2]
    table = xp.concat([xp.reshape(part[..., :points], (-1, count, points)) for part in integrand])
    return xp.reshape(xp.permute_dims(table, (1, 0, 2)), (count, -1))


class Projected(NamedTuple):
    """What a regression's columns say, before any margin. All are absolute."""

    outputs: Array  # (B, outputs), with their signs
    fields: Array  # (B, 2)
    novelty: Array  # (B,)

    @staticmethod
    def of(table: Array, outputs: int) -> "Projected":
        ends = [outputs, -NOVELTY_PROJECTIONS - PRESSURE_PROJECTIONS, -NOVELTY_PROJECTIONS]
        raw, velocity, pressure, novelty = np.split(table, ends, axis=1)
        return Projected(raw, np.column_stack([norm(velocity, axis=1), norm(pressure, axis=1)]), norm(novelty, axis=1))


def field_sizes(trained: Cubature, projection: Projection, velocity: Array, pressure: Array) -> Array:
    """Return what the velocity's and the pressure's errors are relative to: (B, 2)."""
    speed, level = projection.norms(velocity, pressure).T
    least = trained.magnitudes
    return np.column_stack([np.maximum(speed, least.least_speed), np.maximum(level, least.least_pressure * speed)])


def trend_terms(trained: Cubature, values: Array, anchors: Array) -> Array:
    spread = trained.case.parameters.spread
    return np.column_stack([np.ones(len(values)), spread(values) - spread(trained.anchors.parameters)[anchors]])


class QuickEstimator:
    def __init__(self, trained: Cubature, projection: Projection, backend: Backend) -> None:
        self._trained = trained
        self._projection = projection
        self._backend = backend
        (self._regression,) = trained.regression
        self._points = feature_points(trained)
        with backend.scope():
            self._maps = backend.chosen_products(self._regression.maps)

    def errors(self, inputs: Inputs, anchors: Array, reading: Reading) -> Errors:
        backend = self._backend
        regression = self._regression
        case = self._trained.case
        values = inputs.values
        table = self._maps(features(backend, reading.integrand, self._points), anchors)
        found = Projected.of(np.asarray(backend.download(table), dtype=float), len(case.outputs))
        margins = np.exp(trend_terms(self._trained, values, anchors) @ regression.trends.T)
        fields = margins * np.hypot(found.fields, np.outer(found.novelty, regression.novelty_shares))
        least = np.hypot(np.outer(fields[:, 0], regression.output_shares), regression.output_floors)
        outputs = np.hypot(
            reported_change(case, values, reading.raw_outputs, found.outputs),
            reported_spread(case, values, reading.raw_outputs, least),
        )
        sizes = field_sizes(self._trained, self._projection, reading.velocity, reading.pressure)
        return Errors(np.where(inputs.described[:, None], relative(fields, sizes), np.inf), outputs)

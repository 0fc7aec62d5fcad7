"""Error estimates that need no mesh: a regression on the integrand at a few points."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._case.anchors import Anchors
from ..._case.blocks import block_of_each_unknown, leading_fields
from ..._case.case import Case
from ..._case.results import reported, reported_change, reported_spread
from ..._case.unknowns import PRESSURE, SWIRL, VELOCITY, Layout
from ..._full_model.errors import Errors
from ..._full_model.scales import relative
from ..._numerics.tensors import row_norms
from ..._online.cubature.tables import Inputs, used_features
from ..._physics.points import Setting
from ..._records.cubature import NOVELTY, OUTPUT_ERRORS, Cubature, Rule, features_at_a_point
from ..._runtime.tape.once import Recorded
from ..._types import Array, DeviceArray
from .engine import Reading
from .projection import Projection


class Projected(NamedTuple):
    """What a regression's columns say, before any margin. All are absolute."""

    outputs: Array  # (B, outputs), with their signs
    fields: Array  # (B, fields)
    novelty: Array  # (B, fields): that of each one's block

    @staticmethod
    def of(case: Case, columns: Layout, table: Array) -> "Projected":
        """Return what a `table` (B, columns) of a regression's results says."""
        groups = columns.parts(table)
        fields = case.layout.table({name: row_norms(groups[name]) for name in case.layout.names})
        blocks = block_of_each_unknown(case)
        by_block = row_norms(groups[NOVELTY].reshape(len(table), blocks[-1] + 1, -1))
        return Projected(groups[OUTPUT_ERRORS], fields, by_block[:, blocks])

    def with_novelty(self, shares: Array) -> Array:
        """Return the fields' errors (B, fields), with their `shares` of the novelty added."""
        return np.hypot(self.fields, self.novelty * shares)


def field_sizes(trained: Cubature, norms: Array) -> Array:
    """Return what the errors of the fields with these `norms` are relative to: (B, fields)."""
    layout = trained.case.layout
    magnitudes = trained.magnitudes
    norms = layout.shared(norms)
    floors = dict.fromkeys((VELOCITY, SWIRL), np.full(len(norms), magnitudes.least_speed))
    floors[PRESSURE] = magnitudes.least_pressure * layout.column(norms, VELOCITY)
    for name, least in magnitudes.least(trained.case).items():
        floors[name] = np.maximum(floors.get(name, np.zeros(len(norms))), least)
    return np.maximum(norms, layout.table(floors))


def trend_terms(offsets: Array) -> Array:
    """Return the terms (B, 1 + m) of which the margins' logarithms are sums, from the `offsets` from the anchors."""
    return np.column_stack([np.ones(len(offsets)), offsets])


def _begins_with_the_solvers_points(trained: Cubature, rule: Rule) -> bool:
    """Return whether a `rule` begins with the points of a model's fitted weights."""
    return trained.weights.size > 0 and np.array_equal(rule.points[: len(trained.cells.points)], trained.cells.points)


def _force_weights(trained: Cubature, tests: int, rule: Rule) -> Array:
    """Return the weights of the forces' `tests`, on the features at a `rule` that begins with the solver's points."""
    count = len(trained.cells.points)
    by_component = trained.weights[:, -tests:].reshape(-1, count, tests)
    return np.pad(by_component, ((0, 0), (0, len(rule.points) - count), (0, 0))).reshape(-1, tests)


class QuickEstimator:
    """A cubature model's estimator of errors that needs no mesh, on one backend."""

    def __init__(self, trained: Cubature, projection: Projection, anchors: Anchors, backend: Backend) -> None:
        self._trained = trained
        self._anchors = anchors
        self._backend = backend
        (self._regression,) = trained.regression
        self._columns = self._regression.columns
        rule = self._regression.rule
        self._has_solvers_points = _begins_with_the_solvers_points(trained, rule)
        maps = self._regression.maps
        at_points = features_at_a_point(trained.case) * len(rule.points)
        self._used = used_features(maps[:, :at_points])
        self._reads_the_boundary = maps.shape[1] > at_points
        self._leading_fields = leading_fields(trained.case)
        in_use = maps[:, : self._used]
        if self._reads_the_boundary:
            in_use = np.concatenate([in_use, maps[:, at_points:]], axis=1)
        with backend.scope():
            self._system = projection.integrand_at(backend, projection.model.domain.weighted(rule.points, rule.factors))
            self._maps = backend.chosen_products(in_use)
            self._force_weights = None
            if self._has_solvers_points and (tests := len(projection.reactions.tests)):
                self._force_weights = backend.upload(_force_weights(trained, tests, rule)[: self._used])

    def setting(self, inputs: Inputs) -> Setting:
        """Return some samples' geometry and data at the regression's points."""
        return self._system.cells.setting(inputs)

    def solvers_part(self, setting: Setting) -> Setting | None:
        """Return the part of that `setting` that the quick engine needs, if it has that and can lend it."""
        can_lend = self._has_solvers_points and not self._backend.kernels  # Those would copy a view at every step.
        return setting.at_the_first(len(self._trained.cells.points)) if can_lend else None

    def features(self, inputs: Inputs, setting: Setting, x: DeviceArray) -> DeviceArray:
        """Return all that the regression reads of some solved samples: (B, the features in use)."""
        xp = self._backend.xp
        x = xp.astype(x, self._backend.dtype, copy=False)
        table = self._system.features(setting, self._system.coefficients(inputs, x))[:, : self._used]
        if self._reads_the_boundary:
            table = xp.concat([table, *self._system.boundary_rows(inputs, x).values()], axis=1)
        return table

    def reactions(self, features: DeviceArray) -> Array | None:
        """Return what an engine's method of this name would, if these `features` hold all that it needs."""
        if self._force_weights is None:
            return None
        return self._backend.download(features[:, : self._used] @ self._force_weights)

    def _results(
        self, values: Array, offsets: Array, table: Array, raw_outputs: Array, norms: Array
    ) -> tuple[Array, ...]:
        """Return the outputs, and the errors of the fields and of the outputs, from the regression's `table`."""
        regression = self._regression
        case = self._trained.case
        found = Projected.of(case, self._columns, table)
        margins = np.exp(trend_terms(offsets) @ regression.trends.T)
        in_fields = margins * found.with_novelty(regression.novelty_shares)
        least = np.hypot(in_fields[:, self._leading_fields] * regression.output_shares, regression.output_floors)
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

    def judged(self, inputs: Inputs, features: DeviceArray, reading: Reading) -> tuple[Array, Errors]:
        """Return the outputs that users see of some solved samples, and their errors."""
        backend = self._backend
        anchors, offsets = self._anchors.locate(inputs.values)
        table = self._maps(features, anchors)
        arguments = (inputs.values, offsets, np.asarray(backend.download(table), dtype=float), *reading)
        if len(anchors) == 1 and backend.is_compiled:
            found = self._results_of_one(np.concatenate(arguments, axis=1)[0])
            outputs, *errors = (found[None, span] for span in self._results_of_one.spans)
        else:
            outputs, *errors = self._results(*arguments)
        return outputs, Errors(*errors)

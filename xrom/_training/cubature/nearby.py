"""Reduced flows near the solutions. What is fitted to them also holds on the solver's way to a solution."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from ..._case.anchors import Anchors
from ..._case.results import reported_change
from ..._case.unknowns import PRESSURE
from ..._full_model.scales import relative
from ..._records.cubature import StoredSolutions
from ..._reduced.cubature.guess import Interpolant
from ..._reduced.cubature.projection import Projection
from ..._types import Array
from .snapshots import Collector, sizes

_SHIFT = 0.02  # of the unit box: the step that shows how a solution changes with the parameters
_ALONG_SOLUTIONS = 0.5  # the size of a disturbance's part along that change, beside its random part
_TINY = float(np.finfo(float).tiny)


class Sizes(NamedTuple):
    """What the errors of some samples are relative to, as the nearest snapshots tell."""

    fields: Array  # (B, fields)
    importance: Array  # (B, outputs + 1): the relative error that a unit of each raw output, or of the level, makes


def output_importance(collector: Collector) -> Array:
    """Return, at each snapshot, the largest relative change in any output for each unit of each raw one."""
    case = collector.model.case
    state = collector.state
    raw = state.snapshots.raw_outputs
    steps = 1e-4 * abs(raw).max(axis=0) + 1e-150
    result = np.zeros(raw.shape)
    for column, step in enumerate(steps):
        change = reported_change(case, state.parameters, raw, step * np.eye(len(steps))[[column] * len(raw)])
        result[:, column] = np.nan_to_num(relative(change, state.output_scales), posinf=0).max(axis=1) / step
    return result


class NearbyFlows:
    """The source of fresh samples, of guesses at their solutions, and of disturbances."""

    def __init__(
        self, collector: Collector, projection: Projection, stored: StoredSolutions, draw: Callable[[int], Array]
    ) -> None:
        """Prepare to guess from the `stored` solutions. `draw` gives so many fresh samples."""
        self.draw = draw
        self.rng = np.random.default_rng(collector.options.seed)
        self._parameters = projection.case.parameters
        self._layout = projection.host_unknowns.layout
        self.guess = Interpolant(self._parameters, stored.parameters, stored.x, stored.stretch)
        self._snapshots = Anchors(self._parameters, collector.state.parameters, stored.stretch)
        self._field_sizes = sizes(collector.model, collector.state.snapshots)
        of_level = np.sqrt(collector.model.space.n_cells) / self._layout.column(self._field_sizes, PRESSURE)
        self._importance = np.column_stack([output_importance(collector), of_level])

    def sizes(self, values: Array) -> Sizes:
        """Return what the errors are relative to, at the parameters `values` (B, m)."""
        nearest = self._snapshots.nearest(values)
        return Sizes(self._field_sizes[nearest], self._importance[nearest])

    def shifted(self, values: Array, directions: Array) -> Array:
        """Return the samples a short way from `values` (B, m) along some `directions`, or back at the box's ends."""
        unit = self._parameters.spread(values)
        steps = _SHIFT * directions
        return self._parameters.from_unit(np.where(abs(unit + steps - 0.5) <= 0.5, unit + steps, unit - steps), True)

    def disturbances(self, values: Array, amplitudes: Array | float) -> Array:
        """Return random changes (B, n) of the unknowns, whose relative sizes are about the `amplitudes` (B, 1).

        A part of each leads towards the solution of another sample. Only that tells the flow's share in the
        integrand from the parameters'.
        """
        layout = self._layout
        scales = layout.repeated(self.sizes(values).fields)
        modes_of_own_field = layout.repeated(layout.table(layout.sizes))
        at_random = self.rng.standard_normal(scales.shape) / np.sqrt(modes_of_own_field)
        others = self.shifted(values, self.rng.standard_normal(values.shape))
        along_solutions = (self.guess(others) - self.guess(values)) / scales
        along_solutions /= norm(along_solutions, axis=1, keepdims=True) + _TINY
        return amplitudes * scales * (at_random + _ALONG_SOLUTIONS * along_solutions)

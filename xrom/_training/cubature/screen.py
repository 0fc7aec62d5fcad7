"""Quick error estimates for training's flows: the residual on the mesh, tested with adjoints at the nearest anchor.

They cost no solve. The estimate that needs no mesh is fitted to them.
"""

import numpy as np
from numpy.linalg import norm

from ..._case.anchors import Anchors
from ..._case.results import reported_change
from ..._case.unknowns import Layout
from ..._full_model.errors import Errors
from ..._full_model.model import FullModel, side_by_side
from ..._full_model.scales import relative
from ..._records.cubature import OUTPUT_ERRORS
from ..._runtime.threads import serial_blas
from ..._types import Array
from ..adjoints import adjoints, projection_counts
from ..clock import CUBATURE
from .snapshots import Collector

_ANCHORS_FOR_EACH_PARAMETER = 8
_MOST_ANCHORS = 16
_LEAST_STRETCH = 0.05
_SOLVES_FOR_AN_ANCHOR = 4  # It may take as long as so many snapshots, with all that follows from it.


def _stretch(collector: Collector, samples: Array) -> Array:
    """Return how much a step along each parameter changes Newton's matrix, as a share of the most that any does."""
    model = collector.model
    parameters = model.case.parameters
    layout = model.case.layout
    spread = parameters.spread(samples)
    steps = np.vstack([np.zeros(spread.shape[1]), np.diag(spread.std(axis=0))])
    points = parameters.from_unit(spread.mean(axis=0) + steps, logarithmic=True)
    states = collector.rough_states(points)
    changes = states[1:] - states[0]
    probe = (changes / (layout.norms(changes).max(axis=1, keepdims=True) + np.finfo(float).tiny)).sum(axis=0)
    probe = layout.joined({name: part for name, part in layout.parts(probe).items() if layout.unknowns[name].nodal})
    with serial_blas():
        data = [one.at(state) for one, state in zip(model.batch_data(points), states, strict=True)]
        slopes = np.array(
            [one.residual_slope(one.linearization(state), probe) for one, state in zip(data, states, strict=True)]
        )
        responses = model.saddle_of(data[0]).newton(data[0], states[0]).solve(slopes[1:] - slopes[0])
    rates = np.nan_to_num(norm(layout.velocity(responses), axis=1)) + np.finfo(float).tiny
    return (rates / rates.max()).clip(_LEAST_STRETCH)


class Screen:
    """Anchors that cover the box, and the adjoints of the outputs and the fields' projections at each."""

    def __init__(self, collector: Collector, samples: Array) -> None:
        """Place the anchors among some `samples`. If time is short there are fewer. It may be a `SingularError`.

        They lie closer together along the parameters that change Newton's matrix most.
        """
        model = collector.model
        self._case = model.case
        parameters = self._case.parameters
        wanted = min(_ANCHORS_FOR_EACH_PARAMETER * samples.shape[1], _MOST_ANCHORS)
        seconds = _SOLVES_FOR_AN_ANCHOR * float(np.median(collector.state.full_seconds or 0))
        count = max(1, collector.clock.affordable(wanted, seconds, CUBATURE))
        self.stretch = _stretch(collector, samples)
        self.anchors = Anchors.among(parameters, samples, count, self.stretch)
        self.projections = projection_counts(zones=1)
        self.columns = Layout({OUTPUT_ERRORS: len(self._case.outputs), **self.projections})
        states = collector.rough_states(self.anchors.points)

        def at_anchor(model: FullModel, number: int) -> Array:
            with serial_blas():
                return adjoints(model, self.anchors.points[number], states[number], self.projections, number).tests

        # (anchors * columns, size). Their sign is that of the correction to a flow.
        self.tests = -np.vstack(side_by_side(model, at_anchor, range(len(states))))

    def at_own_anchors(self, values: Array, tested: Array) -> Array:
        """Return each sample's own columns (B, columns), from a residual against all the `tests`."""
        by_anchor = tested.reshape(len(values), len(self.anchors), -1)
        return np.asarray(by_anchor[np.arange(len(values)), self.anchors.nearest(values)], dtype=float)

    def field_errors(self, table: Array) -> Array:
        """Return the fields' absolute errors (B, fields), from a `table` (B, columns)."""
        layout = self._case.layout
        return layout.table({name: norm(self.columns.part(table, name), axis=1) for name in layout.names})

    def errors(self, values: Array, table: Array, raw_outputs: Array, field_sizes: Array) -> Errors:
        """Return the errors that a `table` (B, columns) shows, in flows with these outputs and sizes."""
        in_outputs = reported_change(self._case, values, raw_outputs, self.columns.part(table, OUTPUT_ERRORS))
        return Errors(relative(self.field_errors(table), field_sizes), in_outputs)

"""Quick error estimates for training's flows: the residual on the mesh, tested with adjoints at the nearest anchor.

They cost no solve. The estimate that needs no mesh is fitted to them.
"""

import numpy as np
from numpy.linalg import norm

from ..._case.anchors import Anchors
from ..._case.blocks import turns_of_entries
from ..._case.results import reported_change, reported_spread
from ..._case.unknowns import VELOCITY, Layout
from ..._fem.data import Data
from ..._full_model.errors import Errors
from ..._full_model.model import FullModel, side_by_side
from ..._full_model.scales import relative
from ..._records.cubature import OUTPUT_ERRORS
from ..._runtime.spilling import spillable
from ..._runtime.threads import serial_blas
from ..._types import Array
from ..adjoints import ADJOINT_ACCURACY, adjoints, projection_counts
from ..clock import CUBATURE
from .separation import amplifications
from .snapshots import MOST_ANCHORS, Collector

_ANCHORS_FOR_EACH_PARAMETER = 8
_OF_ITS_STAGE = 0.5  # the share of the time that the adjoints take
_LEAST_STRETCH = 0.05
_MOST_RATIO = 10.0  # of a field's size to that at its anchor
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
    # A transported field counts by its own variation, beside the speed.
    typical = layout.magnitudes(states).mean(axis=0) + np.finfo(float).tiny ** 0.25
    units = np.where(
        [one.transported for one in layout.unknowns.values()], typical / layout.column(typical, VELOCITY), 1
    )
    probe = (changes / ((layout.norms(changes) / units).max(axis=1, keepdims=True) + np.finfo(float).tiny)).sum(axis=0)
    probe = layout.joined({name: part for name, part in layout.parts(probe).items() if layout.unknowns[name].nodal})
    turns = turns_of_entries(model.case, layout)

    def slope(data: Data, state: Array) -> Array:
        """Return the probe times what an anchor keeps of Newton's matrix."""
        linearization = data.linearization(state)
        parts = [own * data.residual_slope(linearization, own * probe) for own in turns == np.unique(turns)[:, None]]
        return np.sum(parts, axis=0)

    with serial_blas():
        data = [one.at(state) for one, state in zip(model.batch_data(points), states, strict=True)]
        slopes = np.array(list(map(slope, data, states)))
        factor = model.saddle_of(data[0]).newton(data[0], states[0])
        responses = factor.roughly(ADJOINT_ACCURACY).solve(slopes[1:] - slopes[0])
    is_nodal = [one.nodal for one in layout.unknowns.values()]
    rates = np.nan_to_num(norm((layout.norms(responses) / units)[:, is_nodal], axis=1)) + np.finfo(float).tiny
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
        wanted = min(_ANCHORS_FOR_EACH_PARAMETER * samples.shape[1], MOST_ANCHORS)
        seconds = _SOLVES_FOR_AN_ANCHOR * float(np.median(collector.state.full_seconds or 0))
        count = max(1, collector.clock.affordable(wanted, seconds, CUBATURE))
        self.amplifications = amplifications(model, collector.state.snapshots.states)
        self.stretch = _stretch(collector, samples)
        self.anchors = Anchors.among(parameters, samples, count, self.stretch)
        self.projections = projection_counts(zones=1, scalars=self._case.scalars)
        self.columns = Layout({OUTPUT_ERRORS: len(self._case.outputs), **self.projections})
        states = collector.rough_states(self.anchors.points)
        self._norms = self._case.layout.magnitudes(states)

        # (anchors * columns, size). Their sign is that of the correction to a flow.
        self.tests = spillable((len(states) * self.columns.size, states.shape[1]), model.memory)
        by_anchor = self.tests.reshape(len(states), self.columns.size, -1)

        def at_anchor(model: FullModel, number: int) -> int:
            with serial_blas():
                found = adjoints(model, self.anchors.points[number], states[number], self.projections, number)
            np.negative(found.tests, out=by_anchor[number])
            return number + 1

        def report(done: int) -> None:
            collector.report(f"adjoints at {done} of {len(states)} anchors", _OF_ITS_STAGE * done / len(states))

        side_by_side(model, at_anchor, range(len(states)), report)

    def at_own_anchors(self, values: Array, tested: Array, norms: Array | None = None) -> Array:
        """Return each sample's own columns (B, columns), from each block of a residual against all the `tests`.

        What the other blocks add to a passive field's error goes with that field's size, which may be far from that at
        the anchor. Given the samples' `norms` (B, fields), that is allowed for.
        """
        anchors = self.anchors.nearest(values)
        by_anchor = tested.reshape(len(values), -1, len(self.anchors), self.columns.size)
        by_block = np.array(by_anchor[np.arange(len(values)), :, anchors], dtype=float)
        if norms is not None:
            ratios = (norms / (self._norms[anchors] + np.finfo(float).tiny ** 0.5)).clip(max=_MOST_RATIO)
            for own_block, name in enumerate(self._case.transported, start=1):
                if name not in self._case.coupling.active:
                    others = np.arange(by_block.shape[1]) != own_block
                    ratio = self._case.layout.column(ratios, name)
                    self.columns.part(by_block, name)[:, others] *= ratio[:, None, None]
        return by_block.sum(axis=1)

    def field_errors(self, table: Array) -> Array:
        """Return the fields' absolute errors (B, fields), from a `table` (B, columns)."""
        layout = self._case.layout
        return layout.table({name: norm(self.columns.part(table, name), axis=1) for name in layout.names})

    def errors(self, values: Array, table: Array, raw_outputs: Array, field_sizes: Array) -> Errors:
        """Return the errors that a `table` (B, columns) shows, in flows with these outputs and sizes."""
        case = self._case
        in_fields = relative(self.field_errors(table), field_sizes)
        in_outputs = reported_change(case, values, raw_outputs, self.columns.part(table, OUTPUT_ERRORS))
        if self.amplifications.any():
            unseen = self.amplifications * case.layout.column(in_fields, VELOCITY)[:, None] * abs(raw_outputs)
            in_outputs = np.hypot(in_outputs, reported_spread(case, values, raw_outputs, unseen))
        return Errors(in_fields, in_outputs)

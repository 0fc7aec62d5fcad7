"""The raw outputs of a case that is not affine, and their derivatives by the flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._boundaries.given import at_nodes
from .._case.case import Case
from .._case.unknowns import VELOCITY
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._outputs.measures import Measure, measure
from .._outputs.moving_probe import Located, MovingProbes
from .._physics import integrands
from .._physics.integrands import Values
from .._physics.points import CaseAtPoints
from .._physics.term import Field
from .._types import Array

_STEP = 1e-6


class _Part(NamedTuple):
    """One integral of an output, with the case's data at its points."""

    kind: str  # as `integrands.measured` knows it, or "reaction"
    quadrature: Quadrature
    at_points: CaseAtPoints


class Measuring:
    """The integrals and the probes that make up a case's raw outputs, on the whole mesh."""

    def __init__(self, case: Case, space: Space) -> None:
        self._case = case
        self._space = space
        self.measures = [measure(case, space, output) for output in case.outputs.values()]
        self._parts = [self._parts_of(one) for one in self.measures]
        self._probe_columns = np.flatnonzero([one.is_probe for one in self.measures])
        probed = [self.measures[column].output for column in self._probe_columns]
        self._probes = MovingProbes(space, probed, case.moves) if probed else None

    def _parts_of(self, one: Measure) -> list[_Part]:
        """Return one output's integrals. A force's residual is one more, over the cells that touch its boundary."""
        parts = list[tuple[str, Quadrature]](one.integrals)
        if one.is_reaction:
            cells = np.flatnonzero(np.isin(self._space.mesh.cells, one.nodes).any(axis=1))
            parts.append(("reaction", Quadrature.in_cells(self._space, cells)))
        return [_Part(kind, quadrature, quadrature.tabulate(self._case)) for kind, quadrature in parts]

    def _located(self, count: int, displacements: Array | None, *, like_first: bool = False) -> Located:
        """Return where the probes lie on so many samples' shapes."""
        if self._probes is None:
            return Located({}, np.zeros((count, 0), dtype=bool))
        nodal = None if displacements is None else displacements.reshape(count, self._space.dimension, -1)
        return self._probes.located(count, at_nodes(nodal, self._probes.nodes), like_first=like_first)

    def _arm_changes(self, one: Measure, values: Array, displacements: Array | None) -> Array:
        """Return how far each sample's nodes have moved, as seen from a moment's centre. If none has, it is empty."""
        if not one.output.center:
            return np.zeros((0, self._space.mesh.nodes.size)) if displacements is None else displacements
        shifts = np.repeat(one.output.shifts(self._case.parameters, values), self._space.n_nodes, axis=1)
        return -shifts if displacements is None else displacements - shifts

    def _shares(
        self, one: Measure, part: _Part, values: Array, displacements: Array | None
    ) -> Callable[[Values], Array]:
        """Return the function that takes a flow at a part's points to each point's share of the output."""
        quadrature = part.quadrature
        at_points = part.at_points
        test = None
        moved = None if displacements is None else quadrature.displacement(quadrature.nodal(displacements))
        setting = at_points.setting(values, moved)
        if one.is_reaction:
            tests = one.tests(self._space, self._arm_changes(one, values, displacements))
            if len(tests) > 1:  # Each sample's is the unmoved mesh's, plus its own change.
                tests = tests[0] + tests[1:]
            test = quadrature.field(quadrature.nodal(tests))

        def shares(flow: Values) -> Array:
            if test is not None and part.kind == "reaction":
                return -integrands.paired({VELOCITY: test}, integrands.residual(at_points, setting, flow))
            found = integrands.measured(part.kind, at_points, setting, flow, None if test is None else test.value)
            return found / setting.weights.sum(axis=1, keepdims=True) if one.mean else found

        return shares

    def values(self, values: Array, displacements: Array | None, states: Array, *, like_first: bool = False) -> Array:
        """Return the raw outputs (B, outputs) of a batch of flows. A probe outside the mesh gives NaN.

        With `like_first`, every sample's probes take the first one's cells, as a derivative needs.
        """
        fields = self._case.layout.parts(states)
        result = np.zeros((len(values), len(self.measures)))
        located = self._located(len(values), displacements, like_first=like_first)
        result[:, self._probe_columns] = located.values(lambda name, at: fields[name][at.samples[:, None], at.entries])
        with np.errstate(all="ignore"):
            for number, one in enumerate(self.measures):
                for part in self._parts[number]:
                    shares = self._shares(one, part, values, displacements)
                    flow = part.quadrature.values(self._case.layout, fields)
                    result[:, number] += shares(flow).sum(axis=1)
        return result

    def slopes(self, point: Array, displacement: Array | None, state: Array) -> Array:
        """Return the derivatives (outputs, size) of one flow's raw outputs by its state."""
        layout = self._case.layout
        displacements = None if displacement is None else displacement[None]
        fields = layout.parts(state[None])
        result = np.zeros((len(self.measures), layout.size))
        for name, reading in self._located(1, displacements).readings.items():
            rows = self._probe_columns[reading.probes, None]
            np.add.at(layout.part(result, name), (rows, reading.entries), reading.weights)
        for number, one in enumerate(self.measures):
            for part in self._parts[number]:
                shares = self._shares(one, part, point[None], displacements)
                flow = part.quadrature.values(layout, fields)
                result[number] += part.quadrature.assembled(layout, _slopes(shares, flow))[0]
        return result


def _slopes(shares: Callable[[Values], Array], flow: Values) -> Values:
    """Return the derivatives of each point's share by the flow's values there.

    A share depends on its own point's values alone, so one difference serves all the points.
    """

    def by_each_entry(array: Array) -> Array:
        """Return the derivatives by each component of one `array` of the flow, which is changed and put back."""
        slopes = np.zeros(array.shape)
        step = _STEP * (abs(array).max() or 1.0)
        for component in np.ndindex(array.shape[:-2]):
            kept = array[component].copy()
            array[component] = kept + step
            ahead = shares(flow)
            array[component] = kept - step
            behind = shares(flow)
            array[component] = kept
            slopes[component] = (ahead - behind) / (2 * step)
        return slopes

    with np.errstate(all="ignore"):
        return {name: Field(by_each_entry(field.value), by_each_entry(field.gradient)) for name, field in flow.items()}

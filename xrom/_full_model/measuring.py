"""The raw outputs of a case that is not affine, and their derivatives by the flow."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from .._backends.numpy import NumPyBackend
from .._boundaries.given import at_nodes
from .._case.case import Case
from .._case.outputs import EXTREMES
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._outputs.integrals import REACTION, Integral
from .._outputs.measures import Measure, measure
from .._outputs.moving_probe import Located, MovingProbes, Touching
from .._outputs.roaming import RoamingValue
from .._physics.case_at_points import CaseAtPoints
from .._physics.points import Setting
from .._physics.term import Field, Values
from .._types import Array

_STEP = 1e-6


class _Batch(NamedTuple):
    """Some flows, each on its own shape."""

    values: Array
    displacements: Array | None
    states: Array


class _Part(NamedTuple):
    """One integral of an output, with the case's data at its points."""

    integral: Integral
    at_points: CaseAtPoints

    @staticmethod
    def of(integral: Integral) -> "_Part":
        return _Part(integral, integral.quadrature.tabulate(integral.case))

    def setting(self, batch: _Batch) -> Setting:
        quadrature = self.integral.quadrature
        moved = None
        if batch.displacements is not None and self.integral.needs.shape:
            moved = quadrature.displacement(quadrature.nodal(batch.displacements))
        setting = self.at_points.geometry(batch.values, moved)
        return self.at_points.with_data(batch.values, setting) if self.integral.needs.data else setting

    def flow(self, batch: _Batch) -> Values:
        case = self.integral.case
        needs = self.integral.needs
        vectors = {name: case.layout.part(batch.states, name) for name in needs.unknowns(case)}
        return self.integral.quadrature.values(case.layout, vectors, needs.without_gradients)


class Measuring:
    """The integrals and the probes that make up a case's raw outputs, on the whole mesh."""

    def __init__(self, case: Case, space: Space) -> None:
        self._case = case
        self._space = space
        self.measures = [measure(case, space, output) for output in case.outputs.values()]
        self._parts = [self._parts_of(one) for one in self.measures]
        self._probe_columns = np.flatnonzero([one.is_probe for one in self.measures])
        probed = [self.measures[column].output for column in self._probe_columns]
        self._probes = MovingProbes(NumPyBackend(), space, probed, case.moves) if probed else None
        self._roaming = {
            column: MovingProbes(NumPyBackend(), space, [one.output], moves=True)
            for column, one in enumerate(self.measures)
            if one.is_roaming_value
        }

    def _parts_of(self, one: Measure) -> list[_Part]:
        """Return one output's integrals. A force's residual is one more, over the cells that touch its boundary."""
        integrals = list(one.integrals)
        if one.is_reaction:
            is_touching = np.isin(self._space.mesh.cells, one.nodes).any(axis=1) & self._space.is_fluid
            quadrature = Quadrature.in_cells(self._space, np.flatnonzero(is_touching))
            integrals.append(Integral(self._case, one.output, REACTION, quadrature))
        return [_Part.of(integral) for integral in integrals]

    def _at_the_nodes_of(self, probes: MovingProbes, batch: _Batch) -> Array | None:
        shape = (len(batch.values), self._space.dimension, -1)
        return at_nodes(None if batch.displacements is None else batch.displacements.reshape(shape), probes.nodes)

    def _located(self, batch: _Batch, *, like_first: bool = False) -> Located:
        """Return where the probes lie on some samples' shapes."""
        count = len(batch.values)
        if self._probes is None:
            return Located({}, np.zeros((count, 0), dtype=bool))
        return self._probes.located(count, self._at_the_nodes_of(self._probes, batch), like_first=like_first)

    def _roaming_values(
        self, batch: _Batch, *, like_first: bool = False
    ) -> Iterator[tuple[int, RoamingValue, Touching]]:
        """Yield each roaming value's column, that value in the cells that hold its point, and where in those it is."""
        for column, probes in self._roaming.items():
            touching = probes.touching(len(batch.values), self._at_the_nodes_of(probes, batch), like_first=like_first)
            cells = np.union1d(touching.cells, [0])
            yield column, RoamingValue.among(self._case, self._space, self.measures[column].output, cells), touching

    def _arm_changes(self, one: Measure, batch: _Batch) -> Array:
        """Return how far each sample's nodes have moved, as seen from a moment's centre. If none has, it is empty."""
        displacements = batch.displacements
        if not one.output.center:
            return np.zeros((0, self._space.mesh.nodes.size)) if displacements is None else displacements
        shifts = np.repeat(one.output.shifts(self._case.parameters, batch.values), self._space.n_nodes, axis=1)
        return -shifts if displacements is None else displacements - shifts

    def _test(self, one: Measure, integral: Integral, batch: _Batch) -> Field | None:
        """Return what one integral is taken against, at its points, if anything."""
        tests = None if integral.test is None else integral.test[None]
        if one.is_reaction:
            tests = one.tests(self._space, self._arm_changes(one, batch))
            if len(tests) > 1:  # Each sample's is the unmoved mesh's, plus its own change.
                tests = tests[0] + tests[1:]
        return None if tests is None else integral.quadrature.field(integral.quadrature.nodal(tests))

    def _shares(self, one: Measure, part: _Part, batch: _Batch) -> Callable[[Values], tuple[Array, Array]]:
        """Return the function that takes a flow at a part's points to each point's share of the output, and weight."""
        setting = part.setting(batch)
        test = self._test(one, part.integral, batch)
        return lambda flow: part.integral.shares(part.at_points, setting, flow, test)

    def values(self, values: Array, displacements: Array | None, states: Array, *, like_first: bool = False) -> Array:
        """Return the raw outputs (B, outputs) of a batch of flows. A probe outside the mesh gives NaN.

        With `like_first`, every sample's probes take the first one's cells, as a derivative needs.
        """
        batch = _Batch(values, displacements, states)
        fields = self._case.layout.parts(states)
        result = np.zeros((len(values), len(self.measures)))
        located = self._located(batch, like_first=like_first)
        result[:, self._probe_columns] = located.values(lambda name, at: fields[name][at.samples[:, None], at.entries])
        with np.errstate(all="ignore"):
            for number, one in enumerate(self.measures):
                for part in self._parts[number]:
                    result[:, number] += part.integral.total(np, *self._shares(one, part, batch)(part.flow(batch)))
            for number, roaming, touching in self._roaming_values(batch, like_first=like_first):
                part = _Part.of(roaming.integral)
                result[:, number] = roaming.values(part.at_points, part.setting(batch), part.flow(batch), touching)
        return result

    def ranges(self, point: Array, displacement: Array | None, state: Array) -> Array:
        """Return how much the expression of each extreme varies in one flow, and 0 for the other outputs."""
        batch = _Batch(point[None], None if displacement is None else displacement[None], state[None])
        result = np.zeros(len(self.measures))
        with np.errstate(all="ignore"):
            for number, one in enumerate(self.measures):
                for part in self._parts[number] if one.output.kind in EXTREMES else ():
                    result[number] = np.ptp(self._shares(one, part, batch)(part.flow(batch))[0])
        return np.nan_to_num(result, posinf=0)

    def _assembled_slopes(self, part: _Part, shares: Callable[[Values], Array], flow: Values) -> Array:
        """Return the derivative (size,) of the sum of some `shares`, by the state that has this `flow`."""
        if not flow:
            return np.zeros(self._case.layout.size)
        return part.integral.quadrature.assembled(self._case.layout, _slopes(shares, flow))[0]

    def _integral_slope(self, one: Measure, part: _Part, batch: _Batch) -> Array:
        shares = self._shares(one, part, batch)
        flow = part.flow(batch)
        at_the_flow, weights = shares(flow)
        about = (at_the_flow.copy(), weights.copy())
        return self._assembled_slopes(part, lambda near: part.integral.linearized(*shares(near), about), flow)

    def _roaming_slope(self, roaming: RoamingValue, touching: Touching, batch: _Batch) -> Array:
        part = _Part.of(roaming.integral)
        setting = part.setting(batch)
        weights = roaming.weights(touching)
        about = roaming.variables(part.at_points, setting, part.flow(batch))
        at_its_point = roaming.interpolated(part.at_points, about, weights)

        def shares(near: Values) -> Array:
            """Return the value that each point's own change would give."""
            found = roaming.variables(part.at_points, setting, near)
            changed = {name: at_its_point[name] + weights * (found[name] - about[name]) for name in found}
            return roaming.of(part.at_points, setting, changed, count=weights.shape[1])

        return self._assembled_slopes(part, shares, part.flow(batch))

    def slopes(self, point: Array, displacement: Array | None, state: Array) -> Array:
        """Return the derivatives (outputs, size) of one flow's raw outputs by its state."""
        layout = self._case.layout
        batch = _Batch(point[None], None if displacement is None else displacement[None], state[None])
        result = np.zeros((len(self.measures), layout.size))
        for name, reading in self._located(batch).readings.items():
            rows = self._probe_columns[reading.probes, None]
            np.add.at(layout.part(result, name), (rows, reading.entries), reading.weights)
        with np.errstate(all="ignore"):
            for number, one in enumerate(self.measures):
                for part in self._parts[number]:
                    result[number] += self._integral_slope(one, part, batch)
            for number, roaming, touching in self._roaming_values(batch):
                result[number] = self._roaming_slope(roaming, touching, batch)
        return np.nan_to_num(result, posinf=0, neginf=0)


def _slopes(shares: Callable[[Values], Array], flow: Values) -> Values:
    """Return the derivatives of each point's share by the flow's values there.

    A share depends on its own point's values alone, so one difference serves all the points.
    """

    def by_each_entry(array: Array | None) -> Array | None:
        """Return the derivatives by each component of one `array` of the flow, which is changed and put back."""
        if array is None:
            return None
        slopes = np.zeros(array.shape)
        step = _STEP * (abs(array).max() or 1.0)
        for component in np.ndindex(array.shape[:-2]):
            kept = array[component].copy()
            array[component] = kept + step
            ahead = shares(flow).copy()
            array[component] = kept - step
            slopes[component] = (ahead - shares(flow)) / (2 * step)
            array[component] = kept
        return slopes

    return {name: type(field)(*map(by_each_entry, field)) for name, field in flow.items()}

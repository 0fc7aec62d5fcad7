"""The raw outputs of a case that is not affine, and their derivatives by the flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._boundaries.given import at_nodes
from .._case.case import Case
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._outputs.measures import Measure, measure
from .._outputs.moving_probe import Located, MovingProbe
from .._physics import integrands
from .._physics.integrands import Values
from .._physics.points import CaseAtPoints
from .._types import Array

_STEP = 1e-6


class _Part(NamedTuple):
    kind: str  # as `integrands.measured` knows it, or "reaction"
    quadrature: Quadrature
    at_points: CaseAtPoints


class Measuring:
    def __init__(self, case: Case, space: Space) -> None:
        self._case = case
        self._space = space
        self.measures = [measure(case, space, output) for output in case.outputs.values()]
        self._parts = [self._parts_of(one) for one in self.measures]
        self._probes = {
            number: MovingProbe(space, one.output, case.moves)
            for number, one in enumerate(self.measures)
            if one.is_probe
        }

    def _parts_of(self, one: Measure) -> list[_Part]:
        parts = [(kind, quadrature) for kind, quadrature in one.integrals if kind != "normal"]
        if one.is_reaction:
            cells = np.flatnonzero(np.isin(self._space.mesh.cells, one.nodes).any(axis=1))
            parts.append(("reaction", Quadrature.in_cells(self._space, cells)))
        return [_Part(kind, quadrature, quadrature.tabulate(self._case)) for kind, quadrature in parts]

    def _located(self, count: int, displacements: Array | None, *, like_first: bool = False) -> dict[int, Located]:
        nodal = None if displacements is None else displacements.reshape(count, self._space.dimension, -1)
        return {
            number: probe.located(count, at_nodes(nodal, probe.nodes), like_first=like_first)
            for number, probe in self._probes.items()
        }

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
        field = None
        setting = at_points.setting(
            values, None if displacements is None else quadrature.displacement(quadrature.nodal(displacements))
        )
        if one.is_reaction:
            tests = one.tests(self._space, self._arm_changes(one, values, displacements))
            field = quadrature.field(quadrature.nodal(tests if len(tests) == 1 else tests[0] + tests[1:]))

        def shares(flow: Values) -> Array:
            if field is not None and part.kind == "reaction":
                return -integrands.paired(
                    Values(*field, 0 * flow.pressure), integrands.residual(at_points, setting, flow)
                )
            found = integrands.measured(part.kind, at_points, setting, flow, None if field is None else field.value)
            return found / setting.weights.sum(axis=1, keepdims=True) if one.mean else found

        return shares

    def _probed(self, number: int, located: Located) -> tuple[int, Array, Array]:
        """Return which field a probe reads, the unknowns of each cell that touches it, and their weights."""
        space = self._space
        output = self.measures[number].output
        if output.kind == "velocity":
            return 0, space.unknowns(space.mesh.cells[located.cells])[output.component], located.velocity
        width = 1 + space.dimension
        return 1, width * located.cells[:, None] + np.arange(width), located.pressure

    def values(
        self, values: Array, displacements: Array | None, velocity: Array, pressure: Array, *, like_first: bool = False
    ) -> Array:
        """Return the raw outputs (B, outputs) of a batch of flows. A probe outside the mesh gives NaN.

        With `like_first`, every sample's probes take the first one's cells, as a derivative needs.
        """
        result = np.zeros((len(values), len(self.measures)))
        for number, located in self._located(len(values), displacements, like_first=like_first).items():
            field, unknowns, weights = self._probed(number, located)
            local = (velocity, pressure)[field][located.samples[:, None], unknowns]
            result[:, number] = located.totals(np.vecdot(local, weights), len(values))
        with np.errstate(all="ignore"):
            for number, (one, parts) in enumerate(zip(self.measures, self._parts, strict=True)):
                for part in parts:
                    shares = self._shares(one, part, values, displacements)
                    result[:, number] += shares(part.quadrature.values(velocity, pressure)).sum(axis=1)
        return result

    def slopes(self, point: Array, displacement: Array | None, velocity: Array, pressure: Array) -> tuple[Array, Array]:
        """Return one flow's outputs' derivatives by the velocity's unknowns and by the pressure's, a row for each."""
        displacements = None if displacement is None else displacement[None]
        count = len(self.measures)
        result = np.zeros((count, len(velocity))), np.zeros((count, len(pressure)))
        for number, located in self._located(1, displacements).items():
            field, unknowns, weights = self._probed(number, located)
            np.add.at(result[field][number], unknowns, weights)
        for number, (one, parts) in enumerate(zip(self.measures, self._parts, strict=True)):
            for part in parts:
                flow = part.quadrature.values(velocity[None], pressure[None])
                found = part.quadrature.assembled(_slopes(self._shares(one, part, point[None], displacements), flow))
                for total, row in zip(result, found, strict=True):
                    total[number] += row[0]
        return result


def _slopes(shares: Callable[[Values], Array], flow: Values) -> Values:
    """Return the derivatives of each point's share by the flow's values there.

    A share depends on its own point's values alone, so one difference serves all the points.
    """
    result = Values(*(np.zeros(part.shape) for part in flow))
    for part, slope in zip(flow, result, strict=True):
        step = _STEP * (abs(part).max() or 1.0)
        for entry in np.ndindex(part.shape[:-2]):
            kept = part[entry].copy()
            ends = []
            for sign in (1, -1):
                part[entry] = kept + sign * step
                with np.errstate(all="ignore"):
                    ends.append(shares(flow))
            part[entry] = kept
            slope[entry] = (ends[0] - ends[1]) / (2 * step)
    return result

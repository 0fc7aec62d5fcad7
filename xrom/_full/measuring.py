"""The raw outputs of one flow of a case that is not affine, and their derivatives by that flow."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._case.case import Case
from .._fem.given import at_nodes
from .._fem.measures import Measure, measure
from .._fem.moving_probe import Located, MovingProbe
from .._fem.sites import Sites
from .._fem.space import Space
from .._pointwise import integrands
from .._pointwise.cloud import Cloud
from .._pointwise.integrands import Values
from .._types import Array

_STEP = 1e-6


class _Part(NamedTuple):
    kind: str  # as `integrands.measured` knows it, or "reaction"
    sites: Sites
    cloud: Cloud


class Measuring:
    def __init__(self, case: Case, space: Space) -> None:
        self._case, self._space = case, space
        self.measures = [measure(case, space, output) for output in case.outputs.values()]
        self._parts = [self._parts_of(one) for one in self.measures]
        self._probes = {
            number: MovingProbe(space, one.output, case.moves)
            for number, one in enumerate(self.measures)
            if one.is_probe
        }

    def _parts_of(self, one: Measure) -> list[_Part]:
        parts = [(kind, sites) for kind, sites in one.integrals if kind != "normal"]
        if one.is_reaction:
            cells = np.flatnonzero(np.isin(self._space.mesh.cells, one.nodes).any(axis=1))
            parts.append(("reaction", Sites.in_cells(self._space, cells)))
        return [_Part(kind, sites, sites.cloud(self._case)) for kind, sites in parts]

    def located(self, displacement: Array | None, like: dict[int, Located] | None = None) -> dict[int, Located]:
        nodal = None if displacement is None else displacement.reshape(1, self._space.dimension, -1)
        return {
            number: probe.located(1, at_nodes(nodal, probe.nodes), like[number] if like else None)
            for number, probe in self._probes.items()
        }

    def _shares(
        self, one: Measure, part: _Part, point: Array, displacement: Array | None, test: Array | None
    ) -> Callable[[Values], Array]:
        """What gives each point's share of the output."""
        sites, cloud = part.sites, part.cloud
        moved = None if displacement is None else sites.displacement(sites.nodal(displacement[None]))
        setting, field = (
            cloud.setting(point[None], moved),
            None if test is None else sites.field(sites.nodal(test[None])),
        )

        def shares(flow: Values) -> Array:
            if field is not None and part.kind == "reaction":
                return -integrands.paired(Values(*field, 0 * flow.pressure), integrands.residual(cloud, setting, flow))
            found = integrands.measured(part.kind, cloud, setting, flow, None if field is None else field.value)
            return found / setting.weights.sum() if one.mean else found

        return shares

    def _test(self, one: Measure, displacement: Array | None) -> Array | None:
        if not one.is_reaction:
            return None
        moves = np.zeros((0, self._space.mesh.nodes.size)) if displacement is None else displacement[None]
        return one.tests(self._space, moves).sum(axis=0)

    def _probe_weights(self, number: int, located: Located) -> tuple[Array, Array]:
        space, output = self._space, self.measures[number].output
        velocity, pressure = np.zeros((space.dimension, space.n_nodes)), np.zeros((space.n_cells, 1 + space.dimension))
        if output.kind == "velocity":
            np.add.at(velocity[output.component], space.mesh.cells[located.cells], located.velocity)
        else:
            pressure[located.cells] = located.pressure
        return velocity.ravel(), pressure.ravel()

    def values(
        self,
        point: Array,
        displacement: Array | None,
        velocity: Array,
        pressure: Array,
        like: dict[int, Located] | None = None,
    ) -> Array:
        """A probe outside the mesh gives NaN."""
        result = np.zeros(len(self.measures))
        for number, located in self.located(displacement, like).items():
            by_velocity, by_pressure = self._probe_weights(number, located)
            result[number] = by_velocity @ velocity + by_pressure @ pressure if len(located.cells) else np.nan
        with np.errstate(all="ignore"):
            for number, (one, parts) in enumerate(zip(self.measures, self._parts, strict=True)):
                test = self._test(one, displacement)
                for part in parts:
                    flow = part.sites.values(velocity[None], pressure[None])
                    result[number] += self._shares(one, part, point, displacement, test)(flow).sum()
        return result

    def slopes(self, point: Array, displacement: Array | None, velocity: Array, pressure: Array) -> tuple[Array, Array]:
        """By the velocity's unknowns and by the pressure's, with a row for each output."""
        by_velocity, by_pressure = (
            np.zeros((len(self.measures), len(velocity))),
            np.zeros((len(self.measures), len(pressure))),
        )
        for number, located in self.located(displacement).items():
            by_velocity[number], by_pressure[number] = self._probe_weights(number, located)
        for number, (one, parts) in enumerate(zip(self.measures, self._parts, strict=True)):
            test = self._test(one, displacement)
            for part in parts:
                flow = part.sites.values(velocity[None], pressure[None])
                found = part.sites.assembled(_slopes(self._shares(one, part, point, displacement, test), flow))
                by_velocity[number] += found[0][0]
                by_pressure[number] += found[1][0]
        return by_velocity, by_pressure


def _slopes(shares: Callable[[Values], Array], flow: Values) -> Values:
    """Each point's share depends on its own values alone, so one difference serves them all."""
    result = Values(*(np.zeros(part.shape) for part in flow))
    for part, slope in zip(flow, result, strict=True):
        step = _STEP * (abs(part).max() or 1.0)
        for entry in np.ndindex(part.shape[:-2]):
            kept, ends = part[entry].copy(), []
            for sign in (1, -1):
                part[entry] = kept + sign * step
                with np.errstate(all="ignore"):
                    ends.append(shares(flow))
            part[entry], slope[entry] = kept, (ends[0] - ends[1]) / (2 * step)
    return result

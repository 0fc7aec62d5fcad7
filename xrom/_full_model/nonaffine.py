"""The full model of a case that is not affine. Each sample has its own mesh, equations and data."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from .._backends.numpy import NumPyBackend
from .._boundaries.given import GivenVelocities, TurningDirections, at_nodes
from .._fem.constraints import FreeSpace
from .._fem.couplings import Sample
from .._fem.data import Data
from .._fem.equations import Equations
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._fem.transport import Transport
from .._fem.transport_data import TransportData
from .._numerics.tangent import End
from .._physics.case_at_points import CaseAtPoints
from .._physics.integrands import weighted_load
from .._physics.points import Setting
from .._physics.resistance import Resistances
from .._types import Array
from .indicators import in_chunks
from .measuring import Measuring
from .model import FullModel, Neighbour


class NonAffineModel(FullModel):
    """The full model of a case that is not affine."""

    @cached_property
    def given(self) -> GivenVelocities:
        """The given velocities that are evaluated for each sample."""
        return GivenVelocities(NumPyBackend(), self.case, self.space)

    @cached_property
    def turning(self) -> TurningDirections | None:
        """The directions at the nodes whose walls turn with the shape, if there are any."""
        return TurningDirections(NumPyBackend(), self.case, self.space) if len(self.case.shape.turning_nodes) else None

    @cached_property
    def transport(self) -> Transport:
        """What the samples share of their scalars' equations."""
        return Transport(self.case, self.space, self.sweep(), self.free_velocities, lambda: self.is_iterative)

    @cached_property
    def measuring(self) -> Measuring:
        """What finds the raw outputs."""
        return Measuring(self.case, self.space)

    @cached_property
    def domain(self) -> Quadrature:
        """All the quadrature points of the unmoved mesh."""
        return Quadrature.in_cells(self.space, np.arange(self.space.n_cells), stabilized=bool(self.case.transported))

    @cached_property
    def case_on_domain(self) -> CaseAtPoints:
        """The case's data at all those points."""
        return self.domain.without_stabilization().tabulate(self.case)

    @cached_property
    def openings(self) -> Quadrature | None:
        """The quadrature points of the openings whose pressure is not the ambient one, if there are any."""
        sides = [formula.where for formula in self.case.loaded_openings]
        return Quadrature.on_sides(self.space, np.concatenate(sides)) if sides else None

    @cached_property
    def _case_on_openings(self) -> CaseAtPoints | None:
        return None if self.openings is None else self.openings.tabulate(self.case)

    @cached_property
    def resisting(self) -> list[Quadrature]:
        """The quadrature points of each opening that has a resistance."""
        return [Quadrature.on_sides(self.space, opening.where) for opening in self.case.formulas.resistance]

    @cached_property
    def _case_on_resisting(self) -> list[CaseAtPoints]:
        return [opening.tabulate(self.case) for opening in self.resisting]

    def batch_data(self, values: Array) -> list[Data]:
        with np.errstate(all="ignore"):
            displacements = self._displacements(values, None)
            if displacements is None:
                boundaries = self.boundaries(values, None)
                return [self._data(point, boundaries[row], self.equations, None) for row, point in enumerate(values)]
            nodal = displacements.reshape(len(values), self.case.dimension, self.space.n_nodes)
            spaces = [self.motion.moved(point, displacements[row]) for row, point in enumerate(values)]
            boundaries = self.boundaries(values, nodal)
            result = []
            for row, point in enumerate(values):
                equations = Equations(self.case, spaces[row], self.free_space(point[None], nodal[[row]]))
                result.append(self._data(point, boundaries[row], equations, nodal[[row]]))
            return result

    def boundaries(self, values: Array, nodal: Array | None) -> Array:
        """Return each sample's given velocities, on the mesh that its `nodal` displacements have moved."""
        case = self.case
        boundaries = np.array([case.boundary.combine(weights) for weights in case.weights(values).boundary])
        if len(self.given.unknowns) and len(values):
            boundaries[:, self.given.unknowns] = self.given.values(values, at_nodes(nodal, self.given.nodes))
        return boundaries

    def _data(self, point: Array, boundary: Array, equations: Equations, nodal: Array | None) -> Data:
        """Return one sample's data on its own shape. `nodal` (1, dimension, nodes) has its displacements, if any."""
        space = equations.space
        at_points = self.case_on_domain
        places = space.points.reshape(space.dimension, 1, -1)
        setting = at_points.with_data(point[None], Setting(parameters=point[:, None, None], places=places))

        def by_cell(values: Array) -> Array:
            return np.broadcast_to(values, (1, space.volume.size)).reshape(space.volume.shape)

        def law(rate: Array) -> Array:
            return by_cell(at_points.viscosity_at(setting, rate.reshape(1, -1)))

        resistances = self._resistances(point[None], nodal)
        opening_load = self._opening_load(point, nodal)
        data = Data(
            equations=equations,
            viscosity=law(np.ones(space.volume.shape)),
            other_coefficients={name: by_cell(setting.coefficients[name]) for name in self.case.formulas.coefficients},
            boundary=boundary,
            load=self._body_load(at_points.load_in(setting, {}), space) + opening_load,
            resistances=resistances and Resistances(resistances.fluxes[0], resistances.values[0]),
            displacement=None if nodal is None else nodal.ravel(),
            law=law if self.case.shear_dependent else None,
        )
        if not self.case.scalars:
            return data
        transport = self.transport
        sample = Sample(
            transport=transport,
            space=space,
            setting=transport.sweep.setting(point[None], None if nodal is None else nodal.reshape(1, -1)),
            side_settings=transport.side_settings(point[None], nodal),
            given=transport.given_states(point[None], nodal)[0],
        )
        return TransportData(**vars(data), sample=sample, opening_load=opening_load, solved=tuple(self.case.scalars))

    def _resistances(self, values: Array, nodal: Array | None) -> Resistances | None:
        """Return some samples' resistances on their own shapes, if the case has any."""
        if not self.resisting:
            return None
        fluxes = np.zeros((len(values), len(self.resisting), self.case.dimension, self.space.n_nodes))
        for number, (opening, at_points) in enumerate(zip(self.resisting, self._case_on_resisting, strict=True)):
            displacement = None if nodal is None else opening.displacement(nodal[:, :, opening.nodes])
            setting = at_points.geometry(values, displacement)
            fluxes[:, number][..., opening.nodes] = opening.tested(setting.normals * setting.weights)
        return Resistances(fluxes.reshape(len(values), len(self.resisting), -1), self.case.resistances(values))

    def _body_load(self, force: Array | None, space: Space) -> Array:
        """Return the load of a body `force` at the quadrature points, if there is one, on one sample's shape."""
        if force is None:
            return np.zeros(space.dimension * space.n_nodes)
        local = space.values.T @ (force * space.volume.ravel()).reshape(space.dimension, *space.volume.shape)
        return np.concatenate([np.bincount(space.connectivity.ravel(), part.ravel(), space.n_nodes) for part in local])

    def _opening_load(self, point: Array, nodal: Array | None) -> Array:
        """Return the load of the pressures on one sample's openings."""
        load = np.zeros((self.space.dimension, self.space.n_nodes))
        if self.openings is not None:
            load[:, self.openings.nodes] = self._opening_loads(point[None], nodal)[0]
        return load.ravel()

    def _opening_loads(self, values: Array, nodal: Array | None) -> Array:
        """Return the loads (B, dimension, their nodes) of the `openings`, which there must be."""
        openings = self.openings
        assert openings is not None and self._case_on_openings is not None
        displacement = None if nodal is None else openings.displacement(nodal[:, :, openings.nodes])
        return openings.tested(weighted_load(self._case_on_openings.setting(values, displacement)))

    def add_boundary(self, values: Array, displacements: Array | None, states: Array, rows: Array) -> None:
        """Add the openings' pressures and resistances, and the scalars' inflows, to the `rows` of a batch of flows."""
        nodal = None if displacements is None else displacements.reshape(len(values), self.case.dimension, -1)
        momentum = self.case.layout.velocity(rows)
        if self.openings is not None:
            unknowns = self.space.unknowns(self.openings.nodes)
            momentum[:, unknowns] -= self._opening_loads(values, nodal)
        if resistances := self._resistances(values, nodal):
            momentum += resistances.rows(self.case.layout.velocity(states))
        if self.case.scalars:
            self.transport.add_inflows(self.transport.side_settings(values, nodal), states, rows, self.case.scalars)

    def free_space(self, values: Array, nodal: Array) -> FreeSpace:
        """Return the velocities that one shape leaves free. Unless its walls turn, they are the unmoved mesh's."""
        if self.turning is None:
            return self.free_velocities
        projectors = self.case.constraints.projectors.copy()
        projectors[self.turning.rows] = self.turning.projectors(values, nodal[:, :, self.turning.nodes])[0]
        return FreeSpace(self.space, self.case.fixed_nodes, replace(self.case.constraints, projectors=projectors))

    def raw_outputs(self, values: Array, states: Array, data: list[Data] | None = None) -> Array:
        result = np.full((len(values), len(self.case.outputs)), np.nan)
        solved = np.isfinite(self.case.layout.velocity(states).sum(axis=1))
        for rows in in_chunks(self, np.flatnonzero(solved)):
            displacements = self._displacements(values[rows], data and [data[row] for row in rows])
            result[rows] = self.measuring.values(values[rows], displacements, states[rows])
        return result

    def _displacements(self, values: Array, data: list[Data] | None) -> Array | None:
        """Return the nodes' displacements in each sample, from their `data` if those are at hand; or None."""
        if not self.case.moves:
            return None
        return np.array([one.displacement for one in data]) if data else self.motion.displacements(values)

    def output_slopes(self, point: Array, data: Data, state: Array) -> Array:
        return self.measuring.slopes(point, data.displacement, state)

    def output_ranges(self, point: Array, data: Data, state: Array) -> Array:
        return self.measuring.ranges(point, data.displacement, state)

    def _neighbours(self, point: Array, parameter: int, data: Data, state: Array) -> list[End[Neighbour]]:
        """Return the ends of a short finite difference, which is good to about eight digits."""

        def outputs(other_point: Array, other_data: Data, other_state: Array) -> Array:
            # The known flow comes first, so that a probe stays in the same cell at the ends.
            values = np.array([point, other_point])
            displacements = self._displacements(values, [data, other_data])
            return self.measuring.values(values, displacements, np.array([state, other_state]), like_first=True)[1]

        points, lengths, weights = self.case.parameters.stencil(point, parameter)
        ends = []
        for number, other_data in enumerate(self.batch_data(points)):
            neighbour = Neighbour(other_data, partial(outputs, points[number], other_data))
            ends.append(End(neighbour, lengths[number], weights[number]))
        return ends

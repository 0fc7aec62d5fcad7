"""The full model of a case that is not affine. Each sample has its own mesh, equations and data."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .._boundaries.given import GivenVelocities, TurningDirections, at_nodes
from .._case.case import Constraints
from .._fem.equations import Data, Equations
from .._fem.quadrature import Quadrature
from .._fem.space import Space
from .._physics.integrands import weighted_load
from .._physics.points import CaseAtPoints, Setting
from .._types import Array
from .indicators import in_chunks
from .measuring import Measuring
from .model import FullModel
from .saddle import Factor
from .tangent import Stencil, flows_along_tangent


class NonAffineModel(FullModel):
    @cached_property
    def given(self) -> GivenVelocities:
        return GivenVelocities(self.case, self.space)

    @cached_property
    def turning(self) -> TurningDirections | None:
        return TurningDirections(self.case, self.space) if len(self.case.shape.turning_nodes) else None

    @cached_property
    def measuring(self) -> Measuring:
        return Measuring(self.case, self.space)

    @cached_property
    def domain(self) -> Quadrature:
        return Quadrature.in_cells(self.space, np.arange(self.space.n_cells))

    @cached_property
    def case_on_domain(self) -> CaseAtPoints:
        return self.domain.tabulate(self.case)

    @cached_property
    def openings(self) -> Quadrature | None:
        """The quadrature points of the openings whose pressure is not the ambient one, if there are any."""
        sides = [formula.where for formula in self.case.loaded_openings]
        return Quadrature.on_sides(self.space, np.concatenate(sides)) if sides else None

    @cached_property
    def _case_on_openings(self) -> CaseAtPoints | None:
        return None if self.openings is None else self.openings.tabulate(self.case)

    def batch_data(self, values: Array) -> list[Data]:
        with np.errstate(all="ignore"):
            case = self.case
            moves = self._displacements(values, None)
            nodal = None if moves is None else moves.reshape(len(values), *case.mesh.nodes.T.shape)
            spaces = [self.motion.moved(*one) for one in zip(values, moves, strict=True)] if moves is not None else []
            boundaries = np.array([case.boundary.combine(weights) for weights in case.weights(values).boundary])
            if len(self.given.unknowns) and len(values):
                boundaries[:, self.given.unknowns] = self.given.values(values, at_nodes(nodal, self.given.nodes))
            if nodal is None:
                return [
                    self._data(point, boundary, self.space, None)
                    for point, boundary in zip(values, boundaries, strict=True)
                ]
            return [self._data(*one) for one in zip(values, boundaries, spaces, nodal[:, None], strict=True)]

    def _data(self, point: Array, boundary: Array, space: Space, nodal: Array | None) -> Data:
        case = self.case
        values = point[None]
        equations = self.equations if nodal is None else Equations(case, space, self._constraints(values, nodal))
        at_points = self.case_on_domain
        shape = space.volume.shape
        places = space.points.reshape(case.dimension, 1, -1)
        setting = at_points.with_data(values, Setting(values.T[..., None], places, None, None, None, None, None))
        load = np.zeros((case.dimension, space.n_nodes))
        if setting.load is not None:
            load[:, self.domain.nodes] = self.domain.tested(setting.load * space.volume.ravel())[0]
        if self.openings is not None and self._case_on_openings is not None:
            moved = None if nodal is None else self.openings.displacement(nodal[:, :, self.openings.nodes])
            load[:, self.openings.nodes] += self.openings.tested(
                weighted_load(self._case_on_openings.setting(values, moved))
            )[0]

        def law(rate: Array) -> Array:
            return np.broadcast_to(at_points.viscosity_at(setting, rate.reshape(1, -1)), (1, rate.size)).reshape(shape)

        data = Data(equations, np.ones(shape), boundary, load.ravel(), 0.0, None if nodal is None else nodal.ravel())
        return data._replace(law=law if case.shear_dependent else None).with_viscosity(law(np.ones(shape)))

    def _constraints(self, values: Array, nodal: Array) -> Constraints:
        if self.turning is None:
            return self.case.constraints
        projectors = self.case.constraints.projectors.copy()
        projectors[self.turning.rows] = self.turning.projectors(values, nodal[:, :, self.turning.nodes])[0]
        return replace(self.case.constraints, projectors=projectors)

    def raw_outputs(self, values: Array, velocity: Array, pressure: Array, data: list[Data] | None = None) -> Array:
        result = np.full((len(values), len(self.case.outputs)), np.nan)
        for rows in in_chunks(self, np.flatnonzero(np.isfinite(velocity.sum(axis=1)))):
            moves = self._displacements(values[rows], data and [data[row] for row in rows])
            result[rows] = self.measuring.values(values[rows], moves, velocity[rows], pressure[rows])
        return result

    def _displacements(self, values: Array, data: list[Data] | None) -> Array | None:
        if not self.case.moves:
            return None
        return np.array([one.displacement for one in data]) if data else self.motion.displacements(values)

    def _raw_slopes(
        self, point: Array, parameter: int, data: Data, velocity: Array, pressure: Array, factor: Factor
    ) -> Array:
        """Return the derivatives by short finite differences, which are good to about eight digits."""
        points, lengths, weights = self.case.parameters.stencil(point, parameter)
        stencil = Stencil(self.batch_data(points), lengths, weights)
        velocities, pressures = flows_along_tangent(factor, stencil, velocity, pressure)

        # The flow itself comes first, so that a probe stays in the same cell at the ends.
        values = np.vstack([point, points])
        velocities = np.vstack([velocity, velocities])
        pressures = np.vstack([pressure, pressures])
        displacements = self._displacements(values, [data, *stencil.data])
        outputs = self.measuring.values(values, displacements, velocities, pressures, like_first=True)
        return weights @ outputs[1:]

"""One set of cubature points on one backend: solves, outputs and gradients for a chunk of samples."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._online.anchored import AnchoredSolver
from ..._online.batch import Outcome
from ..._online.cubature import Batch, CubatureSystem, Inputs
from ..._online.fused.cubature import cubature_system
from ..._physics.integrands import Values
from ..._records.cubature import Cubature, feature_points
from ..._types import Array, DeviceArray
from .outputs import CubatureOutputs
from .projection import Projection

_STAGE_STEPS = 20
_STAGE_TOL = 1e-3
_SHORTEST_STRIDE = 1 / 256
_FROZEN_SHARE = 0.25  # of the tolerance. A step at a frozen viscosity is about this part of the error.


class Reading(NamedTuple):
    """What is read from some solved samples. All but the `integrand` is on the host."""

    velocity: Array  # the coefficients of the whole basis, as are the next
    pressure: Array
    raw_outputs: Array
    integrand: Values  # at some points, which begin with the rule's first


class Engine:
    def __init__(self, trained: Cubature, projection: Projection, backend: Backend, *, every_point: bool) -> None:
        self.backend = backend
        self.projection = projection
        self._trained = trained
        self._every_point = every_point
        cells = projection.model.domain
        cells = cells if every_point else cells.weighted(trained.cells.points, trained.cells.factors)
        self._cells = cells
        self.system = projection.system(backend, cells)
        self.solver = AnchoredSolver(self.system, trained.magnitudes.stress)
        self._inverses = backend.chosen_products(trained.anchors.inverses.mT)

    @cached_property
    def outputs(self) -> CubatureOutputs:
        motion = self.projection.expander.motion(self._trained.stored.parameters)[0]
        rules = None if self._every_point else self._trained.integrals
        return CubatureOutputs(self.projection, self.backend, rules, motion)

    @cached_property
    def _watched(self) -> CubatureSystem:
        """The equations on the points that a reading needs: the first ones, and those that the forces test."""
        space = self.projection.model.space
        tests = self.projection.reactions.tests
        nodes = np.nonzero(tests)[1] % space.n_nodes
        tested: Array = np.isin(space.mesh.cells[self._cells.points.cells], nodes).sum(axis=1) > 0
        tested[: feature_points(self._trained)] = True
        tables = self.projection.tables(self.backend, self._cells.weighted(np.flatnonzero(tested)))
        return cubature_system(self.backend, self.system.unknowns, tables, None)

    def prepare(self) -> None:
        """Make now whatever threads will share."""
        with self.backend.scope():
            _ = self.outputs, self._watched

    def chunks(self, count: int) -> list[slice]:
        d = self.projection.case.dimension
        return self.backend.pointwise_chunks(count, self.system.cells.at_points.size * d * d)

    def solve(self, batch: Batch, guess: Array, anchors: Array, tol: float, limit: int) -> Outcome:
        return self.solver.solve(batch, self.backend.upload(guess), anchors, self._inverses, tol, limit)

    def _batch_at(self, point: Array) -> Batch:
        return self.system.batch(self.projection.expander.inputs(point[None]))

    def newton(self, point: Array, guess: Array, tol: float, limit: int, *, frozen_viscosity: bool = False) -> Outcome:
        """Solve one sample by Newton's method, with a new matrix at every step."""
        batch = self._batch_at(point)
        x = self.backend.upload(guess[None])
        for step in range(1, limit + 1):
            outcome = self.solver.solve_alone(batch, x, tol, 1, frozen_viscosity=frozen_viscosity)
            x = outcome.x
            outcome.iterations[0] = step
            if outcome.converged[0] or not np.isfinite(self.backend.download(x)).all():
                break
        return outcome

    def _nearest_solution(self, point: Array) -> tuple[Array, Array]:
        """Return the parameters and the unknowns of the stored solution that is nearest to a sample."""
        stored = self._trained.stored
        nearest = self.projection.case.parameters.distances(point[None], stored.parameters).argmin()
        return stored.parameters[nearest], stored.x[nearest]

    def rescued(self, point: Array, tol: float, limit: int) -> Outcome:
        """Solve one sample that its anchor's matrix could not.

        Newton's method diverges, even from close by, in a fluid that thins faster than the root of the shear rate.
        Freezing the viscosity in each step (Kachanov's method) is slower, but converges for any fluid that thins.
        """
        if not self.projection.case.shear_dependent:
            return self.continued(point, tol, limit)
        first = self.continued(point, tol, -(-limit // 3))
        steps = int(first.iterations[0])
        if first.converged[0] or steps >= limit:
            return first
        start = self._nearest_solution(point)[1]
        second = self.newton(point, start, _FROZEN_SHARE * tol, limit - steps, frozen_viscosity=True)
        return second._replace(iterations=steps + second.iterations)

    def continued(self, point: Array, tol: float, limit: int) -> Outcome:
        """Solve one sample by continuation, along the line from the nearest stored solution."""
        origin, start = self._nearest_solution(point)
        x = self.backend.upload(start[None])
        reached = 0.0
        stride = 1.0
        steps = 0
        polishing = False
        while steps < limit and stride >= _SHORTEST_STRIDE:
            goal = min(1.0, reached + stride)
            batch = self._batch_at(point if goal == 1 else origin + goal * (point - origin))
            aim = tol if polishing else max(tol, _STAGE_TOL)
            outcome = self.solver.solve_alone(batch, x, aim, min(_STAGE_STEPS, limit - steps))
            steps += int(outcome.iterations[0])
            if outcome.converged[0] and goal == 1 and aim == tol:
                return outcome._replace(iterations=np.array([steps]))
            if outcome.converged[0]:
                x = outcome.x
                reached = goal
                stride = 2 * stride
                polishing = goal == 1
            else:
                x = outcome.x if polishing else x
                stride = min(stride, 1 - reached if reached < 1 else 1) / 2
        return outcome._replace(converged=np.array([False]), iterations=np.array([steps]))

    def read(self, inputs: Inputs, x: DeviceArray, *, like_first: bool = False) -> Reading:
        download = self.backend.download
        integrand = self._watched.integrand(self._watched.batch(inputs), x)
        velocity, modes = self.projection.expanded(inputs, download(x))
        pressure = self.outputs.pressure(inputs, velocity, modes)
        residuals = download(self._watched.cells.reactions.tested_momentum(integrand))
        raw = self.outputs.values(inputs, velocity, pressure, residuals, like_first=like_first)
        return Reading(velocity, pressure, raw, integrand)

    def gradients(self, point: Array, x: Array) -> Array:
        """Return one sample's raw gradients (outputs, m), by the linearised equations and short differences.

        The backend must be NumPy in float64.
        """
        stencils = [self.projection.case.parameters.stencil(point, i) for i in range(len(point))]
        points, lengths, weights = (np.concatenate(column) for column in zip(*stencils, strict=True))
        owners = np.repeat(np.eye(len(point)), [len(stencil[0]) for stencil in stencils], axis=1)
        inputs = self.projection.expander.inputs(np.vstack([point, points]))
        batch = self.system.batch(inputs)
        repeated = np.tile(x, (1 + len(points), 1))
        matrix = self.system.jacobian(self._batch_at(point), x[None])[0]
        slopes = (owners * weights) @ self.system.residual(batch, repeated)[1:]
        tangents = -slopes @ self.backend.inverse(matrix[None])[0].T
        repeated[1:] += (owners * lengths).T @ tangents
        return ((owners * weights) @ self.read(inputs, repeated, like_first=True).raw_outputs[1:]).T

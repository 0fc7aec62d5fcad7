"""The engine of a cubature model: one set of points on one backend."""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from ..._backends.generic import Backend
from ..._case.unknowns import VELOCITY
from ..._numerics.tangent import End
from ..._online.batch import Outcome
from ..._online.cubature.anchored import solve_anchored
from ..._online.cubature.equations import CubatureEquations, CubatureSystem, Openings
from ..._online.cubature.tables import Inputs
from ..._online.fused.cubature import cubature_system
from ..._physics.integrands import Values
from ..._records.cubature import Cubature, feature_points
from ..._runtime.threads import slices
from ..._types import Array, DeviceArray
from ..engine import Engine, Neighbours
from .outputs import CubatureOutputs
from .projection import Projection


class Reading(NamedTuple):
    """What is read from some solved samples. All but the `integrand` is on the host."""

    coefficients: Array  # of the whole bases
    raw_outputs: Array
    integrand: Values  # at some points, which begin with the rule's first


class CubatureEngine(Engine):
    """A cubature model on one backend, with its own points or with `every_point` of the mesh."""

    def __init__(
        self,
        trained: Cubature,
        projection: Projection,
        backend: Backend,
        on_host: "Callable[[], CubatureEngine]",
        *,
        every_point: bool,
    ) -> None:
        """Upload the tables. `on_host` gives the same engine on NumPy in float64, which finite differences need."""
        self.backend = backend
        self.projection = projection
        self.trained = trained
        self._on_host = on_host
        self._every_point = every_point
        domain = projection.model.domain
        self._cells = domain if every_point else domain.weighted(trained.cells.points, trained.cells.factors)
        self.system = projection.system(backend, self._cells, trained.magnitudes.stress)
        self._inverses = backend.chosen_products(trained.anchors.inverses.mT)

    @cached_property
    def _outputs(self) -> CubatureOutputs:
        motion, _ = self.projection.expander.motion(self.trained.stored.parameters)
        rules = None if self._every_point else self.trained.integrals
        return CubatureOutputs(self.projection, self.backend, rules, motion)

    @cached_property
    def _watched(self) -> CubatureSystem:
        """The equations on the points that a reading needs: the first ones, and those that the forces test."""
        space = self.projection.model.space
        tested_nodes = np.nonzero(self.projection.reactions.tests)[1] % space.n_nodes
        nodes_of_points = space.mesh.cells[self._cells.points.cells]
        needed: Array = np.isin(nodes_of_points, tested_nodes).sum(axis=1) > 0
        needed[: feature_points(self.trained)] = True
        tables = self.projection.tables(self.backend, self._cells.weighted(np.flatnonzero(needed)))
        return cubature_system(self.backend, self.system.unknowns, tables, Openings())

    def prepare(self) -> None:
        """Make now whatever threads will share."""
        with self.backend.scope():
            _ = self._outputs, self._watched

    def chunks(self, count: int) -> list[slice]:
        gradient_size = self.system.cells.at_points.size * self.projection.case.dimension**2
        return self.backend.pointwise_chunks(count, gradient_size)

    def gradient_chunks(self, count: int) -> list[slice]:
        return slices(count, 1)

    def equations(self, values: Array) -> CubatureEquations:
        return self.system.equations(self.projection.expander.inputs(values))

    def solve(self, inputs: Inputs, guess: Array, anchors: Array, tol: float, limit: int) -> Outcome:
        """Solve some samples from a `guess`, on the matrices of their `anchors` (B,)."""
        equations = self.system.equations(inputs)
        return solve_anchored(equations, self.backend.upload(guess), anchors, self._inverses, tol, limit)

    def read(self, inputs: Inputs, x: DeviceArray, *, like_first: bool = False) -> Reading:
        """Return what some solved samples show. With `like_first`, all their probes take the first one's cells."""
        download = self.backend.download
        integrand = self._watched.equations(inputs).integrand(x)
        residuals = download(self._watched.cells.reactions.tested(integrand)[VELOCITY])
        expanded = self.projection.expanded(inputs, download(x))
        level = self._outputs.level(inputs, expanded)
        raw_outputs = self._outputs.values(inputs, expanded, level, residuals, like_first=like_first)
        return Reading(self.projection.with_level(expanded, level), raw_outputs, integrand)

    def basis_coefficients(self, values: Array, x: DeviceArray, name: str) -> Array:
        projection = self.projection
        inputs = projection.expander.inputs(values)
        expanded = projection.expanded(inputs, self.backend.download(x))
        whole = projection.with_level(expanded, self._outputs.level(inputs, expanded))
        return projection.whole.part(whole, name)

    def raw_outputs(self, values: Array, x: DeviceArray) -> Array:
        reading = self.read(self.projection.expander.inputs(values), x)
        solved = np.isfinite(reading.coefficients.sum(axis=1, keepdims=True))
        return np.where(solved, reading.raw_outputs, np.nan)

    def neighbours(self, values: Array, x: DeviceArray) -> list[End[Neighbours]]:
        """Return the ends of short finite differences about one solved sample."""
        backend = self.backend

        def raw_outputs(inputs: Inputs, others: DeviceArray) -> DeviceArray:
            together = backend.xp.concat([x, others])
            return backend.upload(self.read(inputs, together, like_first=True).raw_outputs[1:])

        ends = []
        for points, lengths, weights in self.projection.case.parameters.stencils(values[0]):
            # The solved sample comes first, so that a probe stays in the same cell at the ends.
            inputs = self.projection.expander.inputs(np.vstack([values, points]))
            equations = self.system.equations(inputs.at(slice(1, None)))
            neighbours = Neighbours(equations.residual, partial(raw_outputs, inputs))
            ends.append(End(neighbours, backend.upload(lengths[:, None]), backend.upload(weights[:, None])))
        return ends

    def raw_gradients(self, values: Array, x: DeviceArray) -> Array:
        solution = np.asarray(self.backend.download(x), dtype=float)
        if not np.isfinite(solution).all():
            return np.full((len(values), len(self.projection.case.outputs), values.shape[1]), np.nan)
        host = self._on_host()
        return Engine.raw_gradients(host, values, host.backend.upload(solution))

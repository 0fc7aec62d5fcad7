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
from ..._online.cubature.equations import CubatureEquations, CubatureSystem
from ..._online.cubature.tables import Inputs
from ..._online.cubature.unknowns import squared_norms
from ..._physics.points import Setting
from ..._records.cubature import Cubature
from ..._runtime.threads import slices
from ..._types import Array, DeviceArray
from ..engine import Engine, Neighbours
from .outputs import CubatureOutputs
from .projection import Projection


class Reading(NamedTuple):
    """What is read from some solved samples, on the host."""

    raw_outputs: Array
    norms: Array  # (B, fields)


class CubatureEngine(Engine):
    """A cubature model on one backend, with its own points or with `every_point` of the mesh."""

    def __init__(
        self,
        trained: Cubature,
        projection: Projection,
        backend: Backend,
        precise: Backend,
        on_host: "Callable[[], CubatureEngine]",
        *,
        every_point: bool,
    ) -> None:
        """Upload the tables.

        The probes are located on the backend `precise`, which is in float64. `on_host` gives the same engine on NumPy
        in float64, which finite differences need.
        """
        self._precise = precise
        self.backend = backend
        self.projection = projection
        self.trained = trained
        self._on_host = on_host
        self._every_point = every_point
        domain = projection.model.domain
        self._cells = domain if every_point else domain.weighted(trained.cells.points, trained.cells.factors)
        self._weights = trained.weights[:0] if every_point else trained.weights
        self.system = projection.system(backend, self._cells, self._weights, trained.magnitudes)
        self._grams = {name: backend.upload(gram) for name, gram in projection.grams.items()}
        self.inverses = backend.chosen_products(trained.anchors.inverses.mT)

    @cached_property
    def _outputs(self) -> CubatureOutputs:
        motion, _ = self.projection.expander.motion(self.trained.stored.parameters)
        rules = None if self._every_point else self.trained.integrals
        return CubatureOutputs(self.projection, self.backend, self._precise, rules, motion)

    @cached_property
    def _for_forces(self) -> CubatureSystem | None:
        """The equations on the points that the forces need, if there are any."""
        if not len(self.projection.reactions.tests):
            return None
        if self._weights.size:
            return self.system
        space = self.projection.model.space
        tested_nodes = np.nonzero(self.projection.reactions.tests)[1] % space.n_nodes
        nodes_of_points = space.mesh.cells[self._cells.points.cells]
        needed: Array = np.isin(nodes_of_points, tested_nodes).sum(axis=1) > 0
        needed[0] = True  # An empty table would be a special case.
        return self.projection.integrand_at(self.backend, self._cells.weighted(np.flatnonzero(needed)))

    def prepare(self) -> None:
        """Make now whatever threads will share."""
        with self.backend.scope():
            _ = self._outputs, self._for_forces

    def chunks(self, count: int) -> list[slice]:
        case = self.projection.case
        gradient_size = self.system.cells.at_points.size * (case.dimension**2 + case.dimension * len(case.scalars))
        return self.backend.pointwise_chunks(count, gradient_size)

    def gradient_chunks(self, count: int) -> list[slice]:
        return slices(count, 1)

    def equations(self, values: Array) -> CubatureEquations:
        return self.system.equations(self.projection.expander.inputs(values))

    def solve(
        self, inputs: Inputs, guess: DeviceArray, anchors: Array, tol: float, limit: int, setting: Setting | None = None
    ) -> Outcome:
        """Solve some samples from a `guess`, on the matrices of their `anchors` (B,). Their `setting` may be known."""
        equations = self.system.equations(inputs, setting)
        return solve_anchored(equations, guess, anchors, self.inverses, tol, limit)

    def reactions(self, inputs: Inputs, x: DeviceArray) -> Array:
        """Return the cells' residual against the forces' tests, on the host: (B, tests)."""
        system = self._for_forces
        if system is None:
            return np.zeros((len(inputs.values), 0))
        features = system.features_of(inputs, x)
        return self.backend.download(system.tests.reactions(features)[VELOCITY])

    def read(
        self, inputs: Inputs, x: DeviceArray, reactions: Array | None = None, *, like_first: bool = False
    ) -> Reading:
        """Return what some solved samples show. With `like_first`, all their probes take the first one's cells.

        Their `reactions` may be known.
        """
        expanded = self.system.coefficients(inputs, x)
        whole = self._outputs.with_level(inputs, expanded)
        residuals = self.reactions(inputs, x) if reactions is None else reactions
        raw_outputs = self._outputs.values(inputs, expanded, whole, residuals, like_first=like_first)
        squares = self.backend.download(squared_norms(self.backend.xp, self._grams, whole))
        return Reading(raw_outputs, np.sqrt(abs(squares), dtype=float))

    def whole_coefficients(self, inputs: Inputs, x: DeviceArray) -> Array:
        """Return the coefficients of the whole bases, on the host."""
        whole = self._outputs.with_level(inputs, self.system.coefficients(inputs, x))
        return self.projection.whole.joined({name: self.backend.download(part) for name, part in whole.items()})

    def basis_coefficients(self, values: Array, x: DeviceArray, name: str) -> Array:
        projection = self.projection
        return projection.whole.part(self.whole_coefficients(projection.expander.inputs(values), x), name)

    def raw_outputs(self, values: Array, x: DeviceArray) -> Array:
        reading = self.read(self.projection.expander.inputs(values), x)
        solved = np.isfinite(reading.norms.sum(axis=1, keepdims=True))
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

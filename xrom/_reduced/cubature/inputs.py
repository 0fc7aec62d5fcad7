"""From parameters to the coefficients of the motion and of the lifts. The cost grows with the boundary at most."""

import numpy as np

from ..._backends.generic import Backend
from ..._backends.numpy import NumPyBackend
from ..._boundaries.given import GivenVelocities, TurningDirections
from ..._fem.transport import GivenScalars
from ..._full_model.nonaffine import NonAffineModel
from ..._numerics.tensors import row_norms
from ..._online.cubature.tables import Inputs
from ..._records.cubature import Expansions
from ..._types import AnyArray, Array

_GIVEN_MISFIT = 0.03  # of the tolerance


class NodeMotion:
    """The displacements of some nodes, on a backend."""

    def __init__(self, backend: Backend, displacements: Array, dimension: int, nodes: Array) -> None:
        terms, unknowns = displacements.shape
        by_node = displacements.reshape(terms, dimension, unknowns // dimension)
        self._backend = backend
        self._shape = (dimension, len(nodes))
        self._table = backend.upload(by_node[..., nodes].reshape(terms, dimension * len(nodes))) if terms else None

    def __call__(self, motion: Array) -> AnyArray | None:
        """Return the nodes' displacements (B, dimension, nodes), or None if the mesh is fixed."""
        if self._table is None:
            return None
        return self._backend.xp.reshape(self._backend.upload(motion) @ self._table, (len(motion), *self._shape))


class Expander:
    """What expands a sample's shape and given velocities in a model's short sums."""

    def __init__(
        self, model: NonAffineModel, expansions: Expansions, tol: float, backend: Backend | None = None
    ) -> None:
        """Tabulate the boundary. The work on it is done on a `backend` in float64, or else on the host."""
        self._backend = backend = backend or NumPyBackend()
        self._model = model
        self._case = model.case
        self._expansions = expansions
        self._tol = tol
        self._fit = np.linalg.pinv(expansions.motion_samples)
        self._given = GivenVelocities(backend, model.case, model.space, expansions.inlets)
        self._given_modes = backend.upload(expansions.given)
        self._at_given = self.node_motion(self._given.nodes)
        self._scalars = GivenScalars(backend, model.case)
        self._scalar_modes = {name: backend.upload(expansions.scalars[name]) for name in self._scalars.nodes_of}
        self._at_scalars = self.node_motion(self._scalars.nodes)
        self._turning = None
        if model.turning is not None:
            self._turning = TurningDirections(backend, model.case, model.space)
            self._at_turning = self.node_motion(self._turning.nodes)

    def node_motion(self, nodes: Array) -> NodeMotion:
        """Return what finds the displacements of some `nodes`, from the motion's coefficients."""
        return NodeMotion(self._backend, self._expansions.displacements, self._case.dimension, nodes)

    def motion(self, values: Array) -> tuple[Array, Array]:
        """Return the coefficients (B, terms) of each sample's motion, and whether they describe its shape."""
        expansions = self._expansions
        of_terms = self._case.parameters.evaluate(self._case.shape.terms.coefficients, values)
        if not self._case.shape.formulas:
            return of_terms, np.ones(len(values), dtype=bool)
        sampled = self._model.motion.formula_values(values, expansions.motion_rows)
        modes = sampled @ self._fit
        described = row_norms(modes @ expansions.motion_samples - sampled) <= expansions.motion_limit
        return np.hstack([of_terms, modes]), described

    def given_scalars(self, values: Array, motion: Array) -> dict[str, AnyArray]:
        """Return the given values (B, its given nodes) of each scalar that has any."""
        return self._scalars.values(values, self._at_scalars(motion)) if self._scalar_modes else {}

    def _shares(self, given: AnyArray, modes: AnyArray) -> tuple[Array, Array]:
        """Return the coefficients (B, modes) of some `given` values, and whether they describe those."""
        xp = self._backend.xp
        shares = given @ modes.T
        misfit = shares @ modes - given
        excess = xp.sum(misfit * misfit - (_GIVEN_MISFIT * self._tol) ** 2 * given * given, axis=1, keepdims=True)
        table = self._backend.download(xp.concat([excess, shares], axis=1))
        return table[:, 1:], table[:, 0] <= 0

    def inputs(self, values: Array) -> Inputs:
        """Return all that the parameters `values` (B, m) decide before a solve."""
        case = self._case
        motion, described = self.motion(values)
        lifts = case.parameters.evaluate(case.boundary.coefficients, values)
        if len(self._given.unknowns):
            shares, fits = self._shares(self._given.values(values, self._at_given(motion)), self._given_modes)
            lifts = np.hstack([lifts, shares])
            described &= fits
        for name, given in self.given_scalars(values, motion).items():
            shares, fits = self._shares(given, self._scalar_modes[name])
            lifts = np.hstack([lifts, shares])
            described &= fits
        turns = np.zeros((len(values), 0, case.dimension, case.dimension))
        if self._turning is not None:
            projectors = self._turning.projectors(values, self._at_turning(motion))
            turns = self._backend.download(projectors) - np.eye(case.dimension)
        return Inputs(values, motion, lifts, turns, described)

"""From parameters to the coefficients of the motion and of the lifts. The cost grows with the boundary at most."""

import numpy as np
from numpy.linalg import norm

from ..._full_model.nonaffine import NonAffineModel
from ..._online.cubature.tables import Inputs
from ..._records.cubature import Expansions
from ..._types import Array

_GIVEN_MISFIT = 0.03  # of the tolerance


class NodeMotion:
    """The displacements of some nodes."""

    def __init__(self, displacements: Array, dimension: int, nodes: Array) -> None:
        terms, unknowns = displacements.shape
        by_node = displacements.reshape(terms, dimension, unknowns // dimension)
        self._table = by_node[..., nodes]

    def __call__(self, motion: Array) -> Array | None:
        """Return the nodes' displacements (B, dimension, nodes), or None if the mesh is fixed."""
        return np.tensordot(motion, self._table, 1) if len(self._table) else None


class Expander:
    """What expands a sample's shape and given velocities in a model's short sums."""

    def __init__(self, model: NonAffineModel, expansions: Expansions, tol: float) -> None:
        self._model = model
        self._case = model.case
        self._expansions = expansions
        self._tol = tol
        self._fit = np.linalg.pinv(expansions.motion_samples)
        self._at_given = self.node_motion(model.given.nodes)
        self._at_turning = None if model.turning is None else self.node_motion(model.turning.nodes)

    def node_motion(self, nodes: Array) -> NodeMotion:
        """Return what finds the displacements of some `nodes`, from the motion's coefficients."""
        return NodeMotion(self._expansions.displacements, self._case.dimension, nodes)

    def motion(self, values: Array) -> tuple[Array, Array]:
        """Return the coefficients (B, terms) of each sample's motion, and whether they describe its shape."""
        expansions = self._expansions
        sampled = self._model.motion.formula_values(values, expansions.motion_rows)
        modes = sampled @ self._fit
        described = norm(modes @ expansions.motion_samples - sampled, axis=1) <= expansions.motion_limit
        of_terms = self._case.parameters.evaluate(self._case.shape.terms.coefficients, values)
        return np.hstack([of_terms, modes]), described

    def inputs(self, values: Array) -> Inputs:
        """Return all that the parameters `values` (B, m) decide before a solve."""
        case = self._case
        model = self._model
        modes = self._expansions.given
        motion, described = self.motion(values)
        lifts = case.weights(values).boundary
        if len(model.given.unknowns):
            given = model.given.values(values, self._at_given(motion), list(self._expansions.inlets))
            shares = given @ modes.T
            described &= norm(shares @ modes - given, axis=1) <= _GIVEN_MISFIT * self._tol * norm(given, axis=1)
            lifts = np.hstack([lifts, shares])
        turns = np.zeros((len(values), 0, case.dimension, case.dimension))
        if model.turning is not None and self._at_turning is not None:
            turns = model.turning.projectors(values, np.asarray(self._at_turning(motion))) - np.eye(case.dimension)
        return Inputs(values, motion, lifts, turns, described)

"""The residuals of samples that are very close to one whose equations are at hand. No mesh is built for them."""

import numpy as np

from .._fem.data import Data
from .._types import Array
from .nonaffine import NonAffineModel


class NearbySamples:
    """A few samples of a case that is not affine. An enclosed flow's mean pressure is taken on the known shape."""

    def __init__(self, model: NonAffineModel, known: Data, values: Array) -> None:
        """Find the shapes and the boundary data at the parameters `values` (B, m)."""
        self._model = model
        self._equations = known.equations
        self._layout = known.layout
        self._values = values
        self._displacements = None
        self._free_spaces = [known.equations.free_space] * len(values)
        nodal = None
        if model.case.moves:
            self._displacements = model.motion.displacements(values)
            nodal = self._displacements.reshape(len(values), model.case.dimension, -1)
            self._free_spaces = [model.free_space(values[[row]], nodal[[row]]) for row in range(len(values))]
        self._boundaries = model.boundaries(values, nodal)
        self._given = model.transport.given_states(values, nodal) if model.case.scalars else None

    def _free_parts(self, velocities: Array) -> Array:
        return np.array([space.project(own) for space, own in zip(self._free_spaces, velocities, strict=True)])

    def conformed(self, states: Array) -> Array:
        """Return the nearest states (B, size) that meet each sample's boundary conditions."""
        result = self._equations.normalized(states)
        velocities = self._layout.velocity(result)
        velocities[...] = self._boundaries + self._free_parts(velocities)
        if self._given is not None:
            self._model.transport.keep_free_parts(result)
            result += self._given
        return result

    def residuals(self, states: Array) -> Array:
        """Return the residuals (B, size) of each sample's state. Fixed rows are 0."""
        rows = self._model.sweep().rows(self._values, self._displacements, states)
        momentum = self._layout.velocity(rows)
        self._model.add_boundary(self._values, self._displacements, states, rows)
        momentum[...] = self._free_parts(momentum)
        self._equations.spread_net_flux(self._layout.pressure(rows))
        if self._given is not None:
            self._model.transport.keep_free_parts(rows)
        return rows

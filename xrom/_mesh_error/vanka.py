"""Vanka's smoother: it solves a small flow problem in each cell, and takes the mean where cells share a node."""

import numpy as np

from .._case.unknowns import PRESSURE, VELOCITY
from .._fem.data import Data
from .._physics.navier_stokes import VISCOSITY
from .._types import Array

_UPWINDING = 0.25  # of speed times cell width: the least viscosity at which the cells' problems stay sound
_DAMPING = 0.7


class Vanka:
    """An approximate inverse of Newton's matrix at one flow, good for errors that vary from cell to cell.

    One scalar matrix of Picard's serves all the components, so it stores little.
    """

    def __init__(self, data: Data, state: Array, *, adjoint: bool = False) -> None:
        equations = data.equations
        space = equations.space
        self._equations = equations
        self._cells = space.mesh.cells
        self._shares = 1 / np.bincount(self._cells.ravel())

        picard = data.linearization(state, newton=False)
        speeds = np.linalg.norm(data.layout.velocity(state).reshape(space.dimension, -1), axis=0)
        cell_width = space.plain_volume.sum(axis=0) ** (1 / space.dimension)
        least_viscosity = _UPWINDING * speeds[self._cells].mean(axis=1) * cell_width
        viscosity = np.maximum(picard.coefficients[VISCOSITY], least_viscosity)
        local = equations.scalar_matrices(picard._replace(coefficients={**picard.coefficients, VISCOSITY: viscosity}))
        local = space.with_neighbours(local.mT if adjoint else local)

        # A fixed node's row and column are replaced by those of the identity, and then left out of the inverse.
        is_free = equations.free_space.nodes[self._cells]
        both_free = is_free[:, :, None] & is_free[:, None, :]
        local = np.where(both_free, local, np.eye(is_free.shape[1]))
        self._inverses = np.linalg.inv(local) * both_free

        divergence = equations.cell_divergence  # (cells, pressure width, dimension, nodes)
        by_rows = divergence.reshape(space.n_cells, -1, is_free.shape[1])
        self._divergence = divergence.reshape(*divergence.shape[:2], -1)
        self._responses = (by_rows @ self._inverses.mT).reshape(self._divergence.shape)
        self._schur_inverses = np.linalg.inv(self._divergence @ self._responses.mT)

        # How large each unknown's change counts beside a velocity's
        stiffness = viscosity.mean(axis=0) / space.half_widths.min(axis=1)
        pressure_weights = np.repeat(1 / stiffness, equations.case.pressure_width)
        self.weights = data.layout.joined({VELOCITY: np.ones(equations.n_velocity), PRESSURE: pressure_weights})

    def solve(self, residual: Array) -> Array:
        """Return the change of the state that roughly gives this `residual`."""
        equations = self._equations
        layout = equations.layout
        space = equations.space
        momentum = layout.velocity(residual).reshape(space.dimension, -1).T[self._cells]  # (cells, nodes, dimension)
        continuity = layout.pressure(residual).reshape(space.n_cells, -1)

        velocities = (self._inverses @ momentum).mT.reshape(space.n_cells, -1)
        excess = np.matvec(self._divergence, velocities) - continuity
        pressures = np.matvec(self._schur_inverses, excess)
        velocities -= np.vecmat(pressures, self._responses)

        by_component = velocities.reshape(space.n_cells, space.dimension, -1).swapaxes(0, 1)
        means = [self._shares * np.bincount(self._cells.ravel(), part.ravel()) for part in by_component]
        velocity = equations.free_space.project(np.concatenate(means))
        return _DAMPING * layout.joined({VELOCITY: velocity, PRESSURE: pressures.ravel()})

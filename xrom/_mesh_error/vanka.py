"""Vanka's smoother: it solves a small flow problem in each cell, and takes the mean where cells share a node."""

from functools import partial

import numpy as np

from .._case.unknowns import PRESSURE, VELOCITY
from .._fem.data import Data
from .._fem.matrix_free import scalar_matrices
from .._numerics.iterative.smoother import Sparsity
from .._physics.navier_stokes import VISCOSITY
from .._runtime.threads import shared_out, slices
from .._types import Array

_UPWINDING = 0.25  # of speed times cell width: the least viscosity at which the cells' problems stay sound
_DAMPING = 0.7
_CELLS_AT_ONCE = 1024


class Vanka:
    """An approximate inverse of Newton's matrix at one flow, good for errors that vary from cell to cell.

    One scalar matrix of Picard's serves all the components, so it stores little.
    """

    def __init__(self, data: Data, state: Array, sparsity: Sparsity, *, adjoint: bool = False) -> None:
        """Prepare to smooth at a `state`. The `sparsity` has all the mesh's nodes."""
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
        picard = picard._replace(coefficients={**picard.coefficients, VISCOSITY: viscosity})
        local, self._scale = scalar_matrices(space, equations.domain, partial(equations.scalar_map, picard))
        sparsity.add_neighbours(local)

        self._inverses = local  # Each takes its matrix's place.
        self._divergence = equations.cell_divergence.reshape(*equations.cell_divergence.shape[:2], -1)
        self._responses = np.empty(self._divergence.shape)
        self._schur_inverses = np.empty(equations.cell_pressure_mass.shape)
        shared_out(partial(self._invert, adjoint=adjoint), slices(space.n_cells, _CELLS_AT_ONCE))

        # How large each unknown's change counts beside a velocity's
        stiffness = viscosity.mean(axis=0) / space.half_widths.min(axis=1)
        pressure_weights = np.repeat(1 / stiffness, equations.case.pressure_width)
        self.weights = data.layout.joined({VELOCITY: np.ones(equations.n_velocity), PRESSURE: pressure_weights})

    def _invert(self, cells: slice, *, adjoint: bool) -> None:
        """Solve some cells' problems for any residual."""
        equations = self._equations
        local = self._inverses[cells].astype(float)
        # A fixed node's row and column are replaced by those of the identity, and then left out of the inverse.
        is_free = equations.free_space.nodes[self._cells[cells]]
        both_free = is_free[:, :, None] & is_free[:, None, :]
        local = np.where(both_free, local.mT if adjoint else local, np.eye(is_free.shape[1]))
        inverses = np.linalg.inv(local) * both_free
        self._inverses[cells] = inverses

        divergence = self._divergence[cells]
        by_rows = divergence.reshape(len(local), -1, is_free.shape[1])
        self._responses[cells] = (by_rows @ inverses.mT).reshape(divergence.shape) / self._scale
        schur = divergence @ self._responses[cells].mT
        schur[~equations.space.is_fluid[cells]] = np.eye(schur.shape[1])
        self._schur_inverses[cells] = np.linalg.inv(schur)

    def solve(self, residual: Array) -> Array:
        """Return the change of the state that roughly gives this `residual`."""
        equations = self._equations
        layout = equations.layout
        space = equations.space
        momentum = np.ascontiguousarray(layout.velocity(residual).reshape(space.dimension, -1).T / self._scale)
        continuity = layout.pressure(residual).reshape(space.n_cells, -1)
        by_component = np.empty((space.dimension, *self._cells.shape))
        pressures = np.empty(continuity.shape)

        def solve_in(cells: slice) -> None:
            velocities = (self._inverses[cells] @ momentum[self._cells[cells]]).mT.reshape(len(pressures[cells]), -1)
            excess = np.matvec(self._divergence[cells], velocities) - continuity[cells]
            pressures[cells] = np.matvec(self._schur_inverses[cells], excess)
            velocities -= np.vecmat(pressures[cells], self._responses[cells])
            by_component[:, cells] = velocities.reshape(len(velocities), space.dimension, -1).swapaxes(0, 1)

        shared_out(solve_in, slices(space.n_cells, _CELLS_AT_ONCE))
        means = [self._shares * np.bincount(self._cells.ravel(), part.ravel()) for part in by_component]
        velocity = equations.free_space.project(np.concatenate(means))
        return _DAMPING * layout.joined({VELOCITY: velocity, PRESSURE: pressures.ravel()})

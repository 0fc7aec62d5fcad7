"""The reduced model's convection term from the mesh itself: on all of it, or on the cells around some rows."""

import numpy as np

from ..._full_model.model import FullModel
from ..._online.affine.convection import Test
from ..._physics import navier_stokes
from ..._records.arrays import Bases, HyperReduction, SampleMesh
from ..._types import Array


class WholeConvection:
    """The convection term assembled on the whole mesh, as in Algorithm 3."""

    def __init__(self, model: FullModel, bases: Bases, test: Test, dtype: type = float) -> None:
        self._model = model
        self._lifts = len(model.case.boundary.coefficients)
        basis = np.vstack([bases.velocity, bases.supremizers]) if test == "enriched" else bases.velocity
        self._basis: Array = basis.astype(dtype, copy=False)
        self._tests = bases.supremizers if test == "pressure" else self._basis[self._lifts :]
        self.workspace = 8 * model.equations.n_velocity

    def _tested(self, coefficients: Array, precision: str) -> Array:
        velocities = coefficients.astype(self._basis.dtype) @ self._basis
        return self._model.sweep(precision).momentum(velocities) @ self._tests.T  # The tests vanish on fixed rows.

    def apply(self, coefficients: Array) -> Array:
        return self._tested(coefficients, self._basis.dtype.name)

    def apply_in_float32(self, coefficients: Array) -> Array:
        return self._tested(coefficients, "float32")

    def linearize(self, coefficients: Array, newton: bool) -> Array:
        equations = self._model.equations
        trials = np.ascontiguousarray(self._basis[self._lifts :].T)
        matrices = (equations.convection_matrix(wind, newton=newton) for wind in coefficients @ self._basis)
        return np.array([self._tests @ matrix.apply(trials) for matrix in matrices])


def sample_mesh(model: FullModel, bases: Bases, rows: Array) -> SampleMesh:
    """Return the sample mesh for the velocity unknowns `rows`: each cell's share of the convection there."""
    space = model.space
    point_of = np.full((space.dimension, space.n_nodes), -1)
    point_of.flat[rows] = np.arange(len(rows))
    cell, component, node = np.nonzero(point_of[:, space.mesh.cells].swapaxes(0, 1) >= 0)
    own_first = (component[:, None] + np.arange(space.dimension)) % space.dimension  # (entries, dimension)
    # Convection carries each component alike, so the gradients of one component's basis serve for all.
    gradients = space.cell_gradients(cell).swapaxes(0, 1)[None]
    by_wind = navier_stokes.convection_by_wind(gradients)[:, 0].swapaxes(0, 1)  # (entries, dimension, points, nodes)
    by_wind = np.take_along_axis(by_wind, own_first[:, :, None, None], axis=1)
    weight = space.volume.T[cell] * space.values.T[node]
    tensor = (weight[:, None, :] * space.values.T)[:, None] @ by_wind  # (entries, dimension, nodes, nodes)
    unknowns = (space.mesh.cells[cell][:, None] + space.n_nodes * own_first[..., None]).reshape(len(cell), -1)
    sampled, local = np.unique(unknowns, return_inverse=True)
    basis = np.hstack([bases.velocity[:, sampled].T, bases.supremizers[:, sampled].T])
    return SampleMesh(
        points=point_of[component, space.mesh.cells[cell, node]],
        unknowns=local.reshape(unknowns.shape),
        tensor=tensor.reshape(*unknowns.shape, -1),
        basis=np.ascontiguousarray(basis),
    )


def every_row(model: FullModel, bases: Bases) -> HyperReduction:
    """Return the hyper-reduction that keeps every row, and so is exact. Every backend can evaluate that."""
    rows = np.flatnonzero(model.equations.free)
    lifts = len(model.case.boundary.coefficients)
    tests = np.vstack([bases.velocity[lifts:, rows], bases.supremizers[:, rows]])
    return HyperReduction(rows, sample_mesh(model, bases, rows), tests)
